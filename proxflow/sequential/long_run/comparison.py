"""Whether two clouds of paths have one law, and whether paths have forgotten where they were.

Both go by ranks too, which serve for counts, angles and heavy tails. Paths 2i and 2i + 1 are twins, with the same
draws under `add`.

A row differs if a two-sample z score passes √(3² + 2 log n), which allows for the largest of n. The scores are of the
mean rank (as in Wilcoxon's test), of the rank's distance from the middle, and of the mean.
"""

import numpy as np

from proxflow.common.arrays import Array

_SURE = 3.0
"""In standard errors, for one statistic. More are allowed for the largest of many."""
_BEYOND = 0.01
"""The share of one cloud that may lie outside the other's range. Chance gives a tenth of it."""


def differing(one: Array, other: Array) -> int | None:
    """The row in which two d×n clouds differ most, if any surely does."""
    both = np.hstack([one, other])
    count = one.shape[1]
    features = np.array([*_features(both), both - np.median(both, axis=1, keepdims=True)])
    gaps = np.abs(features[..., :count].mean(axis=2) - features[..., count:].mean(axis=2))
    scores = gaps / (features.std(axis=2) * np.sqrt(2 / count) + 1e-300) / _limit(gaps.size)
    outside = (other < one.min(axis=1, keepdims=True)) | (other > one.max(axis=1, keepdims=True))
    scores = np.maximum(scores.max(axis=0), outside.mean(axis=1) / _BEYOND)
    return int(scores.argmax()) if scores.max() > 1 else None


def remembering(before: Array, after: Array) -> int | None:
    """The row in which the gap between twins tells most of their gaps later on, if any surely does."""
    gaps = [np.vstack(_features(cloud)) for cloud in (before, after)]
    early, late = (rows[:, ::2] - rows[:, 1::2] for rows in gaps)
    scores = np.abs(early @ late.T) / np.sqrt(early**2 @ late.T**2 + 1e-300)
    return int(scores.max(axis=1).argmax()) % len(before) if scores.max() > _limit(scores.size) else None


def _features(cloud: Array) -> tuple[Array, Array]:
    """Each path's rank in each row, as a share about 0, and its distance from the middle. Ties share a rank."""
    rows = zip(np.sort(cloud), cloud, strict=True)
    ranks = np.array([order.searchsorted(row) + order.searchsorted(row, "right") for order, row in rows])
    shares = ranks / (2 * cloud.shape[1]) - 0.5
    return shares, np.abs(shares)


def _limit(count: int) -> float:
    return float(np.sqrt(_SURE**2 + 2 * np.log(count)))
