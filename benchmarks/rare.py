"""Sets the stated error of each rare outcome beside its real one, over seeds.

python -m benchmarks.rare [word ...]
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

import proxflow
from benchmarks.rare_cases import CASES

SEEDS = 10


class Trial(NamedTuple):
    value: float
    stderr: float
    seconds: float


def trial(name: str, seed: int) -> Trial:
    began = time.process_time()
    result = proxflow.propagate(CASES[name].request | {"seed": seed}, threads=1)
    event, seconds = result.events.get("hit"), time.process_time() - began
    if event:
        return Trial(event.probability[-1], event.probability_stderr[-1], seconds)
    return Trial(result.expectations["hit"].value[-1], result.expectations["hit"].stderr[-1], seconds)


def main(words: list[str]) -> None:
    """For the cases whose names have one of these words, or else for all."""
    if not (names := [name for name in CASES if not words or any(word in name for word in words)]):
        return
    proxflow.warm_up()
    heads, scores = ("outcome", "right", "mean over right", "stated error", "real error", "seconds"), []
    print(f"| {' | '.join(heads)} |\n" + "| --- " * len(heads) + "|")
    with ProcessPoolExecutor() as pool:
        for name, trials in [(name, pool.map(partial(trial, name), range(SEEDS))) for name in names]:
            (values, errors, seconds), right = np.array(list(trials)).T, CASES[name].right()
            stated, real = (np.sqrt(np.mean(row**2)) / right for row in (errors, values - right))
            scores += list((values - right) / errors)
            cells = (
                f"{right:.2g}",
                f"{values.mean() / right:.3f}",
                f"{stated:.1%}",
                f"{real:.1%}",
                f"{np.median(seconds):.0f}",
            )
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
    sizes = np.abs(scores)
    print(f"\n{np.mean(sizes < 2):.1%} of {len(sizes)} within two stated errors; the worst is {sizes.max():.1f}")


if __name__ == "__main__":
    main(sys.argv[1:])
