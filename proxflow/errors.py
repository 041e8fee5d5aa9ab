"""The exceptions that a caller can catch. Internal ones live beside the code that raises them."""

from typing import Any, Self

from api_schemas.problem import FieldError, pointer


class ProxflowError(Exception):
    """The root of the tree. `code` is the last part of the matching problem's `type`."""

    code = "error"
    index: Any = None
    """In an error from `propagate_many`, the place of the item at fault."""

    def __init__(self, detail: str, code: str | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.code = code or self.code

    def of_item(self, index: int) -> Self:
        """Marks this error as that of a batch's item."""
        self.index = index
        self.detail = f"Item {index}: {self.detail}"
        self.args = (self.detail,)
        return self


class RequestError(ProxflowError, ValueError):
    """The request cannot be run. `errors` names each field at fault."""

    code = "invalid_request"

    def __init__(self, detail: str, code: str | None = None, errors: list[FieldError] | None = None) -> None:
        super().__init__(detail, code)
        self.errors = errors or []

    @classmethod
    def of(cls, errors: list[FieldError]) -> Self:
        lines = [f"{error.pointer}: {error.detail}" if error.pointer else error.detail for error in errors]
        return cls(" ".join(lines[:3]) + f" And {len(lines) - 3} more: see `errors`." * (len(lines) > 3), errors=errors)

    @classmethod
    def at(cls, detail: str, *place: str | int) -> Self:
        return cls.of([FieldError(pointer=pointer(*place), detail=detail)])


class LimitError(RequestError):
    """The request is past a limit. The detail gives the figure and the limit."""

    code = "limit_exceeded"


class SolveError(ProxflowError):
    """A valid request could not be solved. The detail says why, and what to change."""

    code = "solve_failed"


class DivergedError(SolveError):
    """A path stopped being finite."""

    code = "diverged"


class UnavailableError(ProxflowError):
    """The result does not hold what was asked of it, such as a density function."""

    code = "not_available"


class ServiceError(ProxflowError):
    """A `Client` call failed for a reason that lies with the service or the job, not with the request."""

    code = "service_error"


class UnreachableError(ServiceError):
    """No reply came, in spite of retries."""

    code = "unreachable"


class BusyError(ServiceError):
    """The service still asked for a later try when the retries ran out."""

    code = "busy"


class UnauthorizedError(ServiceError):
    """The API key is missing or wrong."""

    code = "unauthorized"


class JobNotFoundError(ServiceError):
    """The job or batch never existed, has expired or was deleted, or belongs to another key."""

    code = "job_not_found"


class JobNotFinishedError(ServiceError):
    """The job or batch had not ended when a wait timed out, or when it was to be deleted."""

    code = "job_not_finished"


class JobCanceledError(ServiceError):
    """The job was canceled, so it has no result."""

    code = "job_canceled"
