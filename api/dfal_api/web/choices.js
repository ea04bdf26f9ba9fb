// Keeping the user's choices of columns while the files, their names or the formula change.

import { DATA_ROLES, isUsable, putRole, ROLES, USES } from "./columns.js";
import { listing } from "./format.js";
import { guessOutcome, lossOf, setLoss, takesRole } from "./model.js";
import { at, kindOf, option, optionsOf, setForAll } from "./spec.js";

export const COLUMN_KEYS = [...Object.keys(DATA_ROLES), "strata", "positive", ...USES];

/** It differs after any choice about columns. */
export function choicesIn(spec) {
  const ofData = optionsOf(spec, [...COLUMN_KEYS, "derive", "formula"]);
  return JSON.stringify([ofData, Object.keys(ROLES).map((key) => at(spec, key))]);
}

const outcomeOf = ({ columns }) => String([columns.inRole("target"), columns.inRole("event")]);

/** A fault passes, and the choices wait for that. */
const isInDoubt = ({ spec, sites, proofreading }) =>
  !sites.length || sites.some(({ fault }) => fault) || Boolean(option(spec, "formula") && !proofreading.formula);

/** Note which columns there are, as the next change will find them. */
export function rememberColumns(draft) {
  const { memory, columns, sites } = draft;
  if (isInDoubt(draft)) return;
  memory.outcome = outcomeOf(draft);
  memory.known = columns.all.flatMap(({ copies }) => [...new Set([...copies.values()].map(({ name }) => name))]);
  memory.headers = Object.fromEntries(uploadsOf(sites));
}

const uploadsOf = (sites) =>
  sites.filter(({ source }) => source === "dataset").map(({ holder, columns }) => [holder.data.dataset, columns.map(({ name }) => name)]);

/** From each old name to the new one in the same place of the same file. */
function renamings({ memory, sites }) {
  const pairs = uploadsOf(sites).flatMap(([id, names]) => {
    const before = memory.headers[id];
    return before?.length === names.length ? before.map((old, i) => [old, names[i]]) : [];
  });
  return new Map(pairs.filter(([old, name]) => old !== name));
}

/** After a change of the data or of an expression. */
export function keepChoices(draft) {
  const { spec, memory, columns } = draft;
  if (option(spec, "formula")) setForAll(spec, "features", undefined);
  if (isInDoubt(draft) || kindOf(spec) === "validate") return;
  if (!columns.all.length && !memory.known.length) return;
  if (option(spec, "formula")) followFormula(draft);
  const known = new Set(memory.known);
  const isNew = ({ copies }) => ![...copies.values()].some(({ name }) => known.has(name));
  const fresh = columns.all.filter(isNew);
  if (fresh.length || columns.inUse().some((name) => !columns.find(name))) {
    if (memory.chosen && (known.size || option(spec, "features"))) carryOver(draft, fresh);
    else guessAgain(draft);
  }
  rememberColumns(draft);
}

function followFormula(draft) {
  const { spec, memory, columns, definitions } = draft;
  for (const key of Object.keys(DATA_ROLES).filter(columns.isFromFormula)) setForAll(spec, key, undefined);
  columns.setFeatures([]);
  if (outcomeOf(draft) === memory.outcome || kindOf(spec) !== "fit") return;
  setForAll(spec, "positive", undefined);
  if (!columns.isFromFormula("event")) draft.guessLoss();
  else if (!lossOf(draft).timed) setLoss(draft, Object.keys(definitions.losses).find((type) => definitions.losses[type].timed));
}

/** While nothing has been chosen, every column is used unless it looks unfit. */
function guessAgain(draft) {
  const { spec, columns } = draft;
  const before = columns.inRole("target");
  const heir = columns.find(renamings(draft).get(before));
  const isLost = before !== undefined && !columns.find(before) && !columns.isFromFormula("target");
  if (isLost) setForAll(spec, "target", undefined);
  columns.setUses(columns.all.filter(isUsable).map(({ name }) => [name, {}]));
  guessOutcome(draft);
  const after = columns.inRole("target");
  if (isLost && after !== undefined && after !== heir?.name) draft.notes.push(`There is no column ${before} any more, so the outcome is now ${after}.`);
}

