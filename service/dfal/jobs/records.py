"""Jobs, events and uploads as clients see them. `Job` is also a stored format."""

from datetime import datetime
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from dfal.events import Notice, Progress
from dfal.result import Status
from dfal_workers.protocol.plan import Kind

State = Literal["queued", "running", "finished", "failed", "cancelled"]
FINAL_STATES: frozenset[State] = frozenset({"finished", "failed", "cancelled"})


class Failure(BaseModel):
    """Why a job failed."""

    kind: str = Field(
        description="`input`, `limit`, `data_changed`, `placement`, `host_lost`, `interrupted`, "
        "`storage` or `internal`. More may be added."
    )
    message: str
    options: list[str] = Field(
        default=[], description="The spec's keys that the message names, as its cause or its cure."
    )


class Job(BaseModel):
    """A submitted spec and how far it has come."""

    model_config = ConfigDict(frozen=True)

    id: str
    state: State
    kind: Kind = "fit"
    name: str | None = Field(default=None, description="The spec's, or else one for its model.")
    submitter: str | None = Field(
        default=None, description="The name of the token that submitted it, if that has one."
    )
    created: datetime
    started: datetime | None = None
    ended: datetime | None = None
    status: Status | None = Field(
        default=None,
        description="The solver's status, once there is a result. Only `converged` is success. "
        "After `stalled` or `no_optimum` more rounds cannot help, and the result's last warning "
        "says why.",
    )
    error: Failure | None = None
    cancel_requested: bool = False
    progress: Progress | None = Field(
        default=None,
        description="The latest `progress` event, or the result's figures once there is one.",
    )
    notice: Notice | None = Field(
        default=None, description="A `notice` that no progress has followed."
    )

    @property
    def is_final(self) -> bool:
        return self.state in FINAL_STATES


class Dataset(BaseModel):
    """An uploaded file. The same name and content always give the same id."""

    id: str
    name: str
    bytes: int


class StoredDataset(Dataset):
    last_used: datetime = Field(description="When it was uploaded, or last named by a new job.")
    jobs: int = Field(description="How many of the jobs that are kept name it.")


class StoredEvent(NamedTuple):
    id: int
    name: str
    data: str
    """One line of JSON. Empty for `result`, whose text is the job's result file."""
