"""Density errors on problems with exact laws. `make accuracy` prints both tables, and ARGS can name cases."""

import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

import proxflow
from benchmarks.cases import CASES, EVENT_CASES, Case, density_errors
from benchmarks.hard_cases import HARD_CASES, HardCase, error_of, tolerant
from proxflow.densities.fit import proximal

SEEDS = (1, 2, 3, 4, 5)
ALONE = 1000
"""A tolerance that any mixture meets."""
PAPER = {"method": {"type": "stepwise", "epsilon": 0.05}, "step": 0.001}


def mixture(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray]:
    result = proxflow.propagate(case.request | {"seed": seed})
    return density_errors(result, case.law), result.density_error


def with_update(case: Case, seed: int, r: float, sweeps: int) -> np.ndarray:
    """The error with the proximal update forced to one strength. At r = 0 it leaves the masses as they are."""
    with mock.patch.object(proximal, "strength", return_value=(r, sweeps)):
        return mixture(case._replace(request=tolerant(case.request, ALONE)), seed)[0]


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


def usual_row(case: Case) -> list[str]:
    errors, estimates = zip(*(mixture(case, seed) for seed in SEEDS), strict=True)
    forced = [[with_update(case, seed, *strength) for seed in SEEDS] for strength in ((0.0, 1), proximal.FIRM)]
    columns = [errors, estimates, *forced, [stepwise(case, SEEDS[0])], [kernel_estimate(case, SEEDS[0])]]
    return [shown(list(column)) for column in columns]


def hard_row(case: HardCase) -> list[str]:
    results = [proxflow.propagate(case.request | {"seed": seed}) for seed in SEEDS[:3]]
    figures = [(error_of(one, case.reference), one.density_error[-1]) for one in results]
    chained = [one.diagnostics.get("mixture_error", [np.nan])[-1] for one in results]
    errors = ["" if np.isnan(one) else f"{one:.4f}" for one in (*np.mean(figures, axis=0), np.mean(chained))]
    source, seconds = results[0].diagnostics["density_source"][-1], np.median([one.timings.total for one in results])
    return [str(len(results[0].states)), f"`{source}`", *errors, f"{seconds:.1f}"]


def print_table(heads: list[str], cases: dict[str, Any], row: Callable[[Any], list[str]]) -> None:
    if names := [name for name in cases if name in sys.argv[1:] or not sys.argv[1:]]:
        print(f"| Case | {' | '.join(heads)} |\n" + "| --- " * (len(heads) + 1) + "|")
        for name in names:
            print(f"| `{name}` | {' | '.join(row(cases[name]))} |", flush=True)
        print()


if __name__ == "__main__":
    proxflow.warm_up()
    heads = ["`mixture`", "Its estimate", "No update", "Firm update", "`stepwise`", "`gaussian_kde`"]
    print_table(heads, CASES | EVENT_CASES, usual_row)
    print_table(["States", "Source", "Error", "Its estimate", "`mixture_error`", "Seconds"], HARD_CASES, hard_row)
