"""Events whose comparison joins several by min or max, in any units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from benchmarks.cases import sde
from proxflow import LimitError, propagate


def run(when, noise, times, then=None, **fields):
    zeros, events = [0] * len(noise), {"e": {"when": when, "then": then}}
    request = sde(zeros, noise, zeros, 0, times, "xy"[: len(noise)], events=events, method="samples", step=0.01)
    result = propagate(request | {"ensemble": 40_000} | fields)
    return result, result.events["e"]


@pytest.mark.parametrize(("unit", "then"), [(1e-3, "stop"), (100, None)])
def test_a_threshold_counts_only_after_a_time(unit, then):
    result, event = run(f"min(x - {unit}, t - 1) >= 0", [unit], [0.9, 1, 2], then)
    # By reflection, from wherever the path is at t = 1.
    later = norm.expect(lambda x: min(2 * norm.sf(1 - x), 1))
    assert_allclose(event.probability, [0, norm.sf(1), later], atol=0.007)
    assert np.nanmin(event.first_time) == pytest.approx(1)
    assert not then or np.allclose(result.points[-1, event.first_time > 1.001], unit)


def test_either_of_two_states_is_crossed_between_steps():
    _, event = run("max(x - 500, y - 0.5) >= 0", [1000, 1], [1])
    assert event.probability[0] == pytest.approx(1 - (1 - 2 * norm.sf(0.5)) ** 2, abs=0.006)


def test_both_at_once_does_not_depend_on_the_units():
    (plain, one), (scaled, other) = (run(f"min(x/2 - {u}/4, y - 0.5) > 0", [u, 1], [1], "stop") for u in (1, 1024))
    assert 0.27 < one.probability[0] == other.probability[0] < (2 * norm.sf(0.5)) ** 2
    assert_allclose(scaled.points, plain.points * [1024, 1], rtol=1e-9, atol=1e-9)


def test_a_band_that_is_thinner_than_a_step_is_not_leapt():
    _, event = run("min(x - 1, 1000*(1.001 - x)) >= 0", [1], [1])
    assert event.probability[0] == pytest.approx(2 * norm.sf(1), abs=0.007)


def test_with_no_noise_the_time_is_exact():
    events = {"e": {"when": "min(x - 500, t - 5) >= 0"}}
    event = propagate(sde(["v", "-x"], 0, [0, 1000], 0, [20], "xv", events=events)).events["e"]
    assert (event.first_time[0], event.count[0]) == pytest.approx((13 * np.pi / 6, 3), abs=1e-4)


def chained(name, rule, count):
    """Each definition uses the one before twice, so the last would be vast if it were written out."""
    return {f"{name}0": "x"} | {f"{name}{i + 1}": rule.format(f"{name}{i}", i + 1) for i in range(count)}


@pytest.mark.parametrize(
    ("when", "definitions"),
    [
        ("a40 >= 1", chained("a", "0.25*{0} + 0.75*{0}", 40)),
        ("x + " + " + ".join(f"{i}e-9*x" for i in range(1200)) + " >= 1", None),
    ],
    ids=["shared parts", "a long sum"],
)
def test_a_large_expression_is_searched_for_corners_once(when, definitions):
    request = sde(0, 1, 0, 0, [1], events={"e": {"when": when}}, method="samples", ensemble=2000, step=0.1)
    request["model"]["definitions"] = definitions
    assert propagate(request).events["e"].probability[0] == pytest.approx(2 * norm.sf(1), abs=0.04)


def test_too_many_faces_are_refused():
    request = sde(0, 1, 0, 0, [1], events={"e": {"when": "m30 >= 1"}})
    request["model"]["definitions"] = chained("m", "max(max({0}, -x - {1}), max({0}, -x - {1}.5))", 30)
    with pytest.raises(LimitError, match="at most 256 parts"):
        propagate(request)
