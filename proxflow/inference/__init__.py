"""Fits a model's parameters to its observations, and then solves the fitted model."""

from dataclasses import replace

from api_schemas.result import Notice
from proxflow.common.parts import Parts
from proxflow.common.run import Run
from proxflow.inference.average import averaged
from proxflow.inference.importance import sample_posterior
from proxflow.inference.maximum import best_so_far, maximise
from proxflow.inference.objective import Objective, OutOfWorkError
from proxflow.inference.posterior import even_draws, summary
from proxflow.inference.problem import FitProblem, Fitted
from proxflow.inference.search import search
from proxflow.outputs.solution import Solution
from proxflow.sequential.runner import Choices, Runner


def solve_fit(problem: FitProblem, run: Run, parts: Parts) -> Solution:
    objective = Objective(problem, run, parts)
    try:
        if problem.fit.method == "posterior":
            return _posterior(problem, objective, run)
        with run.part(0.9):
            fitted, profiles = maximise(objective)
    except OutOfWorkError as limit:
        return _at_estimate(problem, objective, best_so_far(objective, str(limit)), run)
    solution = _at_estimate(problem, objective, fitted, run)
    assert solution.fit
    solution.fit.profiles = profiles if profiles.size else None
    return solution


def _at_estimate(problem: FitProblem, objective: Objective, fitted: Fitted, run: Run) -> Solution:
    values = dict(zip(problem.space.names, fitted.estimate.tolist(), strict=True))
    with run.part(1.0):
        solution = Runner(problem.model, run, _choices(problem, objective)).solve(values)
    return _with_fit(solution, problem, objective, fitted)


def _posterior(problem: FitProblem, objective: Objective, run: Run) -> Solution:
    with run.part(0.7):
        sample = sample_posterior(objective, search(objective))
        fitted = summary(objective, sample)
    filter, warnings = _verdict(problem, objective, run)
    solution = _with_fit(averaged(problem.model, objective, sample, run, filter), problem, objective, fitted)
    assert solution.fit
    solution.fit.draws = problem.space.values(even_draws(sample, objective.generator))
    solution.fit.log_evidence = solution.log_likelihood = sample.log_evidence
    return replace(solution, log_likelihood_stderr=sample.evidence_error, warnings=[*warnings, *solution.warnings])


def _verdict(problem: FitProblem, objective: Objective, run: Run) -> tuple[str | None, list[Notice]]:
    """The filter for the runs at the draws, and whether it keeps the track at the best of them."""
    if not (given := problem.model.given).sensors:
        return None, []
    model = problem.model.changed(ensemble=min(objective.paths, given.ensemble), particles=None)
    runner = Runner(model, run, _choices(problem, objective))
    with run.part(0.01):
        warnings = runner.likelihood(problem.space.named(objective.best.at)).warnings
    return runner.choices.filter, warnings


def _choices(problem: FitProblem, objective: Objective) -> Choices:
    """The fit's own filter, unless that was for other data. The steps are chosen afresh, since it goes further."""
    return Choices(None if problem.fit.series else objective.tuning.filters[0])


def _with_fit(solution: Solution, problem: FitProblem, objective: Objective, fitted: Fitted) -> Solution:
    warnings = [*fitted.warnings, *objective.warnings, *solution.warnings]
    return replace(solution, fit=fitted.record(problem, objective.evaluations), warnings=warnings)
