// Voltage, current and power over time. A stale stretch is a gap.

import { get } from "./api.js";
import { QUANTITIES, button, byId, element, shape } from "./dom.js";

const COLOURS = 8;
const HEIGHT = 180;
const MARGIN = { left: 46, right: 16, top: 10, bottom: 24 };

// The devices in the plots, each with its colour.
const chosen = new Map();
const chips = new Map();
const frames = QUANTITIES.map(() => element("div", { class: "frame" }));
let last = null;

function toggle(name) {
  if (!chosen.delete(name)) {
    if (chosen.size === COLOURS) chosen.delete(chosen.keys().next().value);
    const used = new Set(chosen.values());
    chosen.set(name, [...Array(COLOURS).keys()].find((colour) => !used.has(colour)));
  }
  for (const [device, chip] of chips) {
    chip.setAttribute("aria-pressed", chosen.has(device));
    chip.className = `chip colour-${chosen.get(device) ?? "none"}`;
  }
}

export function include(name) {
  if (chips.has(name) && !chosen.has(name)) toggle(name);
}

function roundStep(highest) {
  const power = 10 ** Math.floor(Math.log10(highest / 4));
  return power * [1, 2, 5, 10].find((factor) => factor * power * 4 >= highest);
}

function path(points, column, x, y) {
  let pen = "M";
  let data = "";
  for (const point of points) {
    if (point[column] == null) pen = "M";
    else {
      data += `${pen}${x(point[0]).toFixed(1)} ${y(point[column]).toFixed(1)}${pen === "M" ? "h0" : ""}`;
      pen = "L";
    }
  }
  return data;
}

function plot(width, column, label, { seconds, devices }) {
  const lines = devices.filter(({ name }) => chosen.has(name));
  const highest = lines.reduce((top, { points }) => Math.max(top, ...points.map((point) => point[column] ?? 0)), 0);
  const step = roundStep(highest * 1.04 || 1);
  const steps = Math.ceil((highest * 1.04 || 1) / step);
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, HEIGHT - MARGIN.bottom];
  const x = (at) => right + (at / seconds) * (right - left);
  const y = (value) => bottom - (value / (step * steps)) * (bottom - MARGIN.top);
  const svg = shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, height: HEIGHT, role: "img", "aria-label": label });
  for (let tick = 0; tick <= steps; tick += 1) {
    const at = y(tick * step);
    svg.append(
      shape("line", { x1: left, x2: right, y1: at, y2: at }),
      shape("text", { x: left - 8, y: at + 4, "text-anchor": "end" }, `${Number((tick * step).toPrecision(6))}`),
    );
  }
  for (const ago of [seconds, seconds / 2, 0]) {
    const words = !ago ? "now" : ago > 60 ? `\u2212${ago / 60} min` : `\u2212${ago} s`;
    svg.append(shape("text", { x: x(-ago), y: HEIGHT - 5, "text-anchor": "middle" }, words));
  }
  for (const { name, points } of lines) {
    const d = path(points, column, x, y);
    svg.append(shape("path", { d, class: `colour-${chosen.get(name)}` }, shape("title", {}, name)));
  }
  return svg;
}

function draw() {
  QUANTITIES.forEach(({ label }, index) => {
    const width = frames[index].clientWidth;
    if (last && width) frames[index].replaceChildren(plot(width, index + 1, `${label} over time`, last));
  });
}

export function start(state) {
  const devices = state.devices.filter(({ controllable }) => controllable);
  byId("trends").hidden = !devices.length;
  for (const { name } of devices) {
    const click = () => {
      toggle(name);
      draw();
    };
    chips.set(name, button(name, click));
  }
  byId("legend").append(...chips.values());
  for (const { name } of devices.slice(0, COLOURS)) toggle(name);
  byId("plots").append(
    ...QUANTITIES.map(({ label, unit }, index) =>
      element("figure", {}, element("figcaption", {}, `${label} (${unit})`), frames[index]),
    ),
  );
  addEventListener("resize", draw);
}

export async function refresh() {
  last = await get("trends", [["seconds", byId("span").value], ...[...chosen.keys()].map((name) => ["device", name])]);
  draw();
}
