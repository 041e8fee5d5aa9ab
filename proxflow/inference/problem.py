"""A fit as it was asked for, and what comes of one."""

from typing import NamedTuple

from api_schemas.fit import Fit
from api_schemas.request import Request
from api_schemas.result import FitRecord, Notice
from proxflow.common.arrays import Array
from proxflow.inference.space import ParameterSpace
from proxflow.requests.model import Model


class FitProblem(NamedTuple):
    """A request with a `fit`, checked and split into its models."""

    fit: Fit
    space: ParameterSpace
    model: Model
    """It gives the rest of the result."""
    series: list[Model]
    """Their log likelihoods add."""

    @classmethod
    def of(cls, request: Request, model: Model, series: list[Model]) -> "FitProblem":
        assert request.fit
        return cls(request.fit, ParameterSpace(request.fit, request.model.parameters), model, series)


class Fitted(NamedTuple):
    """Each array has an entry or a row for each parameter, in its own units. NaN is a figure that means nothing."""

    estimate: Array
    covariance: Array
    interval: Array
    simulation_error: Array
    log_likelihood: float
    warnings: list[Notice]

    def record(self, problem: FitProblem, evaluations: int) -> FitRecord:
        names = problem.space.names

        def named(numbers: Array) -> dict[str, float]:
            return dict(zip(names, numbers.tolist(), strict=True))

        return FitRecord(
            names=names,
            method=problem.fit.method,
            estimate=named(self.estimate),
            stderr=named(self.covariance.diagonal() ** 0.5),
            interval=dict(zip(names, self.interval, strict=True)),
            simulation_error=named(self.simulation_error),
            covariance=self.covariance,
            log_likelihood=self.log_likelihood,
            aic=2 * len(names) - 2 * self.log_likelihood,
            evaluations=evaluations,
            converged=all(one.code != "fit_not_converged" for one in self.warnings),
        )


def not_converged(names: list[str], cause: str) -> Notice:
    message = f"The fit of {listed(names)} has not converged: {cause} The result is for the best values so far."
    return Notice(code="fit_not_converged", message=message)


def listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)
