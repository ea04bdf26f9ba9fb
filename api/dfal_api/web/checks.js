// What is sure to fail, found before a job is started.

import { count, listing } from "./format.js";
import { breachOf } from "./limits.js";
import { isTimed, lossOf } from "./model.js";
import { kindOf, option } from "./spec.js";

const fault = (message, ...options) => ({ message, options });

export function firstFault(draft) {
  const { spec, sites, columns, unusable, proofreading } = draft;
  if (unusable) return fault("Mend the spec's text first, or discard it.", "spec");
  const unread = sites.find((site) => site.fault && site.source !== "table");
  if (unread) return fault(`${unread.name}: ${unread.fault.message}`, ...(unread.fault.options ?? []));
  const [mistaken] = Object.keys(proofreading.errors);
  if (mistaken) return fault("Mend this mistake first.", mistaken);
  const breach = breachOf(draft);
  if (breach) return fault(...breach);
  return columns.all.length && kindOf(spec) !== "validate" ? (faultInColumns(draft) ?? faultInCells(draft)) : undefined;
}

function faultInColumns(draft) {
  const { spec, columns } = draft;
  const target = columns.find(columns.inRole("target"));
  if (kindOf(spec) !== "describe" && !columns.inRole("target")) return fault("Choose the outcome.", "target");
  if (columns.mismatches().length) return fault("Some sites lack a column that the job uses. Decide about it first.", "mismatch");
  if (isTimed(draft) && !columns.inRole("event")) return fault("Choose the column that says whether the event happened.", "event");
  if (lossOf(draft).binary && target?.levels?.length > 2 && !option(spec, "positive") && !option(spec, "where")) {
    return fault(`${target.name} has ${target.levels.length} values. Tick those that count as positive.`, "positive");
  }
  if (columns.areTicked && !columns.features().length) return fault("Tick at least one column.", "features");
  return undefined;
}

/** A first table counts the missing values, and a cohort may leave their rows out. */
function faultInCells(draft) {
  const { spec, sites } = draft;
  const gappy = incomplete(draft);
  const stops = sites.every(({ holder }) => (option(spec, "on_missing", holder) ?? "error") === "error");
  if (!gappy.length || !stops || kindOf(spec) === "describe" || option(spec, "where") || option(spec, "formula")) return undefined;
  const names = listing(gappy.map(({ name, missing }) => `${name} (${count(missing)})`));
  return fault(`Values are missing in ${names}. Choose what to do with those rows.`, "on_missing");
}

/** The columns in use that are known to have missing values. */
export const incomplete = ({ columns }) => columns.inUse().map((name) => columns.find(name)).filter((column) => column?.missing);
