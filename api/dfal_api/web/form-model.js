// The fields of a fit: the outcome, the kind of model and what it is for.

import { choice, field, fields, group, numberBox } from "./controls.js";
import { box, element, folded, span } from "./dom.js";
import { choosing, keyField, keyTick, positiveField, roleField, timesField, typing } from "./form-fields.js";
import { capital, listing, number } from "./format.js";
import { limitsOf } from "./limits.js";
import {
  hasClasses, isPenalised, lossOf, setErrors, setLoss, setPenalty, setTuning, setWeight, takesExposure, totalWeight, tuningOf,
} from "./model.js";
import { at, put } from "./spec.js";

const ERRORS = [["model", "From the model"], ["robust", "Robust"], ["by_site", "Clustered by site"], [undefined, "None"]];
const TUNINGS = [["folds", "By cross-validation"], ["sites", "By leaving one site out"], ["fixed", "Fixed"], ["path", "Only draw the path"]];
const SELECTIONS = [["best", "The best weight"], ["one_se", "The one-standard-error weight"]];
const INTERCEPTS = [[true, "One for all sites"], ["per-site", "One for each site"], [false, "None"]];
const BASELINES = [["per-site", "One for each site"], ["shared", "One for all sites"]];
const SHARING = [["covariance", "Covariances"], ["scales", "Only means and spreads"]];
const DEALING = [[false, "At random"], [true, "Evenly by outcome"]];
const SCALING = [[true, "Standardized columns"], [false, "Columns as they are"]];
const GRAPHS = ["complete", "ring", "star", "path", "grid"];

/** `kindField` stands first. */
export function modelFields(draft, kindField) {
  const loss = lossOf(draft);
  const kinds = Object.entries(draft.definitions.losses).map(([type, { title }]) => [type, title]);
  const chooseLoss = (type) =>
    draft.change(() => {
      draft.memory.lossChosen = true;
      setLoss(draft, type);
    });
  const target = draft.columns.find(draft.columns.inRole("target"));
  const hint = loss.timed ? "The time that each row was followed." : target?.levels?.length <= 12 && `Its values are ${listing(target.levels, 12)}.`;
  return [
    fields(
      kindField,
      hasNames(draft) && roleField(draft, "target", "Outcome", { hint, required: true }),
      field("Kind of model", choice(kinds, at(draft.spec, "loss.type"), chooseLoss), { settles: ["loss"] }),
      parameterFields(draft, loss, draft.spec.loss),
      loss.timed && roleField(draft, "event", "Event", { hint: "Whether that time ended in the event.", required: true }),
      takesExposure(loss) && roleField(draft, "exposure", "Exposure", { hint: "The time or size that a count is over." }),
      (loss.binary || (loss.timed && draft.columns.inRole("event"))) && positiveField(draft, loss),
    ),
    aim(draft, loss),
    isPenalised(draft.spec) ? penaltyFields(draft) : loss.likelihood && tableFields(draft),
    folded("More options", moreFields(draft, loss)),
  ];
}

function tableFields(draft) {
  const { inference } = draft.spec;
  const errors = choice(ERRORS, inference ?? undefined, (type) => draft.change((spec) => setErrors(spec, type)));
  return [
    fields(field("Standard errors", errors, { settles: ["inference"] })),
    inference && box("ticks", keyTick(draft, "tests", "Test whole terms"), keyTick(draft, "compare_sites", "Compare the sites")),
  ];
}

/** LIBSVM and npz files, and rows with their `y`, come with their outcome. */
const hasNames = ({ sites }) => sites.some(({ named }) => named !== false);

const parameterFields = (draft, { parameters }, section) =>
  parameters
    .filter((parameter) => parameter.number)
    .map(({ name, description, default: usual }) => {
      const set = (value) => draft.change(() => put(section, name, value));
      const control = numberBox(section[name], set, { placeholder: String(usual ?? "") });
      return field(capital(name), control, { settles: [name], hint: description && `${capital(description)}.` });
    });

