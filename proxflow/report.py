"""Gathers what each output time yields into a `Result`."""

from typing import Any

import numpy as np

from api_schemas.result import Settings, Timings
from proxflow.arrays import Array
from proxflow.methods.base import Density, Method
from proxflow.models.jumps import any_change
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planner import Plan
from proxflow.result import Estimate, History, Result
from proxflow.run import Run
from proxflow.statistics import Statistics, Summary

_NEGATIVE_ROOT_SHARE = 0.001
_FIELD_ERROR = 0.05
_DENSITY_ERROR = 0.3
_VARIANCE_ERROR = 0.1


class Report:
    def __init__(self, method: Method, paths: Ensemble, plan: Plan, run: Run) -> None:
        self._method, self._problem, self._paths, self._plan, self._run = (
            method,
            method.problem,
            paths,
            plan,
            run,
        )
        self._statistics = Statistics(method.problem, paths.weights, run)
        self._summaries: list[Summary] = []
        self._densities: list[Density] = []
        self._check_jumps()

    def add(self, density: Density) -> None:
        """Records the time that the paths have reached."""
        with self._run.clock("paths"):
            summary = self._statistics.summarise(self._paths)
            self._check_field()
        exact = density.moments if self._paths.index else self._problem.start.moments()
        if exact is not None:
            summary.mean, summary.covariance = exact
            summary.mean_stderr = np.zeros_like(summary.mean)
        else:
            self._check_tails(summary)
        self._check_density(density)
        self._summaries.append(summary)
        self._densities.append(density)

    def result(self) -> Result:
        problem, request, densities = self._problem, self._problem.request, self._densities
        weights, missing = self._paths.weights[: problem.particles], np.full(problem.particles, np.nan)
        asked = request.quantiles is not None
        estimates = self._stack("expectations").reshape(len(densities), len(problem.expectations), 2)
        diagnostics = self._diagnostics()
        return Result(
            states=problem.system.names,
            times=np.array(request.times),
            points=self._stack("points"),
            weights=np.tile(weights / weights.sum(), (len(densities), 1)),
            log_density=np.array([missing if one.log_density is None else one.log_density for one in densities]),
            density_error=np.array([one.error for one in densities], float),
            mean=self._stack("mean"),
            mean_stderr=self._stack("mean_stderr"),
            covariance=self._stack("covariance"),
            history=self._history(),
            settings=self._settings(),
            diagnostics=diagnostics,
            warnings=list(self._run.warnings.values()),
            mixtures=[one.mixture for one in densities],
            marginal_knots=self._stack("knots"),
            quantile_levels=np.array(request.quantiles) if asked else None,
            quantiles=self._stack("quantiles") if asked else None,
            quantile_stderr=self._stack("quantile_stderr") if asked else None,
            expectations={name: Estimate(*estimates[:, k].T.copy()) for k, name in enumerate(problem.expectations)},
            timings=self._timings(),
        )

    def _stack(self, name: str) -> Array:
        return np.array([getattr(summary, name) for summary in self._summaries])

    def _history(self) -> History:
        later, (mean, covariance) = (
            self._method.exact_history() or self._paths.history(),
            self._problem.start.moments(),
        )
        return History(
            np.r_[self._problem.request.start_time, later.times],
            np.concatenate([mean[None], later.mean]),
            np.concatenate([covariance[None], later.covariance]),
        )

    def _settings(self) -> Settings:
        problem = self._problem
        return Settings(
            method=self._method.settings(),
            integrator=self._plan.stepper.integrator.name,
            step=self._plan.step,
            seed=problem.seed,
            particles=problem.particles,
            ensemble=problem.ensemble,
            start_time=problem.request.start_time,
        )

    def _timings(self) -> Timings:
        total, seconds = self._run.elapsed(), self._run.seconds
        if self._problem.request.method.type == "samples":
            seconds["paths"] += seconds.pop("proximal")
        return Timings(setup=seconds["setup"], paths=seconds["paths"], proximal=seconds["proximal"], total=total)

    def _diagnostics(self) -> dict[str, Any]:
        plan = self._plan
        found: dict[str, Any] = {
            "steps": plan.grid.steps,
            "step_bias": None if plan.bias is None else float(plan.bias.estimate.max()),
            "time_switches": len(plan.forcing.switches),
            "effective_ensemble": self._statistics.effective_size,
        }
        if self._paths.system.negative_root is not None:
            found["negative_root_share"] = self._check_roots()
        names = dict.fromkeys(name for density in self._densities for name in density.notes)
        by_time = {name: [density.notes.get(name) for density in self._densities] for name in names}
        return found | self._method.diagnostics() | by_time

    def _check_jumps(self) -> None:
        for field, nodes in self._problem.system.differentiated.items():
            if self._problem.jumps(nodes, any_change):
                self._run.warn(
                    "jump_ignored",
                    f"`{field}` jumps at some value of the state, and its derivative cannot show that, so the paths "
                    "do not feel the jump. If they should, replace it with a smooth step such as tanh(x/width).",
                )

    def _check_roots(self) -> float:
        share = float(self._paths.state[-1] @ self._paths.weights)
        if share > _NEGATIVE_ROOT_SHARE:
            self._run.warn(
                "negative_root",
                f"On {share:.1%} of the paths the diffusion took the root of a negative number, which counts as "
                "zero. If the state should stay positive, reduce `step` or check the parameters.",
            )
        return share

    def _check_field(self) -> None:
        paths, field = self._paths, self._paths.system.mean_field
        if field is not None and (error := field.error(paths.time, paths.points, paths.weights)) > _FIELD_ERROR:
            self._run.warn(
                "coarse_mean_field",
                f"At t = {paths.time:.6g} the interaction's pull is off by about {error:.0%}, because it is narrow "
                "or singular beside the spread of the cloud. Use a smoother or a polynomial `interaction`.",
            )

    def _check_tails(self, summary: Summary) -> None:
        gaussian = np.sqrt(2 / self._statistics.effective_size)
        if summary.variance_error > max(_VARIANCE_ERROR, min(5 * gaussian, 0.7 + gaussian / 2)):
            self._run.warn(
                "heavy_tails",
                f"At t = {self._paths.time:.6g} a few far paths make up much of a variance, which is uncertain by "
                f"{summary.variance_error:.0%} or more. Prefer `quantiles`, or raise `ensemble`. If the law should "
                "have no such tail, those paths met a pole or left the domain: try the `tamed` integrator, "
                "or guard the drift with max().",
            )

    def _check_density(self, density: Density) -> None:
        if density.error is not None and density.error > _DENSITY_ERROR:
            self._run.warn(
                "inaccurate_density",
                f"At t = {self._paths.time:.6g} the log density is off by about {density.error:.2f}. Use a larger "
                "`ensemble`, fewer states, or a smaller `step` if you gave one. The points and moments do not "
                "depend on the density.",
            )
