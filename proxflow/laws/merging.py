"""Gaussian mixture reduction: merges the components into fewer, and keeps the mean and the covariance.

The method is hierarchical expectation-maximisation (Vasconcelos and Lippman, 1998), in which each old component stands
for N virtual draws. New component k takes a share of old component i that is proportional to

    wₖ exp(N·Eᵢ[log N(x; μₖ, Σₖ)]).

It starts from groups that are cut by the cost of a merge in Runnalls (2007).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.laws.charts import Planes
from proxflow.laws.gaussians import Frame, Mixture, whitener
from proxflow.laws.initial import GaussianStart

_SWEEPS = 60
"""The most iterations of EM."""
_SWEEP_WORK = 2e8
"""The most products in all of them together."""
_VIRTUAL_DRAWS = (1.0, 1.4, 2.0, 4.0)
"""How many draws each old Gaussian stands for. Narrow ones do best as one, and wide ones would then merge too alike."""
_DRAWS = 1024
"""The draws from the old mixture by whose likelihood the best try is picked."""
_LEAK = 1e-4
"""A mixture that puts less than this mass beyond an edge keeps to it."""
_CLEARANCE = 5.5
"""The standard deviations by which its new Gaussians then stand clear of that edge."""


def merged(law: Mixture, most: int, edges: Planes | None = None) -> Mixture:
    """The likeliest of several tries. It gives up some spread, if it must, to cross no more `edges` than before."""
    if len(law) <= most:
        return law
    draws = GaussianStart(law).sample(_DRAWS, np.random.default_rng(0)).T
    if edges:
        kept = law.weights @ edges.shares(law) > 1 - _LEAK
        edges = Planes(edges.normals[kept], edges.levels[kept])
    return max(_tries(law, most, _VIRTUAL_DRAWS, _SWEEPS, edges), key=lambda one: one.log_density(draws).mean())


def roughly_merged(law: Mixture, most: int, virtual_draws: float, sweeps: int) -> Mixture:
    """One try, in which each old Gaussian stands for `virtual_draws` virtual draws."""
    return next(_tries(law, most, [virtual_draws], sweeps))


def _tries(
    law: Mixture, most: int, choices: Sequence[float], sweeps: int, edges: Planes | None = None
) -> Iterator[Mixture]:
    """Groups of neighbours to begin with, then expectation-maximisation with Gaussians in the place of points."""
    frame = Frame.of(*law.moments())
    white = law.in_frame(frame)
    size = frame.rank
    squares = white.covariances + white.means[:, :, None] * white.means[:, None]
    moments = np.c_[np.ones(len(law)), white.means, squares.reshape(len(law), -1)]
    first = _of_moments(np.array([law.weights[group] @ moments[group] for group in _groups(white, most)]), size)
    planes = edges and Planes(edges.normals @ frame.colour, edges.levels - edges.normals @ frame.mean)
    for virtual_draws in choices:
        fewer = _clear_of(first, planes)
        for _ in range(int(min(sweeps, _SWEEP_WORK / (most * (moments.size + 20 * len(law)))))):
            fewer = _clear_of(
                _of_moments(_responsibilities(fewer, virtual_draws * moments) * law.weights @ moments, size), planes
            )
        yield fewer.mapped(frame.colour, frame.mean)


def _clear_of(law: Mixture, planes: Planes | None) -> Mixture:
    """A later job would fail on a path that began beyond an edge."""
    covariances = law.covariances
    for normal, level in zip(*planes, strict=True) if planes else ():
        axes = covariances @ normal
        variances = axes @ normal
        room = (law.means @ normal - level) / _CLEARANCE
        cuts = (1 - np.clip(room**2 / variances, 1e-6, 1)) / variances
        covariances = covariances - cuts[:, None, None] * axes[:, :, None] * axes[:, None]
    return Mixture(law.weights, law.means, covariances)


def _groups(law: Mixture, count: int) -> list[Array]:
    """Cuts the group that loses most by being merged, across the direction in which it does."""
    volumes = np.linalg.slogdet(law.covariances)[1]

    def cut(group: Array) -> tuple[float, list[Array]]:
        if len(group) < 2:
            return -1.0, []
        part = law.select(group)
        mean, covariance = part.moments()
        within = np.einsum("k,kij->ij", part.weights, part.covariances)
        offsets = (part.means - mean) @ whitener(within)[0].T
        along = offsets @ np.linalg.eigh((offsets.T * part.weights) @ offsets)[1][:, -1]
        order = np.lexsort((volumes[group], along))
        middle = np.clip(np.count_nonzero(along < 0), 1, len(group) - 1)
        loss = law.weights[group] @ (np.linalg.slogdet(covariance)[1] - volumes[group])
        return max(float(loss), 0.0), np.split(group[order], [middle])

    groups = [np.flatnonzero(law.weights > 0)]
    cuts = [cut(groups[0])]
    while len(groups) < count and cuts[worst := max(range(len(cuts)), key=lambda index: cuts[index][0])][1]:
        halves = cuts[worst][1]
        groups[worst : worst + 1] = halves
        cuts[worst : worst + 1] = map(cut, halves)
    return groups


def _responsibilities(law: Mixture, moments: Array) -> Array:
    """The E step: the share of each old Gaussian that each new one takes."""
    whiten, log_scales = whitener(law.covariances)
    precisions = np.swapaxes(whiten, 1, 2) @ whiten
    centres = np.einsum("kij,kj->ki", whiten, law.means)
    terms = (
        log_scales - (centres**2).sum(axis=1) / 2,
        np.einsum("kij,ki->kj", whiten, centres),
        -precisions.reshape(len(law), -1) / 2,
    )
    logs = np.log(law.weights)[:, None] + np.column_stack(terms) @ moments.T
    shares = np.exp(np.maximum(logs - logs.max(axis=0), -200))
    return shares / shares.sum(axis=0)


def _of_moments(sums: Array, size: int) -> Mixture:
    sums = sums[sums[:, 0] > 1e-30]
    means, squares = np.split(sums[:, 1:] / sums[:, :1], [size], axis=1)
    return Mixture(
        sums[:, 0] / sums[:, 0].sum(),
        means,
        symmetric(squares.reshape(-1, size, size) - means[:, :, None] * means[:, None]),
    )
