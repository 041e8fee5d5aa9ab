"""The `grid` method, against closed forms and beside paths."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.rare_cases import escape, passage
from proxflow import RequestError, Result, propagate

STOP = {"then": "stop"}


def job(drift, noise, start, times, events=None, walls=None, **rest):
    model = {"type": "sde", "states": ["x"], "drift": [drift], "diffusion": [noise], "events": events}
    initial = start if isinstance(start, dict) else {"mean": [start], "covariance": 0}
    model |= {"boundaries": walls and {"x": walls}} | rest.pop("model", {})
    return {"model": model, "initial": initial, "times": times, "method": "grid", "seed": 1} | rest


def hit(when, **more):
    return {"hit": {"when": when} | STOP | more}


def lower_of_two(drift, start, width, time):
    """The chance of leaving (0, width) at 0, by the series of eigenfunctions."""
    waves = np.pi * np.arange(1, 2000) / width
    rates = (drift**2 + waves**2) / 2
    ever = np.expm1(2 * drift * (width - start)) / np.expm1(2 * drift * width)
    return ever - np.exp(-drift * start) / width * (waves * np.sin(waves * start) / rates) @ np.exp(-rates * time)


def from_uniform(time):
    return np.mean([passage(1 - x, 0.5, time=time) for x in (np.arange(100) + 0.5) / 100 - 0.5])


def daniels(time):
    """His bound is where two images cancel the source."""
    level = 0.5 - time * np.log(0.25 + np.sqrt(1 / 16 + 0.5 * np.exp(-1 / time)))
    return 1 - stats.norm.cdf(level, [0, 1, 2], np.sqrt(time)) @ [1, -0.5, -0.5]


DANIELS = "x >= 0.5 - t*log(0.25 + sqrt(1/16 + 0.5*exp(-1/max(t, 1e-9))))"
UNIFORM = {"type": "independent", "laws": {"x": {"type": "uniform", "lower": -0.5, "upper": 0.5}}}
PARTLY_A_POINT = {"type": "gaussian_mixture", "weights": [1, 1], "means": [[0], [0.5]], "covariances": [0, 0.001]}
EXACT = {
    "inverse Gaussian": (job(1, 0.7, 0, [0.5, 2], hit("x >= 1")), lambda t: passage(1, 1, 0.7, t)),
    "recorded": (job(-1, 1, 0, [0.5, 2], hit("x >= 1", then=None), ensemble=500), lambda t: passage(1, -1, 1, t)),
    "from below": (job(-1, 1, 3, [0.5, 2], hit("2*x < 4")), lambda t: passage(1, 1, 1, t)),
    "a line that nears": (job(0.3, 1, 0, [0.5, 2], hit("x >= 2 - t")), lambda t: passage(2, 1.3, 1, t)),
    "a line that recedes": (job(0, 1, 0, [0.5, 5], hit("x >= 0.5 + t")), lambda t: passage(0.5, -1, 1, t)),
    "a line from afar": (job(0, 1, 0, [0.9, 1], hit("x >= 12 - 12*t")), lambda t: passage(12, 12, 1, t)),
    "a curve": (job(0, 1, 0, [0.2, 2], hit(DANIELS)), daniels),
    "two bounds": (
        job(0.8, 1, 0.4, [0.1, 3], hit("x <= 0") | {"top": {"when": "x >= 1.5"} | STOP}),
        lambda t: lower_of_two(0.8, 0.4, 1.5, t),
    ),
    "a reflecting wall": (
        job(0, 1, 0, [0.3, 2], hit("x >= 1"), {"type": "reflecting", "lower": 0}),
        lambda t: 2 * lower_of_two(1e-9, 1, 2, t),
    ),
    "a start beside it": (job(0, 1, 0, [1e-4, 1], hit("x >= 0.01")), lambda t: passage(0.01, 0, 1, t)),
    "a long span": (job(1, 1, 0, [1, 1000], hit("x >= 1")), lambda t: passage(1, 1, 1, t)),
    "a strong drift": (job(1, 0.08, 0, [0.95, 1.1], hit("x >= 1")), lambda t: passage(1, 1, 0.08, t)),
    "other units": (job(1e-12, 1e-9, 5e-6, [1e6], hit("x >= 6e-6")), lambda t: passage(1, 1)),
    "geometric": (job("0.1*x", "0.6*x", 1, [1, 4], hit("x >= 2")), lambda t: passage(np.log(2), -0.08, 0.6, t)),
    "a noise that steps": (
        job(0, "where(t < 0.3, 2, 0.5)", 0, [0.2, 1], hit("x >= 1")),
        lambda t: passage(1, 0, time=4 * min(t, 0.3) + max(t - 0.3, 0) / 4),
    ),
    "a pulse of noise": (
        job(0, "sqrt(0.1 + 500*exp(-((t - 0.603)/0.001)^2))", 0, [1], hit("x >= 1")),
        lambda t: passage(1, 0, time=0.1 + np.sqrt(np.pi) / 2),
    ),
    "a uniform start": (job(0.5, 1, UNIFORM, [0.1, 1], hit("x >= 1")), from_uniform),
    "a barrier": (
        job("x - x^3", 0.4, -1, [10, 200], hit("x >= 0.5")),
        lambda t: escape(lambda x: x**4 / 4 - x**2 / 2, 0.4, (-2.5, 0.5), -1, t),
    ),
    "a narrow barrier": (
        job("4e4*(x - 0.4)*exp(-((x - 0.4)/0.01)^2)", 1, 0, [30], hit("x >= 1"), {"type": "absorbing", "lower": -1}),
        lambda t: (
            1 / integrate.quad(lambda x: np.exp(4 * np.exp(-(((x - 0.4) / 0.01) ** 2))), -1, 1, points=[0.35, 0.45])[0]
        ),
    ),
    "a drift that jumps": (
        job("where(x < 0.3137, 1, 0)", 1, 0, [30], hit("x >= 1"), {"type": "absorbing", "lower": -1}),
        lambda t: np.expm1(2) / (np.exp(2) + np.exp(-0.6274) * (2 * (1 - 0.3137) - 1)),
    ),
    "out of reach": (job(0, 1, 0, [1], hit("x >= 1e6")), lambda t: 0.0),
    "a tail": (job(0, 1, 0, [1], hit("x >= 5")), lambda t: passage(5, 0)),
}


@pytest.mark.parametrize("name", EXACT)
def test_a_chance_is_within_its_stated_error_and_that_within_the_tolerance(name):
    request, exact = EXACT[name]
    result = propagate(request)
    event = result.events["hit"]
    assert result.diagnostics["estimator"] == "grid", result.warnings
    assert (np.abs(event.probability - [exact(t) for t in result.times]) <= event.probability_stderr).all()
    assert event.probability_stderr.max() <= 1e-3


def test_a_finer_tolerance_holds_for_the_whole_curve_and_the_moments():
    """By Wald's identities, for the time τ that a path has moved: E x = f Eτ, and with no drift E x² = g² Eτ."""
    times = np.linspace(0, 2, 200)[1:]
    for drift in (0, 1):
        result = propagate(job(drift, 1, 0, [2], hit("x >= 1"), method={"type": "grid", "tolerance": 1e-5}))
        exact = np.r_[0, [passage(1, drift, 1, t) for t in times]]
        assert np.abs(result.events["hit"].curve.probability - exact).max() < 1e-5
        lasted = np.trapezoid(1 - exact, dx=times[0])
        assert (result.mean if drift else result.covariance).item() == pytest.approx(lasted, rel=1e-4)


