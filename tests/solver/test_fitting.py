"""Fits, against closed forms and SciPy's optimiser on likelihoods that are written out here."""

import json

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from benchmarks.cases import sde
from proxflow import RequestError, Result, SolveError, propagate, validate

POSITIVE = {"lower": 0}
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.2, 1, 40))
GAPS = np.diff(TIMES, prepend=0)
MOVES = 0.7 * GAPS + 1.5 * np.sqrt(GAPS) * np.random.default_rng(1).standard_normal(40)
DRIFT = MOVES.sum() / TIMES[-1]
NOISE = np.sqrt(np.mean((MOVES - DRIFT * GAPS) ** 2 / GAPS))


def walk(fit, drift="m", noise="s", parameters=None, **rest):
    """Brownian motion with a drift, read exactly."""
    seen = {"function": "x", "covariance": 0, "times": TIMES, "values": np.cumsum(MOVES)}
    fields = {"observations": seen, "fit": fit, "method": "samples", "ensemble": 2000}
    return sde(drift, noise, 0, 0, [TIMES[-1] + 10], parameters=parameters or {"m": 3, "s": 0.3}, **fields) | rest


def decay(fit, values, times, error=0.1, parameters=None, **rest):
    seen = {"function": "x", "covariance": f"({error})^2", "times": times, "values": values}
    fields = {"observations": seen, "fit": fit, "method": "samples", "ensemble": 1000}
    return sde("-k*x", "s", "a", 0, [times[-1]], parameters=parameters or {"k": 1, "a": 1, "s": 0}, **fields) | rest


def codes(result):
    return {warning.code for warning in result.warnings}


def figures(result, field):
    return np.array([getattr(result.fit, field)[name] for name in result.fit.names])


def reference(log_likelihood, guess):
    """The maximum, the standard errors and the log likelihood there."""
    found = optimize.minimize(lambda v: -log_likelihood(*v), guess, method="Nelder-Mead", tol=1e-10)
    steps = np.diag(1e-3 * np.abs(found.x))
    bends = [
        [
            sum(a * b * log_likelihood(*(found.x + a * one + b * other)) for a in (1, -1) for b in (1, -1))
            for one in steps
        ]
        for other in steps
    ]
    return found.x, np.sqrt(np.linalg.inv(-np.array(bends) / 4).diagonal()) * steps.diagonal(), -found.fun


@pytest.mark.parametrize(
    ("guess", "parameters"),
    [
        ((0, 0), {"m": {}, "s": POSITIVE}),
        ((0, 0), ["m", "s"]),
        ((-2, 1), ["m", "s"]),
        ((0.14, 7.5), {"m": {"upper": 9}, "s": {"lower": 0, "upper": 8}}),
    ],
)
def test_estimates_errors_and_intervals_have_their_closed_forms(guess, parameters):
    result = propagate(walk({"parameters": parameters}, parameters=dict(zip("ms", guess, strict=True))))
    fit, errors = Result.from_npz(result.to_npz()).fit, NOISE / np.sqrt([TIMES[-1], 80])
    np.testing.assert_allclose([fit.estimate["m"], abs(fit.estimate["s"])], [DRIFT, NOISE], rtol=1e-3)
    assert fit.estimate["s"] > 0 and fit.converged and not result.warnings
    np.testing.assert_allclose(figures(result, "stderr"), errors, rtol=5e-3)
    reach = NOISE * np.sqrt(40 * np.expm1(3.8415 / 40) / TIMES[-1])
    np.testing.assert_allclose(fit.interval["m"], [DRIFT - reach, DRIFT + reach], atol=0.02 * errors[0])
    ratios = fit.interval["s"] / NOISE
    np.testing.assert_allclose(40 * (2 * np.log(ratios) + ratios**-2 - 1), 3.8415, rtol=0.02)
    top = stats.norm.logpdf(MOVES, DRIFT * GAPS, NOISE * np.sqrt(GAPS)).sum()
    np.testing.assert_allclose([fit.log_likelihood, result.log_likelihood, 2 - fit.aic / 2], top, atol=1e-5)
    np.testing.assert_allclose([result.mean[0, 0], result.std[0, 0]], [MOVES.sum() + 10 * DRIFT, NOISE * 10**0.5], 1e-3)


