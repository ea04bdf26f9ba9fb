"""Sends hosts mutations of real messages, each at the point of the job where the real one came.

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) python -m tests.solver.fuzzing SEED COUNT

A mutation is either sure to be invalid, and must be refused, or may stay valid. One that a host
accepts stays in its state while the job goes on, so that it reaches the compiled passes.
"""

import copy
import random
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path

import msgpack
import numpy as np
from threadpoolctl import threadpool_limits

from dfal_workers.errors import DataChangedError, InputError, MessageError
from dfal_workers.protocol import codec
from tests.solver.coded import Coded, jobs, new_host, run_job, transcripts_of_no_fit

_INLINE = {"X", "y", "w"}
_ANY_LENGTH = {"edges", "lengths", "vectors", "basis", "grid", "stated", "times", "shifts"}
_ANY_LENGTH |= {"log_hazards"}
"""Arrays whose last axis is the sender's choice."""
_ANY_INTEGER = {"max_features", "max_bytes", "levels", "classes", "event", "folds", "positive"}
_NUMBERS = [0, 1, -1, 2, 7, 1000, 2**31, -(2**63), 2**70]
_REALS = [0.0, -1.0, 0.5, 1e-320, 1e300, -1e300, np.inf, -np.inf, np.nan]
_CALLS_KEPT = 3
"""Of each kind in a job, how many have mutations sent before them."""


def places(value, path=()):
    """Every part of a value, with the keys that lead to it."""
    yield path, value
    if is_dataclass(value):
        parts = [(each.name, getattr(value, each.name)) for each in fields(value)]
    elif isinstance(value, dict):
        parts = list(value.items())[:4]
    else:
        parts = list(enumerate(value))[:4] if type(value) in (list, tuple) else []
    for key, part in parts:
        yield from places(part, (*path, key))


def replaced(value, path, new):
    if not path:
        return new
    key, *rest = path
    if is_dataclass(value):
        twin = copy.copy(value)
        object.__setattr__(twin, key, replaced(getattr(value, key), rest, new))
        return twin
    twin = dict(value) if isinstance(value, dict) else list(value)
    twin[key] = replaced(value[key], rest, new)
    return type(value)(twin)


def with_entry(array, rng, value):
    twin = array.copy()
    twin.flat[rng.randrange(twin.size)] = value
    return twin


def of_a_subclass(record):
    twin = object.__new__(type(type(record).__name__, (type(record),), {}))
    vars(twin).update(vars(record))
    return twin


def with_attribute(record):
    twin = copy.copy(record)
    vars(twin)["tail"] = 0.5
    return twin


def out_of_range(path, value, rng):
    """Values of the right type that no host may take."""
    name = next((key for key in reversed(path) if isinstance(key, str)), None)
    if isinstance(value, np.ndarray):
        yield value[..., None, None]
        if value.dtype.kind == "i" and value.size:
            yield with_entry(value, rng, rng.choice([-2, -(2**40), 2**31, 2**62]))
        elif value.dtype.kind != "i" and name not in _ANY_LENGTH and value.size:
            yield value[..., :-1]
            yield np.concatenate([value, value], axis=-1)
    elif type(value) is int and not _ANY_INTEGER.intersection(path):
        yield rng.choice([-2, -(2**40), 2**70])


def ill_typed(value, rng):
    yield rng.choice([object(), 1j, {1}, print, np.zeros(2, complex)])
    if isinstance(value, np.ndarray):
        yield rng.choice([value.tolist(), value.astype(object), value.view(np.recarray)])
        yield np.zeros(value.shape, float if value.dtype.kind == "i" else np.int8)
    elif is_dataclass(value):
        yield with_attribute(value)
        if rng.random() < 0.1:  # A class is slow to make.
            yield of_a_subclass(value)


