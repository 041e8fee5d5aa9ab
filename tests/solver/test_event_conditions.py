"""`if`, `from`, `until` and `every`; resets that change nothing; and events beside exact steps and exact filters."""

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.cases import sde
from proxflow import LimitError, Limits, RequestError, SolveError, propagate

THERMOSTAT = {"off": {"when": "x > 0.5", "then": {"h": 0}}, "on": {"when": "x < 0", "then": {"h": 1}}}


def run(*arguments, **settings):
    return propagate(sde(*arguments, **{"method": "samples", "ensemble": 4096} | settings))


def near(event, expected, part="probability"):
    return event[part][-1] == pytest.approx(expected, abs=4.5 * event[f"{part}_stderr"][-1] + 1e-9)


def between(first, last, level):
    """The chance that a Brownian motion from zero is past a level at some time between two."""
    later = integrate.quad(
        lambda x: stats.norm.pdf(x, 0, first**0.5) * 2 * stats.norm.sf((level - x) / (last - first) ** 0.5), -20, level
    )
    return stats.norm.sf(level / first**0.5) + later[0]


@pytest.mark.parametrize(("then", "step"), [(None, 5), ("stop", None), ({"x": -100}, 5)])
def test_a_level_is_watched_from_and_until(then, step):
    events = {"hit": {"when": "x >= 0.5", "from": 2, "until": 3, "then": then}}
    event = run(0, 1, 0, 0, [1.9, 2, 20], events=events, step=step).events["hit"]
    assert near(event, between(2, 3, 0.5))
    assert event.probability[:2] == pytest.approx([0, stats.norm.sf(0.5 / 2**0.5)], abs=0.03)
    assert np.nanmin(event.first_time) == 2 and np.nanmax(event.first_time) <= 3


def test_an_if_lets_a_path_by_until_it_comes_back():
    events = {"hit": {"when": "x >= 0.5", "if": "t > 2"}}
    back = integrate.quad(
        lambda x: stats.norm.pdf(x, 0, 2**0.5) * 2 * stats.norm.sf(abs(0.5 - x)), -20, 20, points=[0.5]
    )
    assert near(run(0, 1, 0, 0, [3], events=events, step=0.5).events["hit"], back[0])


def test_an_if_is_read_at_the_crossing():
    events = {"up": {"when": "x^2 > 0.25", "if": "v > 0"}, "late": {"when": "x > 0.5", "if": "t > 0.53 and t < 7"}}
    result = run(["v", "-x"], 0, [0, 1], 0, [20], "xv", events=events)
    assert result.events["up"].count[0] == 4 and result.events["late"].count[0] == 1
    assert result.events["late"].first_time[0] == pytest.approx(2 * np.pi + np.pi / 6, abs=1e-3)


def test_a_rate_runs_only_within_its_window_and_condition():
    events = {"jump": {"rate": 3, "from": 1, "until": 2.5, "if": "x > 0"}}
    assert near(run(0, 0, 0, 1, [10], events=events).events["jump"], 3 * 1.5 / 2, "count")


def test_every_meets_the_times_that_rounding_would_miss():
    events = {"tick": {"every": 0.1, "until": 0.7, "then": {"x": "x + 1"}}}
    assert run(0, 0, 0, 0, [0.3, 0.7, 1], events=events).mean[:, 0].tolist() == [4, 8, 8]
    events["tick"] |= {"from": -0.25}
    assert run(0, 0, 0, 0, [0.05, 1], events=events).mean[:, 0].tolist() == [1, 7]


def test_a_course_of_doses_goes_on_in_the_next_job():
    events = {"dose": {"every": "gap", "from": 0, "if": "x < 2.5", "then": {"x": "x + 1"}}}
    request = sde("-0.1*x", 0, 0, 0, [9], events=events, parameters={"gap": 1.5}, method="samples")
    later = {"initial": propagate(request | {"times": [3]}).as_initial(), "start_time": 3}
    assert propagate(request | later).mean == pytest.approx(propagate(request).mean)


@pytest.mark.parametrize(
    ("event", "error", "words"),
    [
        ({"every": 1, "at": [1]}, RequestError, "/every: An event has one trigger"),
        ({"every": 0}, RequestError, "/every: "),
        ({"every": 1e-9}, LimitError, "/every: Gives 1e"),
        ({"when": "x > 1", "from": 2, "until": 1}, RequestError, "/until: Must not be before `from`"),
        ({"when": "x > 1", "if": "y > 0"}, RequestError, "/if: .*'y'"),
    ],
)
def test_mistakes_name_their_field(event, error, words):
    with pytest.raises(error, match=f"/model/events/e{words}"):
        run(0, 1, 0, 0, [1], events={"e": event})


