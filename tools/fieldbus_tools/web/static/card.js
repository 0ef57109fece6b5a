// One device's card.

import { post } from "./api.js";
import { Controls } from "./controls.js";
import { OLD, QUANTITIES, button, clock, digits, duration, element, say, setText } from "./dom.js";
import { ValueList } from "./values.js";

function dated(text, ages, name) {
  return text && ages[name] >= OLD ? `${text} (${duration(ages[name])} ago)` : text;
}

class Meter {
  constructor(quantity) {
    this.quantity = quantity;
    this.value = element("b", { "data-value": quantity.name });
    this.age = element("small", { class: "age" });
    this.setValue = element("small");
    this.level = element("i", { class: "level" });
    this.mark = element("i", { class: "mark" });
    this.node = element(
      "div",
      { class: "meter", role: "group", "aria-label": quantity.label },
      element("p", {}, this.value, element("span", {}, quantity.unit)),
      element("div", { class: "scale" }, this.level, this.mark),
      this.setValue,
      this.age,
    );
  }

  update({ values, nominal }, ages) {
    const { name, unit } = this.quantity;
    const rating = nominal[name];
    const wanted = values[`${name}_set`];
    const share = (value) => `${rating ? Math.min(100, (100 * (value ?? 0)) / rating) : 0}%`;
    setText(this.value, digits(values[name], rating));
    setText(this.setValue, wanted == null ? "" : `set ${digits(wanted, rating)}`);
    const old = [
      ["actual:", ages[name]],
      ["set:", ages[`${name}_set`]],
    ].filter(([, age]) => age >= OLD);
    setText(this.age, old.map(([what, age]) => `${what} ${duration(age)} ago`).join("\n"));
    this.age.classList.toggle("used", old.length > 0 || this.age.classList.contains("used"));
    this.node.title = rating ? `${this.quantity.label}, rated ${rating} ${unit}` : this.quantity.label;
    this.level.style.width = share(values[name]);
    this.mark.style.left = share(wanted);
    this.mark.hidden = wanted == null;
  }
}

export class Card {
  constructor(device, writable) {
    this.device = device;
    this.values = new ValueList(this, writable);
    this.meters = (device.controllable ? QUANTITIES : []).map((quantity) => new Meter(quantity));
    this.model = element("p", { class: "model" });
    this.output = element("span", { class: "output" });
    this.regulation = element("span", { class: "tag" });
    this.control = element("span", { class: "tag" });
    this.alarm = element("span", { class: "tag alarm" });
    this.problem = element("p", { class: "problem" });
    this.alarms = element("ul", { class: "alarms" });
    this.message = element("p", { class: "message", role: "status", hidden: true });
    this.readAlarms = button("Read alarms", () => this.send("alarms"), { class: "quiet" });
    this.controls = writable && device.controllable ? new Controls(this) : null;
    this.node = element(
      "article",
      { class: "card", "aria-label": device.name },
      element("div", { class: "title" }, element("h2", {}, device.name), this.output),
      this.model,
      element("div", { class: "meters", hidden: !device.controllable }, ...this.meters.map((meter) => meter.node)),
      element("div", { class: "tags", hidden: !device.controllable }, this.regulation, this.control, this.alarm, this.readAlarms),
      // What comes and goes lies below the buttons, so that none moves from under a finger.
      this.controls?.node,
      this.values.node,
      this.message,
      this.problem,
      this.alarms,
    );
  }

  // `silence` is how many seconds the server has not been heard, once that is too long.
  update(device, silence) {
    this.device = device;
    const { values } = device;
    this.stale = device.stale || silence > 0;
    this.node.classList.toggle("stale", this.stale);
    this.node.classList.toggle("on", !this.stale && values.output === true);
    this.node.classList.toggle("alarmed", values.alarm_active === true);
    setText(this.model, [device.model, device.place, device.description].filter(Boolean).join(" \u00b7 "));
    const ages = this.stale ? {} : device.ages;
    say(this.output, dated(this.outputLabel(silence), ages, "output"));
    for (const meter of this.meters) meter.update(device, ages);
    say(this.regulation, dated(values.output ? values.regulation : "", ages, "regulation"));
    say(this.control, dated({ true: "Remote", false: "Local" }[values.remote], ages, "remote"));
    say(this.alarm, dated(values.alarm_active ? "Alarm" : "", ages, "alarm_active"));
    say(this.problem, device.error ?? (device.mismatch && `Writing is blocked: ${device.mismatch}.`));
    this.readAlarms.hidden = !device.has_alarms;
    this.readAlarms.title = device.alarms_clear_on_read ? "Reading deletes the alarms in the device. The panel keeps them." : "";
    this.showAlarms(device.alarms);
    this.controls?.update();
    this.values.update(device);
  }

  outputLabel(silence) {
    const { age, error, values } = this.device;
    if (age == null) return error ? "No answer" : "Connecting";
    if (this.stale) return `Stale ${duration(age + silence)}`;
    return { true: "Output on", false: "Output off" }[values.output];
  }

  showAlarms(alarms) {
    const key = JSON.stringify(alarms);
    if (key === this.shownAlarms) return;
    this.shownAlarms = key;
    this.alarms.hidden = !alarms.length;
    this.alarms.replaceChildren(
      ...alarms.map(({ name, meaning, active, time }) =>
        element(
          "li",
          {},
          element("b", {}, name),
          ` ${meaning} `,
          element("small", {}, `${active ? "active" : "no longer active"} when read at ${clock(time)}`),
        ),
      ),
    );
  }

  tell(text, kind = "") {
    clearTimeout(this.fading);
    this.message.className = `message ${kind}`;
    say(this.message, text);
    if (kind === "done") this.fading = setTimeout(() => say(this.message, ""), 6000);
  }

  async send(action, body = {}, how = post) {
    this.tell("Waiting for the device\u2026");
    try {
      const { message, confirmed } = await how(action, { device: this.device.name, ...body });
      this.tell(message, confirmed === false ? "failed" : "done");
      return true;
    } catch (error) {
      this.tell(error.message, "failed");
      return false;
    }
  }
}