def invalid_call(call, rng):
    """The message and its inputs, with one part that is sure to be wrong."""
    parts = [(path, part) for path, part in places(call) if path and not _INLINE & {*path}]
    if type(call[0]).__name__ != "Merge" and rng.random() < 0.6:
        ranged = [(path, part) for path, part in parts if isinstance(part, np.ndarray | int)]
        for path, part in rng.sample(ranged, len(ranged)):
            if options := list(out_of_range(path, part, rng)):
                return path, replaced(call, path, rng.choice(options))
    path, part = rng.choice(parts)
    return path, replaced(call, path, rng.choice(list(ill_typed(part, rng))))


def invalid_bytes(request, rng):
    if rng.random() < 0.3:
        cut = request[: rng.randrange(len(request))]
        return rng.choice([cut, request + b"\0", b"\x91" * 5000 + request, b"\xdd\xff\xff\xff\xff"])
    plain = msgpack.unpackb(request)
    path, part = rng.choice(list(places(plain)))
    options = [{"__class__": "os.system"}, msgpack.ExtType(9, b"x"), [[[["Popen"]]]]]
    if isinstance(part, dict):
        options += [part | {"more": 1}, dict(list(part.items())[1:]) or {"a": 1}]
    return msgpack.packb(replaced(plain, path, rng.choice(options)))


def doubtful_values(value, rng, seen):
    """Of the same type, or found under the same name in another message."""
    yield rng.choice(seen)
    yield None
    if isinstance(value, np.ndarray) and value.size:
        odd = rng.choice(_REALS if value.dtype.kind == "f" else _NUMBERS[:6])
        yield from (with_entry(value, rng, odd), np.full_like(value, odd))
        yield from (value[::-1], value[1:], value[:0], value.T, np.concatenate([value, value[-1:]]))
    elif type(value) is bool:
        yield from [not value] * 4
    elif type(value) is int:
        yield from (value + 1, value - 1, rng.choice(_NUMBERS))
    elif type(value) is float:
        yield from rng.sample(_REALS, 4)
    elif type(value) is str:
        yield from ("", value + "\0", value.upper(), value * 2, "\udc80")
    elif type(value) in (list, tuple):
        yield from (value[:0], value[1:], value[::-1], value + value[-1:])
    elif type(value) is dict:
        yield from ({}, dict(list(value.items())[1:]), dict(enumerate(value.values(), 1)))


@dataclass
class Tally:
    outcomes: Counter = field(default_factory=Counter)
    findings: dict = field(default_factory=dict)
    """By where they were raised, the first mutation that led there and how many did."""
    kinds: set = field(default_factory=set)

    @property
    def count(self):
        return self.outcomes.total()

    def note(self, finding, cause):
        first, count = self.findings.get(finding, (cause, 0))
        self.findings[finding] = first, count + 1


