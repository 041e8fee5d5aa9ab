"""The parameters as coordinates that have no bounds."""

from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from api_schemas.fit import Fit, FreeParameter
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.inference.scaling import Scaling
from proxflow.laws.scalars import distribution

AT_BOUND = 800.0
"""A coordinate of this size gives the bound itself, since its exponential underflows."""
_INSIDE = 0.1
"""A first guess on a bound has no coordinate, so it is moved by this share of the range, or else of 1."""
_REACH = 3.0
"""A large change in a parameter with no bound, as a multiple of its size. It lets one step change the sign."""


class ParameterSpace:
    """The logarithm beside one bound, the logit between two, and else the value in units of its first guess.

    That keeps straight the ridges of products of rates, and those of sums of terms.
    The parameters lie along the last axis of every array.
    """

    def __init__(self, fit: Fit, guesses: dict[str, float]) -> None:
        self.names = list(fit.parameters)
        self._priors = [distribution(one.prior) for one in fit.parameters.values() if one.prior]
        priors = self._priors or [None] * len(self.names)
        self.lower, self.upper = np.array([*map(_bounds, fit.parameters.values(), priors)]).T
        self._levels = np.array([*map(_levels, self.names, self._priors, self.lower, self.upper)]).reshape(-1, 2).T
        self._has_lower = np.isfinite(self.lower)
        self._has_upper = np.isfinite(self.upper)
        self.is_linear = ~self._has_lower & ~self._has_upper
        self._is_between = self._has_lower & self._has_upper
        self._bound = np.where(self._has_lower, self.lower, self.upper)
        self._inward = np.where(self._has_lower, 1.0, -1.0)
        """These two are for a parameter that has one bound."""
        guess = np.array([guesses[name] for name in self.names], float)
        if self._priors:
            guess = np.where((guess > self.lower) & (guess < self.upper), guess, self._quantiles(0 * guess + 0.5))
        room = _INSIDE * np.where(self._is_between, self.upper - self.lower, 1)
        guess = np.where(guess == self.lower, guess + room, np.where(guess == self.upper, guess - room, guess))
        self._units = np.where(guess, np.abs(guess), 1)
        self.guess = self.inward(guess)

    @property
    def has_priors(self) -> bool:
        return bool(self._priors)

    def values(self, at: Array) -> Array:
        values = np.where(self.is_linear, self._units * at, self._bound + self._inward * np.exp(self._inward * at))
        if not np.count_nonzero(self._is_between):
            return values
        width = self.upper - self.lower
        between = np.where(at < 0, self.lower + width * expit(at), self.upper - width * expit(-at))
        return np.where(self._is_between, between, values)

    def inward(self, values: Array) -> Array:
        above = np.log(values - self.lower)
        below = np.log(self.upper - values)
        return self._by_kind(above - below, above, -below, values / self._units)

    def log_slopes(self, at: Array) -> Array:
        """The logarithms of the values' derivatives by the coordinates, whose sum is the log Jacobian."""
        between = np.log(self.upper - self.lower) + log_expit(at) + log_expit(-at)
        return self._by_kind(between, at, -at, np.log(self._units))

    def scaling(self, free: Array, at: Array) -> Scaling:
        return Scaling(free * np.where(self.is_linear, _REACH * np.hypot(1, at), 1))

    def around_guess(self, logs: Array) -> Array:
        """Changes each guess, or its distance from a bound, by a factor. A guess of 0 is moved by its sinh."""
        linear = np.where(self.guess, self.guess * np.exp(logs), np.sinh(logs))
        return np.where(self.is_linear, linear, self.guess + logs)

    def named(self, at: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(at).tolist(), strict=True))

    def log_prior(self, at: Array) -> float:
        """The prior as a density of the coordinates."""
        logs = sum(prior.logpdf(value) for prior, value in zip(self._priors, self.values(at), strict=True))
        return float(logs + self.log_slopes(at).sum() - np.log(np.diff(self._levels, axis=0)).sum())

    def of_prior(self, levels: Array) -> Array:
        """The coordinates of the prior's quantiles."""
        return self.inward(self._quantiles(levels))

    def _quantiles(self, levels: Array) -> Array:
        levels = self._levels[0] + (self._levels[1] - self._levels[0]) * levels
        return np.stack([prior.ppf(levels[..., index]) for index, prior in enumerate(self._priors)], axis=-1)

    def _by_kind(self, between: Array, above: Array, below: Array, free: Array) -> Array:
        has_upper = self._has_upper
        return np.where(self._has_lower, np.where(has_upper, between, above), np.where(has_upper, below, free))


def _bounds(parameter: FreeParameter, prior: Any) -> tuple[float, float]:
    lower, upper = prior.support() if prior else (-np.inf, np.inf)
    return (
        lower if parameter.lower is None else max(lower, parameter.lower),
        upper if parameter.upper is None else min(upper, parameter.upper),
    )


def _levels(name: str, prior: Any, lower: float, upper: float) -> tuple[float, float]:
    low, high = prior.cdf(np.array([lower, upper]))
    if not high - low > 1e-12:
        raise RequestError.at("Has no mass between `lower` and `upper`.", "fit", "parameters", name, "prior")
    return low, high
