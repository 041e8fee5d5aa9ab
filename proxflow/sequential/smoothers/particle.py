"""Backward simulation (Godsill, Doucet and West, 2004) for any model, by matching in place of a transition density.

A path's own ancestors are its past, and that is exact, but resampling leaves ever fewer of them (path degeneracy). So
the series is cut into segments before they run out. At each cut, every smoothed path takes its past from a path that
ends near it.
"""

from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array, effective_size
from proxflow.outputs.checks import collapsed_past
from proxflow.paths.particles import Particles
from proxflow.requests.counts import check_limit
from proxflow.sequential.filters.base import Innovation, Moments
from proxflow.sequential.filters.particle import ParticleFilter
from proxflow.sequential.filters.particle_belief import ParticleBelief
from proxflow.sequential.filters.paths import PathBelief
from proxflow.sequential.particles.genealogy import Lineage
from proxflow.sequential.readings import Reading
from proxflow.sequential.smoothers.base import Mark, Smoothed
from proxflow.sequential.smoothers.clustered_errors import Cut, covariance_at
from proxflow.sequential.smoothers.matching import Matching
from proxflow.sequential.smoothers.paths import PathSmoother
from proxflow.sequential.smoothers.segments import Generation, Segment
from proxflow.sequential.timeline import Change, Stop, Timeline

_CUT_THRESHOLD = 0.5
"""A segment is cut when the effective share of its first paths that have descendants is under a threshold. It has this
value just after an output, where a loss of pasts would show most.
"""
_DECLINE = 0.85
"""The threshold falls by this factor with each cut."""
_LOWEST_THRESHOLD = 0.015
"""It falls no further than this."""
_CUTS = 200
"""The cuts that any series can afford."""
_BYTES = 3e8
"""The memory that its outputs share for more."""
_FAR = 5.0
"""How far a regression may be stretched in a model that is not linear, in standard deviations."""
_MOST_FAR = 0.05
"""A warning is due if a larger share of the paths is stretched further."""


class _Kept(NamedTuple):
    """A time at which the smoothed law is wanted, with what the filter knew then."""

    mark: Mark
    belief: PathBelief
    """With no paths."""


