"""The Gaussian limit of dx = (Ax + b) dt + G dW, which solves Lyapunov's equation AP + PAᵀ + GGᵀ = 0.

It is found by doubling the transition (Smith, 1968), which also keeps any total that the equation conserves.
"""

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import substitute
from proxflow.laws.gaussians import Mixture
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import GaussianStart, JoinedStart
from proxflow.laws.transitions import transitions
from proxflow.models.system import System
from proxflow.requests.stationary import LongRun
from proxflow.sequential.long_run.autonomous import AutonomousModel

_NEUTRAL = 1e-13
"""Of the fastest rate, under which a mode neither grows nor decays."""
_DECAYS = 40.0
"""The transition is taken over so many time constants of the slowest mode."""
_POWER = 32
"""At this power of it, what is left of that mode underflows."""
_CANCELED = 1e-9
"""Of the size of its terms, under which a rate of change is only rounding."""


def linear_law(autonomous: AutonomousModel) -> LongRun | None:
    if not autonomous.system.is_linear:
        return None
    own, common, offset, noise = _coefficients(autonomous.system)
    mean, covariance = autonomous.guess.moments()
    size = len(offset)
    flow, integral, _ = _limit(autonomous, common, 0 * noise)
    _check_rest(
        autonomous, flow, common @ mean + offset, np.abs(common) @ np.abs(mean) + np.abs(offset), "drifts for ever"
    )
    own_flow, _, spread = _limit(autonomous, own, noise)
    _check_rest(autonomous, own_flow, noise, np.abs(noise), "spreads without end")
    if autonomous.law.near is None and (kept := flow[np.ix_(autonomous.free, autonomous.free)].any(axis=0)).any():
        raise autonomous.undecided(autonomous.free[kept.argmax()])
    covariance = symmetric(spread + own_flow @ covariance @ own_flow.T)
    start = GaussianStart(Mixture.single(flow @ mean + integral @ offset, covariance))
    if not (shaped := [i for i in range(size) if not IndependentStart([autonomous.guess.laws[i]]).is_gaussian]):
        return LongRun(start, "linear")
    if own_flow[np.ix_(autonomous.free, shaped)].any():
        return None
    return LongRun(JoinedStart(start, shaped, IndependentStart([autonomous.guess.laws[i] for i in shaped])), "linear")


def _coefficients(system: System) -> tuple[Array, Array, Array, Array]:
    """A for one path and for the mean, which differ under a mean field; b; and GGᵀ."""
    size = system.dimension
    field = system.mean_field
    together = substitute(system.drift, dict(zip(field.means, system.states, strict=True)) if field else {})
    slopes = [entry for row in system.jacobian + jacobian(together, system.states) for entry in row]
    program = system.program([*slopes, *system.drift, *system.amplitudes])
    found = program(np.zeros((size, 1)), np.zeros(len(system.uniform))).reshape(-1, size)
    own, common, offset, amplitude = np.split(found, [size, 2 * size, 2 * size + 1])
    amplitude = amplitude.reshape(size, system.noises)
    return own, common, offset[0], amplitude @ amplitude.T


def _limit(autonomous: AutonomousModel, matrix: Array, noise: Array) -> tuple[Array, Array, Array]:
    """exp(At), its integral and the covariance that the noise adds, once every mode that decays has done so."""
    if not (valid := np.isfinite(matrix + noise).all(axis=1)).all():
        raise autonomous.failure(int(valid.argmin()), "has an equation that is not finite at `start_time`")
    rates, modes = np.linalg.eig(matrix)
    least = _NEUTRAL * np.abs(rates).max()
    if (
        lasting := (rates.real >= -least) & (np.abs(rates) > np.sqrt(_NEUTRAL) * np.abs(rates).max())
        | (rates.real > least)
    ).any():
        mode = np.where(lasting, rates.real, -np.inf).argmax()
        cause = "grows without bound" if rates[mode].real > least else "oscillates with no damping"
        raise autonomous.failure(int(np.abs(modes[:, mode]).argmax()), cause)
    decays = -rates.real[rates.real < -least]
    found = transitions(matrix[None], noise[None], np.array([_DECAYS / decays.min() if len(decays) else 1.0]))
    flow = np.linalg.matrix_power(found.flow[0], _POWER)
    _check_rest(autonomous, flow, matrix, np.abs(matrix), "drifts for ever")
    return flow, found.integral[0], found.added[0]


def _check_rest(autonomous: AutonomousModel, flow: Array, change: Array, size: Array, cause: str) -> None:
    """Fails if a rate of change at the start, whose terms have this size, lasts for ever."""
    lasts = ~(np.abs(flow @ change) <= _CANCELED * (np.abs(flow) @ size))
    if lasts.any():
        raise autonomous.failure(int(np.nonzero(lasts)[0][0]), cause)
