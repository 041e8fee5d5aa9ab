"""Many jobs in one call: what is sent, the batch as the service reports it, and its results."""

from datetime import datetime
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, StrictBool

from api_schemas.base import FIRST_ERROR, Input, Output
from api_schemas.job import JobStatus
from api_schemas.problem import Problem
from api_schemas.request import Request, Webhook
from api_schemas.result import ResultBody


class BatchRequest(Input):
    """A request, and the changes to it that make each job."""

    elsewhere: ClassVar = dict.fromkeys(Request.model_fields, "request")

    request: dict[str, Any] = Field(description="What the items share. It may lack what every item supplies.")
    items: Annotated[list[dict[str, Any]], FIRST_ERROR] = Field(
        min_length=1, description="For each job, a JSON merge patch (RFC 7386) on `request`. At most 10,000 by default."
    )
    common_noise: StrictBool = Field(False, description="Give one seed to every item that has none of its own.")
    webhook: Webhook | None = Field(None, description="A URL to which the batch is posted once it has ended.")


class Counts(Output):
    """A batch's jobs by status, without any that was deleted."""

    queued: int
    running: int
    succeeded: int
    failed: int
    canceled: int


class Batch(Output):
    """Jobs that were accepted together."""

    id: str = Field(description="Opaque.", examples=["0b9d3c5e7a1f4e2d8c6b4a2f0e1d3c5b"])
    status: Literal["running", "ended"] = Field(description="`ended` once every job has, in whichever way.")
    counts: Counts
    ready: int = Field(description="How many items, from the first on, have all ended. Their results can be read.")
    jobs: list[str] = Field(description="The id of each item's job, in order.")
    created_at: datetime
    finished_at: datetime | None
    expires_at: datetime | None = Field(description="When the batch and its jobs go. Set once it has ended.")

    @property
    def ended(self) -> bool:
        return self.status == "ended"

    @property
    def progress(self) -> float:
        """The share of its jobs that have ended."""
        return 1 - (self.counts.queued + self.counts.running) / len(self.jobs)


class BatchProblem(Problem):
    """A problem that may come from the state of a batch."""

    counts: Counts | None = Field(None, description="Of its jobs, where the batch has not ended.")


class Item(Output):
    """What became of one item."""

    index: int = Field(description="Its place in `items`, from 0.")
    id: str | None = Field(None, description="Of its job.")
    status: JobStatus | Literal["deleted"]
    metadata: dict[str, str] | None = Field(None, description="That of its request, if it had any.")
    error: Problem | None = Field(None, description="Why there is no result.")


class ItemWithResult(Item):
    """An item, with either a `result` or an `error`."""

    result: ResultBody | None = None


class BatchResults(Output):
    """The outcome of a batch."""

    items: list[ItemWithResult] = Field(description="In order.")
