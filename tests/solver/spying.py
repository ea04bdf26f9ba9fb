"""An in-process back end that shows what passes through it, and can lose its hosts."""

import math

from dfal.backends.local import LocalBackend, LocalHosts
from dfal.backends.protocol import HostLostError
from dfal.driver.control import RunControl
from dfal.spec import parse_spec
from dfal.studies.run import run_any
from dfal_workers.site.phases import Prepared


class SpiedHosts(LocalHosts):
    def __init__(self, count, spy):
        super().__init__(count, 1)
        self.spy = spy

    def call(self, host, message, *inputs, returns=1):
        if len(self.spy.calls) in self.spy.lose_at:
            self.spy.calls.append(None)
            raise HostLostError("a host was lost", ["site0"])
        if self.spy.polls:
            self.spy.job.poll()
        handles = super().call(host, message, *inputs, returns=returns)
        self.spy.calls.append((host, message, inputs, handles))
        if (fit := self._hosts[host].state.find(Prepared)) is not None:
            self.spy.teams[host] = fit.team
        return handles


class Spy(LocalBackend):
    def __init__(self, lose_at=(), polls=False):
        """With `polls`, any call may be cut off by a stop request, as on Ray."""
        super().__init__()
        self.polls = polls
        self.calls, self.teams, self.lose_at = [], {}, lose_at

    def sent(self, kind):
        return [message for _, message, *_ in self.calls if isinstance(message, kind)]

    def open(self, requests, job):
        self.job = job
        return SpiedHosts(len(requests), self)


def run_spec(spec, backend=None, **control):
    """The result, and the events on the way.

    A checkpoint's sums are counted too, so none is taken by the clock unless a test asks.
    """
    events = []
    control.setdefault("checkpoint_seconds", math.inf)
    control = RunControl(on_event=lambda name, payload: events.append((name, payload)), **control)
    return run_any(parse_spec(spec), backend or LocalBackend(), control), events
