"""Orders of convergence, the limits, and the choice of the step."""

import numpy as np
import pytest

from benchmarks import laws
from benchmarks.cases import sde
from proxflow import LimitError, Limits, SolveError, propagate
from proxflow.paths.grid import Grid

STOCHASTIC = ["euler", "tamed", "implicit", "heun", "srk"]


def samples(*args, **settings):
    return propagate(sde(*args, method="samples", **settings))


def slope(errors):
    return -np.polyfit(np.arange(len(errors)), np.log2(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(
    ("integrator", "order"), [("euler", 1), ("tamed", 1), ("implicit", 1), ("heun", 2), ("srk", 4), ("rk4", 4)]
)
def test_order_without_noise(integrator, order):
    """x′ = −t x² from 1 has x = 2 / (2 + t²)."""
    steps = 0.05 / 2 ** np.arange(3) / (1 if order > 1 else 16)
    errors = [
        samples("-t*x^2", 0, 1, 0, [2], step=h, integrator=integrator, ensemble=1).mean[0, 0] - 1 / 3 for h in steps
    ]
    assert slope(errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("tamed", 1), ("implicit", 1), ("heun", 2)])
def test_weak_order_with_noise(integrator, order):
    """By the bias of the stationary variance of dx = −x dt + √2 dW, averaged along the history."""
    errors, paths = [], 8000 if order == 1 else 100_000
    for step in (0.2, 0.1, 0.05) if order == 1 else (0.36, 0.18):
        result = samples("-x", 2**0.5, 0, 1, [200], step=step, integrator=integrator, ensemble=paths)
        errors.append(result.history.covariance[10:].mean() - 1)
    assert slope(errors) == pytest.approx(order, abs=0.2)


def test_srk_has_little_bias_at_a_long_step():
    """On the same equation a step keeps exp(−h) of a state and 1 − h/2 + h²/6 of its kick. Euler's bias is 14%."""
    stationary = 2 * 0.25 * (1 - 0.25 / 2 + 0.25**2 / 6) ** 2 / -np.expm1(-2 * 0.25)
    assert stationary == pytest.approx(1, abs=0.004)
    result = samples("-x", 2**0.5, 0, 1, [200], step=0.25, integrator="srk", ensemble=100_000)
    assert result.history.covariance[10:].mean() == pytest.approx(stationary, abs=0.001)


@pytest.mark.parametrize("integrator", STOCHASTIC)
def test_the_limit_is_the_ito_law(integrator):
    result = samples("3*(2 - x)", "2*sqrt(x)", 5, 0, [0.5], integrator=integrator, ensemble=100_000)
    exact = laws.cir(3, 2, 2, 5)(0.5)
    assert result.mean[0] == pytest.approx(exact.mean, abs=0.02)
    assert result.covariance[0] == pytest.approx(exact.covariance, rel=0.025)


def test_the_exponential_integrator_has_no_bias_at_one_step():
    a, b = [[0, 1], [-9, -0.5]], [[0], [1]]
    result = samples(["v", "-9*x - v/2"], b, [1, 0], 0, [2], "xv", step=2, integrator="exponential", ensemble=200_000)
    exact = laws.linear(a, b, [1, 0], np.zeros((2, 2)))(2)
    assert np.all(np.abs(result.mean[0] - exact.mean) < 4 * result.mean_stderr[0])
    np.testing.assert_allclose(result.covariance[0], exact.covariance, rtol=0.01, atol=0.002)
    assert not result.warnings


def test_the_exponential_integrator_has_order_two_in_the_forcing():
    exact = (np.sin(2) - np.cos(2) + np.exp(-2)) / 2
    errors = [
        samples("sin(t) - x", 0, 0, 0, [2], step=h, integrator="exponential").mean[0, 0] - exact
        for h in (0.2, 0.1, 0.05)
    ]
    assert slope(errors) == pytest.approx(2, abs=0.1)


def test_the_stratonovich_correction_couples_states():
    """A rotation by a Brownian angle keeps the radius, and its mean decays as exp(−t/2)."""
    result = samples([0, 0], [["-y"], ["x"]], [1, 0], 0, [1], "xy", calculus="stratonovich")
    assert result.mean[0, 0] == pytest.approx(np.exp(-0.5), abs=0.015)
    assert np.linalg.norm(result.points[0], axis=1).mean() == pytest.approx(1, abs=0.01)


def test_implicit_steps_back_from_outside_the_domain():
    result = samples("-10*log(x)", 0, 30, 0, [50], step=25, integrator="implicit")
    assert result.mean[0, 0] == pytest.approx(1, abs=0.01)


def test_the_automatic_step_holds_the_bias_of_an_oscillator():
    a, b = [[0, 1], [-25, -0.2]], [[0], [1]]
    result = samples(["v", "-25*x - v/5"], b, [1, 0], 0.01, [5], "xv", ensemble=200_000)
    exact = laws.linear(a, b, [1, 0], 0.01 * np.eye(2))(5)
    spread = np.sqrt(np.diag(exact.covariance))
    assert np.abs((result.mean[0] - exact.mean) / spread).max() < 0.015
    assert np.abs((result.covariance[0] - exact.covariance) / np.outer(spread, spread)).max() < 0.02


def test_small_noise_moves_the_default_to_a_higher_order():
    result = samples("x*(1 - x)", 1e-5, 0.1, 0, [3])
    assert result.settings.integrator == "srk"
    assert result.mean[0, 0] == pytest.approx(1 / (1 + 9 * np.exp(-3)), abs=0.04 * np.sqrt(result.covariance[0, 0, 0]))


LORENZ = ["10*(y - x)", "x*(28 - z) - y", "x*y - 8*z/3"]


def test_a_chaotic_system_gets_a_step_and_the_right_climate():
    result = samples(LORENZ, 1, [1, 1, 25], 1, [15], "xyz", ensemble=4000)
    assert result.history.mean[100:, 2].mean() == pytest.approx(23.55, abs=0.3)


def test_chaos_without_noise_warns_about_single_paths():
    result = samples(LORENZ, 0, [1, 1, 25], 1, [30], "xyz", ensemble=100)
    assert [warning.code for warning in result.warnings] == ["chaotic_paths"]


@pytest.mark.parametrize(("step", "warned"), [(0.2, True), (0.002, False)])
def test_a_given_step_is_kept_and_warned_about_if_coarse(step, warned):
    result = samples("-x", 1, 3, 0, [1], step=step)
    assert result.settings.step == step
    assert result.diagnostics["steps"] == round(1 / step)
    assert [warning.code for warning in result.warnings] == ["coarse_step"] * warned


def test_a_step_is_shortened_to_hit_an_output():
    result = samples("x", 0, 1, 0, [0.015, 0.035], step=0.01, integrator="euler")
    np.testing.assert_allclose(result.mean[:, 0], [1.01 * 1.005, 1.01**3 * 1.005], rtol=1e-14)


def test_rounding_in_the_times_makes_no_sliver_of_a_step():
    assert Grid.of_step(np.arange(11) * 0.1, 0.01).steps == 100
    assert Grid.of_step(np.array([0, 1e-12, 1]), 0.5).steps == 3


def test_an_outlier_that_the_pilot_missed_gets_a_finer_step():
    points = np.r_[np.zeros(999), 30][:, None]
    initial = {"type": "particles", "points": points, "weights": np.r_[np.ones(999), 1e-9]}
    result = samples("-x^3", 0.3, 0, 0, [1], initial=initial)
    assert abs(result.points[0, -1, 0]) < 1.5


def test_too_much_work_is_refused_or_fails_clearly():
    with pytest.raises(LimitError, match=r"2e\+13 path steps times states, and the limit is 1e\+12"):
        samples("-x", 1, 0, 1, [1], step=1e-9)
    with pytest.raises(SolveError, match="No step keeps the bias") as caught:
        propagate(sde("-1e4*sin(x)", 1, 0, 0, [1]), limits=Limits(max_work=1e8))
    assert caught.value.code == "step_not_found"


def test_a_pole_in_the_drift_does_not_spoil_the_variance():
    """The distance from the origin of a Brownian motion in space has E x² = x₀² + 3t."""
    result = samples("1/x", 1, 1, 0, [1])
    assert not result.warnings
    assert result.covariance[0, 0, 0] + result.mean[0, 0] ** 2 == pytest.approx(4, abs=0.1)


def test_a_pole_that_the_pilot_missed_throws_no_path_far():
    initial = {"type": "particles", "points": np.r_[np.full(9999, 10), 1e-7]}
    result = samples("1/x", 1, 0, 0, [1], initial=initial)
    assert not result.warnings
    assert result.points[0, -1, 0] < 5


def test_the_automatic_step_watches_an_expectation():
    """Noise adds its variance to the energy of a rotation, and a coarse step adds more."""
    drift, asked = ["20*y", "-20*x"], {"energy": "x^2 + y^2"}
    result = samples(drift, 0.05, [1, 0], 0, [1], "xy", expectations=asked, ensemble=100_000, integrator="heun")
    energy = result.expectations["energy"]
    assert energy.value[0] == pytest.approx(1.005, abs=energy.stderr[0] * (3 + 0.01 * 100_000**0.5))


def test_a_given_step_with_good_statistics_does_not_warn():
    drift, noise = ["0", "2*(0.04 - v)"], [["s*sqrt(v)", 0], ["-0.21*sqrt(v)", "0.214*sqrt(v)"]]
    result = samples(drift, noise, [100, 0.04], 0, [1], "sv", step=1 / 80)
    assert not result.warnings
    assert result.mean[0, 0] == pytest.approx(100, abs=0.5)


def test_planning_moves_progress_and_can_be_stopped():
    def stop(share):
        if share > 0:
            raise InterruptedError(share)

    with pytest.raises(InterruptedError) as caught:
        propagate(sde("-x^3", 1, 1, 0, [1]), progress=stop)
    assert any(entry.name == "make_plan" for entry in caught.traceback)
