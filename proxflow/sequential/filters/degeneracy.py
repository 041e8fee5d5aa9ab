"""Tells when the bootstrap filter degenerates, and chooses the remedy.

- Weight degeneracy: a precise or surprising reading leaves the weight on a few paths. A model with no noise gets
  resample-move from its start. Otherwise the interval is run again as a `Bridge`, or failing that the reading is
  tempered in.
- Sample impoverishment: noise is too weak to separate the copies that resampling makes. The cloud is regularised.
- A conflict: under heavy tails, the paths have followed an early outlier. They are drawn again from the start.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import DivergedError
from proxflow.kernels.bootstrap import Thresholds
from proxflow.paths.particles import Particles
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import UnsuitedError
from proxflow.sequential.filters.particle_belief import MOST_RERUN, ParticleBelief
from proxflow.sequential.particles.bridge import Bridge
from proxflow.sequential.particles.cloud import RESAMPLING_SHARE, Cloud
from proxflow.sequential.particles.guide import Logs
from proxflow.sequential.particles.rejuvenation import Refit, Rejuvenation
from proxflow.sequential.particles.state_kinds import unreached_states
from proxflow.sequential.particles.tempering import Draws
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.readings import Reading, joined
from proxflow.sequential.setup import Setup

_FEW_SHARE = 0.15
_FEW = 1000
_LEAST_SHARE = 0.005
"""Weights are degenerate if the effective paths are under both this share and this number, or under the least share."""
_FEW_ANCESTORS = 0.15
"""The share of the paths under which the effective ancestors are so few that the cloud may be impoverished."""
_LEAST_WITHIN = 0.1
"""It then is, if less than this share of its variance lies among the copies of one ancestor."""
_RECHECK_FACTOR = 1.5
"""The factor by which the ancestors dwindle before that share is measured again."""
_YOUNG = 3
_LEAST_WITHIN_YOUNG = 0.001
"""Copies from no more resamplings than this have had little time to separate, and need only that share."""
_FEWEST_FIRST = 200
"""Effective first ancestors under which the errors of what is never forgotten are summed up, and counted afresh."""
_FEWEST_PASTS = 30
"""Effective paths under which a cloud does not show which pasts lead to a reading."""
_MOST_NOISY_RERUN = 8
"""`MOST_RERUN` for a model with noise, where few new runs fit as well as the old one."""


class Degeneracy:
    """The tests for degeneracy in one run of the particle filter, and the remedies."""

    def __init__(
        self, scenario: Scenario, setup: Setup, propagator: Propagator, generator: np.random.Generator
    ) -> None:
        self._scenario = scenario
        self._is_strict = setup.strict
        self._propagator = propagator
        self._generator = generator
        self.rejuvenation = Rejuvenation(scenario, propagator, generator, setup.run)
        unreached = unreached_states(scenario)
        self._mixes = set(unreached).isdisjoint(self.rejuvenation.moved)
        """Whether noise reaches every continuous state, so that copies separate in time."""
        self._remembers = bool(unreached or scenario.system.rules.events or scenario.system.rules.extremes)
        """Whether a path keeps something of its first ancestor for ever."""
        self._few = max(min(_FEW_SHARE * scenario.ensemble, _FEW), _LEAST_SHARE * scenario.ensemble)
        self.counts = dict.fromkeys(("bridges", "kernel_updates"), 0)
        self.has_met_change = False
        """Whether a `Change` has acted, after which paths at the start time no longer have the initial law."""
        self.regularised_at = np.nan
        """The time of the last reading at which the cloud was regularised."""

    def thresholds(self, belief: ParticleBelief) -> Thresholds:
        """Its tests, for the compiled loop."""
        count = self._scenario.ensemble
        moved = np.array(self.rejuvenation.moved, np.int64)
        return Thresholds(
            degenerate=float(self._few),
            degenerate_first=0.0 if self._mixes else self._few / 4,
            restart=self.restart_threshold(belief),
            resample=RESAMPLING_SHARE * count,
            few_ancestors=_FEW_ANCESTORS * count if len(moved) else 0.0,
            returned=self._scenario.particles,
            moved=moved,
            least_within=_LEAST_WITHIN,
            recheck_factor=_RECHECK_FACTOR,
        )

    def restart_threshold(self, belief: ParticleBelief) -> float:
        """The effective first ancestors under which a resampling restarts the genealogy, or 0."""
        return float(_FEWEST_FIRST if self._remembers and not belief.starts else 0)

    def effective_paths(self, cloud: Cloud) -> float:
        """The effective sample size, where copies that noise will never separate count as one path."""
        return cloud.effective_share * len(cloud.weights) if self._mixes else cloud.effective_first

    def can_rerun(self, belief: ParticleBelief) -> bool:
        """Whether a path is a function of its start, and short enough to run again."""
        short = len(belief.readings) <= MOST_RERUN
        return short and not self._scenario.system.is_random and self.rejuvenation.initial is not None

    def weighed(self, belief: ParticleBelief, plain: Cloud, reading: Reading) -> tuple[Cloud, Draws | None, float]:
        """The cloud given the reading, the draws of its starts if known, and its effective sample size.

        `plain` is the belief's cloud times the likelihood. It serves unless its weights are degenerate.
        """
        if not self.can_rerun(belief):
            if self._is_degenerate(plain):
                return self._least_noisy(belief, plain, reading)
        elif self.effective_paths(plain) < _FEW_ANCESTORS * len(plain.weights):
            with suppress(DivergedError):
                starts = belief.starts and belief.starts.take(belief.genealogy.first)
                cloud, starts = self.rejuvenation.resample_move(belief.readings, starts and (belief.cloud, starts))
                self.counts["kernel_updates"] += 1
                return cloud, starts, self.effective_paths(cloud)
            return self._least_noisy(belief, plain, reading)
        return plain, belief.starts, self.effective_paths(plain)

    def diversified(self, belief: ParticleBelief) -> ParticleBelief:
        """The belief, regularised if it is impoverished."""
        genealogy = belief.genealogy
        moved = self.rejuvenation.moved
        ancestors = genealogy.effective_ancestors
        is_checked = belief.checked_at / _RECHECK_FACTOR < ancestors <= belief.checked_at
        if ancestors > _FEW_ANCESTORS * self._scenario.ensemble or is_checked or self.can_rerun(belief) or not moved:
            return belief
        least = _LEAST_WITHIN if genealogy.age > _YOUNG else _LEAST_WITHIN_YOUNG
        is_impoverished = genealogy.within_share(belief.particles.state[moved]) < least
        if is_impoverished and (found := self._rejuvenated(belief, belief.cloud)):
            return replace(belief.of_cloud(found[0], None), checked_at=np.inf)
        return belief.changed(checked_at=ancestors)

    def events_at_risk(self, plain: Cloud, moved: Cloud) -> list[str]:
        """The events whose records regularisation may have made untrue. Any may be, if hardly a path had been there."""
        extremes = [one.name for one in self._scenario.system.rules.extremes]
        if plain.effective_share * len(plain.weights) < _FEWEST_PASTS:
            return extremes + list(dict.fromkeys(event.name for event in self.rejuvenation.state_events))
        undecided = (name for one in (plain, moved) for name in self.rejuvenation.undecided(one.particles))
        return extremes + list(dict.fromkeys(undecided))

    def by_lookahead(self, belief: ParticleBelief) -> Cloud | None:
        """Paths that were never regularised, if the readings are few and enough such paths get through them."""
        if len(belief.readings) > _MOST_NOISY_RERUN or not self.rejuvenation.initial:
            return None
        with suppress(DivergedError):
            cloud = self.rejuvenation.lookahead(belief.readings)
            if cloud.effective_first > _FEWEST_PASTS and cloud.variance < 1 / _FEWEST_PASTS:
                self.counts["kernel_updates"] += 1
                # Its copies have had all the readings in which to separate, so they are not young.
                return cloud._replace(genealogy=replace(cloud.genealogy, age=cloud.genealogy.age + _YOUNG))
        return None

    def likelier_rerun(self, belief: ParticleBelief, cloud: Cloud) -> tuple[Cloud, Draws | None] | None:
        """Paths from the start that explain all the readings far better, as they do if an early one was an outlier."""
        noisy = self._scenario.system.is_random
        if not 1 < len(belief.readings) <= (_MOST_NOISY_RERUN if noisy else MOST_RERUN):
            return None
        with suppress(DivergedError):
            if self.rejuvenation.initial:
                other, starts = self.rejuvenation.resample_move(belief.readings)
                if other.log - cloud.log > 3 * np.sqrt(other.variance + cloud.variance):
                    self.counts["kernel_updates"] += 1
                    return other, None if noisy else starts
        return None

    def _is_degenerate(self, cloud: Cloud) -> bool:
        is_few = cloud.effective_share * len(cloud.weights) < self._few
        return is_few or (not self._mixes and cloud.effective_first < self._few / 4)

    def _least_noisy(self, belief: ParticleBelief, plain: Cloud, reading: Reading) -> tuple[Cloud, None, float]:
        """Takes whichever of plain weights, a bridge and tempering gives the least noisy likelihood."""
        # Plain weights on a few paths cannot be trusted to show how few they are.
        found = [(self._equivalent_paths(belief, plain) / 4, plain)]
        if belief.before and self._scenario.system.is_random:
            with suppress(DivergedError):
                cloud = self._bridged(belief, joined(belief.taken))
                found.append((self._equivalent_paths(belief, cloud), cloud))
        if len(found) == 1 or not found[1][0] > self._few / 4:
            logs = partial(_logs, reading, self._scenario.system.dimension)
            with suppress(DivergedError):
                if tempered := self._rejuvenated(belief, belief.cloud, partial(_fixed, logs)):
                    found.append((self._equivalent_paths(belief, tempered[0]), tempered[0]))
        best = max(found, key=lambda one: one[0])[1]
        return best, None, self.effective_paths(plain) if best is plain else self._equivalent_paths(belief, best)

    def _equivalent_paths(self, belief: ParticleBelief, cloud: Cloud) -> float:
        """The number of independent paths whose likelihood would be as noisy as that of this reading."""
        return 1 / (max(cloud.variance - belief.cloud.variance, 0) + 1 / max(self.effective_paths(cloud), 1e-300))

    def _bridged(self, belief: ParticleBelief, reading: Reading) -> Cloud:
        before = belief.before
        assert before
        while True:
            plan = self._propagator.plan_for_tails(before.particles.time, reading.time)
            bridge = Bridge(self._propagator, plan, reading, self._generator)
            guide = bridge.guide(before.particles)
            cloud = before.weighed(guide(before.particles.state))
            if self._is_degenerate(cloud):
                cloud, guide = self._rejuvenated(belief, before, partial(bridge.guide, gradual=True)) or (cloud, guide)
            after = bridge.cross(cloud, guide)
            if not self._propagator.refine_steps(cloud.particles, after.particles._replace(time=reading.time)):
                self.counts["bridges"] += 1
                return after

    def _rejuvenated(
        self, belief: ParticleBelief, cloud: Cloud, refit: Refit | None = None
    ) -> tuple[Cloud, Logs] | None:
        """New paths for the cloud: exact ones if it still has the initial law, and otherwise regularised ones."""
        if self._is_strict:
            raise UnsuitedError(f"At t = {belief.particles.time:.6g} too few paths are left for so many states.")
        is_at_start = cloud.particles.time == self._scenario.request.start_time
        if refit and is_at_start and not cloud.log and not self.has_met_change and self.rejuvenation.initial:
            found: tuple[Cloud, Logs] | None = self.rejuvenation.guided_start(refit)
        else:
            found = self.rejuvenation.regularised(cloud, refit)
            self.regularised_at = belief.particles.time if found else self.regularised_at
        self.counts["kernel_updates"] += bool(found)
        return found


def _logs(reading: Reading, size: int, state: Array) -> Array:
    return reading.logs(state[:size])


def _fixed(logs: Logs, particles: Particles) -> Logs:
    return logs
