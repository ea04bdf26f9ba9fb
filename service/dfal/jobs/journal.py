"""One job's record and events. Readers take no lock, so a slow disk never holds them up."""

import threading
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pydantic_core import to_json

from dfal.events import Notice, Progress
from dfal.jobs.errors import StorageError
from dfal.jobs.records import Job, StoredEvent
from dfal.jobs.store import JobStore

# Readers may have seen events that a crash kept off the disk. Their ids must not come again.
_IDS_SKIPPED_ON_RESTART = 1_000_000


def state_event(event_id: int, job: Job) -> StoredEvent:
    data = job.model_dump_json(include={"id", "state", "status", "error"})
    return StoredEvent(event_id, "state", data)


class Journal:
    def __init__(
        self, store: JobStore, job: Job, events: Sequence[StoredEvent], max_events: int
    ) -> None:
        self.job = job
        self._store = store
        self._events = tuple(events)
        self._max_events = max_events
        self._saved_id = self._last_id = events[-1].id if events else 0
        self._dropped: list[int] = []
        self._listeners: set[Callable[[], None]] = set()
        self._lock = threading.RLock()

    def skip_unsaved_ids(self) -> None:
        self._last_id += _IDS_SKIPPED_ON_RESTART

    def after(self, event_id: int) -> Sequence[StoredEvent]:
        events = self._events
        return events[bisect_right(events, event_id, key=lambda event: event.id) :]

    @property
    def is_complete(self) -> bool:
        """Whether the last event is in. Ask this before `after`, and none can be missed."""
        events = self._events
        return self.job.is_final and (not events or events[-1].id == self._last_id)

    @contextmanager
    def listening(self, wake: Callable[[], None]) -> Iterator[None]:
        """Have `wake` called, from any thread, when there is news."""
        self._listeners.add(wake)
        try:
            yield
        finally:
            self._listeners.discard(wake)

    def wake_listeners(self) -> None:
        for wake in tuple(self._listeners):
            wake()

    def add(self, name: str, payload: Mapping[str, Any]) -> None:
        """Publish an event now. It reaches the disk with the next `flush`."""
        with self._lock:
            if self.job.is_final:
                return
            data = to_json(payload, inf_nan_mode="null").decode()
            if name == "progress":
                progress = Progress.model_validate_json(data)
                self.job = self.job.model_copy(update={"progress": progress, "notice": None})
            elif name == "notice":
                self.job = self.job.model_copy(update={"notice": Notice.model_validate(payload)})
            elif name == "validation":
                # Each holds the whole curve so far, so only the latest is worth its room.
                earlier = {event.id for event in self._events if event.name == name}
                self._events = self._without(self._events, earlier)
            self._append([StoredEvent(self._last_id + 1, name, data)])

    def notify(self, kind: str, message: str) -> None:
        self.add("notice", Notice(kind=kind, message=message).model_dump())

    def change(self, **changes: object) -> None:
        """Publish a change that a restart can do without."""
        with self._lock:
            self._publish(*self._changed(changes))
            self.flush()

    def commit(self, **changes: object) -> None:
        """Make a change durable, then publish it. On a `StorageError` nothing has changed."""
        with self._lock:
            job, events = self._changed(changes)
            self._store.folder.with_reserve(lambda: self._save(job, events, durable=True))
            self._publish(job, events)

    def flush(self) -> None:
        # What a full disk refuses stays in memory for the next try.
        with self._lock, suppress(StorageError):
            if self.after(self._saved_id):
                self._save(self.job, [], durable=False)

    def _changed(self, changes: Mapping[str, object]) -> tuple[Job, list[StoredEvent]]:
        job = self.job.model_copy(update=changes)
        events = [state_event(self._last_id + 1, job)] if job.state != self.job.state else []
        if events and job.status is not None:
            events.append(StoredEvent(self._last_id + 2, "result", ""))
        return job, events

    def _save(self, job: Job, unpublished: list[StoredEvent], durable: bool) -> None:
        added = [*self.after(self._saved_id), *unpublished]
        self._store.update(job, added, self._dropped, durable)
        self._dropped = []
        if added:
            self._saved_id = added[-1].id

    def _publish(self, job: Job, events: list[StoredEvent]) -> None:
        # In this order, so that whoever sees the event also sees the job that it describes.
        if events:
            self._last_id = events[-1].id
        self.job = job
        self._append(events)

    def _append(self, events: list[StoredEvent]) -> None:
        kept = (*self._events, *events)
        # Two places stay free for the last `state` and the `result`.
        if len(kept) > self._max_events - 2 and not self.job.is_final:
            kept = self._without(kept, _every_other(kept))
        if events:
            self._last_id = events[-1].id
        self._events = kept
        self.wake_listeners()

    def _without(self, events: Sequence[StoredEvent], ids: set[int]) -> tuple[StoredEvent, ...]:
        self._dropped += [event_id for event_id in ids if event_id <= self._saved_id]
        return tuple(event for event in events if event.id not in ids)


def _every_other(events: Sequence[StoredEvent]) -> set[int]:
    """Thin the commonest kind, sparing its first and last, so a plot keeps its whole span."""
    ((commonest, _),) = Counter(event.name for event in events).most_common(1)
    if commonest == "state":
        return set()
    return set([event.id for event in events if event.name == commonest][1:-1:2])
