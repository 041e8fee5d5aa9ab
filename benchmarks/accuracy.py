"""Density errors on problems with exact laws. `make accuracy` prints the table, and ARGS can name cases."""

import sys
from unittest import mock

import numpy as np
from scipy import stats

import proxflow
from benchmarks.cases import CASES, EVENT_CASES, Case, density_errors
from proxflow.densities.fit import proximal

SEEDS = (1, 2, 3, 4, 5)
PAPER = {"method": {"type": "stepwise", "epsilon": 0.05}, "step": 0.001}


def mixture(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray]:
    result = proxflow.propagate(case.request | {"seed": seed})
    return density_errors(result, case.law), result.density_error


def with_update(case: Case, seed: int, r: float, sweeps: int) -> np.ndarray:
    """The error with the proximal update forced to one strength. At r = 0 it leaves the masses as they are."""
    with mock.patch.object(proximal, "strength", return_value=(r, sweeps)):
        return mixture(case, seed)[0]


def stepwise(case: Case, seed: int) -> np.ndarray:
    try:
        return density_errors(proxflow.propagate(case.request | PAPER | {"seed": seed}), case.law)
    except proxflow.RequestError:
        return np.full(len(case.request["times"]), np.nan)


def kernel_estimate(case: Case, seed: int) -> np.ndarray:
    """SciPy's, from all the paths that `mixture` has on this seed, at the points that it returns."""
    result = proxflow.propagate(case.request | {"seed": seed, "method": "samples", "particles": 20_000})
    moving = np.ones(result.weights.shape, bool) if result.stopped is None else ~result.stopped
    clouds = [(time, x[keep], keep.mean()) for time, x, keep in zip(result.times, result.points, moving, strict=True)]
    gaps = [
        np.log(mass) + stats.gaussian_kde(x.T).logpdf(x[:1000].T) - case.law(time).log_density(x[:1000])
        for time, x, mass in clouds
    ]
    return np.abs(gaps).mean(axis=1)


def shown(errors: list[np.ndarray]) -> str:
    """The mean over seeds, at the worst output time."""
    worst = np.mean(errors, axis=0).max()
    return "" if np.isnan(worst) else "0" if worst < 1e-9 else f"{worst:.3f}"


if __name__ == "__main__":
    print("| Case | `mixture` | Its estimate | No update | Firm update | `stepwise` | `gaussian_kde` |")
    print("| --- " * 7 + "|")
    for name in sys.argv[1:] or CASES | EVENT_CASES:
        case = (CASES | EVENT_CASES)[name]
        errors, estimates = zip(*(mixture(case, seed) for seed in SEEDS), strict=True)
        forced = [[with_update(case, seed, *strength) for seed in SEEDS] for strength in ((0.0, 1), proximal.FIRM)]
        columns = [errors, estimates, *forced, [stepwise(case, SEEDS[0])], [kernel_estimate(case, SEEDS[0])]]
        print(f"| `{name}` | {' | '.join(shown(list(column)) for column in columns)} |", flush=True)