CLOSING = {"type": "absorbing", "lower": "-0.8*exp(-0.8*t)", "upper": "0.8*exp(-0.8*t)"}
PUSH = {"inputs": {"push": {"times": [0, 0.4, 2], "values": [0, 2, -1]}}}
LIKE_PATHS = {
    "closing bounds": job("1.2 - 10*x", 1, 0, [0, 0.5, 1], walls=CLOSING),
    "an input": job("push - x", "0.5 + 0.2*sin(x)", {"mean": [0], "covariance": 0.01}, [1], hit("x > 1"), model=PUSH),
    "a square root": job("1 - x", "0.5*sqrt(x)", 1, [4, 5], hit("x >= 1.6"), start_time=3),
    "both kinds": job(
        0,
        1,
        0,
        [0.5, 1],
        hit("x >= 1") | {name: {"when": when} for name, when in (("a", "x > 0.5"), ("b", "x < -1"), ("c", "x > 2"))},
        quantiles=[0.5],
        expectations={"left": "1 - hit"},
    ),
}


@pytest.mark.parametrize("name", LIKE_PATHS)
def test_it_gives_the_fields_that_paths_give(name, tmp_path):
    propagate(LIKE_PATHS[name]).save(tmp_path / "result.npz")
    grid, paths = Result.from_npz(tmp_path / "result.npz"), propagate(LIKE_PATHS[name] | {"method": "samples"})
    assert grid.diagnostics["estimator"] == "grid"
    assert json.loads(grid.to_json()).keys() == json.loads(paths.to_json()).keys()
    assert np.allclose(grid.mean, paths.mean, atol=0.02)
    assert np.allclose(grid.std, paths.std, rtol=0.02)
    assert np.allclose(grid.survival, paths.survival, atol=0.012)
    assert np.allclose(grid.stopped.mean(axis=1), 1 - grid.survival, atol=0.04)
    assert stats.ks_2samp(grid.points[-1, :, 0], paths.points[-1, :, 0]).pvalue > 1e-3
    assert np.allclose(grid.walls[-1].bounds, paths.walls[-1].bounds)
    for key, theirs in paths.events.items():
        ours = grid.events[key]
        assert np.allclose([ours.probability, ours.count], [theirs.probability, theirs.count], atol=0.012)
        fired = (ours.first_time[:, None] <= ours.curve.times).mean(axis=0)
        assert np.abs(fired - ours.curve.probability).max() < 0.05


