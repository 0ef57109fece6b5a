// Building the page. Text only ever becomes a text node, so nothing that a device says can act.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.filter((child) => child != null && child !== false));
  return node;
}

export const element = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const shape = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const button = (label, click, attributes = {}) =>
  element("button", { type: "button", click, ...attributes }, label);

// Leaves equal text alone, so that a selection survives a refresh.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function say(node, text) {
  setText(node, text ?? "");
  node.hidden = !text;
}

export const QUANTITIES = [
  { name: "voltage", label: "Voltage", unit: "V" },
  { name: "current", label: "Current", unit: "A" },
  { name: "power", label: "Power", unit: "W" },
];

// Four digits at full scale, as on a front panel.
export function digits(value, rating) {
  if (typeof value !== "number") return "\u2013";
  const whole = Math.floor(Math.log10(Math.max(rating || Math.abs(value), 1))) + 1;
  return value.toFixed(Math.max(0, 4 - whole));
}

export const count = (number, word) => `${number} ${word}${number === 1 ? "" : "s"}`;

// The values take turns, so with a slow poll some are much older than others. From this age on, a value says so.
export const OLD = 3;

export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}
