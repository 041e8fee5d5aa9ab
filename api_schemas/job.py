"""A job, as the service reports it."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from api_schemas.base import Output
from api_schemas.problem import Problem
from api_schemas.result import ResultBody

JobStatus = Literal["queued", "running", "succeeded", "failed", "canceled"]


class Job(Output):
    """An accepted request. It ends as `succeeded`, `failed` or `canceled`, and stays so until it expires."""

    id: str = Field(description="Opaque.", examples=["5f0c1d6e8a3b4c7d9e2f1a0b3c4d5e6f"])
    status: JobStatus
    progress: float = Field(ge=0, le=1, description="From 0 to 1. It starts again with each attempt.")
    attempts: int = Field(description="Runs begun, without those that a stopping worker handed back.")
    error: Problem | None = Field(description="Why the job failed; null for any other status.")
    created_at: datetime
    started_at: datetime | None = Field(description="When the latest attempt began.")
    finished_at: datetime | None
    expires_at: datetime | None = Field(
        description="When the job and its result go. Set once it has ended, and its batch too."
    )
    metadata: dict[str, str] | None = Field(None, description="That of its request, if it had any.")
    batch: str | None = Field(None, description="The id of its batch, if it has one.")

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")


class JobWithResult(Job):
    """A job, with its result if it has succeeded and the request had `Prefer: wait`."""

    result: ResultBody | None = None


class JobPage(Output):
    """Jobs, newest first."""

    jobs: list[Job]
    next_page_token: str | None = Field(description="The `page_token` of the next page; null on the last.")


class JobProblem(Problem):
    """A problem that may come from the state of a job."""

    job: Job | None = Field(None, description="The job, where its status is the cause.")