function aim(draft, { likelihood }) {
  const radio = (title, text, types) => {
    const onchange = () => draft.change(() => setPenalty(draft, types));
    const input = element("input", { type: "radio", name: "aim", checked: isPenalised(draft.spec) === types.length > 0, onchange });
    return element("label", { className: "aim" }, input, span("", element("strong", {}, title), span("muted", text)));
  };
  const table = likelihood ? "with 95% intervals and p-values" : "though this kind of model has no intervals";
  return group(
    "What is it for?",
    ["penalties"],
    box(
      "aims",
      radio("Prediction", "A penalty keeps the useful columns, and cross-validation scores the model.", ["l1"]),
      radio("Estimating effects", `No penalty. Every column gets an estimate, ${table}.`, []),
    ),
  );
}

function penaltyFields(draft) {
  const { spec, definitions } = draft;
  const needsNoList = (type) => definitions.penalties[type].parameters.every((each) => each.number || !each.required);
  const offered = definitions.penalty_choices.filter(({ types }) => types.every(needsNoList));
  const choices = offered.map(({ title, types }) => [types.join(" + "), title]);
  const setTypes = (text) => draft.change(() => setPenalty(draft, text.split(" + ")));
  const total = totalWeight(spec);
  const setTotal = (value = total) => draft.change(() => setWeight(spec, value));
  const tuning = tuningOf(spec);
  return fields(
    field("Penalty", choice(choices, spec.penalties.map(({ type }) => type).join(" + "), setTypes)),
    field("Choose its weight", choice(TUNINGS, tuning, (value) => draft.change(() => setTuning(draft, value))), {
      settles: ["tuning", "path.weights", ...(tuning === "folds" ? [] : ["cross_validation.folds", "cross_validation.by"])],
    }),
    tuning === "fixed" && field("Weight", numberBox(number(total, 12), setTotal, { min: 0 }), { settles: ["weight"] }),
    tuning === "folds" && keyField(draft, "cross_validation.folds", "Folds", ...foldsControl(draft)),
    spec.cross_validation && keyField(draft, "cross_validation.select", "Keep", choosing(SELECTIONS, "best")),
  );
}

function foldsControl(draft) {
  const { folds } = limitsOf(draft);
  return isFinite(folds) ? [typing(5, { max: folds }), `The sites allow at most ${folds}.`] : [typing(5)];
}

function moreFields(draft, loss) {
  const { spec, definitions: { solver, methods } } = draft;
  const named = (names) => names.map((name) => [name, name]);
  const graph = at(spec, "graph.type") ?? (Object.keys(spec.graph ?? {}).length ? "as in the spec" : "complete");
  const setGraph = (type) => draft.change(() => (spec.graph = { type }));
  return fields(
    !loss.timed && keyField(draft, "intercept", "Intercept", choosing(INTERCEPTS.filter(([value]) => value !== "per-site" || !loss.many_classes), true)),
    loss.timed && [
      timesField(draft, "Times for absolute risks", "such as 12, 24"),
      roleField(draft, "entry", "Late entry"),
      keyField(draft, "baseline", "Baseline hazard", choosing(BASELINES, "per-site")),
    ],
    hasNames(draft) && [roleField(draft, "weights", "Row weights"), !loss.many_classes && roleField(draft, "offset", "Offset")],
    isPenalised(spec) && keyField(draft, "standardize", "The penalty acts on", choosing(SCALING, false)),
    tuningOf(spec) === "folds" && hasClasses(loss) && keyField(draft, "cross_validation.stratify", "Deal rows to folds", choosing(DEALING, false)),
    tuningOf(spec) !== "fixed" && keyField(draft, "path.min_ratio", "Weakest weight over strongest", typing("automatic")),
    keyField(draft, "solver.share", "Sites share", choosing(SHARING, solver.share)),
    keyField(draft, "solver.method", "Method", choosing(named(["auto", ...methods]), solver.method)),
    field("Graph", choice(named(GRAPHS), graph, setGraph), { settles: ["graph"] }),
    keyField(draft, "solver.tolerance", "Tolerance", typing(solver.tolerance)),
    keyField(draft, "solver.max_rounds", "Most rounds", typing(solver.max_rounds)),
    keyField(draft, "solver.time_limit", "Time limit in seconds", typing(solver.time_limit)),
  );
}
