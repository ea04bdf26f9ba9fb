"""The result of a fit."""

from typing import Any, Literal

from dfal.result.base import ChiSquare, ResultPart, SiteFlow, Status
from dfal.result.baseline import Baseline
from dfal.result.centring import Centring
from dfal.result.terms import TermComparison, TermTest


class PathPoint(ResultPart):
    """The model at one weight of a regularization path."""

    weight: float
    status: Status
    coefficients: list[float]
    intercept: float
    objective: float | None
    gap: float | None
    rounds: int
    constraint_violation: float | None = None
    class_coefficients: dict[str, list[float]] | None = None
    class_intercepts: dict[str, float] | None = None
    site_intercepts: dict[str, float] | None = None


class Validation(ResultPart):
    """Held-out mean loss, with one entry for each point of the path."""

    folds: int
    weights: list[float]
    mean: list[float]
    standard_error: list[float]
    by_site: dict[str, list[float]]
    best_weight: float
    one_se_weight: float
    metrics: dict[str, float] | None = None
    site_metrics: dict[str, dict[str, float]] | None = None
    """Both are of the held-out rows, at the chosen weight."""


class Estimate(ResultPart):
    """One term of a table. All is null if the data cannot tell it from others."""

    estimate: float | None
    standard_error: float | None
    statistic: float | None
    p_value: float | None
    lower: float | None
    upper: float | None
    """The two bound a 95% confidence interval."""


class Inference(ResultPart):
    """The table of an unpenalised fit."""

    type: Literal["model", "robust", "by_site"]
    terms: dict[str, Estimate]
    log_likelihood: float | None
    aic: float | None
    deviance: float | None
    null_deviance: float | None
    dispersion: float | None
    degrees_of_freedom: int | None
    """Of the statistics' t distribution. Null if that is the normal one."""
    covariance: dict[str, dict[str, float | None]] | None = None
    """Of the estimates, by term and term."""
    centring: Centring | None = None
    """For intervals on predictions."""
    tests: dict[str, TermTest] | None = None
    proportional_hazards: dict[str, ChiSquare] | None = None
    """By term, and `(all)` for the whole model."""


class StatedModel(ResultPart):
    """What the spec asked for, as far as it takes to put the model in words."""

    loss_parameters: dict[str, float] = {}
    penalties: list[tuple[str, float | None]] = []
    """The type and weight of each shared one. In a path, they have the chosen weight."""
    node_penalties: list[str] = []
    """The types that single nodes add."""
    constraints: int = 0
    standardize: bool = False
    positive: list[str] = []
    """The values that were listed as the positive class, or as the event."""
    shared_baseline: bool = False
    weights: list[str] = []
    """The columns that weigh the nodes' rows. Inline weights are called `w`."""
    where: list[str] = []
    """The conditions by which the nodes chose their rows."""
    folds_by_site: bool = False
    """Whether each fold of a cross-validation left one site out."""
    folds_by: str | None = None
    """The column that gave the folds."""


class Result(ResultPart):
    """Why the run ended, the model, and how close that model is proven to be."""

    format: Literal[1, 2] = 1
    """2 if `coefficients` and `intercept` are not the whole model."""
    kind: Literal["fit"] = "fit"
    status: Status
    method: str
    features: list[str]
    coefficients: list[float]
    intercept: float
    objective: float | None
    gap: float | None
    consensus_violation: float | None
    rounds: int
    outer_iterations: int
    messages: int
    bytes: int
    seconds: float
    warnings: list[str] = []
    updates: int | None = None
    node_coefficients: dict[str, list[float]] | None = None
    constraint_violation: float | None = None
    choices: dict[str, str | int | float] = {}
    """What the solver picked by itself. For reading: its keys may change."""
    encoding: dict[str, Any] | None = None
    """How columns became features, so that `predict` treats new rows the same way."""
    weight: float | None = None
    """In a path: the weight that the model above belongs to."""
    path: list[PathPoint] | None = None
    validation: Validation | None = None
    sums: int | None = None
    """Over the whole network, with set-up and checks. Older stored results did not count them."""
    class_coefficients: dict[str, list[float]] | None = None
    class_intercepts: dict[str, float] | None = None
    site_intercepts: dict[str, float] | None = None
    site_rows: dict[str, int] | None = None
    metrics: dict[str, float] | None = None
    site_metrics: dict[str, dict[str, float]] | None = None
    """Both are of the training rows."""
    inference: Inference | None = None
    stated: StatedModel | None = None
    spreads: list[float] | None = None
    """Each feature's standard deviation over all the rows."""
    site_classes: dict[str, dict[str, int]] | None = None
    """Each node's rows by class, or as `event` and `censored`."""
    events: int | None = None
    """Under `cox`, the rows whose time ends in an event."""
    inestimable: list[str] = []
    """The terms whose coefficients mean nothing: others would fit the rows just as well."""
    mean_predictor: float | None = None
    """In a Cox model, the coefficients times the features' means."""
    site_flow: dict[str, SiteFlow] | None = None
    """With `where`, `derive` or `formula`."""
    site_comparison: dict[str, TermComparison] | None = None
    baseline: Baseline | None = None
    """Of a Cox model, at the spec's `times`."""
