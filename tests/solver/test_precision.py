"""A stated precision, rare outcomes and slopes, against closed forms. `make accuracy` tries more, on many seeds."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from benchmarks.rare_cases import CASES, job, passage, reach, step
from proxflow import Limits, RequestError, Result, propagate
from tests.solver.support import assert_standard_scores
from tests.solver.test_parts import assert_same, spread


@pytest.fixture(autouse=True)
def few_runs(monkeypatch):
    """The cases are run to 15%, on a smaller pilot."""
    monkeypatch.setattr("proxflow.repeats.precision._FEWEST_RUNS", 8)
    monkeypatch.setattr("proxflow.repeats.rare.scouting._PILOT_PATHS", 4096)
    monkeypatch.setattr("proxflow.repeats.rare.runs._EXAMPLE_RUNS", 1)


def hit(result):
    event, mean = result.events.get("hit"), result.expectations.get("hit")
    return (event.probability, event.probability_stderr) if event else (mean.value, mean.stderr)


def solved(request, wanted=0.15, **more):
    return propagate(request | {"seed": 1, "precision": {"hit": wanted}}, **more)


SLOW = (
    "Oscillator",
    "Queue",
    "Normal jumps",
    "Escape over a barrier",
    "Noise that grows",
    "Both at once",
    "Two routes",
)


QUICK = [name for name in CASES if name not in SLOW]


@cache
def score(name):
    """The error over the stated one."""
    result = solved(CASES[name].request)
    value, stderr = (row[-1] for row in hit(result))
    assert stderr <= 0.15 * value
    assert result.diagnostics["estimator"] != "plain" and "precision_missed" not in str(result.warnings)
    return (value - CASES[name].right()) / stderr


@pytest.mark.parametrize("name", QUICK)
def test_a_rare_outcome_is_within_its_stated_error(name):
    assert abs(score(name)) < 4


def test_rare_outcomes_share_no_bias_and_scatter_as_stated():
    """One alone may be half as large again as it should be, and still be within four of its errors."""
    scores = [score(name) for name in QUICK]
    assert abs(np.sum(scores)) < 4 * np.sqrt(len(scores))
    assert_standard_scores(scores, factor=2.8)


def test_examples_show_the_way_and_the_rest_stays_the_plain_law():
    request = job([-1], 1, 1, reach("x >= 5"), times=[0.1, 0.8, 1], step=1 / 64, seed=1, precision={"hit": 0.15})
    result = Result.from_npz(propagate(request).to_npz())
    np.testing.assert_array_equal(result.points, propagate(request | {"precision": None}).points)
    event, right = result.events["hit"], [passage(5, -1, time=time) for time in result.times]
    assert (np.abs(event.probability - right) < 4 * event.probability_stderr).all() and event.probability_stderr[
        0
    ] < 1e-9
    assert event.curve.probability[-1] == pytest.approx(event.probability[-1])
    paths, times = event.examples.points[:, :, 0].T, event.examples.times
    assert paths.shape == (20, len(times)) and not paths[:, 0].any() and (paths[:, -1] == 5).all()
    assert np.abs(np.diff(paths)).max() < 1 and np.median(event.examples.first_time) > 0.85
    assert np.interp(0.5, times, paths.mean(axis=0)) == pytest.approx(2.6, abs=0.6)
    assert_same(spread(request)[0], result)
    assert len(result.plot("examples").axes[0].lines) == 2 * 20


def test_plain_paths_shorten_the_step_until_its_bias_is_within_the_error():
    """Euler's first steps leave this mean 0.2% low, which the pilot cannot see."""
    request = job(
        ["x"], ["0.3*x"], 1, initial={"mean": 1, "covariance": 0}, expectations={"hit": "x"}, integrator="euler"
    )
    result = solved(request, {"absolute": 0.002})
    value, stderr = (row[-1] for row in hit(result))
    assert abs(value - np.e) < 3 * stderr <= 0.006 and result.diagnostics["estimator"] == "plain"


def test_the_parts_of_a_filter_and_of_slopes_are_plain_data():
    filtered = CASES["After a reading"].request | {"expectations": {"hit": "x > 2"}, "seed": 1}
    for request in (filtered, sloped(job(["-k*x"], 1, 1, step=0.1), {"k": 1})):
        assert_same(spread(request)[0], propagate(request))


def test_the_error_of_plain_paths_matches_the_scatter_between_seeds():
    request = job([0], 1, 1, reach("x >= 2"), step=0.25, precision={"hit": 0.02})
    values, errors = np.array([hit(propagate(request | {"seed": seed})) for seed in range(30)])[:, :, 0].T
    assert 0.7 < np.sqrt(np.mean(((values - passage(2, 0)) / errors) ** 2)) < 1.35 and (errors <= 0.02 * values).all()


@pytest.mark.parametrize(
    ("limit", "words"), [({"limits": Limits(max_work=3e7)}, "work"), ({"seconds": 0.3}, "its time")]
)
def test_a_limit_leaves_an_honest_answer_with_a_warning(limit, words):
    result = solved(job([0], 1, 1, expectations={"hit": "x > 1"}), 1e-6, **limit)
    (value,), (stderr,) = hit(result)
    assert abs(value - stats.norm.sf(1)) < 4 * stderr < 0.01
    assert result.warnings[0].code == "precision_missed" and f"the limit on {words}" in result.warnings[0].message


