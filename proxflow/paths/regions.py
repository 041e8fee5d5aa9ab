"""The box within which the moving paths lie."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.region import Region, Side
from proxflow.models.rules import Wall
from proxflow.paths.ensemble import Ensemble


def region_of(paths: Ensemble) -> Region | None:
    """Now. A threshold that stops or resets every path which reaches it bounds the law as a wall does."""
    system = paths.system
    rules = paths.system.rules
    region = paths.system.new_region()
    sides = dict.fromkeys(rules.mirrors, Side.FOLDS)
    for level in rules.bounding_levels(system.states):
        if level.gap in rules.flat:
            sides[rules.flat[level.gap]] = (
                Side.VANISHES if level.gap in rules.noise_directions and paths.index else Side.ENDS
            )
    for state, ends in rules.supports.items() if paths.index else ():
        region.bounds[state] = ends
        region.sides[state] = np.where(np.isfinite(ends), Side.FOLDS, Side.OPEN)
    if not sides:
        return region if region.sides.any() else None
    places = system.program([wall.place for wall in sides])(paths.points[:, :1], paths.values())[:, 0]
    moving = paths.tally.moving
    for (wall, side), place in zip(sides.items(), places, strict=True):
        if wall.state not in rules.periods and _bounds(wall, place, paths.points[wall.state, moving]):
            column = int(wall.sign < 0)
            if wall.sign * (place - region.bounds[wall.state, column]) >= 0:
                region.bounds[wall.state, column] = place
                region.sides[wall.state, column] = side
                region.partners[wall.state] = rules.partners.get(wall.state, -1) if paths.index else -1
    return region if region.sides.any() else None


def _bounds(wall: Wall, place: float, values: Array) -> bool:
    """Give or take the rounding of the time at which a moving wall was read."""
    return bool((wall.sign * (values - place) >= -1e-9 * (abs(place) + np.abs(values).max(initial=0))).all())
