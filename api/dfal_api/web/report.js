// The saved report: the page's view of a result, from the contents that the file carries.

import { box, element, fill, muted } from "./dom.js";
import { moment } from "./format.js";
import { NetworkView } from "./network.js";
import { resultSections, solverSection } from "./result.js";

const { name, summary, history, network: layout, version, written } = JSON.parse(document.getElementById("contents").text);
const { signal } = new AbortController();
const network = new NetworkView();
if (layout) network.update("network", layout);
network.draw({ state: summary.status === "cancelled" ? "cancelled" : "finished" });

fill(
  document.querySelector("main"),
  box("", element("h1", {}, name), muted(`Written by dfal ${version} on ${moment(written)}`)),
  resultSections(summary, signal),
  solverSection(summary, history, network, signal),
);
