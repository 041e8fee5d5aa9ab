"""Gathers what each output time yields into a `Solution`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from api_schemas.initial import IndependentLaw
from api_schemas.result import Estimate, History, Notice, Settings, Timings
from proxflow.common.arrays import Array
from proxflow.densities.method import Account, Density, Simulation
from proxflow.laws.region import Region
from proxflow.outputs import checks
from proxflow.outputs.events import EventLog, Stderr
from proxflow.outputs.solution import Solution
from proxflow.outputs.statistics import Statistics, Summary
from proxflow.paths.planning.plan import draw_start
from proxflow.paths.regions import region_of


class Report:
    def __init__(self, simulation: Simulation) -> None:
        self._scenario, self._plan, self._paths, self._run = simulation
        with self._run.clock("paths"):
            self._statistics = Statistics(self._scenario, self._paths.weights, self._run)
        self._summaries: list[Summary] = []
        self._densities: list[Density] = []
        self._warnings: dict[str, Notice] = {}
        self._events, self._regions = EventLog(self._paths, self._scenario.particles), list[Region | None]()
        self._warn(*self._plan.warnings, checks.jump_ignored(self._scenario))
        self._first_moments = self._scenario.start.moments()
        plain = self._scenario.start.has_moments and not self._paths.system.rules.alters
        self._starts_as_given = plain or self._read_start()

    def _read_start(self) -> bool:
        """Whether the initial law has moments, and the walls and events have left them as they were."""
        paths, drawn = self._paths, draw_start(self._scenario)[0]
        self._warn(checks.start_moved(self._scenario, paths, drawn))
        if self._scenario.start.has_moments and not paths.system.rules.periods and np.array_equal(drawn, paths.points):
            return True
        self._first_moments = paths.moments()[:2]
        return False

    def turn_to(self, simulation: Simulation, stderr: Stderr | None) -> None:
        """The paths of one stretch of a filter. They have a `stderr` once an observation has weighed them."""
        self._plan, self._paths = simulation.plan, simulation.paths
        self._statistics.weigh(self._paths.weights, stderr)
        self._starts_as_given &= stderr is None

    def add(self, density: Density) -> None:
        """Records the time that the paths have reached."""
        self._warn(*density.warnings)
        with self._run.clock("paths"):
            summary = self._statistics.summarise(self._paths)
            self._warn(checks.coarse_mean_field(self._paths), checks.edge_crossed(self._scenario, self._paths))
            if self._paths.system.rules:
                self._events.add(self._paths, partial(self._statistics.stderr, paths=self._paths))
            region = region_of(self._paths) if density.is_bounded or self._paths.system.rules.alters else None
            self._regions.append(
                region if density.cuts is None else replace(region or self._paths.region, cuts=density.cuts)
            )
        exact = density.moments or (self._first_moments if self._starts_as_given and not self._paths.index else None)
        if exact is not None:
            summary.mean, summary.covariance = exact
            summary.mean_stderr = np.zeros_like(summary.mean)
        else:
            self._warn(checks.heavy_tails(summary.variance_error, self._statistics.effective_size, self._paths.time))
        self._warn(checks.inaccurate_density(density.error, self._paths.time))
        self._warn(checks.tolerance_missed(self._scenario, density.error, self._paths.time))
        self._summaries.append(summary)
        self._densities.append(density)
        if density.log_density is not None and self._paths.system.rules.stops:
            density.log_density[~self._paths.tally.moving[: self._scenario.particles]] = np.nan

    def solution(self, account: Account) -> Solution:
        scenario, request, densities = self._scenario, self._scenario.request, self._densities
        missing = np.full(scenario.particles, np.nan)
        asked = request.quantiles is not None
        estimates = self._stack("expectations").reshape(len(densities), len(scenario.expectations), 2)
        self._warn(*account.warnings)
        diagnostics = self._diagnostics(account)
        return Solution(
            states=scenario.system.names,
            times=np.array(request.times),
            points=self._stack("points"),
            weights=self._stack("weights"),
            log_density=np.array([missing if one.log_density is None else one.log_density for one in densities]),
            density_error=np.array([one.error for one in densities], float),
            mean=self._stack("mean"),
            mean_stderr=self._stack("mean_stderr"),
            covariance=self._stack("covariance"),
            history=self._history(account),
            settings=self._settings(account),
            diagnostics=diagnostics,
            warnings=list(self._warnings.values()),
            mixtures=[one.mixture for one in densities],
            functions=[one.function for one in densities] if any(one.function for one in densities) else None,
            chained=[one.chained for one in densities] if any(one.chained for one in densities) else None,
            marginal_knots=self._stack("knots"),
            quantile_levels=np.array(request.quantiles) if asked else None,
            quantiles=self._stack("quantiles") if asked else None,
            quantile_stderr=self._stack("quantile_stderr") if asked else None,
            expectations={name: Estimate(*estimates[:, k].T.copy()) for k, name in enumerate(scenario.expectations)},
            regions=self._regions if any(self._regions) else None,
            first_law=self._first_law(),
            **self._events.fields(),
            **account.fields,
            timings=self._timings(),
        )

    def _first_law(self) -> dict[str, Any] | None:
        initial, first = self._scenario.request.initial, self._densities[0]
        exact = first.notes.get("density_source") == "initial" and first.mixture is None
        return initial.model_dump(exclude_none=True) if exact and isinstance(initial, IndependentLaw) else None

    def _stack(self, name: str) -> Array:
        return np.array([getattr(summary, name) for summary in self._summaries])

    def _history(self, account: Account) -> History:
        later, (mean, covariance) = account.history or self._paths.history(), self._first_moments
        return History(
            np.r_[self._scenario.request.start_time, later.times],
            np.concatenate([mean[None], later.mean]),
            np.concatenate([covariance[None], later.covariance]),
        )

    def _settings(self, account: Account) -> Settings:
        scenario = self._scenario
        return Settings(
            method=scenario.request.method.model_dump(exclude_none=True) | account.settings,
            integrator=self._plan.stepper.integrator.name,
            step=self._plan.step,
            seed=scenario.seed,
            particles=scenario.particles,
            ensemble=scenario.ensemble,
            start_time=scenario.request.start_time,
        )

    def _timings(self) -> Timings:
        total, seconds = self._run.elapsed(), self._run.seconds
        if self._scenario.request.method.type == "samples":
            seconds["paths"] += seconds.pop("proximal", 0.0)
        return Timings(setup=seconds["setup"], paths=seconds["paths"], proximal=seconds["proximal"], total=total)

    def _diagnostics(self, account: Account) -> dict[str, Any]:
        plan = self._plan
        found: dict[str, Any] = {
            "steps": plan.grid.steps,
            "step_bias": None if plan.bias is None else float(plan.bias.estimate.max()),
            "step_bias_at_most": None if plan.bias is None else plan.bias.possibly,
            "substeps": self._paths.effort.substeps,
            "time_switches": len(plan.forcing.switches),
            "effective_ensemble": self._statistics.effective_size,
        }
        if edges := plan.stepper.care.edges:
            found["edges"] = "; ".join(edge.plane.describe(self._scenario.system.names) for edge in edges)
        system = self._paths.system
        if recrossed := [event.name for event in system.rules.events if system.rules.recrosses(event, system.states)]:
            found["counted_once"] = recrossed
        if system.negative_root is not None:
            found["negative_root_share"] = self._negative_root_share()
            self._warn(checks.negative_root(found["negative_root_share"]))
        names = dict.fromkeys(name for density in self._densities for name in density.notes)
        by_time = {name: [density.notes.get(name) for density in self._densities] for name in names}
        return found | account.diagnostics | by_time

    def _negative_root_share(self) -> float:
        return float(self._paths.state[-1] @ self._paths.weights)

    def _warn(self, *notices: Notice | None) -> None:
        """The first warning with each code is kept."""
        for notice in filter(None, notices):
            self._warnings.setdefault(notice.code, notice)