def test_an_outcome_out_of_reach_warns_and_keeps_the_plain_error():
    request = job([0], 1, 1, reach("x >= 2"))
    request["model"]["boundaries"] = {"x": {"type": "reflecting", "upper": 1}}
    result = solved(request)
    assert hit(result) == (0, pytest.approx(1 / 2000)) and result.warnings[0].code == "precision_missed"


def test_a_chance_that_no_path_met_has_an_error_unless_it_is_certain():
    events = {
        "far": {"when": "x > 50"},
        "late": {"when": "x > 0", "from": 2},
        "dose": {"at": 0.5},
        "clock": {"when": "y > 0.5"},
    }
    asked = {"never": "x > 50", "always": "x < 50 and not far", "timer": "y > 0.5", "zero": "0*x"}
    result = propagate(job([0, 1], [1, 0], 1, events, precision=None, expectations=asked, times=[0, 1], seed=1))
    errors = [one.probability_stderr for one in result.events.values()] + [
        one.stderr for one in result.expectations.values()
    ]
    np.testing.assert_allclose(errors, np.outer([1, 0, 0, 0, 1, 1, 0, 0], [0, 1 / 2000]), atol=1e-12)


def sloped(request, parameters, **more):
    request["model"]["parameters"] = parameters
    return request | {"precision": None, "sensitivities": list(parameters), "seed": 1} | more


def test_the_slopes_of_a_payoff_that_jumps_and_of_a_crossing_have_honest_errors():
    request = job(["push"], ["noise"], 1, reach("x >= level"), expectations={"digital": "x > level"}, step=0.125)
    request, names = sloped(request, {"push": 0, "noise": 1, "level": 1}, ensemble=4000), ("push", "noise", "level")
    density, tail, scores = stats.norm.pdf(1), stats.norm.sf(1), []
    right = [[density, 2 * tail], [density, 2 * density], [-density, -2 * density]]
    for seed in range(12):
        found = propagate(request | {"seed": seed}).sensitivities
        slopes = [[found[name].expectations["digital"], found[name].events["hit"]] for name in names]
        values, errors = (np.array([[one[field][0] for one in row] for row in slopes]) for field in ("value", "stderr"))
        scores.append((values - right) / errors)
        assert (errors < 0.15 * np.abs(right)).all()
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.3


SLOPES = {
    "a rate of 0": (job([0], 0, 2, {"come": step("k", "x + 1")}), 0, 2),
    "the time of a dose": (job(["-x"], 0.1, 2, {"dose": {"at": "k", "then": {"x": "x + 1"}}}), 1, np.exp(-1)),
    "no noise": (job(["-k*x"], 0, 1, initial={"mean": 1, "covariance": 0}), 3, -np.exp(-3)),
    "a tiny value": (job(["k"], 1, 1, initial={"mean": 0, "covariance": 1}), 1e-30, 1),
    "a large value": (job(["k - 1e9"], 1, 1), 1e9, 1),
    "a stationary start": (job(["k - 2*x"], 1, 1, initial={"type": "stationary"}), 1, 0.5),
    "a circle": (job(["k"], 0.5, 1), np.pi, 1),
    "a crowd": (job(["k + center - x"], 1, 1), 1, 1),
}
SLOPES["a circle"][0]["model"]["boundaries"] = {"x": {"type": "periodic", "lower": "-pi", "upper": "pi"}}
SLOPES["a crowd"][0]["model"]["averages"] = {"center": "other.x"}


@pytest.mark.parametrize(("request_", "value", "right"), SLOPES.values(), ids=SLOPES)
def test_the_slope_of_a_mean(request_, value, right):
    result = Result.from_npz(propagate(sloped(request_, {"k": value})).to_npz())
    found = result.sensitivities["k"]
    assert abs(found.mean[0, 0] - right) < 4 * found.mean_stderr[0, 0] + 0.015 * abs(right)
    assert found.mean_stderr[0, 0] < 0.15 * abs(right)
    assert "<td>k</td>" in result._repr_html_()
    assert result.to_pandas()["slope.k.state.x"].item() == result.to_xarray()["state_slope"].item() == found.mean[0, 0]


SEEN = {"function": "x", "covariance": 1, "times": [0.5], "values": [0]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"precision": {"hot": 0.1}}, "/precision/hot: 'hot' is no event and no expectation"),
        ({"precision": {"hit": 5}}, "/precision/hit.*less than or equal to 0.5"),
        ({"precision": {"hit": {}}}, "Needs `relative` or `absolute`"),
        ({"observations": SEEN}, "/precision: Goes with `observations` only under the `kalman` filter"),
        ({"sensitivities": ["k"]}, "/sensitivities/0: 'k' is not a parameter"),
    ],
)
def test_what_cannot_be_had_is_refused_by_name(change, words):
    with pytest.raises(RequestError, match=words):
        propagate(job([0], 1, 1, reach("x >= 2")) | change)
