// The sites that take part, what they offer, and the jobs that wait for their owners.

import { json, pause } from "./api.js";
import { banner, box, card, element, fill, keyed, muted, patch, span, table } from "./dom.js";
import { capital, listing, moment } from "./format.js";
import { inWords, siteName } from "./limits.js";
import { awaitsApproval } from "./states.js";

const COLUMNS = [["Site"], ["Tables"], ["Its policy", "wide"]];

export async function showSites(main, signal) {
  const contents = box("stack");
  fill(main, element("h1", {}, "Sites"), contents);
  let connections;
  let offers;
  while (!signal.aborted) {
    const [{ sites }, { jobs }] = await Promise.all([json("sites", { signal }), json("jobs?state=queued", { signal })]);
    const draw = () => patch(contents, sitesCard(sites, offers), approvalsCard(jobs.filter(awaitsApproval)));
    draw();
    // Listing tables costs each site a read, so it is repeated only when one comes or goes.
    const current = String(sites.map(({ connected, since }) => connected && since));
    if (current !== connections || offers.problem) {
      connections = current;
      offers = await json("tables", { signal }).catch(({ message }) => ({ sites: [], problem: message }));
      draw();
    }
    await pause(2);
  }
}

function sitesCard(dialling, offers) {
  const offered = offers?.sites ?? [];
  const hosts = offered.filter((offer) => !dialling.some(({ name }) => name === offer.placement.site));
  const rows = [
    ...dialling.map((site) => siteRow(site.name, connection(site), offered.find(({ placement }) => placement.site === site.name))),
    ...hosts.map((offer) => siteRow(siteName(offer) || "The service's own machine", span("badge good", "on the cluster"), offer)),
  ];
  return card(
    "Connections",
    rows.length > 0 && table(COLUMNS, rows),
    offers?.problem && banner("bad", offers.problem),
    !offers && muted("Asking the sites…"),
    offers && !offers.problem && !rows.length && muted("No site has joined. A site joins with “dfal site run”, once the service lists its key."),
  );
}

function connection({ connected, since, version, problem }) {
  if (!connected) return [span("badge bad", "not connected"), problem && muted(capital(problem))];
  return [span("badge good", "connected"), muted(`Since ${moment(since)}, with dfal ${version}`)];
}

function siteRow(name, state, offer) {
  const tables = offer?.tables.map((each) => (each.problem ? `${each.name} (${each.problem})` : each.name));
  return keyed(name, [
    [element("strong", {}, name), " ", state],
    offer ? (offer.problem ?? listing(tables, 20)) : "–",
    offer && !offer.problem ? inWords(offer.limits).join(" ") : "–",
  ]);
}

function approvalsCard(jobs) {
  const entry = ({ id, name, submitter, created, notice }) =>
    element(
      "div",
      { key: id },
      element("a", { href: `#/jobs/${id}` }, name ?? id),
      span("muted", ` ${moment(created)}`, submitter && ` by ${submitter}`),
      element("ul", {}, notice.message.split("\n").map((line) => element("li", {}, capital(line)))),
    );
  const how = "An owner decides on the site's own machine, and not on this page.";
  return card("Waiting for approval", jobs.map(entry), muted(jobs.length ? how : "No job waits for an owner."));
}
