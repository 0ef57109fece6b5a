// One device's row in the table.

import { OLD, QUANTITIES, button, digits, duration, element, setText } from "./dom.js";

const LISTED_VALUES = 4;

// What is wrong with a device, or null. A lower rank is graver.
export function faultOf({ age, error, stale, values, mismatch, fields }) {
  if (age == null) return error ? { rank: 1, text: "No answer" } : null;
  if (stale) return values.alarm_active ? { rank: 0, text: "Alarm, stale" } : { rank: 1, text: "Stale" };
  if (values.alarm_active) return { rank: 0, text: "Alarm" };
  if (mismatch) return { rank: 2, text: "Wrong device" };
  if (error) return { rank: 2, text: "Error" };
  return fields.some((field) => field.error) ? { rank: 2, text: "Stale values" } : null;
}

function setAttribute(node, name, value) {
  if (node.getAttribute(name) !== value) node.setAttribute(name, value);
}

export class Row {
  constructor(device, index, { open, switchOff }) {
    Object.assign(this, { device, index, fault: null, movedAt: -Infinity });
    this.model = element("td", { class: "wide" });
    this.place = element("td", { class: "widest" });
    this.status = element("span");
    this.output = element("span");
    this.numbers = device.controllable
      ? QUANTITIES.map(({ name }) => element("td", { class: "number reading", "data-value": name }))
      : [];
    this.others = device.controllable ? null : element("td", { class: "reading", colspan: QUANTITIES.length });
    const off = (event) => {
      event.stopPropagation();
      switchOff(this, event);
    };
    this.node = element(
      "tr",
      { click: (event) => open(this, event) },
      element("th", { scope: "row", title: device.name }, button(device.name, null, { class: "name" })),
      element("td", {}, this.status),
      element("td", {}, this.output),
      ...this.numbers,
      this.others,
      this.model,
      this.place,
      switchOff &&
        element("td", { class: "switch" }, device.controllable && button("Off", off, { "aria-label": `Switch ${device.name} off` })),
    );
  }

  // `silence` is how many seconds the server has not been heard, once that is too long.
  update(device, silence) {
    const { values, nominal, fields } = device;
    const stale = device.stale || silence > 0;
    Object.assign(this, { device, stale, fault: faultOf(device) });
    const level = this.fault?.rank === 0 ? "alarmed" : this.fault ? "troubled" : "";
    setAttribute(this.node, "class", [level, stale && "stale", !stale && values.output && "on"].filter(Boolean).join(" "));
    setText(this.status, this.statusText(silence));
    setAttribute(this.status, "title", device.error ?? device.mismatch ?? "");
    const on = ["On", values.regulation].filter(Boolean).join(" \u00b7 ");
    const output = !device.controllable ? "" : stale ? "Unknown" : ({ true: on, false: "Off" }[values.output] ?? "Unknown");
    setText(this.output, output);
    setAttribute(this.output, "class", output && "output");
    this.numbers.forEach((cell, column) => {
      const { name, unit } = QUANTITIES[column];
      setText(cell, values[name] == null ? "\u2013" : `${digits(values[name], nominal[name])} ${unit}`);
    });
    if (this.others) {
      const current = fields.filter(({ text, error }) => text != null && (stale || !error));
      const listed = current.slice(0, LISTED_VALUES).map(({ name, text, unit }) => `${name} ${text} ${unit}`.trim());
      setText(this.others, listed.join(", "));
    }
    setText(this.model, device.model ?? "");
    setText(this.place, [device.description, device.place].filter(Boolean).join(" \u00b7 "));
    setAttribute(this.place, "title", this.place.textContent);
  }

  statusText(silence) {
    const { age, ages, controllable, fields } = this.device;
    if (age == null) return this.fault?.text ?? "Connecting";
    if (this.stale) return `${this.fault?.rank === 0 ? this.fault.text : "Stale"} ${duration(age + silence)}`;
    const shown = controllable ? [{ name: "output" }, ...QUANTITIES] : fields.slice(0, LISTED_VALUES);
    const oldest = Math.max(0, ...shown.map(({ name }) => ages[name] ?? 0));
    return (this.fault?.text ?? "OK") + (oldest >= OLD ? ` (${duration(oldest)} old)` : "");
  }

  // Every word must be somewhere in what the row says, its numbers aside.
  matches(words) {
    const texts = [this.status, this.output, this.model, this.place].map((node) => node.textContent);
    const text = [this.device.name, ...texts].join(" ").toLowerCase();
    return words.every((word) => text.includes(word));
  }
}
