"""Simulates series from each model, filters and smooths them, and sets what the filter claims beside what is so.

python -m benchmarks.calibration [word ...]
"""

import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

import proxflow
from benchmarks.filter_cases import CASES, simulated

PATHS, SERIES, SMOOTHED = 10_000, 20, 3
_LEVELS = [0.05, 0.95]
_ALARMS = "depleted_ensemble", "filter_inconsistent", "collapsed_past"


class Trial(NamedTuple):
    filter: str
    covered: list[float]
    """For each output time and uncertain state, the share of the truth that the 90% interval holds."""
    log_scores: list[float]
    mean_scores: list[float]
    """Errors over their stated standard errors. There are none where a run warned that those are unreliable."""
    alarms: set[str]
    seconds: float


def trial(name: str, seed: int, smooth: bool = False, paths: int = PATHS) -> Trial:
    """A filter with no noise of its own is the reference for two runs of `particle`. Else two runs are compared."""
    request, truth = simulated(CASES[name], seed)
    request |= {"ensemble": paths, "particles": 10, "quantiles": _LEVELS, "smooth": smooth}
    chosen = proxflow.propagate(request | {"seed": 2 * seed}, threads=1)
    other = {"filter": "particle"} if chosen.log_likelihood_stderr == 0 else {}
    second = proxflow.propagate(request | other | {"seed": 2 * seed + 1}, threads=1)
    log_error = np.hypot(chosen.log_likelihood_stderr, second.log_likelihood_stderr)
    errors, gaps = np.hypot(chosen.mean_stderr, second.mean_stderr), chosen.mean - second.mean
    low, high = np.swapaxes(chosen.quantiles, 0, 1)
    # A count or a label has no interval of just 90%, nor has an angle one that goes round.
    is_smooth = (chosen.points % 1).any(axis=1) & ("periodic" not in str(request["model"]))
    is_smooth &= high - low > 1e-9 * np.abs(high)  # Nor has a state that was read exactly.
    uncertain = errors > 1e-9 * np.abs(chosen.mean) + 1e-4 * (chosen.points % 1 == 0).all(axis=1)
    is_smooth[-1] &= not smooth  # At the last time a smoother is the filter.
    uncertain[-1] &= not smooth
    alarms, others = ({warning.code for warning in one.warnings} & set(_ALARMS) for one in (chosen, second))
    is_claimed = not alarms and not others
    return Trial(
        chosen.diagnostics["filter"],
        ((low <= truth) & (truth <= high))[is_smooth].tolist(),
        [(chosen.log_likelihood - second.log_likelihood) / log_error] * is_claimed,
        (gaps[uncertain] / errors[uncertain]).tolist() * is_claimed,
        alarms,
        chosen.timings.total,
    )


def row(name: str, filtered: list[Trial], smoothed: list[Trial]) -> str:
    filters = ", ".join(f"`{one}`" for one, _ in Counter(one.filter for one in filtered).most_common())
    cells = [
        name,
        filters if len(filtered) == SERIES else "",
        *_figures(filtered, "log_scores", "mean_scores"),
        *(str(sum(code in one.alarms for one in filtered)) for code in _ALARMS[:2]),
        f"{np.median([one.seconds for one in filtered]):.2f}",
        *_figures(smoothed, "mean_scores"),
        str(sum(_ALARMS[2] in one.alarms for one in smoothed)),
    ]
    return f"| {' | '.join(cells)} |"


def _figures(trials: list[Trial], *scores: str) -> list[str]:
    """The coverage, and the root mean square of each kind of score."""
    covered, *each = (np.concatenate([getattr(one, part) for one in trials]) for part in ("covered", *scores))
    return [f"{covered.mean():.0%}" if len(covered) else "", *(f"{np.sqrt(np.mean(one**2)):.2f}" for one in each)]


def main(words: list[str]) -> None:
    """For the models whose names have one of these words, or else for all."""
    if not (names := [name for name in CASES if not words or any(word in name for word in words)]):
        return
    began, everything = time.monotonic(), []
    proxflow.warm_up()
    heads = ["model", "`auto` chose", "truth in the 90% interval", "log likelihood", "means", "depleted"]
    heads += ["inconsistent", "seconds", "smoothed: truth in the interval", "means", "collapsed"]
    print(f"| {' | '.join(heads)} |\n" + "| --- " * len(heads) + "|")
    seeds, smooths = [*range(SERIES), *range(SMOOTHED)], [False] * SERIES + [True] * SMOOTHED
    with ProcessPoolExecutor() as pool:
        for name, trials in [(name, pool.map(partial(trial, name), seeds, smooths)) for name in names]:
            everything.append(found := list(trials))
            print(row(name, found[:SERIES], found[SERIES:]), flush=True)
    filtered, smoothed = (
        [one for found in everything for one in found[part]] for part in (slice(SERIES), slice(SERIES, None))
    )
    print(row(f"All {len(filtered)} series", filtered, smoothed))
    print(f"\n{PATHS:,} paths, {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main(sys.argv[1:])
