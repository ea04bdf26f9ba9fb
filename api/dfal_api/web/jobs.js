// The list of jobs.

import { json, pause } from "./api.js";
import { badge, banner, box, count, element, fill, moment, muted, number, table } from "./dom.js";

const PAGE = 50;
const COLUMNS = [["Job"], ["State"], ["Rounds", "number"], ["Gap", "number wide"], ["Submitted", "number wide"]];

export async function showJobs(main, signal) {
  const [errors, list] = [banner("bad"), box("card")];
  const start = element("a", { href: "#/new", className: "button primary rest" }, "New job");
  fill(main, box("row", element("h1", {}, "Jobs"), start), errors, list);
  let offset = 0;
  let shown;

  async function refresh() {
    try {
      const page = await json(`jobs?limit=${PAGE}&offset=${offset}`, { signal });
      errors.textContent = "";
      // Rebuilding an unchanged list would take the keyboard's focus away.
      if (shown !== (shown = JSON.stringify(page))) fill(list, contents(page));
    } catch (error) {
      errors.textContent = error.message;
    }
  }

  function contents({ jobs, total }) {
    if (!total) {
      const hint = muted("Upload one file for each site, or try an example.");
      return box("empty", element("h2", {}, "No jobs yet"), hint);
    }
    const turn = (label, step, possible) => {
      const onclick = () => {
        offset += step;
        refresh();
      };
      return possible && element("button", { onclick }, label);
    };
    const pages = box("row", turn("Newer", -PAGE, offset > 0), turn("Older", PAGE, offset + PAGE < total));
    return [table(COLUMNS, jobs.map(row)), pages];
  }

  while (!signal.aborted) {
    if (!document.hidden || !shown) await refresh();
    await pause(1.5);
  }
}

const row = (job) => [
  element("a", { href: `#/jobs/${job.id}` }, job.name ?? job.id),
  badge(job),
  count(job.progress?.round),
  number(job.progress?.gap, 2),
  moment(job.created),
];
