"""The features, which are products of Hermite polynomials of variables, and their layout for the kernel.

Variable 2a is covariate a, standardised to z. Variable 2a + 1 is its bounded form, z/√(1 + z²/9).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.series import Layout
from proxflow.laws.series import BOUND

Feature = tuple[tuple[int, int], ...]
"""Variables in order, each with its degree."""
WAYS = 4
"""The most variables in a feature."""
_HIGHEST_DEGREE = 12
_PLAIN_DEGREE = 4
"""This is the highest in the variables that are not bounded. Higher powers would rule the tails."""


class Features:
    """An ordered set of features. `pairs` are the covariates that have each row of couplings."""

    def __init__(self, members: Sequence[Feature], covariates: int, pairs: Array) -> None:
        self.members = list(members)
        self.covariates = covariates
        self._pairs = pairs

    def __len__(self) -> int:
        return len(self.members)

    def like(self, members: Sequence[Feature]) -> "Features":
        return Features(members, self.covariates, self._pairs)

    @cached_property
    def factors(self) -> Array:
        """K×WAYS×2 variables and degrees, filled up with degree zero."""
        return np.array([[*member, *[(0, 0)] * (WAYS - len(member))] for member in self.members], np.int64)

    @cached_property
    def layout(self) -> Layout:
        tops = np.zeros(2 * self.covariates, np.int64)
        coupled = np.zeros((self.covariates, self.covariates), np.int64)
        np.maximum.at(tops, self.factors[:, :, 0], self.factors[:, :, 1])
        coupled[tuple(self._pairs)] = coupled[tuple(self._pairs[::-1])] = np.arange(self._pairs.shape[1])
        firsts = np.r_[0, np.cumsum(tops + (tops > 0))]
        starts = firsts.tolist()
        links = coupled.tolist()
        found: dict[Feature, int] = {(): 0}
        lines = [[0] * 3 * WAYS]

        def place(product: Feature) -> int:
            if product not in found:
                earlier = product[:-1]
                variable, power = product[-1]
                line = [place(earlier), starts[variable] + power, variable // 2]
                for index, (other, degree) in enumerate(earlier):
                    if link := links[variable // 2][other // 2]:
                        line += [link, place(earlier[:index] + earlier[index + 1 :]), starts[other] + degree]
                found[product] = len(lines)
                lines.append(line + [0] * (3 * WAYS - len(line)))
            return found[product]

        places = np.array([place(member) for member in self.members])
        table = np.array(lines).reshape(-1, WAYS, 3)
        return Layout(firsts, table[:, 0].copy(), table[:, 1:].copy(), places, coupled.diagonal().copy(), BOUND)


def degree_of(feature: Feature) -> int:
    return sum(power for _, power in feature)


def raised(feature: Feature, variable: int, by: int) -> Feature | None:
    """Returns it with a higher degree in one variable, unless that is too high."""
    powers = dict(feature)
    powers[variable] = powers.get(variable, 0) + by
    plain = sum(power for one, power in powers.items() if one % 2 == 0)
    allowed = len(powers) <= WAYS and sum(powers.values()) <= _HIGHEST_DEGREE and plain <= _PLAIN_DEGREE
    return tuple(sorted(powers.items())) if allowed else None


def lowered(feature: Feature) -> Iterator[Feature]:
    """Yields those one degree below it, which a shift of the cloud brings in."""
    for index, (variable, power) in enumerate(feature):
        yield feature[:index] + (((variable, power - 1),) if power > 1 else ()) + feature[index + 1 :]


def missing_under(feature: Feature, present: set[Feature]) -> list[Feature]:
    """Returns it and all that lie below it, as far as they are not present."""
    if feature in present:
        return []
    return list(dict.fromkeys([*(one for lower in lowered(feature) for one in missing_under(lower, present)), feature]))


def quadratics(linked: Array) -> list[Feature]:
    """Returns those in the states, with the products of those pairs that are `linked`."""
    singles = [((2 * state, power),) for state in range(len(linked)) for power in (1, 2)]
    return [(), *singles, *(((2 * i, 1), (2 * j, 1)) for i, j in np.argwhere(np.triu(linked, 1)).tolist())]
