"""Which parameters to fit to the observations, and how."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from api_schemas.base import CHOICE, EVERY_ERROR, FIRST_ERROR, Count, Input, Name, Names, Number, invalid, listed
from api_schemas.laws import Empirical, ScalarLaw
from api_schemas.quantities import Formula

MOST_FITTED = 32
MOST_SERIES = 1000


class FreeParameter(Input):
    """Its value in `model.parameters` is the first guess."""

    lower: Number | None = None
    upper: Number | None = None
    prior: ScalarLaw | None = Field(None, description="For `posterior`. It is cut to the bounds, and scaled to mass 1.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lower is not None and self.upper is not None and not self.lower < self.upper:
            raise invalid(f"Must be above `lower`, which is {self.lower!r}.", "upper")
        if isinstance(self.prior, Empirical):
            raise invalid("An `empirical` law has no density. Give another, or compare its values in a batch.", "prior")
        for field, value in self.prior or ():
            if isinstance(value, Formula):
                raise invalid("A prior's fields are numbers, and not expressions.", "prior", field)
        return self


def _by_name(names: Any) -> Any:
    names = listed(names)
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return {name: {} for name in names} if is_list else names


_Parameters = Annotated[dict[Name, FreeParameter], EVERY_ERROR, Field(min_length=1, max_length=MOST_FITTED)]


class Fit(Input):
    """Parameters to estimate. The rest of the result is that of the fitted model."""

    elsewhere: ClassVar = dict.fromkeys(("lower", "upper", "prior"), "parameters.<name>")
    data_fields: ClassVar = ("series",)

    parameters: Annotated[_Parameters, BeforeValidator(_by_name, json_schema_input_type=_Parameters | Names)] = Field(
        description="Those to fit, by name, or a list of names."
    )
    method: Annotated[Literal["maximum_likelihood", "posterior"], CHOICE] = Field(
        "maximum_likelihood", description="Under `posterior` the result is averaged over the parameters' law."
    )
    series: Annotated[list[dict[str, Any]], FIRST_ERROR] | None = Field(
        None,
        min_length=1,
        max_length=MOST_SERIES,
        description="For each subject, site or run, a JSON merge patch on the request. Their log likelihoods add.",
    )
    max_evaluations: Count = Field(10_000, description="Of the likelihood. The fit then gives the best so far.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, parameter in self.parameters.items():
            if self.method == "posterior" and parameter.prior is None:
                detail = 'Is missing, and `posterior` needs one, such as {"type": "lognormal", "mu": 0, "sigma": 1}.'
                raise invalid(detail, "parameters", name, "prior")
            if self.method != "posterior" and parameter.prior is not None:
                detail = 'Maximum likelihood takes no prior. Leave it out, or add "method": "posterior".'
                raise invalid(detail, "parameters", name, "prior")
        return self
