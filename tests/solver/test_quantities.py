"""The law of an expectation, the laws of one number, and starts that go by the states' names."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.cases import sde
from proxflow import RequestError, Result, propagate, propagate_many
from proxflow.densities.sources.projected import FromGrid

LEVELS = np.array([0.05, 0.5, 0.9])


def run(*arguments, **settings):
    return propagate(sde(*arguments, **{"method": "samples"} | settings))


def test_an_expectation_has_a_spread_quantiles_and_tail_means():
    asked = {"sum": "x + y", "up": "x > 0", "score": "normcdf(x)"}
    result = run([0, 0], 1, 0, 0, [1], "xy", quantiles=LEVELS, expectations=asked)
    total, scores = result.expectations["sum"], stats.norm.ppf(LEVELS)
    assert total.std[0] == pytest.approx(2**0.5, rel=0.02)
    assert (np.abs(total.quantiles[0] - 2**0.5 * scores) < 4 * total.quantile_stderr[0]).all()
    assert total.mean_below[0] == pytest.approx(-(2**0.5) * stats.norm.pdf(scores) / LEVELS, abs=0.07)
    assert total.mean_above[0] == pytest.approx(2**0.5 * stats.norm.pdf(scores) / (1 - LEVELS), abs=0.07)
    assert result.expectations["score"].quantiles[0] == pytest.approx(LEVELS, abs=0.012)
    assert result.expectations["up"].mean_below[0, 2] == pytest.approx(0.4 / 0.9, abs=0.015)  # The ties are shared out.
    stored = Result.from_npz(result.to_npz())
    assert stored.to_pandas()["expectation_mean_above.sum.0.9"].item() == total.mean_above[0, 2]
    assert stored.to_xarray().expectation_quantiles.sel(expectation="sum", level=0.5).item() == total.quantiles[0, 1]


def test_the_error_of_an_expectations_quantile_is_its_scatter_between_seeds():
    settings = {"quantiles": [0.05], "expectations": {"e": "exp(x)"}, "ensemble": 2000}
    found = [run(0, 0, 0, 1, [0], seed=seed, **settings).expectations["e"] for seed in range(60)]
    scatter, stated = np.std([one.quantiles for one in found]), np.mean([one.quantile_stderr for one in found])
    assert scatter / stated == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        ({"type": "weibull", "shape": 1.5, "scale": 2}, stats.weibull_min(1.5, scale=2)),
        ({"type": "pareto", "shape": 1.5, "scale": 2}, stats.pareto(1.5, scale=2)),
        (
            {"type": "empirical", "values": [5, 1, 2, 9], "weights": [2, 1, 5, 0]},
            stats.rv_discrete(values=([1, 2, 5], [0.125, 0.625, 0.25])),
        ),
    ],
)
def test_a_law_serves_as_a_start_and_as_a_draw(law, exact):
    events = {"draw": {"at": [0.5], "then": {"y": "J"}, "draws": {"J": law}}}
    start = {"type": "independent", "laws": {"x": law, "y": 0}}
    result = run([0, 0], 0, 0, 0, [1], "xy", initial=start, events=events, quantiles=LEVELS)
    assert (np.abs(result.quantiles[0].T - exact.ppf(LEVELS)) <= 4 * result.quantile_stderr[0].T).all()


@pytest.mark.parametrize("covariance", [1, 1e-4])
@pytest.mark.parametrize(("noise", "name"), [(0, "auto"), (0.5, "auto"), (0.5, "particle")])
def test_a_filter_keeps_an_empirical_start_to_its_values(noise, name, covariance):
    values, start = np.array([0.0, 1, 3]), {"type": "empirical", "values": [0, 1, 3]}
    seen = {"function": "x", "covariance": covariance, "times": [1], "values": [1.01]}
    initial = {"type": "independent", "laws": {"x": start}}
    result = run(0, noise, 0, 0, [1], initial=initial, observations=seen, filter=name, ensemble=4000)
    exact = np.log(stats.norm.pdf(1.01, values, (covariance + noise**2) ** 0.5).mean())
    assert result.log_likelihood == pytest.approx(exact, abs=4 * result.log_likelihood_stderr + 0.01)
    assert noise or set(result.points.ravel()) <= set(values)


@pytest.mark.parametrize("method", ["samples", "mixture"])
@pytest.mark.parametrize(
    "added", [2.0, {"type": "normal", "mean": 2, "std": 0.5}, {"type": "gamma", "shape": 16, "scale": 0.125}]
)
def test_a_start_from_a_result_goes_by_names(method, added):
    first = run([0, 0, 0], 0.1, [1, 5, 9], [1, 4, 9], [1], "xyz", method=method)
    start = first.as_initial() | {"add": {"k": added}}
    result = run(
        ["k", 0, 0], [0.1, 0, 0.1], 0, 0, [1, 2], "zkx", initial=start, start_time=1, method=method, ensemble=4000
    )
    points, spread = first.points[0] if method == "samples" else first.mean, 0 if added == 2 else 0.5
    assert result.mean[1] == pytest.approx(points.mean(axis=0)[[2, 1, 0]] * [1, 0, 1] + [2, 2, 0], abs=0.2)
    assert result.std[1] == pytest.approx([(9 + spread**2) ** 0.5, spread, 1], rel=0.1, abs=1e-9)
    if method == "mixture" and spread:
        own = stats.norm(2, 0.5) if added["type"] == "normal" else stats.gamma(16, scale=0.125)
        laws = stats.norm(9, 9.01**0.5), own, stats.norm(1, 1.01**0.5)
        exact = sum(law.logpdf(row) for law, row in zip(laws, result.points[0].T, strict=True))
        assert result.log_density[0] == pytest.approx(exact)


def test_a_start_that_lacks_a_state_or_adds_one_twice_is_refused():
    law = run([0, 0], 1, [1, 5], 0, [1], "xy", ensemble=128).as_initial()
    with pytest.raises(
        RequestError, match=r"/initial/add: Needs a number or a law for k, since the law's states are x, y"
    ):
        run([0, 0], 1, 0, 0, [1], "yk", initial=law)
    with pytest.raises(RequestError, match=r"/initial/add/x: The law has 'x' already"):
        run([0, 0], 1, 0, 0, [1], "xy", initial=law | {"add": {"x": 0}})
    assert run([0, 0], 0, 0, 0, [0], "ab", initial=law).points[0].tolist() == law["points"]  # Only renamed.


def test_a_mean_and_a_correlation_mean_what_they_look_like():
    def law(mean, correlation, covariance=0):
        request = sde([0, 0], [1, 2], mean, covariance, [1], "xy", ensemble=128)
        result = propagate(request | {"model": request["model"] | {"correlation": correlation}})
        return [*result.mean[0], *result.covariance[0].ravel()]

    assert law(3, 0.5) == pytest.approx([3, 3, 1, 1, 1, 4])
    frame = pd.DataFrame({"y": [1.0, 2, 6], "x": [0.0, 2, 1]})
    exact = law([1, 3], [[1, c := frame.x.corr(frame.y)], [c, 1]], np.cov(frame.x, frame.y))
    assert law({"y": 3, "x": 1}, frame.corr(), frame.cov()) == pytest.approx(exact)
    assert law(frame.mean(), c, frame.cov()) == pytest.approx(exact)
    with pytest.raises(RequestError, match=r"/initial/mean: Needs a number for y"):
        law({"x": 1}, 0)


def test_a_state_that_is_mostly_zero_or_has_emptied_has_no_heavy_tails():
    assert not run(0, 0, 0, 0, [1], events={"flip": {"rate": 0.001, "then": {"x": 1}}}).warnings
    start = {"type": "independent", "laws": {"x": 1, "k": {"type": "lognormal", "mu": 0, "sigma": 0.4}}}
    assert not run(["-k*x", 0], 0, 0, 0, [48], "xk", initial=start).warnings


def test_a_path_with_no_weight_cannot_fail_a_job():
    start = {"type": "particles", "points": [[0.5], [-2]], "weights": [1, 0]}
    assert run("x*(1 - x)", 0, 0, 0, [3], initial=start).mean[0, 0] == pytest.approx(1 / (1 + np.exp(-3)))


def test_the_drift_may_carry_a_path_through_the_zero_of_its_noise():
    result = run("sin(6*t) - 0.2", "0.3*sqrt(abs(x))", 0.01, 0, [3], ensemble=4000)
    assert result.mean[0, 0] == pytest.approx(0.01 + (1 - np.cos(18)) / 6 - 0.6, abs=4 * result.mean_stderr[0, 0])


def test_an_amplitude_of_zero_leaves_the_other_noises_as_they_were():
    one, other = (run([0, "-y^3"], [size, 1], 0, 0, [1], "xy", step=0.01, ensemble=128) for size in (0, 1))
    np.testing.assert_array_equal(one.points[..., 1], other.points[..., 1])


def test_a_sweep_with_common_noise_has_one_step():
    request = sde("x - x^3", "s*x", 1, 0, [3], parameters={"s": 0}, method="samples", ensemble=2000)
    items = [{"model": {"parameters": {"s": size}}} for size in (0, 0.3, 0.9, 1)]
    assert len({one.settings.step for one in propagate_many(request, items[1:])}) > 1
    results = propagate_many(request, items, common_noise=True)
    assert len({one.settings.step for one in results}) == 1 and not any(one.warnings for one in results)
    assert np.corrcoef(results[2].points.ravel(), results[3].points.ravel())[0, 1] > 0.98


def test_a_density_that_is_passed_over_says_why_and_a_bug_in_one_is_not_hidden(monkeypatch):
    request = sde("x - x^3", "0.5 + 0.1*abs(x)", 0, 0.1, [1], ensemble=1000, method={"tolerance": 1e-9})
    assert "projected: it takes two derivatives" in propagate(request).diagnostics["passed_over"][0]
    monkeypatch.setattr(FromGrid, "density", lambda *_: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        propagate(request)


def test_a_later_job_keeps_an_empirical_parameter_to_its_values():
    start = {"type": "independent", "laws": {"x": 1, "k": {"type": "empirical", "values": [0, 1]}}}
    result = run(["k - x", 0], [1, 0], 0, 0, [1], "xk", initial=start, method="mixture", ensemble=2000)
    assert [warning.code for warning in result.warnings] == ["no_density"]
    assert {point[1] for point in result.as_initial()["points"]} == {0, 1}
