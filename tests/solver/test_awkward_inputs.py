"""Small inputs of the kinds that trip SDE tools, each with its right answer."""

import numpy as np
import pytest
from scipy import integrate

from benchmarks.cases import sde
from proxflow import DivergedError, RequestError, propagate


def codes(result):
    return {warning.code for warning in result.warnings}


def assert_mean(result, expected, index=-1, state=0):
    """Within 1% of the spread, or of the value if there is none, plus four standard errors."""
    spread = np.sqrt(result.covariance[index, state, state]) or abs(expected)
    assert result.mean[index, state] == pytest.approx(
        expected, abs=0.01 * spread + 4 * result.mean_stderr[index, state]
    )


# A linear equation's moments are exact under `mixture`, so `samples` is what tests the paths.
both_methods = pytest.mark.parametrize("method", ["mixture", "samples"])


@pytest.mark.parametrize("name", ["E", "I", "S", "N", "lambda", "gamma", "beta", "θ", "pi", "exp", "e", "_", "μ"])
def test_any_name_is_a_plain_name(name):
    result = propagate(sde(f"-{name}/5", 0, 1, 0, [10], [name]))
    assert result.mean[0, 0] == pytest.approx(0.135335, abs=1e-6)
    assert result.points[0, 0, 0] == pytest.approx(0.135335, abs=1e-6)
    assert np.isnan(result.log_density).all()
    assert codes(result) == {"no_density"}


def test_caret_is_a_power_and_binds_tighter_than_minus():
    assert propagate(sde("-x^2", 0, 10, 0, [1])).mean[0, 0] == pytest.approx(10 / 11, rel=1e-5)


@both_methods
@pytest.mark.parametrize("diffusion", [[1, 1, 1], 1, "1"])
def test_a_list_or_one_entry_gives_independent_noises(diffusion, method):
    result = propagate(sde([0, 0, 0], diffusion, [0, 0, 0], 0, [2], "xyz", method=method))
    np.testing.assert_allclose(result.covariance[0], 2 * np.eye(3), atol=0.08)


def test_outputs_between_steps_are_hit_and_not_interpolated():
    times = np.array([0.015, 4])
    result = propagate(sde("50 - x", "sqrt(3*x + 50)", 5, 0, times, step=0.01))
    exact = 100 - 135 * np.exp(-times) + 35 * np.exp(-2 * times)
    np.testing.assert_allclose(result.covariance[:, 0, 0], exact, rtol=0.05)
    assert result.times.tolist() == times.tolist()


PULSES = {
    "20*(t > 1)*(t < 1.05)": (1, 0.05),
    "20*(1 < t <= 1.05)": (1, 0.05),
    "where(abs(t - 1.025) < 0.025, 20, 0)": (1, 0.05),
    "10*(sign(t - 1) - sign(t - 1.05))": (1, 0.05),
    "1e7*((t - 1.3)^2 < 0.25e-14)": (1.3, 1e-7),
    "1e4*max(0, 1 - abs(t - 0.77)/1e-4)": (0.77, 0),
    "exp(-((t - 0.77)/5e-4)^2)/(5e-4*sqrt(pi))": (0.77, 0),
}


@both_methods
@pytest.mark.parametrize("pulse", PULSES)
def test_a_short_pulse_is_not_stepped_over(pulse, method):
    start, width = PULSES[pulse]
    result = propagate(sde(f"-u + {pulse}", 0.1, 1, 0, [2], "u", method=method, ensemble=4000))
    assert_mean(result, np.exp(-2) + np.exp(start + width / 2 - 2))


def test_a_pulse_train_is_exact_on_a_coarse_given_step():
    result = propagate(sde("sin(200*t) > 0.999", 0, 0, 0, [np.pi], step=0.5, method="samples"))
    assert result.mean[0, 0] == pytest.approx(np.arccos(0.999), rel=1e-9)


def test_forcing_at_the_period_of_the_first_grid_is_resolved():
    result = propagate(sde("cos(2*pi*1024*t)", 0.01, 0, 0, [1], method="samples", ensemble=2000))
    assert_mean(result, 0)


def test_a_pulse_in_the_noise_is_found_too():
    result = propagate(sde(0, "30*(0.5 < t < 0.501)", 0, 0, [1], method="samples"))
    assert result.covariance[0, 0, 0] == pytest.approx(0.9, rel=0.05)


@pytest.mark.parametrize("root", ["sqrt(3*u)", "(3*u)^0.5", "(3*u)^0.5001"])
def test_the_root_of_a_negative_number_counts_as_zero(root):
    result = propagate(sde("2 - 3*u", [["sqrt(2)", f"-{root}"]], 50, 0, [0.5, 4], "u"))
    assert_mean(result, 11.67, 0)
    assert np.isfinite(result.points).all()
    (warning,) = [warning for warning in result.warnings if warning.code == "negative_root"]
    assert "counts as zero" in warning.message


