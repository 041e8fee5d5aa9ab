"""The convolution ρ∗φ with the ensemble, in time linear in its size.

The ensemble is reduced to a few numbers at each step, and the convolution is an expression in them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.assembler import Program, Table
from proxflow.expressions.calculus import gradient, jacobian
from proxflow.expressions.graph import UNIFORM, VARYING, Node, degree, substitute, walk
from proxflow.kernels import fields
from proxflow.kernels.cells import split_cells
from proxflow.kernels.fields import Averages
from proxflow.laws.gaussians import Frame

_MOST_MOMENTS = 300


class MeanField(ABC):
    """`symbols` stand for the numbers that `measure` takes from the ensemble."""

    symbols: list[Node]
    is_linear = False
    """Whether the pull is linear in the state and the ensemble's mean, which the first d symbols stand for."""

    def __init__(self, interaction: Node, states: list[Node]) -> None:
        self.graph, self.states = interaction.graph, states
        self.slopes = gradient(interaction, states)

    @abstractmethod
    def convolve(self, kernels: Sequence[Node]) -> list[Node]:
        """Σⱼ massⱼ k(x − xⱼ) for each k, which is φ or one of its slopes."""

    @abstractmethod
    def measure(self, points: Array, weights: Array) -> Array:
        """The values of `symbols` for d×n points."""

    def error(self, time: float, points: Array, weights: Array) -> float:
        """How far the pull is from the sum over all points, as a share of its size."""
        return 0.0

    def _about(self, kernels: Sequence[Node], centre: Sequence[Node]) -> list[Node]:
        return substitute(kernels, {x: x - c for x, c in zip(self.states, centre, strict=True)})


class AveragedField(MeanField):
    """One whose numbers are plain averages, which a kernel can take between its steps."""

    averages: Averages

    def measure(self, points: Array, weights: Array) -> Array:
        return fields.measure(self.averages, np.array(points, order="C"), np.array(weights))


class MomentField(AveragedField):
    """For a polynomial φ, Taylor's formula about the ensemble's mean is exact and needs only moments."""

    def __init__(self, interaction: Node, states: list[Node], powers: list[tuple[int, ...]]) -> None:
        super().__init__(interaction, states)
        self.is_linear = all(len(power) == 2 for power in powers)
        products = [math.prod((states[i] for i in power), start=self.graph.one) for power in powers]
        self.averages = Averages(Table(states, products).routine(), len(products), centred=True)
        self._mean = self.graph.symbols(len(states), UNIFORM)
        self._moments = dict(zip(powers, self.graph.symbols(len(powers), UNIFORM), strict=True))
        self.symbols = [*self._mean, *self._moments.values()]

    def convolve(self, kernels: Sequence[Node]) -> list[Node]:
        totals = list(kernels)
        for index, kernel in enumerate(kernels):
            for power, derivative in (_derivatives(kernel, self.states) or {}).items():
                repeats = math.prod(math.factorial(power.count(state)) for state in set(power))
                totals[index] += (-1) ** len(power) / repeats * self._moments[power] * derivative
        return self._about(totals, self._mean)


