"""How well an answer is to be known."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from api_schemas.base import Input, Number, Positive, invalid

MOST_TARGETS = 16
MOST_SENSITIVITIES = 32
Share = Annotated[Number, Field(gt=0, le=0.5)]


class Precision(Input):
    """The standard error that is wanted at the last output time. With both, either is enough."""

    relative: Share | None = Field(None, description="As a share of the value, up to 0.5. For 5%, write 0.05.")
    absolute: Positive | None = Field(None, description="In the value's own units.")

    def error(self, value: float) -> float:
        return max((self.relative or 0) * abs(value), self.absolute or 0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.relative is None and self.absolute is None:
            raise invalid("Needs `relative` or `absolute`.")
        return self


def _relative(given: Any) -> Any:
    return given if isinstance(given, dict | Precision) else {"relative": given}


Wanted = Annotated[Precision, BeforeValidator(_relative, json_schema_input_type=Precision | Share)]
