"""The initial law of the moving state, as atoms or as a table."""

from collections.abc import Callable
from functools import partial

import numpy as np

from api_schemas.laws import Empirical
from proxflow.common.arrays import Array
from proxflow.laws.confined import Confined
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import outline
from proxflow.laws.region import Region, Side
from proxflow.laws.scalars import Atoms, quantiles
from proxflow.requests.scenario import Scenario
from proxflow.sequential.grids.chain import BeyondGridError
from proxflow.sequential.grids.layout import Bound
from proxflow.sequential.grids.line import GridLaw, Line
from proxflow.sequential.grids.table import tabulate

_SCORES = np.linspace(-13, 13, 53)
"""A Gaussian's first nodes lie at these standard deviations, out to where the table ends."""
_LOG_ODDS = np.linspace(-25, 25, 401)
"""Another law's first nodes are its quantiles at these, out to a chance of 1e-11."""
_CUT_OFF = 1e-4
"""The most by which the table's integral may miss 1. What is missing lies beyond an edge."""


def first_law(scenario: Scenario, line: Line, bounds: list[Bound] | None) -> GridLaw:
    time = scenario.request.start_time
    law = outline(scenario.start).marginal(line.state)
    lower, upper = (bound.place for bound in bounds) if bounds else (-np.inf, np.inf)
    own = scenario.start.laws[line.state] if isinstance(scenario.start, IndependentStart) else None
    if (atoms := Atoms(own) if isinstance(own, Empirical) else None) or not law.covariances.any():
        points, owners = np.unique(atoms.values if atoms else law.means[:, 0], return_inverse=True)
        if points[0] < lower or points[-1] > upper:
            raise BeyondGridError("it starts beyond a wall or an edge")
        return GridLaw(time, points, np.bincount(owners, (atoms or law).weights))
    region = Region.open(1)
    for wall in scenario.system.rules.mirrors:
        if wall.state == line.state:
            region.bounds[0, int(wall.sign < 0)] = wall.place.value
            region.sides[0, int(wall.sign < 0)] = Side.FOLDS
    if own is not None:
        assert not isinstance(own, float)
        nodes = quantiles(own, _LOG_ODDS)
        log_density: Callable[[Array], Array] = partial(IndependentStart([own]).log_density, region=region)
    else:
        nodes = (law.means + np.sqrt(law.covariances[:, 0]) * _SCORES[:: 1 + 3 * (len(law) > 16)]).ravel()
        log_density = Confined(law, region).log_density
    table = tabulate(lambda values: log_density(values[:, None]), _thinned(nodes.clip(lower, upper)))
    if table is None or abs((found := GridLaw.of_table(time, table))[1]) > _CUT_OFF:
        raise BeyondGridError("it starts beyond a wall or an edge, or has no bounded density")
    return found[0]


def _thinned(nodes: Array) -> Array:
    """Drops the nodes that all but coincide, between which a cubic would magnify rounding."""
    nodes = np.unique(nodes)
    if len(nodes) < 4:
        raise BeyondGridError("it starts beyond a wall, or is narrower than the rounding of the state")
    gaps = np.diff(nodes)
    around = np.convolve(gaps, np.ones(min(5, len(gaps))), "same")
    return nodes[np.r_[True, (gaps > 1e-3 * around)[:-1], True]]