class GroupField(MeanField):
    """For any other φ, the ensemble is split into groups, and each acts from one weighted point."""

    def __init__(self, interaction: Node, states: list[Node]) -> None:
        super().__init__(interaction, states)
        cost = len(walk(self.slopes, VARYING)) + len(states)
        self._count = int(np.clip(20_000 // cost, 32, 64 if len(states) == 1 else 192))
        self._groups = [self.graph.symbols(1 + len(states), UNIFORM) for _ in range(self._count)]
        self.symbols = [symbol for group in self._groups for symbol in group]

    def convolve(self, kernels: Sequence[Node]) -> list[Node]:
        kernels, totals = self._without_self(kernels), [self.graph.zero] * len(kernels)
        for mass, *centre in self._groups:
            totals = [total + mass * term for total, term in zip(totals, self._about(kernels, centre), strict=True)]
        return totals

    def measure(self, points: Array, weights: Array) -> Array:
        frame = Frame.of_cloud(points, weights)
        masses, means, _ = split_cells(frame.inward(points), weights, self._count)
        # Means alone lack the spread within the groups. Stretching them restores the covariance.
        values, vectors = np.linalg.eigh((means.T * masses) @ means)
        means = means @ (vectors / np.sqrt(np.maximum(values, 0.25))) @ vectors.T
        groups = np.column_stack([masses, frame.outward(means.T).T])
        spare = np.tile(np.r_[0, groups[0, 1:]], (self._count - len(groups), 1))
        return np.r_[groups, spare].ravel()

    def error(self, time: float, points: Array, weights: Array) -> float:
        grouped, paired = self._pulls
        probes = points[:, np.searchsorted(np.cumsum(weights), np.linspace(0.01, 0.99, 32))]
        found = grouped(probes, np.r_[time, self.measure(points, weights)])
        exact = np.column_stack([paired(probe[:, None] - points, np.r_[time]) @ weights for probe in probes.T])
        size = np.linalg.norm(exact)
        return float(np.linalg.norm(found - exact) / size) if size > 0 else 0.0

    @cached_property
    def _pulls(self) -> tuple[Program, Program]:
        time = self.graph.time
        grouped = Program(self.states, [time, *self.symbols], self.convolve(self.slopes))
        return grouped, Program(self.states, [time], self._without_self(self.slopes))

    def _without_self(self, kernels: Sequence[Node]) -> list[Node]:
        """A kernel that is singular at zero distance is left out there, where a point meets itself."""
        graph = self.graph
        at_zero = Table([*self.states, graph.time], kernels)(np.r_[np.zeros(len(self.states)), 1][:, None])
        distance = graph.total(x * x for x in self.states)
        return list(kernels) if np.isfinite(at_zero).all() else [graph.where(distance, k, graph.zero) for k in kernels]


def build_mean_field(interaction: Node, states: list[Node]) -> MeanField:
    check_even(interaction, states)
    derivatives = _derivatives(interaction, states) if degree([interaction], states) <= 8 else None
    if derivatives is None:
        return GroupField(interaction, states)
    return MomentField(interaction, states, list(derivatives))


def _derivatives(polynomial: Node, states: list[Node]) -> dict[tuple[int, ...], Node] | None:
    """Those of second and higher order that are not zero, by sorted state indices. None if too many."""
    found: dict[tuple[int, ...], Node] = {}
    level: dict[tuple[int, ...], Node] = {(): polynomial}
    while level:
        level = {
            (*power, state): slope
            for power, row in zip(level, jacobian(list(level.values()), states), strict=True)
            for state, slope in enumerate(row)
            if state >= max(power, default=0) and not slope.is_number(0)
        }
        found |= {power: node for power, node in level.items() if len(power) > 1}
        if len(found) > _MOST_MOMENTS:
            return None
    return found


def check_even(interaction: Node, states: list[Node]) -> None:
    """Compares φ(v) with φ(−v) on scales from 1e-12 to 1e12, since the units are the user's."""
    generator, table = np.random.default_rng(0), Table([*states, interaction.graph.time], [interaction])
    offsets = generator.standard_normal((len(states), 256)) * np.logspace(-12, 12, 256)
    times = generator.uniform(0, 2, (1, 256))
    (forward,), (backward,) = table(np.r_[offsets, times]), table(np.r_[-offsets, times])
    both = np.isfinite(forward) & np.isfinite(backward)
    # Rounding in large terms that cancel is not a lack of symmetry.
    slack = 1e-12 * np.median(np.abs(forward[both])) if both.any() else 0
    if (~np.isclose(forward, backward, rtol=1e-6, atol=min(slack, 1e-9), equal_nan=True)).mean() > 0.02:
        raise RequestError.at(
            "Must be even, φ(−v) = φ(v). The state names stand for differences between two points.",
            "model",
            "interaction",
        )
