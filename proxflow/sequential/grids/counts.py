"""The master equation of one count, by finite state projection (Munsky and Khammash, 2006).

dp(n)/dt = Σₘ rate(m → n) p(m) − rate(n → any) p(n), on a range of numbers that grows until no mass leaves it.

Rows of `tallies` go along with the law. For each event there are the masses on which it has never fired, the masses
times its mean count, and those on which it first fired within each bin of time.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, finite
from proxflow.paths.planning.analysis import Analysis
from proxflow.sequential.grids.chain import BeyondGridError, Chain, Segment
from proxflow.sequential.grids.line import Bin, Focus, GridLaw, Line
from proxflow.sequential.grids.traces import BackwardStep

_FIRST_MARGIN = 32
"""The range first goes so many numbers past the law on each side."""
_MOST_NODES = 20_000
"""On a wider range, paths are quicker."""
_LEAK = 1e-15
"""At most this mass may leave the range in an interval."""
_LEAST_MASS = 1e-30
"""A number with less mass is dropped."""
_LOST = 1e-10
"""The share of a reading's likelihood that may lie at the ends of the range."""
_BINS = 50
"""An event's first times fall into so many bins over the span. Within one, its hazard rate counts as constant."""
_TILT = 1e-6
"""A count's mean is the slope of the masses by a factor on its event's rate, found over this difference."""


class Piece(NamedTuple):
    """The law at its start, the range of numbers that held it, and whether it ends at an instant of the history."""

    law: GridLaw
    first: float
    last: float
    is_instant: bool


