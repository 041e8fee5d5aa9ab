"""Gaussians that stand for a stationary law which is known by a table or by draws."""

from dataclasses import replace
from functools import reduce

import numpy as np

from api_schemas.methods import MixtureMethod as MixtureOptions
from proxflow.common.run import Run
from proxflow.densities.method import Simulation
from proxflow.densities.mixture import MixtureMethod
from proxflow.errors import SolveError
from proxflow.laws.gaussians import Mixture
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import SampledStart
from proxflow.laws.scalars import Law
from proxflow.laws.tabulated import Tabulated
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.planner import make_plan
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario
from proxflow.requests.stationary import LongRun
from proxflow.sequential.grids.gaussians import as_gaussians
from proxflow.sequential.grids.table import Table
from proxflow.sequential.long_run.autonomous import AutonomousModel

_PROBES = 1024
"""The draws on which a mixture's error is measured."""
_MOST_GAUSSIANS = 1024
"""The most Gaussians for one state."""
_NONE = 1e-4
"""Under this error of log density, one Gaussian will do."""
_WORST = 0.1
"""Past this error, a mixture is not worth keeping."""


def as_mixture(start: IndependentStart, job: Scenario) -> tuple[Mixture, float] | None:
    """With its mean error of log density. The room for Gaussians is shared among the states that need several."""
    singles = [Mixture.single(*IndependentStart([law]).moments()) for law in start.laws]
    shaped = [state for state, law in enumerate(start.laws) if _error(singles[state], IndependentStart([law])) > _NONE]
    each = min(int(most_components(job) ** (1 / max(len(shaped), 1)) + 1e-9), _MOST_GAUSSIANS)
    parts = [_closest(start.laws[state], each) or one if state in shaped else one for state, one in enumerate(singles)]
    mixture = reduce(_product, parts)
    return (mixture, error) if (error := _error(mixture, start)) < _WORST else None


def fitted(autonomous: AutonomousModel, start: SampledStart, run: Run) -> SampledStart:
    scenario = autonomous.over(0.0, LongRun(start), len(start.draws.points))
    scenario.request = scenario.request.model_copy(update={"method": MixtureOptions(type="mixture")})
    plan = make_plan(Analysis(scenario, scenario.system, run))
    simulation = Simulation(scenario, plan, plan.launch(scenario, run), run)
    if (mixture := MixtureMethod(scenario).follow(simulation).density(0).mixture) is None:
        raise SolveError("`stepwise` needs a density, and the stationary law has none. Use the `mixture` method.")
    return replace(start, fitted=mixture)


def _closest(law: float | Law, most: int) -> Mixture | None:
    """Spaced by the density's own widths, or else by its quantiles, which suits an end where it has no bound."""
    start = IndependentStart([law])
    found = [start.pieces(most, 1.0)]
    if isinstance(law, Tabulated):
        found.append(as_gaussians(Table(law.nodes, law.logs), np.sqrt(law.stats()[1]), most))
    return min(filter(None, found), key=lambda mixture: _error(mixture, start), default=None)


def _error(mixture: Mixture, start: IndependentStart) -> float:
    points = start.sample(_PROBES, np.random.default_rng(0)).T
    return float(np.nan_to_num(np.abs(mixture.log_density(points) - start.log_density(points)).mean(), nan=np.inf))


def _product(one: Mixture, other: Mixture) -> Mixture:
    """Of two independent laws whose covariances are diagonal."""
    first, second = np.divmod(np.arange(len(one) * len(other)), len(other))
    variances = np.c_[one.covariances.sum(axis=2)[first], other.covariances.sum(axis=2)[second]]
    means = np.c_[one.means[first], other.means[second]]
    return Mixture(one.weights[first] * other.weights[second], means, variances[:, :, None] * np.eye(means.shape[1]))
