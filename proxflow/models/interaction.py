"""A pair potential φ, as a mean field. Points on a circle act on each other the shorter way round."""

from collections.abc import Sequence

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import UNIFORM, Node, substitute, uses, walk
from proxflow.models.scope import Scope

_SAMPLES = 1024
"""The points round the circle for the Fourier transform of φ."""
_MOST_WAVES = 24
"""Up to so many waves are cheaper than groups."""
_NEGLIGIBLE = 1e-7
"""A wave under this share of the largest is left out."""


def convolved(interaction: Node, pair_functions: Sequence[Node], scope: Scope) -> list[Node]:
    """ρ∗k for each k, which is φ or one of its slopes."""
    graph = scope.graph
    states = scope.states
    field = scope.open_field()
    differences = {x: x - y for x, y in zip(states, field.others, strict=True)}
    lengths = {states[state]: upper - lower for state, (lower, upper) in scope.periods.items()}
    used = [node for node in walk([interaction], UNIFORM) if node.op == "symbol"]
    on_a_circle = len(used) == 1 and used[0] in lengths
    if on_a_circle and (waves := _waves(interaction, used[0], lengths[used[0]])):
        pair_functions = [
            _fourier_series(pair_function, used[0], lengths[used[0]], waves) for pair_function in pair_functions
        ]
        return field.average(substitute(pair_functions, differences))
    arcs = differences | {
        x: differences[x] - graph.apply("floor", differences[x] / a + 0.5) * a for x, a in lengths.items()
    }

    def placed(term: Node) -> Node:
        """A term that is a few waves needs no shorter way, and so separates. Only the rest is left to groups."""
        if on_a_circle and term.op == "add":
            return graph.total(map(placed, term.args))
        if on_a_circle and (waves := _waves(term, used[0], lengths[used[0]])):
            return substitute([_fourier_series(term, used[0], lengths[used[0]], waves)], differences)[0]
        return substitute([term], arcs)[0]

    return field.average([*map(placed, pair_functions)])


def _waves(interaction: Node, x: Node, period: float) -> list[int]:
    """Those of φ, if they are few."""
    sizes = np.abs(_spectrum(interaction, x, period)) * np.arange(_SAMPLES // 2 + 1)
    waves = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max()).tolist()
    return waves if len(waves) <= _MOST_WAVES else []


def _fourier_series(pair_function: Node, x: Node, period: float, waves: list[int]) -> Node:
    graph = x.graph
    spectrum = _spectrum(pair_function, x, period)
    floor = _NEGLIGIBLE * np.abs(spectrum).max()
    parts = [(spectrum[0].real, graph.one)]
    for wave in waves:
        cosine, sine = (graph.apply(name, x * (2 * np.pi * wave / period)) for name in ("cos", "sin"))
        parts += [(2 * spectrum[wave].real, cosine), (-2 * spectrum[wave].imag, sine)]
    return graph.total(term * float(size) for size, term in parts if abs(size) > floor)


def _spectrum(pair_function: Node, x: Node, period: float) -> Array:
    return np.fft.rfft(Table([x], [pair_function])(period * np.fft.fftfreq(_SAMPLES)[None])[0]) / _SAMPLES


def check_even(interaction: Node, scope: Scope) -> None:
    """Compares φ(v) with φ(−v) on scales from 1e-12 to 1e12, since the units are the user's."""
    states = scope.states
    place = ("model", "interaction")
    if scope.field and uses([interaction], scope.field.symbols):
        raise RequestError.at("Cannot use `averages`. Write the whole pull as an average, in an `sde` model.", *place)
    generator = np.random.default_rng(0)
    table = Table([*states, interaction.graph.time], [interaction])
    offsets = generator.standard_normal((len(states), 256)) * np.logspace(-12, 12, 256)
    times = generator.uniform(0, 2, (1, 256))
    (forward,) = table(np.r_[offsets, times])
    (backward,) = table(np.r_[-offsets, times])
    both = np.isfinite(forward) & np.isfinite(backward)
    # Rounding in large terms that cancel is not a lack of symmetry.
    slack = 1e-12 * np.median(np.abs(forward[both])) if both.any() else 0
    if (~np.isclose(forward, backward, rtol=1e-6, atol=min(slack, 1e-9), equal_nan=True)).mean() > 0.02:
        detail = "Must be even, φ(−v) = φ(v). The state names stand for differences between two points."
        raise RequestError.at(detail, *place)
