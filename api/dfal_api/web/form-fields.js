// Fields that set one key of the spec, for any kind of job.

import { sameLevel } from "./columns.js";
import { choice, field, group, listBox, numberBox, numberIfAny, textBox, tick } from "./controls.js";
import { box, element } from "./dom.js";
import { setTarget } from "./model.js";
import { at, listOf, option, put, setForAll } from "./spec.js";

export const choosing = (choices, usual) => (value, set) => choice(choices, value ?? usual, set);

export const typing = (placeholder, more) => (value, set) => numberBox(value, set, { placeholder: String(placeholder ?? "none"), min: 0, ...more });

export function keyField(draft, path, label, control, hint) {
  const set = (value) => draft.change((spec) => put(spec, path, value));
  return field(label, control(at(draft.spec, path), set), { settles: [path], hint });
}

export function roleField(draft, key, label, { hint, required } = {}) {
  const { columns, spec } = draft;
  const set = (name) =>
    draft.change(() => {
      if (key === "target") return setTarget(draft, name);
      if (key === "event") setForAll(spec, "positive", undefined);
      columns.setRole(key, name);
    });
  const [value, taken] = [columns.inRole(key), columns.roles()];
  if (columns.isFromFormula(key)) return field(label, textBox(value, set, { disabled: true }), { hint: "From the formula." });
  const free = columns.all.filter(({ name }) => name === value || !taken.has(name));
  const choices = [...(required ? [] : [[undefined, "None"]]), ...free.map(({ name }) => [name, name])];
  return field(label, columns.all.length ? choice(choices, value, set) : textBox(value, set), { settles: [key], hint });
}

export function positiveField(draft, { timed }) {
  const { spec, columns } = draft;
  const label = timed ? "Values that mean the event" : "Positive class";
  const levels = columns.find(columns.inRole(timed ? "event" : "target"))?.levels;
  const given = listOf(option(spec, "positive"));
  const set = (values) => draft.change(() => setForAll(spec, "positive", values));
  const isGiven = (level) => given.some((value) => sameLevel(value, level));
  if (!levels) {
    const placeholder = timed ? "1, yes or true" : "the greater of two values";
    return field(label, listBox(given, (words) => set(words?.map(numberIfAny)), { placeholder }), { settles: ["positive"] });
  }
  if (levels.length === 2) {
    const choices = [...(timed ? [[undefined, "The usual: 1, yes or true"]] : []), ...levels.map((level) => [level, String(level)])];
    const chosen = levels.find(isGiven) ?? (timed ? undefined : levels[1]);
    return field(label, choice(choices, chosen, (level) => set(listOf(level))), { settles: ["positive"] });
  }
  const toggle = (level) => (on) => set(levels.filter((other) => (other === level ? on : isGiven(other))));
  return group(label, ["positive"], box("ticks", levels.map((level) => tick(String(level), isGiven(level), toggle(level)))));
}

export function keyTick(draft, key, label) {
  const set = (on) => draft.change((spec) => put(spec, key, on || undefined));
  return element("div", { key, settles: [key], caption: label }, tick(label, Boolean(draft.spec[key]), set));
}

export function timesField(draft, label, placeholder) {
  const control = (value, set) => listBox(value, (words) => set(words?.map((word) => (isNaN(word) ? word : Number(word)))), { placeholder });
  return keyField(draft, "times", label, control);
}
