"""Simulates series from each model, filters them, and sets what the filter claims beside what is so.

python -m benchmarks.calibration [word ...]
"""

import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import proxflow
from benchmarks.filter_cases import CASES, simulated

PATHS, SERIES = 10_000, 20
_LEVELS = [0.05, 0.95]
_ALARMS = {"filter_inconsistent", "depleted_ensemble"}


class Trial(NamedTuple):
    filter: str
    covered: list[float]
    """For each output time and uncertain state, the share of the truth that the 90% interval holds."""
    log_scores: list[float]
    mean_scores: list[float]
    """Errors over their stated standard errors. There are none where a run warned that those are unreliable."""
    alarms: set[str]
    seconds: float


def trial(name: str, seed: int, paths: int = PATHS) -> Trial:
    """A filter with no noise of its own is the reference for two runs of `particle`. Else two runs are compared."""
    request, truth = simulated(CASES[name], seed)
    request |= {"ensemble": paths, "particles": 10, "quantiles": _LEVELS}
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
    alarms, others = ({warning.code for warning in one.warnings} & _ALARMS for one in (chosen, second))
    is_claimed = not alarms and not others
    return Trial(
        chosen.diagnostics["filter"],
        ((low <= truth) & (truth <= high))[is_smooth].tolist(),
        [(chosen.log_likelihood - second.log_likelihood) / log_error] * is_claimed,
        (gaps[uncertain] / errors[uncertain]).tolist() * is_claimed,
        alarms,
        chosen.timings.total,
    )


def row(name: str, trials: list[Trial]) -> str:
    filters = ", ".join(f"`{one}`" for one, _ in Counter(one.filter for one in trials).most_common())
    covered, logs, means = (np.concatenate([one[part] for one in trials]) for part in (1, 2, 3))
    cells = [
        name,
        filters if len(trials) == SERIES else "",
        f"{covered.mean():.0%}" if len(covered) else "",
        *(f"{np.sqrt(np.mean(scores**2)):.2f}" for scores in (logs, means)),
        *(str(sum(code in one.alarms for one in trials)) for code in sorted(_ALARMS)),
        f"{np.median([one.seconds for one in trials]):.2f}",
    ]
    return f"| {' | '.join(cells)} |"


def main(words: list[str]) -> None:
    """For the models whose names have one of these words, or else for all."""
    if not (names := [name for name in CASES if not words or any(word in name for word in words)]):
        return
    began, everything = time.monotonic(), []
    proxflow.warm_up()
    heads = "model", "`auto` chose", "truth in the 90% interval", "log likelihood", "means", "depleted", "inconsistent"
    print(f"| {' | '.join(heads)} | seconds |\n" + "| --- " * (len(heads) + 1) + "|")
    with ProcessPoolExecutor() as pool:
        for name, trials in [(name, pool.map(trial, [name] * SERIES, range(SERIES))) for name in names]:
            everything += (found := list(trials))
            print(row(name, found), flush=True)
    print(row(f"All {len(everything)} series", everything))
    print(f"\n{PATHS:,} paths, {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main(sys.argv[1:])
