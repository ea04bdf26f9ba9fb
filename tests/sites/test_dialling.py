"""Sites that dial a real service, whose relays run on Ray."""

import io
import json
import socket
import struct
from collections import defaultdict
from contextlib import closing, suppress

import msgpack
import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

import dfal
from dfal.backends import switchboard
from dfal.backends.protocol import PlacementError
from dfal.backends.ray.backend import RayBackend
from dfal_workers.dialling import greeting
from dfal_workers.dialling.framing import Framing
from dfal_workers.errors import LimitError, MessageError, PolicyError
from dfal_workers.protocol import codec
from dfal_workers.protocol.reading import ListTables
from dfal_workers.site.agent.agent import log as agent_log
from dfal_workers.site.agent.folder import initialise
from tests.service.harness import eventually
from tests.sites.conftest import RunningAgent
from tests.sites.hospitals import NAMES, Hospitals, patients, study
from tests.sites.wiretap import Wiretap, numbers_in
from tests.solver.spying import run_spec


def notices(consortium, job_id):
    events = consortium.client.events(job_id)
    return [event.data for event in events if event.name == "notice"]


def statuses(consortium):
    return {site["name"]: site for site in consortium.server.http.get("/v1/sites").json()["sites"]}


@pytest.mark.parametrize("method", ["newton", "dfal", "afal-rbcd"])
def test_they_give_the_pooled_answer(consortium, method):
    spec = study("logistic", standardize=True, solver={"method": method, "tolerance": 1e-9})
    job = consortium.client.submit(spec)
    result = consortium.client.wait(job.id)
    assert result.status == "converged"
    pooled = consortium.hospitals.pooled(spec)
    assert result.coefficients == pytest.approx(pooled.coefficients, abs=1e-4)
    assert [notice["nodes"] for notice in notices(consortium, job.id)] == [NAMES]


def answers_in(stream):
    framing = Framing(io.BytesIO(stream), codec.MOST_BYTES)
    with suppress(EOFError):
        while True:
            yield codec.decode_answer(framing.take())


def trace_of(number):
    """The six leading bytes of a float, which rounding leaves alone.

    Those of 2.00000000000002 end in zeros, as does any masked byte with the next frame's header.
    Such a number is told apart only by all eight.
    """
    whole = struct.pack(">d", number)
    lead = whole[:6]
    return whole if lead.endswith(bytes(4)) else lead


@pytest.mark.parametrize("method", ["newton", "dfal"])
def test_nothing_that_arrives_holds_a_sites_own_figure(consortium, tmp_path, monkeypatch, method):
    """All that the service or Ray has of a site came through here."""
    streams = defaultdict(bytes)
    deliver = switchboard._Channels._deliver

    async def record(channels, channel, content):
        streams[channels, channel] += content
        await deliver(channels, channel, content)

    monkeypatch.setattr(switchboard._Channels, "_deliver", record)
    consortium.client.tables()  # Each connection is waiting to give one piece to the old method.
    streams.clear()
    spec = study("logistic", standardize=True, solver={"method": method})
    masked = consortium.client.solve(spec)
    arrived = list(streams.values())
    assert set(numbers_in([list(answers_in(stream)) for stream in arrived])) <= {0, 1, np.inf}

    plain = Wiretap(Hospitals(tmp_path, masked=False))
    assert masked.objective == pytest.approx(plain.solve(spec).objective, rel=1e-6)
    own = {x for x in numbers_in([answer for *_, answer in plain.heard]) if x != round(x, 6)}
    assert len(own) > 300
    everything = b"".join(arrived)
    traces = [trace_of(x) for x in own]
    assert not [trace for trace in traces if trace in everything or trace[::-1] in everything]


def test_one_job_mixes_them_with_a_cluster_host(consortium):
    rows = patients(7, 50)
    own = {
        "name": "own",
        "data": {"X": [list(row) for row in rows.rows()], "columns": rows.columns},
    }
    spec = study()
    result = consortium.client.solve(spec | {"nodes": [own, *spec["nodes"]]})
    assert result.status == "converged" and sum(result.site_rows.values()) == 650


def test_their_tables_are_listed(consortium):
    listed = consortium.client.tables()
    assert [(site.placement, site.tables[0].name) for site in listed] == [
        ({"site": name}, "patients") for name in NAMES
    ]
    assert all(site["connected"] for site in statuses(consortium).values())


def test_a_lost_site_is_named_and_waited_for(consortium):
    spec = study(solver={"method": "nids", "tolerance": 1e-9}, standardize=True)
    job = consortium.client.submit(spec)
    events = consortium.client.events(job.id)
    next(event for event in events if event.name == "progress")
    consortium.agents["south"].stop()
    said = (event.data for event in events if event.name == "notice")
    assert "node 'south' at site=south lost its connection" in next(said)["message"]
    assert next(said)["message"] == "waiting for site 'south' to connect, for node 'south'"
    assert not statuses(consortium)["south"]["connected"]
    consortium.connect("south")
    result = consortium.client.wait(job.id)
    assert result.status == "converged"
    assert result.objective == pytest.approx(consortium.hospitals.pooled(spec).objective, 1e-8)


