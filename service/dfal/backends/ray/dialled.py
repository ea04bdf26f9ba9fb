"""The hosts of a job that are at sites which dial out. A relay actor stands in for each."""

import time
from collections.abc import Sequence
from functools import partial

from dfal.backends.protocol import HostRequest, JobContext
from dfal.backends.ray.monitoring import name_nodes
from dfal.backends.ray.waiting import HostWait
from dfal.backends.switchboard import Switchboard
from dfal_workers.data.names import some
from dfal_workers.relay import Relay

_POLL_SECONDS = 0.05


def await_relays(
    switchboard: Switchboard, requests: Sequence[HostRequest], job: JobContext, patience: float
) -> dict[int, partial[Relay]]:
    """What makes each one's relay, by position, once all their sites are connected."""
    named = enumerate(switchboard.site_of(request.placement) for request in requests)
    sites = {position: site for position, site in named if site is not None}
    wait = HostWait(job, patience)
    while True:
        relays = {
            position: partial(Relay, site, address)
            for position, site in sites.items()
            if (address := switchboard.address_of(site)) is not None
        }
        absent = sorted(sites.keys() - relays.keys())
        if not absent:
            return relays
        nodes = [node for position in absent for node in requests[position].nodes]
        names = dict.fromkeys(sites[position] for position in absent)
        need = f"site {some(names)} to connect, for {name_nodes(nodes)}"
        wait.report(need, [requests[position] for position in absent])
        time.sleep(_POLL_SECONDS)
        job.poll()
