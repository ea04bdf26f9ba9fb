// Predictions for a file of new rows.

import { download, json, sending } from "./api.js";
import { action, choice, dropZone, field, fields, listBox } from "./controls.js";
import { banner, box, card, folded, muted, patch, table } from "./dom.js";
import { inPlainWords, pointAt } from "./faults.js";
import { count, figure, plural } from "./format.js";
import { markersField, readingFields } from "./reading.js";

const ROWS_SHOWN = 10;
const GAPS = [[undefined, "As in the fit"], ["drop", "Give the row no prediction"]];

export function predictCard(id, { sites, prediction: meaning }) {
  const options = {};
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
      sites.length > 0 &&
        fields(field("Whose rows are these?", choice(sites.map((site) => [site, site]), options.site, set("site")), { settles: ["site"] })),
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
  `${length > ROWS_SHOWN ? `The first ${ROWS_SHOWN} of ` : ""}${plural(length, "row")}, in the file's order.`;

function firstRows({ predictions, probabilities, class_probabilities: byClass, classes }) {
  const chances = Object.entries(byClass ?? (probabilities ? { [classes[1]]: probabilities } : {}));
  const rows = predictions.slice(0, ROWS_SHOWN).map((value, i) => [
    count(i + 1),
    classes ? String(value ?? "–") : figure(value),
    ...chances.map(([, values]) => values[i]?.toFixed(3) ?? "–"),
  ]);
  return table([["Row"], ["Prediction", "number"], ...chances.map(([label]) => [`Probability of ${label}`, "number"])], rows);
}
