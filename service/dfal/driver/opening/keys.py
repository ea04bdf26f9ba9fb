"""Passing the sites' exchange keys round, so that those in a group can mask their sums."""

import secrets

from dfal.backends.protocol import JobContext
from dfal.driver.network import Network
from dfal_workers.data.names import some
from dfal_workers.protocol.masking import AgreeKeys, OfferKey


def agree_on_masks(network: Network, job: JobContext) -> None:
    attempt = secrets.token_hex(16)
    hosts = range(len(network.groups))
    offers = network.total_each(OfferKey(attempt, host) for host in hosts).offers
    if not offers:
        return
    network.tell(AgreeKeys(offers))
    network.masked = True
    sites = sorted({offer.site for offer in offers.values()})
    nodes = [network.graph.names[node] for host in sorted(offers) for node in network.groups[host]]
    job.notify("masked", f"the sums of site {some(sites)} leave masked", nodes)
