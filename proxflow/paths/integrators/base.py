"""What an integrator is: a function that writes one step as expressions."""

from collections.abc import Callable
from dataclasses import dataclass, field

from proxflow.common.arrays import Array
from proxflow.expressions.graph import Node
from proxflow.models.system import System


@dataclass(frozen=True)
class Step:
    """Symbols for one step from t to t + h."""

    t: Node
    h: Node
    normals: list[Node]
    """Independent standard normal numbers: as many as there are noises or states, whichever is more."""
    spares: list[Node]
    """Two more, for what happens beside a pole and beside a jump in the noise."""
    scales: Array
    """A typical size of each state, or zero where none is known."""

    def increments(self, system: System) -> list[Node]:
        """dW"""
        return [self.h**0.5 * normal for normal in self.normals[: system.noises]]


@dataclass(frozen=True)
class Update:
    """The states after a step."""

    states: list[Node]
    unknowns: list[Node] = field(default_factory=list)
    equations: list[Node] = field(default_factory=list)
    """Newton's method moves the unknowns from the current states until these are zero."""
    coefficients: list[Node] = field(default_factory=list)
    coefficients_for: Callable[[Array], Array] | None = None
    """The values of the coefficients with a column for each of some step sizes."""
    variances: dict[Node, Node] = field(default_factory=dict)
    """By the gap of a level, the variance of its Brownian bridge, where the step knows better than g does."""
    noise_directions: dict[Node, Array] = field(default_factory=dict)
    """By the gap of a level, the direction of the normal numbers that closes it, in the same case."""
    stiff: bool = False
    """Whether it is so long beside a fast mode that the drift at its start says nothing of the way."""


@dataclass(frozen=True)
class Integrator:
    """A scheme's step, with what the search for a grid needs to know of it."""

    name: str
    step: Callable[[System, Step], Update]
    order: int = 1
    """The order with no noise. Additive noise holds the weak order to 2, and state-dependent noise to 1."""
    evaluations: int = 1
    """How often a step evaluates the drift."""
    resolution: float = 0.01
    """The step, as a share of the equation's fastest time scale, at which its error is under 1%."""
    stiff: bool = False
    """Whether it is stable at any step for a dissipative drift."""
    objection: Callable[[System], str | None] = lambda system: None
    """Why it cannot run a system, if it cannot."""
    exact_noise: bool = False
    """Whether only the mean can be biased."""


def moved(states: list[Node], rates: list[Node], h: Node) -> list[Node]:
    return [x + h * rate for x, rate in zip(states, rates, strict=True)]


def kicked(system: System, step: Step, states: list[Node], time: Node) -> list[Node]:
    """states + g(states, time) dW"""
    kicks = system.noise_term(step.increments(system), states, time)
    return [x + kick for x, kick in zip(states, kicks, strict=True)]