def test_the_fitted_request_gives_the_same_result():
    result = propagate(request := walk({"parameters": ["m", "s"]}))
    again = propagate(result.as_request(request))
    assert again.fit is None and "fit" in request
    np.testing.assert_array_equal(again.points, result.points)


@pytest.mark.parametrize("kind", ["unscented", "grid", "particle"])
def test_each_kind_of_filter_finds_the_kalman_estimate(kind):
    values = [2.4, 1.1, 1.5, 0.2, 0.4]
    fit, guess = {"parameters": {"k": POSITIVE, "a": {}}}, {"k": 3, "a": 1, "s": 0.5}
    request = decay(fit, values, np.arange(1, 6) / 2, 0.4, guess)
    exact, result = propagate(request), propagate(request | {"filter": kind})
    errors, noise = figures(exact, "stderr"), figures(result, "simulation_error")
    assert (np.abs(figures(result, "estimate") - figures(exact, "estimate")) < 4 * noise + 0.02 * errors).all()
    assert (noise < 0.15 * errors).all() and noise.any() == (kind == "particle")
    np.testing.assert_allclose(figures(result, "stderr"), errors, rtol=0.15 if noise.any() else 0.02)
    ends = figures(exact, "interval")
    assert np.abs((figures(result, "interval") - ends) / np.diff(ends)).max() < (0.15 if noise.any() else 0.02)
    assert result.diagnostics["filter"] == kind and result.fit.converged


def test_parameters_of_the_start_an_event_and_a_sensor_with_no_noise_in_the_model():
    times, generator = np.arange(1, 25) / 4, np.random.default_rng(2)

    def curve(k, a, dose):
        return a * np.exp(-k * times) + dose * np.exp(-k * (times - 3.1)) * (times > 3.1)

    values = curve(0.6, 5, 2) + 0.1 * generator.standard_normal(24)
    guess = {"k": 3, "a": 1, "dose": 10, "e": 0.02, "s": 0}
    request = decay({"parameters": dict.fromkeys(["k", "a", "dose", "e"], POSITIVE)}, values, times, "e", guess)
    request["model"]["events"] = {"given": {"at": [3.1], "then": {"x": "x + dose"}}}
    result = propagate(request)
    best, errors, _ = reference(lambda *v: stats.norm.logpdf(values, curve(*v[:3]), v[3]).sum(), [0.6, 5, 2, 0.1])
    np.testing.assert_allclose(figures(result, "estimate") / errors, best / errors, atol=0.01)
    np.testing.assert_allclose(figures(result, "stderr"), errors, rtol=0.01)


def test_series_share_parameters_and_have_random_effects():
    """A one-way analysis of variance, whose subjects have their own known doses and their own dates."""
    generator, doses = np.random.default_rng(3), np.arange(4.0)
    levels = 5 + generator.normal(0, 2, (4, 1)) + generator.normal(0, 0.5, (4, 3))
    series = [
        {"model": {"parameters": {"dose": dose}}, "start_time": f"2030-0{index + 1}-01"}
        | {"observations": {"times": [f"2030-0{index + 1}-0{day}" for day in (2, 3, 4)], "values": row + dose}}
        for index, (dose, row) in enumerate(zip(doses, levels, strict=True))
    ]
    fit = {"parameters": {"mu": {}, "omega": POSITIVE, "e": POSITIVE}, "series": series}
    request = sde(0, 0, "mu + dose", "omega^2", [1], parameters={"mu": 1, "omega": 1, "e": 1, "dose": 100}, fit=fit)
    request |= {"observations": {"function": "x", "covariance": "e^2"}, "time_unit": "day"}
    result, within = propagate(request), levels.var(axis=1, ddof=1).mean()
    exact = [levels.mean(), np.sqrt(levels.mean(axis=1).var() - within / 3), np.sqrt(within)]
    np.testing.assert_allclose(figures(result, "estimate"), exact, rtol=1e-3)
    np.testing.assert_allclose([result.mean[0, 0], result.std[0, 0]], [exact[0] + 100, exact[1]], rtol=1e-3)
    assert result.log_likelihood is None and propagate(result.as_request(request)).mean == pytest.approx(result.mean)


