"""Gathers what each output time yields into a `Solution`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from api_schemas.initial import IndependentLaw
from api_schemas.result import Estimate, History, LawErrors, Notice, Settings, Timings
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.method import Account, Density, Simulation
from proxflow.laws.region import Region
from proxflow.outputs import checks
from proxflow.outputs.entropy import EntropyLog
from proxflow.outputs.events import EventLog
from proxflow.outputs.resets import ResetLog
from proxflow.outputs.shared_noise import shared_density_error
from proxflow.outputs.solution import Solution
from proxflow.outputs.statistics import Statistics, Stderr, Summary
from proxflow.outputs.studies import RegionLog
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planning.plan import draw_start
from proxflow.paths.regions import region_of
from proxflow.paths.replicas import Replicas
from proxflow.requests.scenario import Scenario

_EXACT = 1e-6
"""The variance of a standardised moment under which a law counts as exact."""


class Output(NamedTuple):
    """Paths that have reached an output time, and their density."""

    simulation: Simulation
    density: Density
    stderr: Stderr | None = None
    """For paths that are not those of a plain forecast."""
    errors: tuple[Array, float] | None = None
    """Of a filter's paths: the covariance of their mean, and the variance of a standardised moment of higher order."""
    values: Mapping[str, Array] | None = None
    """Of the expectations on the paths, if those have parameters of their own."""
    planes: Mapping[str, Array] | None = None
    """The same for the regions."""


