"""A result's density in the states that are compared, where it has one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.confined import Confined
from proxflow.laws.gaussians import Mixture
from proxflow.outputs.solution import Solution


class Law(NamedTuple):
    """A log density, with what it costs to evaluate."""

    log_density: Callable[[Array], Array]
    """At n×d points."""
    work: int
    """For each point."""
    mixture: Mixture | None = None
    """The same law, if it is a plain mixture, from which any number of points can be drawn."""


def law_of(result: Solution, index: int, columns: list[int]) -> Law | None:
    """A law with stopped paths has none, since those are a mass apart."""
    whole = result.density_columns
    stored = result.density_at(index)
    if stored is None or not set(columns) <= set(whole) or (result.survival is not None and result.survival[index] < 1):
        return None
    rows = [whole.index(column) for column in columns]
    if isinstance(stored, Confined) and not stored.region.sides.any() and stored.region.cuts is None:
        mixture = stored.mixture.mapped(np.eye(len(whole))[rows])
        return Law(mixture.log_density, stored.work, mixture)
    if len(rows) == len(whole):
        return Law(lambda points: stored.log_density(points[:, np.argsort(rows)]), stored.work)
    # Images in a slanted level, or in a wall that turns a velocity round, cannot be summed over the other states.
    if not isinstance(stored, Confined) or stored.region.cuts is not None or (stored.region.partners >= 0).any():
        return None
    section = Confined(stored.mixture.mapped(np.eye(len(whole))[rows]), stored.region.of_states(rows))
    return Law(section.log_density, section.work)
