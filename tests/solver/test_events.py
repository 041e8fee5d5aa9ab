"""Events against closed forms."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from benchmarks.cases import sde
from proxflow import LimitError, RequestError, SolveError, propagate
from proxflow.examples import example


def run(*arguments, **settings):
    return propagate(sde(*arguments, **{"method": "samples"} | settings))


def near(event, expected, part="probability", paths=20_000):
    """Within four standard errors and the step's promise, which is a hundredth of the spread between paths."""
    stderr = event[f"{part}_stderr"][-1]
    if part == "probability":
        assert stderr == pytest.approx(np.sqrt(expected * (1 - expected) / paths), rel=0.1, abs=1.01 / paths)
    return event[part][-1] == pytest.approx(expected, abs=4 * stderr + 0.01 * min(paths, 20_000) ** 0.5 * stderr)


def passage(times, level=1.0, drift=0.0):
    """The chance that a Brownian motion from zero has reached a level."""
    times = np.maximum(times, 1e-12)
    one, other = (stats.norm.cdf((sign * drift * times - level) / times**0.5) for sign in (1, -1))
    return one + np.exp(2 * drift * level) * other


@pytest.mark.parametrize(("step", "then"), [(None, "stop"), (0.25, None), (0.25, {"x": -100}), (2, None), (2, "stop")])
def test_first_times_have_their_law_at_any_step(step, then):
    result = run(0.5, 1, 0, 0, [2], events={"hit": {"when": "x >= 1", "then": then}}, step=step, particles=50_000)
    event = result.events["hit"]
    np.testing.assert_allclose(event.curve.probability, passage(event.curve.times, drift=0.5), atol=0.009)
    times = event.first_time[~np.isnan(event.first_time)]
    assert len(times) / 50_000 == pytest.approx(event.probability[0])
    assert stats.kstest(times, lambda t: passage(t, drift=0.5) / passage(2, drift=0.5)).pvalue > 1e-3
    assert not result.warnings


def test_an_event_that_only_records_changes_no_path_and_no_density():
    request = sde("-x", 1, 0, 0.1, [1], step=0.01)
    plain = propagate(request)
    request["model"]["events"] = {"hit": {"when": "x > 1"}, "tick": {"at": [0.5, 7]}}
    watched = propagate(request)
    np.testing.assert_allclose(watched.points, plain.points, atol=1e-12)
    assert watched.diagnostics["density_source"] == ["linear"]
    assert watched.events["tick"].count == 1
    assert watched.events["hit"].count == watched.events["hit"].probability > 0
    assert watched.diagnostics["counted_once"] == ["hit"]
    assert plain.survival is None and not plain.events


def test_a_barrier_option_by_the_name_of_its_event():
    def call(spot):
        d = (np.log(spot / 100) + 0.02) / 0.2
        return spot * stats.norm.cdf(d) - 100 * stats.norm.cdf(d - 0.2)

    price = {"price": "max(x - 100, 0)*(1 - out)"}
    result = run(0, "0.2*x", 100, 0, [1], events={"out": {"when": "x <= 90"}}, expectations=price, ensemble=200_000)
    assert result.expectations["price"].value[0] == pytest.approx(call(100) - 100 / 90 * call(81), abs=0.15)


def test_paths_stop_on_a_curved_level():
    result = run([0, 0], 1, [0, 0], 0, [0.4], "xy", events={"out": {"when": "x^2 + y^2 >= 1", "then": "stop"}})
    zeros = special.jn_zeros(0, 20)
    assert near(result.events["out"], 1 - (2 / (zeros * special.j1(zeros)) * np.exp(-(zeros**2) * 0.2)).sum())
    np.testing.assert_allclose(np.hypot(*result.points[0, result.stopped[0]].T), 1, atol=1e-4)


@pytest.mark.parametrize("when", ["x^2 <= 0.0001", "max(-x, -0.5) >= -0.01", "exp(x) <= exp(0.01)"])
def test_a_level_is_the_same_however_it_is_written(when):
    result = run(0, 1, 1, 0, [1], events={"hit": {"when": when, "then": "stop"}}, ensemble=25_000, step=0.05)
    assert near(result.events["hit"], passage(1, 0.99), paths=25_000)
    assert np.abs(result.points[0, result.stopped[0]]) == pytest.approx(0.01, abs=1e-4)


def test_a_stop_holds_every_state_at_the_time_of_the_crossing():
    result = run([0, 1], [1, 0], [0, 0], 0, [5], "xs", boundaries={"x": {"type": "absorbing", "lower": -1, "upper": 1}})
    first = np.fmin(result.events["x_lower"].first_time, result.events["x_upper"].first_time)
    np.testing.assert_allclose(result.points[0, :, 1], np.nan_to_num(first, nan=5), atol=1e-9)
    assert result.mean[0, 1] == pytest.approx(0.998, abs=0.025)


