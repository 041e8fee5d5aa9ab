"""A request as a function of some of its parameters."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any

from api_schemas.base import suggest
from api_schemas.initial import InitialLaw
from api_schemas.limits import Limits
from api_schemas.request import Request
from proxflow.common.arrays import golden_sequence
from proxflow.errors import RequestError
from proxflow.requests.scenario import Scenario, read_scenario
from proxflow.requests.stationary import LongRun

_NUDGE = 1e-3
"""A value moves by this share of itself, or of 1 where it is 0. That is enough to leave any special value."""


class Model:
    """A request with free parameters. Their values are folded into the expressions each time, in under a millisecond.

    As symbols they would hide from the analysis the edges, the stiffness and the switches that they set.
    """

    def __init__(self, request: Request, limits: Limits, free: Sequence[str] = ()) -> None:
        self.request = request
        self._limits = limits
        self.free = tuple(free)
        for name in (name for name in free if name not in request.model.parameters):
            raise RequestError.at(
                f"'{name}' is not a parameter.{suggest(name, request.model.parameters)}", "model", "parameters"
            )

    def changed(self, **fields: Any) -> "Model":
        """A copy with other values in some fields of the request, which are not checked."""
        other = copy(self)
        other.request = self.request.model_copy(update=fields)
        vars(other).pop("given", None)
        return other

    @cached_property
    def given(self) -> Scenario:
        """The scenario at the request's own values."""
        return read_scenario(self.request, self._limits)

    def at(
        self,
        values: Mapping[str, float] | None = None,
        start: InitialLaw | None = None,
        long_run: LongRun | None = None,
    ) -> Scenario:
        """Raises RequestError for values at which the model is not valid."""
        if not values and start is None and long_run is None:
            return self.given
        request = self.request
        assert set(values or ()) <= set(self.free)
        parameters = request.model.parameters | {name: float(value) for name, value in (values or {}).items()}
        changes = {
            "model": request.model.model_copy(update={"parameters": parameters}),
            "initial": start or request.initial,
        }
        return read_scenario(request.model_copy(update=changes), self._limits, long_run)

    def generic(self, scenario: Scenario) -> Scenario:
        """The scenario at nearby values that are nothing special. A first guess of 0 would make `k*x^3` look linear."""
        parameters = scenario.request.model.parameters
        nudges = dict(zip(self.free, _NUDGE * (1 + golden_sequence(len(self.free), 0.3)), strict=True))
        for side in (1, -1) if self.free else ():
            with suppress(RequestError):
                values = {
                    name: parameters[name] + side * nudge * (parameters[name] or 1) for name, nudge in nudges.items()
                }
                return self.at(values, scenario.request.initial, scenario.long_run)
        return scenario
