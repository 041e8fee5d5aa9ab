"""A last Euler step whose noise is drawn given the reading: the locally optimal proposal, for a linearised sensor.

    x' = x + f·h + G·√h·z,    z ~ q(z | y),    w ← w p(y | x') N(z; 0, I)/q(z | y)

It is one step of Durham and Gallant's (2002) modified diffusion bridge. It ends a `Bridge` at once, however precise the
reading is, provided that noise acts on what is measured.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.gaussians.square_root import Gaussians, Image, joint_root
from proxflow.models.system import System
from proxflow.paths.particles import Particles
from proxflow.sequential.readings import GaussianReading, Reading

_MOST_NOISES = 6
"""With more noises, a Gaussian for each path costs more than the stages that it saves."""
_DRIFT_CHANGE = 0.02
"""The most that the drift's move may change over the step, in the paths' spread."""
_NOISE_CHANGE = 0.05
"""The most that the noise may, as a share of itself. Within both, the step costs the likelihood under 0.2%."""


class ConditionedStep:
    """The proposal for one Gaussian reading."""

    def __init__(self, system: System, reading: GaussianReading, generator: np.random.Generator) -> None:
        self._size = system.dimension
        self._reading = reading
        self._generator = generator
        self._program = system.program([*system.drift, *system.amplitudes])

    @classmethod
    def of(cls, system: System, reading: Reading, generator: np.random.Generator) -> "ConditionedStep | None":
        """Returns None for other readings, and where a wall or an event could act within the step."""
        if not isinstance(reading, GaussianReading) or reading.noise.tolerances.any():
            return None
        return cls(system, reading, generator) if not system.rules and 0 < system.noises <= _MOST_NOISES else None

    def step(self, particles: Particles, left: float) -> tuple[Particles, Array]:
        """The paths at the reading, which is `left` away, and the logs of the factors for their weights."""
        moves, amplitudes = self._coefficients(particles.state, left)
        drifted = particles.state[: self._size] + moves
        noise, log_ratios = self._noise(drifted, amplitudes)
        points = drifted + np.einsum("dkn,kn->dn", amplitudes, noise)
        state = np.vstack([points, particles.state[self._size :]])
        logs = np.fmax(self._reading.logs(points) + log_ratios, -np.inf)
        return Particles(state, particles.weights, self._reading.time), logs

    def is_accurate(self, before: Particles, after: Particles, left: float) -> bool:
        """Whether the equation hardly changed along the step. The paths `after` it have their new weights."""
        moves, amplitudes = self._coefficients(before.state, left)
        new_moves, new_amplitudes = self._coefficients(after.state, left)
        variances = (amplitudes**2).sum(axis=1)
        weights = after.weights
        spreads = after.state[: self._size].var(axis=1) + variances.mean(axis=1)
        drifts = (new_moves - moves) ** 2 @ weights <= _DRIFT_CHANGE**2 * spreads
        noises = ((new_amplitudes - amplitudes) ** 2).sum(axis=1) @ weights <= _NOISE_CHANGE**2 * variances @ weights
        return bool((drifts & noises).all())

    def _coefficients(self, state: Array, left: float) -> tuple[Array, Array]:
        """The drift's d×n moves, and the d×k×n moves of one standard deviation of each noise."""
        found = self._program(state[: self._size], np.full(2, self._reading.time - left / 2))
        return left * found[: self._size], np.sqrt(left) * found[self._size :].reshape(self._size, -1, state.shape[1])

    def _noise(self, drifted: Array, amplitudes: Array) -> tuple[Array, Array]:
        """Draws z from q, by a Kalman update of N(0, I) on each path. Returns it with log N(z; 0, I) − log q(z)."""
        reading = self._reading
        _, noises, count = amplitudes.shape
        measured = reading.measured(drifted)
        width = reading.count
        slopes = [reading.nearest(reading.measured(drifted + one) - measured) for one in amplitudes.swapaxes(0, 1)]
        image = Image(measured.T, np.nan_to_num(np.array(slopes).T[:, reading.given]), reading.noise.root)
        lower = joint_root(Gaussians(np.ones(1), np.zeros((1, noises)), np.eye(noises)[None]), image)
        scores = np.linalg.solve(lower[:, :width, :width], reading.innovations(measured).T[..., None])
        draws = self._generator.standard_normal((count, noises, 1))
        noise = (lower[:, width:] @ np.concatenate([scores, draws], axis=1))[..., 0].T
        volumes = np.log(lower.diagonal(0, 1, 2)[:, width:]).sum(axis=1)
        return noise, volumes + ((draws**2).sum(axis=(1, 2)) - (noise**2).sum(axis=0)) / 2
