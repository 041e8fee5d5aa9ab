"""Filters in one job, against the Kalman filter and against filters on a grid."""

import numpy as np
import pytest
from scipy import linalg, stats

from benchmarks.cases import sde
from proxflow import LimitError, Limits, RequestError, Result, SolveError, propagate
from tests.solver.support import assert_honest

A, NOISE, H, R = (
    np.array([[0, 1], [-1, -0.3]]),
    np.diag([0, 0.16]),
    np.array([[1, 0], [1, 2]]),
    [[0.2, 0.1], [0.1, 0.5]],
)
TIMES = [0, 0.4, 1, 1.5, 2.7, 3, 3.3]
VALUES = [[1.2, 0.8], [0.9, None], [0.1, -1.9], [None, None], [None, -0.7], [-0.9, -0.5], [-0.6, 0.4]]


def spring(sharpness=1, **rest):
    observations = {
        "function": ["x", "x + 2*v"],
        "covariance": np.divide(R, sharpness),
        "times": TIMES,
        "values": VALUES,
    }
    request = sde(["v", "-x - 0.3*v"], [0, 0.4], [1, 0], 0.5, [3.3, 4], "xv", **rest)
    return request | {"observations": observations}


def kalman(sharpness=1):
    """The log likelihoods, the predictions, and the laws at the last observation and at t = 4."""
    mean, covariance, noise = np.array([1.0, 0]), 0.5 * np.eye(2), np.divide(R, sharpness)
    logs, predictions, laws = [], [], []
    for gap, row in zip(np.diff([0, *TIMES, 4]), np.array([*VALUES, [None, None]], float), strict=True):
        block = linalg.expm(gap * np.block([[-A, NOISE], [0 * A, A.T]]))
        flow, given = block[2:, 2:].T, ~np.isnan(row)
        mean, covariance = flow @ mean, flow @ covariance @ flow.T + flow @ block[:2, 2:]
        predictions.append((H @ mean, H @ covariance @ H.T + noise))
        spread = predictions[-1][1][np.ix_(given, given)]
        logs.append(stats.multivariate_normal((H @ mean)[given], spread).logpdf(row[given]) if given.any() else 0)
        gain = covariance @ H[given].T @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ (row - H @ mean)[given], covariance - gain @ spread @ gain.T
        laws.append(stats.multivariate_normal(mean, covariance))
    return logs[:-1], predictions[:-1], laws[-2:]


def test_linear_and_gaussian_is_the_kalman_filter():
    result, (logs, predictions, laws) = Result.from_npz(propagate(spring()).to_npz()), kalman()
    np.testing.assert_allclose(result.observations.log_likelihood, logs, atol=1e-10)
    np.testing.assert_allclose(result.observations.predicted, [mean for mean, _ in predictions], atol=1e-10)
    np.testing.assert_allclose(result.observations.predicted_covariance, [one for _, one in predictions], atol=1e-10)
    assert (result.log_likelihood, result.log_likelihood_stderr) == (pytest.approx(sum(logs), abs=1e-10), 0)
    for index, law in enumerate(laws):
        np.testing.assert_allclose(result.mean[index], law.mean, atol=1e-10)
        np.testing.assert_allclose(result.log_density[index], law.logpdf(result.points[index]), atol=1e-8)
        np.testing.assert_allclose(result.points[index].std(axis=0), result.std[index], rtol=0.1)
    assert not result.warnings


def test_each_gaussian_of_a_start_has_a_kalman_filter_of_its_own():
    start = {"type": "gaussian_mixture", "weights": [0.7, 0.3], "means": [[-1], [2]], "covariances": [0.5, 0.1]}
    observations = {"function": "x - t", "covariance": 0.3, "times": [1], "values": [1.1]}
    result = propagate(sde("2*t", 0.5, 0, 0, [1], initial=start, observations=observations))
    parts = [0.7, 0.3] * stats.norm.pdf(1.1, [-1, 2], np.sqrt([1.05, 0.65]))
    assert result.log_likelihood == pytest.approx(np.log(parts.sum()))
    assert result.as_initial()["weights"] == pytest.approx(parts / parts.sum())


def test_paths_agree_with_it_and_have_a_density_with_its_error():
    result, (logs, predictions, laws) = propagate(spring(3, filter="particle")), kalman(3)
    assert abs(result.log_likelihood - sum(logs)) < 4 * result.log_likelihood_stderr < 0.3
    np.testing.assert_allclose(result.observations.predicted, [mean for mean, _ in predictions], atol=0.04)
    np.testing.assert_allclose(result.observations.predicted_covariance, [one for _, one in predictions], atol=0.1)
    for index, law in enumerate(laws):
        np.testing.assert_allclose(result.weights[index] @ result.points[index], law.mean, atol=0.05)
        error = np.abs(result.log_density[index] - law.logpdf(result.points[index])) @ result.weights[index]
        assert error < 0.05
        assert error / 2.5 - 0.005 < result.density_error[index] < 2.5 * error + 0.02


