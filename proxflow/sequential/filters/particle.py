"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993). It takes every model.

    xᵢ ~ p(x | xᵢ before),    wᵢ ← wᵢ p(y | xᵢ)/Z,    Z = Σ wᵢ p(y | xᵢ)

The product of the Z is the likelihood. The paths are resampled once the effective sample size 1/Σwᵢ² is under half
their number. `Degeneracy` steps in where that would leave too few distinct ones.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.densities.method import Account
from proxflow.errors import DivergedError
from proxflow.laws.gaussians import Frame
from proxflow.laws.initial import Start
from proxflow.outputs.checks import approximate_events, depleted_ensemble
from proxflow.paths.particles import Particles
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Innovation, Moments, Records
from proxflow.sequential.filters.bootstrap import CompiledStops, PlainSensor, Reached, plain_stops
from proxflow.sequential.filters.degeneracy import Degeneracy
from proxflow.sequential.filters.particle_belief import ParticleBelief
from proxflow.sequential.filters.paths import PathFilter
from proxflow.sequential.particles.cloud import RESAMPLING_SHARE, Cloud
from proxflow.sequential.particles.conflict import ConflictTest
from proxflow.sequential.particles.exact import ExactReadings
from proxflow.sequential.particles.genealogy import Genealogy, Inherited
from proxflow.sequential.particles.tempering import Draws
from proxflow.sequential.readings import GaussianReading, Reading
from proxflow.sequential.readings.gaussian import stacked
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Change, Stop

_UNEXPLORED = 10
"""Effective paths under which a reading has gone where the ensemble was not."""


class _Weighed(NamedTuple):
    """The paths given one reading, before any resampling."""

    belief: ParticleBelief
    """It lists the reading, and its paths are still as they were."""
    plain: Cloud
    """The paths weighted by the likelihood alone."""
    cloud: Cloud
    """The same, or what a remedy for degeneracy has put in their place."""
    starts: Draws | None
    effective: float