class ParticleSmoother(PathSmoother):
    """Smooths the particle filter, by keeping its genealogy in segments."""

    filter: ParticleFilter

    def __init__(self, filter: ParticleFilter) -> None:
        super().__init__(filter)
        self._each = np.arange(self.scenario.ensemble)
        ledger = self.stepper.ledger
        self._counts, self._firsts = (
            [ledger.row(one) for one in rows.values()] for rows in (ledger.counts, ledger.firsts)
        )
        self._closed: list[tuple[Segment, list[_Kept | None]]] = []
        self._open: list[Generation] = []
        self._kept: list[_Kept | None] = []
        """For each generation. The first of a segment has none."""
        self._roots = self._root_ancestors = self._each
        """Of the segment's first paths: the ancestor of each in its last generation, and their own ancestors."""
        self._held: set[int] = set()
        """The identities of the closed segments' arrays, some of which they share."""
        self._bytes = 0
        self._allowed = 0.0
        self._least = self._threshold = max(
            _LOWEST_THRESHOLD, 1 / (1 / _CUT_THRESHOLD + len(self.scenario.reading_times) / _CUTS)
        )
        self._whole: list[ParticleBelief] = []
        """At the start of the interval, and at its end, as long as no rejuvenation had moved the paths."""

    def keep(self, belief: ParticleBelief, mark: Mark) -> ParticleBelief:
        parents = belief.genealogy.lineage.parents if belief.genealogy.lineage else self._each
        self._add(belief.particles, parents, _Kept(mark, _without_paths(belief)))
        if mark.output is not None:
            self._threshold = _CUT_THRESHOLD
            self._allowed = _BYTES * (mark.output + 1) / len(self.scenario.request.times)
        return self._as_parents(belief)

    def predict(self, belief: ParticleBelief, stop: Stop) -> tuple[ParticleBelief, list[Moments]]:  # type: ignore[override]
        after, _ = super().predict(belief, stop)
        self._whole = [belief, after]
        return after, []

    def update(self, belief: ParticleBelief, reading: Reading) -> tuple[ParticleBelief, Innovation]:
        after, innovation = self.filter.update(belief, reading)
        if not _lineage(after).base:
            self._whole[1] = after
        return after, innovation

    def change(self, belief: ParticleBelief, change: Change) -> ParticleBelief:
        after = self.filter.change(self._cut_at_rejuvenation(belief), change)
        self._whole = [after, after]
        return after

    def passed(self, belief: ParticleBelief, stop: Stop) -> ParticleBelief:
        belief = super().passed(self._cut_at_rejuvenation(belief), stop)
        if not (belief.weighted and self.scenario.system.is_random):
            return belief
        roots = np.bincount(self._roots[_lineage(belief).parents]) / len(self._each)
        threshold = max(self._least, self._threshold * (self._bytes < self._allowed))
        if effective_size(roots) > threshold * len(self._each) or stop.time == self.scenario.reading_times[-1]:
            return belief
        self._threshold *= _DECLINE
        return self._cut(belief, belief.particles, self._each, belief)

    def look_back(self, belief: ParticleBelief) -> Smoothed:
        """Events are counted afresh in each segment, so a path's own are their sums."""
        if np.ptp(belief.particles.weights):
            belief = belief.of_cloud(belief.cloud.resampled(self.filter.generator)[0], None)
        recent, _, first = belief.genealogy.ancestors
        genealogy = replace(belief.genealogy, ancestors=np.array([recent, self._ancestors(belief), first]))
        self._close(belief)
        cuts = list[Cut]()
        history = list[Moments]()
        outputs = list[Any]()
        warning = None
        final = partial(genealogy.covariance, belief.particles.weights)
        later, firsts = np.zeros((2, len(self._counts), len(self._each)))
        states = belief.particles.state
        while self._closed:
            self.setup.run.report()
            segment, kept = self._closed.pop()
            matching = self.matcher.match(segment, states) if history else None
            chosen = matching.chosen if matching else self._each
            if matching:
                cuts.insert(0, _cut_of(segment, matching))
                pasts = self.matcher.pasts(segment, states, matching)
            else:
                pasts = (one.state.take(one.columns, axis=1) for one in reversed(segment.generations))
            counts = segment.end[self._counts][:, chosen]
            own = np.maximum(segment.end[self._firsts][:, chosen], segment.generations[0].time)
            later = later + counts
            firsts = np.where(counts > 0, own, firsts)
            warning = self._degeneracy_warning(segment, matching) or warning
            for one, states in zip(reversed(kept), pasts, strict=True):
                history += self.history(one.mark, states) if one else []
                if one and (one.mark.output is not None or not outputs):
                    state = states.copy()
                    state[self._counts] -= later
                    outputs.append((one, state, len(self._closed), segment.ancestors[chosen]))
        beliefs = list[Any]()
        for one, state, index, ancestors in outputs:
            state[self._counts] = self._capped(state[self._counts] + later)
            state[self._firsts] = firsts
            covariance = partial(covariance_at, index, cuts, final, bool(self._counts))
            base = one.belief if beliefs else replace(belief, genealogy=replace(belief.genealogy, lineage=None))
            beliefs.append((one.mark.output, self.belief_at(base, state, covariance, ancestors)))
        return Smoothed(history, beliefs[1:], beliefs[0][1], [warning] if warning else [])

    def _cut_at_rejuvenation(self, belief: ParticleBelief) -> ParticleBelief:
        """Rejuvenation parts the paths from their ancestors, so the segment ends where it began."""
        parents, base = _lineage(belief)
        if base is None:
            return belief
        if belief.starts:
            return self._run_again(belief)
        first, last = self._whole
        return self._cut(
            first if base.time == first.particles.time != last.particles.time else last, base, parents, belief
        )

    def _cut(self, end: ParticleBelief, roots: Particles, parents: Array, belief: ParticleBelief) -> ParticleBelief:
        """The next segment begins with these `roots`, among which the belief's paths have those `parents`."""
        self._close(end)
        self._add(roots, self._each, None)
        self._root_ancestors = belief.genealogy.ancestors[1] if roots is belief.particles else self._each
        state = belief.particles.state.copy() if self._counts else belief.particles.state
        state[self._counts] -= roots.state[self._counts][:, parents]
        genealogy = replace(belief.genealogy, lineage=Lineage(parents))
        return replace(belief, particles=belief.particles._replace(state=state), genealogy=genealogy)

    def _close(self, end: ParticleBelief) -> None:
        parents = _lineage(end).parents
        segment = Segment.closed(self._open, end.particles, parents, self._ancestors(end))
        self._closed.append((segment, self._kept))
        self._open = []
        self._kept = []
        self._roots = self._each
        for one in segment.arrays:
            self._bytes += one.nbytes * (id(one) not in self._held)
            self._held.add(id(one))
        limit = self.scenario.limits.max_memory_bytes / 2**20
        remedy = "Use a smaller ensemble, or smooth a part of the series."
        check_limit(self._bytes / 2**20, limit, "MB of memory to smooth", "ensemble", remedy=remedy)

    def _ancestors(self, belief: ParticleBelief) -> Array:
        """The ancestors by which the filter counts its errors now, or did when the segment began, if they are fewer."""
        older = self._root_ancestors[self._roots[_lineage(belief).parents]]
        return min(older, belief.genealogy.ancestors[1], key=lambda one: np.count_nonzero(np.bincount(one)))

    def _add(self, particles: Particles, parents: Array, kept: _Kept | None) -> None:
        self._roots = self._roots[parents] if self._open else self._each
        self._open.append(Generation(particles.time, particles.state, parents))
        self._kept.append(kept)

    def _as_parents(self, belief: ParticleBelief) -> ParticleBelief:
        return replace(belief, genealogy=replace(belief.genealogy, lineage=Lineage(self._each)))

    def _run_again(self, belief: ParticleBelief) -> ParticleBelief:
        """With no noise, paths whose starts are known have their whole past."""
        assert belief.starts
        kept = [one for one in (*(one for _, each in self._closed for one in each), *self._kept) if one]
        self._closed = []
        self._open = []
        self._kept = []
        self._held = set()
        self._bytes = 0
        rejuvenation = self.filter.rejuvenation
        steps = (one for stops in Timeline(self.scenario, True).stretches() for one in stops)
        particles = rejuvenation.begun(belief.starts.take(belief.genealogy.first))
        self._add(particles, self._each, kept.pop(0))
        self._root_ancestors = belief.genealogy.first
        for stop in takewhile(lambda stop: stop.time <= belief.particles.time, steps):
            for step in (*stop.owed, stop, *stop.steps):
                if step is stop:
                    self.fill_in(particles, stop)
                particles = rejuvenation.advanced(particles, step)
            if kept and stop.time == kept[0].mark.time:
                self._add(particles, self._each, kept.pop(0))
        return self._as_parents(belief)

    def _degeneracy_warning(self, segment: Segment, matching: Matching | None) -> Notice | None:
        """Whether too few pasts were left, or no path of the filter was near enough."""
        chosen = matching.chosen if matching else self._each
        shares = np.bincount(segment.generations[0].columns[chosen]) / len(chosen)
        is_bent = not self.scenario.system.is_linear and segment.time > segment.generations[0].time
        strays = np.mean(matching.is_lost | (is_bent & (matching.reach > _FAR**2))) if matching else 0.0
        return collapsed_past(effective_size(shares), len(chosen), bool(strays > _MOST_FAR), segment.time)

    def _capped(self, counts: Array) -> Array:
        rules = self.scenario.system.rules
        once = [bool(event.level and rules.fires_once(event.level)) for event in rules.events]
        return np.where(np.array(once, bool)[:, None], np.minimum(counts, 1), counts)


def _lineage(belief: ParticleBelief) -> Lineage:
    assert belief.genealogy.lineage
    return belief.genealogy.lineage


def _without_paths(belief: PathBelief) -> PathBelief:
    return PathBelief(Particles(np.empty(0), np.empty(0), belief.particles.time), None, None, taken=belief.taken)


def _cut_of(segment: Segment, matching: Matching) -> Cut:
    scales = np.sqrt(1 + matching.reach).astype(np.float32)
    return Cut(matching.cells.astype(np.int32), segment.ancestors[matching.chosen], scales)
