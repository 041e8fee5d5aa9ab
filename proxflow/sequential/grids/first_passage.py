"""First passage of one state: the Fokker-Planck equation ∂p/∂t = −∂(fp)/∂x + ∂²(g²p/2)/∂x², with p = 0 on thresholds.

The cells move with the thresholds, so their speed is taken from the drift f. The steps are Crank and Nicolson's (1947),
after two of implicit Euler that damp a sharp start (Rannacher, 1984). Cells and steps are halved together, and
Richardson's extrapolation joins each grid to the one before. The stated error is what that adds to the finer grid, or
the gap between the last two extrapolations, if that is more.
"""

from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgtsv

from proxflow.common.arrays import Array
from proxflow.models.rules import Event
from proxflow.paths.planning.analysis import Analysis
from proxflow.sequential.grids.chain import BeyondGridError
from proxflow.sequential.grids.diffusion import Diffusion, deposited, divided, transition_rates
from proxflow.sequential.grids.line import Line
from proxflow.sequential.grids.moving_cells import MovingCells
from proxflow.sequential.grids.start import first_law

CHANCES = slice(2)
MEAN = 2
VARIANCE = 3
"""The rows of figures: the mass that each end's threshold has absorbed, and the moments, with stopped paths counted."""
LEAST_ERROR = 1e-9
"""No smaller error is claimed for a chance, since the open ends cut off the tails."""
_STEPS = 8
_DAMPED_STEPS = 2
"""Steps in the span on the coarsest grid, besides the short ones at the start; and those of implicit Euler."""
_CHECKED_TIMES = 1024
_MOST_WORK = 1e7
"""Cells times steps on one grid, which take about a second."""
_BLOCK = 2**16
"""Marks times steps whose rates are held at once."""
_SHRINKING = 0.6
"""A gap must be at most this share of the one before. Slower convergence leaves more error than the gap shows."""
_MOMENT_SLACK = 10
"""A mean or a spread may be off by so many tolerances, in units of the spread. By default that is 1%, as for paths."""
_FINE_MARKS = 2**14
_FINE_TIMES = 8
"""The places and times at which the equation is searched for what lies between the marks."""


class Solved(NamedTuple):
    """The outcome of one grid, or of two that are extrapolated."""

    figures: Array
    """They have a column for each of the instants."""
    leak: float
    """The mass that has left by open ends."""
    far_variance: float
    """What that mass adds to the variance."""
    faces: Array
    masses: Array
    """The `faces` and `masses` of the paths that still move have a row for each output time."""
    steps: Array


