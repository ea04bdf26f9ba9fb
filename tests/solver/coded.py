"""A back end whose hosts get only bytes, and jobs that between them use every operation."""

from contextlib import closing

import numpy as np
from scipy.sparse import csr_array

from dfal.backends.local import LocalBackend, LocalHosts
from dfal.inputs import Files
from dfal_workers.methods.definitions import METHODS
from dfal_workers.protocol import codec
from dfal_workers.protocol.loss import RefuseIfTooSteep
from dfal_workers.protocol.masking import AgreeKeys, KeyOffer, OfferKey
from dfal_workers.protocol.orders import (
    AwaitSteps,
    Bundle,
    CloseSubproblem,
    Post,
    Rounds,
    SetPenalty,
)
from dfal_workers.protocol.reading import AskDecisions, ListTables
from dfal_workers.protocol.risk_sets import CountEventTimes, SketchEventTimes
from dfal_workers.protocol.rounds import SetFreeRun
from dfal_workers.site.host import Host
from dfal_workers.wire import Surroundings
from tests.models.studies import lasso, spec_of, study
from tests.policy.clinic import Clinic, job
from tests.solver.reference import make_spec
from tests.solver.spying import run_spec
from tests.solver.test_awkward_data import normal, split_spec
from tests.solver.test_constraints import coupled_spec
from tests.studies import shared_cohort


class CodedHosts(LocalHosts):
    def __init__(self, count, transcripts):
        super().__init__(count, 1)
        self._calls = [[] for _ in range(count)]
        transcripts += self._calls

    def call(self, host, *args, returns=1):
        request = codec.encode_request(*args)
        answer = self._hosts[host].handle_encoded(request)
        self._calls[host].append((request, answer))
        value = codec.decode_answer(answer)
        return [value] if returns == 1 else value


class Coded(LocalBackend):
    def __init__(self):
        super().__init__()
        self.transcripts = []
        """For each host that it has started, the requests and their answers."""

    def open(self, requests, job):
        return CodedHosts(len(requests), self.transcripts)


def run_job(spec, backend=None):
    """With a host for each node, and checkpoints."""
    spec = spec | {"solver": {"actors": "per-node"} | spec.get("solver", {})}
    control = spec.pop("control", {})
    return run_spec(spec, backend, on_checkpoint=lambda _: None, checkpoint_seconds=0, **control)[0]


def jobs(folder):
    for method in METHODS:
        yield make_spec(1, loss="logistic", solver={"method": method, "max_rounds": 40})
    for links in ({"drop": 0.2}, {"bits": 5}):
        yield make_spec(1, links=links, solver={"method": "dfal", "max_rounds": 12})
    groups = {"type": "group", "weight": 0.1, "groups": [[0, 1], [2, 3]]}
    penalties = [groups, {"type": "nuclear", "weight": 0.1, "shape": [2, 3]}]
    cone = {"type": "cone", "cone": "zero", "matrix": [[1] * 6], "offset": [1]}
    yield make_spec(2, loss="huber", penalties=penalties, constraints=[cone])
    X, y = normal(90, 3), normal(90, seed=1)
    yield split_spec(X, np.sign(X[:, 0]), "logistic")
    yield split_spec(X, y, solver={"share": "scales"})
    yield split_spec(X, 1e5 * y, "huber", solver={"method": "edge-admm"})
    yield coupled_spec(0, "zero")
    box = [{"type": "box", "upper": 1}]
    nodes = [{"name": name, "block": [[1]], "constraints": box} for name in "ab"]
    yield {"coupling": {"cone": "zero", "offset": [5]}, "nodes": nodes}
    rows = {"data": {"X": X, "y": y}, "block": [[1, 1, 1]]}
    keys = {"loss": {"type": "squared"}, "intercept": False}
    yield {"coupling": {"cone": "zero", "offset": [1]}, "nodes": [rows | {"name": "a"}]} | keys
    lines = (f"{'nsw'[i % 3]},{X[i, 0] if i else ''},{'ab'[i % 2]},{y[i] > 0}" for i in range(90))
    (folder / "all.csv").write_text("site,x,arm,y\n" + "\n".join(lines))
    options = {"target": "y", "categorical": ["arm"], "on_missing": "mean", "split": {"by": "site"}}
    validated = {
        "data": {"path": str(folder / "all.csv")} | options,
        "loss": {"type": "logistic"},
        "penalties": [{"type": "l1", "weight": 1}],
        "path": {"count": 3},
        "cross_validation": {"folds": 2},
    }
    for method in ("newton", "edge-admm"):
        yield validated | {"solver": {"method": method}}
    yield validated | {"data": validated["data"] | {"path": str(folder / "all*.csv")}}
    expressions = {"formula": "y ~ poly(x, 2) + arm:z", "derive": "z=x^3", "where": "x < 2"}
    yield validated | {"data": validated["data"] | expressions}
    yield make_spec(4, penalties=[], inference="robust")
    yield make_spec(4, penalties=[], inference="robust", intercept="per-site")
    for loss in ("cox", "multinomial", "quantile"):
        frame = study(loss)
        frame.to_csv(file := folder / f"{loss}.csv", index=False)
        roles = {"path": str(file), "split": {"by": "site"}}
        yield spec_of(frame, loss, roles, nodes=[], **lasso(feature_weights={"age": 0}))
    yield make_spec(3, features=1100, penalties=[{"type": "ridge", "weight": 10}])
    yield sparse_spec()
    yield from studies()
    (folder / "clinic").mkdir()
    Clinic(folder / "clinic")
    for method in ("newton", "dfal"):
        spec = job("logistic", {"solver": {"method": method, "max_rounds": 20}}, target="ill")
        spec["nodes"].append(spec["nodes"][0] | {"name": "south"})
        yield spec | {"control": {"files": Files(folder / "clinic", confined=True)}}