def test_a_guarded_root_gives_no_warning():
    result = propagate(sde("-x", "where(x > 0, sqrt(x), 1)", 0, 1, [1], method="samples", ensemble=2000))
    assert "negative_root" not in codes(result)


def test_euler_on_a_coarse_step_fails_with_the_time_and_a_remedy():
    with pytest.raises(DivergedError, match=r"t = [23]\b.*`tamed` or `implicit`"):
        propagate(sde("x - x^3", 0.3, 5, 0, [10], step=0.5))


@pytest.mark.parametrize(
    "settings", [{"step": 0.5, "integrator": "tamed"}, {"step": 0.5, "integrator": "implicit"}, {}]
)
def test_a_cubic_drift_stays_finite_otherwise(settings):
    result = propagate(sde("x - x^3", 0.3, 5, 0, [10], **settings))
    assert np.abs(result.points).mean() == pytest.approx(0.96, abs=0.06)
    assert ("coarse_step" in codes(result)) == bool(settings)


@pytest.mark.parametrize("integrator", ["euler", "heun", "tamed", "implicit"])
@pytest.mark.parametrize(("calculus", "expected"), [("stratonovich", -1), ("ito", -1.32)])
def test_the_calculus_alone_fixes_the_equation(calculus, expected, integrator):
    settings = {"integrator": integrator, "method": "samples", "expectations": {"log": "log(x)"}}
    estimate = propagate(sde("-x", "0.8*x", 1, 0, [1], calculus=calculus, **settings)).expectations["log"]
    assert estimate.value[0] == pytest.approx(expected, abs=0.008 + 4 * estimate.stderr[0])


@both_methods
def test_a_singular_start_gains_a_density(method):
    result = propagate(sde(["v", 0], [0, 1], [0, 0], [[0.25, 0.5], [0.5, 1]], [0, 1], "xv", method=method))
    np.testing.assert_allclose(result.covariance[1], [[31 / 12, 2], [2, 2]], rtol=0.04)
    np.testing.assert_allclose(result.points[0, :, 1], 2 * result.points[0, :, 0], atol=1e-12)
    assert np.isnan(result.log_density[0]).all()
    assert np.isfinite(result.log_density[1]).all() == (method == "mixture")


def test_a_conserved_total_has_no_density_but_has_marginals():
    noise = [["-sqrt(a/10)", "sqrt(b/10)"], ["sqrt(a/10)", "-sqrt(b/10)"]]
    result = propagate(sde(["(b - a)/10", "(a - b)/10"], noise, [150, 50], 0, [60], "ab"))
    assert_mean(result, 100)
    np.testing.assert_allclose(np.diag(result.covariance[0]), 50, rtol=0.05)
    assert np.isnan(result.log_density).all()
    assert codes(result) == {"no_density"}
    marginal = result.marginal("a")
    assert np.interp(100, marginal.grid, marginal.pdf) == pytest.approx((100 * np.pi) ** -0.5, rel=0.06)


@pytest.mark.parametrize(
    "request_",
    [
        sde([0, 0], [["-y"], ["x"]], [1, 0], 0, [1], "xy", calculus="stratonovich"),
        sde(["-x", "1 - 2*y"], [[1], ["2*x"]], [1, 1], 0, [1], "xy"),
        sde(["y", "-sin(x)"], 0, [1, 0], [0.3, 0], [3], "xy"),
        sde(0, "sqrt(x)", 0.5, 0, [2]),
    ],
    ids=["circle", "parabola", "bent line", "absorbed"],
)
def test_a_law_on_a_curve_or_with_an_atom_has_no_density(request_):
    result = propagate(request_)
    assert np.isnan(result.log_density).all()
    assert np.isnan(result.density_error).all()
    assert "no_density" in codes(result)


@pytest.mark.parametrize(
    "request_",
    [
        sde([0, "x^2"], [1, 0], [0, 0], 0, [1], "xy"),
        sde(["cos(a)", "sin(a)", 0], [0, 0, 0.5], [0, 0, 0], 0, [2], "xya"),
    ],
    ids=["integral of a square", "unicycle"],
)
def test_noise_that_reaches_every_state_through_the_drift_gives_a_density(request_):
    assert np.isfinite(propagate(request_).log_density).all()


@both_methods
@pytest.mark.parametrize("drift", [0, "-1e-3*(x - 4.2e7)^3"])
def test_a_narrow_law_far_from_the_origin_keeps_its_digits(drift, method):
    result = propagate(sde(drift, 0.001, 4.2e7, 0, [1], method=method))
    assert np.sqrt(result.covariance[0, 0, 0]) == pytest.approx(0.001, rel=0.02)
    assert np.sqrt(result.history.covariance[-1, 0, 0]) == pytest.approx(0.001, rel=0.02)


def test_a_start_time_far_from_zero_changes_nothing():
    start = 1.8e9
    result = propagate(sde("-x - x^3", 1, 1, 0, [start + 0.5, start + 1], start_time=start))
    near = propagate(sde("-x - x^3", 1, 1, 0, [0.5, 1]))
    np.testing.assert_allclose(result.covariance, near.covariance, rtol=0.06)
    assert result.density_error.max() < 0.05


