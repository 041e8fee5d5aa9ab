"""A sensor's predictions, averaged over runs at draws from the posterior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from api_schemas.request import Request
from api_schemas.result import ObservationRecord
from proxflow.common.arrays import Array

_SCORES = np.linspace(-3.6, 3.6, 9)
"""At whose levels each run gives its quantiles, besides those that were asked for."""
_FINE = np.linspace(-3.6, 3.6, 145)
"""The runs' laws are mixed at these scores, a twentieth apart."""


def levels_for(request: Request) -> list[float] | None:
    if not request.quantiles or not request.sensors:
        return None
    return np.union1d(ndtr(_SCORES), request.quantiles).tolist()


def pooled_record(records: Sequence[ObservationRecord], request: Request) -> ObservationRecord:
    def stack(name: str) -> Array:
        return np.array([getattr(one, name) for one in records])

    first = records[0]
    found = replace(first, log_likelihood=logsumexp(stack("log_likelihood"), axis=0) - np.log(len(records)))
    found.effective_ensemble = stack("effective_ensemble").sum(axis=0).clip(max=request.ensemble or np.inf)
    if first.rejected is not None:
        times, votes = np.unique(np.concatenate([one.rejected for one in records]), return_counts=True)
        found.rejected = times[votes > len(records) / 2]
    if first.predicted is None:
        return found
    means = stack("predicted")
    scores = stack("residuals")
    found.predicted = means.mean(axis=0)
    offsets = means - found.predicted
    found.predicted_covariance = (stack("predicted_covariance") + offsets[..., None] * offsets[..., None, :]).mean(
        axis=0
    )
    given = ~np.isnan(scores)
    signs = np.where(np.nansum(scores, axis=0) > 0, -1, 1)
    tails = logsumexp(np.where(given, log_ndtr(signs * scores), -np.inf), axis=0) - np.log(given.sum(axis=0))
    found.residuals = np.where(given.mean(axis=0) >= 0.5, signs * ndtri_exp(np.minimum(tails, 0)), np.nan)
    if levels := levels_for(request):
        found.predicted_quantiles = _mixed(stack("predicted_quantiles"), np.array(levels), np.array(request.quantiles))
    return found


def _mixed(quantiles: Array, levels: Array, wanted: Array) -> Array:
    """K×L×m quantiles of the even mixture of the laws that have these. Each is taken as straight in normal scores."""
    scores = np.union1d(_FINE, ndtri(wanted))
    shares = np.diff(ndtr(np.r_[-np.inf, (scores[1:] + scores[:-1]) / 2, np.inf])) / len(quantiles)
    spread = np.array([np.interp(scores, ndtri(levels), row) for row in np.eye(len(levels))])
    found = np.empty((quantiles.shape[1], len(wanted), quantiles.shape[3]))
    for row, column in np.ndindex(len(found), found.shape[2]):
        own = quantiles[:, row, :, column]
        order = np.argsort(values := (own @ spread).ravel())
        masses = np.tile(shares, len(own))[order]
        found[row, :, column] = np.interp(wanted, np.cumsum(masses) - masses / 2, values[order])
        if not (own % 1).any():  # A count stays one.
            found[row, :, column] = np.rint(found[row, :, column])
    return found
