"""State-dependent step sizes: the longest step that a path should take from where it is.

    h(x) = min(c/λ(x), c·distance/|drift across|, (distance/(k·noise across))²)

λ is the local rate of the equation, and the distance is that to the nearest steep surface. h depends on the state
before the step and never on the noise to come, so it adds no bias of its own. Fang and Giles (2020) analyse steps of
this kind.
"""

from collections.abc import Sequence
from typing import NamedTuple

from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import VARYING, Node
from proxflow.models.edges import Edge, rooted_states
from proxflow.models.system import System
from proxflow.paths.local.steep_regions import MOST_PARTS, SteepRegions, Surface

CLEARANCE = 4
"""The k of h(x): standard deviations of a step that are kept between a path and a surface."""
TIME_SCALE_SHARE = 0.2
"""The c of h(x): a share of the local time scale, or of the time in which the drift would reach a surface."""
_DEPTH = 1 / 6
"""Energies in a close pass grow like the rate to the power 2/3, so a step of order 4 must shrink by its sixth root more
to keep their error.
"""
_DEEPEST = 1 / 16
"""That shrinking stops at this share."""
_ORDINARY_PARTS = 64
"""Into which a step is divided at most while the drift is of its usual size, as friction is where it sticks."""
_CUSP_SHARE = 100
"""A steepness within this factor of the rate at which a path nears a cusp is put down to the cusp."""


class _Approach(NamedTuple):
    """How fast a path nears a surface, as a share of its distance: in 1/time, and in 1/√time."""

    by_drift: Node
    by_noise: Node


def shortest_step(step: Node, fineness: Node) -> Node:
    """The shortest substep that the noise alone can ask for."""
    return step * fineness / MOST_PARTS


class StepSizeControl:
    """Writes h(x) as an expression. `fineness` scales every limit, so that halving it and the grid's step together
    halves every step.
    """

    def __init__(self, system: System, regions: SteepRegions, edges: Sequence[Edge], stiff: bool) -> None:
        self._system = system
        self._graph = system.graph
        states = range(system.dimension)
        rooted = rooted_states(edges)
        self._stiffness = self._greatest([drift_rate(system, i, stiff) for i in states]) / TIME_SCALE_SHARE
        approaches = self._approaches(regions.surfaces)
        rates = [noise_rate(system, i) for i in states if i not in rooted]
        rates += [one.by_drift for surface, one in approaches.items() if surface.drifts]
        self._rate = self._graph.greatest(self._stiffness, self._greatest(rates) / TIME_SCALE_SHARE)
        self._noise_rates = {
            parts: (CLEARANCE * self._greatest([one.by_noise for s, one in approaches.items() if s.parts == parts]))
            ** 2
            for parts in sorted({surface.parts for surface in approaches})
        }
        cusps = self._approaches([Surface(level) for level in regions.cusps]).values()
        self._cusp_rate = self._greatest([one.by_drift + one.by_noise**2 for one in cusps])
        sizes = [abs(system.drift[i]) / float(regions.drifts[i]) for i in states]
        sizes += [(self._graph.length(system.diffusion[i]) / float(regions.noises[i])) ** 2 for i in states]
        self._excess = self._greatest(sizes)

    def is_short(self, step: Node, fineness: Node) -> Node:
        """Whether a path wants less than the grid's step."""
        return (fineness / step).below(self._graph.greatest(self._rate, *self._noise_rates.values()))

    def longest(self, step: Node, fineness: Node) -> Node:
        """Only a drift or a noise that grows without bound can take it to zero."""
        graph = self._graph
        for_rate = fineness / self._rate
        for_rate *= graph.greatest(graph.least(for_rate / step, 1) ** _DEPTH, _DEEPEST)
        floor = step / _ORDINARY_PARTS / (1 + self._excess**4)
        # Away from a cusp, a steep drift is a stiff one, on which a longer step would be unstable.
        stiff = (_CUSP_SHARE * self._cusp_rate).below(self._stiffness)
        floor = graph.where(stiff, graph.least(floor, fineness / self._stiffness), floor)
        for_noise = (
            graph.greatest(fineness / rate, shortest_step(step, fineness) if parts == MOST_PARTS else step / parts)
            for parts, rate in self._noise_rates.items()
        )
        return graph.least(graph.greatest(for_rate, floor), *for_noise)

    def _approaches(self, surfaces: list[Surface]) -> dict[Surface, _Approach]:
        system = self._system
        graph = self._graph
        found = {}
        for surface, slopes in zip(surfaces, jacobian([one.level for one in surfaces], system.states), strict=True):
            normal = {i: slope for i, slope in enumerate(slopes) if not slope.is_number(0)}
            closeness = 1 / (abs(surface.level) + surface.width)
            speed = abs(graph.dot(normal.values(), [system.drift[i] for i in normal]))
            found[surface] = _Approach(speed * closeness, graph.length(system.noise_across(normal)) * closeness)
        return found

    def _greatest(self, values: list[Node]) -> Node:
        """A slope that does not exist, such as that of a speed at rest or of a root on its edge, sets no limit."""
        return self._graph.greatest(0, *map(self._graph.finite, values))


def drift_rate(system: System, state: int, stiff: bool) -> Node:
    """A state's local rate, √Σⱼ|∂ⱼfᵢ ∂ᵢfⱼ|, from the loops by which it acts on itself. Units cancel in a loop.

    For a `stiff` integrator only growth counts.
    """
    slopes = system.jacobian
    graph = system.graph
    if stiff:
        return graph.greatest(slopes[state][state], 0)
    others = (other for other in range(system.dimension) if slopes[state][other] is not graph.zero)
    loops = [slopes[state][other] * slopes[other][state] for other in others]
    return graph.total(abs(loop) for loop in loops) ** 0.5


def noise_rate(system: System, state: int) -> Node:
    """Σₖ(∂ᵢgᵢₖ)², the rate at which a state's noise changes its own size."""
    varying = [entry for entry in system.diffusion[state] if entry.rank == VARYING]
    slopes = [row[0] for row in jacobian(varying, [system.states[state]])] if varying else []
    return system.graph.dot(slopes, slopes)
