"""Runs the recursion: after each step of the points, one proximal update of the density values on them."""

import time
from itertools import pairwise

import numpy as np

from api_schemas import methods as schemas
from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.densities.method import Account, Density, Simulation
from proxflow.densities.stepwise.form import Form, Steps, Terms
from proxflow.densities.stepwise.normalise import mean_log_density, overlap
from proxflow.densities.stepwise.update import Sweeps, Values
from proxflow.errors import SolveError
from proxflow.laws.initial import SampledStart
from proxflow.paths.planning.bias import Bias

_TIMED_SPANS = 200
_ROUND_ENTRIES = 2**25
"""The matrices Γ between two visits to the paths have so many entries in all. Their points then stay in cache."""


class Recursion:
    """The `Follower` of the `stepwise` method."""

    def __init__(self, simulation: Simulation, options: schemas.StepwiseMethod, form: Form) -> None:
        self.scenario, self.plan, self.paths, self.run = simulation
        self.options = options
        self.form = form
        self.warnings: list[Notice] = []
        self.epsilon = self.options.epsilon or self._default_epsilon()
        logs = self.scenario.start.log_density(self._points().T) - self.form.log_stretch(self._points())
        size = self.scenario.system.dimension
        self.values = Values(logs - logs.max(), size, options.tolerance, options.max_iterations)
        self.scaled = np.empty(0)
        self.iterations = 0
        self.most_iterations = 0
        self.unconverged = 0
        self.in_logs = 0
        self.residual = 0.0
        self.seconds = np.zeros((2, min(_TIMED_SPANS, self.plan.grid.steps)))

    def move(self, stop: int) -> None:
        paths = self.paths
        count = self.scenario.particles
        while (first := paths.index) < stop:
            with self.run.clock("paths"):
                points = paths.trace(min(stop, first + 1 + _ROUND_ENTRIES // count**2), count)
            steps = Steps(points, *paths.grid.step_at(np.arange(first, paths.index)), paths.fields)
            with self.values.assisted(self.run):
                self._update(self.form.terms(steps), first)

    def density(self, output: int) -> Density:
        if self.paths.index == 0:
            error = None if isinstance(self.scenario.start, SampledStart) else 0.0
            return Density(self.scenario.start.log_density(self._points().T), error)
        return self._normalised(self.paths.grid.step_at(self.paths.index - 1)[1])

    def account(self) -> Account:
        diagnostics = {
            "iterations": self.iterations,
            "most_iterations": self.most_iterations,
            "unconverged_updates": self.unconverged,
            "residual": self.residual,
            "log_domain_updates": self.in_logs,
            "update_seconds": (self.seconds[0] / self.seconds[1]).tolist(),
        }
        return Account({"epsilon": self.epsilon}, diagnostics)

    def _points(self) -> Array:
        return self.paths.points[:, : self.scenario.particles]

    def _update(self, terms: Terms, first: int) -> None:
        old = terms.old * self.epsilon**-0.5
        new = terms.new * self.epsilon**-0.5
        self._check_finite(old, new, terms.energy)
        # A constant in the energy changes nothing but the scale of z, and would cost sweeps to take up.
        energies = terms.energy - terms.energy.mean(axis=1, keepdims=True)
        exponents = 1 / (1 + terms.stiffness * self.epsilon)
        spans = (first + np.arange(len(old))) * self.seconds.shape[1] // self.plan.grid.steps
        done = []
        for low, high in pairwise([0, *np.flatnonzero(np.diff(spans)) + 1, len(old)]):
            started = time.perf_counter()
            done.append(self.values.update(*(part[low:high] for part in (old, new, energies, exponents))))
            self.seconds[:, spans[low]] += time.perf_counter() - started, high - low
            self.run.report()
        self._count(first, Sweeps(*map(np.concatenate, zip(*done, strict=True))))
        self.scaled = np.ascontiguousarray(new[-1])
        self._check_finite(self.values.logs)

    def _count(self, first: int, sweeps: Sweeps) -> None:
        self.iterations += int(sweeps.counts.sum())
        self.in_logs += int(sweeps.in_logs.sum())
        self.most_iterations = max(self.most_iterations, int(sweeps.counts.max()))
        self.residual = max(self.residual, float(sweeps.residuals.max()))
        if len(late := np.flatnonzero(sweeps.residuals >= self.options.tolerance)):
            self.unconverged += len(late)
            self._warn(
                "not_converged",
                f"An update reached `max_iterations` at t = {self.paths.grid.time_at(first + late[0] + 1):.6g}, with a "
                f"residual of {sweeps.residuals[late[0]]:.2g}. Raise `max_iterations` or `epsilon`, or reduce `step`.",
            )

    def _normalised(self, size: Array) -> Density:
        """The constant is the one that gives ϱ the mean log of a normalised sum of Γ over the points."""
        points = self._points()
        cover = overlap(self.scaled)
        stretch = self.form.log_stretch(points)
        in_cost_units = len(points) / 2 * np.log(self.epsilon) - self.form.log_cost_stretch(float(size))
        level = cover.log_density - in_cost_units + np.mean(stretch)
        if cover.others < 0.5 or cover.coverage > 0.5:
            self._warn_of_coupling(diagonal=cover.others < 0.5)
            level = mean_log_density(points)
        logs = self.values.logs + stretch
        logs += level - logs.mean()
        self._check_finite(logs)
        return Density(logs, notes={"kernel_neighbours": cover.others}, warnings=list(self.warnings))

    def _warn_of_coupling(self, diagonal: bool) -> None:
        if diagonal:
            cause = "reaches almost no other point, so each keeps its initial value"
        else:
            cause = "is wider than the cloud, so all points get nearly the same value"
        self._warn(
            "diagonal_coupling" if diagonal else "flat_coupling",
            f"At t = {self.paths.time:.6g} the recursion's kernel {cause}. Do not rely on `log_density`. "
            f"{'Raise' if diagonal else 'Reduce'} `epsilon`, or use the `mixture` method.",
        )

    def _warn(self, code: str, message: str) -> None:
        if all(warning.code != code for warning in self.warnings):
            self.warnings.append(Notice(code=code, message=message))

    def _default_epsilon(self) -> float:
        """The square of Silverman's bandwidth for the cloud at the last time, as the pilot found it."""
        last = self.plan.bias.last if isinstance(self.plan.bias, Bias) else self.paths
        cloud = self.form.coordinates(last.points, last.time)
        size = self.scenario.system.dimension
        count = self.scenario.particles
        return float(cloud.var(axis=1).mean() * (4 / ((size + 2) * count)) ** (2 / (size + 4)) / 2)

    def _check_finite(self, *arrays: Array) -> None:
        if not all(np.isfinite(array.sum()) for array in arrays):
            raise SolveError(
                f"The recursion's cost or potential is not finite by t = {self.paths.time:.6g}. "
                "Check the potential's domain and `epsilon`, or use the `mixture` method.",
                "stepwise_failed",
            )