class ParticleFilter(PathFilter):
    """The `particle` filter, whose belief is a `ParticleBelief`."""

    name = "particle"
    stretch = 256

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        self._degeneracy = Degeneracy(scenario, setup, self.propagator, self.generator)
        self.rejuvenation = self._degeneracy.rejuvenation
        self._conflicts = {sensor: ConflictTest(self.size) for sensor in scenario.sensors}
        self._exact = ExactReadings(scenario, self.rejuvenation.moved)
        self._plain_sensor = PlainSensor(scenario, setup.predicts)
        self._resamplings = 0
        self._depleted: Notice | None = None
        self._approximate: Notice | None = None
        self._is_plain = not scenario.start_error

    def start(self) -> ParticleBelief:
        particles = self.launch().particles
        inherited = None
        if error := self.scenario.start_error:
            inherited = Inherited.of_start(self.rejuvenation.observed(particles), particles.weights, error)
        genealogy = Genealogy.of(particles.weights, self.generator, inherited)
        return ParticleBelief(particles, self.scenario.start, None, genealogy)

    def resume(self, particles: Particles, law: Start | None) -> ParticleBelief:
        """Starts from independent draws of another filter's law."""
        self._is_plain = False
        return ParticleBelief(particles, law, None, Genealogy.of(particles.weights, self.generator))

    def run(self, belief: ParticleBelief, stops: list[Stop]) -> tuple[ParticleBelief, Records]:
        """Takes plain stops in a kernel, and the others step by step. Both ways give the same numbers."""
        records = Records([], [])
        while stops:
            with self.setup.run.clock("paths"):
                belief, done = self._run_plain_stops(belief, stops, records)
            if not done:
                belief, (innovations, history, _) = super().run(belief, stops[: (done := 1)])
                records.innovations.extend(innovations)
                records.history.extend(history)
            self.report(stops[done - 1])
            stops = stops[done:]
        return belief, records

    def _run_plain_stops(
        self, belief: ParticleBelief, stops: list[Stop], records: Records
    ) -> tuple[ParticleBelief, int]:
        """Returns the belief, and the number of stops that it has finished."""
        plain = [] if self._degeneracy.can_rerun(belief) else plain_stops(stops, self.scenario)
        times = np.array([stop.time for stop in plain])
        schemes = self.schemes
        if not plain or not (plan := self.propagator.plain_plan(belief.particles.time, times)):
            return belief, 0
        plain = plain[: times.searchsorted(plan.grid.edges[-1], "right")]
        compiled = CompiledStops(self.propagator, plan, plain, self._plain_sensor, self.setup.run)
        while compiled.done < len(plain) and self.schemes is schemes:
            known = len(records.innovations)
            thresholds = self._degeneracy.thresholds(belief)
            reached = compiled.follow(belief.cloud, belief.checked_at, thresholds, self.generator, records)
            belief = self._after(belief, reached, records.innovations[known:])
            if not reached.predicted:
                break
            belief = self.arrive(belief, plain[compiled.done], records)
            compiled.done += 1
            self.setup.run.report()
        return belief, compiled.done

    def _after(self, belief: ParticleBelief, reached: Reached, innovations: list[Innovation]) -> ParticleBelief:
        """The belief where the kernel has left off."""
        if not innovations and not reached.predicted:
            return belief
        self._resamplings += reached.resamplings
        for one in innovations:
            self._note_depletion(one.effective, one.reading.time)
        readings = belief.readings_with(*(one.reading for one in innovations))
        belief = belief.of_cloud(reached.cloud, belief.starts)
        belief = belief.changed(readings=readings, checked_at=reached.checked, predicted=None, taken=(), weighted=None)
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
            return self._update(self._degeneracy.diversified(belief) if reading.is_used else belief, reading)

    def change(self, belief: ParticleBelief, change: Change) -> ParticleBelief:  # type: ignore[override]
        self._degeneracy.has_met_change = True
        return replace(super().change(belief, change), before=None)

    def covariance(self, belief: ParticleBelief, offsets: Array) -> Array:
        return belief.genealogy.covariance(belief.particles.weights, offsets)

    def is_plain(self, belief: ParticleBelief) -> bool:
        return self._is_plain and not self._degeneracy.has_met_change and not belief.readings

    def account(self, belief: ParticleBelief) -> Account:
        return Account(
            diagnostics=self.diagnostics() | {"resamplings": self._resamplings} | self._degeneracy.counts,
            warnings=[*filter(None, [self._depleted, self._approximate]), *self.propagator.warnings],
            log_likelihood_stderr=np.sqrt(belief.cloud.variance) if belief.readings else 0.0,
        )

    def _update(self, belief: ParticleBelief, reading: Reading) -> tuple[ParticleBelief, Innovation]:
        prior = belief.cloud
        degeneracy = self._degeneracy
        points = prior.particles.state[: self.size]
        predicts = self.setup.predicts or not reading.is_used
        logs, prediction = (
            reading.logs_and_prediction(points, prior.weights) if predicts else (reading.logs(points), None)
        )
        if not reading.is_used:
            return belief, Innovation(reading, 0.0, degeneracy.effective_paths(prior), prediction)
        belief, plain, cloud, starts, effective = self._taken_in(belief, reading, logs)
        is_far = reading.has_heavy_tails and plain.effective_share * len(logs) <= _UNEXPLORED
        test = self._conflicts[reading.sensor]
        conflicts = reading.has_heavy_tails and test.fails(reading, cloud.particles, is_far)
        if conflicts and (rerun := degeneracy.likelier_rerun(belief, cloud)):
            cloud, starts = rerun
            conflicts = test.fails(reading, cloud.particles, is_far)
        # In a conflict, the paths have gone only a part of the way.
        shift = 0.0 if not is_far else np.inf if conflicts else self._shift(prior, cloud)
        if degeneracy.regularised_at == reading.time and (events := degeneracy.events_at_risk(plain, cloud)):
            if unmoved := degeneracy.by_lookahead(belief):
                cloud = unmoved
                starts = None
                effective = degeneracy.effective_paths(cloud)
            else:
                self._approximate = self._approximate or approximate_events(events, reading.time)
        if exact := [one for one in belief.taken if isinstance(one, GaussianReading) and one.is_exact]:
            cloud = cloud.with_state(self._exact.projected(stacked(exact), cloud.particles))
            self.propagator.lose_density()
        self._note_depletion(effective, reading.time)
        innovation = Innovation(reading, cloud.log - prior.log, effective, prediction, shift, conflicts)
        return self._resampled(belief.of_cloud(cloud, starts)), innovation

    def _taken_in(self, belief: ParticleBelief, reading: Reading, logs: Array) -> _Weighed:
        """An exact reading is given a small error, which shrinks until it no longer matters."""
        if not isinstance(reading, GaussianReading) or not reading.is_exact:
            return self._weighed(belief, reading, logs)
        relaxed: GaussianReading | None = self._exact.relaxed(reading, belief.particles)
        while relaxed:
            found = self._weighed(belief, relaxed, relaxed.logs(belief.particles.state[: self.size]))
            relaxed = self._exact.tightened(relaxed, found.cloud.particles, found.effective)
        return found

    def _weighed(self, belief: ParticleBelief, reading: Reading, logs: Array) -> _Weighed:
        if not logs.max() < np.inf and not np.where(belief.particles.weights > 0, logs, 0).max() < np.inf:
            raise reading.not_finite()
        belief = belief.changed(readings=belief.readings_with(reading), taken=(*belief.taken, reading))
        plain = belief.cloud.weighed(logs)
        found = _Weighed(belief, plain, *self._degeneracy.weighed(belief, plain, reading))
        if not np.isfinite(found.cloud.log):
            raise reading.impossible()
        return found

    def _resampled(self, belief: ParticleBelief) -> ParticleBelief:
        cloud = belief.cloud
        # The returned paths must carry weight too.
        if cloud.effective_share >= RESAMPLING_SHARE and cloud.weights[: self.scenario.particles].any():
            return belief
        if (least := self._degeneracy.restart_threshold(belief)) and cloud.effective_first < least:
            cloud = self.rejuvenation.restarted(cloud)
        self._resamplings += 1
        return belief.of_cloud(cloud.resampled(self.generator)[0], belief.starts).changed(weighted=cloud.particles)

    def _note_depletion(self, effective: float, time: float) -> None:
        self._depleted = self._depleted or depleted_ensemble(effective, self.scenario.ensemble, time)

    def _shift(self, prior: Cloud, after: Cloud) -> float:
        """How far the mean has moved, as a Mahalanobis distance under the prior."""
        region = self.scenario.system.region
        points = prior.particles.state[: self.size]
        mean = region.moments(after.particles.state[: self.size], after.weights)[0]
        mean = region.about(points, prior.weights).wrapped(mean[:, None])
        return float(np.linalg.norm(Frame.of(*region.moments(points, prior.weights)[:2]).inward(mean)))
