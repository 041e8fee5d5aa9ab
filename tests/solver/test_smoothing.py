"""The law at each time given all the readings, against joint Gaussians, matrix exponentials and closed forms."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

from api_schemas.limits import Limits
from benchmarks.cases import sde
from benchmarks.filter_cases import CASES, simulated
from proxflow import RequestError, Result, propagate
from tests.solver.support import assert_honest
from tests.solver.test_sensors import EXACT, SENSORS, dosed

SPRING, DECAY = (np.array([[0, 1], [-1, -0.3]]), np.array([0, 0.5])), (np.array([[-0.7]]), np.array([0.8]))
READ_AT, VALUES, OUTPUTS = [0.5, 1, 1.3, 3.5, 4], [1.2, 0.4, 0.5, -1.1, -0.6], [0, 0.2, 1, 2.4, 4, 4.5]
RANDOM = ("particle", "ensemble_kalman")


def linear(matrix, noise, times=READ_AT, values=VALUES, **rest):
    names, seen = "xv"[: len(noise)], {"function": "x", "covariance": 0.09, "times": times, "values": values}
    drift = [" + ".join(f"({a})*{name}" for a, name in zip(row, names, strict=True)) for row in matrix]
    fields = {"observations": seen, "smooth": True, "method": "samples", "ensemble": 4000, "particles": 4000}
    return sde(drift, noise.tolist(), [0.5] * len(noise), 1, OUTPUTS, names, **fields) | rest


def joint(matrix, noise, wanted, times=READ_AT, values=VALUES):
    """The mean and covariance of the states at all the wanted times, by conditioning one large Gaussian."""
    size, every = len(noise), np.r_[wanted, times]
    steady = linalg.solve_continuous_lyapunov(matrix, -np.diag(noise**2))
    rates, axes = linalg.eig(matrix)

    def flow(spans):
        return ((axes * np.exp(spans[..., None, None] * rates)) @ linalg.inv(axes)).real

    own = steady + flow(every) @ (np.eye(size) - steady) @ flow(every).mT
    gaps = every[:, None] - every
    blocks = np.where(gaps[..., None, None] >= 0, flow(np.abs(gaps)) @ own, own[:, None] @ flow(np.abs(gaps)).mT)
    mean, whole = flow(every).sum(axis=2).ravel() / 2, blocks.swapaxes(1, 2).reshape(len(every) * size, -1)
    kept, read = slice(len(wanted) * size), slice(len(wanted) * size, None, size)
    gain = linalg.solve(whole[read, read] + 0.09 * np.eye(len(times)), whole[read, kept]).T
    return (mean[kept] + gain @ (values - mean[read])).reshape(-1, size), whole[kept, kept] - gain @ whole[read, kept]


def assert_near(found, stderr, exact, slack=1e-3):
    assert (np.abs(found - exact) <= 4.5 * stderr + slack).all(), np.c_[found, exact, stderr]


@pytest.mark.parametrize("kind", ["kalman", "unscented", "grid", *RANDOM])
def test_moments_history_and_whole_paths_are_those_of_the_joint_law(kind):
    model = DECAY if kind == "grid" else SPRING
    request = linear(*model, filter=kind, quantiles=[0.9], expectations={"above": "x > 0"})
    result, (means, covariance) = Result.from_npz(propagate(request).to_npz()), joint(*model, OUTPUTS)
    stds, slack = np.sqrt(covariance.diagonal()).reshape(means.shape), {"kalman": 1e-9, "unscented": 1e-4}.get(kind)
    assert_near(result.mean, result.mean_stderr, means, slack or 1e-3)
    np.testing.assert_allclose(result.std, stds, rtol=slack or (0.1 if kind in RANDOM else 1e-3))
    assert_near(result.quantiles[:, 0], result.quantile_stderr[:, 0], means + stats.norm.ppf(0.9) * stds)
    above = result.expectations["above"]
    assert_near(above.value, above.stderr, stats.norm.cdf(means / stds)[:, 0])
    paths = result.points.swapaxes(0, 1).reshape(4000, -1)
    np.testing.assert_allclose(np.corrcoef(paths.T), covariance / np.outer(stds, stds), atol=0.12)
    assert np.ptp(result.weights, axis=0).max() == 0 and result.settings.smooth and not result.warnings

    means, covariance = joint(*model, result.history.times)
    stds, slack = np.sqrt(covariance.diagonal()).reshape(means.shape), 0.2 if kind in RANDOM else 2e-3
    assert len(means) > 120 and np.abs((result.history.mean - means) / stds).max() < slack
    np.testing.assert_allclose(np.sqrt(np.einsum("tii->ti", result.history.covariance)), stds, rtol=slack)

    plain = propagate(request | {"smooth": False})
    assert result.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-12) and not plain.settings.smooth


@pytest.mark.parametrize("kind", ["kalman", "unscented", "grid", *RANDOM])
def test_densities_are_smoothed_too(kind):
    request = linear(*DECAY, filter=kind, method="mixture", particles=500) | {"times": [0, 1, 2.4, 4]}
    results = [propagate(request | {"seed": seed}) for seed in range(4 if kind in RANDOM else 1)]
    means, covariance = joint(*DECAY, request["times"])
    exact = stats.norm(means, np.sqrt(covariance.diagonal())[:, None])
    errors = np.array([np.abs(one.log_density - exact.logpdf(one.points[..., 0])).mean(axis=1) for one in results])
    stated = np.array([one.density_error for one in results])
    assert (errors[0] < 3 * stated[0] + 2e-3).all() and (errors[0] < 0.1).all(), (errors, stated)
    if kind in RANDOM:
        assert_honest(stated, errors)
    else:
        assert stated.max() < 2e-3


@pytest.mark.parametrize("sensors", [SENSORS, EXACT], ids=["noisy", "exact"])
@pytest.mark.parametrize("kind", ["kalman", "unscented", *RANDOM])
def test_a_smoothed_law_is_the_filtered_law_of_a_copy_that_is_kept(kind, sensors):
    """With doses, a gate, resets and readings before events."""
    request = dosed(sensors, times=[0.5, 1, 2, 3], ensemble=4000)
    result = propagate(request | {"filter": kind, "smooth": True})
    # Exact readings leave few distinct paths at the first time, whose spread must then be right or be warned of.
    collapsed = "collapsed_past" in {warning.code for warning in result.warnings}
    assert not collapsed or (kind == "particle" and sensors is EXACT)
    for index, time in enumerate([0.5, 1, 2]):
        # Two states that never move take their values after the doses, and before any sensor's `then`.
        copier = {"function": "a", "covariance": 1, "times": [time], "values": [None], "then": {"p": "a", "q": "c"}}
        model = request["model"] | {"states": list("acpq"), "drift": ["-a", "a", 0, 0], "diffusion": [0.4, 0, 0, 0]}
        more = {"model": model, "initial": {"mean": [0] * 4, "covariance": [0.2, 0, 0, 0]}, "times": [3]}
        exact = propagate(request | more | {"observations": [copier, *sensors]})
        assert_near(result.mean[index], result.mean_stderr[index], exact.mean[0, 2:])
        if not collapsed:
            rtol = 0.12 if kind in RANDOM else 1e-3
            np.testing.assert_allclose(result.std[index], exact.std[0, 2:], rtol=rtol, atol=1e-3)


@pytest.mark.parametrize("kind", ["kalman", "particle"])
def test_later_readings_tell_which_gaussian_it_started_in(kind):
    law = {"type": "gaussian_mixture", "weights": [3, 1], "means": [[-1], [1]], "covariances": [0.01, 0.01]}
    seen = {"function": "x", "covariance": 0.5, "times": [1], "values": [0.8]}
    request = sde(0, 0.7, 0, 0, [0, 1], initial=law, observations=seen, expectations={"right": "x > 0"}, smooth=True)
    right = propagate(request | {"filter": kind, "method": "samples"}).expectations["right"]
    odds = stats.norm.pdf(0.8, 1) / (3 * stats.norm.pdf(0.8, -1))
    assert_near(right.value[0], right.stderr[0], odds / (1 + odds))


@pytest.mark.parametrize("error", [0, 0.2])
def test_whether_a_level_was_crossed_between_two_readings(error):
    """Given its end, a Brownian path has crossed by the middle if either half of the bridge says so."""
    seen = {"function": "x", "covariance": error**2, "times": [1], "values": [0.6]}
    request = sde(0, 1, 0, 0, [0.5, 1], events={"high": {"when": "x >= 1"}}, observations=seen, smooth=True)
    result = propagate(request | {"method": "samples", "ensemble": 8000})

    def crossed_by(time):
        mean, std = 0.6 * time / (1 + error**2), np.sqrt(time - time**2 / (1 + error**2) + 1e-12)
        return stats.norm.expect(lambda z: min(np.exp(-2 * (1 - mean - std * z) / time), 1), lb=-8, ub=8)

    high = result.events["high"]
    assert_near(high.probability, high.probability_stderr, [crossed_by(0.5), crossed_by(1)], 3e-3)
    assert_near(np.mean(high.first_time <= 0.5), 0.015, crossed_by(0.5))
    assert (high.first_time[result.points[0, :, 0] >= 1] <= 0.5).all()


@pytest.mark.parametrize("kind", ["grid", "particle"])
def test_a_count_and_its_events_follow_the_master_equation(kind):
    events = {"arrive": {"rate": 4, "then": {"x": "x + 1"}}, "leave": {"rate": "x", "then": {"x": "x - 1"}}}
    values, numbers = [5.2, 7.9, 8.3, 4.1, 2.2, 2.9], np.arange(40)
    seen = {"function": "x", "covariance": 0.5, "times": np.arange(1, 7) / 2, "values": values}
    request = sde(0, 0, 4, 0, [0.5, 1.5, 3], events=events, observations=seen, smooth=True, method="samples")
    result = propagate(request | {"filter": kind, "ensemble": 6000})

    def weight(tilt=1.0, until=0, factor=1):
        """Of all paths, each times `tilt` for an arrival up to a reading, and times a factor of its count then."""
        masses = 1.0 * (numbers == 4)
        for index, value in enumerate(values):
            arrivals = 4 * np.eye(40, k=1) * (tilt if index <= until else 1)
            masses = masses @ linalg.expm((arrivals + np.diag(numbers[1:], -1) - np.diag(4 + numbers)) / 2)
            masses *= np.exp(-((numbers - value) ** 2)) * (factor if index == until else 1)
        return masses.sum()

    arrive, rows = result.events["arrive"], (0, 2, 5)
    assert_near(result.mean[:, 0], result.mean_stderr[:, 0], [weight(1, row, numbers) / weight() for row in rows])
    assert_near(arrive.count, arrive.count_stderr, [(weight(1 + 1e-6, row) / weight() - 1) / 1e-6 for row in rows])
    assert_near(arrive.probability, arrive.probability_stderr, [1 - weight(0, row) / weight() for row in rows])
    np.testing.assert_allclose(arrive.count - result.events["leave"].count, result.mean[:, 0] - 4, atol=0.05)
    assert (result.points % 1 == 0).all()


def test_a_path_that_was_seen_alive_had_not_been_absorbed():
    seen = {"function": "x", "covariance": 1e-4, "times": [2], "values": [0.5]}
    walls = {"x": {"type": "absorbing", "lower": 0}}
    request = sde(0, 1, 0.5, 0, [1, 2], boundaries=walls, observations=seen, smooth=True, method="samples")
    result = propagate(request | {"ensemble": 6000})

    def moment(power):
        return integrate.quad(lambda x: x**power * (stats.norm.pdf(x - 0.5) - stats.norm.pdf(x + 0.5)) ** 2, 0, 9)[0]

    assert result.points.min() > 0
    assert_near(result.mean[0], result.mean_stderr[0], moment(1) / moment(0), 5e-3)


@pytest.mark.parametrize("name", ["Between two walls", "Its square, sharply"])
def test_the_grid_and_the_paths_agree(name):
    request = simulated(CASES[name], 3)[0] | {"smooth": True, "ensemble": 5000}
    grid, paths = (propagate(request | {"filter": kind}) for kind in ("grid", "particle"))
    assert_near(paths.mean, paths.mean_stderr, grid.mean)
    np.testing.assert_allclose(paths.std, grid.std, rtol=0.25)


def test_a_long_series_keeps_its_past_and_its_errors_are_honest():
    """The noise reaches only the speed, so there is no transition density."""
    times = 0.5 * np.arange(1, 121)
    values = np.sin(times) + 0.3 * np.random.default_rng(0).standard_normal(len(times))
    wanted = np.linspace(0, 60, 9)
    request = linear(*SPRING, times, values, filter="particle", ensemble=1600, particles=1000)
    results = [propagate(request | {"times": wanted, "seed": seed}) for seed in range(6)]
    means, covariance = joint(*SPRING, wanted, times, values)
    scores = np.array([(one.mean - means) / one.mean_stderr for one in results])
    assert 0.75 < np.sqrt(np.mean(scores**2)) < 1.5
    np.testing.assert_allclose(np.mean([one.std for one in results], axis=0).ravel() ** 2, covariance.diagonal(), 0.25)
    assert all(len(np.unique(one.points[0, :, 0])) > 300 and not one.warnings for one in results)


def test_a_collapse_warns():
    """The first reading cannot tell the sign, and the last says that it was the one that few paths had."""
    seen = {"function": "x^2 + w*x", "columns": {"w": [0, 0, 3]}, "covariance": 0.01, "times": [1, 2, 3]}
    request = sde(0, 0.05, 0.5, 0.25, [1, 3], observations=seen | {"values": [1, 1, -2]}, smooth=True)
    result = propagate(request | {"filter": "particle", "method": "samples", "ensemble": 500})
    assert "collapsed_past" in {warning.code for warning in result.warnings}


def test_too_much_to_keep_is_refused():
    times = 0.5 * np.arange(1, 201)
    request = linear(*SPRING, times, np.sin(times), filter="particle", step=0.1, particles=10) | {"times": [0, 100]}
    with pytest.raises(RequestError, match=r"/ensemble: .* MB of memory to smooth"):
        propagate(request, limits=Limits(max_memory_bytes=4 * 2**20))


def test_with_no_readings_it_is_the_forecast():
    request = sde("-x^3", 1, 0, 1, [1], method="samples", ensemble=500)
    result = propagate(request | {"smooth": True})
    np.testing.assert_array_equal(result.points, propagate(request).points)
    assert not result.settings.smooth
