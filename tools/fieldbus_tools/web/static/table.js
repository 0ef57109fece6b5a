// The table for a full rack: searched and sorted, with faults first. No row moves while somebody points at the rows.

import { QUANTITIES, button, byId, count, element, setText } from "./dom.js";
import { Row } from "./row.js";

// Milliseconds: between two sortings by live values, from a touch to the next sorting, and to notice that a row has moved.
const SORT_PERIOD = 3000;
const HOLD_AFTER_TOUCH = 3000;
const REACTION = 600;
const NAMED_FAULTS = 5;

const live = (name) => (row) => (row.stale ? null : row.device.values[name]);
const COLUMNS = [
  { label: "Device", class: "device", key: (row) => row.device.name },
  { label: "Status", class: "status", key: (row) => row.fault?.rank ?? Number.MAX_VALUE },
  { label: "Output", class: "state", key: live("output"), direction: -1 },
  ...QUANTITIES.map(({ name, label }) => ({ label, class: "number", key: live(name), direction: -1 })),
  { label: "Model", class: "wide", key: (row) => row.device.model },
  { label: "Location", class: "widest", key: (row) => row.place.textContent },
];
const collator = new Intl.Collator("en", { numeric: true });

const rows = [];
const headings = new Map();
let shown = [];
let sorting = null;
let sortedAt = -Infinity;
let sortedFaults = "";
let isPointedAt = false;
let heldUntil = 0;
let warnedUntil = 0;
const pressed = new Set();
let press = null;

// Rows with no value come last, in both directions.
function compare(a, b) {
  const rank = (row) => row.fault?.rank ?? Number.MAX_VALUE;
  if (byId("faults-first").checked && rank(a) !== rank(b)) return rank(a) < rank(b) ? -1 : 1;
  const [x, y] = [a, b].map((row) => sorting?.column.key(row));
  if (x == null || y == null) return (x == null) - (y == null) || a.index - b.index;
  return (typeof x === "string" ? collator.compare(x, y) : x - y) * sorting.direction || a.index - b.index;
}

function arrange(isAsked) {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const wanted = rows.filter((row) => row.matches(words)).sort(compare);
  if (wanted.length === shown.length && wanted.every((row, place) => row === shown[place])) return false;
  const now = performance.now();
  if (!isAsked && (isPointedAt || pressed.size || now < heldUntil)) return true;
  const faults = rows.map((row) => row.fault?.rank).join();
  if (!isAsked && faults === sortedFaults && now - sortedAt < SORT_PERIOD) return false;
  wanted.forEach((row, place) => {
    if (!isAsked && row !== shown[place]) row.movedAt = now;
  });
  const focused = document.activeElement;
  [shown, sortedAt, sortedFaults] = [wanted, now, faults];
  byId("device-rows").replaceChildren(...shown.map((row) => row.node));
  if (focused !== document.activeElement) focused.focus({ preventScroll: true });
  return false;
}

// The faults are named here too, since a search or a held order can keep their rows out of sight.
function refresh(isAsked = false) {
  const isHeld = arrange(isAsked);
  const faults = rows.filter((row) => row.fault).sort((a, b) => a.fault.rank - b.fault.rank);
  const names = faults.slice(0, NAMED_FAULTS).map((row) => row.device.name);
  const more = faults.length > names.length ? ", \u2026" : "";
  setText(byId("faults"), faults.length ? `${count(faults.length, "fault")}: ${names.join(", ")}${more}` : "");
  const notes = [
    performance.now() < warnedUntil && "That row had just moved. Press again.",
    shown.length < rows.length && `${shown.length} of ${count(rows.length, "device")} shown.`,
    isHeld && "Sorting is paused while you point at the table.",
  ];
  setText(byId("table-note"), notes.filter(Boolean).join(" "));
  byId("no-rows").hidden = shown.length > 0;
}

function sortBy(column) {
  const first = column.direction ?? 1;
  if (sorting?.column !== column) sorting = { column, direction: first };
  else sorting = sorting.direction === first ? { column, direction: -first } : null;
  for (const [each, heading] of headings) {
    heading.ariaSort = each !== sorting?.column ? null : sorting.direction > 0 ? "ascending" : "descending";
  }
  ask();
}

function ask() {
  refresh(true);
  byId("table-scroll").scrollTop = 0;
}

// A finger does not hover, so a row can move just before it lands. That tap was meant for another device.
const unlessJustMoved = (action) => (row, event) => {
  if (event.detail && press?.pointerType === "touch" && press.timeStamp - row.movedAt < REACTION) {
    warnedUntil = performance.now() + HOLD_AFTER_TOUCH;
    refresh();
  } else action(row.index);
};

function watchPointers(body) {
  const hold = () => (heldUntil = performance.now() + HOLD_AFTER_TOUCH);
  body.addEventListener("pointerenter", (event) => (isPointedAt = event.pointerType !== "touch"));
  body.addEventListener("pointerleave", () => (isPointedAt = false));
  body.addEventListener("keydown", hold);
  body.addEventListener("touchmove", hold, { passive: true });
  body.addEventListener("pointerdown", (event) => {
    press = event;
    pressed.add(event.pointerId);
  });
  for (const name of ["pointerup", "pointercancel"]) {
    addEventListener(name, (event) => pressed.delete(event.pointerId) && event.pointerType === "touch" && hold());
  }
  addEventListener("blur", () => pressed.clear());
}

// `open` and `switchOff` get a device's place in the plant. A read-only panel has no `switchOff`.
export function start(devices, open, switchOff) {
  const actions = { open: unlessJustMoved(open), switchOff: switchOff && unlessJustMoved(switchOff) };
  rows.push(...devices.map((device, index) => new Row(device, index, actions)));
  for (const column of COLUMNS) {
    headings.set(column, element("th", { scope: "col", class: column.class }, button(column.label, () => sortBy(column))));
  }
  byId("device-columns").append(...headings.values());
  if (switchOff) byId("device-columns").append(element("th", { scope: "col", class: "switch" }, "Switch"));
  byId("search").addEventListener("input", ask);
  byId("faults-first").addEventListener("change", ask);
  watchPointers(byId("device-rows"));
}

export function update(devices, silence) {
  rows.forEach((row, index) => row.update(devices[index], silence));
  refresh(sortedAt === -Infinity);
}

export function mark(index) {
  for (const row of rows) row.node.ariaCurrent = row.index === index ? "true" : null;
}