@pytest.mark.parametrize(("drift", "kind"), [("a + b", "kalman"), ("a + 0*b", "kalman"), ("a*b", "unscented")])
def test_a_flat_direction_is_named(drift, kind):
    fit = {"parameters": {"a": POSITIVE, "b": POSITIVE, "s": POSITIVE}}
    request = walk(fit, drift, parameters={"a": 0.5, "b": 0.2, "s": 1}, filter=kind)
    count = 40 if kind == "kalman" else 3
    request["observations"] |= {"times": TIMES[:count], "values": np.cumsum(MOVES)[:count]}
    result, flat = propagate(request | {"times": [TIMES[count - 1]]}), "b" if "0" in drift else "ab"
    (warning,) = result.warnings
    assert warning.code == "not_identified" and [f"`{name}`" in warning.message for name in "abs"] == [
        name in flat for name in "abs"
    ]
    body = json.loads(result.to_json())["fit"]
    assert [body["stderr"][name] is None for name in "abs"] == [name in flat for name in "abs"]
    assert body["interval"]["b"][0] == 0 and (body["interval"]["b"][1] is None) == (drift != "a + b")
    assert body["stderr"]["s"] == pytest.approx(body["estimate"]["s"] / np.sqrt(2 * count), rel=0.02)


@pytest.mark.parametrize(("bounds", "kind"), [({}, "kalman"), ({}, "unscented"), (POSITIVE, "kalman")])
def test_a_strong_correlation_is_no_flat_direction(bounds, kind):
    """A straight line against the calendar year. In logarithms its ridge is bent."""
    times, fit = 2000 + np.arange(12.0), {"parameters": dict.fromkeys("ab", bounds)}
    values = 300 + 0.2 * times + 0.1 * np.random.default_rng(6).standard_normal(12)
    seen = {"function": "a + b*t + x", "covariance": 0.01, "times": times, "values": values}
    request = sde(0, 0, 0, 0, [2011], parameters={"a": 100, "b": 1}, observations=seen, start_time=2000, fit=fit)
    result = propagate(request | {"filter": kind, "method": "samples"})
    best, unscaled = np.polyfit(times, values, 1, cov="unscaled")
    errors = 0.1 * np.sqrt(unscaled.diagonal())[::-1]
    np.testing.assert_allclose(figures(result, "estimate") / errors, best[::-1] / errors, atol=0.02)
    np.testing.assert_allclose(figures(result, "stderr"), errors, rtol=0.03)
    assert not result.warnings


@pytest.mark.parametrize("bounds", [{"upper": 0.4}, {"lower": -1, "upper": 0.4}])
def test_a_maximum_on_a_bound_is_named_and_has_an_interval(bounds):
    result = propagate(walk({"parameters": {"m": bounds, "s": POSITIVE}}, parameters={"m": 0, "s": 1}))

    def spread(drift):
        return np.sqrt(np.mean((MOVES - drift * GAPS) ** 2 / GAPS))

    fit, (warning,) = result.fit, result.warnings
    assert warning.code == "at_bound" and "`m`" in warning.message and fit.converged
    assert fit.estimate["m"] == fit.interval["m"][1] == 0.4 and np.isnan(fit.stderr["m"])
    assert fit.estimate["s"] == pytest.approx(spread(0.4), rel=1e-3)
    assert 80 * np.log(spread(fit.interval["m"][0]) / spread(0.4)) == pytest.approx(3.8415, rel=0.05)


