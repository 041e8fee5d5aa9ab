"""What a problem will cost, as far as that can be seen before it runs."""

import math

from proxflow.kernels.jit import LANES
from proxflow.marginals import KNOT_LEVELS
from proxflow.problem import Problem, check_limit

HISTORY_INSTANTS = 200
FEWEST_AUTOMATIC_STEPS = 256
_MEGABYTE = 2**20
_NOTES, _HEADERS = 32, 16_000
"""Allowances for the diagnostics of each time, in numbers, and for the file around the arrays, in bytes."""


def check_budget(problem: Problem, copies: int) -> None:
    """`copies` is how many arrays the size of the ensemble the method holds."""
    request, limits = problem.request, problem.limits
    check_limit(problem.ensemble, limits.max_ensemble, "paths", "ensemble")
    size = result_bytes(problem)
    remedy = "Ask for fewer particles or output times."
    check_limit(size / _MEGABYTE, limits.max_result_bytes / _MEGABYTE, "MB for its result", "particles", remedy=remedy)
    memory = 3 * size + 8 * problem.ensemble * (copies * problem.system.dimension + 8)
    remedy = "Use a smaller ensemble."
    check_limit(memory / _MEGABYTE, limits.max_memory_bytes / _MEGABYTE, "MB of memory", "ensemble", remedy=remedy)
    span = request.times[-1] - request.start_time
    check_work(problem, span / request.step if request.step else FEWEST_AUTOMATIC_STEPS * (span > 0))


def result_bytes(problem: Problem) -> int:
    """Without the fitted mixtures, which are held to what room is left."""
    request, size = problem.request, problem.system.dimension
    statistics = size * (size + 2 + len(KNOT_LEVELS) + 2 * len(request.quantiles or ()))
    each_time = problem.particles * (size + 2) + statistics + 2 * len(problem.expectations)
    return 8 * (len(request.times) * (each_time + _NOTES) + HISTORY_INSTANTS * (size + 1) ** 2) + _HEADERS


def most_steps(problem: Problem) -> int:
    return math.floor(problem.limits.max_work / _work_per_step(problem))


def check_work(problem: Problem, steps: float) -> None:
    check_limit(
        steps * _work_per_step(problem),
        problem.limits.max_work,
        "path steps times states",
        "step" if problem.request.step else "ensemble",
        remedy="Use a larger step, a smaller ensemble or an earlier last time.",
    )


def _work_per_step(problem: Problem) -> float:
    # A block of paths costs the same however few of its lanes are used.
    paths = max(problem.ensemble, LANES) * problem.system.dimension
    # Ten entries of the recursion's kernel cost about as much as one path step.
    return paths + (problem.particles**2 / 10 if problem.request.method.type == "stepwise" else 0)
