"""The error estimate: how far apart the best choices are when they share no paths."""

import numpy as np

from proxflow.methods.mixture.candidates import Candidate


def estimate_error(ranked: list[Candidate]) -> float:
    best = ranked[0]
    other = next((one for one in ranked[1:] if one.choice.level != best.choice.level), ranked[-1])
    return 0.6 * float(np.minimum(np.abs(best.probed - other.probed[::-1]), 10).mean())
