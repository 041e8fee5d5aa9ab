"""The compiled forward passes, beside the filters' own steps."""

import tracemalloc

import numpy as np
import pytest
from scipy.integrate import odeint

import proxflow
from api_schemas.limits import Limits
from benchmarks.cases import sde
from benchmarks.speed.gaussian_filters import linear
from proxflow.common.run import Run
from proxflow.requests.model import Model
from proxflow.requests.reading import read_request
from proxflow.sequential.filters.gaussian import GaussianFilter
from proxflow.sequential.passes.base import DeclinedError
from proxflow.sequential.passes.linear_likelihood import LinearLikelihood
from proxflow.sequential.runner import Choices, Runner

TIMES, OTHER_TIMES = np.arange(9) / 4, [0.1, 0.5, 1.25]
VALUES = np.c_[np.cos(TIMES), -np.sin(TIMES)] + np.random.default_rng(0).normal(0, 0.1, (9, 2))
GAPS, WILD = VALUES.copy(), VALUES.copy()
GAPS[2], GAPS[4, 0], GAPS[8, 1], WILD[3, 1] = np.nan, np.nan, np.nan, 9
BOTH = {"times": TIMES, "values": VALUES, "function": ["x", "v + 0.1"], "covariance": [[0.02, 0.01], [0.01, 0.03]]}
OTHER = {"times": OTHER_TIMES, "values": [1, 0.4, -0.5], "function": "x + v", "covariance": 0.1}
COLUMN = np.where(np.isnan(GAPS[:, 0]), np.nan, 1 + TIMES / 9)
KICK = {"events": {"kick": {"at": [0, 0.5, 0.6, 2, 2.2], "then": {"v": "0.9*v + 0.1*t"}}}}
PUSH = {"times": [0, 0.33, 1, 2.5], "values": [0, 0.3, -0.2, 0.1]}
RING = [f"x{index}" for index in range(16)]


def spring(observations=BOTH, force="-x", noise=0.2, covariance=0.05, model=(), **rest):
    request = sde(["v", f"{force} - 0.1*v"], [0, noise], [1, 0], covariance, [0, 0.6, 1, 2, 2.1], "xv", ensemble=128)
    request["model"] |= dict(model)
    return request | {"observations": observations, "quantiles": [0.1, 0.8]} | rest


def settling():
    values = np.random.default_rng(0).normal(size=(300, 2)) / 5
    values[[200, 240], 0], values[270] = np.nan, 9
    return spring(BOTH | {"times": np.arange(300), "values": values, "gate": 6}, times=[150, 299])


EITHER = {
    "gaps": spring(BOTH | {"values": GAPS}),
    "a gate": spring(BOTH | {"values": WILD, "gate": 4}),
    "a surprise": spring(BOTH | {"values": WILD}),
    "two sensors": spring([OTHER, BOTH]),
    "columns": spring(
        [
            OTHER,
            BOTH
            | {"values": GAPS, "columns": {"c": COLUMN}, "function": ["c*x", "v + t/9"], "covariance": ["c/50", 0.1]},
        ]
    ),
    "an input": spring(force="u - x", model={"inputs": {"u": PUSH}}),
    "a season": spring(force="sin(3*t)/5 - x"),
    "a known start": spring(covariance=0),
    "no noise": spring(noise=0, covariance=[[0.1, 0.1], [0.1, 0.1]]),
    "a late stop": spring(model={"events": {"end": {"when": "x < -0.5", "from": 2.05, "then": "stop"}}}),
}
LINEAR = {
    "an exact value": spring(BOTH | {"values": WILD, "covariance": [0.1, 0]}),
    "kicks": spring([BOTH, OTHER], model=KICK),
    "kicks that wait": spring([OTHER, BOTH | {"before_events": True}], model=KICK),
    "a then": spring([BOTH | {"then": {"x": "x/2 + t"}}, OTHER]),
    "a then before a stop": EITHER["a late stop"] | {"observations": BOTH | {"then": {"x": "x/2"}}},
    "a settled root": settling(),
    "a wide prior": spring(OTHER, covariance=1e12, times=[1, 2]),
}
BENT = {
    "a pendulum": spring([OTHER | {"function": "sin(x + v)"}, BOTH | {"values": GAPS}], force="-sin(x)"),
    "a noise that varies": spring(noise="0.2 + 0.01*x"),
    "short intervals": spring(BOTH | {"times": TIMES / 20}, force="sin(9*t) - sin(x)", times=[0.1]),
    "too many states for one block": sde(
        [f"sin({other}) - {own}" for own, other in zip(RING, np.roll(RING, 1), strict=True)],
        0.2,
        [1] * len(RING),
        0.05,
        [1.25],
        RING,
        observations=OTHER | {"function": "x0"},
        ensemble=128,
    ),
    "an angle": spring(OTHER | {"values": [7.3, 0.4, -6.8], "periods": ["2*pi"]}),
}
DECLINED = {
    "a sum with no error": spring(BOTH | {"covariance": [[0.1, 0.1], [0.1, 0.1]]}),
    "an exact value twice": spring([OTHER | {"covariance": 0}] * 2),
    "a rate that changes": spring(OTHER, force="-(1 + t)*x", times=[1.25]),
}


