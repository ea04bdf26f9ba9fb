"""What people see of a job in messages, in Ray's dashboard and in its metrics."""

import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import ray
from ray.util.metrics import Gauge

from dfal.backends.protocol import HostRequest
from dfal.backends.ray.pool import Actor
from dfal.events import Progress
from dfal_workers.actor import Nameplate
from dfal_workers.mail import NAMESPACE

_MOST_NAMES = 8

_GAUGES = {
    "round": ("dfal_rounds", "Rounds of messages so far."),
    "gap": ("dfal_gap", "Proven bound on objective minus optimum."),
    "consensus_violation": ("dfal_consensus_violation", "Largest disagreement along an edge."),
    "bytes": ("dfal_bytes", "Bytes sent between nodes so far."),
}

_nameplate_class: Any = ray.remote(num_cpus=0)(Nameplate)


def name_nodes(nodes: Sequence[str], quote: str = "'") -> str:
    shown = ", ".join(f"{quote}{node}{quote}" for node in nodes[:_MOST_NAMES])
    rest = f" and {len(nodes) - _MOST_NAMES} more" if len(nodes) > _MOST_NAMES else ""
    return f"{'node' if len(nodes) == 1 else 'nodes'} {shown}{rest}"


def name_labels(placement: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in placement.items())


def name_hosts(requests: Sequence[HostRequest]) -> str:
    return "; ".join(
        name_nodes(request.nodes)
        + (f" at {name_labels(request.placement)}" if request.placement else "")
        for request in requests
    )


def describe_host(job_id: str, nodes: Sequence[str]) -> str:
    return f"job {job_id} {name_nodes(nodes, quote='')}"


def hang_nameplate(job_id: str, borrowed: Sequence[tuple[Actor, Sequence[str]]]) -> Actor:
    """Ray fixes an actor's name at birth, so a job on warm actors lists them under one more."""
    description = "; ".join(f"{a.name}: {name_nodes(nodes, quote='')}" for a, nodes in borrowed)
    everyone = [node for _, nodes in borrowed for node in nodes]
    name = f"{describe_host(job_id, everyone)} #{secrets.token_hex(3)}"
    here = {"ray.io/node-id": ray.get_runtime_context().get_node_id()}
    options = _nameplate_class.options(name=name, namespace=NAMESPACE, label_selector=here)
    return Actor(options.remote(description), name, reusable=False)


class Metrics:
    def __init__(self) -> None:
        self._gauges = {
            field: Gauge(name, description, tag_keys=("dfal_job",))
            for field, (name, description) in _GAUGES.items()
        }

    def record(self, job_id: str, progress: Progress) -> None:
        for field, gauge in self._gauges.items():
            if (value := getattr(progress, field)) is not None:
                gauge.set(value, {"dfal_job": job_id})
