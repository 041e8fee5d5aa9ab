"""Several sensors, known columns, gates, resets and exact readings, under every filter."""

import io

import numpy as np
import pytest
from scipy import linalg, special, stats

from benchmarks.cases import sde
from proxflow import RequestError, Result, SolveError, propagate

# A level `a` that is dosed, and its integral `c`, which a meter reads and resets.
DOSES, END = [0, 1, 2], 3.5
ROWS = {"peak": [1, 0], "trough": [1, 0], "meter": [0, 1]}
SENSORS = [
    {"name": "peak", "function": "a", "covariance": "s^2", "columns": {"s": [0.2, 0.5, None, 0.3, 0.2]}, "gate": 4}
    | {"times": [0, 1, 1.5, 2, 2.5], "values": [2.1, 2.4, None, 9.0, 1.5]},
    {"name": "meter", "function": "c", "covariance": 0.02, "then": {"c": "keep*c"}, "columns": {"keep": [0, 0, 0.5]}}
    | {"times": [1, 2, 3], "values": [1.4, None, 1.7]},
    {"name": "trough", "function": "a", "covariance": 0.05, "before_events": True}
    | {"times": [0, 1, 2], "values": [0.3, 0.6, 1.0]},
]


def dosed(sensors=SENSORS, **rest):
    events = {"dose": {"at": DOSES, "then": {"a": "a + 2"}}}
    fields = {"events": events, "observations": sensors, "method": "samples", "ensemble": 8000}
    return sde(["-a", "a"], [0.4, 0], [0, 0], [0.2, 0], [2, END], "ac", **fields) | rest


def kalman(sensors=SENSORS):
    """Each sensor's log likelihoods and residuals, and the mean and covariance at the two outputs."""
    mean, covariance, now = np.zeros(2), np.diag([0.2, 0]), 0
    found, laws = {one["name"]: [] for one in sensors}, []
    for time in (0, 1, 1.5, 2, 2.5, 3, END):
        block = linalg.expm((time - now) * np.array([[1, 0, 0.16, 0], [-1, 0, 0, 0], [0, 0, -1, 1], [0, 0, 0, 0]]))
        flow, now = block[2:, 2:].T, time
        mean, covariance = flow @ mean, flow @ covariance @ flow.T + flow @ block[:2, 2:]
        due = [(one, one["times"].index(time)) for one in sensors if time in one["times"]]
        for is_early in (True, False):
            for one, row in (pair for pair in due if pair[0].get("before_events", False) == is_early):
                h, value = np.array(ROWS[one["name"]]), one["values"][row]
                own = (one["columns"]["s"][row] or 0) ** 2 if one["name"] == "peak" else one["covariance"]
                std = np.sqrt(h @ covariance @ h + own)
                if value is None or abs(score := (value - h @ mean) / std) > one.get("gate", np.inf):
                    found[one["name"]].append((0, np.nan))
                    continue
                found[one["name"]].append((stats.norm.logpdf(score) - np.log(std), score))
                gain = covariance @ h / std
                mean, covariance = mean + gain * score, covariance - np.outer(gain, gain)
            mean = np.add(mean, [2 * is_early * (time in DOSES), 0])
        laws += [(mean, covariance)] * (time in (2, END))
        for one, row in (pair for pair in due if "then" in pair[0]):
            kept = np.array([1, one["columns"]["keep"][row]])
            mean, covariance = kept * mean, np.outer(kept, kept) * covariance
    return [np.array(rows).T for rows in found.values()], laws


EXACT = [SENSORS[0], SENSORS[1] | {"covariance": 0}, SENSORS[2] | {"covariance": 0}]


@pytest.mark.parametrize("sensors", [SENSORS, EXACT], ids=["noisy", "exact"])
@pytest.mark.parametrize("kind", ["kalman", "unscented", "ensemble_kalman", "particle"])
def test_every_filter_keeps_the_order_at_one_instant(kind, sensors):
    result = Result.from_npz(propagate(dosed(sensors, filter=kind)).to_npz())
    (each, laws), slack = kalman(sensors), 1e-4 if kind in ("kalman", "unscented") else 0.12
    assert result.observations is None and [one.name for one in result.sensors] == ["peak", "meter", "trough"]
    for seen, (logs, residuals) in zip(result.sensors, each, strict=True):
        np.testing.assert_allclose(seen.log_likelihood, logs, atol=2 * slack)
        np.testing.assert_allclose(seen.residuals[:, 0], residuals, atol=slack)
    total = sum(logs.sum() for logs, _ in each)
    assert abs(result.log_likelihood - total) < 4 * result.log_likelihood_stderr + 1e-4 < 0.5
    assert (np.abs(result.mean - [mean for mean, _ in laws]) < 4 * result.mean_stderr + 1e-3).all()
    np.testing.assert_allclose(result.covariance, [one for _, one in laws], atol=slack / 20)
    assert result.sensors[0].rejected.tolist() == [2] and result.sensors[1].rejected is None
    assert result.events["dose"].count == pytest.approx([3, 3]) and not result.warnings