def both_ways(request, monkeypatch, **options):
    """With whether a compiled pass took the first."""
    filtered, found = GaussianFilter.filtered, []
    monkeypatch.setattr(GaussianFilter, "filtered", lambda *given: found.append(filtered(*given)) or found[-1])
    swept = proxflow.propagate(request, threads=2, **options)
    monkeypatch.setattr(GaussianFilter, "filtered", lambda *_: None)
    return swept, proxflow.propagate(request, threads=1), found[0] is not None


def numbers(result):
    found = {name: getattr(result, name) for name in ("log_likelihood", "mean", "covariance", "density_error")}
    for index, record in enumerate([result.history, *(result.sensors or [result.observations])]):
        found |= {f"{name} {index}": one for name, one in vars(record).items() if np.asarray(one).dtype == float}
    return found


CASES = [("kalman", name, request) for name, request in (EITHER | LINEAR).items()]
CASES += [("unscented", name, request) for name, request in (EITHER | BENT).items()]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("filter", "name", "job"), CASES, ids=[f"{filter}, {name}" for filter, name, _ in CASES])
def test_a_compiled_pass_gives_what_the_filter_s_own_steps_do(filter, name, job, smooth, monkeypatch):
    monkeypatch.setattr("proxflow.sequential.timeline.HISTORY_INSTANTS", 24)
    monkeypatch.setattr("proxflow.sequential.lost_track._checking_run", lambda _: None)
    swept, stepped, was_swept = both_ways(job | {"filter": filter, "smooth": smooth}, monkeypatch)
    assert (
        was_swept and swept.warnings == stepped.warnings and swept.diagnostics["steps"] == stepped.diagnostics["steps"]
    )
    found, expected = numbers(swept), numbers(stepped)
    assert found.keys() == expected.keys() and len(found) > 12
    for field, values in expected.items():
        np.testing.assert_allclose(found[field], values, rtol=1e-7, atol=1e-7, err_msg=field)


@pytest.mark.parametrize("name", DECLINED)
def test_a_compiled_pass_declines_what_it_cannot_hold(name, monkeypatch):
    monkeypatch.setattr("proxflow.sequential.timeline.HISTORY_INSTANTS", 10)
    swept, stepped, was_swept = both_ways(DECLINED[name] | {"filter": "kalman"}, monkeypatch)
    assert not was_swept and swept.log_likelihood == stepped.log_likelihood


def test_a_compiled_pass_that_overflows_fails_as_the_filter_does():
    with pytest.raises(proxflow.SolveError, match="not finite at t = "):
        proxflow.propagate(spring(OTHER, force="9*x", times=[400], filter="kalman"))


def test_a_long_pass_can_be_cancelled():
    def cancel(done):
        if 0 < done < 0.9:
            raise KeyError

    with pytest.raises(KeyError):
        proxflow.propagate(settling() | {"filter": "unscented"}, progress=cancel)


@pytest.mark.parametrize(("noise", "steps", "tolerance"), [(0.1, 2, 1e-4), (100, 4, 3e-3)])
def test_one_pair_of_steps_takes_an_interval_only_if_its_noise_is_small(noise, steps, tolerance, monkeypatch):
    """Runge-Kutta steps are exact for a chain of integrals, so their error says nothing of the noise's."""
    monkeypatch.setattr("proxflow.sequential.timeline.HISTORY_INSTANTS", 3)
    seen = {"times": [1], "values": [0], "function": "x", "covariance": 1e9}
    request = sde(["v", "a", 0], [0, 0, noise], [0, 0, 0], 1, [1], "xva", observations=seen, ensemble=128)
    found, exact = (proxflow.propagate(request | {"filter": name}) for name in ("unscented", "kalman"))
    assert found.diagnostics["steps"] == steps
    np.testing.assert_allclose(found.covariance, exact.covariance, rtol=tolerance)