def test_data_with_no_noise_are_no_flat_direction_and_leave_none_for_the_model():
    times, fit = np.arange(1, 9) / 2, {"parameters": dict.fromkeys("kas", POSITIVE)}
    result = propagate(decay(fit, 4 * np.exp(-0.5 * times), times, parameters={"k": 1, "a": 1, "s": 1}))
    np.testing.assert_allclose(figures(result, "estimate"), [0.5, 4, 0], rtol=1e-3)
    assert codes(result) == {"at_bound"} and 0 < result.fit.interval["s"][1] < 0.2


def test_values_at_which_the_model_is_not_valid_are_only_bad():
    result = propagate(walk({"parameters": ["m", "v"]}, noise="sqrt(v - 1)", parameters={"m": 0.1, "v": 9}))
    np.testing.assert_allclose(figures(result, "estimate"), [DRIFT, NOISE**2 + 1], rtol=1e-3)


def test_a_guess_that_diverges_is_left_and_a_hopeless_one_fails():
    times, fit = np.arange(1, 9) / 4, {"parameters": {"k": POSITIVE}}
    request = decay(
        fit, 1 / (1 - 0.3 * times), times, parameters={"k": 0.55, "a": 1, "s": 0}, filter="particle", ensemble=128
    )
    request["model"]["drift"] = "k*x^2"
    assert propagate(request).fit.estimate["k"] == pytest.approx(0.3, rel=2e-3)
    request["model"]["parameters"]["k"] = 100
    with pytest.raises(SolveError, match="cannot begin at the first guesses"):
        propagate(request)


def test_a_gate_rejects_the_wild_readings_and_not_all_of_them():
    times = np.arange(1, 41) / 10
    values = 3 * np.exp(-0.5 * times) + 0.1 * np.random.default_rng(4).standard_normal(40)
    fit, guess = {"parameters": dict.fromkeys("kae", POSITIVE)}, {"k": 2, "a": 1, "e": 0.03, "s": 0}
    wild = decay(fit, values + 4 * np.isin(np.arange(40), (7, 30)), times, "e", guess)
    wild["observations"]["gate"] = 3.5
    gaps = decay(fit, np.where(np.isin(np.arange(40), (7, 30)), np.nan, values), times, "e", guess)
    result = propagate(wild)
    np.testing.assert_allclose(figures(result, "estimate"), figures(propagate(gaps), "estimate"), rtol=1e-3)
    np.testing.assert_array_equal(result.observations.rejected, times[[7, 30]])


def test_a_stationary_start_follows_the_parameters():
    values, fit = np.random.default_rng(5).normal(0, 2, 30), {"parameters": {"s": POSITIVE}}
    request = decay(fit, values, 100.0 * np.arange(30), 0, {"k": 0.5, "s": 0.5}, initial={"type": "stationary"})
    assert propagate(request).fit.estimate["s"] == pytest.approx(np.sqrt(np.mean(values**2)), rel=1e-3)


@pytest.mark.parametrize("limit", [{"fit": {"parameters": ["m", "s"], "max_evaluations": 20}}, {"seconds": 1e-9}])
def test_at_a_limit_the_best_so_far_comes_with_a_warning(limit):
    result = propagate(walk(limit.get("fit", {"parameters": ["m", "s"]})), seconds=limit.get("seconds"))
    assert "fit_not_converged" in codes(result) and not result.fit.converged and result.fit.evaluations <= 20
    assert result.log_likelihood == pytest.approx(result.fit.log_likelihood) and np.isnan(result.fit.covariance).all()


