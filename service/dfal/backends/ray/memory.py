"""Tell an actor that ran out of memory from one that died of something else."""

from collections.abc import Sequence
from typing import Any

import ray
from ray import exceptions

from dfal.backends.protocol import HostRequest, OutOfMemoryError
from dfal.backends.ray.cluster import working_machines
from dfal.backends.ray.monitoring import name_hosts
from dfal.backends.ray.pool import NODE_ID, Actor
from dfal_workers.actor import count_oom_kills

_ANSWER_SECONDS = 5.0

_count_there: Any = ray.remote(num_cpus=0, max_retries=0)(count_oom_kills)


def killed_by_monitor(error: Exception) -> bool:
    """Whether Ray itself killed the actor, as its machine ran short."""
    return isinstance(error, exceptions.OutOfMemoryError) or "running low on memory" in str(error)


def killed_for_memory(actor: Actor, error: Exception) -> bool:
    """A kill by the kernel looks like any other to Ray, so the machine's count is compared."""
    if killed_by_monitor(error):
        return True
    place = actor.location
    died = isinstance(error, exceptions.ActorDiedError)
    if not died or place is None or place.machine not in working_machines():
        return False
    count = _count_there.options(label_selector={NODE_ID: place.machine}).remote()
    try:
        return bool(ray.get(count, timeout=_ANSWER_SECONDS) > place.oom_kills)
    except exceptions.RayError:
        ray.cancel(count)
        return False


def out_of_memory(
    actors: Sequence[Actor], requests: Sequence[HostRequest], victim: int
) -> OutOfMemoryError:
    lost = requests[victim]
    machines = {
        actor.location.machine
        for actor, request in zip(actors, requests, strict=True)
        if actor.location and not request.placement
    }
    return OutOfMemoryError(
        f"the host of {name_hosts([lost])} ran out of memory",
        lost.nodes,
        0 if lost.placement else len(machines),
    )
