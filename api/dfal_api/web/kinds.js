// Going from one kind of job to another. The data and the cohort stay, and each kind remembers its own choices.

import { COLUMN_KEYS } from "./choices.js";
import { isUsable } from "./columns.js";
import { usualFolds } from "./limits.js";
import { guessOutcome } from "./model.js";
import { blankSpec, kindOf, optionsOf, put, setForAll } from "./spec.js";

export const KINDS = {
  fit: { title: "A model", verb: "Fit the model" },
  describe: { title: "A first table", verb: "Make the table" },
  survival: { title: "Survival curves", verb: "Draw the curves" },
  validate: { verb: "Validate the model" },
};
const SHARED = ["name", "purpose", "data", "nodes", "graph", "solver"];
const OWN_DATA = [...COLUMN_KEYS, "formula", "on_missing"];
const FOLLOW_UP = ["target", "event", "entry", "weights"];

const ownKeys = (spec) => Object.fromEntries(Object.entries(spec).filter(([key]) => !SHARED.includes(key)));

export function setKind(draft, kind) {
  const { spec, memory } = draft;
  const next = memory.kinds[kind] ?? firstChoices(draft, kind);
  const isFirst = !memory.kinds[kind];
  memory.kinds[kindOf(spec)] = { keys: ownKeys(spec), data: optionsOf(spec, OWN_DATA) };
  for (const key of Object.keys(ownKeys(spec))) delete spec[key];
  Object.assign(spec, next.keys);
  for (const key of OWN_DATA) setForAll(spec, key, next.data[key]);
  memory.lost = [];
  memory.unticked = [];
  if (!isFirst) return;
  draft.refresh();
  if (draft.columns.all.length) draft.columns.setFeatures(draft.columns.all.filter(isUsable).map(({ name }) => name));
  guessOutcome(draft);
}

/** They take over what means the same in both kinds: a time and its event, the groups, and the categories. */
function firstChoices(draft, kind) {
  const { spec, columns } = draft;
  const isTimed = columns.inRole("event") !== undefined && kind !== "describe";
  const roles = FOLLOW_UP.map((key) => [key, columns.find(columns.inRole(key))?.name]);
  const data = {
    ...(isTimed && { ...Object.fromEntries(roles), ...optionsOf(spec, ["positive"]) }),
    ...(kind !== "survival" && optionsOf(spec, ["categorical", "numeric"])),
  };
  if (kind !== "fit") return { keys: { kind, ...(spec.by && { by: spec.by }) }, data };
  const keys = ownKeys(blankSpec());
  put(keys, "cross_validation.folds", usualFolds(draft));
  if (isTimed) keys.loss = { type: "cox" };
  draft.memory.lossChosen = isTimed;
  return { keys, data };
}

/** A fit's sites are left out, since a model is validated on other rows. Its cohort stays. */
export function validationOf(fit, { path, validation, ...model }) {
  const times = model.baseline?.times;
  return { kind: "validate", data: optionsOf(fit, ["where"]), nodes: [], model, ...(times && { times }) };
}
