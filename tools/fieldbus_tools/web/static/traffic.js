// The latest telegrams in words, newest first.

import { get } from "./api.js";
import { byId, clock, element, say } from "./dom.js";

const picker = byId("traffic-device");
const polls = byId("traffic-polls");
const pause = byId("traffic-pause");
let paused = false;

function row({ time, device, sender, wire, meaning, routine }) {
  const milliseconds = `${Math.floor((time % 1) * 1000)}`.padStart(3, "0");
  return element(
    "tr",
    { class: routine ? "routine" : "notable" },
    element("td", { class: "code" }, `${clock(time)}.${milliseconds}`),
    element("td", {}, device),
    element("td", { class: "sender" }, sender),
    element("td", { class: "wire" }, wire),
    element("td", {}, meaning),
  );
}

async function load() {
  const { lines } = await get("traffic", { device: picker.value, routine: polls.checked });
  byId("traffic-rows").replaceChildren(...lines.map(row));
  say(byId("traffic-note"), lines.length ? `The latest ${lines.length} telegrams, newest first` : "No telegrams yet");
}

export function start({ devices }) {
  picker.append(...devices.map(({ name }) => element("option", { value: name }, name)));
  for (const control of [picker, polls]) control.addEventListener("change", () => load().catch(() => {}));
  pause.addEventListener("click", () => {
    paused = !paused;
    pause.setAttribute("aria-pressed", paused);
  });
}

export async function refresh() {
  if (!paused) await load();
}
