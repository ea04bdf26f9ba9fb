// The form's second step: which kind of job it is, and that kind's own choices.

import { choice, field, fields } from "./controls.js";
import { box, card, element, folded, muted } from "./dom.js";
import { keyTick, positiveField, roleField, timesField } from "./form-fields.js";
import { modelFields } from "./form-model.js";
import { KINDS, setKind } from "./kinds.js";
import { at, kindOf } from "./spec.js";

const OFFERED = ["describe", "survival", "fit"];
const CONTENTS = { fit: modelFields, describe: describeFields, survival: survivalFields, validate: validationFields };

export function studyCard(draft) {
  const kind = kindOf(draft.spec);
  const kinds = choice(OFFERED.map((each) => [each, KINDS[each].title]), kind, (next) => draft.changeData(() => setKind(draft, next)));
  return card("2. Analysis", CONTENTS[kind](draft, field("What to find", kinds, { settles: ["kind"] })));
}

const hasTables = ({ sites }) => sites.some(({ source }) => source === "table");

function describeFields(draft, kindField) {
  return [
    fields(kindField, roleField(draft, "by", "Groups", { hint: "They stand side by side." })),
    hasTables(draft) && [
      box("ticks", keyTick(draft, "compare_sites", "Compare the sites")),
      element("p", { className: "hint" }, "Sites that mask their sums give their own figures only for this, and if their owners agree."),
    ],
  ];
}

function survivalFields(draft, kindField) {
  return [
    fields(
      kindField,
      roleField(draft, "target", "Outcome", { hint: "The time that each row was followed.", required: true }),
      roleField(draft, "event", "Event", { hint: "Whether that time ended in the event.", required: true }),
      draft.columns.inRole("event") && positiveField(draft, { timed: true }),
      roleField(draft, "by", "Groups", { hint: "Each gets a curve." }),
      timesField(draft, "Times to report", "round ones"),
    ),
    folded("More options", fields(roleField(draft, "entry", "Late entry"), roleField(draft, "weights", "Row weights"))),
  ];
}

function validationFields(draft) {
  const target = at(draft.spec, "model.encoding.schema.target");
  return [
    muted(`The model's predictions are compared with ${target ?? "the outcome"} in these rows. Columns match by name.`),
    at(draft.spec, "model.baseline") && fields(timesField(draft, "Times to compare risks at", "none")),
    box("ticks", keyTick(draft, "compare_sites", "Compare the sites")),
  ];
}
