// The values that a description file or the plant key `values` gives a device, with an input for each writable one.

import { OLD, button, duration, element, say, setText } from "./dom.js";

class Row {
  constructor(card, { name, unit, description, writable, choices }, mayWrite) {
    this.name = name;
    this.value = element("b", { "data-value": name });
    this.unit = element("span", {}, unit);
    this.remark = element("small", { hidden: true });
    this.node = element(
      "li",
      {},
      element("code", { title: description || null }, name),
      element("p", {}, this.value, this.unit),
      this.remark,
    );
    if (writable && mayWrite) this.addInput(card, unit, choices);
  }

  addInput(card, unit, choices) {
    const label = { name: this.name, "aria-label": `New ${this.name}` };
    const options = ["", ...choices].map((choice) => element("option", { value: choice }, choice));
    this.input = choices.length
      ? element("select", label, ...options)
      : element("input", { ...label, autocomplete: "off", placeholder: unit });
    this.write = button("Write", null, { type: "submit", "aria-label": `Write ${this.name}` });
    const submit = async (event) => {
      event.preventDefault();
      if (!this.input.value.trim()) card.tell("Enter a value first.", "done");
      else if (await card.send("set", { values: { [this.name]: this.input.value } })) form.reset();
    };
    const form = element("form", { submit }, this.input, this.write);
    this.remark.before(form);
  }

  // A reason that the row above gives too is not repeated.
  update({ text, error }, age, card, errorAbove) {
    const stale = Boolean(error) && !card.stale;
    setText(this.value, text ?? "\u2013");
    this.unit.hidden = text == null;
    this.node.classList.toggle("old", stale);
    const ago = age == null ? "" : `${duration(age)} ago`;
    const why = [ago && `Stale, last read ${ago}`, error !== errorAbove && error].filter(Boolean).join(": ");
    say(this.remark, stale ? why : !card.stale && age >= OLD ? ago : "");
    if (this.input) this.input.disabled = this.write.disabled = card.stale || Boolean(card.device.mismatch);
  }
}

export class ValueList {
  constructor(card, mayWrite) {
    Object.assign(this, { card, mayWrite, rows: [] });
    this.list = element("ul");
    this.more = element("small", { hidden: true });
    this.node = element("div", { class: "values", hidden: true }, this.list, this.more);
  }

  update({ fields, more_fields: more, ages }) {
    const key = JSON.stringify(fields.map(({ name }) => name));
    if (key !== this.key) {
      this.key = key;
      this.rows = fields.map((field) => new Row(this.card, field, this.mayWrite));
      this.list.replaceChildren(...this.rows.map((row) => row.node));
      this.node.hidden = !fields.length;
    }
    say(this.more, more ? `${more} more values are in the view "Objects". The plant key "values" selects which are shown here.` : "");
    this.rows.forEach((row, index) => row.update(fields[index], ages[row.name], this.card, fields[index - 1]?.error));
  }
}
