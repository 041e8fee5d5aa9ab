"""Initial laws, statistics, limits and the forms of a result."""

import io
import json
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from api_schemas.result import ResultBody
from benchmarks import laws
from benchmarks.cases import density_errors, sde
from proxflow import (
    LimitError,
    Limits,
    RequestError,
    Result,
    SolveError,
    UnavailableError,
    propagate,
    validate,
)
from tests.solver.support import assert_honest


def from_particles(points, weights, drift=0, **rest):
    return sde(drift, 1, 0, 0, [1], initial={"type": "particles", "points": points, "weights": weights}) | rest


def benes_from(points, weights):
    """dx = tanh(x) dt + dW has an explicit transition density."""

    def at(time):
        def log_density(x):
            terms = stats.norm(points, time**0.5).logpdf(x) + np.log(np.cosh(x) / np.cosh(points)) - time / 2
            return logsumexp(terms, b=weights / weights.sum(), axis=1)

        return laws.Law(log_density, None, None)

    return at


def test_rows_keep_their_order_and_their_weights():
    points, weights = np.arange(7) * 100.0, np.array([0, 1, 2, 3, 0, 5, 9]) * 1e-200
    result = propagate(from_particles(points, weights, times=[0, 1]))
    np.testing.assert_array_equal(result.points[0, :, 0], points)
    np.testing.assert_allclose(result.points[1, :, 0], points, atol=5)
    np.testing.assert_allclose(result.weights, np.tile(weights / weights.sum(), (2, 1)))
    assert result.settings.ensemble == 20_006
    expected = logsumexp(stats.norm(points).logpdf(result.points[1]), b=result.weights[1], axis=1)
    np.testing.assert_allclose(result.log_density[1], expected, rtol=1e-9)


def errors_from_particles(count, time, **rest):
    """The stated error of the density, and the real one."""
    rng = np.random.default_rng(0)
    points, weights = rng.standard_normal(count), rng.exponential(1, count) * (np.arange(count) % 5 > 0)
    result = propagate(from_particles(points, weights, "tanh(x)", times=[time], **rest))
    kept = slice(1, 600)
    exact = benes_from(points, weights)(time).log_density(result.points[0, kept])
    return result.density_error[0], np.average(np.abs(result.log_density[0, kept] - exact), weights=weights[kept])


@pytest.mark.parametrize(("count", "time"), [(3, 1), (500, 0.05), (8000, 1)])
def test_the_density_from_weighted_particles(count, time):
    stated, error = errors_from_particles(count, time)
    assert error < 0.03
    assert error / 3 - 0.01 < stated < 3 * error + 0.01


def test_the_stated_error_of_a_density_from_weighted_particles_is_the_real_one_over_seeds():
    assert_honest(*np.transpose([errors_from_particles(200, 1, ensemble=4000, seed=seed) for seed in range(8)]))


def test_a_gaussian_mixture_through_a_linear_equation_is_exact():
    initial = {
        "type": "gaussian_mixture",
        "weights": [3, 1, 0],
        "means": [-2, 4, 9],
        "covariances": [0, [0.5], [[1]]],
    }
    result = propagate(sde("-x", 1, 0, 0, [1], initial=initial))
    parts = [
        laws.linear(-1, 1, mean, variance)(1).log_density(result.points[0]) for mean, variance in [(-2, 0), (4, 0.5)]
    ]
    np.testing.assert_allclose(result.log_density[0], logsumexp(parts, b=[[0.75], [0.25]], axis=0), atol=1e-10)
    assert result.points[0].mean() == pytest.approx(-0.5 / np.e, abs=0.12)


@pytest.mark.parametrize("method", ["mixture", "samples"])
def test_a_result_can_start_the_next_run(method):
    first = propagate(sde("tanh(x)", 1, 0, 0, [1], method=method))
    second = propagate(sde("tanh(x)", 1, 0, 0, [2], start_time=1, initial=first.as_initial()))
    assert first.as_initial()["type"] == {"mixture": "gaussian_mixture", "samples": "particles"}[method]
    assert density_errors(second, laws.benes)[0] < {"mixture": 0.03, "samples": 0.08}[method]


