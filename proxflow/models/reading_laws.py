"""Laws of one measured value. Each field is an array: one entry for each path, or one for all."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from proxflow.common.arrays import Array

_LOG_ROOT = np.log(2 * np.pi) / 2
_LARGEST_SHAPE = 1e8
"""Of `size` and `df`. The law is then its limit to 8 digits, and beyond it a difference of log gammas has fewer."""


class Range(NamedTuple):
    """The values that a field may take, in words for a message and as a test."""

    text: str
    holds: Callable[[Array], Array]


ANY = Range("finite", np.isfinite)
END = Range("a number", lambda x: ~np.isnan(x))
POSITIVE = Range("above 0", lambda x: (x > 0) & (x < np.inf))
NOT_NEGATIVE = Range("0 or more", lambda x: (x >= 0) & (x < np.inf))
CHANCE = Range("from 0 to 1", lambda x: (x >= 0) & (x <= 1))
SHARE = Range("between 0 and 1, and neither of them", lambda x: (x > 0) & (x < 1))
COUNT = Range("a whole number, 0 or more", lambda x: (x >= 0) & (x % 1 == 0))
TRIALS = Range("0 or more", lambda x: (x >= -0.5) & (x < np.inf))


class ReadingLaw(ABC):
    """The distribution of a reading, given the state. Where a field is NaN, so is all that follows from it."""

    ranges: ClassVar[dict[str, Range]]
    """The name and the range of each field, in the order of `fields`. The first places the law, and others shape it."""
    support: ClassVar[Range] = ANY
    """The values that a reading may take."""
    period: ClassVar[float] = 0.0
    has_heavy_tails: ClassVar[bool] = False
    """Whether paths that are all far from a value get weights no more uneven than nearer ones would.

    Their weights then do not show that the track is lost, so the particle filter looks for that in other ways.
    """

    def __init__(self, *fields: Array) -> None:
        self.fields = fields

    @classmethod
    def of(cls, *fields: Array) -> Self:
        """With NaN for a field that is out of its range."""
        return cls(*(np.where(one.holds(x), x, np.nan) for one, x in zip(cls.ranges.values(), fields, strict=True)))

    def take(self, paths: slice | Array) -> Self:
        return type(self)(*(field if len(field) == 1 else field[paths] for field in self.fields))

    @abstractmethod
    def logs(self, value: float) -> Array:
        """The log density at a value, or the log probability of a count."""

    @abstractmethod
    def below(self, value: Array | float) -> Array:
        """The distribution function: P(X < value) + P(X = value)/2 for one value, and P(X ≤ value) for a column."""

    @abstractmethod
    def above(self, value: Array | float) -> Array:
        """The survival function, 1 − `below`, with the digits of the far tail."""

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance, or NaN where there is none."""

    @abstractmethod
    def draw(self, count: int, generator: np.random.Generator) -> Array: ...


class Normal(ReadingLaw):
    """The normal law, by its mean and its standard deviation."""

    ranges: ClassVar = {"mean": ANY, "std": POSITIVE}

    def logs(self, value: float) -> Array:
        mean, std = self.fields
        return -(((value - mean) / std) ** 2) / 2 - (np.log(std) + _LOG_ROOT)

    def below(self, value: Array | float) -> Array:
        return special.ndtr((value - self.fields[0]) / self.fields[1])

    def above(self, value: Array | float) -> Array:
        return special.ndtr((self.fields[0] - value) / self.fields[1])

    def moments(self) -> tuple[Array, Array]:
        return self.fields[0], self.fields[1] ** 2

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return self.fields[0] + self.fields[1] * generator.standard_normal(count)


