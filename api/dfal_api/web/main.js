// Chooses the view from the address. Each view stops its work when its signal is aborted.

import { hasToken, json, setToken } from "./api.js";
import { field } from "./controls.js";
import { banner, element, fill, muted } from "./dom.js";
import { showForm } from "./form.js";
import { showJob } from "./job.js";
import { showJobs } from "./jobs.js";
import { showUploads } from "./uploads.js";

const main = document.querySelector("main");
let view = new AbortController();
let about;

function leaveView() {
  view.abort();
  view = new AbortController();
  fill(main);
  return view.signal;
}

async function route() {
  const signal = leaveView();
  const address = location.hash || "#/";
  document.title = "dfal";
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.getAttribute("href") === address ? "page" : null;
  }
  try {
    about ??= await json("service", { signal });
    linkDashboard(about.dashboard_url);
    const [, id, editing] = address.match(/^#\/jobs\/(\w+)(\/edit)?$/) ?? [];
    if (editing || address === "#/new") await showForm(main, id, about.examples, signal);
    else if (id) await showJob(main, id, signal);
    else if (address === "#/uploads") await showUploads(main, signal);
    else await showJobs(main, signal);
  } catch (error) {
    if (!signal.aborted) fill(main, banner("bad", error.message));
  }
}

function linkDashboard(url) {
  if (/^https?:/.test(url)) Object.assign(document.getElementById("dashboard"), { href: url, hidden: false });
}

function askForToken() {
  leaveView();
  const input = element("input", { type: "password", autocomplete: "current-password", required: true, pattern: "[ -~]+" });
  const onsubmit = (event) => {
    event.preventDefault();
    setToken(input.value.trim());
    route();
  };
  const form = element(
    "form",
    { className: "card narrow stack", onsubmit },
    element("h1", {}, "Sign in"),
    muted("Enter the token that you were given for this service. It is kept until you close this tab."),
    hasToken() && banner("bad", "That token is wrong."),
    field("Token", input),
    element("button", { className: "primary" }, "Sign in"),
  );
  fill(main, form);
  input.focus();
}

addEventListener("hashchange", () => {
  // As after loading a page, the keyboard starts from the top of the new view.
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  route();
});
addEventListener("unauthorized", askForToken);
route();
