"""The one rule that picks between two densities of the same law."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.comparison import Comparison, draws, quick_logs
from proxflow.densities.method import Density, Simulation
from proxflow.laws.gaussians import Mixture
from proxflow.requests.budget import has_room

_SIGNIFICANT = 3
"""A difference in log likelihood counts from so many standard errors."""
_MOST_OVERFIT = 0.015
"""This is the most log likelihood that a mixture gains by having been fitted to the very paths that judge it."""


class Evidence(NamedTuple):
    """How much the paths can say about one kind of density."""

    paths: int = 1024
    """So many judge it. More would show in the time of one that is run back to the start from each."""
    excuse: float = 0.0
    """It may make them less likely by this share of the other's error, if that error is partly their own."""
    is_normalised: bool = False
    """Unless its mass is exactly 1, too much of that could make them likelier."""


def better(best: Density, other: Density, evidence: Evidence, simulation: Simulation) -> Density:
    """Keeps `best`, which has a mixture, unless the `evidence` favours `other`, which has a function.

    `other` must not make the paths clearly less likely. It then wins by a smaller error. Since `best` may understate
    its own, `other` also wins by a clearly higher likelihood, if it is normalised or its error cannot explain their
    gap. That gap counts towards the error of a `best` that stays.
    """
    assert best.mixture and best.error is not None and other.function and other.error is not None
    probes = draws(simulation.paths, evidence.paths)
    logs = _logs_of(other, probes)
    between = Comparison.of(logs, _logs_of(best, probes))
    allowance = min(3 * best.error**2, _MOST_OVERFIT) + evidence.excuse * best.error
    if not other.error < np.inf or between.lead < -_SIGNIFICANT * between.stderr - allowance:
        return best
    is_credible = evidence.is_normalised or other.error < _unexplained(between.gap, other.error)
    is_likelier = is_credible and between.lead > _SIGNIFICANT * between.stderr
    kept = replace(best, error=max(best.error, between.gap - other.error))
    if not (other.error < best.error or is_likelier):
        return kept
    mixture, gap = _closest(best.mixture, other.mixture, probes, logs)
    if not has_room(simulation.scenario, mixture, other.function):
        return kept
    notes = best.notes | other.notes | {"mixture_error": max(_unexplained(gap, other.error), other.error)}
    return replace(other, mixture=mixture, notes=notes, is_bounded=best.is_bounded, cuts=best.cuts)


def _closest(fitted: Mixture, other: Mixture | None, probes: Array, logs: Array) -> tuple[Mixture, float]:
    """Returns the mixture that lies closer to these logs, and its gap. The `other` may be too thin for float32."""
    gap = Comparison.of(logs, quick_logs(fitted, probes)).gap
    if other and (own := Comparison.of(logs[::2], other.log_density(probes[::2])).gap) < gap:
        return other, own
    return fitted, gap


def _logs_of(density: Density, points: Array) -> Array:
    if density.evaluate:
        return density.evaluate(points)
    assert density.mixture
    return quick_logs(density.mixture, points)


def _unexplained(gap: float, error: float) -> float:
    """Independent errors add in squares, so this is the other density's part of a gap."""
    return float(np.sqrt(max(gap**2 - error**2, 0)))
