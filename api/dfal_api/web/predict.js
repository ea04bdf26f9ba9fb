// Predictions for a file of new rows.

import { download, json, sending } from "./api.js";
import { action, choice, dropZone, field, fields, listBox, textBox, tick } from "./controls.js";
import { banner, box, card, folded, muted, patch, table } from "./dom.js";
import { inPlainWords, pointAt } from "./faults.js";
import { count, figure, plural } from "./format.js";
import { markersField, readingFields } from "./reading.js";

const ROWS_SHOWN = 10;
const GAPS = [[undefined, "As in the fit"], ["drop", "Give the row no prediction"]];

export function predictCard(id, { sites, times, intervals, prediction: meaning }) {
  const options = { lines: true, times };
  const [contents, errors] = [box("stack"), banner("bad")];
  let [file, answer, fault, asked] = [undefined, undefined, undefined, 0];

  function route(format) {
    const pairs = Object.entries({ ...options, format }).flatMap(([key, value]) => [value ?? []].flat().map((each) => [key, each]));
    return `jobs/${id}/predict?${new URLSearchParams(pairs)}`;
  }

  async function score() {
    const turn = ++asked;
    [answer, fault] = [];
    draw();
    if (!file) return;
    const outcome = await json(route("json"), sending(file)).then((found) => [found], (error) => [undefined, error]);
    if (turn !== asked) return;
    [answer, fault] = outcome;
    draw();
  }

  function draw() {
    const get = (key) => options[key];
    const set = (key) => (value) => score((options[key] = value));
    const save = () => download(route("csv"), `predictions-${id}.csv`, sending(file));
    const controls = [
      fields(
        sites.length > 0 && field("Whose rows are these?", choice(sites.map((site) => [site, site]), options.site, set("site")), { settles: ["site"] }),
        field("Identifier", textBox(options.identifier, set("identifier"), { placeholder: "optional" }), {
          settles: ["identifier"],
          hint: "A column to copy beside each prediction.",
        }),
      ),
      intervals && tick("Add 95% intervals", Boolean(options.interval), set("interval")),
      dropZone(file?.name ?? "Choose or drop a file of new rows", "It needs the model's columns. The service does not keep it.", false, ([chosen]) =>
        score((file = chosen ?? file)),
      ),
      folded(
        "How the file is read",
        fields(
          field("Rows with missing values", choice(GAPS, options.on_missing, set("on_missing")), { settles: ["on_missing"] }),
          markersField(get, set),
          readingFields(get, set),
          field("Column names", listBox(options.columns, set("columns")), { settles: ["columns"], hint: "If it has no header.", wide: true }),
        ),
      ),
    ];
    patch(
      contents,
      controls,
      file && !answer && !fault && banner("busy", "Predicting…"),
      fault && banner("bad", inPlainWords(contents, fault)),
      answer && [
        answer.warnings.map((text) => banner("warn", text)),
        firstRows(answer),
        box("row", action("Predictions (CSV)", "primary", errors, save), muted(aboutRows(answer), " ", meaning)),
      ],
    );
    pointAt(contents, fault);
  }

  draw();
  return card("Predict", contents, errors);
}

const aboutRows = ({ predictions: { length } }) =>
  `${length > ROWS_SHOWN ? `The first ${ROWS_SHOWN} of ` : ""}${plural(length, "row")}, each with its line in the file.`;

/** In the CSV file's order. */
function firstRows(answer) {
  const { lines, identifiers, predictions, probabilities, class_probabilities: byClass, classes, lower, upper, survival } = answer;
  const chances = Object.entries(byClass ?? (probabilities ? { [classes[1]]: probabilities } : {}));
  const chance = (title, values) => [title, "number", (i) => values[i]?.toFixed(3) ?? "–"];
  const columns = [
    ["Line", "", (i) => count(lines[i])],
    ...Object.entries(identifiers ?? {}).map(([name, cells]) => [name, "", (i) => cells[i]]),
    ["Prediction", "number", (i) => (classes ? String(predictions[i] ?? "–") : figure(predictions[i]))],
    ...chances.map(([label, values]) => chance(`Probability of ${label}`, values)),
    lower && ["95% interval", "number", (i) => (lower[i] == null ? "–" : `${figure(lower[i], 3)} to ${figure(upper[i], 3)}`)],
    ...Object.entries(survival ?? {}).map(([time, values]) => chance(`Survival at ${time}`, values)),
  ].filter(Boolean);
  return table(columns, predictions.slice(0, ROWS_SHOWN).map((_, i) => columns.map(([, , cell]) => cell(i))));
}