class TruncatedNormal(ReadingLaw):
    """A normal law that is conditioned on lying from `lower` to `upper`."""

    ranges: ClassVar = Normal.ranges | {"lower": END, "upper": END}

    def __init__(self, *fields: Array) -> None:
        super().__init__(*fields)
        self._low = self._score(fields[2])
        self._high = self._score(fields[3])
        self._log_mass = _log_between(self._low, np.where(self._high > self._low, self._high, np.nan))

    def logs(self, value: float) -> Array:
        inside = (value >= self.fields[2]) & (value <= self.fields[3])
        return Normal(*self.fields[:2]).logs(value) - self._log_mass + np.log(inside * 1.0)

    def below(self, value: Array | float) -> Array:
        return np.exp(_log_between(self._low, self._score(value).clip(self._low, self._high)) - self._log_mass)

    def above(self, value: Array | float) -> Array:
        return np.exp(_log_between(self._score(value).clip(self._low, self._high), self._high) - self._log_mass)

    def moments(self) -> tuple[Array, Array]:
        low, high = (end.clip(-1e100, 1e100) for end in (self._low, self._high))
        first, last = (np.exp(-(end**2) / 2 - _LOG_ROOT - self._log_mass) for end in (low, high))
        variance = np.maximum(1 + low * first - high * last - (first - last) ** 2, 0)
        return self.fields[0] + self.fields[1] * (first - last), self.fields[1] ** 2 * variance

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        side = np.where(self._low > 0, -1, 1)
        before = special.log_ndtr(np.minimum(side * self._low, side * self._high))
        logs = np.logaddexp(before, self._log_mass - generator.standard_exponential(count))
        return self.fields[0] + self.fields[1] * side * special.ndtri_exp(logs)

    def _score(self, value: Array | float) -> Array:
        return (value - self.fields[0]) / self.fields[1]


class StudentT(ReadingLaw):
    """Student's t law with `df` degrees of freedom, shifted and scaled."""

    ranges: ClassVar = {"mean": ANY, "scale": POSITIVE, "df": POSITIVE}
    has_heavy_tails = True

    def logs(self, value: float) -> Array:
        mean, scale, df = *self.fields[:2], np.minimum(self.fields[2], _LARGEST_SHAPE)
        peak = -special.betaln(df / 2, 0.5) - np.log(np.sqrt(df) * scale)
        return peak - (df + 1) / 2 * np.log1p(((value - mean) / scale) ** 2 / df)

    def below(self, value: Array | float) -> Array:
        return special.stdtr(self.fields[2], (value - self.fields[0]) / self.fields[1])

    def above(self, value: Array | float) -> Array:
        return special.stdtr(self.fields[2], (self.fields[0] - value) / self.fields[1])

    def moments(self) -> tuple[Array, Array]:
        mean, scale, df = self.fields
        return np.where(df > 1, mean, np.nan), scale**2 * df / np.where(df > 2, df - 2, np.nan)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return self.fields[0] + self.fields[1] * generator.standard_t(self.fields[2], count)


class Lognormal(ReadingLaw):
    """The law of exp(Y), where Y is normal with mean `mu` and standard deviation `sigma`."""

    # A state of 0 has the logarithm −∞, under which no value is possible.
    ranges: ClassVar = {"mu": Range("a number", lambda x: x < np.inf), "sigma": POSITIVE}
    support = POSITIVE

    def logs(self, value: float) -> Array:
        return Normal(*self.fields).logs(np.log(value)) - np.log(value)

    def below(self, value: Array | float) -> Array:
        return Normal(*self.fields).below(np.log(np.maximum(value, 1e-300)))

    def above(self, value: Array | float) -> Array:
        return Normal(*self.fields).above(np.log(value))

    def moments(self) -> tuple[Array, Array]:
        mean = np.exp(self.fields[0] + self.fields[1] ** 2 / 2)
        return mean, mean**2 * np.expm1(self.fields[1] ** 2)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return np.exp(Normal(*self.fields).draw(count, generator))


class Gamma(ReadingLaw):
    """The gamma law, with a density proportional to x^(shape − 1) exp(−x/scale)."""

    ranges: ClassVar = {"scale": POSITIVE, "shape": POSITIVE}
    support = POSITIVE

    def logs(self, value: float) -> Array:
        scale, shape = self.fields
        return special.xlogy(shape - 1, value) - value / scale - shape * np.log(scale) - special.gammaln(shape)

    def below(self, value: Array | float) -> Array:
        return special.gammainc(self.fields[1], np.maximum(value, 0) / self.fields[0])

    def above(self, value: Array | float) -> Array:
        return special.gammaincc(self.fields[1], value / self.fields[0])

    def moments(self) -> tuple[Array, Array]:
        scale, shape = self.fields
        return shape * scale, shape * scale**2

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return generator.gamma(self.fields[1], self.fields[0], count)


