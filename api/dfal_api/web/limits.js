// What the sites' policies allow, as far as they tell before a job is sent.

import { at, kindOf, option, put } from "./spec.js";

const USUAL_FOLDS = 5;
const CONSENTS = ["allow", "approve", "never"];

export const siteName = ({ placement }) => Object.values(placement).join(" ");

/** The strictest of the chosen tables' limits. Files have none. */
export function limitsOf({ sites }) {
  const all = sites.map(({ limits }) => limits).filter(Boolean);
  const any = (key, value) => (all.some((limits) => limits[key] === value) ? value : undefined);
  return {
    folds: Math.min(...all.map(({ folds }) => folds ?? Infinity)),
    share: any("share", "scales"),
    times: any("times", "never"),
    approval: any("approval", "all"),
    expressions: CONSENTS.findLast((consent) => any("expressions", consent)),
  };
}

export const usualFolds = (draft) => Math.min(USUAL_FOLDS, limitsOf(draft).folds);

export function inWords({ approval, folds, share, times, expressions }) {
  return [
    approval === "all" && "Every job waits for approval.",
    expressions === "approve" && approval !== "all" && "A cohort or a computed column waits for approval.",
    expressions === "never" && "No cohorts or computed columns.",
    isFinite(folds) && `At most ${folds} folds.`,
    share === "scales" && "No covariances leave, so there are no standard errors.",
    times === "never" && "No event times leave, so there are no survival curves.",
  ].filter(Boolean);
}

/** After a table is chosen. Gives a sentence for each change. */
export function keepWithinLimits(draft) {
  const { spec } = draft;
  const { folds, share } = limitsOf(draft);
  const changes = [];
  if (at(spec, "cross_validation.folds") > folds) {
    spec.cross_validation.folds = folds;
    changes.push(`The sites allow at most ${folds} folds, so there are now ${folds}.`);
  }
  if (share && at(spec, "solver.share") !== share) {
    put(spec, "solver.share", share);
    changes.push("A site lets no covariances leave, so the sites now share only means and spreads.");
  }
  return changes;
}

/** The refusal that is sure to come, as [message, the key that mends it]. */
export function breachOf(draft) {
  const { spec } = draft;
  const { folds, share, times, expressions } = limitsOf(draft);
  if (at(spec, "cross_validation.folds") > folds) return [`The sites allow at most ${folds} folds.`, "cross_validation.folds"];
  if (share && at(spec, "solver.share") !== share) return ["A site lets no covariances leave. Choose “Only means and spreads”.", "solver.share"];
  if (share && spec.inference) return ["A site lets no covariances leave, and standard errors need them. Choose “None”.", "inference"];
  if (times && kindOf(spec) === "survival") return ["A site lets no event times leave, and curves need them. Fit a Cox model, or ask its owner.", "kind"];
  if (times && spec.baseline === "shared") return ["A site lets no event times leave, and a shared baseline needs them.", "baseline"];
  if (expressions === "never" && option(spec, "where")) return ["A site allows no cohorts. Clear the condition, or ask its owner.", "where"];
  return undefined;
}
