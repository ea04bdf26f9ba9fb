// What is sure to fail, found before a job is started.

import { count, listing } from "./format.js";
import { lossOf } from "./model.js";
import { option } from "./spec.js";

const fault = (message, ...options) => ({ message, options });

export function firstFault(draft) {
  const { spec, sites, columns, unusable } = draft;
  if (unusable) return fault("Mend the spec's text first, or discard it.", "spec");
  const unread = sites.find((site) => site.fault && site.source !== "table");
  if (unread) return fault(`${unread.name}: ${unread.fault.message}`, ...(unread.fault.options ?? []));
  if (!columns.all.length) return undefined;
  const loss = lossOf(draft);
  const target = columns.find(option(spec, "target"));
  if (!option(spec, "target")) return fault("Choose the outcome.", "target");
  if (columns.mismatches().length) return fault("Some sites lack a column that the model uses. Decide about it first.", "mismatch");
  if (loss.timed && !option(spec, "event")) return fault("Choose the column that says whether the event happened.", "event");
  if (loss.binary && target?.levels?.length > 2 && !option(spec, "positive")) {
    return fault(`${target.name} has ${target.levels.length} values. Tick those that count as positive.`, "positive");
  }
  if (!columns.features().length) return fault("Tick at least one column.", "features");
  const gappy = incomplete(draft);
  if (gappy.length && sites.every(({ holder }) => (option(spec, "on_missing", holder) ?? "error") === "error")) {
    const names = listing(gappy.map(({ name, missing }) => `${name} (${count(missing)})`));
    return fault(`Values are missing in ${names}. Choose what to do with those rows.`, "on_missing");
  }
  return undefined;
}

/** The columns in use that are known to have missing values. */
export const incomplete = ({ columns }) =>
  [...columns.roles().keys(), ...columns.features()].map((name) => columns.find(name)).filter((column) => column?.missing);
