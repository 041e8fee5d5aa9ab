"""A linear equation, Gaussian errors on linear functions, and a start of Gaussians: a Kalman filter for each."""

from dataclasses import replace

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.common.run import Run
from proxflow.densities.contest import Contest
from proxflow.densities.linear_flow import LinearFlow
from proxflow.densities.method import Density
from proxflow.densities.mixture import no_density
from proxflow.densities.sources.base import describe_flat
from proxflow.errors import DivergedError, SolveError
from proxflow.expressions.graph import degree
from proxflow.filtering.launch import first_simulation
from proxflow.filtering.likelihoods import GaussianLikelihood
from proxflow.filtering.log import FilterLog
from proxflow.laws.gaussians import Frame, Mixture, is_regular, whitener
from proxflow.laws.initial import GaussianStart
from proxflow.models.sensor import GaussianErrors
from proxflow.outputs.report import Report
from proxflow.outputs.solution import Solution
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.grid import Grid
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario


def is_kalman(scenario: Scenario) -> bool:
    system, errors = scenario.system, scenario.sensor and scenario.sensor.errors
    if not isinstance(errors, GaussianErrors) or errors.periods.any() or degree(errors.function, system.states) > 1:
        return False
    gaussian = isinstance(scenario.start, GaussianStart) and len(scenario.start.law) <= most_components(scenario)
    return gaussian and system.is_linear and not system.rules


class KalmanFilter:
    """No path moves. The points of each output time are drawn from its exact law."""

    def __init__(self, scenario: Scenario, run: Run) -> None:
        assert scenario.sensor and isinstance(scenario.sensor.errors, GaussianErrors)
        self._scenario, self._sensor, self._noise, self._run = (
            scenario,
            scenario.sensor,
            scenario.sensor.errors.covariance,
            run,
        )
        self._likelihood = GaussianLikelihood(scenario.sensor, scenario.sensor.errors, scenario.system)
        self._first, self._log = first_simulation(Analysis(scenario, scenario.system, run)), FilterLog(scenario.sensor)
        self._flow, self._report = LinearFlow(self._first), Report(self._first)
        self._generator, self._noise_key = randomness(scenario, Stream.FILTER)

    def solve(self) -> Solution:
        request, start = self._scenario.request, self._scenario.start
        assert isinstance(start, GaussianStart)
        law, instants = start.law, set(self._log.instants(request.start_time, request.times[-1]).tolist())
        observed, outputs = {time: index for index, time in enumerate(self._sensor.times.tolist())}, set(request.times)
        stops = sorted({*instants, *observed, *outputs})
        with self._run.clock("proximal"):
            for done, time in enumerate(stops):
                law = self._predicted(law, time)
                if time in observed:
                    law = self._updated(law, observed[time])
                if time in instants:
                    self._log.add_moments(time, *law.moments())
                if time in outputs:
                    self._output(law, time)
                self._run.report(0.98 * done / len(stops))
        diagnostics = {"filter": "kalman", "steps": 0}
        return self._report.solution(self._log.account(0.0, diagnostics, self._scenario.system.dimension))

    def _predicted(self, law: Mixture, time: float) -> Mixture:
        law = self._flow.step(time, law) if time > self._flow.time else law
        if not np.isfinite(law.means.sum() + law.covariances.sum()):
            raise DivergedError(f"The exact moments are not finite at t = {time:.6g}. Use an earlier last time.")
        return law

    def _updated(self, law: Mixture, index: int) -> Mixture:
        measured, slopes = (
            self._likelihood.measured(index, law.means.T).T,
            self._likelihood.slopes(index, law.means[:1].T)[0],
        )
        if not np.isfinite(measured.sum() + slopes.sum()):
            raise SolveError(
                f"`observations.function` is not finite at t = {self._sensor.times[index]:.10g}.", "observation_failed"
            )
        spreads = slopes @ law.covariances @ slopes.T + self._noise
        predicted, log = Mixture(law.weights, measured, spreads).moments(), 0.0
        if (given := ~np.isnan(self._sensor.values[index])).any():
            gaps = (self._sensor.values[index] - measured)[:, given]
            law, log = _conditioned(law, slopes[given], self._noise[np.ix_(given, given)], gaps)
        self._log.add(index, log, self._scenario.ensemble, predicted)
        return law

    def _output(self, law: Mixture, time: float) -> None:
        scenario, plan = self._scenario, replace(self._first.plan, grid=Grid.of_counts(np.array([time]), np.empty(0)))
        with self._run.clock("paths"):
            points, weights = GaussianStart(law).ensemble(scenario.ensemble, self._generator)
        simulation = self._first._replace(
            plan=plan, paths=Ensemble(plan.stepper, plan.grid, points, weights, self._noise_key, self._run)
        )
        density = Density(moments=law.moments())
        if scenario.request.method.type == "mixture" and is_regular(law.covariances):
            density.log_density, density.error, density.mixture = (
                law.log_density(simulation.returned()),
                self._flow.error,
                law,
            )
            density.notes["density_source"] = "linear"
            density = Contest(simulation).with_fewer_components(density)
        elif scenario.request.method.type == "mixture":
            size = len(points)
            density.warnings = [
                no_density(
                    describe_flat(min(Frame.of(0 * points[:, 0], law.covariances[0]).rank, size - 1), size), time
                )
            ]
        self._report.turn_to(simulation, lambda offsets: float(np.linalg.norm(offsets) / len(offsets)))
        self._report.add(density)


def _conditioned(law: Mixture, slopes: Array, noise: Array, gaps: Array) -> tuple[Mixture, float]:
    """With the log likelihood. `gaps` has a row of measured less predicted for each Gaussian."""
    crossed = slopes @ law.covariances
    whiten, log_scales = whitener(crossed @ slopes.T + noise)
    scores, gains = whiten @ gaps[:, :, None], np.swapaxes(whiten @ crossed, 1, 2) @ whiten
    logs = np.log(law.weights) + log_scales - ((scores**2).sum(axis=(1, 2)) + len(noise) * np.log(2 * np.pi)) / 2
    # Joseph's form stays positive however sharp the measurement is.
    kept = np.eye(slopes.shape[1]) - gains @ slopes
    covariances = kept @ law.covariances @ np.swapaxes(kept, 1, 2) + gains @ noise @ np.swapaxes(gains, 1, 2)
    weights = np.exp(logs - logs.max())
    after = Mixture(weights, law.means + (gains @ gaps[:, :, None])[:, :, 0], symmetric(covariances))
    return after.select(weights > 0), float(logs.max() + np.log(weights.sum()))
