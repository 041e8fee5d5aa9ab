"""Errors as RFC 9457 problems."""

from pydantic import Field, ValidationError

from api_schemas.base import Output, shorten
from api_schemas.findings import MOST_ERRORS, findings_of

__all__ = ["MOST_ERRORS", "FieldError", "Problem", "field_errors", "pointer"]


class FieldError(Output):
    """One thing that is wrong with a request."""

    pointer: str = Field(description="JSON pointer to the field.", examples=["/model/potential"])
    detail: str = Field(description="What is wrong with it.")


class Problem(Output):
    """An error of the service, or the reason why a job failed."""

    type: str = Field(description="`urn:proxflow:<code>`.", examples=["urn:proxflow:invalid_request"])
    title: str = Field(description="A summary that is the same for every problem of this type.")
    status: int = Field(description="The HTTP status.")
    detail: str = Field(description="What happened, and what to change.")
    errors: list[FieldError] | None = Field(None, description="The fields at fault, for invalid requests.")

    @property
    def code(self) -> str:
        return self.type.rpartition(":")[2]


def pointer(*place: str | int) -> str:
    """The RFC 6901 pointer to a field."""
    return "".join("/" + shorten(str(part), 64).replace("~", "~0").replace("/", "~1") for part in place)


def field_errors(error: ValidationError) -> list[FieldError]:
    return [FieldError(pointer=pointer(*place), detail=shorten(detail, 400)) for place, detail in findings_of(error)]