def test_a_later_job_goes_on_from_its_points():
    first = propagate(job(1, 1, 0, [0.5], hit("x >= 1")))
    later = propagate(
        job(1, 1, first.as_initial(), [2], hit("x >= 1"), start_time=0.5, method="samples", ensemble=9000)
    )
    assert later.events["hit"].probability[-1] == pytest.approx(passage(1, 1, 1, 2), abs=0.015)


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        (job(0, 1, 0, [1]), "needs a threshold"),
        (job(1, 0, 0, [2], hit("x >= 1")), "with noise"),
        (job(0, 1, 0, [1], hit("x >= 1", then={"x": 0})), "no reset"),
        (job(0, 1, 0, [1], hit("x >= 1", until=0.5)), "`until`"),
        (job(0, 1, 0, [1], hit("x^2 >= 1")), "the state itself"),
        (job(0, 1, 0, [1], hit("x >= where(t < 0.5, 2, 0.5)")), "leaps"),
        (job(0, 1, 0, [1], hit("x >= where(t < 1, 2, 0.5)")), "leaps"),
        (job(0, 1, 0, [1], hit("x >= 1") | {"other": {"when": "x >= 2 - 2*t"} | STOP}), "thresholds meet"),
        (job(0, 1, {"mean": [0], "covariance": 1}, [1], hit("x >= 1")), "start on or beyond"),
        (job(0, 1, 0, [1e9 + 1], hit("x >= where(t < 1e9 + 0.5, 2, 0.5)"), start_time=1e9), "leaps"),
        (job(0, 1, PARTLY_A_POINT, [1], hit("x >= 1")), "points alone"),
        (job(1, 1e-4, 0, [2], hit("x >= 1")), "too many"),
    ],
)
def test_what_it_cannot_be_sure_of_goes_to_the_paths(request_, reason):
    result, paths = (propagate(request_ | {"method": method, "ensemble": 256}) for method in ("grid", "samples"))
    assert reason in next(one.message for one in result.warnings if one.code == "grid_declined")
    assert np.array_equal(result.points, paths.points)


@pytest.mark.parametrize(
    "more",
    [{"precision": {"hit": 0.01}}, {"observations": {"function": "x", "covariance": 1, "times": [1], "values": [0]}}],
)
def test_it_is_refused_with(more):
    with pytest.raises(RequestError, match="`grid`"):
        propagate(job(0, 1, 0, [1], hit("x >= 1"), **more))
