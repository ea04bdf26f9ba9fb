// A job's state in a word.

import { span } from "./dom.js";

const TONES = { queued: "idle", running: "busy", converged: "good", done: "good", cancelled: "idle", failed: "bad" };

export const hasEnded = (job) => ["finished", "failed", "cancelled"].includes(job.state);

/** A job that waits for anything else is running. */
export const awaitsApproval = (job) => job.state === "queued" && job.notice?.kind === "waiting";

function wordFor(job) {
  if (awaitsApproval(job)) return "awaits approval";
  if (job.state !== "finished") return job.state;
  if (job.kind !== "fit") return job.status === "converged" ? "done" : "not complete";
  return job.status.replace(/^(max_rounds|time_limit|stalled)$/, "not converged").replace("_", " ");
}

export const badge = (job) => span(`badge ${TONES[wordFor(job)] ?? "warn"}`, wordFor(job));