class Exponential(Gamma):
    """The gamma law of shape 1, whose mean is its `scale`."""

    ranges: ClassVar = {"scale": POSITIVE}
    support = NOT_NEGATIVE

    def __init__(self, *fields: Array) -> None:
        super().__init__(fields[0], np.ones(1))


class Beta(ReadingLaw):
    """The beta law, with a density proportional to x^(a − 1) (1 − x)^(b − 1)."""

    ranges: ClassVar = {"a": POSITIVE, "b": POSITIVE}
    support = SHARE

    def logs(self, value: float) -> Array:
        a, b = self.fields
        return (a - 1) * np.log(value) + (b - 1) * np.log1p(-value) - special.betaln(a, b)

    def below(self, value: Array | float) -> Array:
        return special.betainc(*self.fields, np.clip(value, 0, 1))

    def above(self, value: Array | float) -> Array:
        return special.betainc(*self.fields[::-1], 1 - value)

    def moments(self) -> tuple[Array, Array]:
        a, b = self.fields
        return a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return generator.beta(self.fields[0], self.fields[1], count)


class VonMises(ReadingLaw):
    """The law of an angle, with a density proportional to exp(concentration·cos(x − mean)).

    `below` goes on rising by 1 with each turn, and the variance is that within π of the mean.
    """

    ranges: ClassVar = {"mean": ANY, "concentration": NOT_NEGATIVE}
    period = 2 * np.pi

    def logs(self, value: float) -> Array:
        mean, concentration = self.fields
        return -2 * concentration * np.sin((value - mean) / 2) ** 2 - np.log(2 * np.pi * special.i0e(concentration))

    def below(self, value: Array | float) -> Array:
        from scipy.stats import vonmises

        return np.asarray(vonmises.cdf(value - self.fields[0], self.fields[1] + 1e-300))

    def above(self, value: Array | float) -> Array:
        return self.below(2 * self.fields[0] - value)

    def moments(self) -> tuple[Array, Array]:
        mean, concentration = self.fields
        return mean, np.interp(np.log1p(concentration), *_angle_variances()) / (1 + concentration)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return self.fields[0] + generator.vonmises(0, self.fields[1], count)


class CountLaw(ReadingLaw):
    """A law on 0, 1, 2, … It gives `at_most` and `over`, from which `below` and `above` follow."""

    support = COUNT

    @abstractmethod
    def at_most(self, count: Array) -> Array:
        """P(X ≤ count), for whole numbers from 0 on."""

    @abstractmethod
    def over(self, count: Array) -> Array:
        """P(X > count), with the digits of the far tail."""

    def below(self, value: Array | float) -> Array:
        last = np.floor(value)
        found = np.where(last < 0, 0.0, self.at_most(np.maximum(last, 0)))
        return found if np.ndim(value) else found - np.exp(self.logs(float(value))) / 2

    def above(self, value: Array | float) -> Array:
        return self.over(np.asarray(value)) + np.exp(self.logs(float(value))) / 2


class Poisson(CountLaw):
    """The Poisson law, by its mean."""

    ranges: ClassVar = {"mean": NOT_NEGATIVE}

    def logs(self, value: float) -> Array:
        return _times_log(value, self.fields[0]) - self.fields[0] - special.gammaln(value + 1)

    def at_most(self, count: Array) -> Array:
        return special.gammaincc(count + 1, self.fields[0])

    def over(self, count: Array) -> Array:
        return special.gammainc(count + 1, self.fields[0])

    def moments(self) -> tuple[Array, Array]:
        return self.fields[0], self.fields[0]

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return _poisson(self.fields[0], count, generator)