def part(first, last, law):
    sensors = []
    for one in SENSORS:
        rows = [row for row, time in enumerate(one["times"]) if first < time <= last or time == first == 0]
        columns = {name: [column[row] for row in rows] for name, column in one.get("columns", {}).items()}
        own = {field: [one[field][row] for row in rows] for field in ("times", "values")}
        sensors += [one | own | {"columns": columns}] * bool(rows)
    return dosed(sensors, start_time=first, times=[last], **law)


@pytest.mark.parametrize(("kind", "method"), [("kalman", "mixture"), ("particle", "samples")])
def test_a_later_job_starts_after_then(kind, method):
    first = Result.from_npz(propagate(part(0, 2, {"filter": kind, "method": method})).to_npz())
    second, (each, laws) = propagate(part(2, END, {"filter": kind, "initial": first.as_initial()})), kalman()
    assert first.mean[0, 1] == pytest.approx(laws[0][0][1], abs=0.02) and first.mean[0, 1] > 1
    assert (np.abs(second.mean[0] - laws[1][0]) < 4 * second.mean_stderr[0] + 1e-9).all()
    errors = np.hypot(first.log_likelihood_stderr, second.log_likelihood_stderr)
    total = sum(logs.sum() for logs, _ in each)
    assert abs(first.log_likelihood + second.log_likelihood - total) < 4 * errors + 1e-9
    assert np.load(io.BytesIO(first.to_npz()))["format_version"] == 3


def test_paths_that_are_run_again_meet_the_same_doses_and_resets():
    """With no noise, the filter moves the starts of its paths."""
    times, rates = [1, 2, 3], np.linspace(-3, 1, 20001)
    decay, level, logs = np.exp(-np.exp(rates)), 100, stats.norm.logpdf(rates, -1, 0.5)
    troughs, uses = [61.0, 97.0, 120.0], [80, 125, None]
    for trough, used in zip(troughs, uses, strict=True):
        logs += stats.lognorm.logpdf(trough, 0.01, scale=level * decay)
        logs += stats.poisson.logpmf(used, level * (1 - decay) / np.exp(rates)) if used else 0
        level = level * decay + 100
    sensors = [
        {"laws": {"type": "poisson", "mean": "c"}, "then": {"c": 0}, "times": times, "values": uses},
        {"laws": {"type": "lognormal", "mu": "log(a)", "sigma": 0.01}, "before_events": True}
        | {"times": times, "values": troughs},
    ]
    fields = {"events": {"dose": {"every": 1, "then": {"a": "a + 100"}}}, "method": "samples", "ensemble": 4000}
    result = propagate(
        sde(["-exp(k)*a", "a", 0], 0, [0, 0, -1], [0, 0, 0.25], [3], "ack", observations=sensors, **fields)
    )
    assert result.diagnostics["kernel_updates"] and not result.warnings
    assert abs(result.log_likelihood - special.logsumexp(logs) - np.log(2e-4)) < 4 * result.log_likelihood_stderr < 0.4
    assert abs(result.mean[0, 2] - rates @ special.softmax(logs)) < 4 * result.mean_stderr[0, 2] + 1e-5


@pytest.mark.parametrize("sensor", [{"function": "c", "covariance": 0}, {"laws": "binomial"}], ids=["exact", "thinned"])
def test_counts_since_the_last_report(sensor):
    """Arrivals at one of two rates, so sharply counted that few paths match."""
    counts, chance = [52, 38, 71], 1 if "function" in sensor else 0.95
    sensor = sensor if chance == 1 else {"laws": {"type": "binomial", "trials": "c", "probability": chance}}
    laws = {"c": 0, "r": {"type": "empirical", "values": [48, 58]}}
    request = sde([0, 0], 0, 0, 0, [3], "cr", events={"come": {"rate": "r", "then": {"c": "c + 1"}}}, ensemble=8000)
    seen = sensor | {"times": [1, 2, 3], "values": counts, "then": {"c": 0}}
    result = propagate(request | {"initial": {"type": "independent", "laws": laws}, "observations": seen})
    joint = stats.poisson.pmf(counts, chance * np.array([[48], [58]])).prod(axis=1) / 2
    assert abs(result.log_likelihood - np.log(joint.sum())) < 4 * result.log_likelihood_stderr < 0.8
    assert abs(result.mean[0, 1] - joint @ [48, 58] / joint.sum()) < 4 * result.mean_stderr[0, 1]
    middle = np.mean([stats.poisson.cdf([51, 52], chance * rate) for rate in (48, 58)])
    assert result.observations.residuals[0, 0] == pytest.approx(special.ndtri(middle), abs=0.08)
    assert {row[0] for row in result.as_initial()["points"]} == {0}