@pytest.mark.parametrize("step", [None, 1])
def test_a_perfect_integrator_fires_as_often_as_a_free_path_passes_whole_numbers(step):
    result = run(2, 1, 0, 0, [3], events={"spike": {"when": "x >= 1", "then": {"x": 0}}}, step=step)
    assert near(result.events["spike"], sum(passage(3, level, 2) for level in range(1, 30)), "count")
    assert result.points.max() < 1


def test_a_leaky_neuron_fires_at_siegerts_rate():
    result = run("0.8 - x", 0.4, 0, 0, [10, 30], events={"spike": {"when": "x >= 1", "then": {"x": 0}}}, ensemble=4000)
    interval = np.pi**0.5 * integrate.quad(lambda u: special.erfcx(-u), -2, 0.5)[0]
    assert np.diff(result.events["spike"].count)[0] == pytest.approx(20 / interval, rel=0.02)


def test_a_ball_bounces_at_the_right_times():
    bounce = {"bounce": {"when": "y <= 0", "then": {"v": "-0.5*v"}}}
    result = run(["v", -2], 0, [1, 0], 0, [1.5, 2.25, 2.9], "yv", events=bounce)
    np.testing.assert_allclose(result.mean[:2], [[0.25, 0], [0.0625, 0]], atol=1e-7)
    np.testing.assert_array_equal(result.events["bounce"].count, [1, 2, 5])
    assert result.events["bounce"].first_time[0] == pytest.approx(1)


def test_a_smooth_path_that_grazes_a_level_between_two_steps_counts():
    result = run(["v", -2], 0, [0, 1], 0, [1], "yv", events={"top": {"when": "y > 0.24"}}, step=1)
    assert result.events["top"].first_time[0] == pytest.approx(0.4)


def test_upcrossings_of_a_smooth_noisy_path_follow_rices_formula():
    result = run(["v", "-x - v"], [0, 2**0.5], [0, 0], 1, [10], "xv", events={"up": {"when": "x >= 1"}})
    assert near(result.events["up"], stats.norm.sf(1) + 10 * np.exp(-0.5) / (2 * np.pi), "count")


@pytest.mark.parametrize("step", [None, 10])
def test_reactions_are_exact_at_any_step(step):
    events = {"arrive": {"rate": 5, "then": {"x": "x + 1"}}, "die": {"rate": "0.5*x", "then": {"x": "x - 1"}}}
    result = run(0, 0, 0, 0, [3], events=events, step=step, particles=20_000)
    counts, law = result.points[0, :, 0], stats.poisson(10 * (1 - np.exp(-1.5)))
    observed = np.bincount(np.minimum(counts, 16).astype(int))
    assert stats.chisquare(observed, 20_000 * np.r_[law.pmf(range(16)), law.sf(15)]).pvalue > 1e-3
    assert near(result.events["arrive"], 15, "count") and not result.warnings


@pytest.mark.parametrize(
    ("rate", "total"), [("1 + sin(3*t)", 2 + (1 - np.cos(6)) / 3), ("400*(1 < t < 1.001)", 0.4), ("t^2", 8 / 3)]
)
def test_a_rate_that_changes_with_time(rate, total):
    event = run(0, 0, 0, 0, [2], events={"call": {"rate": rate}}).events["call"]
    assert event.count_stderr[0] == pytest.approx(np.sqrt(total / 20_000), rel=0.05)
    assert near(event, total, "count") and near(event, 1 - np.exp(-total))


def test_killing_at_a_rate_of_the_state_follows_cameron_and_martin():
    result = run(0, 1, 0, 0, [1.5], events={"default": {"rate": "x^2/2", "then": "stop"}})
    assert near(result.events["default"], 1 - np.cosh(1.5) ** -0.5)
    assert result.survival[0] == pytest.approx(1 - result.events["default"].probability[0])


def test_claims_ruin_an_insurer_by_jumping_over_a_wall():
    claim = {"rate": 1, "draws": {"size": {"type": "exponential", "scale": 1}}, "then": {"x": "x - size"}}
    result = run(2, 0, 2, 0, [40], events={"claim": claim}, boundaries={"x": {"type": "absorbing", "lower": 0}})
    assert near(result.events["x_lower"], np.exp(-1) / 2)
    assert result.points[0, result.stopped[0]].mean() == pytest.approx(-1, abs=0.3)


