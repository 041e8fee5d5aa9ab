"""The stationary law of one count, from its master equation pQ = 0, by inverse iteration on a range that grows.

Each iteration solves (εI − Qᵀ) p′ = p by a sparse LU factorisation (Stewart, 1994, chapter 2).
"""

import numpy as np

from api_schemas.laws import Empirical
from proxflow.common.arrays import Array
from proxflow.laws.independent import IndependentStart
from proxflow.requests.stationary import LongRun
from proxflow.sequential.long_run.autonomous import AutonomousModel

_REACHES = (2**10, 2**15)
"""To each side of `near`."""
_SHIFT = 1e-13
"""Of the fastest rate. An iteration gives the law after a time of about one over it."""
_SAME = 1e-6
"""The most by which a number's chance may depend on the start."""
_LOST = 1e-9
"""The most mass that may lie where the range or the model ends."""
_LEAST = 1e-30
"""The least mass for which a number is kept."""


def count_law(autonomous: AutonomousModel) -> LongRun | None:
    system = autonomous.system
    rules = autonomous.system.rules
    laws = list(autonomous.guess.laws)
    if system.flowing or len(autonomous.moving) != 1 or rules.mirrors or rules.periods:
        return None
    (state,) = autonomous.moving
    point = autonomous.guess.moments()[0]
    nodes = [node for event in rules.rated for node in (event.rate, event.resets[state]) if node is not None]
    if any(one.rate is None or one.uniforms for one in rules.events) or autonomous.reads_others(nodes, state):
        return None
    for reach in _REACHES:
        points = np.repeat(point[:, None], 2 * reach + 1, axis=1)
        points[state] += np.arange(-reach, reach + 1)
        found = system.program(nodes)(points, np.zeros(2))
        if (both := _masses(found[::2], found[1::2] - points[state, 0])) is not None:
            masses, is_unique = both
            values = points[state]
            kept = masses > _LEAST
            if (resting := masses * ~(found[::2] * (found[1::2] - values)).any(axis=0)).sum() > _LOST:
                raise autonomous.failure(state, f"comes to rest at {values[resting.argmax()]:.6g}")
            if autonomous.law.near is None and np.gcd.reduce(np.diff(np.flatnonzero(kept))) > 1:  # It keeps its parity.
                raise autonomous.undecided(state)
            laws[state] = Empirical(type="empirical", values=values[kept].tolist(), weights=masses[kept].tolist())
            return LongRun(
                IndependentStart(laws), "master_equation", warnings=[] if is_unique else [autonomous.one_regime(state)]
            )
    return None


def _masses(rates: Array, targets: Array) -> tuple[Array, bool] | None:
    """From a row for each event, with whether other starts lead to the same law. None if the range is too short."""
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order
    from scipy.sparse.linalg import splu

    size = rates.shape[1]
    jumps = (rates > 0) & (rates < np.inf) & (targets % 1 == 0) & (targets >= 0) & (targets < size)
    is_cut = ((rates != 0) & ~jumps).any(axis=0)
    chain = sparse.csr_matrix((rates[jumps], (np.nonzero(jumps)[1], targets[jumps].astype(int))), (size, size))
    reached = np.sort(breadth_first_order(chain, size // 2, return_predecessors=False))
    chain = chain[reached][:, reached]
    leaving = np.asarray(chain.sum(axis=1)).ravel()
    solver = splu((sparse.diags(leaving + _SHIFT * (leaving.max() or 1)) - chain.T).tocsc())
    # One column starts at `near`, and the other from every number that can be reached.
    laws = np.abs(solver.solve(solver.solve(np.c_[reached == size // 2, np.ones(len(reached))])))
    laws /= laws.sum(axis=0)
    if not laws[:, 0] @ is_cut[reached] < _LOST:
        return None
    return np.bincount(reached, laws[:, 0], size), np.abs(laws[:, 0] - laws[:, 1]).max() < _SAME