class Report:
    """Takes the outputs in order of time, runs the checks on each, and makes the `Solution` at the end."""

    def __init__(self, scenario: Scenario, run: Run, launch: Callable[[], Ensemble]) -> None:
        """`launch` gives the paths at the start."""
        self._scenario = scenario
        self._run = run
        with run.clock("paths"):
            self._statistics = Statistics(scenario, run)
        self._summaries: list[Summary] = []
        self._densities: list[Density] = []
        self._warnings: dict[str, Notice] = {}
        self._events = EventLog(scenario, self._statistics)
        self._walls = list[Region | None]()
        self._regions = RegionLog(scenario)
        self._entropy = EntropyLog(scenario) if scenario.request.entropy else None
        self._tables = checks.TableCheck(scenario) if scenario.request.model.tables else None
        self._law_errors: list[tuple[Array, float]] = []
        self._resets = ResetLog(scenario)
        self._warn(checks.jump_ignored(scenario), *(scenario.long_run.warnings if scenario.long_run else ()))
        self._first_moments = scenario.start.moments()
        plain = scenario.start.has_moments and not scenario.system.rules.alters
        self._starts_as_given = plain or self._read_start(launch())

    def _read_start(self, paths: Ensemble) -> bool:
        """Whether the initial law has moments, and the walls and events have left them as they were."""
        drawn = draw_start(self._scenario)[0]
        self._warn(checks.start_moved(self._scenario, paths, drawn))
        if self._scenario.start.has_moments and not paths.system.rules.periods and np.array_equal(drawn, paths.points):
            return True
        self._first_moments = paths.moments()[:2]
        return False

    def revise(self, first_moments: tuple[Array, Array], warnings: Sequence[Notice]) -> None:
        """With what a smoother has found."""
        self._first_moments = first_moments
        self._warn(*warnings)

    def add(self, output: Output) -> None:
        (_, self._plan, paths, _), density, stderr, *_ = output
        self._paths = paths
        self._warn(*self._plan.warnings, *density.warnings)
        with self._run.clock("paths"):
            self._statistics.weigh(paths.weights, stderr)
            self._count_shared_noise(paths, density)
            summary = self._statistics.summarise(paths, output.values)
            self._warn(checks.coarse_mean_field(paths), checks.edge_crossed(self._scenario, paths))
            self._warn(checks.brief_unresolved(paths, self._plan.forcing, density.moments is None))
            if paths.system.rules:
                self._events.add(paths)
            self._regions.add(paths, output.planes)
            self._warn(self._tables.outside_table(paths) if self._tables else None)
            region = region_of(paths) if density.is_bounded or paths.system.rules.alters else None
            self._walls.append(region if density.cuts is None else replace(region or paths.region, cuts=density.cuts))
        if self._entropy:
            with self._run.clock("proximal"):
                self._entropy.add(paths, density, self._walls[-1], self._statistics)
        as_given = self._starts_as_given and not paths.index and stderr is None
        exact = density.moments or (self._first_moments if as_given else None)
        if exact is not None:
            summary.mean, summary.covariance = exact
            summary.mean_stderr = np.zeros_like(summary.mean)
        else:
            self._warn(checks.heavy_tails(summary.tails, self._peaks, paths.time))
        if self._scenario.sensors:
            error = _law_error(density, summary.covariance, output.errors)
            self._law_errors.append(self._resets.add(paths, density, error))
            effective = self._statistics.effective_size if stderr and not exact else None
            self._warn(checks.depleted_ensemble(effective, len(paths.weights), paths.time))
        self._warn(checks.inaccurate_density(density.whole_error, paths.time))
        self._warn(checks.tolerance_missed(self._scenario, density.whole_error, paths.time))
        self._summaries.append(summary)
        self._densities.append(density)
        if density.log_density is not None and paths.system.rules.stops:
            density.log_density[~paths.tally.moving[: self._scenario.particles]] = np.nan

    def _count_shared_noise(self, paths: Ensemble, density: Density) -> None:
        """Under a mean field."""
        scenario = self._scenario
        statistics = self._statistics
        if not paths.system.mean_field or not statistics.is_random(paths):
            return
        replicas = statistics.replicas = statistics.replicas or Replicas(scenario, self._plan, self._run)
        replicas.follow(paths)
        if density.error is not None and density.notes.get("density_source") not in ("initial", "linear"):
            states = scenario.density_states or list(range(scenario.system.dimension))
            density.shared_error = shared_density_error(paths, replicas, states)

    def solution(self, account: Account, **fields: Any) -> Solution:
        """With further `fields` of its own."""
        scenario = self._scenario
        request = self._scenario.request
        densities = self._densities
        missing = np.full(scenario.particles, np.nan)
        asked = request.quantiles is not None
        regions = self._regions.records(self._paths)
        self._warn(*account.warnings, self._regions.warning)
        diagnostics = self._diagnostics(account)
        return Solution(
            states=scenario.system.names,
            times=np.array(request.times),
            points=self._stack("points"),
            weights=self._stack("weights"),
            log_density=np.array([missing if one.log_density is None else one.log_density for one in densities]),
            density_error=np.array([one.whole_error for one in densities], float),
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
            expectations={name: self._estimate(index) for index, name in enumerate(scenario.expectations)},
            regions=regions,
            walls=self._walls if any(self._walls) else None,
            sections=[one.section for one in densities] if scenario.density_states else None,
            law_errors=LawErrors(*map(np.array, zip(*self._law_errors, strict=True))) if self._law_errors else None,
            first_law=self._first_law(),
            after_then=self._resets.record(),
            **self._events.fields(),
            **(self._entropy.fields() if self._entropy else {}),
            **fields,
            timings=timings_of(self._run, request.method.type),
        )

    def _estimate(self, index: int) -> Estimate:
        rows = [summary.expectations[index] for summary in self._summaries]
        return Estimate(**{field: np.array([row[field] for row in rows]) for field in rows[0]})

    def _peaks(self) -> Array:
        """The largest size of each mean so far."""
        means = [self._first_moments[0], *(one.mean for one in self._summaries), *self._paths.history().mean]
        return np.abs(means).max(axis=0)

    def _first_law(self) -> dict[str, Any] | None:
        initial = self._scenario.request.initial
        first = self._densities[0]
        exact = first.notes.get("density_source") == "initial" and first.mixture is None
        return initial.model_dump(exclude_none=True) if exact and isinstance(initial, IndependentLaw) else None

    def _stack(self, name: str) -> Array:
        return np.array([getattr(summary, name) for summary in self._summaries])

    def _history(self, account: Account) -> History:
        later = account.history or self._paths.history()
        mean, covariance = self._first_moments
        return History(
            np.concatenate(([self._scenario.request.start_time], later.times)),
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
            time_unit=scenario.request.time_unit,
            time_origin=scenario.request.time_origin,
            smooth=scenario.request.smooth and bool(scenario.sensors),
        )

    def _diagnostics(self, account: Account) -> dict[str, Any]:
        plan = self._plan
        found: dict[str, Any] = {
            "steps": plan.grid.steps,
            "step_bias": None if plan.bias is None else float(plan.bias.estimate.max()),
            "step_bias_at_most": None if plan.bias is None else plan.bias.upper_bound,
            "substeps": self._paths.substeps,
            "time_switches": len(plan.forcing.switches),
            "effective_ensemble": self._statistics.effective_size,
        }
        if long_run := self._scenario.long_run:
            found |= {"stationary_source": long_run.source, "stationary_duration": long_run.duration}
        if edges := plan.stepper.substepping.edges:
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


def timings_of(run: Run, method: str) -> Timings:
    total = run.elapsed()
    seconds = run.seconds
    if method == "samples":
        seconds["paths"] += seconds.pop("proximal", 0.0)
    return Timings(setup=seconds["setup"], paths=seconds["paths"], proximal=seconds["proximal"], total=total)


def _law_error(density: Density, covariance: Array, errors: tuple[Array, float] | None) -> tuple[Array, float]:
    """The filter's own `errors`, and that of the Gaussians that a later job would start from."""
    error = density.notes.get("mixture_error") or (density.error if errors and density.mixture else None) or 0.0
    # It is shared among about d² standardised moments, as chains of jobs in one to four states bear out.
    added = error**2 / len(covariance) ** 2
    mean_covariance, variance = errors or (0 * covariance, 0.0)
    return (
        (mean_covariance + added * covariance, variance + added) if errors or added > _EXACT else (0 * covariance, 0.0)
    )