@pytest.mark.parametrize(("noise", "is_checked"), [(0.1, False), (0.4, True)])
def test_paths_check_a_long_run_unless_every_step_is_nearly_linear(noise, is_checked, monkeypatch):
    checks = []
    monkeypatch.setattr("proxflow.sequential.lost_track._checking_run", checks.append)
    times = np.arange(1, 1001) / 80
    angles = odeint(lambda y, _: [y[1], -9.8 * np.sin(y[0])], [1.5, 0], times)[:, 0]
    values = np.sin(angles) + np.random.default_rng(0).normal(0, 0.3, 1000)
    seen = {"times": times, "values": values, "function": "sin(x)", "covariance": 0.09}
    request = sde(["v", "-9.8*sin(x)"], [0, noise], [1.5, 0], 0.01, times[-1:], "xv", observations=seen, ensemble=128)
    proxflow.propagate(request | {"filter": "unscented", "method": "samples", "start_time": times[0]})
    assert bool(checks) == is_checked


def test_a_compiled_pass_keeps_within_the_limit_on_memory(monkeypatch):
    """Each uneven interval has matrices of its own."""
    times = np.cumsum(np.random.default_rng(0).uniform(1, 2, 400))
    request = linear(24, 400) | {"times": times[-1:], "ensemble": 128, "smooth": True}
    request["observations"] |= {"times": times, "values": np.zeros(400), "function": "x0"}
    roomy, tight = (Limits(max_memory_bytes=megabytes * 2**20) for megabytes in (100, 20))
    proxflow.propagate(request)
    tracemalloc.start()
    proxflow.propagate(request, limits=roomy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < roomy.max_memory_bytes
    with monkeypatch.context() as patch:
        assert both_ways(request, patch, limits=roomy)[2]
    assert not both_ways(request, monkeypatch, limits=tight)[2]


@pytest.mark.parametrize(
    "changes",
    [
        {"values": GAPS, "gate": "2 + 2"},
        {"values": np.asfortranarray(GAPS, np.float32), "times": np.arange(9) / 8},
        {"values": np.full(9, np.nan)},
        {"values": GAPS[:, 0]},
        {"values": GAPS[1:]},
        {"values": VALUES > 0},
        {"values": np.where(np.isnan(GAPS), np.inf, GAPS)},
        {"times": TIMES[::-1]},
        {"times": np.arange(9)},
    ],
)
def test_a_sensor_s_arrays_are_read_as_its_lists_are(changes):
    def outcome(sensor):
        try:
            return proxflow.propagate(spring(sensor)).observations.log_likelihood.tolist()
        except proxflow.RequestError as error:
            return error.errors

    sensor = BOTH | changes
    assert outcome(sensor) == outcome(sensor | {name: sensor[name].tolist() for name in ("times", "values")})


def likelihood_of(request, run):
    request["model"]["parameters"] = {"k": 1, "s": 0.2, "r": 0.1}
    model = Model(read_request(request), Limits(), ["k", "s", "r"])
    return LinearLikelihood(model, model.request.model.parameters, run), Runner(model, run, Choices("kalman"))


def test_a_linear_likelihood_gives_the_filter_s_likelihood_or_leaves_it_to_the_filter(monkeypatch):
    sensors = [BOTH | {"values": GAPS, "covariance": [["r", 0.01], [0.01, 0.1]]}, OTHER | {"function": "k*x + s"}]
    monkeypatch.setattr(GaussianFilter, "filtered", lambda *_: None)
    with Run().active() as run:
        compiled, runner = likelihood_of(spring(sensors, force="s - k*x", noise="sqrt(s)"), run)
        for values in ({"k": 2, "s": 0.5, "r": 0.3}, {"k": 0, "s": 0, "r": 1}, {"k": 1e4, "s": 1, "r": 0.01}):
            np.testing.assert_allclose(compiled.logs(values), runner.trial(values)[0], rtol=1e-9, atol=1e-9)
        for values in ({"r": -1}, {"s": -1}, {"r": 0.001}, {"k": np.inf}, {"k": -1e9}):
            assert compiled.logs({"k": 1, "s": 1, "r": 1} | values) is None


@pytest.mark.parametrize(
    "changes",
    [
        {"covariance": "r"},
        {"force": "sin(k*t) - x"},
        {"model": KICK},
        {"observations": OTHER | {"then": {"x": "k*x"}}},
        {"observations": OTHER | {"columns": {"c": [1, 2, 3]}, "covariance": "r*c"}},
    ],
)
def test_a_linear_likelihood_declines_parameters_that_may_set_more_than_coefficients(changes):
    with Run().active() as run, pytest.raises(DeclinedError):
        likelihood_of(spring(**changes), run)


def test_a_fit_drops_a_linear_likelihood_that_disagrees_with_the_filter_at_the_estimate(monkeypatch):
    request = spring(OTHER, force="k - x", model={"parameters": {"k": 1}}, fit={"parameters": ["k"]})
    right, logs = proxflow.propagate(request).fit.estimate, LinearLikelihood.logs
    monkeypatch.setattr(LinearLikelihood, "logs", lambda self, values: logs(self, {"k": 2 * values["k"] - 1}))
    assert proxflow.propagate(request).fit.estimate == pytest.approx(right, abs=1e-4)