def test_the_stated_error_of_a_filtered_density_is_the_real_one_over_seeds():
    results, laws = [propagate(spring(filter="particle", ensemble=2000, seed=seed)) for seed in range(8)], kalman()[2]
    gaps = [
        np.abs(one.log_density[index] - law.logpdf(one.points[index])) @ one.weights[index]
        for one in results
        for index, law in enumerate(laws)
    ]
    assert_honest([one.density_error for one in results], gaps)


@pytest.mark.parametrize(("variance", "readings"), [(0.3, 20), (1e-4, 7)])
def test_standard_errors_allow_for_resampling(variance, readings):
    times = np.arange(1, readings + 1) / 2
    observations = {
        "function": "x",
        "covariance": variance,
        "times": times,
        "values": np.sin(times) + 0.2 * np.cos(7 * times),
    }
    request = sde(
        ["v", "-0.2*v"], [0.3, 1], [0, 0], 1, times[-1:], "xv", method="samples", step=0.25, integrator="exponential"
    )
    exact, request = propagate(request | {"observations": observations}), request | {"ensemble": 1000}
    runs = [
        propagate(request | {"observations": observations, "filter": "particle", "seed": seed}) for seed in range(16)
    ]
    scores = [
        [
            (run.log_likelihood - exact.log_likelihood) / run.log_likelihood_stderr,
            *((run.mean - exact.mean) / run.mean_stderr)[0],
        ]
        for run in runs
    ]
    assert runs[0].diagnostics["resamplings" if variance > 0.1 else "bridges"] > 5
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.6)


def grid_filter(grid, likelihoods):
    """For dx = (x − x³) dt + 0.8 dW from N(0.3, 0.25), with an observation every half unit."""
    gap, rise = grid[1] - grid[0], np.diff(grid**4 / 4 - grid**2 / 2) / 0.32 + 1e-300
    rates = np.diag(rise / np.expm1(rise), -1) + np.diag(-rise / np.expm1(-rise), 1)
    step, masses = (
        linalg.expm(0.16 / gap**2 * (rates - np.diag(rates.sum(axis=0)))),
        gap * stats.norm.pdf(grid, 0.3, 0.5),
    )
    for likelihood in likelihoods:
        masses = likelihood * (step @ masses)
    return np.log(masses.sum()), masses / masses.sum()


BOTH = pytest.mark.parametrize("name", ["grid", "particle"])


def well(name="auto", **observations):
    times = [(index + 1) / 2 for index in range(len(observations["values"]))]
    return sde("x - x^3", 0.8, 0.3, 0.25, times[-1:], observations=observations | {"times": times}, filter=name)


GRID = np.linspace(-2.5, 2.5, 401)


@BOTH
@pytest.mark.parametrize("method", ["mixture", "samples"])
def test_a_sharp_measurement_keeps_both_modes_and_distinct_points(method, name):
    log, masses = grid_filter(GRID, [stats.norm.pdf(value, GRID**2, 0.03) for value in (0.9, 0.6)])
    result = propagate(
        well(name, function="x^2", covariance=0.0009, values=[0.9, 0.6])
        | {"method": method, "expectations": {"right": "x > 0"}}
    )
    assert result.log_likelihood == pytest.approx(log, abs=0.1)
    assert result.expectations["right"].value == pytest.approx(masses @ (GRID > 0), abs=0.03)
    assert len(np.unique(result.points)) > 600


@BOTH
def test_an_all_but_exact_measurement_has_the_predicted_density_as_its_likelihood(name):
    result = propagate(well(name, function="x", covariance=1e-20, values=[0.5]))
    assert result.log_likelihood == pytest.approx(np.log(grid_filter(GRID, [1])[1][240] / 0.0125), abs=0.05)
    assert result.std == pytest.approx(1e-10, rel=0.05)
    assert result.log_density_at([0.5]) == pytest.approx(stats.norm(0, 1e-10).logpdf(0), abs=0.05)