class Counts:
    """It moves the law of a count forwards, and for a smoother backwards."""

    def __init__(self, analysis: Analysis, line: Line) -> None:
        system = analysis.system
        self._forcing = analysis.forcing
        self._run = analysis.run
        self._events = system.rules.rated
        self._bin = analysis.span / _BINS
        targets = [event.resets.get(line.state, system.states[line.state]) for event in self._events]
        self._function = line.function([*(event.rate for event in self._events if event.rate), *targets])
        self._margin = _FIRST_MARGIN
        self.latest: list[Piece] = []
        """These are the pieces of the last interval, for a smoother."""

    def with_tallies(self, law: GridLaw) -> GridLaw:
        count = len(self._events)
        return law._replace(tallies=np.vstack([*[law.masses] * count, np.zeros((count, len(law.masses)))]))

    def forward(self, law: GridLaw, end: float, instants: Array, focus: Focus | None) -> tuple[GridLaw, Array]:
        """Returns the law, and a row of the mean and the variance for each of the instants on the way."""
        moments = []
        self.latest = []
        for start, stop in pairwise(np.union1d(self._forcing.edges(law.time, end), instants).tolist()):
            after, nodes = self._piece(law, start, stop, focus if stop == end else None)
            self.latest.append(Piece(law, nodes[0], nodes[-1], stop in instants))
            law = after
            moments += [law.moments()] * (stop in instants)
        return law, np.array(moments).reshape(-1, 2)

    def backward(self, piece: Piece, smoothed: GridLaw) -> tuple[GridLaw, Array, Array, Callable[[], BackwardStep]]:
        """Takes the smoothed law from a piece's end to its start. Returns any instant too, and the moments there."""
        law = piece.law
        nodes = np.arange(piece.first, piece.last + 1)
        chain, _ = self._chain(nodes, (law.time + smoothed.time) / 2)
        segment = Segment(chain, law.time, smoothed.time, _placed(law, nodes))
        after = _placed(smoothed, nodes)
        before = segment.masses * segment.pulled_back(finite(after / segment.moved()))
        earlier = GridLaw(law.time, nodes[before[:-1] > 0], before[before > 0] / before.sum())
        instants = np.array([smoothed.time])
        moments = np.array([smoothed.moments()])
        return (
            earlier,
            instants[: piece.is_instant],
            moments[: piece.is_instant],
            partial(BackwardStep, [segment], nodes, before, after),
        )

    def draw(self, law: GridLaw, count: int, generator: np.random.Generator) -> tuple[Array, list[Array], list[Array]]:
        """Points, with each event's mean count where it has fired, and a first time."""
        assert law.tallies is not None
        nodes = generator.choice(len(law.points), count, p=law.masses)
        events = len(self._events)
        owners, starts, ends, hazards = np.array([*law.bins, Bin(-1, law.time, law.time, 1)]).T
        counts = []
        firsts = []
        for event in range(events):
            own = np.flatnonzero(owners == event)
            fired = np.vstack([0 * law.masses, np.cumsum(law.tallies[2 * events + own], axis=0)]) / law.masses
            levels = generator.random(count)
            bins = np.zeros(count, np.int64)
            for node in np.unique(nodes).tolist():
                bins[nodes == node] = fired[1:, node].searchsorted(levels[nodes == node])
            means = np.maximum(law.tallies[events + event] / np.maximum(fired[-1] * law.masses, 1e-300), 1)
            counts.append(np.where(bins < len(own), means[nodes], 0))
            rows = np.r_[own, -1][bins]
            shares = -np.log1p(generator.random(count) * np.expm1(-hazards[rows])) / hazards[rows]
            firsts.append(starts[rows] + shares * (ends - starts)[rows])
        return law.points[nodes], counts, firsts

    def _piece(self, law: GridLaw, start: float, end: float, focus: Focus | None) -> tuple[GridLaw, Array]:
        """Returns the law at the end, and the numbers on which it was solved."""
        while True:
            self._run.report()
            if not np.ptp(law.points) + 2 * self._margin < _MOST_NODES:
                raise BeyondGridError("it spreads over too many numbers")
            nodes = np.arange(law.points[0] - self._margin, law.points[-1] + self._margin + 1)
            masses = _placed(law, nodes)
            chain, invalid = self._chain(nodes, (start + end) / 2)
            moved = chain.moved(masses[None], end - start)[0]
            if (moved[:-1] + masses[:-1]) @ invalid > 1e-12:
                raise BeyondGridError(
                    "a rate is negative or not finite on it, or a jump does not end on a whole number"
                )
            if moved[-1] < _LEAK and not _is_cut(nodes, moved[:-1], focus):
                break
            self._margin *= 2
        self._margin = max(3 * self._margin // 4, _FIRST_MARGIN)
        kept = np.flatnonzero(moved[:-1] > (0 if focus else _LEAST_MASS))
        after = GridLaw(end, nodes[kept], moved[kept] / moved[kept].sum())
        if law.tallies is None:
            return after, nodes
        tallies = np.zeros((len(law.tallies), len(masses)))
        tallies[:, (law.points - nodes[0]).astype(np.int64)] = law.tallies
        tallies, bins = self._tallied(chain, np.vstack([masses, tallies]), list(law.bins), start, end)
        return after._replace(tallies=tallies[:, kept], bins=tuple(bins)), nodes

    def _chain(self, nodes: Array, time: float) -> tuple[Chain, Array]:
        """Returns the nodes at which the model is not valid too. A last node takes what leaves."""
        rates, targets = np.split(self._function(nodes, time), 2)
        invalid = ~((rates >= 0) & (rates < np.inf)) | ((rates > 0) & ~(targets % 1 == 0))
        owners, sources = np.nonzero((rates > 0) & ~invalid)
        places = targets[owners, sources] - nodes[0]
        places = np.where((places >= 0) & (places < len(nodes)), places, len(nodes)).astype(np.int64)
        leaving = np.bincount(sources, rates[owners, sources], len(nodes) + 1)
        chain = Chain(leaving, np.zeros((3, len(leaving))), np.array([sources, places]), rates[owners, sources], owners)
        return chain, invalid.any(axis=0)

    def _tallied(self, chain: Chain, rows: Array, bins: list[Bin], start: float, end: float) -> tuple[Array, list[Bin]]:
        """`rows` are the law's masses and then its tallies."""
        events = len(self._events)
        span = end - start
        moved = list(chain.moved(rows, end - start))
        for event in range(events):
            without, tilted = (
                chain._replace(jump_rates=chain.jump_rates * np.where(chain.owners == event, factor, 1))
                for factor in (0, 1 + _TILT)
            )
            moved[1 + events + event] += np.maximum(tilted.moved(rows[:1], span)[0] - moved[0], 0) / _TILT
            if not (rows[1 + event] > 1e-12 * rows[0]).any():
                continue
            never = without.moved(rows[1 + event, None], span)[0]
            new = np.maximum(moved[1 + event] - never, 0)
            moved[1 + event] = never
            hazard = float(np.clip(np.log(rows[1 + event].sum() / never.sum()), 1e-9, 700))
            last = max((index for index, one in enumerate(bins) if one.event == event), default=None)
            if last is not None and bins[last].end == start and end - bins[last].start < self._bin:
                moved[1 + 2 * events + last] += new
                bins[last] = bins[last]._replace(end=end, hazard=bins[last].hazard + hazard)
            else:
                moved.append(new)
                bins.append(Bin(event, start, end, hazard))
        return np.array(moved[1:]), bins


def _placed(law: GridLaw, nodes: Array) -> Array:
    """Its masses on these numbers, and none on the last node."""
    return np.bincount((law.points - nodes[0]).astype(np.int64), law.masses, len(nodes) + 1)


def _is_cut(nodes: Array, masses: Array, focus: Focus | None) -> bool:
    """Whether the next reading draws the law to an end of the range."""
    if focus is None:
        return False
    logs = np.log(masses) + focus(nodes)
    if logs.max() == -np.inf:  # It may be possible further out.
        return bool(masses[0] + masses[-1])
    return bool(max(logs[0], logs[-1]) > logs.max() + np.log(_LOST))
