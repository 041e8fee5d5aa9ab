"""Passes, windows and pulses that are far shorter than a step, and spreads that have become tiny."""

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.cases import sde
from proxflow import LimitError, SolveError, propagate
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import Graph
from proxflow.expressions.intervals import Interval, bounds
from proxflow.expressions.parser import parse


def run(*arguments, **settings):
    return propagate(sde(*arguments, **{"method": "samples", "ensemble": 2048} | settings))


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x*y)" for name in ("sin", "cos", "tan", "cosh", "abs", "exp", "erfc", "floor", "sign", "atan")),
        *("x/y", "x^2 - 3*y", "hypot(x, y)", "atan2(y, x)", "where(x > y, x, y^3)", "min(x, y)*(x <= 1)"),
        *("2^x", "abs(x)^-0.3", "acos(x/9)", "mod(x, 0.7)", "log(x^2)"),
    ],
)
def test_bounds_hold_every_value_and_close_in_on_it(text):
    graph, generator = Graph(), np.random.default_rng(0)
    x, y, reach = graph.symbols(3)
    node = parse(text, graph, {"x": x, "y": y}, 50)
    table = Table(
        [x, y, reach], [node, *bounds([node], {one: Interval(one - reach, one + reach) for one in (x, y)})[0]]
    )
    centres, reaches = generator.normal(size=(2, 4096)), 10 ** generator.uniform(-3, 0, 4096)
    _, low, high = table(np.vstack([centres, reaches]))
    values = table(np.vstack([centres + reaches * generator.uniform(-1, 1, centres.shape), reaches]))[0]
    assert ((low - 1e-9 <= values) & (values <= high + 1e-9)).all()
    assert np.median((high - low)[reaches < 2e-3]) < 0.03


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize(
    "when",
    ["hypot(x, y) < 0.1", "exp(-(x^2 + y^2)) > exp(-0.01)", "abs(x) + abs(y) < 0.1", "max(abs(x), abs(y)) < 0.1"],
)
def test_a_close_pass_is_found_on_just_the_paths_that_make_it(when, noise):
    result = run([1e4, 0], [0, noise], [-1e4, 0], 1, [2.3], "xy", events={"hit": {"when": when}}, particles=2048)
    hit, miss = ~np.isnan(result.events["hit"].first_time), np.abs(result.points[-1, :, 1])
    assert hit[miss < 0.099].all() and not hit[miss > 0.101].any() and hit.sum() > 100
    assert not result.warnings


def test_two_orbits_that_cross_pass_as_their_closest_distance_says():
    """One goes round each way, so they meet after a quarter of a turn, apart by the error in one's radius."""
    pulls = [f"-{a}/hypot({one})^3" for one in ("x, y", "p, q") for a in one.split(", ")]
    radii = 1 + np.linspace(-2e-5, 2e-5, 128)
    points = [[radius, 0, -1, 0, 0, radius**-0.5, 0, 1] for radius in radii]
    request = sde([*"uvwz", *pulls], 0, 0, 0, [2], "xypquvwz", events={"hit": {"when": "hypot(x - p, y - q) < 1e-5"}})
    result = propagate(request | {"initial": {"type": "particles", "points": points}, "method": "samples"})
    np.testing.assert_array_equal(~np.isnan(result.events["hit"].first_time), np.abs(radii - 1) < 1e-5)


def test_noise_does_not_step_over_a_thin_slab():
    event = run(0, 1, 0, 0, [1], events={"hit": {"when": "abs(x - 1) < 0.001"}}, ensemble=8000).events["hit"]
    assert event.probability[0] == pytest.approx(2 * stats.norm.sf(0.999), abs=4 * event.probability_stderr[0])


def test_a_pass_that_is_too_brief_to_be_sure_of_warns():
    result = run([1e10, 0], 0, [-1e10, 0], 1, [2.3], "xy", events={"hit": {"when": "hypot(x, y) < 0.1"}})
    assert [warning.code for warning in result.warnings] == ["brief_unresolved"]


def infusion(drift, diffusion=0.1, **settings):
    laws = {"a": 0, "l": {"type": "uniform", "lower": 1, "upper": 1.05}, "c": 0}
    start = {"type": "independent", "laws": laws}
    return run([drift, 0, 1], [diffusion, 0, 0], 0, 0, [72], "alc", initial=start, **settings)


@pytest.mark.parametrize(
    "pulse",
    [
        "2000*(l < t < l + 0.05)",
        "2000*(abs(c - l - 0.025) < 0.025)",
        "2000*(mod(t - l, 100) < 0.05)",
        "2000*(t > l)*(c < l + 0.05)",
        "4000*max(0, 1 - abs(t - l - 0.025)/0.025)",
        "1e4/sqrt(pi)*exp(-((t - l - 0.025)/0.01)^2)",
        "1000*(tanh((t - l)/0.001) - tanh((t - l - 0.05)/0.001))",
        "1e6/pi/(1 + ((t - l - 0.025)/1e-4)^2)",
    ],
)
def test_an_infusion_at_each_paths_own_time_is_absorbed(pulse):
    result = infusion(f"{pulse} - 0.05*a")
    assert result.mean[0, 0] == pytest.approx(100 * np.exp(-0.05 * 70.95), abs=4 * result.mean_stderr[0, 0])
    assert not result.warnings


