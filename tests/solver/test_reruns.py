"""One request, run again with other parameter values or from another start."""

import pickle

import numpy as np
import pytest

from api_schemas.initial import GaussianLaw
from benchmarks.cases import sde
from proxflow import Limits, RequestError, propagate
from proxflow.common.run import Run
from proxflow.paths.planning.pilot import Pilot
from proxflow.requests.model import Model
from proxflow.requests.reading import read_request
from proxflow.sequential.runner import Runner

SEEN = {"function": "x", "covariance": "r^2", "times": np.arange(1, 13) / 4, "values": np.cos(np.arange(1, 13) / 4)}


def pendulum(**parameters):
    values = {"k": 1, "s": 0.5, "r": 0.3, "m": 1} | parameters
    drift, rest = ["v", "-k*sin(x) - 0.2*v"], {"method": "samples", "ensemble": 4000, "parameters": values}
    return sde(drift, [0, "s"], ["m", 0], 0.1, [3], "xv", observations=SEEN, **rest)


@pytest.fixture
def runner():
    with Run().active() as run:
        yield lambda request, free, choices=None: Runner(Model(read_request(request), Limits(), free), run, choices)


@pytest.fixture
def pilots(monkeypatch):
    calls, compare = [], Pilot.compare
    monkeypatch.setattr(Pilot, "compare", lambda *args, **more: calls.append(1) or compare(*args, **more))
    return calls


def test_the_likelihood_alone_is_that_of_the_whole_result(runner):
    for request in (pendulum(), pendulum() | {"filter": "unscented"}, pendulum(k=0)):
        whole = propagate(request)
        assert runner(request, []).likelihood()[:3] == (whole.log_likelihood, whole.log_likelihood_stderr, [])


def test_new_values_and_a_new_start_cost_no_pilot_even_in_another_process(runner, pilots):
    first = runner(pendulum(), "ksrm")
    first.likelihood()
    assert pilots
    again, values = (
        runner(pendulum(), "ksrm", pickle.loads(pickle.dumps(first.choices))),
        {"k": 1.4, "s": 0.3, "r": 0.2},
    )
    pilots.clear()
    found = [again.likelihood(values), again.likelihood(values, GaussianLaw(mean=[0.8, 0], covariance=0.1))]
    assert not pilots
    for one, request in zip(found, (pendulum(**values), pendulum(**values, m=0.8)), strict=True):
        assert one.log == pytest.approx(propagate(request | {"seed": 2}).log_likelihood, abs=5 * one.stderr)


@pytest.mark.parametrize("observed", [False, True])
def test_a_kept_scheme_follows_values_that_are_far_stiffer(runner, pilots, observed):
    request = sde("-k*sin(x)", 0.5, 0, 0.01, [2], parameters={"k": 1}, method="samples", ensemble=4000)
    seen = {"observations": {"function": "x", "covariance": 9, "times": [1, 2], "values": [0, 0]}, "filter": "particle"}
    again = runner(request | (seen if observed else {}), "k")
    again.solve()
    pilots.clear()
    assert again.solve({"k": 150}).std[0, 0] == pytest.approx(0.5 / 300**0.5, rel=0.05)
    assert not pilots


def test_values_move_an_edge_and_the_time_of_an_event(runner, pilots):
    events = {"dose": {"at": ["when"], "then": {"x": "x + 1"}}}
    request = sde("c + 0.1 - x", "sqrt(x - c)", 3, 0, [1], events=events, method="samples", ensemble=4000)
    request["model"]["parameters"] = {"c": 0, "when": 0.5}
    again = runner(request, ["c", "when"])
    again.solve()
    pilots.clear()
    result = again.solve({"c": 2.5, "when": 0.8765})
    assert not pilots
    assert result.points.min() >= 2.5
    assert result.mean[0, 0] == pytest.approx(2.6 + 0.4 / np.e + np.exp(-0.1235), abs=4 * result.mean_stderr[0, 0])
    np.testing.assert_allclose(result.events["dose"].first_time, 0.8765)


def test_a_first_guess_of_zero_does_not_make_the_model_linear(runner):
    again = runner(pendulum(k=0), "k")
    again.likelihood()
    assert again.choices.filter != "kalman"
    assert again.likelihood({"k": 1}).log == pytest.approx(propagate(pendulum()).log_likelihood, abs=0.3)


def test_bad_values_are_refused_and_leave_the_runner_whole(runner):
    again = runner(pendulum(), "r")
    first = again.likelihood()
    with pytest.raises(RequestError, match="covariance"):
        again.likelihood({"r": 1e200})
    assert again.likelihood().log == pytest.approx(first.log, abs=1e-9)
    with pytest.raises(RequestError, match="'q' is not a parameter"):
        runner(pendulum(), "q")
