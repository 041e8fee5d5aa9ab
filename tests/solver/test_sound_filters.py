"""Problems on which a filter could give a wrong number with a tiny standard error. It must be right, or say so."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks import calibration
from benchmarks.cases import sde
from benchmarks.filter_cases import CASES, jumps, lorenz96, simulated, student
from proxflow import RequestError, Result, propagate

TIMES = np.arange(1, 11) / 2
WAVE = np.sin(TIMES)


def seen(function, covariance, times, values):
    return {"function": function, "covariance": covariance, "times": times, "values": values}


def run(request, name="auto", **more):
    return propagate({"method": "samples"} | request | {"filter": name} | more)


def codes(result):
    return {warning.code for warning in result.warnings}


def assert_within_errors(result, exact, spread=0.1):
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=4 * result.log_likelihood_stderr + 2e-3)
    assert (np.abs(result.mean - exact.mean) <= 4 * result.mean_stderr + 1e-3 * exact.std).all()
    np.testing.assert_allclose(result.std, exact.std, rtol=spread, atol=1e-12)


LINEAR = {
    "varying": sde("-(1 + sin(3*t)/2)*x + cos(t)", "0.3 + t/10", 0, 1, [6], observations=seen("x", 0.05, TIMES, WAVE)),
    "epoch": sde("-x", 0.5, 0, 1, [1.7e9 + 6], start_time=1.7e9, observations=seen("x", 1e-10, 1.7e9 + TIMES, WAVE)),
    "wide": sde(0, 0.5, 0, 1e12, [2.2, 6], observations=seen("x", 0.01, TIMES, WAVE)),
    "tail": sde("-x", 0.5, 0, 0, [1], observations=seen("x", 1e-4, [0.5, 1], [0.1, 1.6])),
}


@pytest.mark.parametrize("problem", LINEAR)
@pytest.mark.parametrize("name", ["grid", "unscented", "particle"])
def test_each_filter_agrees_with_the_exact_one(problem, name):
    result = run(LINEAR[problem], name, ensemble=5000)
    assert result.diagnostics["filter"] == name
    assert_within_errors(result, run(LINEAR[problem], "kalman"), 0.1 if name == "particle" else 1e-3)
    assert (result.log_likelihood_stderr == 0) == (name != "particle")
    assert "filter_inconsistent" not in codes(result)


@pytest.mark.parametrize("rate", [1, 3000])
def test_a_steered_last_step_is_right_with_mixed_noises_gaps_and_stiffness(rate):
    values = np.c_[WAVE, np.where(TIMES % 1, np.nan, WAVE / 2)][:4]
    noise = [[1, 0, 0.2], [0.5 * rate**0.5, rate**0.5, 0]]
    sensor = seen(["x", "x + y"], [1e-8, 1e-12], TIMES[:4], values)
    request = sde(["y - x", f"-{rate}*y"], noise, [0, 0], 1, [2], "xy", observations=sensor)
    result = run(request, "particle", ensemble=5000)
    assert_within_errors(result, run(request, "kalman"))
    assert result.log_likelihood_stderr < 0.35


@pytest.mark.parametrize(("prior", "warns"), [(1e12, False), (1e16, False), (1e26, True)])
def test_a_very_wide_prior_gives_least_squares_or_a_warning(prior, warns):
    values = 3 + TIMES / 2 + 1e-3 * WAVE
    result = run(sde(["v", 0], 0, [0, 0], prior, [5], "xv", observations=seen("x", 1e-6, TIMES, values)))
    design = np.c_[np.ones(10), TIMES - 5]
    fitted, (squares,), *_ = np.linalg.lstsq(design, values)
    log = -np.log(2 * np.pi * prior) - 4 * np.log(2e-6 * np.pi) - np.linalg.slogdet(design.T @ design)[1] / 2
    assert codes(result) == ({"prior_too_wide"} if warns else set())
    if not warns:
        assert result.log_likelihood == pytest.approx(log - squares / 2e-6, abs=1e-4)
        np.testing.assert_allclose(result.mean[0], fitted, atol=1e-7)
        np.testing.assert_allclose(result.covariance[0], 1e-6 * np.linalg.inv(design.T @ design), rtol=1e-4)


def test_the_kalman_filter_takes_linear_resets_and_leaves_a_later_event_to_paths():
    events = {"dose": {"at": [0, 1], "then": {"x": "x/2 + 1"}}, "late": {"at": [2], "then": {"x": "x^2"}}}
    result = run(sde(0, 1, 2, 4, [1, 2], events=events, observations=seen("x", 1, [1], [3])))
    # N(2, 4) becomes N(2, 1), N(2, 2) and N(2, 1/2), and is read after the dose.
    assert result.log_likelihood == pytest.approx(stats.norm(2, 1.5**0.5).logpdf(3))
    assert (result.mean[0, 0], result.covariance[0, 0, 0]) == pytest.approx((7 / 3, 1 / 3))
    assert result.mean[1, 0] == pytest.approx(49 / 9 + 4 / 3, abs=4 * result.mean_stderr[1, 0])
    assert [one.count.tolist() for one in result.events.values()] == [[2, 2], [0, 1]]
    assert result.diagnostics["filter"] == "kalman"


def test_the_grid_keeps_a_square_root_rate_far_into_its_tails():
    values = np.array([3, 3.1, 0.9, 1.0, 4.5, 4.4])
    request = sde(
        "0.4*(3 - r)", "0.7*sqrt(r)", 3, 0, [1.25], "r", observations=seen("r", 1e-10, TIMES[:5] / 2, values[1:])
    )
    scale = 0.49 * -np.expm1(-0.1) / 1.6
    exact = stats.ncx2(4.8 / 0.49, values[:-1] * np.exp(-0.1) / scale, scale=scale).logpdf(values[1:])
    assert exact.min() < -20
    np.testing.assert_allclose(run(request).observations.log_likelihood, exact, atol=5e-3)


def test_the_grid_holds_a_law_of_many_decades_and_has_its_density():
    result = run(
        sde("0.1*x", "0.8*x", 1, 0, [6], observations=seen("log(x)", 0.01, TIMES, WAVE)), "grid", method="mixture"
    )
    logs = run(sde(0.1 - 0.32, 0.8, 0, 0, [6], observations=seen("x", 0.01, TIMES, WAVE)))
    exact = stats.lognorm(logs.std[0, 0], scale=np.exp(logs.mean[0, 0]))
    assert result.log_likelihood == pytest.approx(logs.log_likelihood, abs=2e-3)
    assert np.abs(result.log_density[0] - exact.logpdf(result.points[0, :, 0])).mean() < 0.003
    assert stats.kstest(result.points[0, :, 0], exact.cdf).pvalue > 0.01
    assert not result.warnings


def test_a_grid_that_cannot_hold_the_law_says_so():
    request = sde("5000 + sin(x/100)", 0.2, 0, 1, [1], observations=seen("x", 0.01, [1], [5000]), ensemble=2000)
    (message,) = [one.message for one in run(request, "grid").warnings if one.code == "filter_inconsistent"]
    assert "At t = 1 the grid cannot hold the law" in message
    assert not run(request).warnings


@pytest.mark.parametrize("name", ["grid", "particle"])
def test_a_count_and_its_events_are_conditioned(name):
    """Given 9 births by t = 1, their times are uniform. Two more are to be expected by t = 5/3."""
    request = sde(
        0, 0, 0, 0, [1, 5 / 3], events=jumps(birth=(3, {"x": "x + 1"})), observations=seen("x", 1e-4, [1], [9])
    )
    result = run(request, name)
    exact = stats.poisson(3).logpmf(9) + stats.norm(0, 0.01).logpdf(0)
    assert result.log_likelihood == pytest.approx(exact, abs=4 * result.log_likelihood_stderr + 1e-9)
    assert set(result.points[0].ravel()) == {9}
    assert result.events["birth"].count == pytest.approx([9, 11], abs=0.05)
    curve = result.events["birth"].curve
    np.testing.assert_allclose(curve.probability, 1 - (1 - np.minimum(curve.times, 1)) ** 9, atol=0.06)


@pytest.mark.parametrize(("level", "value"), [(2.5, 2.4), (3, 3.3), (1.0, -2.5)])
def test_a_path_stays_whole_under_a_sharp_reading(level, value):
    events = {"hit": {"when": f"x >= {level}"}}
    hit = run(sde(0, 1, 0, 0, [1], events=events, observations=seen("x", 1e-6, [1], [value]))).events["hit"]
    exact = min(np.exp(-2 * level * (level - value)), 1)
    assert hit.probability[0] == pytest.approx(exact, abs=4 * hit.probability_stderr[0] + 1e-3)
    assert hit.probability_stderr[0] < 0.025


def test_a_label_and_an_event_stay_true_while_a_wide_prior_narrows():
    start = {"type": "gaussian_mixture", "weights": [1, 1], "means": [[0, 0, 0], [0, 0, 1]]}
    start["covariances"] = [[1e4, 100, 0]] * 2
    observations = seen("x", 1e-4, [1, 2, 3, 4, 5], [1.2, 2.1, 3.3, 4.6, 6.2])
    request = sde(["v", "0.3*m", 0], [0, 0.2, 0], 0, 0, [5], "xvm", initial=start, observations=observations)
    exact = run(request, "kalman")
    request["model"]["events"] = {"passed": {"when": "x >= 4"}, "not": {"when": "x >= 7"}}
    result = run(request, ensemble=40_000)  # So many show even a few paths whose events are untrue.
    assert set(result.points[0, :, 2]) == {0, 1}
    assert_within_errors(result, exact, 0.3)  # A label's spread only repeats its mean.
    np.testing.assert_allclose(result.std[:, :2], exact.std[:, :2], rtol=0.05)
    assert [one.probability[0] for one in result.events.values()] == pytest.approx([1, 0], abs=1e-12)
    assert ((result.events["passed"].first_time > 3) & (result.events["passed"].first_time < 4)).all()


def steady_target(event, axes=1, times=(1, 1.2, 2, 3), noise=0.2):
    """It starts near 0 and stays within 3 of it, but the prior knows neither its place nor its speed."""
    times, places, speeds = np.array(times), "xyz"[:axes], "uvw"[:axes]
    observations = seen([*places], 1e-4, times, np.outer(0.3 + 0.9 * times, np.eye(axes)[0]))
    spreads, noises = [1e4] * axes + [100] * axes, [0] * axes + [noise] * axes
    events = {"far": event}
    drift = [*speeds] + [0] * axes
    return sde(
        drift, noises, [0, 0] * axes, spreads, times[-1:], places + speeds, observations=observations, events=events
    )


@pytest.mark.parametrize(
    ("event", "axes"),
    [
        ({"when": "abs(x) >= 7"}, 1),
        ({"when": "x^2 >= 25", "from": 1.5}, 1),
        ({"when": "x^2 + y^2 >= 49"}, 2),
        ({"rate": "3*(hypot(x, y) >= 7)"}, 2),
    ],
)
def test_an_event_that_the_readings_rule_out_has_no_chance(event, axes):
    """Paths that left the band must not be moved among those that stayed."""
    result = run(steady_target(event, axes), seed=2, ensemble=10_000)
    assert result.events["far"].probability[0] == 0
    assert not codes(result)


def test_an_event_that_the_readings_leave_open_has_its_chance():
    """By symmetry the start is as likely to be outside of this wide circle as inside."""
    far = run(steady_target({"when": "hypot(x - 7.3, y) >= 7"}, 2, [1, 1.2]), ensemble=10_000).events["far"]
    assert far.probability[0] == pytest.approx(0.5, abs=3 * far.probability_stderr[0])
    assert far.probability_stderr[0] < 0.07


@pytest.mark.parametrize(("when", "axes"), [("abs(x) >= 7", 1), ("hypot(x, y) >= 7", 2)])
def test_events_are_right_or_warn_where_paths_cannot_be_run_again(when, axes):
    """A start with an error of its own, as in a chain of jobs, has no exact law to draw from."""
    request = steady_target({"when": when}, axes, [1, 1.2])
    mean, covariance = request["initial"]["mean"], request["initial"]["covariance"]
    request["initial"] = {"type": "gaussian_mixture", "weights": [1], "means": [mean], "covariances": [covariance]}
    request["initial"]["error"] = {"draws": 1e6, "mean_covariance": np.zeros((2 * axes, 2 * axes))}
    result = run(request, ensemble=5000)
    warned = [one.message for one in result.warnings if one.code == "approximate_events"]
    assert "`far`" in warned[0] if axes > 1 else result.events["far"].probability[0] == 0


def test_the_likelihood_of_a_sharp_fix_on_a_wide_prior_is_within_its_error():
    request = steady_target({"when": "x >= 1e6"}, 2, [1], noise=0.002)
    exact = stats.norm(0, np.sqrt(10_100)).logpdf([1.2, 0]).sum()
    results = [run(request, seed=seed, ensemble=5000) for seed in range(4)]
    assert max(abs(one.log_likelihood - exact) / one.log_likelihood_stderr for one in results) < 3


def test_a_wild_first_fix_in_a_plane_does_no_harm():
    case = student(sde([0, 0], 0.2, [0, 0], 625, [6], "xy"), ["x", "y"], 0.5)
    values = np.c_[[55.6, 20.3, 20.9, 20.1, 20.7, 20.5], [-30, 5.2, 4.7, 5.1, 5.5, 5.0]]
    result = run(case.request | {"observations": case.sensor | {"times": np.arange(1, 7), "values": values}})
    line = student(sde(0, 0.2, 0, 625, [6]), ["x"], 0.5)
    each = [
        run(line.request | {"observations": line.sensor | {"times": np.arange(1, 7), "values": z}}) for z in values.T
    ]
    assert result.mean[0] == pytest.approx([one.mean[0, 0] for one in each], abs=0.05)
    assert result.log_likelihood == pytest.approx(sum(one.log_likelihood for one in each), abs=0.5)


def test_a_track_that_heavy_tails_have_lost_warns_with_its_time():
    case = student(sde([0, 0], 0.05, [0, 0], 1, [30], "xy"), ["x", "y"], 0.5)
    values = np.random.default_rng(0).normal(0, 0.5, (30, 2)) + 40 * (np.arange(30) >= 20)[:, None]
    result = run(case.request | {"observations": case.sensor | {"times": np.arange(1, 31), "values": values}})
    (message,) = [one.message for one in result.warnings if one.code == "filter_inconsistent"]
    assert message.startswith("From t = 21 on, the `particle` filter")


def test_unknowns_that_never_move_do_not_deplete():
    times = np.array([0.5, 1, 2, 3, 4, 6, 8, 12])
    values = 2 - 0.2 * times + 0.01 * np.cos(5 * times)
    request = sde(["-exp(k)*A", 0, 0], 0, [100, -1, 2], [0, 1, 1], [12], "AkV", ensemble=5000, step=0.1)
    result = run(request | {"observations": seen("log(A) - V", 1e-4, times, values)})
    k, volume = np.meshgrid(
        np.log(0.2) + np.linspace(-0.04, 0.04, 201), np.log(100) - 2 + np.linspace(-0.05, 0.05, 201)
    )
    logs = stats.norm.logpdf(values, np.log(100) - np.exp(k)[..., None] * times - volume[..., None], 0.01).sum(axis=2)
    logs += stats.norm.logpdf(k, -1) + stats.norm.logpdf(volume, 2) + np.log(4e-4 * 5e-4)
    masses = special.softmax(logs)
    assert result.log_likelihood == pytest.approx(special.logsumexp(logs), abs=4 * result.log_likelihood_stderr)
    assert result.mean[0, 1] == pytest.approx((masses * k).sum(), abs=4 * result.mean_stderr[0, 1])
    assert result.std[0, 1] == pytest.approx(np.sqrt(np.cov(k.ravel(), aweights=masses.ravel())), rel=0.08)
    assert result.diagnostics["effective_ensemble"] > 250


def test_a_steady_target_gets_sigma_points_and_paths_keep_up_with_them():
    request, _ = simulated(CASES["A steady target on radar"], 0)
    chosen = run(request)
    assert chosen.diagnostics["filter"] == "unscented"
    assert_within_errors(run(request, "particle", ensemble=8000), chosen, 0.15)


def test_many_states_get_the_ensemble_kalman_filter():
    case = CASES["Lorenz 96, forty states"]._replace(request=lorenz96(40) | {"times": np.arange(1, 9) / 10})
    request, truth = simulated(case, 0)
    result = run(request, ensemble=1500)
    assert (result.diagnostics["filter"], result.warnings) == ("ensemble_kalman", [])
    assert np.sqrt(np.mean(((result.mean - truth) / result.std) ** 2)) == pytest.approx(1, abs=0.3)
    inflated = run(request, {"type": "ensemble_kalman", "inflation": 1.1}, ensemble=1500)
    assert (inflated.std[-1] > result.std[-1]).all()


@pytest.mark.parametrize("name", ["unscented", "ensemble_kalman"])
def test_a_gaussian_filter_warns_where_the_law_is_none(name):
    request = sde("x - x^3", 0.4, 0, 1, [5], observations=seen("x^2", 0.01, TIMES, 1 + 0.1 * WAVE), ensemble=2000)
    result = run(request, name)
    assert abs(result.log_likelihood - run(request, "grid").log_likelihood) > 1
    assert "filter_inconsistent" in codes(result)


def test_data_that_are_merely_unlikely_are_no_lost_track():
    observations = seen("x", 0.04, np.arange(1, 41) / 5, 0.4 * (-1) ** np.arange(40))
    request = sde(["v", "-sin(x) - v"], [0, 0.8], [0, 0], 0.2, [8], "xv", observations=observations, ensemble=4000)
    assert "filter_inconsistent" in codes(run(request, "particle"))  # Alone, it cannot tell.
    assert codes(run(request)) == set()


def test_the_step_keeps_up_with_a_posterior_that_goes_where_no_pilot_did():
    """Past x = 3 the state y is 300 times as stiff. No pilot goes there, but the readings lead there by t = 16."""
    times = np.arange(1, 41) / 2
    observations = seen("x", 0.01, times, np.clip(0.35 * (times - 5), 0, 4))
    drift = [0, "-(1 + 150*(1 + tanh(4*(x - 3))))*y"]
    result = run(sde(drift, [0.25, 1], [0, 0], 0.01, [20], "xy", observations=observations), "particle", ensemble=1000)
    assert result.std[0, 1] == pytest.approx(602**-0.5, rel=0.1)


def chained(request, method, seed=1):
    observations, law, now, results = request["observations"], request["initial"], 0, []
    for time, values in zip(observations["times"], observations["values"], strict=True):
        step = {"initial": law, "start_time": now, "times": [time], "method": method, "seed": seed}
        step["observations"] = observations | {"times": [time], "values": [values]}
        results.append(Result.from_npz(propagate(request | step).to_npz()))
        law, now = results[-1].as_initial(), time
    return results


@pytest.mark.parametrize("drift", ["-x", "x - x^3"])
def test_a_chain_of_exact_filters_is_exact_under_samples_too(drift):
    request = sde(drift, 0.5, 0, 1, [5], observations=seen("x", 0.05, TIMES, 1.5 * WAVE))
    results, whole = chained(request, "samples"), run(request)
    assert sum(one.log_likelihood for one in results) == pytest.approx(whole.log_likelihood, abs=2e-3)
    assert results[-1].mean == pytest.approx(whole.mean, abs=2e-4)
    assert results[-1].as_initial().keys() == {"type", "weights", "means", "covariances", "states"}


def test_a_chain_of_particle_filters_counts_the_errors_that_it_hands_on():
    request = sde(["v", 0], [0, 0.05], [0, 0], 1, [4], "xv", filter="particle", ensemble=4000, particles=400, step=0.1)
    request["observations"] = seen("x", 0.25, TIMES[:8], TIMES[:8] + 0.4 * WAVE[:8])
    exact, ends = run(request, "kalman"), [chained(request, "samples", seed)[-1] for seed in range(24)]
    scores = [(one.mean - exact.mean) / one.mean_stderr for one in ends]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.5)
    assert (ends[0].mean_stderr > 4.5 * exact.std / 4000**0.5).all()


def test_standard_errors_match_the_scatter_between_seeds():
    trials = [calibration.trial(name, 0, paths=5000) for name in ("Manoeuvres", "A price with jumps, sharply")]
    assert np.sqrt(np.mean(np.concatenate([one.mean_scores for one in trials]) ** 2)) == pytest.approx(1, abs=0.5)
    assert np.abs(np.concatenate([one.log_scores for one in trials])).max() < 3.5


def test_a_path_with_no_weight_fails_no_job():
    request = sde("x*(1 - x)", 0.1, 0.5, 0.05, [5], observations=seen("x", 0.01, [0], [0.6]))
    assert run(request, "particle").mean[0, 0] == pytest.approx(0.99, abs=0.01)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"filter": "kalman"}, "/filter: `kalman` needs a drift that is linear"),
        ({"filter": "grid"}, "/filter: `grid` needs one state that moves, and this model has 2"),
        ({"filter": "unscentd"}, "Did you mean 'unscented'"),
        ({"filter": {"type": "particle", "inflation": 1.1}}, "/filter/inflation: Unknown field"),
        ({"filter": {"type": "ensemble_kalman", "inflation": 0.5}}, "/filter/inflation: .* greater than or equal to 1"),
        ({"filter": "particle", "observations": None}, "/filter: Has nothing to filter"),
        (
            {"initial": {"type": "particles", "points": [[0, 0]], "error": {"mean_covariance": [[1]], "draws": 9}}},
            "/initial/error/mean_covariance: Has 1 rows",
        ),
    ],
)
def test_a_filter_that_does_not_apply_is_refused_with_the_reason(change, cause):
    request = sde(["v", "-sin(x)"], [0, 1], [0, 0], 1, [1], "xv", observations=seen("x", 1, [1], [0]))
    with pytest.raises(RequestError, match=cause):
        propagate(request | change)


@pytest.mark.parametrize(("shift", "is_lost"), [(1, False), (6, True)])
@pytest.mark.parametrize("is_named", [True, False])
def test_a_grid_is_right_or_warns_when_the_level_shifts_under_heavy_tails(shift, is_lost, is_named):
    """After a large shift the likeliest past is one that the early readings had put far beyond the grid."""
    times = np.arange(1, 31)
    values = 0.2 * np.cos(times) + shift * (times >= 15)
    law = stats.t(4, scale=0.3) if is_named else stats.laplace(scale=0.3)
    sensor = {"names": ["y"], "log_likelihood": "-abs(y - x)/0.3 - log(0.6)"}
    sensor = {"laws": {"type": "student_t", "df": 4, "mean": "x", "scale": 0.3}} if is_named else sensor
    result = run(
        sde(0, 0.1, 0, 1, [30], observations=sensor | {"times": times, "values": values}), "grid", ensemble=128
    )
    nodes, gap = np.linspace(-5, 9, 561, retstep=True)
    logs, moves = stats.norm.logpdf(nodes) + np.log(gap), stats.norm.logpdf(nodes[:, None], nodes, 0.1) + np.log(gap)
    for value in values:
        logs = special.logsumexp(moves + logs, axis=1) + law.logpdf(value - nodes)
    assert result.diagnostics["filter"] == "grid" and ("filter_inconsistent" in codes(result)) == is_lost
    assert is_lost or result.log_likelihood == pytest.approx(special.logsumexp(logs), abs=0.02)
