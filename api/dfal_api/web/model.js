// Changes to a spec's model that take more than one key, and the first guess at one.

import { DATA_ROLES, isUsable } from "./columns.js";
import { sum } from "./format.js";
import { limitsOf, usualFolds } from "./limits.js";
import { at, kindOf, option, put, setForAll } from "./spec.js";

const FIXED_WEIGHT = 0.01;

export const lossOf = ({ spec, definitions }) => definitions.losses[at(spec, "loss.type")] ?? { parameters: [] };

export const isTimed = (draft) => kindOf(draft.spec) === "survival" || Boolean(lossOf(draft).timed);

export const takesExposure = (loss) => loss.link === "log" && !loss.timed;

/** Whether the job, as it now is, has a place for a column in that role. */
export function takesRole(draft, role) {
  const { spec } = draft;
  const loss = lossOf(draft);
  const taken = {
    event: isTimed(draft),
    entry: isTimed(draft),
    exposure: takesExposure(loss),
    offset: !loss.many_classes,
    "data.split.by": !spec.nodes,
    "cross_validation.by": Boolean(spec.cross_validation),
  };
  return taken[role] ?? true;
}

export const hasClasses = (loss) => loss.binary || loss.many_classes || loss.timed;

export const isPenalised = (spec) => spec.penalties?.length > 0;

/** Take out what the new loss would refuse. */
export function setLoss(draft, type) {
  const { spec, columns } = draft;
  const before = lossOf(draft);
  spec.loss = { type };
  for (const node of spec.nodes ?? []) delete node.loss;
  const loss = lossOf(draft);
  setForAll(spec, "positive", undefined);
  for (const role of Object.keys(DATA_ROLES)) if (option(spec, role) && !takesRole(draft, role)) columns.setRole(role, undefined);
  if (!loss.timed) {
    setForAll(spec, "strata", undefined);
    for (const key of ["times", "baseline"]) delete spec[key];
  }
  if ((loss.timed || loss.many_classes) && spec.intercept === "per-site") delete spec.intercept;
  if (!hasClasses(loss)) put(spec, "cross_validation.stratify", undefined);
  if (!loss.likelihood || !before.likelihood) setErrors(spec, usualErrors(draft));
}

const usualErrors = (draft) => (lossOf(draft).likelihood && !isPenalised(draft.spec) && !limitsOf(draft).share ? "model" : undefined);

/** Tests and comparisons of sites need standard errors. */
export function setErrors(spec, type) {
  put(spec, "inference", type);
  if (!type) for (const key of ["tests", "compare_sites"]) delete spec[key];
}

export function setTarget(draft, name) {
  draft.columns.setRole("target", name);
  if (!isTimed(draft)) setForAll(draft.spec, "positive", undefined);
  draft.guessLoss();
}

/** With no `types`, the fit has no penalty, and a table of standard errors if the loss allows one. */
export function setPenalty(draft, types) {
  const { spec } = draft;
  const before = spec.penalties ?? [];
  const weight = (before.length ? totalWeight(spec) : 1) / types.length;
  spec.penalties = types.map((type) => ({ ...before.find((penalty) => penalty.type === type), type, weight }));
  if (!types.length) setTuning(draft, "fixed");
  else if (!before.length) [spec.standardize, spec.cross_validation] = [true, { folds: usualFolds(draft) }];
  setErrors(spec, usualErrors(draft));
}

export const totalWeight = (spec) => sum(spec.penalties.map(({ weight }) => weight));

export function setWeight(spec, value) {
  const total = totalWeight(spec);
  for (const penalty of spec.penalties) penalty.weight = value * (total ? penalty.weight / total : 1 / spec.penalties.length);
}

export function tuningOf({ cross_validation: validation, path }) {
  if (!validation) return path ? "path" : "fixed";
  return validation.by ? "by a column" : validation.folds === "sites" ? "sites" : "folds";
}

export function setTuning(draft, tuning) {
  const { spec, columns } = draft;
  const folds = { folds: usualFolds(draft), sites: "sites" }[tuning];
  if (at(spec, "cross_validation.by")) columns.reassign(() => delete spec.cross_validation.by);
  put(spec, "cross_validation", folds && { ...spec.cross_validation, folds, ...(tuning === "sites" && { stratify: false }) });
  if (tuning === "fixed" || !totalWeight(spec)) setWeight(spec, FIXED_WEIGHT);
  if (!folds) put(spec, "path", tuning === "path" ? (spec.path ?? {}) : undefined);
}

/** A table's outcome is most often its last column. */
export function guessOutcome(draft) {
  const { spec, columns } = draft;
  if (kindOf(spec) !== "fit" || columns.inRole("target") !== undefined) return;
  const guess = columns.sites[0]?.columns.map(({ name }) => columns.find(name)).findLast(isUsable);
  if (guess && !columns.roles().has(guess.name)) setTarget(draft, guess.name);
}
