"""Gives the density at each output time by the most exact means that applies."""

from functools import cached_property

import numpy as np

from proxflow.arrays import Array
from proxflow.budget import HISTORY_INSTANTS
from proxflow.errors import DivergedError
from proxflow.gaussians import Frame, Mixture, cloud_moments, is_regular
from proxflow.initial import GaussianStart
from proxflow.methods.base import Density, Method
from proxflow.methods.mixture.fit import Fitter, most_components
from proxflow.methods.mixture.linearised import LinearFlow, Reference
from proxflow.methods.mixture.liouville import follows_volume, with_volume
from proxflow.methods.mixture.snapshots import Snapshot, Snapshots
from proxflow.methods.mixture.support import Support, describe_flat
from proxflow.methods.mixture.twins import Twins
from proxflow.models.system import System
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planner import Plan
from proxflow.result import History
from proxflow.run import Run

_NEARLY_LINEAR = 0.01
"""The largest gap between paths and their linearised twins at which one Gaussian is kept."""
_FEWEST_PATHS = 8
"""For each state and one more, the effective number of paths under which nothing can be fitted."""


class MixtureMethod(Method):
    @property
    def copies(self) -> int:
        return 16 if self.problem.system.is_linear else 16 + 4 * min(len(self.problem.request.times), 3)

    def system(self) -> System:
        return with_volume(self.problem.system) if self._follows_volume else self.problem.system

    def begin(self, paths: Ensemble, plan: Plan, run: Run) -> None:
        super().begin(paths, plan, run)
        problem, system, start = self.problem, self.problem.system, self.problem.start
        self._components = start.components(most_components(problem))
        self._first_logs = start.density.log_density(self._returned()) if start.density else None
        self._history: list[tuple[float, Array, Array]] = []
        self._flow = self._twins = self._snapshots = None
        if system.is_linear:
            self._flow = self._linear_flow(None)
        elif system.noises and system.mean_field is None and isinstance(start, GaussianStart) and len(start.law) == 1:
            self._twins = Twins(problem, plan, run)
        exact = system.is_linear and self._components is not None
        if not (exact or self._follows_volume or (not system.noises and start.density is None)):
            stops = [int(stop) for stop in plan.grid.index_of(problem.request.times)]
            self._snapshots = Snapshots(paths, stops)
            self._support, self._fitter = Support(problem, plan, run), Fitter(problem, paths, plan, run)

    def advance(self, output: int, stop: int) -> Density:
        if stop == 0:
            return self._at_start()
        with self.run.clock("paths"):
            behind = self._snapshots.advance(stop) if self._snapshots else []
            self.paths.advance(stop)
        moments = self._exact_moments() if self.problem.system.is_linear else None
        if self._follows_volume:
            density = self._along_paths(output)
        elif self._snapshots is None:
            density = self._exact()
        else:
            density = self._nearly_linear(stop) or self._fitted(output, behind)
        density.moments = moments
        return density

    def exact_history(self) -> History | None:
        return History(*map(np.array, zip(*self._history, strict=True))) if self._history else None

    @cached_property
    def _follows_volume(self) -> bool:
        return follows_volume(self.problem)

    def _returned(self) -> Array:
        return self.paths.points[:, : self.problem.particles].T

    def _at_start(self) -> Density:
        law = self.problem.start.density
        if law is None:
            return self._none("the initial law is singular or made of particles")
        stored = law if self.problem.system.noises and self._components else None
        return Density(self._first_logs, 0.0, stored, notes={"density_source": "initial"})

    def _along_paths(self, output: int) -> Density:
        assert self._first_logs is not None
        logs, bias = self._first_logs - self.paths.state[-1, : self.problem.particles], self.plan.bias
        error = 1.0 if bias is None else float(bias.of_integrals[output] + bias.along_paths[output])
        return Density(logs, error, notes={"density_source": "along_paths"})

    def _linear_flow(self, reference: Reference | None) -> LinearFlow:
        mean, covariance = self.problem.start.moments()
        start, time = Mixture(np.ones(1), mean[None], covariance[None]), self.problem.request.start_time
        return LinearFlow(self.problem.system, start, self.plan.forcing, time, self.run, reference)

    def _exact_moments(self) -> tuple[Array, Array]:
        assert self._flow is not None
        request, now = self.problem.request, self.paths.time
        instants = np.linspace(request.start_time, request.times[-1], HISTORY_INSTANTS)
        instants = np.unique(instants[(instants > self._flow.time) & (instants <= now)])
        found = self._flow.advance(np.union1d(instants, now))
        self._history += [(time, *moments) for time, moments in zip(instants, found, strict=False)]
        return found[-1]

    def _exact(self) -> Density:
        if self._flow is None or self._components is None or not self.problem.system.noises:
            return self._none("there is no noise, and the initial law has none")
        law = self._flow.carried(self._components)
        if not is_regular(law.covariances):
            rank = min(Frame.of(0 * law.means[0], one).rank for one in law.covariances[:16])
            return self._none(describe_flat(min(rank, law.means.shape[1] - 1), law.means.shape[1]))
        return Density(law.log_density(self._returned()), self._flow.error, law, notes={"density_source": "linear"})

    def _nearly_linear(self, stop: int) -> Density | None:
        if self._twins is None or self._components is None or not (gap := self._twins.gap(stop)) < _NEARLY_LINEAR:
            return None
        self._flow = self._flow or self._linear_flow(self._twins.centre)
        try:
            self._flow.advance(np.array([self.paths.time]))
        except DivergedError:  # The drift has no slope somewhere on the central path.
            self._twins = None
            return None
        law, error = self._flow.carried(self._components), gap + self._flow.error
        if not error < _NEARLY_LINEAR or not is_regular(law.covariances):
            return None
        return Density(law.log_density(self._returned()), error, law, notes={"density_source": "linearised"})

    def _fitted(self, output: int, behind: list[Snapshot]) -> Density:
        paths, size = self.paths, self.problem.system.dimension
        if 1 / (paths.weights @ paths.weights) < _FEWEST_PATHS * (size + 1):
            self.run.warn(
                "too_few_paths",
                "Too few paths carry weight to fit a density, so `log_density` is null. Raise `ensemble`.",
            )
            return Density()
        frame = Frame.of(*cloud_moments(paths.points, paths.weights))
        if reason := self._support.objection(paths, frame):
            return self._none(reason)
        bias = 1.0 if self.plan.bias is None else self.plan.bias.estimate[output]
        return self._fitter.fit(frame, behind, bias) or self._none("much of it is concentrated on points or surfaces")

    def _none(self, reason: str) -> Density:
        self.run.warn(
            "no_density",
            f"The law at t = {self.paths.time:.6g} has no density, because {reason}, so `log_density` is null "
            "there. Points, moments and marginals hold. For a density, give every state some noise or initial "
            "spread, or drop the states that others determine.",
        )
        return Density()