def test_progress_grows_to_the_end_and_can_stop_a_fit():
    shares = []
    propagate(request := walk({"parameters": ["m", "s"]}), progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1 and 0.1 < np.median(shares) < 0.9
    with pytest.raises(ZeroDivisionError):
        propagate(request, progress=lambda share: 1 / (share < 0.2))


def test_the_posterior_and_its_forecast_have_their_closed_forms():
    """The drift has a normal prior, and the noise is known."""
    fit = {"method": "posterior", "parameters": {"m": {"prior": {"type": "normal", "mean": 0, "std": 0.5}}}}
    asked = {"quantiles": [0.1, 0.9], "expectations": {"pace": "m"}, "method": "mixture", "ensemble": 10_000}
    request = walk(fit, parameters={"m": 0, "s": 1.5}, times=[TIMES[4] + 30], **asked)
    request["observations"] |= {"times": [*TIMES[:5], TIMES[4] + 30], "values": [*np.cumsum(MOVES)[:5], None]}
    result = Result.from_npz(propagate(request).to_npz())
    variance = 1 / (4 + TIMES[4] / 2.25)
    law = stats.norm(variance * MOVES[:5].sum() / 2.25, np.sqrt(variance))
    found, evidence = (
        result.fit,
        stats.multivariate_normal(cov=np.diag(2.25 * GAPS[:5]) + np.outer(GAPS[:5], GAPS[:5]) / 4),
    )
    assert abs(found.estimate["m"] - law.mean()) < 5 * found.simulation_error["m"] < 0.1 * law.std()
    assert found.stderr["m"] == pytest.approx(law.std(), rel=0.03)
    np.testing.assert_allclose(law.cdf(found.interval["m"]), [0.025, 0.975], atol=0.012)
    assert found.log_evidence == result.log_likelihood == pytest.approx(evidence.logpdf(MOVES[:5]), abs=0.01)
    assert stats.kstest(np.unique(found.draws), law.cdf).statistic < 0.03 and found.draws.shape == (1000, 1)
    later = stats.norm(MOVES[:5].sum() + 30 * law.mean(), np.sqrt(30 * 2.25 + 900 * variance))
    assert abs(result.mean[0, 0] - later.mean()) < 4 * result.mean_stderr[0, 0] < 0.1 * later.std()
    np.testing.assert_allclose([result.std[0, 0], result.history.covariance[-1, 0, 0] ** 0.5], later.std(), rtol=0.04)
    for quantiles in (result.quantiles[0, :, 0], result.observations.predicted_quantiles[-1, :, 0]):
        np.testing.assert_allclose(quantiles, later.ppf([0.1, 0.9]), atol=0.08 * later.std())
    assert result.expectations["pace"].std[0] == pytest.approx(law.std(), rel=0.04)
    assert (
        np.abs(result.log_density[0] - later.logpdf(result.points[0, :, 0])).mean() < 2 * result.density_error[0] < 0.2
    )


def test_a_posterior_with_a_bent_ridge_two_signs_and_a_cut_prior(monkeypatch):
    monkeypatch.setattr("proxflow.inference.importance._CHEAP", 2)
    priors = {
        "a": {"type": "normal", "mean": 0.2, "std": 1},
        "b": {"type": "student_t", "df": 4, "mean": 0, "scale": 1},
    }
    fit = {"method": "posterior", "parameters": {"a": {"prior": priors["a"]}, "b": {"prior": priors["b"], "upper": 2}}}
    result = propagate(walk(fit, "a*b", parameters={"a": 1, "b": 1, "s": 1}, ensemble=20, times=[TIMES[-1]]))
    a, b = np.meshgrid(np.linspace(-6, 6, 601), np.linspace(-20, 2, 1101))
    logs = -((a * b - DRIFT) ** 2) * TIMES[-1] / 2 + stats.norm.logpdf(a, 0.2) + stats.t.logpdf(b, 4)
    top = stats.norm.logpdf(MOVES, DRIFT * GAPS, np.sqrt(GAPS)).sum() - stats.t.logcdf(2, 4)
    means = [(special.softmax(logs) * one).sum() for one in (a, b)]
    assert (np.abs(figures(result, "estimate") - means) < 5 * figures(result, "simulation_error") + 0.02).all()
    assert result.fit.log_evidence == pytest.approx(top + special.logsumexp(logs) + 2 * np.log(0.02), abs=0.08)


@pytest.mark.parametrize("kind", ["kalman", "unscented"])
def test_a_fit_to_a_reading_at_the_start_takes_no_step(kind):
    seen = {"function": "x + bias", "covariance": 1, "times": [0], "values": [1.0]}
    fit = {"parameters": ["bias"]}
    result = propagate(sde("-x", 1, 0, 1, [1], parameters={"bias": 0.3}, observations=seen, fit=fit, filter=kind))
    assert figures(result, "estimate") == pytest.approx([1], abs=1e-3)
    assert figures(result, "stderr") == pytest.approx([np.sqrt(2)], rel=1e-3)


def test_a_posterior_from_series_averages_events_and_walls():
    """The chance of a first passage, where the level of the wall is itself in doubt."""
    seen = {"function": "w", "covariance": 0.04, "times": [0], "values": [1.0]}
    fit = {"method": "posterior", "parameters": {"w": {"prior": {"type": "uniform", "lower": 0.2, "upper": 3}}}}
    walls = {"x": {"type": "absorbing", "upper": "w"}}
    fit["series"] = [{"observations": seen, "model": {"boundaries": None}}]
    result = propagate(sde(0, 1, 0, 0, [1], parameters={"w": 2}, boundaries=walls, fit=fit, ensemble=5000, step=0.1))
    exact = integrate.quad(lambda w: 2 * stats.norm.sf(w) * stats.norm.pdf(w, 1, 0.2), 0.2, 3)[0]
    wall = result.events["x_upper"]
    assert abs(wall.probability[0] - exact) < 4 * wall.probability_stderr[0] < 0.04
    assert result.survival[0] == pytest.approx(1 - wall.probability[0]) and codes(result) == {"no_density"}


PRIOR = {"prior": {"type": "gamma", "shape": 2, "scale": 1}}


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        ({"parameters": ["mm"]}, "/fit/parameters/mm: 'mm' is not a parameter"),
        ({"parameters": []}, "/fit/parameters: "),
        ({"parameters": {"s": {"lower": 1}}}, "/fit/parameters/s/lower: The first guess"),
        ({"parameters": {"s": {"lower": 0, "upper": 0}}}, "/fit/parameters/s/upper: Must be above"),
        ({"parameters": {"s": PRIOR}}, "/fit/parameters/s/prior: Maximum likelihood takes no prior"),
        ({"parameters": ["s"], "method": "posterior"}, "/fit/parameters/s/prior: Is missing"),
        ({"parameters": {"m": {"prior": {"type": "exponential", "scale": "s"}}}}, "/prior/scale: A prior's fields"),
        (
            {
                "parameters": {"s": {"prior": {"type": "pareto", "shape": 1, "scale": 2}, "upper": 1}},
                "method": "posterior",
            },
            "/prior: Has no mass",
        ),
        (
            {"parameters": ["s"], "series": [{}, {"model": {"parameters": {"s": 1}}}]},
            "/fit/series/1/model/parameters/s",
        ),
        ({"parameters": ["s"], "series": [{"observations": {"values": [1]}}]}, "/fit/series/0/observations/values"),
        ({"parameters": ["s"], "series": [{"observations": None}]}, "/fit/series/0/observations: Each series needs"),
        ({"parameters": ["s"], "series": [{"model": {"drift": "q"}}]}, "/fit/series/0/model/drift/0: "),
    ],
)
def test_a_bad_fit_is_refused_by_its_field(fit, words):
    with pytest.raises(RequestError) as refusal:
        validate(walk(fit))
    assert words in str(refusal.value)


def test_a_fit_needs_data_and_only_series_excuse_a_sensor_from_having_any():
    with pytest.raises(RequestError, match="/fit: Has nothing to fit to"):
        validate(walk({"parameters": ["s"]}, observations=None))
    with pytest.raises(RequestError, match="/observations/times: Is missing"):
        validate(walk({"parameters": ["s"]}, observations={"function": "x", "covariance": 1}))
