"""Asking Ray's autoscaler for general hosts, and waiting for them."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack

from ray.autoscaler.v2.utils import is_autoscaler_v2
from ray.core.generated import autoscaler_pb2
from ray.util import placement_group, placement_group_table, remove_placement_group

from dfal.backends.protocol import JobContext, PlacementError
from dfal.backends.ray.cluster import GENERAL, Machine, working_machines
from dfal.backends.ray.pool import NODE_ID
from dfal.backends.ray.runtime import this_node

_POLL_SECONDS = 0.25
_REFUSAL_SECONDS = 60.0
"""How long to believe that no general host can be started. Asking takes some seconds."""


class Growth:
    """Each wanted host is a placement group, which Ray removes if the driver dies."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._refused_at = -math.inf
        # An embedded Ray cannot grow, and the older autoscaler does not say what it cannot start.
        self._possible = not this_node().is_head() and is_autoscaler_v2()

    def with_general_host(self, job: JobContext) -> dict[str, Machine]:
        """All machines. One is general, unless none can be started."""
        machines = working_machines()
        refused = time.monotonic() < self._refused_at + _REFUSAL_SECONDS
        if not self._possible or refused or any(m.general for m in machines.values()):
            return machines
        # A sliver, so that jobs which wait together share one host.
        if not self._claim(1, {GENERAL: 0.01}, {}, job, "a general host"):
            raise PlacementError(
                f"waited {self._timeout:g} s for the autoscaler to start a general host"
            )
        machines = working_machines()
        if not any(machine.general for machine in machines.values()):
            self._refused_at = time.monotonic()
        return machines

    def with_more(self, count: int, job: JobContext) -> dict[str, Machine]:
        """All machines, with as many of `count` new general ones as could be had in time."""
        machines = self.with_general_host(job)
        general = [machine for machine in machines.values() if machine.general]
        if not (self._possible and general and count):
            return machines
        if any(machine.marked for machine in general):
            whole_host: dict[str, float] = {GENERAL: 1}
        else:
            whole_host = {"CPU": min(machine.cores for machine in general)}
        what = f"{count} more general host{'s' * (count > 1)}"
        self._claim(count, whole_host, {NODE_ID: f"!in({','.join(machines)})"}, job, what)
        return working_machines()

    def _claim(
        self,
        count: int,
        resources: dict[str, float],
        labels: Mapping[str, str],
        job: JobContext,
        what: str,
    ) -> bool:
        """Returns whether each claim was met or refused before the timeout."""
        job.notify("waiting", f"waiting for the autoscaler to start {what}", [])
        deadline = time.monotonic() + self._timeout
        with ExitStack() as held:
            waiting = []
            for _ in range(count):
                waiting.append(placement_group([resources], bundle_label_selector=[dict(labels)]))
                held.callback(remove_placement_group, waiting[-1])
            while time.monotonic() < deadline:
                job.poll()
                waiting = [c for c in waiting if placement_group_table(c)["state"] != "CREATED"]
                # Equal claims may swap places, so only a refusal of all that remain is final.
                if {claim.id.hex() for claim in waiting} <= _refused_claims():
                    return True
                time.sleep(_POLL_SECONDS)
        return False


def _refused_claims() -> set[str]:
    """Those that no node type can meet within its limit, as of the autoscaler's last pass."""
    status = autoscaler_pb2.GetClusterStatusReply.FromString(  # type: ignore[attr-defined]
        this_node().get_gcs_client().get_cluster_status(timeout_s=30)
    )
    refused = status.autoscaling_state.infeasible_gang_resource_requests
    return {request.details.partition(":")[0] for request in refused}