def test_a_site_that_never_comes_fails_the_job_by_name(consortium, tmp_path):
    with consortium.keys_file.open("a") as file:
        file.write(f"east: {initialise(tmp_path, 'east').public_key}\n")
    backend = RayBackend(placement_timeout=0.2, switchboard=consortium.switchboard)
    with closing(backend), pytest.raises(PlacementError, match="for site 'east' to connect"):
        run_spec(study(names=[*NAMES, "east"]), backend)
    consortium.hospitals.write_keys(consortium.keys_file)


def test_an_unknown_key_is_turned_away_until_it_is_listed(consortium, tmp_path, monkeypatch):
    strangers = Hospitals(tmp_path, masked=False, names=["north", "east"])
    own_address = consortium.switchboard.address_of("north")
    said = []
    monkeypatch.setattr(agent_log, "warning", lambda _, reason: said.append(reason))
    agents = [RunningAgent(one, consortium.server.url) for one in strangers.folders.values()]
    for name in strangers.folders:
        eventually(lambda name=name: f"does not know this key of '{name}'" in " ".join(said))
    assert consortium.switchboard.address_of("north") == own_address
    with consortium.keys_file.open("a") as file:
        file.write(f"east: {strangers.keys['east']}\n")
    eventually(lambda: statuses(consortium)["east"]["connected"])
    for agent in agents:
        agent.stop()
    consortium.hospitals.write_keys(consortium.keys_file)


def greeted(consortium, prove):
    with connect(consortium.server.url.replace("http", "ws") + greeting.PATH, proxy=None) as link:
        link.send(prove(bytes.fromhex(json.loads(link.recv())["nonce"])))
        return json.loads(link.recv())["refusal"]


def proof(consortium, nonce, **more):
    signature = consortium.hospitals.identities["west"].sign(greeting.PURPOSE, nonce)
    return greeting.Proof(site="west", signature=signature.hex(), **more).model_dump_json().encode()


def test_a_proof_serves_once(consortium):
    assert "does not know this key" in greeted(consortium, lambda _: proof(consortium, bytes(32)))
    with pytest.raises(ConnectionClosed):
        greeted(consortium, lambda _: b"no greeting")


@pytest.mark.parametrize(("step", "who"), [(-1, "site's owner"), (1, "service's operator")])
def test_another_protocol_says_who_must_upgrade(consortium, step, who):
    protocol = greeting.PROTOCOL + step
    refusal = greeted(consortium, lambda nonce: proof(consortium, nonce, protocol=protocol))
    assert refusal.endswith(f"so the {who} must upgrade")


class Channel:
    """The service's end, with nothing that keeps it honest."""

    def __init__(self, consortium):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(consortium.switchboard.address_of("north"))
        self.incoming = self.socket.makefile("rb")
        self.framing = Framing(self.incoming, codec.MOST_BYTES)

    def answer_to(self, *framed):
        for part in framed:
            self.socket.sendall(part)
        return codec.decode_answer(self.framing.take())

    def still_serves(self):
        return self.answer_to(self.framing.framed(LIST_TABLES)).tables[0][0].name == "patients"

    def close(self):
        self.incoming.close()
        self.socket.close()


LIST_TABLES = codec.encode_request(ListTables("."))


@pytest.fixture
def channel(consortium):
    with closing(Channel(consortium)) as channel:
        yield channel


def test_a_replayed_message_is_refused(channel):
    framed = channel.framing.framed(LIST_TABLES)
    channel.answer_to(framed)
    with pytest.raises(MessageError, match="was replayed"):
        channel.answer_to(framed)
    assert channel.still_serves()


def test_a_message_that_is_too_large_is_refused(consortium):
    settings = consortium.hospitals.folders["north"] / "dfal-site.yaml"
    usual = settings.read_text()
    for text in (usual.replace(str(2**28), "500000"), usual):
        settings.write_text(text)
        consortium.agents["north"].stop()
        eventually(lambda: not consortium.switchboard.address_of("north"))
        consortium.connect("north")
        with closing(Channel(consortium)) as channel:
            error = MessageError if text == usual else LimitError
            with pytest.raises(error, match="MessagePack" if text == usual else "max_message"):
                channel.answer_to(channel.framing.framed(b"\xc1" * 1_000_000))
            assert channel.still_serves()


def test_code_is_refused(consortium, channel):
    request = msgpack.packb([["LoadCode", {"code": b"\x80\x04"}], []])
    with pytest.raises(MessageError, match="must be a request that the codec carries"):
        channel.answer_to(channel.framing.framed(request))
    assert channel.still_serves()

    class Own(dfal.Loss):
        def value(self, t, y):
            return np.square(t - y)

        def derivative(self, t, y):
            return 2 * (t - y)

    with pytest.raises(PolicyError, match="rule 'code': site 'north' runs only built-in"):
        run_spec(study() | {"loss": Own()}, consortium.backend)


def test_a_job_on_part_of_the_group_is_refused_and_the_next_one_runs(consortium):
    with pytest.raises(dfal.InputError, match=r"rule 'group'.* lacks 'west'"):
        consortium.client.solve(study(names=NAMES[:2]))
    assert consortium.client.solve(study()).status == "converged"


def test_a_site_keeps_only_so_many_jobs_open(consortium):
    channels = [Channel(consortium) for _ in range(17)]
    with pytest.raises(LimitError, match="has 16 jobs open"):
        for channel in channels:
            channel.still_serves()
    for channel in channels:
        channel.close()

    def serves_again():
        with closing(Channel(consortium)) as channel:
            try:
                return channel.still_serves()
            except LimitError:
                return False

    assert eventually(serves_again)
