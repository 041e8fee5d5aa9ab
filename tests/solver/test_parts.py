"""A job in parts gives the same numbers in one process and by way of a journal, and those of an uncut job."""

import pickle

import numpy as np
import orjson
import pytest
from scipy import stats

from proxflow import Limits, propagate
from proxflow.common.parts import Waiting, unpacked
from proxflow.common.run import Run
from proxflow.solve import resume, solve_part

MODEL = {"type": "sde", "states": ["x"], "drift": ["-k*x"], "diffusion": 1, "parameters": {"k": 1}}
JOB = {"model": MODEL, "initial": {"mean": 1, "covariance": 0.5}, "times": [0.5, 1], "method": "samples", "seed": 1}
LARGE = JOB | {"ensemble": 800_000, "step": 0.1, "integrator": "exponential", "quantiles": [0.01, 0.5]}
LARGE["expectations"] = {"square": "x^2", "high": "x > 3", "never": "x > 30"}


def spread(request):
    """As a service would, with the parts of each round in another order."""
    journal, solved, rounds = b"", [], 0
    while True:
        try:
            return resume(request, journal, solved, Limits(), Run(threads=1)), rounds
        except Waiting as waiting:
            journal, rounds = waiting.journal, rounds + 1
            solved = [solve_part(request, part, Limits(), Run(threads=1)) for part in waiting.parts[::-1]][::-1]


def assert_same(one, other):
    assert orjson.loads(one.to_json()) | {"timings": 0} == orjson.loads(other.to_json()) | {"timings": 0}


def test_pooled_parts_have_the_law_and_the_errors_of_the_whole_ensemble():
    result, law = propagate(LARGE), stats.norm(np.exp(-1), np.sqrt(0.5))
    assert (result.diagnostics["parts"], result.settings.ensemble, result.points.shape[1]) == (3, 800_000, 1000)
    assert result.mean_stderr[1, 0] == pytest.approx(law.std() / np.sqrt(800_000), rel=0.01)
    assert abs(result.mean[1, 0] - law.mean()) < 4 * result.mean_stderr[1, 0]
    assert result.history.covariance[:, 0, 0] == pytest.approx(0.5, abs=0.003)
    assert (np.abs(result.quantiles[1, :, 0] - law.ppf([0.01, 0.5])) < 4 * result.quantile_stderr[1, :, 0]).all()
    square, high, never = result.expectations.values()
    assert square.std[1] == pytest.approx(np.sqrt(law.moment(4) - law.moment(2) ** 2), rel=0.01)
    assert high.stderr[1] == pytest.approx(np.sqrt(law.sf(3) / 800_000), rel=0.25)
    assert never.stderr[1] == pytest.approx(1 / 800_000, rel=0.01)
    assert_same(spread(LARGE)[0], result)


def test_a_fit_s_evaluations_are_parts(monkeypatch):
    monkeypatch.setattr("proxflow.inference.objective._PART_WORK", 2e7)
    seen = {"function": "x", "covariance": 0.1, "times": [0.25, 0.5, 0.75, 1], "values": [1.2, 0.6, 0.7, 0.2]}
    request = JOB | {"observations": seen, "filter": "particle", "ensemble": 500, "step": 0.05}
    request["fit"] = {"parameters": {"k": {"lower": 0}}}
    result, rounds = spread(request)
    assert rounds > 1 and result.diagnostics["parts"] > rounds
    assert_same(result, propagate(request))


def test_a_journal_can_name_no_function():
    with pytest.raises(pickle.UnpicklingError, match="not plain data"):
        unpacked(pickle.dumps(propagate))