class NegativeBinomial(CountLaw):
    """A Poisson count whose mean has a gamma law. Its variance is mean + mean²/size."""

    ranges: ClassVar = {"mean": NOT_NEGATIVE, "size": POSITIVE}

    def __init__(self, *fields: Array) -> None:
        super().__init__(fields[0], np.minimum(fields[1], _LARGEST_SHAPE))

    def logs(self, value: float) -> Array:
        mean, size = self.fields
        ways = -special.betaln(value + 1, size) - np.log(value + size)
        return ways + _times_log(value, mean / (mean + size)) - size * np.log1p(mean / size)

    def at_most(self, count: Array) -> Array:
        mean, size = self.fields
        return special.betainc(size, count + 1, size / (mean + size))

    def over(self, count: Array) -> Array:
        mean, size = self.fields
        return special.betainc(count + 1, size, mean / (mean + size))

    def moments(self) -> tuple[Array, Array]:
        mean, size = self.fields
        return mean, mean + mean**2 / size

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        mean, size = self.fields
        return _poisson(generator.gamma(size, mean / size, count), count, generator)


class Binomial(CountLaw):
    """The number of successes in `trials`, which is rounded to a whole number."""

    ranges: ClassVar = {"trials": TRIALS, "probability": CHANCE}

    def __init__(self, *fields: Array) -> None:
        super().__init__(np.rint(fields[0]), fields[1])

    def logs(self, value: float) -> Array:
        trials, chance = self.fields
        failures = np.maximum(trials - value, 0)
        ways = special.gammaln(trials + 1) - special.gammaln(failures + 1) - special.gammaln(value + 1)
        logs = ways + _times_log(value, chance) + special.xlog1py(failures, -chance)
        return np.where(trials < value, -np.inf, logs)

    def at_most(self, count: Array) -> Array:
        trials, chance = self.fields
        return np.where(count >= trials, 1.0, special.betainc(trials - count, count + 1, 1 - chance))

    def over(self, count: Array) -> Array:
        trials, chance = self.fields
        return np.where(count >= trials, 0.0, special.betainc(count + 1, trials - count, chance))

    def moments(self) -> tuple[Array, Array]:
        trials, chance = self.fields
        return trials * chance, trials * chance * (1 - chance)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return generator.binomial(np.minimum(self.fields[0], 1e18).astype(np.int64), self.fields[1], count) * 1.0


LAWS: dict[str, type[ReadingLaw]] = {
    "normal": Normal,
    "student_t": StudentT,
    "lognormal": Lognormal,
    "gamma": Gamma,
    "exponential": Exponential,
    "beta": Beta,
    "von_mises": VonMises,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}


def _times_log(count: float, values: Array) -> Array:
    """SciPy's xlogy takes ten times as long."""
    return count * np.log(values) if count else 0 * values


def _poisson(means: Array, count: int, generator: np.random.Generator) -> Array:
    """NumPy refuses a mean near 2^63, where the noise is too small to matter."""
    return np.where(means < 1e18, generator.poisson(np.minimum(means, 1e18), count), means)


def _log_between(low: Array, high: Array) -> Array:
    """Of a standard normal law's mass. It is found in the lower tail, which keeps its digits."""
    near = np.where(low > 0, -low, high)
    far = np.where(low > 0, -high, low)
    top = special.log_ndtr(near)
    return np.where(near == far, -np.inf, top + np.log1p(-np.exp(special.log_ndtr(far) - top)))


@cache
def _angle_variances() -> tuple[Array, Array]:
    """A table of log(1 + κ), and of (1 + κ) times the variance, which tends to 1."""
    knots = np.linspace(0, 4, 600) ** 2
    concentrations = np.expm1(knots)[:, None]
    angles = np.minimum(np.pi, 9 / np.sqrt(concentrations + 1e-9)) * (np.arange(512) + 0.5) / 512
    masses = np.exp(-2 * concentrations * np.sin(angles / 2) ** 2)
    return knots, np.average(angles**2, axis=1, weights=masses) * np.exp(knots)