LAWS = {
    "normal": ({"mean": 1, "std": 2}, stats.norm(1, 2)),
    "normal ": ({"mean": 1, "std": 2, "lower": 21, "upper": 22}, stats.truncnorm(10, 10.5, 1, 2)),
    "uniform": ({"lower": -1, "upper": 3}, stats.uniform(-1, 4)),
    "lognormal": ({"mu": 0.5, "sigma": 1.5}, stats.lognorm(1.5, scale=np.exp(0.5))),
    "gamma": ({"shape": 0.2, "scale": 3}, stats.gamma(0.2, scale=3)),
    "exponential": ({"scale": 2}, stats.expon(scale=2)),
    "beta": ({"a": 0.5, "b": 3}, stats.beta(0.5, 3)),
    "student_t": ({"df": 1.5, "mean": 1, "scale": 2}, stats.t(1.5, 1, 2)),
    "von_mises": ({"mean": 1, "concentration": 2}, stats.vonmises(2, 1)),
}


@pytest.mark.parametrize("name", LAWS)
def test_draws_have_their_laws_and_are_fresh(name):
    fields, law = LAWS[name]
    draws = dict.fromkeys("ab", {"type": name.strip()} | fields)
    events = {"draw": {"at": [0, 1], "draws": draws, "then": {"x": "a", "y": "b"}}}
    points = run([0, 0], 0, [0, 0], 0, [0, 1], "xy", events=events, particles=20_000).points
    columns = np.hstack(points)
    assert stats.kstest(columns.ravel(), law.cdf).pvalue > 1e-3
    assert np.abs(stats.spearmanr(columns).statistic - np.eye(4)).max() < 0.03


def test_events_at_one_time_act_in_order_and_before_the_output():
    events = {
        "swap": {"at": [1], "then": {"x": "y", "y": "x"}},
        "double": {"at": 1, "then": {"x": "2*x"}},
        "large": {"when": "x > 3", "then": {"y": "y + 10"}},
    }
    result = run([0, 0], 0, [1, 2], 0, [0.5, 1], "xy", events=events)
    np.testing.assert_array_equal(result.mean, [[1, 2], [4, 11]])
    np.testing.assert_array_equal(result.history.mean[-1], [4, 11])
    assert result.events["large"].first_time[0] == 1


def test_a_comparison_that_is_true_at_the_start_fires_there():
    events = {
        "weak": {"when": "x >= 0", "then": {"n": "n + 1"}},
        "strict": {"when": "x > 0"},
        "late": {"when": "t > 1"},
    }
    result = run([-1, 0], 0, [0, 0], 0, [0, 2], "xn", events=events)
    assert [result.events[name].count.tolist() for name in events] == [[1, 1], [0, 0], [0, 1]]
    assert result.mean[0, 1] == 1 and result.events["late"].first_time[0] == pytest.approx(1)


def test_a_thermostat_switches_at_its_two_levels():
    events = {"off": {"when": "x >= 1", "then": {"s": -1}}, "on": {"when": "x <= 0", "then": {"s": 1}}}
    result = run(["2*s", 0], [0.5, 0], [0, 1], 0, [5], "xs", events=events, ensemble=4000)
    assert near(result.events["off"], passage(5, 1, 8), paths=4000) and result.mean[0, 0] == pytest.approx(
        0.5, abs=0.04
    )


def test_the_automatic_step_keeps_its_promise_for_a_probability():
    """On 256 steps of Euler's, the moments at the end are right and this chance is not."""
    request = sde("-60*x", 1, 0, 0, [1], events={"far": {"when": "x >= 0.25"}}, method="samples")
    exact = propagate(request | {"step": 1e-4, "integrator": "heun", "seed": 2}).events["far"].probability[0]
    assert propagate(request).events["far"].probability[0] == pytest.approx(exact, abs=0.018)
    coarse = propagate(request | {"step": 1 / 256})
    assert [warning.code for warning in coarse.warnings] == ["coarse_step"]


@pytest.mark.parametrize("name", ["neuron", "jump_diffusion"])
def test_events_do_not_depend_on_the_thread_count(name):
    one, two = (propagate(example(name) | {"seed": 3, "ensemble": 3000}, threads=count) for count in (1, 3))
    np.testing.assert_array_equal(one.points, two.points)
    np.testing.assert_array_equal(one.log_density, two.log_density)
    for event, other in zip(one.events.values(), two.events.values(), strict=True):
        np.testing.assert_array_equal(event.first_time, other.first_time)


WALL = {"x": {"type": "reflecting", "lower": 0}}


@pytest.mark.parametrize(
    ("drift", "noise", "event", "words"),
    [
        (0, 1, {"when": "x >= 2", "then": {"x": 2}}, "`e` fires without end"),
        (1, 0, {"when": "x >= 2", "then": {"x": 1.999999999}}, "`e` fires without end"),
        (0, 0, {"rate": "x^2", "then": {"x": "x + 1"}}, "`e` fires without end"),
        (0, 0, {"rate": 1e12}, "`e` fires without end"),
        (0, 1, {"rate": "x - 0.5"}, "rate of the event `e` is negative"),
        (0, 1, {"rate": 1, "then": {"x": "x - 1"}}, "`e` resets a path to x = -"),
        (0, 1, {"at": [1], "then": {"x": "x - 1"}}, "At t = 1 the event `e` resets"),
    ],
)
def test_an_event_that_cannot_go_on_is_named(drift, noise, event, words):
    with pytest.raises(SolveError, match=words) as caught:
        run(drift, noise, 1, 0, [5], events={"e": event}, boundaries=WALL, ensemble=1000)
    assert caught.value.code == "event_failed"


