// The part of a card that writes. It exists only with --allow-write.

import { postNow } from "./api.js";
import { QUANTITIES, button, digits, element, setText } from "./dom.js";

export class Controls {
  constructor(card) {
    this.card = card;
    this.inputs = QUANTITIES.map(({ name, label, unit }) =>
      element("input", {
        name: `${name}_set`,
        inputmode: "decimal",
        autocomplete: "off",
        placeholder: unit,
        "aria-label": `${label} set value`,
      }),
    );
    this.apply = element("button", { type: "submit" }, "Set");
    this.on = button("Switch on\u2026", () => this.ask(), { class: "go" });
    this.off = button("Switch off", () => this.switchOff());
    this.acknowledge = button("Acknowledge", () => card.send("acknowledge"), { class: "quiet" });
    this.release = button("Go local", () => card.send("release"), { class: "quiet" });
    this.form = element("form", { submit: (event) => this.submit(event) }, ...this.inputs, this.apply);
    this.switches = element("div", { class: "row" }, this.on, this.off, this.acknowledge, this.release);
    // No modal dialog: that would take "all outputs off" out of reach.
    this.words = element("p");
    this.no = button("Cancel", () => this.cancel());
    this.question = element(
      "div",
      {
        class: "question",
        role: "alertdialog",
        "aria-label": `Switch ${card.device.name} on?`,
        hidden: true,
      },
      this.words,
      // Cancel lies where "Switch on" was, so a double click switches nothing.
      element("div", { class: "row" }, this.no, button("Yes, switch on", () => this.switchOn(), { class: "go solid" })),
    );
    this.node = element("div", { class: "controls" }, this.form, this.switches, this.question);
    addEventListener("keydown", (event) => event.key === "Escape" && this.cancel());
  }

  update() {
    const { device, stale } = this.card;
    const locked = stale || Boolean(device.mismatch);
    for (const input of this.inputs) input.disabled = locked || !device.settable.includes(input.name);
    this.apply.disabled = locked;
    this.on.disabled = locked || !device.switchable || device.values.output === true;
    this.acknowledge.hidden = locked || !device.values.alarm_active || !device.has_alarms;
    this.release.hidden = locked || !device.values.remote || !this.acknowledge.hidden;
    if (locked || device.times_off !== this.timesOff) this.cancel();
  }

  typed() {
    const filled = this.inputs.filter((input) => !input.disabled && input.value.trim());
    return Object.fromEntries(filled.map((input) => [input.name, input.value]));
  }

  async submit(event) {
    event.preventDefault();
    const values = this.typed();
    if (!Object.keys(values).length) this.card.tell("Enter a set value first.", "done");
    else if (await this.card.send("set", { values })) this.form.reset();
  }

  ask() {
    if (Object.keys(this.typed()).length) {
      this.card.tell('A value that you entered has not been sent. Press "Set", or delete it.', "failed");
      return;
    }
    const { name, values, nominal } = this.card.device;
    this.timesOff = this.card.device.times_off;
    const known = QUANTITIES.filter((quantity) => values[`${quantity.name}_set`] != null);
    this.seen = Object.fromEntries(known.map(({ name }) => [`${name}_set`, values[`${name}_set`]]));
    const shown = known.map(({ name, unit }) => `${digits(values[`${name}_set`], nominal[name])}\u00a0${unit}`);
    const where = known.length ? `at ${shown.join(", ")}` : "at set values that cannot be read here";
    setText(this.words, `Switch ${name} on, ${where}?`);
    this.card.tell("");
    this.showQuestion(true);
    this.no.focus();
  }

  showQuestion(shown) {
    this.question.hidden = !shown;
    this.form.hidden = this.switches.hidden = shown;
  }

  cancel() {
    this.showQuestion(false);
  }

  switchOn() {
    this.cancel();
    this.card.send("on", { seen: this.seen, times_off: this.timesOff });
  }

  switchOff() {
    this.card.send("off", {}, postNow);
  }
}