@BOTH
@pytest.mark.parametrize(("scale", "counts"), [(4, [3, None, 9]), (4000, [9000, None, 2500])])
def test_any_log_likelihood_gives_a_posterior_that_can_start_the_next_job(scale, counts, name):
    text, rates = f"n*(x + log({scale})) - {scale}*exp(x) - lgamma(n + 1)", scale * np.exp(GRID)
    likelihoods = [1 if count is None else stats.poisson.pmf(count, rates) for count in counts]
    log, masses = grid_filter(GRID, likelihoods)
    first = propagate(well(name, names=["n"], log_likelihood=text, values=counts[:1]))
    request = well(name, names=["n"], log_likelihood=text, values=counts)
    request["observations"] |= {"times": [1, 1.5], "values": counts[1:]}
    result = propagate(request | {"initial": first.as_initial(), "start_time": 0.5})
    assert first.log_likelihood + result.log_likelihood == pytest.approx(log, abs=0.1)
    exact = np.interp(result.points[0, :, 0], GRID, np.log(masses / 0.0125 + 1e-300))
    assert np.abs(result.log_density[0] - exact) @ result.weights[0] < 0.07


def test_an_angle_is_measured_across_its_cut():
    observations = {"function": "atan2(y, x)", "covariance": 1e-4, "periods": ["2*pi"], "times": [0], "values": [-3.13]}
    result = propagate(sde([0, 0], 0, [-10, 0.3], [1e-6, 1], [0], "xy", observations=observations))
    assert result.mean[0, 1] == pytest.approx(-10 * np.tan(np.pi - 3.13), abs=0.01)
    assert result.observations.predicted[0, 0] == pytest.approx(-np.pi - 0.03, abs=0.005)
    assert result.observations.predicted_covariance[0, 0, 0] == pytest.approx(0.01, rel=0.05)


def test_an_unknown_parameter_is_learned_without_collapsing():
    times = np.arange(1, 151) / 4
    observations = {"function": "x", "covariance": 0.05, "times": times, "values": 2 + 0.4 * np.sin(times)}
    request = sde(["k - x", 0], [0.5, 0], [2, 0], 4, [37.5], "xk", method="samples", step=0.05, ensemble=4000)
    exact = propagate(request | {"observations": observations})
    result = propagate(request | {"observations": observations, "filter": "particle"})
    assert abs(result.mean[0, 1] - exact.mean[0, 1]) < 3 * result.mean_stderr[0, 1] < 1.5 * exact.std[0, 1]
    assert result.std[0, 1] == pytest.approx(exact.std[0, 1], rel=0.25)


def test_walls_hold_and_events_are_conditioned_too():
    """A Brownian bridge from 0 to 0.5 reaches 1 with the chance exp(−1)."""
    observations = {"function": "x", "covariance": 0.004, "times": [1], "values": [0.5]}
    request = sde(0, 1, 0, 0, [1], method="samples", observations=observations, events={"high": {"when": "x >= 1"}})
    assert propagate(request).events["high"].probability == pytest.approx(np.exp(-1), abs=0.04)
    wall = {"x": {"type": "reflecting", "lower": 0}}
    request = sde(0, 1, 0.1, 0, [1], boundaries=wall, observations=observations | {"covariance": 1e-4, "values": [0]})
    for name in ("grid", "particle"):
        result = propagate(request | {"filter": name})
        assert result.points.min() >= 0
        assert np.isfinite(result.log_density).all()
        assert result.mean == pytest.approx(0.01 * np.sqrt(2 / np.pi), rel=0.05)
        exact = stats.norm.logpdf(0.1)
        assert result.log_likelihood == pytest.approx(exact, abs=3 * result.log_likelihood_stderr + 1e-3)


def test_a_reading_that_hardly_any_path_explains_says_so():
    observations = {"function": "x", "covariance": 0.01, "times": [1], "values": [30]}
    result = propagate(
        sde(0, 1, 0, 0, [1], method="samples", observations=observations, filter="particle", ensemble=500)
    )
    assert {"depleted_ensemble", "filter_inconsistent"} < {warning.code for warning in result.warnings}


def test_a_law_that_only_the_observations_keep_finite_is_filtered():
    times = np.arange(1, 801)
    observations = {"function": "x", "covariance": 0.5, "times": times, "values": 0 * times}
    request = sde("x", 1, 0, 1, [800], method="samples", ensemble=256, step=1, integrator="exponential")
    exact = propagate(request | {"observations": observations})
    result = propagate(request | {"observations": observations, "filter": "particle"})
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=3 * result.log_likelihood_stderr)
    assert len(result.history.times) <= 200