def test_a_job_law_needs_the_service():
    with pytest.raises(RequestError, match="as_initial"):
        propagate(sde(0, 1, 0, 0, [1], initial={"type": "job", "id": "abc"}))


@pytest.mark.parametrize(
    "initial",
    [{"mean": 0, "covariance": 1}, {"type": "particles", "points": [-3, 0, 1], "weights": [1, 5, 2]}],
)
def test_standard_errors_match_the_scatter_between_seeds(initial):
    request = sde("-x^3", 1, 0, 0, [0.2], initial=initial, method="samples", ensemble=900, step=0.01, quantiles=[0.8])
    results = [propagate(request | {"seed": seed, "expectations": {"up": "x > t"}}) for seed in range(150)]
    values = [(r.mean[0, 0], r.expectations["up"].value[0], r.quantiles[0, 0, 0]) for r in results]
    errors = [(r.mean_stderr[0, 0], r.expectations["up"].stderr[0], r.quantile_stderr[0, 0, 0]) for r in results]
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(values, axis=0), rtol=0.2)


def test_quantiles_and_expectations_match_the_exact_law():
    levels = [0.95, 0.05, 0.5]
    result = propagate(sde("0.1*x", "0.4*x", 100, 0, [0, 1], quantiles=levels, expectations={"high": "x > 150"}))
    exact, high = stats.lognorm(0.4, scale=100 * np.exp(0.02)), result.expectations["high"]
    assert np.all(np.abs(result.quantiles[1, :, 0] - exact.ppf(levels)) < 4 * result.quantile_stderr[1, :, 0])
    assert high.value[1] == pytest.approx(exact.sf(150), abs=4 * high.stderr[1])
    assert result.quantiles[0].tolist() == [[100]] * 3


def test_an_expectation_that_is_not_finite_fails():
    with pytest.raises(SolveError, match="'bad' is not finite"):
        propagate(sde(0, 1, 0, 1, [1], expectations={"bad": "log(x)"}))


@pytest.mark.parametrize(("method", "limit"), [("mixture", 0.03), ("samples", 0.06)])
@pytest.mark.parametrize(
    ("drift", "diffusion", "law"), [("x/2", "x", laws.geometric(0.5, 1, 1)), ("tanh(x - 1)", 1, None)]
)
def test_marginals_match_the_exact_law(method, limit, drift, diffusion, law):
    marginal = propagate(sde(drift, diffusion, 1, 0, [2], method=method)).marginal("x")
    grid = marginal.grid[:, None]
    exact = np.exp(law(2).log_density(grid) if law else laws.benes(2).log_density(grid - 1))
    assert np.trapezoid(np.abs(marginal.pdf - exact), marginal.grid) < limit
    np.testing.assert_allclose(marginal.cdf[-1], np.trapezoid(marginal.pdf, marginal.grid), atol=0.005)
    assert np.all(np.diff(marginal.grid) > 0)


def test_queries_that_cannot_be_answered_say_why():
    result = propagate(sde([0, 0], [1, 0], [0, 3], 0, [1], "xk"))
    with pytest.raises(UnavailableError, match="no spread"):
        result.marginal("k")
    with pytest.raises(RequestError, match="Did you mean 'x'"):
        result.marginal("X")
    with pytest.raises(RequestError, match=r"nearest is 1\.0"):
        result.marginal("x", 0.9)


def test_only_the_start_time_is_a_valid_request():
    result = propagate(sde("-x^3", 1, 2, 4, [0]))
    np.testing.assert_allclose(result.log_density[0], stats.norm(2, 2).logpdf(result.points[0, :, 0]))
    assert (result.mean[0, 0], result.covariance[0, 0, 0], result.history.times.tolist()) == (2, 4, [0])