def test_a_thermostat_counts_its_switches():
    """The times between them are inverse Gaussian, and so are their sums."""
    result = run(["3*h - 1.5", 0], [0.3, 0], [0.2, 1], 0, [4], "xh", events=THERMOSTAT)
    ways = 0.3 + np.arange(30)
    exact = stats.invgauss.cdf(4, 0.09 / (1.5 * ways), scale=ways**2 / 0.09).sum()
    assert near(result.events["off"], exact, "count") and "counted_once" not in result.diagnostics


def test_a_counter_may_sit_on_a_noisy_level_if_its_own_reset_disarms_it():
    events = {"up": {"when": "x > 0.5", "if": "s == 0", "then": {"s": 1, "n": "n + 1"}}}
    events["down"] = {"when": "x < 0", "then": {"s": 0}}
    result = run([0, 0, 0], [1, 0, 0], 0, 0, [1], "xsn", events=events)
    assert near(result.events["up"], 2 * stats.norm.sf(0.5 + np.arange(9)).sum(), "count")
    assert result.mean[0, 2] == pytest.approx(result.events["up"].count[0])


@pytest.mark.parametrize(("noise", "start"), [(0, 0.2), (0, 0), (0.3, 0.2)])
def test_two_events_on_one_level_chatter_and_are_both_named(noise, start):
    events = {"off": {"when": "x >= 0", "then": {"h": 0}}, "on": {"when": "x <= 0", "then": {"h": 1}}}
    request = sde(["3*h - 1.5", 0], [noise, 0], [start, 1], 0, [10], "xh", events=events, method="samples")
    with pytest.raises(SolveError, match=r"`(on` and `off|off` and `on)` chatter"):
        propagate(request, limits=Limits(max_firings=2000))


def test_two_events_on_one_level_are_fine_where_paths_go_through():
    events = {"up": {"when": "x >= 0", "then": {"s": 1}}, "down": {"when": "x <= 0", "then": {"s": -1}}}
    result = run(["v", "-s", 0], 0, [0.5, 0, 1], 0, [10], "xvs", events=events)
    assert [one.count[0] for one in result.events.values()] == [2, 3]
    assert result.mean[0, 0] == pytest.approx(-0.5, abs=1e-4)


def rod(noise, when, mean=0, **settings):
    matrix = (np.eye(12, k=1) + np.eye(12, k=-1) - 2 * np.eye(12)) * 144
    model = {"type": "linear", "A": matrix, "B": noise, "events": {"hit": {"when": when}}}
    request = {"model": model, "initial": {"mean": mean, "covariance": 0}, "times": [4], "method": "samples"}
    return propagate(request | {"ensemble": 2048, "seed": 1} | settings)


def test_an_event_that_only_records_leaves_a_stiff_rod_its_exact_steps():
    result, fine = (rod(np.eye(12), "x6 > 0.33", **one) for one in ({}, {"step": 4e-4, "integrator": "heun"}))
    assert result.settings.integrator == "exponential" and result.diagnostics["steps"] < 1200
    assert result.events["hit"].probability == pytest.approx(fine.events["hit"].probability, abs=0.05)


def test_exact_steps_see_a_pulse_that_passes_within_the_first():
    result = rod(np.eye(12) * 1e-6, "x2 > 0.18", [1] + [0] * 11, times=[20], ensemble=128)
    assert result.settings.integrator == "exponential" and result.events["hit"].probability[0] == 1


@pytest.mark.parametrize("opens", [3, 3.5])
def test_events_that_begin_after_the_readings_leave_the_filter_exact(opens):
    seen = {"function": "x", "covariance": 0.01, "times": [1, 2, 3], "values": [0.1, -0.2, -0.1]}
    arguments = ["2*h - x - 0.5", 0], [0.3, 0], [0, 0], [1, 0], [3, 5], "xh"
    events = {name: event | {"from": opens} for name, event in THERMOSTAT.items()}
    result, paths = (run(*arguments, observations=seen, events=events, filter=one) for one in ("auto", "particle"))
    assert result.diagnostics["filter"] == "kalman"
    assert result.log_likelihood == pytest.approx(run(*arguments, observations=seen).log_likelihood)
    assert result.mean == pytest.approx(paths.mean, abs=0.04)
    assert result.events["on"].count == pytest.approx(paths.events["on"].count, abs=0.06)
