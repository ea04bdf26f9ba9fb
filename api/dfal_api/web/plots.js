// The plots. Plotly is large, so the page loads it when the first one is drawn.

import { element } from "./dom.js";

const MOST_SITES = 30;
const LABELLED = ["#2f6fde", "#d9660f", "#1f9d62", "#d23f57", "#8b5fd6", "#149bb0", "#b08900", "#c94fb0", "#6b8e23", "#a9714b"];
const LABEL_SPACING = 1 / 15;
const ON_PAPER = { line: "#ddd", muted: "#000", card: "#fff" };
/** In pixels. The width is 180 mm, which is a journal's page. */
const PRINTED_WIDTH = 680;
const PRINTED_HEIGHT = 450;
const started = new WeakSet();
let loading = window.Plotly;

// Plotly reads some tags and entities in any text that it draws.
const plain = (text) => text.replace(/[&<>]/g, (mark) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[mark]);
const short = (text) => (text.length > 16 ? `${text.slice(0, 15)}…` : text);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

const loadPlotly = () =>
  (loading ??= new Promise((onload) => {
    // The service may be down for a moment, and each plot waits for it.
    const load = () => document.head.append(element("script", { src: "static/plotly.min.js", onload, onerror: () => setTimeout(load, 2000) }));
    load();
  }));

/** `tone` gives the colour of a `line`, of `muted` text and of the `card` behind them. */
function layoutOf(traces, { xaxis, yaxis, right = 10, ...rest }, tone, family) {
  const visible = traces.some(({ x }) => x.length > 0);
  const axis = { gridcolor: tone("line"), zerolinecolor: tone("line"), automargin: true, fixedrange: true, visible };
  return {
    margin: { l: 10, r: right, t: 22, b: 10 },
    font: { family, size: 12, color: tone("muted") },
    paper_bgcolor: tone("card"),
    plot_bgcolor: tone("card"),
    showlegend: false,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    dragmode: false,
    annotations: visible ? [] : [{ text: "Nothing to draw yet.", showarrow: false, xref: "paper", yref: "paper" }],
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...rest,
  };
}

async function draw(area, signal, traces, layout) {
  await loadPlotly();
  if (signal.aborted) return;
  if (!started.has(area)) signal.addEventListener("abort", () => Plotly.purge(area));
  started.add(area);
  await Plotly.react(area, traces, layoutOf(traces, layout, colour, "system-ui, sans-serif"), { displayModeBar: false, responsive: true });
}

/** One that the service has laid out. */
export const plotFigure = (area, { traces, layout }, signal) => draw(area, signal, traces, layout);

/** The same for print: black on white and of one size, whatever the screen is like. */
export async function figureAsSvg(figure) {
  await loadPlotly();
  const { traces: data, layout } = structuredClone(figure);
  const printed = layoutOf(data, layout, (name) => ON_PAPER[name], "Arial, Helvetica, sans-serif");
  const size = { width: PRINTED_WIDTH, height: layout.height ?? PRINTED_HEIGHT };
  const text = await Plotly.toImage({ data, layout: printed }, { format: "svg", imageDataOnly: true, ...size });
  return new Blob([text], { type: "image/svg+xml" });
}

const LOG_AXIS = { type: "log", exponentformat: "power", minorloglabels: "none" };

function weightAxis(weights) {
  const [first, last] = [Math.max(...weights), Math.min(...weights)].map(Math.log10);
  const margin = 0.02 * (first - last) || 0.5;
  const decades = first - last > 1.5 && { ...LOG_AXIS, dtick: 1 };
  return { title: { text: "penalty weight, strong to weak" }, type: "log", ...decades, range: [first + margin, last - margin] };
}

/** A vertical line at a weight, with an entry in the legend. */
const marker = (name, x, dash) => ({
  type: "line", name, showlegend: true, x0: x, x1: x, yref: "paper", y0: 0, y1: 1,
  line: { color: colour("text"), width: 1.2, dash },
});

const curve = (name, x, y, color, width = 2) => ({
  name: plain(name), x, y, mode: x.length > 1 ? "lines" : "markers", line: { color, width }, marker: { color },
  hoverlabel: { namelength: -1 },
});