def test_json_and_npz_hold_the_whole_result():
    result = propagate(sde("x - x^3", 1, 0, 0, [0, 1], quantiles=[0.5], expectations={"a.b/θ": "x"}, ensemble=2000))
    body = json.loads(result.to_json(), parse_constant=pytest.fail)
    assert ResultBody.model_validate(body).model_extra == {}
    assert (body["log_density"][0], body["density_error"][0]) == (None, None)
    assert len(body["history"]["times"]) == 200
    again = Result.from_npz(result.to_npz())
    assert again.to_json() == result.to_json()
    np.testing.assert_array_equal(again.log_density_at([0.3]), result.log_density_at([0.3]))
    arrays = dict(np.load(io.BytesIO(result.to_npz()), allow_pickle=False))
    assert arrays["history.mean"].tolist() == body["history"]["mean"]
    assert arrays["expectations.a.b/θ.value"].tolist() == body["expectations"]["a.b/θ"]["value"]
    assert arrays["settings.seed"] == 1


@pytest.mark.parametrize(
    ("change", "pointer"),
    [
        ({"times": list(range(1, 1002))}, "/times"),
        ({"ensemble": 10_000_001}, "/ensemble"),
        ({"particles": 20_001, "method": "stepwise"}, "/particles"),
        ({"particles": 1_000_000, "times": list(range(1, 100))}, "/particles"),
        ({"step": 1e-9}, "/step"),
        (sde([0] * 129, 1, [0] * 129, 1, [1], [f"x{i}" for i in range(129)]), "/model/states"),
        (sde([0] * 99, 1, [0] * 99, 1, [1], [f"x{i}" for i in range(99)], ensemble=10**7), "/ensemble"),
    ],
)
def test_a_request_past_a_limit_is_refused_with_both_figures(change, pointer):
    with pytest.raises(LimitError, match=r"Needs [\d.,e+]+ .* the limit is [\d.,e+]+") as caught:
        validate(sde("-x", 1, 0, 1, [1]) | change)
    assert caught.value.errors[0].pointer == pointer


def test_the_fitted_mixtures_stay_within_the_limit_on_a_result():
    request = sde("x - x^3", 1, 0, 1, list(range(1, 6)), particles=10, ensemble=4000)
    assert len(propagate(request, limits=Limits(max_result_bytes=50_000)).to_npz()) < 50_000


def test_memory_does_not_follow_the_number_of_steps():
    peaks = []
    for step in (2e-5, 2e-6):
        tracemalloc.start()
        propagate(sde("-x", 1, 0, 1, [1], step=step, ensemble=128, method="samples"))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0] + 1e6


def test_progress_rises_to_one_and_can_stop_a_run():
    seen = []
    propagate(sde("x - x^3", 1, 0, 1, [0.5, 1]), progress=seen.append)
    assert seen == sorted(seen)
    assert seen[-1] == 1
    assert len(set(seen)) > 5

    def stop(fraction):
        if fraction > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        propagate(sde("x - x^3", 1, 0, 1, [0.5, 1]), progress=stop)


def test_progress_moves_while_the_last_density_is_fitted():
    seen = []
    propagate(sde("x - x^3", 1, 0, 1, [1]), progress=seen.append)
    assert len({share for share in seen if 0.7 < share < 0.95}) > 20


def test_a_marginal_of_few_paths_has_no_spike_in_its_tails():
    for seed in range(20):
        marginal = propagate(sde(0, 0, 0, 1, [0], method="samples", ensemble=400, seed=seed)).marginal("x")
        assert np.abs(marginal.pdf - stats.norm.pdf(marginal.grid))[np.abs(marginal.grid) > 2].max() < 0.05


def test_a_log_weight_of_minus_infinity_is_a_weight_of_zero():
    initial = {"type": "particles", "points": [0, 1], "log_weights": np.array([-np.inf, -3])}
    assert propagate(sde(0, 1, 0, 0, [1], initial=initial)).weights.tolist() == [[0, 1]]
    with pytest.raises(RequestError, match="above zero"):
        propagate(sde(0, 1, 0, 0, [1], initial=initial | {"log_weights": [-np.inf] * 2}))


def test_a_foreign_archive_and_a_list_of_times_are_refused_in_plain_words(tmp_path):
    np.savez(tmp_path / "other.npz", a=1)
    with pytest.raises(ValueError, match="not a result"):
        Result.from_npz(tmp_path / "other.npz")
    with pytest.raises(RequestError, match="one time"):
        propagate(sde(0, 1, 0, 1, [1, 2], ensemble=1000)).marginal("x", [1, 2])
