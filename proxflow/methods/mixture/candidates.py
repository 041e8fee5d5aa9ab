"""Builds and scores the mixture for one choice of lag and cells, once on each half of the paths."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxflow.arrays import Array
from proxflow.gaussians import Frame, Mixture, blend, cloud_moments
from proxflow.initial import Start
from proxflow.methods.mixture.carry import Carrier
from proxflow.methods.mixture.cells import make_cells
from proxflow.methods.mixture.directions import curvature, split_directions
from proxflow.methods.mixture.pieces import cut_into_pieces
from proxflow.methods.mixture.snapshots import Snapshot
from proxflow.methods.mixture.sums import Cloud, Kernels
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.pilot import fastest_rate
from proxflow.run import Run

_JUDGES = 50_000
"""The most paths of each half that score a candidate."""
_PROBES = 1024
_SWEEPS = 10


class Choice(NamedTuple):
    level: int
    """Which snapshot the cells come from. 0 is the output time itself, and the last is the start."""
    cells: int
    soft: bool = False
    """Whether the cells are refined by expectation-maximisation."""
    wide: bool = False
    """Whether cells are split along every direction, and not only those that seem to need it."""


@dataclass(eq=False)
class Candidate:
    choice: Choice
    halves: list[Mixture]
    """In the output's frame. Both are one object where the cells come from the initial law and not from paths."""
    held_out: Array
    """The log density at each path, from the half that it is not in."""
    probed: Array
    """Each half's log density at the same few paths."""
    score: float

    @property
    def is_exact(self) -> bool:
        return self.halves[0] is self.halves[1]

    @property
    def mixture(self) -> Mixture:
        return self.halves[0] if self.is_exact else blend(np.array([0.5, 0.5]), self.halves)


class Layer:
    """The ensemble at one lag, in its own frame."""

    def __init__(self, points: Array, time: float, output: "Output") -> None:
        self.time, self.lag, self._output = time, output.time - time, output
        self.frame = Frame.of(*cloud_moments(points, output.paths.weights))
        self.white = self.frame.inward(points)

    @cached_property
    def curvature(self) -> tuple[Array, Array]:
        paths, probes = self._output.paths, self.white[:, self._output.typical]
        return curvature(
            paths.system, self.frame, probes, paths.values_at(self.time), self._output.frame.whiten
        )

    @cached_property
    def directions(self) -> Array:
        if not self.frame.rank:
            return np.zeros((0, 0))
        (bends, steep), lag = self.curvature, self.lag or self._output.elapsed / 64
        return split_directions(lag**2 * bends + lag * steep, self.white, self._output.paths.weights)


class Output:
    """The ensemble at an output time and behind it, and the candidates that have been tried on it."""

    def __init__(
        self,
        paths: Ensemble,
        frame: Frame,
        behind: list[Snapshot],
        halves: list[Array],
        start: Start,
        carrier: Carrier,
        most: int,
        run: Run,
    ) -> None:
        self.paths, self.frame, self.time, self.most_components = paths, frame, paths.time, most
        self.lags = self.time - np.array([self.time, *(snapshot.time for snapshot in behind)])
        self.elapsed, self._rate = float(self.lags[-1]), fastest_rate(paths)
        self._behind, self._halves, self._start, self._carrier, self._run = (
            behind,
            halves,
            start,
            carrier,
            run,
        )
        self.typical = np.searchsorted(
            np.cumsum(paths.weights), (np.arange(_PROBES) * 0.6180339887498949 + 0.5) % 1
        )
        self._layers = {0: Layer(paths.points, self.time, self)}
        self.white = white = self._layers[0].white
        self._judges = [Cloud(white[:, half[:_JUDGES]], paths.weights[half[:_JUDGES]]) for half in halves]
        self.judge_weights = np.concatenate([judge.weights for judge in self._judges]) / 2
        self._probes = Cloud(white[:, self.typical], np.ones(_PROBES))
        self._floor = np.concatenate([_log_floor(white[:, half[:_JUDGES]]) for half in halves])
        self._probe_floor = _log_floor(white[:, self.typical])
        self.tried: dict[Choice, Candidate] = {}

    def layer(self, level: int) -> Layer:
        if level not in self._layers:
            snapshot = self._behind[level - 1]
            self._layers[level] = Layer(snapshot.points, snapshot.time, self)
        return self._layers[level]

    def attempt(self, *choices: Choice) -> None:
        fresh = [choice for choice in dict.fromkeys(choices) if choice not in self.tried]
        for choice in fresh:
            self.tried[choice] = self._score(choice, self._kernels(choice))

    def _kernels(self, choice: Choice) -> list[Kernels]:
        layer = self.layer(choice.level)
        directions = np.eye(layer.frame.rank) if choice.wide else layer.directions
        known = self._start.components(self.most_components) if layer.lag == self.elapsed else None
        if known is not None:
            count = min(4 * choice.cells, self.most_components)
            cells = [cut_into_pieces(known, directions @ layer.frame.whiten, count)]
        else:

            def summarise(half: Array) -> Mixture:
                found = make_cells(
                    layer.white[:, half],
                    self.paths.weights[half],
                    directions,
                    choice.cells,
                    _SWEEPS * choice.soft,
                )
                return found.mapped(layer.frame.colour, layer.frame.mean)

            cells = self._run.map(summarise, self._halves)
        both = blend(np.ones(len(cells)), cells)
        if layer.lag:
            steps = np.clip(np.ceil(layer.lag * self._rate / 0.15), 6, 96)
            both = self._carrier.carry(both, layer.time, self.time, layer.lag / steps)
        both = Mixture(both.weights, both.means - self.frame.mean, both.covariances).mapped(
            self.frame.whiten, np.zeros(1)
        )
        parts = [slice(len(cells[0])), slice(len(cells[0]), None)][: len(cells)]
        return [Kernels(both.select(part)) for part in parts]

    def _score(self, choice: Choice, kernels: list[Kernels]) -> Candidate:
        pair = [kernels[0], kernels[-1]]
        if max(one.lost for one in pair) > 0.02:
            return Candidate(
                choice, [one.mixture for one in pair], self._floor, np.zeros((2, _PROBES)), -np.inf
            )
        found = self._run.map(
            lambda half: (
                pair[1 - half].log_density(self._judges[half]),
                pair[half].log_density(self._probes),
            ),
            (0, 1),
        )
        held_out = _softened(np.concatenate([found[0][0], found[1][0]]), self._floor)
        probed = np.array([found[0][1], found[1][1]])
        # The mixture that is used averages the halves, which gains this much over either.
        floored = _softened(probed, self._probe_floor)
        gain = (np.logaddexp(*floored) - np.log(2) - floored.mean(axis=0)).mean()
        return Candidate(
            choice,
            [one.mixture for one in pair],
            held_out,
            probed,
            float(held_out @ self.judge_weights + gain),
        )


def _log_floor(white: Array) -> Array:
    """A small share of a wide law, so that one stray path cannot decide a score."""
    from math import lgamma

    size, freedom = len(white), 3
    peak = lgamma((freedom + size) / 2) - lgamma(freedom / 2) - size / 2 * np.log(freedom * np.pi)
    return np.log(FLOOR) + peak - (freedom + size) / 2 * np.log1p((white**2).sum(axis=0) / freedom)


FLOOR = 0.02


def _softened(logs: Array, floor: Array) -> Array:
    return floor + np.log1p(np.exp(np.minimum(logs - floor, 700)))