def studies():
    shared = shared_cohort.spec_of(shared_cohort.cohort(), inference="robust", tests=True)
    own = shared | {"baseline": "per-site", "compare_sites": True, "times": [5]}
    yield shared
    yield shared | {"data": {"formula": "Surv(days, died) ~ age + I(2 * age)"}}
    yield own
    sites = {"nodes": own["nodes"]}
    yield sites | {"kind": "describe", "by": "ward"}
    yield sites | {"kind": "survival", "data": {"formula": "Surv(days, died) ~ ward"}}
    yield sites | {"kind": "validate", "model": run_job(own).model_dump(), "times": [5]}
    counts = sites | {"loss": {"type": "poisson"}, "data": {"formula": "w ~ age"}}
    yield sites | {"kind": "validate", "model": run_job(counts).model_dump()}


def sparse_spec():
    spec = make_spec(5)
    for node in spec["nodes"]:
        X = node["data"]["X"]
        node["data"]["X"] = csr_array(X * (X > 0))
    return spec


class SilentWire:
    def post(self, host, *message):
        pass

    def pause(self, seconds):
        pass


def new_host():
    return Host(Surroundings(wire=SilentWire()))


def transcripts_of_no_fit(transcripts, folder):
    """What no fit in this process sends: tables, keys, sketches, a question, and a free run."""
    (folder / "all.csv").write_text("x,y\n1,2\n")
    (folder / "dfal-policy.yaml").write_text("tables: {all: {path: all.csv}}")
    questions = [ListTables(str(folder)), AskDecisions(str(folder), ["0123456789"])]
    yield _transcript(map(codec.encode_request, questions))
    requests = next(filter(None, map(_up_to_rbcd, transcripts)))
    keys = [OfferKey("attempt", 0), AgreeKeys({1: KeyOffer("south", bytes(32), bytes(64))})]
    yield _transcript([requests[0], *map(codec.encode_request, keys)])
    yield _transcript([*requests, codec.encode_request(RefuseIfTooSteep())])
    counting = next(filter(None, (_up_to(b"CountRiskSets", each) for each in transcripts)))
    of_a_group = [CountEventTimes(), SketchEventTimes(64, 0)]
    yield _transcript([*counting, *map(codec.encode_request, of_a_group)])
    opening, _ = codec.decode_request(requests[0])
    start, _ = codec.decode_request(requests[-1])
    bundle = Bundle(opening.graph.members[-1:], (0,), start.estimates[None, None])
    messages = [Rounds([SetPenalty(1.0, np.inf)]), SetFreeRun(7), Post(7, bundle), SetFreeRun(None)]
    messages.append(Rounds([AwaitSteps(), CloseSubproblem()]))
    yield _transcript([*requests, *map(codec.encode_request, messages)])


def _up_to_rbcd(transcript):
    requests = _up_to(b"StartMethod", transcript)
    return requests if requests and b"afal-rbcd" in requests[-1] else None


def _up_to(operation, transcript):
    requests = [request for request, _ in transcript]
    for place, request in enumerate(requests):
        if operation in request:
            return requests[: place + 1]
    return None


def _transcript(requests):
    with closing(new_host()) as host:
        return [(request, host.handle_encoded(request)) for request in requests]
