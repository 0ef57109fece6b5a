// "All outputs off": one click, and each device's result as it comes.

import { dropCommands, postNow } from "./api.js";
import { button, byId, clock, element } from "./dom.js";

const BUSY = "Switching all outputs off\u2026";
const KINDS = { true: "done", false: "failed", null: "open" };
const box = byId("off-report");
let clicks = 0;
// How many the server has had, and how many it had had before the click that awaits its answer.
let count = 0;
let awaited = null;

function report(kind, headline, results = []) {
  const ordered = [...results.filter(({ off }) => !off), ...results.filter(({ off }) => off)];
  box.className = kind;
  box.hidden = false;
  box.replaceChildren(
    element("div", { class: "row" }, element("b", {}, headline), kind && button("Close", () => (box.hidden = true))),
    element(
      "ul",
      {},
      ...ordered.map(({ device, off, message }) =>
        element("li", { class: KINDS[off] }, element("b", {}, device), ` ${message}`),
      ),
    ),
  );
}

async function switchAllOff() {
  const mine = (clicks += 1);
  awaited = count;
  dropCommands();
  report("", BUSY);
  let outcome;
  try {
    const { results, unswitchable, time } = await postNow("all-off");
    const failed = results.filter(({ off }) => !off).length;
    const done = unswitchable.length ? "All supplies and loads were switched off." : "All outputs were switched off.";
    const words = [
      failed ? `${failed} of ${results.length} outputs may still be on.` : results.length > 0 && done,
      unswitchable.length > 0 && `Not switched: ${unswitchable.join(", ")}.`,
    ].filter(Boolean);
    const left = unswitchable.map((device) => ({ device, off: null, message: "cannot be switched off from here" }));
    const kind = failed ? "failed" : left.length ? "partial" : "done";
    outcome = [kind, `${clock(time)} \u00b7 ${words.join(" ")}`, [...results, ...left]];
  } catch (error) {
    outcome = ["failed", `Outputs may still be on. ${error.message}`];
  }
  if (mine !== clicks) return;
  awaited = null;
  report(...outcome);
}

export function showProgress(progress) {
  count = progress.count;
  if (awaited !== null && count > awaited) report("", BUSY, progress.results);
}

export function allOffButton(before) {
  const click = () => {
    switchAllOff();
    before();
  };
  return button("All outputs off", click, { id: "all-off" });
}