def test_a_window_is_found_in_a_noise_in_a_rate_and_under_a_filter():
    assert infusion(0, "l < t < l + 0.04").std[0, 0] == pytest.approx(0.2, rel=0.06)
    event = infusion(0, events={"hit": {"rate": 20, "if": "l < t and t < l + 0.05"}}).events["hit"]
    assert event.count[0] == pytest.approx(1, abs=4 * event.count_stderr[0])
    seen = {"function": "a", "covariance": 1e6, "times": [72], "values": [0]}
    assert infusion("20*(l < t < l + 0.05)", 0.01, observations=seen).mean[0, 0] == pytest.approx(1, abs=0.01)
    seen |= {"function": "x", "times": [1]}
    forced = run("20*(1 < x < 1.05)", 0.01, 0, 0, [1], observations=seen, filter="unscented")
    assert "brief_unresolved" in [warning.code for warning in forced.warnings]


@pytest.mark.parametrize("method", ["samples", "mixture"])
@pytest.mark.parametrize(
    "drift",
    [
        "exp(-t)",
        "2^(-t)*log(2)",
        "1/(1 + t)^2",
        "exp(-((t - 5000.3)/0.01)^2)/sqrt(1e-4*pi)",
        "exp(-mod(t, 21600)/0.25)",
    ],
)
def test_a_transient_of_a_second_counts_in_a_day(drift, method):
    result = run(drift, 1e-4, 0, 0, [86400], method=method)
    assert result.mean[0, 0] == pytest.approx(1, abs=4 * result.mean_stderr[0, 0] + 1e-4)


def test_an_output_beside_a_pulse_changes_no_exact_mean():
    means = [run("exp(-t/2)/2 - 1e-5*x", 1e-4, 0, 0, one, method="mixture").mean[-1, 0] for one in ([9e4], [10, 9e4])]
    assert means == pytest.approx([np.exp(-0.9) / (1 - 2e-5)] * 2, abs=1e-6)


def test_a_barrier_in_a_short_window_counts_from_its_first_instant():
    event = run(0, 1, 0, 0, [50], events={"hit": {"when": "min(x - 0.1, t - 0.02, 0.035 - t) >= 0"}}, ensemble=20_000)
    later = integrate.quad(
        lambda x: stats.norm.pdf(x, 0, 0.02**0.5) * 2 * stats.norm.sf((0.1 - x) / 0.015**0.5), -2, 0.1
    )
    assert event.events["hit"].probability[0] == pytest.approx(stats.norm.sf(0.1 / 0.02**0.5) + later[0], abs=0.012)


def test_too_many_parts_are_refused_on_submission():
    when = "min(" + ", ".join(f"x + {k}" for k in range(257)) + ") < 0"
    with pytest.raises(LimitError, match=r"/model/events/hit/when: .* at most 256 parts"):
        run(0, 1, 0, 0, [1], events={"hit": {"when": when}})


@pytest.mark.parametrize(
    ("drift", "noise"), [(["-x", 0], ["0.1*x", 0]), (["-x - 1e-9*x^2", 0], 0), (["-x", "-y^3"], [0, 1])]
)
def test_a_decay_is_followed_through_thirteen_decades(drift, noise):
    result = run(drift, noise, [1, 0], 0, [30], "xy")
    assert result.mean[0, 0] / np.exp(-30) == pytest.approx(1, abs=0.01 + 4 * result.mean_stderr[0, 0] / np.exp(-30))


def test_a_tiny_spread_far_from_zero_still_sets_the_step():
    arguments = "1.7e9 - x", 1e-3, 1.7e9 + 1000, 0, [3]
    assert run(*arguments).mean[0, 0] - 1.7e9 == pytest.approx(1000 * np.exp(-3), abs=1e-4)
    assert [warning.code for warning in run(*arguments, step=0.01).warnings] == ["coarse_step"]


def test_a_forgotten_start_time_fails_at_once():
    with pytest.raises(SolveError, match=r"spans 1700000010 from `start_time`"):
        run("x - x^3", 1, 0, 0, [1700000010])


@pytest.mark.parametrize(("speed", "start", "part"), [(1, 12, "x < 0.05"), (-1, 12, "x > 23.95"), (-1, 0, "x > 23.95")])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_window_at_the_end_of_a_period_is_met_on_every_turn(speed, start, part, noise):
    rules = {"boundaries": {"x": {"type": "periodic", "lower": 0, "upper": 24}}, "events": {"on": {"when": part}}}
    result = run([speed, f"20*({part})"], [noise, 0], [start, 0], 0, [239], "xy", ensemble=128, **rules)
    assert result.events["on"].count[0] == (1 if noise else 10)  # Noise crosses a level without end.
    assert result.mean[0, 1] == pytest.approx(10, rel=1e-3)
    assert not result.warnings


@pytest.mark.parametrize("pulse", ["l < t < l + 1", "exp(-((t - l)/0.01)^2)/sqrt(1e-4*pi)"])
def test_a_total_dose_that_is_the_same_on_all_paths_is_no_sign_of_chaos(pulse):
    result = run([pulse, 0], 0, [0, 10], [0, 1], [24], "xl", ensemble=128)
    assert result.mean[0, 0] == pytest.approx(1, abs=1e-4) and not result.warnings
