// A job's state in a word.

import { span } from "./dom.js";

const TONES = { queued: "idle", running: "busy", converged: "good", cancelled: "idle", failed: "bad" };

export const hasEnded = (job) => ["finished", "failed", "cancelled"].includes(job.state);

export function badge(job) {
  const word = job.state === "finished" ? job.status : job.state;
  const text = word.replace(/^(max_rounds|time_limit|stalled)$/, "not converged").replace("_", " ");
  return span(`badge ${TONES[word] ?? "warn"}`, text);
}