def test_endless_bounces_and_endless_chains_fail():
    with pytest.raises(SolveError, match="At t = 3 the event `bounce` fires without end"):
        run(["v", -2], 0, [1, 0], 0, [4], "yv", events={"bounce": {"when": "y <= 0", "then": {"v": "-0.5*v"}}})
    with pytest.raises(SolveError, match=r"At t = 0 the events `a` and `b` .* without end"):
        run(
            0,
            0,
            1,
            0,
            [1],
            events={"a": {"when": "x > 0", "then": {"x": -1}}, "b": {"when": "x < 0", "then": {"x": 1}}},
        )


@pytest.mark.parametrize("trigger", [{"at": [0.5]}, {"rate": 2}])
def test_a_reset_that_is_not_finite_fails(trigger):
    with pytest.raises(SolveError, match=r"event `e` resets a path from x = -.* not finite"):
        run(0, 1, 0, 1, [1], events={"e": trigger | {"then": {"x": "log(x)"}}})


@pytest.mark.parametrize(
    ("events", "place", "words"),
    [
        ({"e": {}}, "e", "Needs a trigger"),
        ({"e": {"rate": 1, "at": [1]}}, "e/rate", "one trigger"),
        ({"e": {"rate": -1}}, "e/rate", "negative"),
        ({"e": {"when": "x"}}, "e/when", "one comparison"),
        ({"e": {"when": "0 < x < 1"}}, "e/when", "one comparison"),
        ({"e": {"when": "(x - 2)^3 > 0"}}, "e/when", "at a slope"),
        ({"e": {"when": "(x > 2)*(n > -1) > 0"}}, "e/when", "at a slope"),
        ({"e": {"when": "mod(x, 1) > 0.9"}}, "e/when", "never leap"),
        ({"e": {"when": "1 < 2"}}, "e/when", "something that changes"),
        ({"e": {"when": "x > 1", "then": "halt"}}, "e/then", "stop"),
        ({"e": {"when": "x > 1", "then": {"z": 0}}}, "e/then/z", "not a state"),
        ({"e": {"when": "x > 1", "then": {"x": -1}}}, "e/then/x", "outside the lower wall"),
        ({"e": {"when": "x > 1", "then": {"n": "n + 1"}}}, "e/then", "fires without end"),
        ({"e": {"at": [1, 1]}}, "e/at", "twice"),
        ({"e": {"rate": "J", "draws": {"J": {"type": "exponential", "scale": 1}}, "then": {}}}, "e/rate", "Unknown"),
        ({"e": {"rate": 1, "draws": {"n": {"type": "exponential", "scale": 1}}, "then": {}}}, "e/draws/n", "twice"),
        ({"n": {"rate": 1}}, "n", "twice"),
    ],
)
def test_a_bad_event_is_refused_at_its_field(events, place, words):
    with pytest.raises(RequestError, match=words) as caught:
        run([0, 0], [1, 0], [1, 0], 0, [1], "xn", events=events, boundaries=WALL)
    assert caught.value.errors[0].pointer == f"/model/events/{place}"


@pytest.mark.parametrize("events", [{f"e{k}": {"rate": 1} for k in range(257)}, {"e": {"at": list(range(10_001))}}])
def test_events_have_limits(events):
    with pytest.raises(LimitError, match="/model/events"):
        run(0, 1, 0, 0, [1], events=events)


def test_stepwise_refuses_events_and_names_mixture():
    with pytest.raises(RequestError, match=r"/model/events.*`mixture`"):
        run("-x", 1, 0, 1, [1], events={"e": {"rate": 1}}, method="stepwise")


@pytest.mark.parametrize("times", [[4], [0.01, 0.3, 4]])
def test_states_that_rest_between_events_have_their_moments_at_every_instant(times):
    """Each of 40 lives ends at unit rate, and the paths pass over many steps at once."""
    request = sde(0, 0, 40, 0, times, events={"end": {"rate": "x", "then": {"x": "x - 1"}}}, method="samples")
    history = propagate(request).history
    alive = np.exp(-history.times)
    assert len(alive) > 190
    np.testing.assert_allclose(history.mean[:, 0], 40 * alive, atol=0.07)
    np.testing.assert_allclose(history.covariance[:, 0, 0], 40 * alive * (1 - alive), rtol=0.05)
