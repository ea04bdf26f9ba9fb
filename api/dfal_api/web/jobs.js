// The list of jobs.

import { json, pause } from "./api.js";
import { button, choice } from "./controls.js";
import { banner, box, element, fill, keyed, muted, patch, table } from "./dom.js";
import { capital, count, duration, moment, plural } from "./format.js";
import { badge } from "./states.js";

const PAGE = 50;
const STORED = "dfal-job-filter";
const COLUMNS = [["Job"], ["State"], ["Submitted", "wide"], ["Took", "number wide"]];
const STATES = ["queued", "running", "finished", "failed", "cancelled"];

export async function showJobs(main, signal) {
  const query = { search: "", state: "", offset: 0, ...JSON.parse(sessionStorage.getItem(STORED)), limit: PAGE };
  const [errors, list] = [banner("bad"), box("stack")];
  const ask = (changes) => refresh(Object.assign(query, { offset: 0 }, changes));
  const search = element("input", {
    type: "search",
    ariaLabel: "Search the jobs",
    placeholder: "Search by name, id or submitter",
    maxLength: 200,
    value: query.search,
    oninput: () => ask({ search: search.value }),
  });
  const states = [["", "Any state"], ...STATES.map((state) => [state, capital(state)])];
  const filters = box("filters", search, choice(states, query.state, (state) => ask({ state }), { ariaLabel: "State" }));
  const start = element("a", { href: "#/new", className: "button primary rest" }, "New job");
  fill(main, box("row", element("h1", {}, "Jobs"), start), errors, box("card stack", filters, list));
  let asked = 0;

  async function refresh() {
    const turn = ++asked;
    sessionStorage.setItem(STORED, JSON.stringify(query));
    try {
      const filled = Object.entries(query).filter(([, value]) => value);
      const page = await json(`jobs?${new URLSearchParams(filled)}`, { signal });
      errors.textContent = "";
      if (turn !== asked) return;
      // Jobs were deleted, or changed their state, until this page was past the end.
      if (query.offset > 0 && !page.jobs.length) await ask({ offset: Math.max(0, PAGE * (Math.ceil(page.total / PAGE) - 1)) });
      else patch(list, contents(page));
    } catch (error) {
      errors.textContent = error.message;
    }
  }

  function contents({ jobs, total }) {
    const { offset } = query;
    if (!total && (query.search || query.state)) return box("empty", muted("No job matches."));
    if (!total) {
      const hint = muted("Start one from the sites' tables, from your own files, or from an example.");
      return box("empty", element("h2", {}, "No jobs yet"), hint);
    }
    const turn = (label, step) => button(label, () => ask({ offset: offset + step }), "", { key: label });
    const shown = total > PAGE ? `${count(offset + 1)} to ${count(offset + jobs.length)} of ` : "";
    return [
      table(COLUMNS, jobs.map(row)),
      box("row", muted(shown, plural(total, "job")), offset > 0 && turn("Newer", -PAGE), offset + PAGE < total && turn("Older", PAGE)),
    ];
  }

  while (!signal.aborted) {
    if (!document.hidden || !asked) await refresh();
    await pause(1.5);
  }
}

const row = (job) =>
  keyed(job.id, [
    element("a", { href: `#/jobs/${job.id}` }, job.name ?? job.id),
    badge(job),
    [moment(job.created), job.submitter && ` by ${job.submitter}`],
    job.ended && job.started ? duration((new Date(job.ended) - new Date(job.started)) / 1000) : "–",
  ]);
