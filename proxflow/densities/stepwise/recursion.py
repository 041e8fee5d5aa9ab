"""Runs the recursion: after each step of the points, one proximal update of the density values on them."""

import time

import numpy as np

from api_schemas import methods as schemas
from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.densities.method import Account, Density, Simulation
from proxflow.densities.stepwise.form import Form, Steps, Terms
from proxflow.densities.stepwise.normalise import mean_log_density, overlap
from proxflow.densities.stepwise.update import proximal_update
from proxflow.errors import SolveError
from proxflow.kernels.coupling import Coupling
from proxflow.laws.initial import Start

_TIMED_SPANS = 200


class Recursion:
    def __init__(self, simulation: Simulation, options: schemas.StepwiseMethod, form: Form, first_law: Start) -> None:
        self.scenario, self.plan, self.paths, self.run = simulation
        self.options, self.form, self.first_law = options, form, first_law
        self.warnings: list[Notice] = []
        count = self.scenario.particles
        self.epsilon = self.options.epsilon or self._default_epsilon()
        self.coupling = Coupling(count, self.scenario.system.dimension)
        self.log_values = self.first_law.log_density(self._points().T) - self.form.log_stretch(self._points())
        self.log_values -= self.log_values.max()
        self.log_z, self.scaled = np.zeros(count), np.empty(0)
        self.iterations, self.most_iterations, self.unconverged, self.residual = 0, 0, 0, 0.0
        self.seconds = np.zeros((2, min(_TIMED_SPANS, self.plan.grid.steps)))

    def move(self, stop: int) -> None:
        paths = self.paths
        while paths.index < stop:
            first, field = paths.index, paths.values()[2:]
            with self.run.clock("paths"):
                points = paths.trace(
                    min(stop, first + 1 + 2**27 // self.scenario.particles**2), self.scenario.particles
                )
            steps = Steps(points, *paths.grid.step_at(np.arange(first, paths.index)), field)
            self._update(self.form.terms(steps), first)

    def density(self, output: int) -> Density:
        if self.paths.index == 0:
            return Density(self.first_law.log_density(self._points().T), error=0.0)
        return self._normalised(self.paths.grid.step_at(self.paths.index - 1)[1])

    def account(self) -> Account:
        diagnostics = {
            "iterations": self.iterations,
            "most_iterations": self.most_iterations,
            "unconverged_updates": self.unconverged,
            "residual": self.residual,
            "log_domain_updates": self.coupling.precise_updates,
            "update_seconds": (self.seconds[0] / self.seconds[1]).tolist(),
        }
        return Account({"epsilon": self.epsilon}, diagnostics)

    def _points(self) -> Array:
        return self.paths.points[:, : self.scenario.particles]

    def _update(self, terms: Terms, first: int) -> None:
        options, width = self.options, np.sqrt(self.epsilon)
        old, new = np.ascontiguousarray(terms.old / width), np.ascontiguousarray(terms.new / width)
        self._check_finite(old, new, terms.energy)
        # A constant in the energy changes nothing but the scale of z, and would cost sweeps to take up.
        energies = terms.energy - terms.energy.mean(axis=1, keepdims=True)
        for step, r in enumerate((1 / (1 + terms.stiffness * self.epsilon)).tolist()):
            started = time.perf_counter()
            self.coupling.between(old[step], new[step], self.log_values)
            self.log_values, scaling = proximal_update(
                self.coupling, energies[step], r, self.log_z, options.tolerance, options.max_iterations
            )
            self.log_z = scaling.log_z
            self.run.report()
            self._count(first + step, scaling.iterations, scaling.residual, time.perf_counter() - started)
        self.scaled = new[-1]
        self._check_finite(self.log_values)

    def _count(self, index: int, iterations: int, residual: float, seconds: float) -> None:
        self.iterations += iterations
        self.most_iterations, self.residual = (
            max(self.most_iterations, iterations),
            max(self.residual, residual),
        )
        span = index * self.seconds.shape[1] // self.plan.grid.steps
        self.seconds[0, span] += seconds
        self.seconds[1, span] += 1
        if residual >= self.options.tolerance:
            self.unconverged += 1
            self._warn(
                "not_converged",
                f"An update reached `max_iterations` at t = {self.paths.grid.time_at(index + 1):.6g}, with a "
                f"residual of {residual:.2g}. Raise `max_iterations` or `epsilon`, or reduce `step`.",
            )

    def _normalised(self, size: Array) -> Density:
        """The constant is the one that gives ϱ the mean log of a normalised kernel sum over the points."""
        points, cover = self._points(), overlap(self.scaled)
        stretch = self.form.log_stretch(points)
        in_cost_units = len(points) / 2 * np.log(self.epsilon) - self.form.log_cost_stretch(float(size))
        level = cover.log_density - in_cost_units + np.mean(stretch)
        if cover.others < 0.5 or cover.coverage > 0.5:
            self._warn_of_coupling(diagonal=cover.others < 0.5)
            level = mean_log_density(points)
        logs = self.log_values + stretch
        logs += level - logs.mean()
        self._check_finite(logs)
        return Density(logs, notes={"kernel_neighbours": cover.others}, warnings=list(self.warnings))

    def _warn_of_coupling(self, diagonal: bool) -> None:
        code, cause, change = (
            ("diagonal_coupling", "reaches almost no other point, so each keeps its initial value", "Raise")
            if diagonal
            else (
                "flat_coupling",
                "is wider than the cloud, so all points get nearly the same value",
                "Reduce",
            )
        )
        self._warn(
            code,
            f"At t = {self.paths.time:.6g} the recursion's kernel {cause}. Do not rely on `log_density`. "
            f"{change} `epsilon`, or use the `mixture` method.",
        )

    def _warn(self, code: str, message: str) -> None:
        if all(warning.code != code for warning in self.warnings):
            self.warnings.append(Notice(code=code, message=message))

    def _default_epsilon(self) -> float:
        """The square of Silverman's bandwidth for the cloud at the last time, as the pilot found it."""
        last = self.paths if self.plan.bias is None else self.plan.bias.last
        cloud = self.form.coordinates(last.points, last.time)
        size, count = self.scenario.system.dimension, self.scenario.particles
        return float(cloud.var(axis=1).mean() * (4 / ((size + 2) * count)) ** (2 / (size + 4)) / 2)

    def _check_finite(self, *arrays: Array) -> None:
        if not all(np.isfinite(array).all() for array in arrays):
            raise SolveError(
                f"The recursion's cost or potential is not finite by t = {self.paths.time:.6g}. "
                "Check the potential's domain and `epsilon`, or use the `mixture` method.",
                "stepwise_failed",
            )
