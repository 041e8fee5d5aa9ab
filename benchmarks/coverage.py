"""Simulates series from known parameters, fits each from rough guesses, and counts the intervals that hold the truth.

python -m benchmarks.coverage [word ...]
"""

import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

import proxflow
from benchmarks.cases import sde
from benchmarks.filter_cases import FilterCase, every, gaussian, jumps, poisson, reported, simulated

_SPRING = sde(
    ["v", "-stiffness*x - friction*v"],
    [0, "noise"],
    [0, 0],
    0.5,
    every(0.5, 120),
    "xv",
    parameters={"stiffness": 1, "friction": 0.4, "noise": 0.6, "error": 0.3},
)
_QUEUE = jumps(arrive=("arrivals", {"x": "x + 1"}), leave=("departures*x", {"x": "x - 1"}))
_SIR = jumps(
    catch=("infection*S*I/200 + 0.002*S", {"S": "S - 1", "I": "I + 1", "C": "C + 1"}),
    heal=("recovery*I", {"I": "I - 1"}),
)
_EPIDEMIC = sde(
    [0] * 3, 0, [195, 5, 0], 0, every(1, 15), "SIC", events=_SIR, parameters={"infection": 1, "recovery": 0.4}
)
CASES: dict[str, tuple[FilterCase, int]] = {
    "A spring, read with an unknown error": (gaussian(_SPRING, "x", 0.3, covariance="error^2"), 60),
    "A population, in Poisson counts": (
        poisson(sde(0, 0, 10, 0, every(0.5, 60), events=_QUEUE, parameters={"arrivals": 4, "departures": 0.4}), "2*x"),
        30,
    ),
    "An epidemic of three states, by its reported cases": (reported(_EPIDEMIC, "C", 0.6), 12),
}
"""Each with its number of series."""


class Trial(NamedTuple):
    filter: str
    covered: list[bool]
    warnings: list[str]
    evaluations: int
    seconds: float


def trial(name: str, seed: int) -> Trial:
    """Each guess is off by a factor of up to five, either way."""
    request, _ = simulated(CASES[name][0], seed, outputs=1)
    truth, generator = request["model"]["parameters"], np.random.default_rng(seed)
    guesses = {one: value * 5 ** generator.uniform(-1, 1) for one, value in truth.items()}
    fit = {"parameters": {one: {"lower": 0} for one in truth}}
    request |= {"model": request["model"] | {"parameters": guesses}, "fit": fit, "seed": seed, "ensemble": 4000}
    result = proxflow.propagate(request, threads=1)
    assert result.fit
    # An open end holds everything, but a fit that gives no interval has missed.
    ends = [(*result.fit.interval[one], value) for one, value in truth.items()]
    covered = [bool(low <= value and not high < value) for low, high, value in ends]
    codes = [one.code for one in result.warnings if one.code in ("not_identified", "at_bound", "fit_not_converged")]
    return Trial(result.diagnostics["filter"], covered, codes, result.fit.evaluations, result.timings.total)


def row(name: str, trials: list[Trial]) -> str:
    covered, warnings = np.array([one.covered for one in trials]), Counter(c for one in trials for c in one.warnings)
    cells = [
        name,
        ", ".join(f"`{one}`" for one, _ in Counter(one.filter for one in trials).most_common()),
        f"{len(covered)} × {covered.shape[1]}",
        f"{covered.mean():.1%}",
        ", ".join(f"{count} `{code}`" for code, count in warnings.most_common()),
        f"{np.median([one.evaluations for one in trials]):.0f}",
        f"{np.median([one.seconds for one in trials]):.2g}",
    ]
    return f"| {' | '.join(cells)} |"


def main(words: list[str]) -> None:
    """For the models whose names have one of these words, or else for all."""
    if not (names := [name for name in CASES if not words or any(word in name for word in words)]):
        return
    began = time.monotonic()
    proxflow.warm_up()
    heads = "model", "filter", "series × parameters", "covered", "warnings", "evaluations", "seconds"
    print(f"| {' | '.join(heads)} |\n" + "| --- " * len(heads) + "|")
    with ProcessPoolExecutor() as pool:
        for name, trials in [(name, pool.map(partial(trial, name), range(CASES[name][1]))) for name in names]:
            print(row(name, list(trials)), flush=True)
    print(f"\n{time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main(sys.argv[1:])
