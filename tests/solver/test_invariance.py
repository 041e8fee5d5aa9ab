"""What must not change a result: units, threads and repetition."""

from functools import cache

import numpy as np
import pytest

from benchmarks.cases import CASES, sde
from proxflow import propagate


def oscillator(a, b, clock, **rest):
    """A forced Duffing oscillator with state-dependent noise, with q, p and t in the given units."""
    drift = ["a/c*p/b", "b/c*(q/a - (q/a)^3 - p/b + (0.3 < t/c < 0.4))"]
    noise = ["0.2*a/sqrt(c)", "b/sqrt(c)*sqrt(1 + (q/a)^2)"]
    parameters = {"a": a, "b": b, "c": clock}
    return sde(
        drift,
        noise,
        [a, 0],
        [0.1 * a**2, 0.2 * b**2],
        [0.5 * clock, clock],
        "qp",
        parameters=parameters,
        **rest,
    )


def spring(a, b, clock):
    model = {
        "type": "linear",
        "A": np.array([[0, a / b], [-2 * b / a, -1]]) / clock,
        "B": [0, b / clock**0.5],
    }
    return {
        "model": model,
        "initial": {"mean": [a, 0], "covariance": [0.1 * a**2, b**2]},
        "times": [clock],
        "seed": 1,
    }


def swarm(a, b, clock):
    model = {"type": "gradient", "states": ["x"], "beta": clock / a**2, "parameters": {"a": a, "c": clock}}
    model |= {"potential": "x^4/a^2/c/4", "interaction": "a^2/c*exp(-(x/a)^2)"}
    return {
        "model": model,
        "initial": {"mean": a, "covariance": a**2},
        "times": [0.2 * clock],
        "seed": 1,
        "step": 0.01 * clock,
    }


MODELS = {
    # Units of 1 drop out of the expressions, which can change the integrator that costs least.
    "mixture": lambda *units: oscillator(*units, integrator="euler"),
    "tamed": lambda *units: oscillator(*units, integrator="tamed", method="samples", step=0.1 * units[2]),
    "implicit": lambda *units: oscillator(*units, integrator="implicit", method="samples"),
    "linear": spring,
    "stepwise linear": lambda *units: (
        spring(*units) | {"method": "stepwise", "particles": 200, "step": 0.01 * units[2]}
    ),
    "mean field": swarm,
    "stepwise gradient": lambda *units: swarm(*units) | {"method": "stepwise", "particles": 200},
    "lamperti": lambda a, b, c: sde(f"(2*{a} - x)/{c}", f"sqrt(x*{a / c})", a, 0.01 * a**2, [c], method="stepwise"),
    "no noise": lambda a, b, c: sde(f"-{a / c}*sin(x/{a})", 0, a, 0.1 * a**2, [3 * c]),
}
UNITS = [(1e-6, 1e6, 1e-6), (3.7e6, 1e-6, 3.7e5)]


@cache
def in_units(name, *units):
    return propagate(MODELS[name](*units) | {"ensemble": 2000})


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("a", "b", "clock"), UNITS)
def test_rescaling_states_or_time_only_rescales_the_answer(name, a, b, clock):
    plain, scaled = in_units(name, 1, 1, 1), in_units(name, a, b, clock)
    scale = np.array([a, b])[: len(plain.states)]
    assert scaled.diagnostics["steps"] == plain.diagnostics["steps"]
    assert [warning.code for warning in scaled.warnings] == [warning.code for warning in plain.warnings]
    np.testing.assert_allclose(scaled.points / scale, plain.points, atol=1e-6)
    np.testing.assert_allclose(scaled.covariance / np.outer(scale, scale), plain.covariance, atol=1e-6)
    np.testing.assert_allclose(scaled.log_density + np.log(scale).sum(), plain.log_density, atol=1e-3)
    np.testing.assert_allclose(scaled.density_error, plain.density_error, atol=1e-3)


@pytest.mark.parametrize(
    "request_", [CASES["double_well"].request, CASES["wells_6d"].request | {"times": [0.5]}, swarm(1, 1, 1)]
)
def test_the_thread_count_changes_no_bit(request_):
    counts = iter(np.random.default_rng(0).integers(1, 5, 10**6))
    one, many = (
        propagate(request_ | {"seed": 7, "ensemble": 12_000}, threads=n) for n in (1, lambda: int(next(counts)))
    )
    for name in ("points", "log_density", "density_error", "mean", "covariance"):
        np.testing.assert_array_equal(one[name], many[name])
    np.testing.assert_array_equal(one.history.covariance, many.history.covariance)


def test_the_reported_settings_repeat_a_run():
    request = CASES["benes"].request | {"seed": None, "ensemble": 2000}
    first = propagate(request)
    assert first.settings.seed < 2**53
    np.testing.assert_array_equal(propagate(request | first.settings.model_dump()).points, first.points)


def test_noise_differs_between_seeds_and_between_start_times():
    runs = [
        propagate(sde(0, 1, 0, 0, [start + 1], start_time=start, seed=seed, method="samples")).points[0, :, 0]
        for seed, start in [(1, 0), (1, 1), (2, 0), (2**32 + 1, 0)]
    ]
    assert np.abs(np.corrcoef(runs) - np.eye(4)).max() < 0.12


def test_paths_that_are_worked_out_ahead_are_those_of_single_rounds(monkeypatch):
    request = CASES["double_well"].request | {"seed": 1, "ensemble": 3000, "times": [0.5, 0.51, 1, 3]}
    ahead = propagate(request, threads=3)
    monkeypatch.setattr("proxflow.paths.ensemble._FORESEEN_VALUES", 0)
    plain = propagate(request, threads=1)
    for name in ("points", "log_density"):
        np.testing.assert_array_equal(ahead[name], plain[name])
    np.testing.assert_array_equal(ahead.history.covariance, plain.history.covariance)
