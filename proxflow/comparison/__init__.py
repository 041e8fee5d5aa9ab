"""Compares a result's law with another's, or with points. The work is bounded, whatever their sizes."""

import zlib

import numpy as np

from api_schemas.comparison import Comparison
from proxflow.comparison import scores
from proxflow.comparison.energy import p_value
from proxflow.comparison.sampling import few_rows_warnings, samples
from proxflow.comparison.sides import Side
from proxflow.comparison.transport import wasserstein, wasserstein_floor

_DIFFERENT = 0.01
"""The p-value under which two samples count as different, for `wasserstein_floor`."""


def compare(own: Side, other: Side) -> Comparison:
    """Its random choices follow from the points, so the same question has the same answer."""
    generator = np.random.default_rng([zlib.crc32(side.points.tobytes()) for side in (own, other)])
    first, second = samples(own, other, generator)
    chance = p_value(first, second, own.periods, generator)
    is_job = other.seed is not None
    return Comparison(
        time=own.time,
        states=own.states,
        sizes=[len(first), len(second)],
        wasserstein=wasserstein(first, second, own.periods),
        wasserstein_floor=wasserstein_floor(first, second, own.periods, generator, chance < _DIFFERENT),
        p_value=chance,
        warnings=list(
            {one.code: one for one in (*other.warnings, *own.warnings, *few_rows_warnings(own, other))}.values()
        ),
        **(scores.of_job if is_job else scores.of_points)(own, other, generator),
    )
