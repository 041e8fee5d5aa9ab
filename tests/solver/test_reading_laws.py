"""The laws of a reading, against SciPy's, and their predictions, against quadrature."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from benchmarks.cases import sde
from proxflow import RequestError, SolveError, propagate

X = np.linspace(-9, 9, 6001)
PRIOR = stats.norm.pdf(X) / stats.norm.pdf(X).sum()
E, SHARE, LEVELS = np.exp(X / 2), special.expit(X), [0.01, 0.3, 0.9]
LAWS = {
    "cut": (
        {"type": "normal", "mean": "x", "std": 0.4, "lower": 0.5},
        stats.truncnorm((0.5 - X[::10]) / 0.4, np.inf, X[::10], 0.4),
        0.9,
    ),
    "varying": ({"type": "normal", "mean": "x", "std": "exp(x/2)"}, stats.norm(X, E), -1.3),
    "student_t": ({"type": "student_t", "df": 4, "mean": "x", "scale": 0.3}, stats.t(4, X, 0.3), 2.5),
    "lognormal": ({"type": "lognormal", "mu": "x/2", "sigma": 0.01}, stats.lognorm(0.01, scale=E), 0.6),
    "gamma": ({"type": "gamma", "shape": "3*exp(x/2)", "scale": 2}, stats.gamma(3 * E, scale=2), 11.0),
    "exponential": ({"type": "exponential", "scale": "exp(x/2)"}, stats.expon(scale=E), 0.2),
    "beta": ({"type": "beta", "a": "4*exp(x/2)", "b": 3}, stats.beta(4 * E, 3), 0.8),
    "poisson": ({"type": "poisson", "mean": "5*exp(x/2)"}, stats.poisson(5 * E), 0),
    "negative_binomial": (
        {"type": "negative_binomial", "mean": "20*exp(x/2)", "size": 2.5},
        stats.nbinom(2.5, 2.5 / (2.5 + 20 * E)),
        90,
    ),
    "binomial": ({"type": "binomial", "trials": 30, "probability": "1/(1 + exp(-x))"}, stats.binom(30, SHARE), 22),
}


def read_once(laws, value, **rest):
    """Of a standard normal state."""
    seen = {"laws": laws, "times": [1], "values": [value]} | rest.pop("sensor", {})
    return propagate(sde(0, 1, 0, 0, [1], observations=seen, method="samples", quantiles=LEVELS, **rest))


@pytest.mark.parametrize("name", LAWS)
def test_each_law_weighs_and_predicts_as_quadrature_does(name):
    law, given, value = LAWS[name]
    x, prior = (X[::10], PRIOR[::10] / PRIOR[::10].sum()) if name == "cut" else (X, PRIOR)
    is_count = hasattr(given, "pmf")
    likelihood = given.pmf(value) if is_count else given.pdf(value)
    score = special.ndtri((given.cdf(value) - is_count * likelihood / 2) @ prior)
    means, variances = given.stats()
    mean, variance = means @ prior, (variances + means**2) @ prior - (means @ prior) ** 2
    for kind, slack in (("grid", 2e-3), ("particle", 0.06)):
        result = read_once(law, value, filter=kind)
        assert result.diagnostics["filter"] == kind
        seen, errors = result.observations, 4 * result.log_likelihood_stderr + 3e-4
        assert result.log_likelihood == pytest.approx(np.log(likelihood @ prior), abs=errors)
        assert result.mean[0, 0] == pytest.approx(np.average(x, weights=likelihood * prior), abs=slack)
        assert seen.residuals[0, 0] == pytest.approx(score, abs=slack)
        assert seen.predicted[0, 0] == pytest.approx(mean, abs=slack * variance**0.5)
        assert seen.predicted_covariance[0, 0, 0] == pytest.approx(variance, rel=2 * slack)
        for level, quantile in zip(LEVELS, seen.predicted_quantiles[0, :, 0], strict=True):
            margin = slack * (level * (1 - level)) ** 0.5 / 2
            assert given.cdf(quantile - is_count) @ prior - margin < level < given.cdf(quantile) @ prior + margin
            assert not is_count or quantile % 1 == 0


@pytest.mark.parametrize("kind", ["grid", "particle"])
def test_an_angle_is_predicted_on_the_turn_of_its_value(kind):
    result = read_once({"type": "von_mises", "mean": "3 + x", "concentration": 1.5}, -2, filter=kind)
    angles, slack = np.linspace(3 - 3 * np.pi, 3 - np.pi, 801), 2e-3 if kind == "grid" else 0.04
    densities = stats.vonmises.pdf(angles[:, None], 1.5, 3 + X[::10]) @ PRIOR[::10] / PRIOR[::10].sum()
    below = np.r_[0, np.cumsum(densities[1:] + densities[:-1])] * (angles[1] - angles[0]) / 2
    assert result.log_likelihood == pytest.approx(np.log(np.interp(-2, angles, densities)), abs=slack)
    assert result.observations.residuals[0, 0] == pytest.approx(special.ndtri(np.interp(-2, angles, below)), abs=slack)
    found = np.interp(result.observations.predicted_quantiles[0, :, 0], angles, below)
    np.testing.assert_allclose(found, LEVELS, atol=slack / 4)


def test_a_moment_that_a_law_lacks_is_null_and_a_gap_skips_its_own_quantity():
    laws = [{"type": "student_t", "df": df, "mean": "x", "scale": 0.5} for df in (1, 2)]
    result, alone = read_once(laws, [None, 0.7]), read_once(laws[1], 0.7)
    seen = result.observations
    assert np.isnan([seen.predicted[0, 0], *seen.predicted_covariance[0].diagonal(), seen.residuals[0, 0]]).all()
    assert seen.predicted[0, 1] == pytest.approx(0, abs=1e-6) and b'"predicted":[[null,' in result.to_json()
    cauchy = optimize.brentq(lambda value: stats.cauchy.cdf(value, X, 0.5) @ PRIOR - 0.01, -99, 0)
    assert seen.predicted_quantiles[0, 0, 0] == pytest.approx(cauchy, rel=1e-4)
    assert result.log_likelihood == pytest.approx(alone.log_likelihood) and not result.warnings


def test_normal_laws_keep_the_exact_filter():
    result = read_once({"type": "normal", "mean": "2*x", "std": "s"}, 1.0, sensor={"columns": {"s": [0.5]}})
    assert result.diagnostics["filter"] == "kalman"
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(1, 0, 4.25**0.5))
    np.testing.assert_allclose(result.observations.predicted_quantiles[0, :, 0], stats.norm.ppf(LEVELS, 0, 4.25**0.5))


@pytest.mark.parametrize("value", [3.8, -4.5, 7])
def test_paths_score_a_sharp_reading_beyond_the_last_of_them(value):
    law = {"type": "normal", "mean": "x", "std": 1e-3}
    result = read_once(law, value, filter="particle", sensor={"gate": 5}, ensemble=5000)
    assert len(result.observations.rejected) == (value > 5)
    assert value > 5 or result.observations.residuals[0, 0] == pytest.approx(value, abs=0.4)


def test_a_covariance_that_depends_on_the_state():
    sensor = {"function": ["x", "-x"], "covariance": [["exp(x)", "0.3*exp(x/2)"], ["exp(x/2)*0.3", 0.5]]}
    request = sde(0, 1, 0, 0, [1], observations=sensor | {"times": [1], "values": [[1.5, -0.2]]})
    likelihood = stats.norm.pdf(1.5, X, E) * stats.norm.pdf(-0.2, -X + 0.3 * (1.5 - X) / E, 0.41**0.5)
    result = propagate(request)
    assert result.log_likelihood == pytest.approx(np.log(likelihood @ PRIOR), abs=1e-3)
    crossed = 0.3 * np.exp(1 / 8) - 1
    expected = [[1 + np.exp(0.5), crossed], [crossed, 1.5]]
    np.testing.assert_allclose(result.observations.predicted_covariance[0], expected, atol=1e-3)
    with pytest.raises(RequestError, match="does not depend on the states"):
        propagate(request | {"filter": "kalman"})


def test_a_field_out_of_its_range_on_some_paths_fails_by_name():
    with pytest.raises(SolveError, match=r"t = 1, .*`observations\.laws`.*`mean` must be 0 or more"):
        read_once({"type": "poisson", "mean": "x + 1"}, 2)