/** A choice follows its column to a new name. If the column has gone, the choice waits for its return. */
function carryOver(draft, fresh) {
  const { spec, memory, columns } = draft;
  const renamed = renamings(draft);
  const uses = columns.uses();
  const waiting = new Map(memory.lost);
  const wait = (name, choice) => waiting.set(name, { ...waiting.get(name), ...choice });
  for (const [name, use] of uses) if (!columns.find(name)) wait(name, { use });
  for (const role of Object.keys(ROLES).filter((key) => !columns.isFromFormula(key))) {
    const name = columns.inRole(role);
    if (name === undefined || columns.find(name)) continue;
    wait(name, { role });
    putRole(spec, role, undefined);
  }

  const kept = [...uses].filter(([name]) => columns.find(name) && !fresh.includes(columns.find(name)));
  for (const [name, { role, use }] of [...waiting]) {
    const heir = columns.find(name) ?? columns.find(renamed.get(name));
    if (role && !isVacant(draft, role)) waiting.delete(name);
    else if (heir && !(role && columns.roles().has(heir.name))) {
      waiting.delete(name);
      if (role) putRole(spec, role, heir.name);
      else kept.unshift([heir.name, use]);
    }
  }
  const derived = fresh.filter(({ expression }) => expression !== undefined).map(({ name }) => [name, {}]);
  columns.setUses([...derived, ...kept]);

  const decided = new Set([...renamed.values(), ...columns.inUse()].map(columns.spelled));
  const strangers = fresh.filter((column) => isUsable(column) && !decided.has(column.name)).map(({ name }) => name);
  memory.lost = [...waiting];
  memory.unticked = [...new Set([...memory.unticked, ...strangers])];
}

const isVacant = (draft, role) => draft.columns.inRole(role) === undefined && takesRole(draft, role);

/** The choices that could not stay, and the columns that still await one, in sentences. */
export function aboutChoices(draft) {
  const { memory, columns } = draft;
  const roles = memory.lost.filter(([, { role }]) => role && isVacant(draft, role));
  const predictors = memory.lost.filter(([, { role }]) => !role).map(([name]) => name);
  const decided = new Set(columns.inUse());
  const unticked = columns.areTicked ? memory.unticked.filter((name) => columns.find(name) && !decided.has(name)) : [];
  return [
    ...roles.map(([name, { role }]) => `There is no column ${name} for the ${ROLES[role]} any more. Choose another, or bring it back.`),
    predictors.length > 0 && `Ticked, but no longer in the data: ${listing(predictors, 20)}.`,
    unticked.length > 0 && `New, and not ticked: ${listing(unticked, 20)}.`,
  ].filter(Boolean);
}

/** Without a formula, the ticks are again as they were before it, or else as it left them. */
export function setFormula(draft, text) {
  const { spec, memory, columns } = draft;
  const had = option(spec, "formula");
  if (text && !had) {
    memory.withoutFormula = optionsOf(spec, COLUMN_KEYS);
    memory.outcome = outcomeOf(draft);
  }
  if (had && !text) {
    const roles = Object.keys(DATA_ROLES).map((key) => [key, columns.find(columns.inRole(key))?.name]);
    const left = { ...optionsOf(spec, COLUMN_KEYS), ...Object.fromEntries(roles), features: columns.features() };
    const earlier = memory.withoutFormula ?? left;
    const isFree = (key) => option(spec, key) === undefined && takesRole(draft, key);
    for (const key of COLUMN_KEYS) if (USES.includes(key) || isFree(key)) setForAll(spec, key, earlier[key]);
    memory.withoutFormula = undefined;
  }
  setForAll(spec, "formula", text);
  if (had && !text) draft.guessLoss();
}
