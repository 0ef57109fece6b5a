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
// The server's answer, for as long as it has a device that may still confirm.
let unfinished = null;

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

function conclude({ results, unswitchable, time }) {
  const failed = results.filter(({ off }) => !off).length;
  const done = unswitchable.length ? "All supplies and loads were switched off." : "All outputs were switched off.";
  const words = [
    failed ? `${failed} of ${results.length} outputs may still be on.` : results.length > 0 && done,
    unswitchable.length > 0 && `Not switched: ${unswitchable.join(", ")}.`,
  ].filter(Boolean);
  const left = unswitchable.map((device) => ({ device, off: null, message: "cannot be switched off from here" }));
  const kind = failed ? "failed" : left.length ? "partial" : "done";
  report(kind, `${clock(time)} \u00b7 ${words.join(" ")}`, [...results, ...left]);
}

async function switchAllOff() {
  const mine = (clicks += 1);
  [awaited, unfinished] = [count, null];
  dropCommands();
  report("", BUSY);
  const answer = await postNow("all-off").catch((error) => ({ error }));
  if (mine !== clicks) return;
  awaited = null;
  if (answer.error) return report("failed", `Outputs may still be on. ${answer.error.message}`);
  conclude(answer);
  if (answer.results.some(({ off }) => !off)) unfinished = answer;
}

export function showProgress(progress) {
  count = progress.count;
  if (awaited !== null && count > awaited) report("", BUSY, progress.results);
  if (unfinished?.count === count && !box.hidden && progress.results.every(({ off }) => off !== null)) {
    conclude({ ...unfinished, results: progress.results });
    unfinished = null;
  }
}

export function allOffButton(before) {
  const click = () => {
    switchAllOff();
    before();
  };
  return button("All outputs off", click, { id: "all-off" });
}