@both_methods
def test_underflowing_weights(method):
    initial = {"type": "particles", "points": [0, 1], "log_weights": [-1000, -1001]}
    result = propagate(sde(0, 1, 0, 0, [1], method=method, initial=initial))
    np.testing.assert_allclose(result.weights[0], [0.731059, 0.268941], atol=1e-6)


@both_methods
def test_a_stiff_circuit_in_si_units(method):
    parameters = {"R": 1e3, "C": 1e-9, "kT": 4.14e-21}
    request = sde("-U/(R*C)", "sqrt(2*kT/(R*C^2))", 1e-5, 0, [1e-6, 1], "U", parameters=parameters, method=method)
    result = propagate(request)
    assert_mean(result, 1e-5 / np.e, 0)
    np.testing.assert_allclose(result.covariance[:, 0, 0], 4.14e-12 * np.array([1 - np.exp(-2), 1]), rtol=0.04)


def test_stiff_kinetics_over_many_decades():
    drift = ["-0.04*a + 1e4*b*c", "0.04*a - 1e4*b*c - 3e7*b^2", "3e7*b^2"]
    times = [1e-3, 1, 1e3, 1e5]

    def robertson(_, y):
        a, b, c = y
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    exact = integrate.solve_ivp(robertson, (0, 1e5), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-14).y.T
    result = propagate(sde(drift, 0, [1, 0, 0], 0, times, "abc", ensemble=1))
    np.testing.assert_allclose(result.mean, exact, rtol=0.01)


def test_a_slow_decay_in_seconds():
    result = propagate(sde("-k*N", "sqrt(k*N)", 1e6, 0, [1.8e11], "N", parameters={"k": 3.8e-12}))
    share = np.exp(-3.8e-12 * 1.8e11)
    assert_mean(result, 1e6 * share)
    assert result.covariance[0, 0, 0] == pytest.approx(1e6 * share * (1 - share), rel=0.05)


@pytest.mark.parametrize(
    ("request_", "time"),
    [
        (sde("x^2", 0, 1, 0, [2]), r"(1\.0|1\b|0\.99)"),
        (sde("log(x)", 1, 0.5, 0, [1]), r"0\.0"),
        (sde("1/x", 0, 0, 0, [1]), "0"),
    ],
)
def test_a_solution_that_ceases_to_exist_fails_with_the_time(request_, time):
    with pytest.raises(DivergedError, match=f"t = {time}.*max\\(\\)"):
        propagate(request_)


@pytest.mark.parametrize(
    ("request_", "pointer", "cause"),
    [
        (sde("2x", 1, 0, 1, [1]), "/model/drift/0", "operator is missing before 'x' at character 2"),
        (
            sde("-rate*x", 1, 0, 1, [1], parameters={"rat": 1}),
            "/model/drift/0",
            "'rate' at character 2. Did you mean 'rat'",
        ),
        (sde("x", [["1", "(x"]], 0, 1, [1]), "/model/diffusion/0/1", "Expected ')'"),
        (
            sde([0, 0], 1, [0, 0], [[1, 0.5], [0.4, 1]], [1], "xy"),
            "/initial/covariance",
            "[0][1] is 0.5, but [1][0] is 0.4",
        ),
        (
            sde([0, 0], 1, [0, 0], [[1e-9, 2], [2, 1e9]], [1], "xy"),
            "/initial/covariance",
            "not positive semidefinite",
        ),
        (
            sde([0] * 3, 1, [0] * 3, 1.7 * np.eye(3) - 0.7, [1], "xyz"),
            "/initial/covariance",
            "eigenvalue -0.4",
        ),
        (sde(0, 1, 0, -1, [1]), "/initial/covariance", "negative"),
        (sde([0, 0], 1, [0], 1, [1], "xy"), "/initial/mean", "Has length 1, but needs 2"),
        (sde(0, 1, 0, 1, [2, 1]), "/times/1", "1.0 follows 2.0"),
        (sde(0, 1, 0, 1, [1], start_time=2), "/times/0", "before the start time"),
        (sde(0, 1, 0, 1, [1], partciles=2), "/partciles", "Did you mean 'particles'"),
        (sde(0, 1, 0, 1, [1], integrator="rk4"), "/integrator", "no noise"),
        (sde(0, 1, 0, 1, [1], parameters={"x": 1}), "/model/parameters/x", "declared twice"),
        (sde(0, 1, 0, 1, [1], expectations={"a": "y > 1"}), "/expectations/a", "Unknown name 'y'"),
        (
            sde("x*log(k)", 1, 0, 1, [1], parameters={"k": 0}),
            "/model/drift/0",
            "'log' at character 3 gives a constant",
        ),
    ],
)
def test_a_typing_slip_names_the_field_the_place_and_the_cause(request_, pointer, cause):
    with pytest.raises(RequestError) as caught:
        propagate(request_)
    (error,) = caught.value.errors
    assert error.pointer == pointer
    assert cause in error.detail
