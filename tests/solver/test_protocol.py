"""A site answers a closed set of operations, and all that travels is data."""

import re
from contextlib import closing
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest

import dfal
from dfal_workers.errors import MessageError
from dfal_workers.methods.definitions import METHODS
from dfal_workers.protocol import codec
from dfal_workers.protocol.base import Merge, Operation
from dfal_workers.protocol.orders import (
    AwaitSteps,
    CloseSubproblem,
    Order,
    Post,
    RaisePrices,
    Rounds,
)
from dfal_workers.protocol.reading import LoadCode
from dfal_workers.protocol.rounds import Locate, SetFreeRun
from dfal_workers.protocol.setup import BeginFit
from dfal_workers.replies import Reply
from dfal_workers.site.host import Host
from dfal_workers.site.operations import OPERATIONS, ORDERS
from dfal_workers.wire import Surroundings
from tests.solver.coded import Coded, jobs, new_host, run_job, transcripts_of_no_fit
from tests.solver.fuzzing import fuzz
from tests.solver.reference import make_spec
from tests.solver.spying import Spy, run_spec
from tests.solver.test_backends import own_functions


def subclasses(kind):
    found = {each for each in kind.__subclasses__() if each.__module__.startswith("dfal")}
    return found.union(*map(subclasses, found))


@pytest.fixture(scope="module")
def coded_runs(tmp_path_factory):
    """Each job's results without and with the codec, and all hosts' transcripts."""
    coded = Coded()
    specs = jobs(tmp_path_factory.mktemp("jobs"))
    results = [(run_job(spec), run_job(spec, coded)) for spec in specs]
    return results, coded.transcripts


def test_every_method_gives_the_same_result_through_the_codec(coded_runs):
    results, _ = coded_runs
    assert {plain.method for plain, _ in results if plain.kind == "fit"} == METHODS.keys()
    for plain, coded in results:
        assert coded.model_dump(exclude={"seconds"}) == plain.model_dump(exclude={"seconds"})


def test_every_row_of_the_table_passes_through_the_codec(coded_runs, tmp_path):
    _, transcripts = coded_runs
    seen = set()
    for transcript in [*transcripts, *transcripts_of_no_fit(transcripts, tmp_path)]:
        for request, answer in transcript:
            message, _ = codec.decode_request(request)
            codec.decode_answer(answer)  # Raises if it was refused.
            seen |= set(map(type, [message, *getattr(message, "orders", [])]))
    assert seen == (OPERATIONS.keys() | ORDERS.keys()) - {LoadCode}


def test_malformed_messages_are_refused_and_change_nothing(coded_runs, tmp_path):
    _, transcripts = coded_runs
    transcripts = [*transcripts, *transcripts_of_no_fit(transcripts, tmp_path)]
    tally = fuzz(transcripts, seed=0, count=4000, only_invalid=True)
    assert tally.findings == {}
    assert tally.outcomes == {"refused": tally.count}
    assert tally.count >= 4000
    assert tally.kinds == set(OPERATIONS) - {LoadCode}


def test_a_wait_for_steps_that_could_never_end_is_refused(coded_runs, tmp_path):
    *_, of_a_free_run = transcripts_of_no_fit(coded_runs[1], tmp_path)
    requests = [request for request, _ in of_a_free_run]
    with closing(new_host()) as host:
        for request in requests[: requests.index(codec.encode_request(SetFreeRun(None)))]:
            host.handle_encoded(request)
        host.handle(Rounds([AwaitSteps(), CloseSubproblem()]))
        with pytest.raises(MessageError, match="after the prices have been raised"):
            host.handle(Rounds([AwaitSteps()]))
        host.handle(Rounds([RaisePrices(1.0, channel=1), AwaitSteps()]))
        assert host.handle(Locate()).updates >= 2


def test_a_users_code_travels_in_one_operation_alone():
    spy, (_, square, absolute) = Spy(), own_functions()
    run_spec(make_spec(3) | {"loss": square, "penalties": [absolute]}, spy)
    (code,) = spy.sent(LoadCode)
    with pytest.raises(MessageError, match="that the codec carries, not LoadCode"):
        codec.encode_request(code)
    for _, message, inputs, _ in spy.calls:
        assert message is code or codec.encode_request(message, *inputs)


def test_the_table_lists_every_operation_and_order_with_a_rule():
    assert OPERATIONS.keys() == subclasses(Operation) | {Merge, Rounds, Post}
    assert set(codec.OPERATIONS) == subclasses(Operation) - {LoadCode}
    assert ORDERS.keys() == subclasses(Order)
    assert all(row.rule for row in [*OPERATIONS.values(), *ORDERS.values()])


def test_every_operation_gets_the_reply_that_it_declares(coded_runs):
    _, transcripts = coded_runs
    for request, answer in (call for transcript in transcripts for call in transcript[:60]):
        message, _ = codec.decode_request(request)
        if isinstance(message, Operation):
            assert get_args(message.__orig_bases__[0]) == (type(codec.decode_answer(answer)),)


def test_a_host_refuses_what_is_no_operation_or_comes_too_early():
    host = Host(Surroundings())
    with pytest.raises(MessageError, match="refused function: is no operation"):
        host.handle(lambda host: host)
    with pytest.raises(MessageError, match="refused Locate: needs the phase Running"):
        host.handle(Locate())


def test_posing_a_problem_leaves_the_hosts_as_they_were(monkeypatch):
    from dfal.studies import fit

    def pose_and_look(spec, network, data, fold):
        state = network.hosts._hosts[0].state
        before = list(state._phases)
        problem = pose(spec, network, data, fold)
        looks.append(
            list(map(id, before)) == list(map(id, state._phases)) and not spy.sent(BeginFit)
        )
        return problem

    pose, looks, spy = fit.pose_problem, [], Spy()
    monkeypatch.setattr(fit, "pose_problem", pose_and_look)
    assert run_spec(make_spec(), spy)[0].status == "converged"
    assert looks == [True]


def test_the_privacy_page_lists_every_field_of_every_reply():
    page = (Path(__file__).parents[2] / "docs/reference/privacy.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \|", page, re.MULTILINE)
    listed = {name: re.findall(r"`(\w+)`(†?)", cell) for name, cell in rows}
    assert listed == {
        kind.__name__: [
            (f.name, "†" * (rule.__name__ == "or_"))
            for f, rule in zip(fields(kind), kind._rules, strict=True)
        ]
        for kind in subclasses(Reply)
        if fields(kind)
    }


def test_an_error_carries_the_options_that_settle_it():
    data = {"X": [[1, "a", 2], [2, "b", 3]], "columns": ["x", "exclude", "y"], "target": "y"}
    with pytest.raises(
        dfal.InputError, match=r"column 'exclude'.*under 'categorical' or 'exclude'"
    ) as caught:
        dfal.solve({"data": data, "loss": {"type": "squared"}})
    assert caught.value.options == ["categorical", "exclude"]
