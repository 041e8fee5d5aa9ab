"""From two weighted clouds to two samples whose rows are exchangeable if the laws are the same."""

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.comparison.sides import Side
from proxflow.errors import UnavailableError

_MOST_ROWS = 1000
"""The largest sample. The test and the assignment both need the distances of all pairs."""
_SHARED = 0.1
"""A sample is kept so small that the error which its points share adds only this to the variance of its mean."""
_FEW_ROWS = 50
"""A smaller sample brings a warning."""
_PAIRED = 4.0
"""Two jobs' rows are paired if their correlation passes so many of its standard errors."""


def samples(own: Side, other: Side, generator: np.random.Generator) -> tuple[Array, Array]:
    """Each is in a random order."""
    kept = np.ones((2, max(len(own.points), len(other.points))), bool)
    if (common := min(len(own.points), len(other.points))) > 1 and _are_paired(own, other, common):
        kept[0, :common] = generator.permutation(common) % 2
        kept[1, :common] = ~kept[0, :common]
    return _sample(own, kept[0], generator), _sample(other, kept[1], generator)


def few_rows_warnings(*sides: Side) -> list[Notice]:
    if (most := min(map(_most_rows, sides))) >= _FEW_ROWS:
        return []
    message = f"A job's paths share so much noise that only {most} can be compared, so a difference may not show."
    return [Notice(code="too_few_paths", message=f"{message} Raise `ensemble`.")]


def _most_rows(side: Side) -> int:
    return round(_SHARED / max(side.shared, _SHARED / _MOST_ROWS))


def _are_paired(own: Side, other: Side, common: int) -> bool:
    """Rows with one seed, or from the same given particles, are too alike. Each then serves only one side."""
    if own.seed == other.seed:
        return True
    first, second = (side.points[:common] - side.points[:common].mean(axis=0) for side in (own, other))
    sizes = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return bool(((first * second).sum(axis=0) * np.sqrt(common) > _PAIRED * sizes).any())


def _sample(side: Side, kept: Array, generator: np.random.Generator) -> Array:
    """By von Neumann's rejection, which takes no point twice. Resampling would, and a test would notice the copies."""
    if side.shared > _SHARED:
        raise UnavailableError(
            f"A job's law is known only to {side.shared**0.5:.0%} of its own spread, because its paths share their "
            "noise. That is too little for a comparison. Raise `ensemble`."
        )
    weights = side.weights * kept[: len(side.weights)]
    weights = weights if weights.any() else side.weights
    rows = np.flatnonzero(generator.random(len(weights)) * weights.max() < weights)
    return side.points[generator.permutation(rows)[: _most_rows(side)]]
