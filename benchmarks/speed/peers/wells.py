"""General tools on double wells: diffrax, SciPy's kernel estimate, POT and py-pde."""

import ctypes
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

CORES = os.cpu_count() or 1
# One device for each core. XLA does not spread a loop of small steps over threads by itself.
os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={CORES}"
os.environ["JAX_ENABLE_X64"] = "1"

import diffrax  # noqa: E402
import jax  # noqa: E402
import lineax  # noqa: E402
import numpy as np  # noqa: E402
import ot  # noqa: E402
import pde  # noqa: E402
from scipy import integrate, stats  # noqa: E402
from scipy.interpolate import RectBivariateSpline  # noqa: E402

from benchmarks.laws import double_well  # noqa: E402

warnings.filterwarnings("ignore", "If reg_type")
# POT runs two to three times as fast when glibc reuses the memory of its temporaries, so make sure that it does.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
for option in (_TRIM_THRESHOLD, _MMAP_THRESHOLD):
    ctypes.CDLL(None).mallopt(option, 2**25)


def well_drift(x: Any) -> Any:
    """Of the paper's double well, for states in the last axis."""
    return -x + np.array([1.0, 0.0]) * (2 * x - x**3)


def diffrax_paths(
    drift: Callable[[Any], Any], amplitude: float, times: list[float], step: float
) -> Callable[[np.ndarray, int], np.ndarray]:
    """From n×d points and a seed to T×n×d. Each core steps its share as one array, which beats vmap."""

    def solve(start: jax.Array, key: jax.Array) -> jax.Array:
        noise = diffrax.ControlTerm(
            lambda t, x, _: lineax.DiagonalLinearOperator(jax.numpy.full(x.shape, amplitude)),
            diffrax.UnsafeBrownianPath(start.shape, key),
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: drift(x)), noise)
        options = {"saveat": diffrax.SaveAt(ts=times), "adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, times[-1], step, start, **options).ys

    spread = jax.pmap(solve)

    def solve_all(start: np.ndarray, seed: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(seed), CORES)
        return np.concatenate(np.asarray(spread(start.reshape(CORES, -1, start.shape[1]), keys)), axis=1)

    return solve_all


def kernel_estimates(clouds: np.ndarray, count: int) -> list[np.ndarray]:
    """SciPy's log density at the first `count` points of each cloud, or NaN if a path has blown up."""
    if not np.abs(clouds).max() < 1e6:
        return [np.full(count, np.nan)] * len(clouds)
    with ThreadPoolExecutor(CORES) as pool:
        estimates = [stats.gaussian_kde(cloud.T) for cloud in clouds]
        parts = [np.array_split(cloud[:count].T, CORES, axis=1) for cloud in clouds]
        return [np.log(np.concatenate(list(pool.map(kde, part)))) for kde, part in zip(estimates, parts, strict=True)]


def well_energy(points: np.ndarray) -> np.ndarray:
    return double_well(points[:, 0]) + points[:, 1] ** 2 / 2


def pot_update(
    old: np.ndarray, new: np.ndarray, values: np.ndarray, step: float, epsilon: float, sweeps: int = 100
) -> np.ndarray:
    """One proximal update of the double well at β = 1, to the paper's tolerance or for so many sweeps."""
    target, cost = np.exp(-well_energy(old) - 1), ot.dist(old, new) / 2
    options = {"reg_type": "entropy", "stopThr": 1e-3, "numItermax": sweeps}
    return ot.sinkhorn_unbalanced(values, target, cost, epsilon, (np.inf, step), **options).sum(axis=0)


def pot_recursion(times: list[float], step: float, epsilon: float, sweeps: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The paper's double well in NumPy and POT: the points and their log density at each time."""
    generator, found = np.random.default_rng(1), []
    points = generator.normal(2, 2, (400, 2))
    values = stats.norm(2, 2).pdf(points).prod(axis=1)
    for index in range(1, round(times[-1] / step) + 1):
        moved = points + step * well_drift(points) + np.sqrt(2 * step) * generator.standard_normal(points.shape)
        points, values = moved, pot_update(points, moved, values / values.sum(), step, epsilon, sweeps)
        if np.isclose(index * step, times).any():
            level = np.log(np.exp(-ot.dist(points) / (2 * epsilon)).mean(axis=1) / (2 * np.pi * epsilon)).mean()
            found.append((points, np.log(values) - np.log(values).mean() + level))
    return found


def fokker_planck(time: float, cells: int) -> Callable[[float], Callable[[np.ndarray], np.ndarray]]:
    """For two wells, on py-pde's compiled operators. It takes the tolerance of Runge-Kutta steps."""
    grid = pde.CartesianGrid([[-2.5, 2.7]] * 2, cells)
    first = stats.norm(0.5, 0.5).pdf(grid.cell_coords).prod(axis=-1)
    drift = np.moveaxis(grid.cell_coords - grid.cell_coords**3, -1, 0)
    laplace, divergence = (grid.make_operator(name, {"value": 0}) for name in ("laplace", "divergence"))

    def rate(_: float, values: np.ndarray) -> np.ndarray:
        values = values.reshape(grid.shape)
        return (0.5 * laplace(values) - divergence(drift * values)).ravel()

    def solve(tolerance: float) -> Callable[[np.ndarray], np.ndarray]:
        solved = integrate.solve_ivp(
            rate, (0, time), first.ravel(), "RK23", [time], rtol=tolerance, atol=tolerance / 100
        )
        smooth = RectBivariateSpline(*grid.axes_coords, solved.y.reshape(grid.shape))
        return lambda points: np.log(np.maximum(smooth.ev(*points.T), 1e-6))

    return solve
