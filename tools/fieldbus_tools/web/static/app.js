// The page as a whole: views, polling, and knowing when the server has gone quiet.

import { allOffButton, showProgress } from "./all-off.js";
import { get } from "./api.js";
import { byId, count, duration, element, say, setText } from "./dom.js";
import * as files from "./files.js";
import * as objects from "./objects.js";
import * as overview from "./overview.js";
import * as traffic from "./traffic.js";
import * as trends from "./trends.js";

const STATE_PERIOD = 400;
const VIEW_PERIOD = 1000;
const SILENCE = 2.5;
const VIEWS = { overview: trends, objects, traffic, files };

let state = null;
let heardAt = 0;
let failure = "";

const currentView = () => Object.keys(VIEWS).find((name) => location.hash === `#${name}`) ?? "overview";
const refreshView = () => VIEWS[currentView()].refresh().catch(() => {}); // the banner tells of a lost server

function showView() {
  for (const name of Object.keys(VIEWS)) {
    byId(name).hidden = name !== currentView();
    document.querySelector(`nav a[href="#${name}"]`).ariaCurrent = name === currentView() ? "page" : null;
  }
  scrollTo(0, 0);
  render();
  refreshView();
}

function summary(silence) {
  const fresh = state.devices.filter(({ stale }) => !stale && !silence).map(({ values }) => values);
  const alarms = fresh.filter((values) => values.alarm_active).length;
  return [
    `${fresh.length} of ${count(state.devices.length, "device")} online`,
    fresh.length && `${count(fresh.filter((values) => values.output).length, "output")} on`,
    alarms && count(alarms, "alarm"),
  ]
    .filter(Boolean)
    .join(" \u00b7 ");
}

function render() {
  // The wall clock, since the page's own stands still while a tablet sleeps.
  const quiet = Math.abs(Date.now() - heardAt) / 1000;
  const silence = quiet > SILENCE ? quiet : 0;
  document.body.classList.toggle("lost", silence > 0);
  if (!state) return say(byId("lost"), failure);
  say(byId("lost"), silence ? `No update for ${duration(silence)}, so all values are old. ${failure}` : "");
  overview.update(state.devices, silence);
  setText(byId("summary"), summary(silence));
}

function build() {
  document.title = `${state.plant} \u00b7 fieldbus`;
  setText(byId("plant"), state.plant);
  overview.start(state);
  byId("authority").append(
    state.writable
      ? allOffButton(overview.cancelQuestions)
      : element("span", { class: "read-only", title: "Start fieldbus web with --allow-write for controls" }, "Read-only"),
  );
  for (const view of Object.values(VIEWS)) view.start(state);
  addEventListener("hashchange", showView);
  showView();
  repeat(refreshView, VIEW_PERIOD);
}

async function poll() {
  try {
    const askedAt = Date.now();
    const fresh = await get("state");
    const isFirst = !state;
    if (!isFirst && fresh.run !== state.run) return location.reload(); // perhaps another plant
    [state, heardAt, failure] = [fresh, askedAt, ""];
    if (isFirst) build();
    showProgress(state.all_off);
  } catch (error) {
    failure = error.message;
  }
  render();
}

async function repeat(work, period) {
  await work();
  setTimeout(() => repeat(work, period), period);
}

repeat(poll, STATE_PERIOD);
setInterval(render, 1000);
document.addEventListener("visibilitychange", render);
