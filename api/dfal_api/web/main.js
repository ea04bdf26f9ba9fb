// Chooses the view from the address. Each view stops its work when its signal is aborted.

import { hasToken, json, pause, setToken } from "./api.js";
import { field } from "./controls.js";
import { banner, element, fill, muted } from "./dom.js";
import { showForm } from "./form.js";
import { showJob } from "./job.js";
import { showJobs } from "./jobs.js";
import { showSites } from "./sites.js";
import { showUploads } from "./uploads.js";

const main = document.querySelector("main");
const [outage, user, signOut] = ["outage", "user", "sign-out"].map((id) => document.getElementById(id));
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
    showUser();
    await show(address, signal);
  } catch (error) {
    if (signal.aborted) return;
    const mayPass = error.status === 429 || error.status >= 500;
    fill(main, banner("bad", error.message), mayPass && muted("Trying again…"));
    if (mayPass) pause(3).then(() => signal.aborted || route());
  }
}

function show(address, signal) {
  const [, id, use] = address.match(/^#\/jobs\/(\w+)(?:\/(edit|validate))?$/) ?? [];
  if (use || address === "#/new") return showForm(main, use && { id, use }, about.examples, signal);
  if (id) return showJob(main, id, signal);
  const showList = { "#/uploads": showUploads, "#/sites": showSites }[address] ?? showJobs;
  return showList(main, signal);
}

function showUser() {
  signOut.hidden = !about || !hasToken();
  user.hidden = signOut.hidden;
  user.textContent = about?.user ? `Signed in as ${about.user}` : "Signed in";
}

function linkDashboard(url) {
  if (/^https?:/.test(url)) Object.assign(document.getElementById("dashboard"), { href: url, hidden: false });
}

function askForToken() {
  leaveView();
  about = undefined;
  showUser();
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
    muted("Enter the token that you were given for this service. It is kept until you sign out or close this tab."),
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
addEventListener("outage", () => (outage.textContent = "The service does not answer. Trying again…"));
addEventListener("answer", () => (outage.textContent = ""));
signOut.onclick = () => {
  // The next person at this tab must not find the forms either.
  sessionStorage.clear();
  about = undefined;
  showUser();
  route();
};
route();
