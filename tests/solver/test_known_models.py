"""Models from many fields, each of which must come out right, warn, or fail clearly."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import integrate, special, stats

from benchmarks.cases import sde
from proxflow import DivergedError, propagate


class Known(NamedTuple):
    request: dict
    answers: dict
    """The mean of each expression at the last time."""
    warns: tuple = ()
    ensemble: int = 8000


def at_rest(drift, noise, value):
    """The mean of a function under the stationary law of one state, which is exp(∫ 2f/g²) / g²."""
    x = np.linspace(-15, 15, 300_001)
    logs = integrate.cumulative_trapezoid(2 * drift(x) / noise(x) ** 2, x, initial=0)
    return np.average(value(x), weights=np.exp(logs - logs.max()) / noise(x) ** 2)


SPEED = "sqrt(u^2 + v^2)"
NOISY = {
    "a molecule's axis on a sphere": Known(
        sde("0.5/tan(x)", 1, 0.3, 0, [1]), {"cos(x)": np.cos(0.3) / np.e, "0 < x < pi": 1}
    ),
    "two eigenvalues that repel": Known(
        sde(["1/(x - y)", "1/(y - x)"], 1, [0.1, 0], 0, [1], "xy"), {"(x - y)^2": 6.01, "x > y": 1}
    ),
    "a price bubble": Known(
        # 1/x is the distance from the origin of a Brownian motion in space.
        sde(0, "x^2", 1, 0, [1]),
        {"x < 0.5": stats.ncx2(3, 1).sf(4), "x > 2": stats.ncx2(3, 1).cdf(0.25)},
        ("heavy_tails",),
    ),
    "a Gompertz tumour": Known(sde("-x*log(x)", "0.8*x", 1, 0, [2]), {"log(x)": -0.32 * (1 - np.exp(-2))}),
    "a logistic fishery": Known(sde("x*(1 - x)", "0.8*x", 1, 0, [15]), {"x": 0.68, "x^2": 0.68}),
    "a firm that can default": Known(sde(0, "x^0.75", 1, 0, [4]), {"x == 0": special.gammaincc(2, 2), "x >= 0": 1}),
    "a wandering correlation": Known(sde("-x", "sqrt(1 - x^2)", 0, 0, [2]), {"x^2": 1 / 3, "x > 0.9": 0.05}),
    "alleles with rare mutation": Known(
        sde("0.25*(1 - 2*x)", "sqrt(x*(1 - x))", 0.5, 0, [2]), {"x*(1 - x)": (1 + np.exp(-4)) / 8, "0 <= x <= 1": 1}
    ),
    "Polya's urn": Known(sde(0, "sqrt(x*(1 - x))/(1 + t)", 0.3, 0, [9]), {"x*(1 - x)": 0.21 * np.exp(-0.9)}),
    "a puck with dry friction": Known(sde([f"-u/{SPEED}", f"-v/{SPEED}"], 1, [1, 0], 0, [12], "uv"), {SPEED: 1}),
    "a gate of Hodgkin and Huxley": Known(
        sde(["-v", "v/(1 - exp(-v)) - m"], [2, 0], [0.5, 1], 0, [10], "vm"),
        {"m": stats.norm(scale=2**0.5).expect(lambda v: 1 / special.exprel(-v))},
    ),
    "a walk across two media": Known(
        sde(0, "where(x > 0, 1, 5)", 0, 0, [1]), {"x > 0": 5 / 6, "x^2": 5}, ensemble=30_000
    ),
    "a thin membrane": Known(
        sde("-x", "2 - tanh(x/0.05)", 0, 0, [4]),
        {"x > 0": at_rest(np.negative, lambda x: 2 - np.tanh(x / 0.05), lambda x: x > 0)},
        ensemble=2000,
    ),
    "a gambler who stops at ruin": Known(sde(0, "x > 0", 1, 0, [1]), {"x == 0": special.erfc(0.5**0.5), "x": 1}),
    "a fast sensor on a slow signal": Known(
        sde(["-x", "1e6*(sin(x) - y)"], [2**0.5, 0], [0, 0], [1, 0], [1], "xy"), {"y^2": (1 - np.exp(-2)) / 2}
    ),
    "the time spent ahead": Known(sde([0, "x > 0"], [1, 0], [0, 0], 0, [1], "xy"), {"y^2": 3 / 8}),
    "a spin that dephases": Known(
        sde(["-3*y", "3*x"], [["-y"], ["x"]], [1, 0], 0, [2], "xy", calculus="stratonovich"), {"x": np.cos(6) / np.e}
    ),
    "ageing diffusion": Known(sde(0, "t^-0.25", 0, 0, [1]), {"x^2": 2}),
    "a narrow barrier": Known(
        sde("-x + 2*x/0.05^2*exp(-(x/0.05)^2)", 1, 0, 0.5, [0.5]),
        {"abs(x) < 0.05": at_rest(lambda x: -x + 800 * x * np.exp(-400 * x**2), np.ones_like, lambda x: abs(x) < 0.05)},
        ensemble=2000,
    ),
}
KEPLER = ["u", "v", "-x/(x^2 + y^2)^1.5", "-y/(x^2 + y^2)^1.5"]
NOISELESS = {
    "a tank that drains": Known(sde("-sqrt(x)", 0, 1, 0, [1.5]), {"x": 0.0625}),
    "a tank that has run dry": Known(sde("-sqrt(x)", 0, 1, 0, [3]), {"x == 0": 1}),
    "a drug that saturates its enzyme": Known(
        sde("-x/(0.01 + x)", 0, 1, 0, [1]), {"x": 0.01 * special.lambertw(100).real}
    ),
    "a comet after one turn": Known(
        sde(KEPLER, 0, [1.99, 0, 0, (0.01 / 1.99) ** 0.5], 0, [2 * np.pi], "xyuv"), {"x": 1.99}
    ),
    "two atoms that collide": Known(
        sde(["v", "12/x^13 - 12/x^7"], 0, [3, -5], 0, [1], "xv"), {"v^2/2 + 1/x^12 - 2/x^6": 12.5 + 3**-12 - 2 / 3**6}
    ),
}
FAILURES = {
    "a fall into a star": (sde(["v", "-1/x^2"], 0, [1, 0], 0, [2], "xv"), r"t = 1\.110.* pole of the drift of `v`"),
    "thermal runaway": (sde("exp(x)", 0.1, 0, 0, [2]), r"`x` grows without bound.* began at x = 0"),
    "a collapsing bubble": (sde("-1/x", 0.2, 1, 0, [1]), r"pole of the drift of `x`.* absorbing"),
    "the logarithm of a free state": (sde([0, "log(x)"], [1, 0], [1, 0], 0, [1], "xy"), r"drift of `y`"),
}


def solve(known, ensemble):
    asked = {f"e{index}": text for index, text in enumerate(known.answers)}
    result = propagate(known.request | {"method": "samples", "ensemble": ensemble, "expectations": asked})
    assert {warning.code for warning in result.warnings} <= set(known.warns)
    return list(zip(result.expectations.values(), known.answers.values(), strict=True))


@cache
def noisy(name):
    return solve(NOISY[name], NOISY[name].ensemble)


@pytest.mark.parametrize("name", NOISY)
def test_the_bias_is_under_a_hundredth_of_the_spread(name):
    paths = NOISY[name].ensemble
    for estimate, right in noisy(name):
        slack = estimate.stderr[-1] * (3 + 0.01 * paths**0.5)
        assert estimate.value[-1] == pytest.approx(right, abs=slack + 1e-12)
        assert estimate.stderr[-1] == pytest.approx(estimate.std[-1] / paths**0.5, rel=0.01, abs=1.01 / paths)


def test_the_errors_of_all_the_models_are_those_of_sampling():
    """Together they show a bias that each would hide."""
    found = [(one.value[-1], one.stderr[-1], right) for name in NOISY for one, right in noisy(name) if one.std[-1] > 0]
    assert np.sqrt(np.mean([((value - right) / stderr) ** 2 for value, stderr, right in found])) < 1.9


@pytest.mark.parametrize("name", NOISELESS)
def test_a_single_path_is_right(name):
    for estimate, right in solve(NOISELESS[name], 1):
        assert estimate.value[-1] == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize("name", FAILURES)
def test_an_equation_with_no_solution_fails_clearly(name):
    request, message = FAILURES[name]
    with pytest.raises(DivergedError, match=message):
        propagate(request)


def test_a_harvest_that_takes_more_than_there_is_warns():
    result = propagate(sde(-1, "sqrt(x)", 0.5, 0, [1], method="samples"))
    assert [warning.code for warning in result.warnings] == ["negative_root"]
