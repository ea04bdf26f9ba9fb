"""The table of all that a site does. What it does not list is refused.

A job takes a host through phases. Each operation needs one, and those on the arrows enter one:

    OpenSites → Opened ─ Encode → Agreed ─ BeginFit → Prepared ─ StartMethod → Running
        │         │                  ├──── BeginNewton or BeginInference → Posed
        │         │                  └──── ApplyModel → Applied
        │         └─ EncodeOwn → Apart ─ BeginCoupled → Coupled ─ Propose → Proposed
        └─────→ Summarised ─ Tabulate → Tabulated

A host keeps the phases to the left of its last, but for Opened. Agreed and Apart are both Loaded,
Prepared is Posed too, and Applied is Agreed. Opened and Summarised are both OpenedSites.

A row gives the phase, the handler, and the rule that a site's policy applies first. A row without
a rule works only where there is no policy, so a new operation stays shut until it is given one.
A handler that evaluates the loss at a model must also show that model to the node's `ModelWatch`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dfal_workers.marks import Held
from dfal_workers.methods.admm import AdmmNodes
from dfal_workers.methods.afal import AfalNodes
from dfal_workers.methods.base import MethodNodes
from dfal_workers.methods.dfal import DfalNodes
from dfal_workers.methods.edge_admm import EdgeAdmmNodes
from dfal_workers.methods.gradient_tracking import NidsNodes, PgExtraNodes
from dfal_workers.methods.lagrangian import LagrangianNodes
from dfal_workers.methods.own_method import OwnMethodNodes
from dfal_workers.methods.rbcd import RbcdNodes
from dfal_workers.protocol import orders
from dfal_workers.protocol.base import Merge
from dfal_workers.protocol.baseline import EstimateBaseline
from dfal_workers.protocol.coupled import (
    BeginCoupled,
    EncodeOwn,
    MultiplyGram,
    Propose,
    SaveVariables,
    SetVariables,
    StepCoupled,
    SumConjugates,
    SumDecrements,
    SumSlack,
)
from dfal_workers.protocol.description import (
    BoundRanks,
    CountBelow,
    DescribeNodes,
    ListColumns,
    SumDeviations,
    Tabulate,
)
from dfal_workers.protocol.hazards import SumEventTimes, SumTrends
from dfal_workers.protocol.loss import BeginNewton, MeasureMargins, RefuseIfTooSteep, SumLoss
from dfal_workers.protocol.masking import AgreeKeys, OfferKey
from dfal_workers.protocol.reading import (
    AskDecisions,
    Describe,
    Encode,
    Fingerprint,
    ListFiles,
    ListParts,
    ListTables,
    LoadCode,
    OpenSites,
    SumPolynomials,
)
from dfal_workers.protocol.risk_sets import (
    CountEventTimes,
    CountRiskSets,
    ListEventTimes,
    SketchEventTimes,
)
from dfal_workers.protocol.rounds import ContinuePath, Locate, SaveState, SetFreeRun, StartMethod
from dfal_workers.protocol.setup import (
    BeginFit,
    CountClasses,
    EvaluateIntercept,
    SetMetric,
    SetSharedTerms,
    SumColumns,
    SumCovariance,
)
from dfal_workers.protocol.shared_baseline import (
    MeasureRiskMargins,
    SumRisks,
    SumScoreResiduals,
    SumSlopes,
)
from dfal_workers.protocol.site_fits import ExpandOwnLoss
from dfal_workers.protocol.statistics import BeginInference, MeasureQuality, SumInfluence
from dfal_workers.protocol.validation import (
    ApplyModel,
    CountPredictions,
    ScoreEachSite,
    StratifyByRisk,
    SumRiskGroups,
)
from dfal_workers.replies import Reply, merged
from dfal_workers.site import (
    baseline,
    coupled,
    description,
    group,
    hazards,
    loss,
    merging,
    reading,
    risk_sets,
    rounds,
    setup,
    shared_baseline,
    site_fits,
    statistics,
    validation,
)
from dfal_workers.site.phases import (
    Agreed,
    Apart,
    Applied,
    Coupled,
    HostState,
    Loaded,
    Opened,
    OpenedSites,
    Phase,
    Posed,
    Prepared,
    Proposed,
    Running,
    Summarised,
    Tabulated,
)
from dfal_workers.site.policy import declared
from dfal_workers.site.policy.guard import Guard

Handler = Callable[[HostState, Any], Any]
Rule = Callable[[Guard, Any, Held], Any]


class Row(NamedTuple):
    phase: type[Phase] | None
    handler: Callable[..., Any]
    rule: Rule | None = None


class OrderRow(NamedTuple):
    methods: tuple[type[MethodNodes], ...]
    """Those whose `follow` takes it."""
    rule: Rule | None = None


def _summed_over(
    parts: Callable[[HostState, Any], Sequence[object]],
) -> Callable[[Callable[[Any, Any], Reply]], Handler]:
    """For handlers that answer for one node. The host adds their replies up."""

    def wrap(handler: Callable[[Any, Any], Reply]) -> Handler:
        def answer(host: HostState, asked: Any) -> Reply:
            threads = host.at(Loaded).threads
            return merged(threads.map(lambda part: handler(part, asked), parts(host, asked)))

        return answer

    return wrap


_each_node = _summed_over(lambda host, asked: host.at(Loaded).nodes)
_each_member = _summed_over(lambda host, asked: host.at(Prepared).team.nodes)
_each_posed = _summed_over(lambda host, asked: host.posed_parts())
_each_owner = _summed_over(lambda host, asked: host.at(Coupled).owners)
_each_candidate = _summed_over(lambda host, asked: host.at(Proposed).candidates)
_each_placed = shared_baseline.over_placed_nodes

OPERATIONS: dict[type, Row] = {
    # Reading. The three that name sources look for a policy, and put its guard in place.
    LoadCode: Row(None, reading.load_code, Guard.forbid_code),
    ListTables: Row(None, reading.list_tables, Guard.allow),
    AskDecisions: Row(None, reading.tell_decisions, Guard.allow),
    ListFiles: Row(None, reading.list_files, Guard.allow),
    ListParts: Row(None, reading.list_parts, Guard.allow),
    OpenSites: Row(None, reading.open_sites, Guard.allow),
    OfferKey: Row(OpenedSites, group.offer_key, Guard.allow),
    AgreeKeys: Row(OpenedSites, group.agree_keys, Guard.allow),
    Describe: Row(OpenedSites, reading.describe, Guard.allow),
    SumPolynomials: Row(Opened, reading.sum_polynomials, Guard.allow),
    Encode: Row(Opened, reading.encode, Guard.check_fills),
    Fingerprint: Row(Loaded, _each_node(reading.fingerprint), Guard.allow),
    # Set-up
    SumColumns: Row(Agreed, _each_node(setup.sum_columns), Guard.allow),
    CountClasses: Row(Agreed, _each_node(setup.count_classes), Guard.allow),
    EvaluateIntercept: Row(Loaded, _each_node(setup.at_intercept), Guard.allow),
    BeginFit: Row(Agreed, setup.begin_fit, Guard.allow),
    SetSharedTerms: Row(Prepared, setup.set_shared_terms, Guard.allow),
    SumCovariance: Row(Prepared, _each_member(setup.sum_covariance), Guard.need_covariance),
    SetMetric: Row(Prepared, setup.set_metric, Guard.allow),
    # Rounds
    StartMethod: Row(Prepared, rounds.start_method, Guard.allow),
    orders.Rounds: Row(Running, rounds.follow, Guard.allow),
    orders.Post: Row(None, rounds.take_post, Guard.allow),
    Locate: Row(Running, rounds.locate, Guard.allow),
    ContinuePath: Row(Running, rounds.continue_path, Guard.allow),
    SaveState: Row(Running, rounds.save_state, Guard.allow),
    SetFreeRun: Row(Running, rounds.set_free_run, Guard.allow),
    Merge: Row(None, merging.merge, Guard.allow),
    # The loss and its derivatives
    BeginNewton: Row(Agreed, loss.begin_newton, Guard.need_covariance),
    SumLoss: Row(Posed, loss.sum_loss, Guard.limit_expansions),
    MeasureMargins: Row(Posed, _each_posed(loss.measure_margins), Guard.allow),
    RefuseIfTooSteep: Row(Loaded, _each_node(loss.refuse_if_too_steep), Guard.allow),
    # The fitted model
    MeasureQuality: Row(Agreed, _each_node(statistics.measure_quality), Guard.allow),
    BeginInference: Row(Agreed, statistics.begin_inference, Guard.allow),
    SumInfluence: Row(Posed, _each_posed(statistics.sum_influence), Guard.need_covariance),
    ExpandOwnLoss: Row(Agreed, _each_node(site_fits.expand_own_loss), declared.own_fits),
    # A first table. What it may show was settled on opening the rows.
    ListColumns: Row(Summarised, description.list_columns, Guard.allow),
    Tabulate: Row(Summarised, description.tabulate, declared.description),
    SumDeviations: Row(Tabulated, description.sum_deviations, Guard.allow),
    CountBelow: Row(Tabulated, description.count_below, Guard.allow),
    BoundRanks: Row(Tabulated, description.bound_ranks, Guard.allow),
    DescribeNodes: Row(Tabulated, description.describe_nodes, declared.own_figures),
    # Survival
    ListEventTimes: Row(Agreed, _each_node(risk_sets.list_event_times), declared.event_times),
    CountEventTimes: Row(Agreed, _each_node(risk_sets.count_event_times), declared.event_times),
    SketchEventTimes: Row(Agreed, risk_sets.sketch_event_times, declared.event_times),
    CountRiskSets: Row(Agreed, risk_sets.count_risk_sets, declared.event_times),
    SumEventTimes: Row(Agreed, _each_node(hazards.sum_event_times), declared.tests),
    SumTrends: Row(Posed, _each_posed(hazards.sum_trends), declared.tests),
    EstimateBaseline: Row(Agreed, _each_node(baseline.estimate_baseline), declared.own_baseline),
    # A baseline hazard that all sites share
    SumRisks: Row(Agreed, _each_placed(shared_baseline.sum_risks), declared.shared_baseline),
    SumSlopes: Row(Agreed, _each_placed(shared_baseline.sum_slopes), declared.shared_baseline),
    SumScoreResiduals: Row(
        Agreed, _each_placed(shared_baseline.sum_score_residuals), declared.shared_baseline
    ),
    MeasureRiskMargins: Row(
        Agreed, _each_placed(shared_baseline.measure_risk_margins), declared.shared_baseline
    ),
    # A stored model
    ApplyModel: Row(Agreed, validation.apply_model, declared.validation),
    CountPredictions: Row(Applied, validation.count_predictions, declared.validation),
    SumRiskGroups: Row(Applied, validation.sum_risk_groups, declared.validation),
    StratifyByRisk: Row(Applied, validation.stratify_by_risk, declared.risks),
    ScoreEachSite: Row(Applied, validation.score_each_site, declared.own_figures),
    # Coupled problems
    EncodeOwn: Row(Opened, coupled.encode_own, Guard.allow),
    BeginCoupled: Row(Apart, coupled.begin_coupled, Guard.allow),
    MultiplyGram: Row(Coupled, _each_owner(coupled.multiply_gram), Guard.allow),
    SetVariables: Row(Coupled, _each_owner(coupled.set_variables), Guard.allow),
    SaveVariables: Row(Coupled, _each_owner(coupled.save_variables), Guard.allow),
    StepCoupled: Row(Coupled, coupled.step_coupled, Guard.allow),
    Propose: Row(Coupled, coupled.propose, Guard.allow),
    SumConjugates: Row(Proposed, _each_candidate(coupled.sum_conjugates), Guard.allow),
    SumDecrements: Row(Proposed, _each_candidate(coupled.sum_decrements), Guard.allow),
    SumSlack: Row(Proposed, _each_candidate(coupled.sum_slack), Guard.allow),
}

_ADMM = AdmmNodes, EdgeAdmmNodes
_TRACKING = NidsNodes, PgExtraNodes

ORDERS: dict[type, OrderRow] = {
    orders.Announce: OrderRow((MethodNodes,), Guard.allow),
    orders.SetPenalty: OrderRow((*_ADMM, RbcdNodes), Guard.allow),
    orders.SetStep: OrderRow((*_TRACKING, OwnMethodNodes), Guard.allow),
    orders.Update: OrderRow((*_ADMM, *_TRACKING, RbcdNodes, OwnMethodNodes), Guard.allow),
    orders.Absorb: OrderRow((*_ADMM, NidsNodes, OwnMethodNodes), Guard.allow),
    orders.AcceleratedUpdate: OrderRow((DfalNodes,), Guard.allow),
    orders.CoordinateUpdate: OrderRow((AfalNodes,), Guard.allow),
    orders.EndAttempt: OrderRow((AfalNodes,), Guard.allow),
    orders.AwaitSteps: OrderRow((RbcdNodes,), Guard.allow),
    orders.CloseSubproblem: OrderRow((RbcdNodes,), Guard.allow),
    orders.RaisePrices: OrderRow((LagrangianNodes,), Guard.allow),
}
"""What a `Rounds` may hold."""