const positive = (value) => (value > 0 ? value : null);

export function plotConvergence(area, history, signal) {
  const rounds = history.map(({ round }) => round);
  const traces = [["gap", "gap", "accent"], ["consensus violation", "consensus_violation", "second"]].map(([name, key, tone]) => ({
    ...curve(name, rounds, history.map((point) => positive(point[key])), colour(tone)),
    mode: history.length < 30 ? "lines+markers" : "lines",
    connectgaps: true,
    showlegend: history.some((point) => point[key] > 0),
  }));
  const xaxis = { title: { text: "round" }, rangemode: "tozero" };
  return draw(area, signal, traces, { xaxis, yaxis: LOG_AXIS, showlegend: true });
}

export function plotPathGaps(area, { weights, gaps }, signal) {
  const trace = { ...curve("gap", weights, gaps.map(positive), colour("accent")), mode: "markers" };
  return draw(area, signal, [trace], { xaxis: weightAxis(weights), yaxis: { ...LOG_AXIS, title: { text: "gap", standoff: 14 } } });
}

/** `curves` come largest first, and the first few are named at their ends. */
export function plotPath(area, { path: { weights, curves }, weight }, signal) {
  const values = curves.flatMap(([, y]) => y);
  const [low, high] = [values.reduce((a, b) => Math.min(a, b), 0), values.reduce((a, b) => Math.max(a, b), 0)];
  const range = [low - 0.05 * (high - low), high + 0.05 * (high - low)];
  const labels = curves.slice(0, LABELLED.length).map(([name, y], i) => ({
    text: plain(short(name)), font: { color: LABELLED[i] }, y: (y.at(-1) - range[0]) / (range[1] - range[0]),
    x: 1, xref: "paper", yref: "paper", xanchor: "left", yanchor: "middle", showarrow: false,
  }));
  const longest = Math.max(0, ...curves.slice(0, LABELLED.length).map(([name]) => short(name).length));
  const traces = curves.map(([name, y], i) => ({
    ...(i < LABELLED.length ? curve(name, weights, y, LABELLED[i]) : curve(name, weights, y, colour("faint"), 1)),
    showlegend: false,
  }));
  return draw(area, signal, traces.reverse(), {
    xaxis: weightAxis(weights),
    yaxis: { range, title: { text: "effect" } },
    right: 14 + 7.5 * longest,
    annotations: spreadOut(labels),
    shapes: weight ? [marker("the model above", weight, "dash")] : [],
    showlegend: true,
  });
}

function spreadOut(labels) {
  labels.sort((a, b) => a.y - b.y);
  labels.forEach((label, i) => (label.y = Math.max(label.y, (labels[i - 1]?.y ?? -1) + LABEL_SPACING)));
  labels.reverse();
  labels.forEach((label, i) => (label.y = Math.min(label.y, i ? labels[i - 1].y - LABEL_SPACING : 1)));
  return labels;
}

/** Of a result, or of a `validation` event while the curve grows. */
export function plotValidation(area, validation, signal) {
  if (!validation) return draw(area, signal, [], {});
  const { weights, span, by_site: bySite = {}, best_weight: best, one_se_weight: oneSe } = validation;
  const sites = Object.entries(bySite).slice(0, MOST_SITES).map(([name, y]) => curve(name, weights, y, colour("faint"), 1));
  const band = [-1, 1].map((side) => ({
    ...curve("", weights, validation.mean.map((mean, i) => mean + side * (validation.standard_error?.[i] ?? 0)), colour("accent"), 0),
    mode: "lines", fill: side > 0 ? "tonexty" : "none", fillcolor: "rgba(47, 111, 222, 0.16)", hoverinfo: "skip",
  }));
  const mean = curve("mean", weights, validation.mean, colour("accent"), 2.5);
  return draw(area, signal, [...band, ...sites, mean].map((trace) => ({ ...trace, showlegend: false })), {
    xaxis: weightAxis(span ?? weights),
    yaxis: { title: { text: "held-out loss" } },
    shapes: best ? [marker("the best weight", best, "dash"), marker("the one-standard-error weight", oneSe, "dot")] : [],
    showlegend: true,
  });
}
