"""A last Euler step whose noise is drawn given the reading (Durham and Gallant, 2002).

It ends a bridge at once, however sharp the reading is, provided that noise acts on what is measured.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.gaussians.square_root import Gaussians, Image, joint_root
from proxflow.models.system import System
from proxflow.paths.particles import Particles
from proxflow.sequential.readings import GaussianReading, Reading

_MOST_NOISES = 6
"""With more, a Gaussian for each path costs more than the stages that it saves."""
_DRIFT_CHANGE, _NOISE_CHANGE = 0.02, 0.05
"""Over the step, in the paths' spread and in the noise itself. Within these it costs the likelihood under 0.2%."""


class Steering:
    def __init__(self, system: System, reading: GaussianReading, generator: np.random.Generator) -> None:
        self._size, self._reading, self._generator = system.dimension, reading, generator
        self._program = system.program([*system.drift, *system.amplitudes])

    @classmethod
    def of(cls, system: System, reading: Reading, generator: np.random.Generator) -> "Steering | None":
        """None where a wall or an event could act within the step."""
        if not isinstance(reading, GaussianReading) or reading.noise.tolerances.any():
            return None
        return cls(system, reading, generator) if not system.rules and 0 < system.noises <= _MOST_NOISES else None

    def step(self, particles: Particles, left: float) -> tuple[Particles, Array]:
        """The paths at the reading, which is `left` away, and the logs of the factors for their weights."""
        moves, kicks = self._coefficients(particles.state, left)
        ahead = particles.state[: self._size] + moves
        noise, log_ratios = self._noise(ahead, kicks)
        points = ahead + np.einsum("dkn,kn->dn", kicks, noise)
        state = np.vstack([points, particles.state[self._size :]])
        logs = np.fmax(self._reading.logs(points) + log_ratios, -np.inf)
        return Particles(state, particles.weights, self._reading.time), logs

    def is_accurate(self, before: Particles, after: Particles, left: float) -> bool:
        """Whether the equation hardly changed along the step. The paths `after` it have their new weights."""
        (moves, kicks), (new_moves, new_kicks) = (self._coefficients(one.state, left) for one in (before, after))
        weights, spreads = after.weights, after.state[: self._size].var(axis=1) + (kicks**2).sum(axis=1).mean(axis=1)
        drifts = (new_moves - moves) ** 2 @ weights <= _DRIFT_CHANGE**2 * spreads
        noises = ((new_kicks - kicks) ** 2).sum(axis=1) @ weights <= _NOISE_CHANGE**2 * (kicks**2).sum(axis=1) @ weights
        return bool((drifts & noises).all())

    def _coefficients(self, state: Array, left: float) -> tuple[Array, Array]:
        """The drift's d×n moves, and the d×k×n moves of one standard deviation of each noise."""
        found = self._program(state[: self._size], np.full(2, self._reading.time - left / 2))
        return left * found[: self._size], np.sqrt(left) * found[self._size :].reshape(self._size, -1, state.shape[1])

    def _noise(self, ahead: Array, kicks: Array) -> tuple[Array, Array]:
        """Given the reading, as if the sensor were linear. With the log of its own density over that of its draw."""
        reading, (_, noises, count) = self._reading, kicks.shape
        measured, width = reading.measured(ahead), reading.count
        slopes = [reading.nearest(reading.measured(ahead + kick) - measured) for kick in kicks.swapaxes(0, 1)]
        image = Image(measured.T, np.nan_to_num(np.array(slopes).T[:, reading.given]), reading.noise.root)
        lower = joint_root(Gaussians(np.ones(1), np.zeros((1, noises)), np.eye(noises)[None]), image)
        scores = np.linalg.solve(lower[:, :width, :width], reading.innovations(measured).T[..., None])
        draws = self._generator.standard_normal((count, noises, 1))
        noise = (lower[:, width:] @ np.concatenate([scores, draws], axis=1))[..., 0].T
        volumes = np.log(lower.diagonal(0, 1, 2)[:, width:]).sum(axis=1)
        return noise, volumes + ((draws**2).sum(axis=(1, 2)) - (noise**2).sum(axis=0)) / 2