def test_then_sets_off_a_level_and_arms_it_again():
    seen = {"function": "x", "covariance": 1, "times": [1, 2], "values": [None, None], "then": {"x": "to"}}
    events = {"high": {"when": "x > 0.5"}}
    request = sde(1, 0, 0, 0, [2.25], observations=seen | {"columns": {"to": [0, 0.4]}}, events=events)
    result = propagate(request)
    assert (result.mean[0, 0], result.events["high"].count[0]) == pytest.approx((0.65, 3))


def exactly(function, values, request=None, **rest):
    seen = {"function": function, "covariance": 0, "times": np.arange(len(values)) + 1, "values": values}
    return propagate((request or sde(0, 1, 0, 0, [len(values)])) | {"observations": seen, "ensemble": 8000} | rest)


def square_root_rate():
    scale = 0.49 * -np.expm1(-0.4) / 1.6
    law = stats.ncx2(4 * 1.2 / 0.49, np.array([3, 1.1]) * np.exp(-0.4) / scale, scale=scale)
    return "r", [1.1, 2.4], law.logpdf([1.1, 2.4]).sum(), sde("0.4*(3 - r)", "0.7*sqrt(r)", 3, 0, [2], "r")


EXACT_CASES = {
    "a square-root rate": square_root_rate(),
    "two roots": ("(x - 1)^2", [2.25], np.log(stats.norm.pdf([2.5, -0.5]).sum() / 3), None),
    "a skewed value": ("exp(3*x)", [0.01], stats.lognorm.logpdf(0.01, 3), None),
    "a rounded value": ("round(4*x)", [3], np.log(stats.norm.cdf(0.875) - stats.norm.cdf(0.625)), None),
    "a limit of detection": ("max(x, -3.9)", [-3.9], stats.norm.logcdf(-3.9), None),
}


@pytest.mark.parametrize("kind", ["grid", "particle"])
@pytest.mark.parametrize("name", EXACT_CASES)
def test_an_exact_reading_has_a_density_or_else_a_chance(name, kind):
    function, values, log, request = EXACT_CASES[name]
    result = exactly(function, values, request, filter=kind, expectations={"read": function})
    assert abs(result.log_likelihood - log) < 4 * result.log_likelihood_stderr + 2e-3 < 0.6
    assert result.expectations["read"].value[0] == pytest.approx(values[-1], rel=1e-9)
    assert "filter_inconsistent" not in [one.code for one in result.warnings]


def test_an_exact_range_from_a_wide_prior():
    result = exactly("hypot(x, y)", [10], sde([0, 0], 1, [0, 0], 1e10, [1], "xy"))
    assert abs(result.log_likelihood - np.log(10 / 1e10)) < 4 * result.log_likelihood_stderr < 0.5
    np.testing.assert_allclose(np.hypot(*result.points[0].T), 10)
    assert [one.code for one in result.warnings] == ["no_density"]


def test_an_exact_reading_of_what_is_known_is_certain_or_impossible():
    steady = sde(["v", 0], 0, [0, 1], 1, [3], "xv")
    result = exactly("x", [0.1, 0.4, 0.7], steady, method="samples")
    assert result.log_likelihood == pytest.approx(
        stats.multivariate_normal([1, 2], [[2, 3], [3, 5]]).logpdf([0.1, 0.4])
    )
    assert result.std.tolist() == [[0, 0]] and not result.warnings
    with pytest.raises(SolveError, match="t = 3 is impossible"):
        exactly("x", [0.1, 0.4, 0.71], steady, filter="kalman")
    with pytest.raises(SolveError, match="leave nothing unknown"):
        exactly("x", [0.1, 0.4, 0.7], steady, filter="particle", ensemble=2000)


def test_a_point_outweighs_a_density():
    start = {"type": "gaussian_mixture", "weights": [1, 3], "means": [[2], [2]], "covariances": [0, 1e-6]}
    assert exactly("x", [2], sde(0, 0, 0, 0, [1], initial=start)).log_likelihood == pytest.approx(np.log(0.25))