@pytest.mark.parametrize(
    "request_",
    [
        sde(
            "-x",
            1,
            0,
            1,
            [1.5],
            observations={"function": "x", "covariance": 0.1, "times": [0.5, 1, 1.5], "values": [0, 6, 3]},
        ),
        well(function="x", covariance=0.1, values=[0.4, 6, 1]),
        well(function="x", covariance=100, values=[4, 70, -9]),
        well(names=["n"], log_likelihood="n*x - exp(x)", values=[1, 40, 3]),
    ],
)
@pytest.mark.parametrize("name", ["auto", "particle"])
def test_an_outlier_warns_with_its_time(request_, name):
    result = propagate(request_ | {"method": "samples", "filter": name, "ensemble": 500})
    (message,) = [one.message for one in result.warnings if one.code == "surprising_observation"]
    assert "t = 1." in message
    assert np.isfinite(result.log_likelihood)


@pytest.mark.parametrize(("rate", "count", "warns"), [(1e-6, 1, True), (1e-6, 0, False), (3, 14, True), (3, 8, False)])
def test_a_count_that_had_hardly_any_chance_is_a_surprise(rate, count, warns):
    seen = {"times": [1], "values": [count], "names": ["y"], "log_likelihood": "-50*(y - x)^2"}
    request = sde(0, 0, 0, 0, [1], events={"birth": {"rate": rate, "then": {"x": "x + 1"}}}, observations=seen)
    result = propagate(request | {"method": "samples", "filter": "grid", "ensemble": 200})
    assert [one.code for one in result.warnings] == ["surprising_observation"] * warns


def test_a_row_that_a_log_likelihood_cannot_use_is_reported():
    result = propagate(
        well(names=["a", "b"], log_likelihood="-(a - x)^2 - (b - x)^2", values=[[1, np.nan]]) | {"method": "samples"}
    )
    assert (result.log_likelihood, [one.code for one in result.warnings]) == (0, ["observation_skipped"])


@pytest.mark.parametrize(("text", "cause"), [("n*log(x)", "not finite"), ("log(x > n)", "impossible")])
def test_a_likelihood_that_cannot_be_used_fails_clearly(text, cause):
    with pytest.raises(SolveError, match=cause) as caught:
        propagate(well(names=["n"], log_likelihood=text, values=[50]) | {"ensemble": 1000})
    assert caught.value.code == "observation_failed"


def test_the_result_does_not_depend_on_the_threads():
    one, three = (propagate(spring(30, filter="particle", ensemble=4000), threads=count) for count in (1, 3))
    np.testing.assert_array_equal(one.log_density, three.log_density)


@pytest.mark.parametrize(
    ("change", "place", "cause"),
    [
        ({"times": [-1, *TIMES[1:]]}, "times/0", "before the start"),
        ({"times": [*TIMES[:-1], 9]}, "times/6", "after the last output"),
        ({"values": VALUES[1:]}, "values", "each time"),
        ({"values": [[1], *VALUES[1:]]}, "values/0", "each measured quantity"),
        ({"values": [[1, np.inf], *VALUES[1:]]}, "values/0/1", "finite"),
        ({"function": ["x", "w"]}, "function/1", "'w'"),
        ({"covariance": None}, "covariance", "missing"),
        ({"covariance": [1, -1]}, "covariance", "negative"),
        ({"covariance": [[1, 2], [2, 1]]}, "covariance", "correlation"),
        ({"periods": ["x", None]}, "periods/0", "constant"),
        ({"log_likelihood": "x"}, "log_likelihood", "Cannot go with"),
        ({"function": None, "covariance": None, "names": ["a", "x"], "log_likelihood": "a"}, "names/1", "already"),
        ({"function": None, "covariance": None, "names": ["a", "b"], "log_likelihood": "a*x"}, "names/1", "not use"),
    ],
)
def test_a_mistake_is_named(change, place, cause):
    request = spring()
    with pytest.raises(RequestError, match=f"/observations/{place}: .*{cause}"):
        propagate(request | {"observations": request["observations"] | change})


def test_what_cannot_go_with_observations_is_refused():
    with pytest.raises(RequestError, match="takes no observations"):
        propagate(spring(method="stepwise"))
    with pytest.raises(LimitError, match="14 measured values"):
        propagate(spring(), limits=Limits(max_observations=10))


def test_a_filter_keeps_up_with_an_equation_that_stiffens_between_its_plans():
    seen = {"function": "x", "covariance": 1, "times": 0.25 * np.arange(1, 41), "values": np.zeros(40)}
    request = sde("-(1 + 39*(t > 5))*sin(x)", 0.5, 0, 0.1, [10], observations=seen, method="samples", ensemble=4000)
    assert propagate(request | {"filter": "particle"}).std[0, 0] == pytest.approx(0.5 / 80**0.5, rel=0.15)