class FirstPassage:
    """It solves for paths that stop at the first of some events, each of which is a threshold on the one state."""

    def __init__(self, analysis: Analysis, events: list[Event], curve_times: Array) -> None:
        self._analysis = analysis
        line = Line(analysis.scenario, analysis.system)
        self._equation = Diffusion(analysis, line)
        self.law = first_law(analysis.scenario, line, self._equation.bounds)
        edges = np.union1d(analysis.forcing.edges(self.law.time, analysis.times[-1]), analysis.times)
        self._longest = min(analysis.longest, analysis.span / _STEPS)
        checked = divided(edges, min(analysis.longest, analysis.span / _CHECKED_TIMES), 0)
        self.cells = MovingCells(analysis, self._equation, self.law, events, checked)
        self._edges = np.union1d(edges, self._first_times())
        self.instants = np.union1d(curve_times, self._edges)
        self.outputs = self.instants.searchsorted(analysis.times)

    def solve(self, tolerance: float, needs_moments: bool) -> tuple[Solved, Array]:
        """Returns the errors too."""
        grids = [self._on_grid(0), self._on_grid(1)]
        for level in count(2):
            grids = [*grids[-2:], fine := self._on_grid(level)]
            if fine.leak > tolerance:
                raise BeyondGridError("too much of the law goes past its open ends")
            earlier_gaps, gaps = np.diff([grid.figures for grid in grids], axis=0)
            errors = np.maximum(np.abs(gaps), np.abs(4 * gaps - earlier_gaps)) / 3
            # The gap passes through zero now and then, where the error need not.
            errors[:VARIANCE] = np.maximum.accumulate(errors[:VARIANCE], axis=1)
            errors[CHANCES] += max(fine.leak, LEAST_ERROR)
            miss = max(errors[CHANCES].max(), self._moment_miss(fine, errors) if needs_moments else 0.0)
            converges = np.abs(gaps[CHANCES]).max() < _SHRINKING * np.abs(earlier_gaps[CHANCES]).max()
            if miss <= (tolerance if converges else tolerance / 100) and self._unseen(level) <= tolerance:
                break
        figures = fine.figures + gaps / 3
        chances = np.maximum.accumulate(figures[CHANCES].clip(0, 1), axis=1)
        figures[CHANCES] = chances / max(chances[:, -1].sum(), 1)
        figures[VARIANCE] = np.maximum(figures[VARIANCE], 0)
        return fine._replace(figures=figures), errors

    def _first_times(self) -> Array:
        """Returns times that halve towards the start, down to that in which mass leaves the quickest cell.

        Crank-Nicolson steps do not damp a mode that is much faster than they are, so each must have died by then.
        """
        start = self.law.time
        marks = self._marks(self.cells.shares(0), np.array([start]))[0]
        up, down = transition_rates(marks, *self._equation.extremes(self.cells.sampled_times, marks[1:-1])[1:])
        rate = np.interp(self.law.moments()[0], marks[2:-1:2], up + down)
        octaves = np.arange(1, np.log2(max(self._longest * rate, 2)) + 1)
        return np.asarray(start + self._longest * 2**-octaves)

    def _marks(self, shares: Array, times: Array) -> Array:
        lower, upper = self.cells.end_places(times)[:, :, None]
        return np.asarray(lower + (upper - lower) * shares)

    def _on_grid(self, level: int) -> Solved:
        shares = self.cells.shares(level)
        steps = np.unique(divided(self._edges, self._longest, level))
        if len(steps) * len(shares) / 2 > _MOST_WORK:
            raise BeyondGridError("it would need too many cells and steps to meet the tolerance")
        moving = slice(int(self.cells.ends[0].absorbs), -1 if self.cells.ends[1].absorbs else None)
        origin = self.law.moments()[0]
        outputs = steps.searchsorted(self._analysis.times)
        masses = deposited(self.law, self._marks(shares, steps[:1])[0])[None]
        size = max(_BLOCK // len(shares), 1)
        sums = []
        kept = []
        for first in range(0, len(steps) - 1, size):
            self._analysis.run.report()
            times = steps[first : first + size + 1]
            masses = self._stepped(masses[-1], shares, times, _DAMPED_STEPS - first)
            offsets = self._marks(shares[1::2][moving], times) - origin
            weighted = masses[:, moving] * offsets
            rows = np.array([masses[:, 0], masses[:, -1], weighted.sum(axis=1), (weighted * offsets).sum(axis=1)])
            own = int(first > 0)  # The block before has had the first time.
            sums.append(rows[:, own:])
            kept.append(masses[outputs[(outputs >= first + own) & (outputs <= first + size)] - first, moving])
        faces = self._marks(shares[::2][moving], self._analysis.times)
        return Solved(*self._figures(np.hstack(sums), steps), faces, np.vstack(kept), steps)

    def _stepped(self, masses: Array, shares: Array, times: Array, damped: int) -> Array:
        """Returns the masses at each time. A step solves (1 − θhA)m = p, and goes on to p + (m − p)/θ."""
        spans = np.diff(times)[:, None]
        middles = (times[1:] + times[:-1]) / 2
        marks = self._marks(shares, middles)
        drift, spreading = self._equation.coefficients(marks[:, 1:-1], middles)
        speeds = np.diff(self._marks(shares[1:-1], times), axis=0) / spans
        up, down = transition_rates(marks, drift - speeds, spreading)
        up[:, 0] *= not self.cells.ends[0].absorbs
        down[:, -1] *= not self.cells.ends[1].absorbs
        implicit_spans = spans / 2
        implicit_spans[: max(damped, 0)] *= 2
        below = -implicit_spans * up
        above = -implicit_spans * down
        diagonal = np.ones((len(spans), len(masses)))
        diagonal[:, :-1] -= below
        diagonal[:, 1:] -= above
        found = [masses]
        for step, bands in enumerate(zip(below, diagonal, above, strict=True)):
            solved = dgtsv(*bands, masses)[3]
            masses = solved if step < damped else solved + solved - masses
            found.append(masses)
        return np.array(found)

    def _figures(self, sums: Array, steps: Array) -> tuple[Array, float, float]:
        """`sums` has the masses of the two end cells, and the first two moments of the moving mass about the start."""
        from scipy.interpolate import make_interp_spline

        origin, first_variance = self.law.moments()
        middles = np.r_[steps[0], (steps[1:] + steps[:-1]) / 2]
        arrivals = np.diff(sums[:2], prepend=0) * [[end.absorbs] for end in self.cells.ends]
        offsets = self.cells.end_places(middles) - origin
        leaks = np.abs(arrivals) * ~self.cells.is_on_threshold(middles)
        shift = sums[2] + (arrivals * offsets).sum(axis=0).cumsum()
        variance = sums[3] + (arrivals * offsets**2).sum(axis=0).cumsum() - shift**2
        rows = np.vstack([np.where(leaks > 0, 0, arrivals).cumsum(axis=1), shift, variance])
        if not np.isfinite(rows).all():
            raise BeyondGridError("its numbers are not finite")
        # A spline would magnify rounding between two times that all but coincide.
        apart = np.r_[True, np.diff(steps) > 1e-9 * (steps[1:] - steps[0])]
        rows = make_interp_spline(steps[apart] - steps[0], rows.T[apart], check_finite=False)(
            self.instants - steps[0]
        ).T
        rows[:, 0] = 0, 0, 0, first_variance
        rows[MEAN] += origin
        return rows, float(leaks.sum()), float((leaks * offsets**2).sum())

    def _moment_miss(self, fine: Solved, errors: Array) -> float:
        """Returns the worst error of a mean or a spread at an output time, on the scale of the tolerance."""
        later = self.outputs[self.outputs > 0]
        variances = np.maximum.accumulate(fine.figures[VARIANCE])[later]
        shares = np.r_[errors[MEAN, later] / np.sqrt(variances), errors[VARIANCE, later] / (2 * variances)]
        return float(shares.max() + fine.far_variance / variances[-1]) / _MOMENT_SLACK

    def _unseen(self, level: int) -> float:
        """Returns how much of the equation lies between the marks, as a narrow barrier may on every grid so far.

        That is the change in ∫2f/g² dx, and in a share of ∫dx/g, when far more points are used.
        """
        if self._equation.is_polynomial:
            return 0.0
        shares = self.cells.shares(level)[1:-1]
        times = self.law.time + self._analysis.span * (np.arange(_FINE_TIMES) + 0.5) / _FINE_TIMES
        integrals = []
        for parts in (1, max(_FINE_MARKS // len(shares), 4)):
            places = np.arange(parts * (len(shares) - 1) + 1) / parts
            marks = self._marks(np.interp(places, np.arange(len(shares)), shares), times)
            drift, spreading = self._equation.coefficients(marks, times)
            values = np.array([drift / spreading, spreading**-0.5])
            simpson = (values[..., :-2:2] + 4 * values[..., 1::2] + values[..., 2::2]) / 6 * np.diff(marks[:, ::2])
            integrals.append(simpson.reshape(2, len(times), -1, parts).sum(axis=3))
        potential, length = np.abs(integrals[1] - integrals[0]).sum(axis=2)
        return float((potential + length / integrals[1][1].sum(axis=1)).max())