@pytest.mark.parametrize("kind", ["kalman", "grid", "particle"])
def test_a_rejected_reading_is_a_gap_and_a_run_of_them_warns(kind):
    def run(values):
        seen = {"function": "x", "covariance": 0.09, "gate": 4, "times": np.arange(len(values)) + 1, "values": values}
        return propagate(sde(0, 0.2, 0, 1, [len(values)], observations=seen, filter=kind, ensemble=2000))

    wild, gap = run([0.3, 1e6, 0.1, -9]), run([0.3, None, 0.1, None])
    assert wild.log_likelihood == pytest.approx(gap.log_likelihood, abs=1e-9) and not wild.warnings
    np.testing.assert_allclose(wild.log_density, gap.log_density, atol=1e-6)
    np.testing.assert_allclose(wild.observations.predicted, gap.observations.predicted, atol=1e-9)
    (warning,) = run([0.3, 5, 5.1, None, 4.9, 5, 5.2]).warnings
    assert warning.code == "readings_rejected" and "t = 2, 3, 5, 6, 7" in warning.message


def test_residuals_are_standard_normal_and_independent_where_the_model_is_right():
    generator, times = np.random.default_rng(3), np.arange(1, 301)
    x = np.zeros(301)
    for row in times:
        x[row] = x[row - 1] * np.exp(-0.2) + generator.normal(0, 0.5 * np.sqrt(-np.expm1(-0.4) / 0.4))
    sensors = [
        {"laws": {"type": "poisson", "mean": "30*exp(x)"}, "values": generator.poisson(30 * np.exp(x[1:]))},
        {
            "laws": {"type": "student_t", "df": 2, "mean": "x", "scale": 0.1},
            "values": x[1:] + generator.standard_t(2, 300) / 10,
        },
    ]
    sensors = [one | {"times": times} for one in sensors]
    result = propagate(sde("-0.2*x", 0.5, 0, 0, [300], observations=sensors, method="samples"))
    scores = np.hstack([one.residuals for one in result.sensors]).ravel()
    assert stats.kstest(scores, "norm").pvalue > 0.01
    assert max(abs(np.corrcoef(scores[lag:], scores[:-lag])[0, 1]) for lag in (1, 2)) < 0.12


COUNTS = {"name": "cases", "laws": {"type": "poisson", "mean": "a"}, "times": [1, 2], "values": [3, 4]}
GAUGE = {"function": "a", "covariance": "s", "columns": {"s": [1, 2]}, "times": [1, 2], "values": [3, 4]}
TRIALS = {"laws": {"type": "binomial", "trials": "n", "probability": "1/(1 + a^2)"}, "columns": {"n": [5, 3]}}


@pytest.mark.parametrize(
    ("sensor", "place", "cause"),
    [
        (COUNTS | {"values": [3, -1]}, "values/1/0", "Is -1, .* whole number, 0 or more.* row 1 of `cases`.* t = 2"),
        (COUNTS | {"values": [2.5, 1]}, "values/0/0", "whole number"),
        (COUNTS | TRIALS, "values/1/0", "at most `trials`"),
        (COUNTS | {"laws": {"type": "lognormal", "mu": "a", "sigma": 1}, "values": [0, 1]}, "values/0/0", "above 0"),
        (COUNTS | {"laws": {"type": "normal", "mean": "a", "std": -1}}, "laws/0/std", "above 0"),
        (COUNTS | {"laws": {"type": "poison", "mean": "a"}}, "laws/0/type", "mean 'poisson'"),
        (COUNTS | {"laws": {"type": "poisson", "mean": "b"}}, "laws/0/mean", "'b'"),
        (COUNTS | {"covariance": 1}, "laws", "Cannot go with `covariance`"),
        (COUNTS | {"name": "peak"}, "name", "earlier sensor"),
        (COUNTS | {"names": ["n", "m"]}, "names", "needs 1"),
        (COUNTS | {"then": {"C": 0}}, "then/C", "not a state.*'c'"),
        (COUNTS | {"times": [1, 9]}, "times/1", "after the last output"),
        (GAUGE | {"columns": {"s": [1]}}, "columns/s", "length 1, but needs 2"),
        (GAUGE | {"columns": {"s": [1, None]}}, "columns/s/1", "missing.* row 1"),
        (GAUGE | {"columns": {"s": [1, -2]}}, "covariance", "negative.* row 1"),
        (GAUGE | {"columns": {"s": [1, 2], "a": [0, 0]}}, "columns/a", "already a name"),
        (GAUGE | {"gate": 0}, "gate", "greater than 0"),
        ({"names": ["y"], "log_likelihood": "-y*a", "gate": 3, "times": [1], "values": [1]}, "gate", "residuals"),
    ],
)
def test_a_mistake_names_the_sensor_the_row_and_the_cause(sensor, place, cause):
    with pytest.raises(RequestError, match=f"/observations/1/{place}: .*{cause}"):
        propagate(dosed([SENSORS[0], sensor]))
