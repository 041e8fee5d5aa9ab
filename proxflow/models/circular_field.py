"""The mean field of points on a circle, which act on each other the shorter way round."""

from collections.abc import Mapping, Sequence

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import UNIFORM, Node, substitute, uses
from proxflow.kernels.fields import Averages
from proxflow.models.mean_field import AveragedField, GroupField, MeanField, check_even

_SAMPLES, _MOST_WAVES, _NEGLIGIBLE = 1024, 24, 1e-7
"""Round the circle; waves that are cheaper than groups; and the share of the largest at which one is left out."""


class WaveField(AveragedField):
    """For a φ of one periodic state that is a short Fourier series. It needs only the ensemble's own coefficients."""

    def __init__(self, interaction: Node, states: list[Node], state: int, period: float, waves: list[int]) -> None:
        super().__init__(interaction, states)
        self._x, self._period, self._waves = states[state], period, waves
        angles = [self._x * (2 * np.pi * wave / period) for wave in waves]
        self._terms = [self.graph.apply(name, angle) for angle in angles for name in ("cos", "sin")]
        self.symbols = self.graph.symbols(len(self._terms), UNIFORM)
        self.averages = Averages(Table(states, self._terms).routine(), len(self._terms), centred=False)

    def convolve(self, kernels: Sequence[Node]) -> list[Node]:
        return [self._convolved(_spectrum(kernel, self._x, self._period)) for kernel in kernels]

    def _convolved(self, spectrum: Array) -> Node:
        total, floor = self.graph.zero, _NEGLIGIBLE * np.abs(spectrum).max()
        for index, wave in enumerate(self._waves):
            (cos, sin), (mean_cos, mean_sin) = (part[2 * index : 2 * index + 2] for part in (self._terms, self.symbols))
            even, odd = (
                float(part) * (abs(part) > floor) for part in (2 * spectrum[wave].real, -2 * spectrum[wave].imag)
            )
            total += cos * (mean_cos * even - mean_sin * odd) + sin * (mean_sin * even + mean_cos * odd)
        return total


def build_circular_field(
    interaction: Node, states: list[Node], periods: Mapping[int, tuple[float, float]]
) -> MeanField:
    check_even(interaction, states)
    graph, lengths = interaction.graph, {state: upper - lower for state, (lower, upper) in periods.items()}
    used = [state for state, x in enumerate(states) if uses([interaction], [x])]
    if len(used) == 1 and not uses([interaction], [graph.time]):
        sizes = np.abs(_spectrum(interaction, states[used[0]], lengths[used[0]])) * np.arange(_SAMPLES // 2 + 1)
        waves = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max()).tolist()
        if 0 < len(waves) <= _MOST_WAVES:
            return WaveField(interaction, states, used[0], lengths[used[0]], waves)
    nearest = {
        states[i]: states[i] - graph.apply("floor", states[i] / size + 0.5) * size for i, size in lengths.items()
    }
    return GroupField(substitute([interaction], nearest)[0], states)


def _spectrum(kernel: Node, x: Node, period: float) -> Array:
    return np.fft.rfft(Table([x], [kernel])(period * np.fft.fftfreq(_SAMPLES)[None])[0]) / _SAMPLES
