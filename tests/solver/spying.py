"""An in-process back end that shows what passes through it, and can lose its hosts."""

from dfal.backends.local import LocalBackend, LocalHosts
from dfal.backends.protocol import HostLostError
from dfal.driver.control import RunControl
from dfal.driver.run import run
from dfal.spec import parse_spec


class SpiedHosts(LocalHosts):
    def __init__(self, count, spy):
        super().__init__(count, 1)
        self.spy, spy.hosts = spy, list(self._hosts)

    def call(self, host, method, *args, returns=1):
        if len(self.spy.calls) in self.spy.lose_at:
            self.spy.calls.append(None)
            raise HostLostError("a host was lost", ["site0"])
        handles = super().call(host, method, *args, returns=returns)
        self.spy.calls.append((host, method, args, handles))
        self.spy.after(self._hosts[host], method, args)
        return handles


class Spy(LocalBackend):
    def __init__(self, after=lambda host, method, args: None, lose_at=()):
        super().__init__()
        self.calls, self.after, self.lose_at = [], after, lose_at

    def open(self, requests, job):
        return SpiedHosts(len(requests), self)


def run_spec(spec, backend=None, **control):
    """The result, and the events on the way."""
    events = []
    control = RunControl(on_event=lambda name, payload: events.append((name, payload)), **control)
    return run(parse_spec(spec), backend or LocalBackend(), control), events