class Fuzzer:
    def __init__(self, transcripts, seed, only_invalid):
        self.rng = random.Random(seed)
        self.tally = Tally()
        self.only_invalid = only_invalid
        self.by_name = {}
        self.calls = []
        for transcript in [] if only_invalid else transcripts:
            for request, _ in transcript[:40]:
                self.calls.append(call := as_call(request))
                for path, part in places(call):
                    self.by_name.setdefault(path[-1:], []).append(part)

    def replay(self, transcript, each):
        """Sends `each` mutations before a real message, and gives up once a host fails."""
        met = Counter()
        accepted = None
        with closing(new_host()) as host:
            for request, answer in transcript:
                call = as_call(request)
                kind = type(call[0])
                met[kind] += 1
                chosen = met[kind] <= _CALLS_KEPT and not accepted
                for _ in range(each if chosen else 0):
                    self.tally.kinds.add(kind)
                    self.send_invalid(host, call, request)
                if chosen and not self.only_invalid:
                    for _ in range(each * (self.rng.random() < 0.15)):
                        if accepted := self.send_doubtful(host, call, request):
                            break
                    if accepted and self.rng.random() < 0.8:
                        continue  # It takes the place of the real one.
                if accepted is None and host.handle_encoded(request) != answer:
                    self.tally.note("a refusal changed the host", kind.__name__)
                    return
                if accepted and self.outcome(host, request, accepted) == "failed":
                    return

    def send_invalid(self, host, call, request):
        if self.rng.random() < 0.25:
            cause, mutant = "bytes", invalid_bytes(request, self.rng)
        else:
            cause, mutant = invalid_call(call, self.rng)
            mutant = self.maybe_encoded(mutant)
        cause = type(call[0]).__name__, cause
        outcome = self.outcome(host, mutant, cause)
        self.tally.outcomes[outcome] += 1
        if outcome != "refused":
            self.tally.note(f"not refused: {cause}", outcome)

    def send_doubtful(self, host, call, request):
        """Describes the mutation, unless the host's checks refused it."""
        rng = self.rng
        draw = rng.random()
        if draw < 0.1:
            mutant = rng.choice(self.calls)
            cause = f"{type(mutant[0]).__name__} out of turn"
        elif draw < 0.25:
            place = rng.randrange(len(request))
            mutant = request[:place] + rng.randbytes(1) + request[place + 1 :]
            cause = f"byte {place}, after {request[max(place - 30, 0) : place]}"
        else:
            path, part = rng.choice(list(places(call))[1:])
            new = rng.choice(list(doubtful_values(part, rng, self.by_name.get(path[-1:], [None]))))
            mutant = self.maybe_encoded(replaced(call, path, new))
            cause = f"{path} = {new!r:.60}"
        cause = f"{type(call[0]).__name__}: {cause}"
        outcome = self.outcome(host, mutant, cause)
        self.tally.outcomes[outcome] += 1
        # A handler may have let go of the rows before it refused.
        return cause if outcome != "refused" or host.state.held != self.held else None

    def maybe_encoded(self, call):
        try:
            return codec.encode_request(*call) if self.rng.random() < 0.5 else call
        except MessageError:
            return call

    def outcome(self, host, sent, cause):
        self.held = host.state.held
        try:
            if isinstance(sent, bytes):
                sent = as_call(sent)
            # Past the screen of a policy, which would hide where an error came from.
            with host.state.lock:
                codec.encode_answer(host._dispatch(sent[0], sent[1:]))
        except MessageError:
            return "refused"
        except (InputError, DataChangedError):
            return "bad input"
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "dfal_workers" in frame.filename][-1]
            where = f"{Path(last.filename).name}:{last.lineno}"
            self.tally.note(f"{type(error).__name__} at {where}", f"{cause}: {error!s:.80}")
            return "failed"
        return "answered"


def as_call(request):
    message, inputs = codec.decode_request(request)
    return message, *inputs


@threadpool_limits.wrap(limits=1)  # As when the answers were recorded, so that they round alike.
def fuzz(transcripts, seed, count, only_invalid=False):
    """At least `count` mutations. Without `only_invalid`, a job ends soon after one is accepted."""
    fuzzer = Fuzzer(transcripts, seed, only_invalid)
    rng = fuzzer.rng
    if only_invalid:
        unmet = {type(as_call(request)[0]) for each in transcripts for request, _ in each}
        for transcript in rng.sample(transcripts, len(transcripts)):
            kinds = {type(as_call(request)[0]) for request, _ in transcript}
            if kinds & unmet or fuzzer.tally.count < count:
                fuzzer.replay(transcript, each=6)
                unmet -= kinds
    while fuzzer.tally.count < count:
        fuzzer.replay(rng.choice(transcripts)[:120], each=4)
    return fuzzer.tally


def main(seed, count):
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        coded = Coded()
        for spec in jobs(Path(name)):
            run_job(spec, coded)
        (other := Path(name, "other")).mkdir()
        transcripts = [*coded.transcripts, *transcripts_of_no_fit(coded.transcripts, other)]
        tally = fuzz(transcripts, seed, count)
    print(f"{tally.count} mutations: {dict(tally.outcomes)}")
    for finding, (cause, times) in tally.findings.items():
        print(f"{times} × {finding}, first from {cause}")
    return bool(tally.findings)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
