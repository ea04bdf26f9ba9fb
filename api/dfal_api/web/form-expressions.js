// The cohort, the derived columns and the formula. A mistake shows while it is being typed.

import { setFormula } from "./choices.js";
import { field, textBox } from "./controls.js";
import { element, folded, muted } from "./dom.js";
import { capital } from "./format.js";
import { derivationsOf, kindOf, option, setForAll } from "./spec.js";

function linesOf(text) {
  const lines = text.split("\n").map((line) => line.trim()).filter(Boolean);
  return lines.length ? lines : undefined;
}

export function expressionsPanel(draft) {
  const { spec } = draft;
  const hasFormula = kindOf(spec) === "fit" || option(spec, "formula");
  const derived = derivationsOf(spec).map((pair) => pair.filter(Boolean).join(" = ")).join("\n");
  const panel = folded(
    hasFormula ? "Cohort, new columns and formula" : "Cohort and new columns",
    muted("They are written as in R. Each site works them out for its own rows."),
    oneLine(draft, "where", "Keep the rows where", 'such as age >= 18 & stage != "I"'),
    expression(draft, "derive", "New columns, one on each line", linesOf, (handlers) =>
      element("textarea", { rows: 2, spellcheck: false, value: derived, placeholder: "such as bmi = kg / (cm / 100)^2", ...handlers }),
    ),
    hasFormula && oneLine(draft, "formula", "Formula", "such as sick ~ arm * sex + log(crp)"),
  );
  // One that holds anything must not start out hidden.
  panel.open = ["where", "derive", "formula"].some((key) => option(spec, key));
  return panel;
}

const oneLine = (draft, key, label, placeholder) =>
  expression(draft, key, label, (text) => text.trim() || undefined, (handlers) =>
    textBox(option(draft.spec, key), undefined, { className: "code", autocapitalize: "off", placeholder, ...handlers }),
  );

/** `parse` makes the spec's value from the text, and `control` the box from its handlers. */
function expression(draft, key, label, parse, control) {
  const oninput = ({ target }) => draft.proofread(key, parse(target.value));
  const onchange = ({ target }) => {
    const value = parse(target.value);
    draft.changeData((spec) => {
      draft.stopProofreading();
      if (key === "formula") setFormula(draft, value);
      else setForAll(spec, key, value);
    });
  };
  const mistake = (draft.typingErrors ?? draft.proofreading.errors)[key];
  const made = field(label, control({ oninput, onchange }), { settles: [key], wide: true });
  made.append(element("p", { className: "mistake bad", role: "status" }, mistake && capital(mistake.replace(/^'\w+'(,|:| of) /, ""))));
  return made;
}
