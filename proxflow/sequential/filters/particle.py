"""The particle filter (Gordon, Salmond and Smith, 1993): each reading weighs the paths. It takes every model.

Where that would leave too few of them, the interval is run again as a `Bridge`. Where noise is too weak even for
that, as beside a wide prior or an unknown parameter, the paths get a `Renewal`.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array, effective_size
from proxflow.densities.method import Account
from proxflow.errors import DivergedError
from proxflow.kernels.bootstrap import Thresholds
from proxflow.laws.gaussians import Frame
from proxflow.laws.initial import Start
from proxflow.outputs.checks import approximate_events, depleted_ensemble
from proxflow.paths.particles import Particles
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Innovation, Moments, Records, UnsuitedError
from proxflow.sequential.filters.bootstrap import CompiledStops, PlainSensor, Reached, plain_stops
from proxflow.sequential.filters.paths import PathBelief, PathFilter
from proxflow.sequential.particles.bridge import Bridge
from proxflow.sequential.particles.cloud import RESAMPLED, Cloud
from proxflow.sequential.particles.exact import ExactReadings
from proxflow.sequential.particles.genealogy import Genealogy, Inherited
from proxflow.sequential.particles.guide import Logs
from proxflow.sequential.particles.misfit import MisfitTest
from proxflow.sequential.particles.reach import unreached_states
from proxflow.sequential.particles.renewal import Refit, Renewal
from proxflow.sequential.particles.tempering import Draws
from proxflow.sequential.readings import GaussianReading, Reading, joined
from proxflow.sequential.readings.gaussian import stacked
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Change, Stop

_FEW_SHARE, _FEW, _LEAST_SHARE = 0.15, 1000, 0.005
"""Effective paths are too few under both this share and this number, or under the least share."""
_WORN, _PARTED = 0.15, 0.1
"""Paths are renewed when their ancestors are under this share, and noise has parted their copies by under that."""
_RECHECKED = 1.5
"""The factor by which the ancestors dwindle before the copies' spread is measured again."""
_YOUNG, _YOUNG_PARTED = 3, 0.001
"""Copies from no more resamplings than this have had little time, and need only have parted by that."""
_FEWEST_FIRST = 200
"""Effective first ancestors under which the errors of what is never forgotten are summed up, and counted afresh."""
_FEWEST_PASTS = 30
"""Effective paths under which a cloud does not show which pasts lead to a reading."""
_UNEXPLORED = 10
"""Effective paths under which a reading has gone where the ensemble was not."""
_MOST_REPLAYED, _MOST_NOISY_REPLAYED = 64, 8
"""Readings through which paths are run again from the start. With noise, few such runs fit as well as the old one."""


@dataclass(frozen=True)
class ParticleBelief(PathBelief):
    genealogy: Genealogy
    log: float = 0.0
    before: Cloud | None = None
    """At the start of the interval that has just ended."""
    readings: tuple[Reading, ...] = ()
    """Those that it has taken in, up to one more than can be replayed."""
    starts: Draws | None = None
    """Those of the first ancestors, where they are known."""
    diversity: float = np.inf
    """Of the genealogy, when the copies' spread was last measured."""

    @property
    def cloud(self) -> Cloud:
        return Cloud(self.particles, self.genealogy, self.log)

    def of_cloud(self, cloud: Cloud, starts: Draws | None) -> "ParticleBelief":
        return self.changed(**cloud._asdict(), law=None, arrival=None, starts=starts)


class _Weighed(NamedTuple):
    belief: ParticleBelief
    """It lists the reading, and its paths are still as they were."""
    plain: Cloud
    """By the likelihood alone."""
    cloud: Cloud
    """By the best way that was found."""
    starts: Draws | None
    effective: float


