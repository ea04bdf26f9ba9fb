"""Sites in this process behind the codec, with a record of all that the service would receive."""

from dataclasses import is_dataclass

import numpy as np

from dfal.backends.local import LocalBackend, LocalHosts
from dfal.backends.protocol import HostLostError
from dfal_workers.fixed_point import to_numbers
from dfal_workers.protocol import codec
from dfal_workers.protocol.base import Merge
from dfal_workers.protocol.masking import Masked
from dfal_workers.site.host import Host
from dfal_workers.site.merging import merge
from dfal_workers.wire import Surroundings
from tests.solver.spying import run_spec


class TappedHosts(LocalHosts):
    dialled = True

    def __init__(self, sites, tap):
        super().__init__(0, 1)
        self.sites, self.tap = sites, tap
        self._hosts = [Host(tap.surroundings(site)) for site in sites]

    def call(self, host, message, *inputs, returns=1):
        if isinstance(message, Merge):
            return [merge(inputs)]
        if len(self.tap.heard) == self.tap.lose_at:
            self.tap.lose_at = None
            raise HostLostError("a site was lost", [])
        request = self.tap.tamper(self.sites[host], message, *inputs)
        answer = self._hosts[host].handle_encoded(codec.encode_request(*request))
        value = codec.decode_answer(answer)
        self.tap.heard.append((self.sites[host], message, value))
        return [value] if returns == 1 else list(value)

    def close(self):
        for host in self._hosts:
            host.close()


class Wiretap(LocalBackend):
    def __init__(self, hospitals, tamper=None, lose_at=None):
        """`tamper` plays a dishonest service: it gives the request that a site gets."""
        super().__init__()
        self.hospitals, self.lose_at = hospitals, lose_at
        self.tamper = tamper or (lambda site, *request: request)
        self.heard = []

    def surroundings(self, site):
        if site is None:
            return Surroundings()
        root = str(self.hospitals.folders[site])
        return Surroundings(data_root=root, identity=self.hospitals.identities[site])

    def sites(self):
        return [{"site": name} for name in self.hospitals.folders]

    def open(self, requests, job):
        self.hosts = TappedHosts([request.placement.get("site") for request in requests], self)
        return self.hosts

    def solve(self, spec, **control):
        return run_spec(spec, self, **control)[0]


def numbers_in(value):
    """Every float that can be read in an answer, however deep."""
    if isinstance(value, Masked):
        return [*numbers_in(value.outline), *to_numbers(value.digits)]
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [number for item in value for number in numbers_in(item)]
    return np.ravel(value).tolist() if isinstance(value, float | np.ndarray) else []
