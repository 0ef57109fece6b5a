// The devices as cards, or as a table with one card beside it. Only what is shown is kept up to date.

import { Card } from "./card.js";
import { byId } from "./dom.js";
import * as table from "./table.js";
import * as trends from "./trends.js";

const MOST_CARDS = 12;
// On a tablet the card opens over the rows. For so many milliseconds, the second tap of a double tap cannot reach it.
const DOUBLE_TAP = 400;

const cards = [];
let isTable = false;
let opened = null;
let latest = null;

export const cancelQuestions = () => cards.forEach((card) => card.controls?.cancel());

export function update(devices, silence) {
  latest = [devices, silence];
  if (byId("overview").hidden) return;
  if (isTable) table.update(devices, silence);
  cards.forEach((card, index) => (!isTable || index === opened) && card.update(devices[index], silence));
}

function open(index) {
  if (index === opened) return;
  cancelQuestions();
  opened = index;
  table.mark(index);
  byId("detail-card").replaceChildren(...(index === null ? [] : [cards[index].node]));
  byId("detail").classList.toggle("open", index !== null);
  if (index === null) return;
  byId("detail").classList.add("opening");
  setTimeout(() => byId("detail").classList.remove("opening"), DOUBLE_TAP);
  trends.include(cards[index].device.name);
  update(...latest);
}

// The card is opened too, since it tells whether the output went off.
function switchOff(index) {
  cards[index].controls.switchOff();
  open(index);
}

function choose(wantsTable) {
  open(null);
  cancelQuestions();
  isTable = wantsTable;
  document.body.classList.toggle("rack", isTable);
  byId("as-table").ariaPressed = String(isTable);
  byId("as-cards").ariaPressed = String(!isTable);
  byId("cards").replaceChildren(...(isTable ? [] : cards.map((card) => card.node)));
  update(...latest);
}

export function start({ devices, writable }) {
  latest = [devices, 0];
  cards.push(...devices.map((device) => new Card(device, writable)));
  table.start(devices, open, writable && switchOff);
  byId("as-table").addEventListener("click", () => choose(true));
  byId("as-cards").addEventListener("click", () => choose(false));
  byId("close-detail").addEventListener("click", () => open(null));
  choose(devices.length > MOST_CARDS);
}
