// The object browser. It reads only when asked.

import { get, post } from "./api.js";
import { button, byId, clock, element, say } from "./dom.js";

const picker = byId("object-device");
const filter = byId("object-filter");
const note = byId("object-note");
const readListed = byId("read-listed");
let rows = [];
let loaded = null;
let writable = false;
let reading = false;

class Row {
  constructor(device, field) {
    Object.assign(this, { device, field });
    this.words = `${field.object} ${field.name} ${field.description}`.toLowerCase();
    this.value = element("td", { class: "value" });
    this.node = element(
      "tr",
      {},
      element("td", { class: "code" }, field.object),
      element("td", {}, element("code", {}, field.name), element("small", {}, field.description)),
      element("td", {}, field.access),
      element("td", { class: "range" }, field.range),
      this.value,
      element(
        "td",
        { class: "actions" },
        field.readable && button("Read", () => read([this])),
        writable && field.writable && button("Write\u2026", () => this.edit()),
      ),
    );
    if (field.remark) this.value.append(element("small", {}, field.remark));
  }

  show(text, remark, failed = false) {
    this.value.classList.toggle("failed", failed);
    this.value.replaceChildren(text, element("small", {}, remark));
  }

  edit() {
    const input = element("input", { "aria-label": `New ${this.field.name}`, autocomplete: "off" });
    const submit = async (event) => {
      event.preventDefault();
      this.show("\u2026", "");
      try {
        const answer = await post("set", { device: this.device, values: { [this.field.name]: input.value } });
        this.show(answer.message, "", !answer.confirmed);
      } catch (error) {
        this.show(error.message, "", true);
      }
    };
    this.value.replaceChildren(element("form", { submit }, input, element("button", { type: "submit" }, "Write")));
    input.focus();
  }
}

// Reads rows of one object.
async function read(group) {
  try {
    const { values, time } = await post("read", { device: group[0].device, names: group.map((row) => row.field.name) });
    for (const row of group) row.show(values[row.field.name], `read at ${clock(time)}`);
    return true;
  } catch (error) {
    for (const row of group) row.show(error.message, "", true);
    return false;
  }
}

async function readAll() {
  if ((reading = !reading) === false) return;
  readListed.textContent = "Stop";
  const mine = rows;
  const groups = new Map();
  for (const row of rows.filter(({ node, field }) => !node.hidden && field.readable)) {
    groups.set(row.field.object, [...(groups.get(row.field.object) ?? []), row]);
  }
  for (const group of groups.values()) {
    if (reading && rows === mine) await read(group);
  }
  reading = false;
  readListed.textContent = "Read all listed";
}

function applyFilter() {
  const words = filter.value.toLowerCase().split(/\s+/);
  for (const row of rows) row.node.hidden = !words.every((word) => row.words.includes(word));
  say(note, `${rows.filter((row) => !row.node.hidden).length} of ${rows.length} fields`);
}

function replaceRows(fresh) {
  rows = fresh;
  byId("object-rows").replaceChildren(...rows.map((row) => row.node));
  applyFilter();
}

export function start(state) {
  writable = state.writable;
  picker.append(...state.devices.map(({ name }) => element("option", { value: name }, name)));
  picker.addEventListener("change", () => {
    loaded = null;
    replaceRows([]);
    refresh();
  });
  filter.addEventListener("input", applyFilter);
  readListed.addEventListener("click", readAll);
}

export async function refresh() {
  const device = picker.value;
  if (loaded === device) return;
  try {
    const { fields } = await get("objects", { device });
    if (picker.value !== device || loaded === device) return;
    loaded = device;
    replaceRows(fields.map((field) => new Row(device, field)));
  } catch (error) {
    if (picker.value === device) say(note, error.message);
  }
}