class ParticleFilter(PathFilter):
    name = "particle"
    stretch = 256

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        self.renewal = Renewal(scenario, self.propagator, self.generator, setup.run)
        self._misfits = {sensor: MisfitTest(self.size) for sensor in scenario.sensors}
        self._exact = ExactReadings(scenario, self.renewal.moved)
        self._plain_sensor = PlainSensor(scenario, setup.predicts)
        self._is_changed = False
        unreached, count = unreached_states(scenario), scenario.ensemble
        self._forgets = set(unreached).isdisjoint(self.renewal.moved)
        self._remembers = bool(unreached or scenario.system.rules.events or scenario.system.rules.extremes)
        self._few = max(min(_FEW_SHARE * count, _FEW), _LEAST_SHARE * count)
        self._counts = dict.fromkeys(("resamplings", "bridges", "kernel_updates"), 0)
        self._depleted: Notice | None = None
        self._approximate: Notice | None = None
        self._regularised_at = np.nan
        """The time of the last reading at which paths were moved within Gaussians."""
        self._is_plain = not scenario.start_error

    def start(self) -> ParticleBelief:
        particles, inherited = self.launch().particles, None
        if error := self.scenario.start_error:
            inherited = Inherited.of_start(self.renewal.observed(particles), particles.weights, error)
        return ParticleBelief(
            particles, self.scenario.start, None, Genealogy.of(particles.weights, self.generator, inherited)
        )

    def resume(self, particles: Particles, law: Start | None) -> ParticleBelief:
        """From independent draws of another filter's law."""
        self._is_plain = False
        return ParticleBelief(particles, law, None, Genealogy.of(particles.weights, self.generator))

    def run(self, belief: ParticleBelief, stops: list[Stop]) -> tuple[ParticleBelief, Records]:
        """In a kernel where the stops are plain, and otherwise step by step. Both ways give the same numbers."""
        records = Records([], [])
        while stops:
            with self.setup.run.clock("paths"):
                belief, done = self._run_compiled(belief, stops, records)
            if not done:
                belief, (innovations, history, _) = super().run(belief, stops[: (done := 1)])
                records.innovations.extend(innovations)
                records.history.extend(history)
            self.report(stops[done - 1])
            stops = stops[done:]
        return belief, records

    def _run_compiled(self, belief: ParticleBelief, stops: list[Stop], records: Records) -> tuple[ParticleBelief, int]:
        """With the number of stops that it has finished."""
        plain = [] if self._replays(belief) else plain_stops(stops, self.scenario)
        times, schemes = np.array([stop.time for stop in plain]), self.schemes
        if not plain or not (plan := self.propagator.plain_plan(belief.particles.time, times)):
            return belief, 0
        plain = plain[: times.searchsorted(plan.grid.edges[-1], "right")]
        compiled = CompiledStops(self.propagator, plan, plain, self._plain_sensor, self.setup.run)
        while compiled.done < len(plain) and self.schemes is schemes:
            known = len(records.innovations)
            reached = compiled.follow(belief.cloud, belief.diversity, self._thresholds(belief), self.generator, records)
            belief = self._after(belief, reached, records.innovations[known:])
            if not reached.predicted:
                break
            belief = self.arrive(belief, plain[compiled.done], records)
            compiled.done += 1
            self.setup.run.report()
        return belief, compiled.done

    def _thresholds(self, belief: ParticleBelief) -> Thresholds:
        count, moved = self.scenario.ensemble, np.array(self.renewal.moved, np.int64)
        return Thresholds(
            few=float(self._few),
            few_first=0.0 if self._forgets else self._few / 4,
            restart=float(_FEWEST_FIRST if self._remembers and not belief.starts else 0),
            resample=RESAMPLED * count,
            worn=_WORN * count if len(moved) else 0.0,
            returned=self.scenario.particles,
            moved=moved,
            parted=_PARTED,
            rechecked=_RECHECKED,
        )

    def _after(self, belief: ParticleBelief, reached: Reached, innovations: list[Innovation]) -> ParticleBelief:
        """The belief where the kernel has left off."""
        if not innovations and not reached.predicted:
            return belief
        self._counts["resamplings"] += reached.resamplings
        for one in innovations:
            self._depleted = self._depleted or depleted_ensemble(
                one.effective, self.scenario.ensemble, one.reading.time
            )
        readings = (*belief.readings, *(one.reading for one in innovations))[-_MOST_REPLAYED - 1 :]
        belief = belief.of_cloud(reached.cloud, belief.starts)
        belief = belief.changed(readings=readings, diversity=reached.checked, predicted=None, taken=(), weighted=None)
        return belief.changed(particles=reached.predicted, before=reached.cloud) if reached.predicted else belief

    def predict(self, belief: ParticleBelief, stop: Stop) -> tuple[ParticleBelief, list[Moments]]:  # type: ignore[override]
        before = belief.cloud if stop.time > belief.particles.time else None
        try:
            return super().predict(belief.changed(before=before), stop)
        except DivergedError:
            if not np.ptp(belief.particles.weights):
                raise
        # Paths with next to no weight must not fail the job, and resampling leaves them out.
        return self.predict(belief.of_cloud(belief.cloud.resampled(self.generator)[0], belief.starts), stop)

    def update(self, belief: ParticleBelief, reading: Reading) -> tuple[ParticleBelief, Innovation]:
        with self.setup.run.clock("paths"):
            return self._update(self._refreshed(belief) if reading.is_used else belief, reading)

    def change(self, belief: ParticleBelief, change: Change) -> ParticleBelief:  # type: ignore[override]
        self._is_changed = True
        return replace(super().change(belief, change), before=None)

    def covariance(self, belief: ParticleBelief, offsets: Array) -> Array:
        return belief.genealogy.covariance(belief.particles.weights, offsets)

    def is_plain(self, belief: ParticleBelief) -> bool:
        return self._is_plain and not self._is_changed and not belief.readings

    def account(self, belief: ParticleBelief) -> Account:
        return Account(
            diagnostics=self.diagnostics() | self._counts,
            warnings=[*filter(None, [self._depleted, self._approximate]), *self.propagator.warnings],
            log_likelihood_stderr=np.sqrt(belief.cloud.variance) if belief.readings else 0.0,
        )

    def _update(self, belief: ParticleBelief, reading: Reading) -> tuple[ParticleBelief, Innovation]:
        prior = belief.cloud
        points, is_wanted = prior.particles.state[: self.size], self.setup.predicts or not reading.is_used
        logs, prediction = reading.look(points, prior.weights) if is_wanted else (reading.logs(points), None)
        if not reading.is_used:
            return belief, Innovation(reading, 0.0, self._distinct(prior), prediction)
        belief, plain, cloud, starts, effective = self._taken_in(belief, reading, logs)
        is_far, test = reading.has_heavy_tails and plain.share * len(logs) <= _UNEXPLORED, self._misfits[reading.sensor]
        misfit = reading.has_heavy_tails and test.fails(reading, cloud.particles, is_far)
        if misfit and (other := self._second_opinion(belief, cloud)):
            (cloud, starts), misfit = other, test.fails(reading, other[0].particles, is_far)
        # After a misfit, the paths have gone only a part of the way.
        shift = 0.0 if not is_far else np.inf if misfit else self._shift(prior, cloud)
        if self._regularised_at == reading.time and (events := self._doubted(plain, cloud)):
            if whole := self._foreseen(belief):
                cloud, starts, effective = whole, None, self._distinct(whole)
            else:
                self._approximate = self._approximate or approximate_events(events, reading.time)
        if exact := [one for one in belief.taken if isinstance(one, GaussianReading) and one.is_exact]:
            cloud = cloud.with_state(self._exact.pinned(stacked(exact), cloud.particles))
            self.propagator.flatten()
        self._depleted = self._depleted or depleted_ensemble(effective, len(logs), reading.time)
        innovation = Innovation(reading, cloud.log - prior.log, effective, prediction, shift, misfit)
        return self._resampled(belief.of_cloud(cloud, starts)), innovation

    def _taken_in(self, belief: ParticleBelief, reading: Reading, logs: Array) -> _Weighed:
        if not isinstance(reading, GaussianReading) or not reading.is_exact:
            return self._weighed(belief, reading, logs)
        soft: GaussianReading | None = self._exact.softened(reading, belief.particles)
        while soft:
            found = self._weighed(belief, soft, soft.logs(belief.particles.state[: self.size]))
            soft = self._exact.sharpened(soft, found.cloud.particles, found.effective)
        return found

    def _weighed(self, belief: ParticleBelief, reading: Reading, logs: Array) -> _Weighed:
        if not logs.max() < np.inf and not np.where(belief.particles.weights > 0, logs, 0).max() < np.inf:
            raise reading.not_finite()
        readings = (*belief.readings, reading)[-_MOST_REPLAYED - 1 :]
        belief = belief.changed(readings=readings, taken=(*belief.taken, reading))
        plain = belief.cloud.weighed(logs)
        if self._is_short(plain, self._replays(belief)):
            found = _Weighed(belief, plain, *self._sharp(belief, plain, reading))
        else:
            found = _Weighed(belief, plain, plain, belief.starts, self._distinct(plain))
        if not np.isfinite(found.cloud.log):
            raise reading.impossible()
        return found

    def _distinct(self, cloud: Cloud) -> float:
        """The effective number of paths, where those count as one that noise will never part."""
        return cloud.share * len(cloud.weights) if self._forgets else self._first_ancestors(cloud)

    def _is_short(self, cloud: Cloud, replays: bool = False) -> bool:
        if replays:
            return self._distinct(cloud) < _WORN * len(cloud.weights)
        is_few = cloud.share * len(cloud.weights) < self._few
        return is_few or (not self._forgets and self._first_ancestors(cloud) < self._few / 4)

    def _first_ancestors(self, cloud: Cloud) -> float:
        return float(np.nan_to_num(effective_size(np.bincount(cloud.genealogy.first, cloud.weights))))

    def _replays(self, belief: ParticleBelief) -> bool:
        """Whether a path is a function of its start, and short enough to run again."""
        short = len(belief.readings) <= _MOST_REPLAYED
        return short and not self.scenario.system.is_random and self.renewal.origins is not None

    def _sharp(self, belief: ParticleBelief, plain: Cloud, reading: Reading) -> tuple[Cloud, Draws | None, float]:
        """The best of the ways to a reading that plain weights cannot take, and the paths that this is worth."""
        if self._replays(belief):
            with suppress(DivergedError):
                starts = belief.starts and belief.starts.take(belief.genealogy.first)
                cloud, starts = self.renewal.replayed(belief.readings, starts and (belief.cloud, starts))
                self._counts["kernel_updates"] += 1
                return cloud, starts, self._distinct(cloud)
        # Plain weights on a few paths cannot be trusted to show how few they are.
        found = [(self._added(belief, plain) / 4, plain)]
        if belief.before and self.scenario.system.is_random:
            with suppress(DivergedError):
                found.append((self._added(belief, cloud := self._bridged(belief, joined(belief.taken))), cloud))
        if len(found) == 1 or not found[1][0] > self._few / 4:
            with suppress(DivergedError):
                if renewed := self._renewed(belief, belief.cloud, partial(_fixed, partial(_logs, reading, self.size))):
                    found.append((self._added(belief, renewed[0]), renewed[0]))
        best = max(found, key=lambda one: one[0])[1]
        return best, None, self._distinct(plain) if best is plain else self._added(belief, best)

    def _added(self, belief: ParticleBelief, cloud: Cloud) -> float:
        """The number of independent paths whose likelihood would be as noisy as that of this reading."""
        return 1 / (max(cloud.variance - belief.cloud.variance, 0) + 1 / max(self._distinct(cloud), 1e-300))

    def _bridged(self, belief: ParticleBelief, reading: Reading) -> Cloud:
        before = belief.before
        assert before
        while True:
            plan = self.propagator.plan_for_tails(before.particles.time, reading.time)
            bridge = Bridge(self.propagator, plan, reading, self.generator)
            guide = bridge.guide(before.particles)
            cloud = before.weighed(guide(before.particles.state))
            if self._is_short(cloud):
                cloud, guide = self._renewed(belief, before, partial(bridge.guide, gradual=True)) or (cloud, guide)
            after = bridge.cross(cloud, guide)
            if not self.propagator.tighten(cloud.particles, after.particles._replace(time=reading.time)):
                self._counts["bridges"] += 1
                return after

    def _renewed(self, belief: ParticleBelief, cloud: Cloud, refit: Refit | None = None) -> tuple[Cloud, Logs] | None:
        if self.setup.strict:
            raise UnsuitedError(f"At t = {belief.particles.time:.6g} too few paths are left for so many states.")
        is_untouched = (
            not cloud.log and cloud.particles.time == self.scenario.request.start_time and not self._is_changed
        )
        if refit and is_untouched and self.renewal.origins:
            found: tuple[Cloud, Logs] | None = self.renewal.from_start(refit)
        else:
            found = self.renewal.regularised(cloud, refit)
            self._regularised_at = belief.particles.time if found else self._regularised_at
        self._counts["kernel_updates"] += bool(found)
        return found

    def _foreseen(self, belief: ParticleBelief) -> Cloud | None:
        """Paths that have never been moved, if the readings are few and enough such paths get through them."""
        if len(belief.readings) > _MOST_NOISY_REPLAYED or not self.renewal.origins:
            return None
        with suppress(DivergedError):
            cloud = self.renewal.foreseen(belief.readings)
            if self._first_ancestors(cloud) > _FEWEST_PASTS and cloud.variance < 1 / _FEWEST_PASTS:
                self._counts["kernel_updates"] += 1
                # Its copies have had all the readings in which to part, so they are not young.
                return cloud._replace(genealogy=replace(cloud.genealogy, age=cloud.genealogy.age + _YOUNG))
        return None

    def _doubted(self, plain: Cloud, moved: Cloud) -> list[str]:
        """The events that a move within Gaussians may have made untrue: any, if hardly a path had been there."""
        extremes = [one.name for one in self.scenario.system.rules.extremes]
        if plain.share * len(plain.weights) < _FEWEST_PASTS:
            return extremes + list(dict.fromkeys(event.name for event in self.renewal.watchers))
        undecided = (name for one in (plain, moved) for name in self.renewal.undecided(one.particles))
        return extremes + list(dict.fromkeys(undecided))

    def _second_opinion(self, belief: ParticleBelief, cloud: Cloud) -> tuple[Cloud, Draws | None] | None:
        """Paths from the start that explain all the readings far better, as they do if an early one was wild."""
        noisy = self.scenario.system.is_random
        if not 1 < len(belief.readings) <= (_MOST_NOISY_REPLAYED if noisy else _MOST_REPLAYED):
            return None
        with suppress(DivergedError):
            if self.renewal.origins:
                other, starts = self.renewal.replayed(belief.readings)
                if other.log - cloud.log > 3 * np.sqrt(other.variance + cloud.variance):
                    self._counts["kernel_updates"] += 1
                    return other, None if noisy else starts
        return None

    def _resampled(self, belief: ParticleBelief) -> ParticleBelief:
        cloud = belief.cloud
        # The returned paths must carry weight too.
        if cloud.share >= RESAMPLED and cloud.weights[: self.scenario.particles].any():
            return belief
        if self._remembers and not belief.starts and self._first_ancestors(cloud) < _FEWEST_FIRST:
            cloud = self.renewal.restarted(cloud)
        self._counts["resamplings"] += 1
        return belief.of_cloud(cloud.resampled(self.generator)[0], belief.starts).changed(weighted=cloud.particles)

    def _refreshed(self, belief: ParticleBelief) -> ParticleBelief:
        """Renewed, if resampling has left few ancestors and noise has not parted their copies."""
        genealogy, moved = belief.genealogy, self.renewal.moved
        is_new = not belief.diversity / _RECHECKED < genealogy.diversity <= belief.diversity
        if genealogy.diversity > _WORN * self.scenario.ensemble or not is_new or self._replays(belief) or not moved:
            return belief
        enough = _PARTED if genealogy.age > _YOUNG else _YOUNG_PARTED
        if genealogy.parted(belief.particles.state[moved]) < enough and (found := self._renewed(belief, belief.cloud)):
            return replace(belief.of_cloud(found[0], None), diversity=np.inf)
        return belief.changed(diversity=genealogy.diversity)

    def _shift(self, prior: Cloud, after: Cloud) -> float:
        """How far the mean has moved, in the standard deviations of before."""
        region, points = self.scenario.system.region, prior.particles.state[: self.size]
        mean = region.moments(after.particles.state[: self.size], after.weights)[0]
        mean = region.about(points, prior.weights).wrapped(mean[:, None])
        return float(np.linalg.norm(Frame.of(*region.moments(points, prior.weights)[:2]).inward(mean)))


def _logs(reading: Reading, size: int, state: Array) -> Array:
    return reading.logs(state[:size])


def _fixed(logs: Logs, particles: Particles) -> Logs:
    return logs
