"""The default density, against exact laws."""

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks import laws
from benchmarks.cases import CASES, density_errors, sde, wells, with_defaults
from benchmarks.hard_cases import apart, error_of, tolerant
from proxflow import propagate
from proxflow.densities.method import Density
from proxflow.densities.sources.base import Source
from proxflow.laws.function import Shaped
from proxflow.laws.gaussians import Mixture

LIMITS = {
    "cir": 0.025,
    "geometric": 0.015,
    "heavy_tail": 0.001,
    "benes": 0.03,
    "dry_friction": 0.04,
    "double_well": 0.025,
    "duffing": 0.03,
    "sharp_banana": 0.05,
    "cold_wells_2d": 0.045,
    "wells_10d": 0.04,
}


def assert_honest(result, errors):
    """The slack is far under the usual error, so that an estimate of zero fails."""
    assert np.all(result.density_error >= errors / 3 - 0.003)
    assert np.all(result.density_error <= 3 * errors + 0.002)


@pytest.mark.parametrize("name", LIMITS)
def test_the_density_is_accurate_and_says_how_accurate(name):
    request, law = CASES[name]
    result = propagate(request | {"seed": 3})
    errors = density_errors(result, law)
    assert errors.max() < LIMITS[name]
    assert_honest(result, errors)
    assert "features" not in result.diagnostics
    assert [warning.code for warning in result.warnings] == ["heavy_tails"] * (name == "heavy_tail")


def test_a_mean_field_has_an_accurate_density():
    request, law = CASES["swarm"]
    result = propagate(request | {"seed": 3, "times": [0.5], "ensemble": 4000})
    assert density_errors(result, law).max() < 0.02


@pytest.mark.parametrize("name", ["ou", "lti", "mckean_vlasov"])
def test_linear_systems_are_exact(name):
    request, law = CASES[name]
    result = propagate(request | {"seed": 1, "ensemble": 1000})
    assert density_errors(result, law).max() < 1e-9
    np.testing.assert_allclose(result.mean[0], law(result.times[0]).mean, rtol=1e-10)
    np.testing.assert_allclose(result.history.covariance[57], law(result.history.times[57]).covariance, rtol=1e-9)
    assert not result.mean_stderr.any()


def test_a_time_varying_linear_system_is_exact():
    def moments(t, y):
        return [-(1 + t) * y[0] + 2 * np.sin(3 * t), -2 * (1 + t) * y[1] + np.cos(t) ** 2]

    exact = integrate.solve_ivp(moments, (1, 4), [1, 0.1], rtol=1e-12, atol=1e-14, dense_output=True).sol
    result = propagate(sde("-(1 + t)*x + 2*sin(3*t)", "cos(t)", 1, 0.1, [1.337, 4], start_time=1, ensemble=1000))
    assert density_errors(result, lambda time: laws.normal(*exact(time))).max() < 5e-5


def test_a_chain_of_sixty_states_is_exact():
    a = np.eye(60, k=1) - np.eye(60, k=-1) - np.eye(60)
    model = {"type": "linear", "A": a, "B": np.eye(60)}
    result = propagate(
        {"model": model, "initial": {"mean": np.zeros(60), "covariance": 0}, "times": [1], "ensemble": 200}
    )
    assert density_errors(result, lambda time: laws.normal(np.zeros(60), -np.expm1(-2) / 2 * np.eye(60))).max() < 1e-9


def test_a_nearly_linear_system_keeps_one_gaussian():
    result = propagate(sde("-x - 1e-4*x^3", 1, 1, 0.1, [1]))
    assert result.diagnostics["density_source"] == ["linearised"]
    assert density_errors(result, laws.linear(-1, 1, 1, 0.1)).max() < 1e-3


def test_a_kink_on_the_mean_path_is_not_taken_for_linear():
    assert propagate(sde("-max(x, 0)", 1, 0, 0, [1])).diagnostics["density_source"] == ["fitted"]


def test_without_noise_the_values_along_the_paths_are_exact():
    """x′ = −x³ has x₀ = x / √(1 − 2tx²). With so many times, no point is run back to the start."""
    result = propagate(sde("-x^3", 0, 1, 0.25, np.linspace(0, 2, 9), ensemble=1000))
    x = result.points[-1, :, 0]
    squeeze = 1 - 4 * x**2
    exact = stats.norm(1, 0.5).logpdf(x / squeeze**0.5) - 1.5 * np.log(squeeze)
    np.testing.assert_allclose(result.log_density[-1], exact, atol=2e-3)
    assert result.density_error[-1] < 1e-3


def test_a_jump_along_a_surface_keeps_the_exact_density():
    result = propagate(sde(["v", "-sign(x) - sign(v)*v^2"], 0, [1, 0], 0.01, [2], "xv", ensemble=1000))
    assert result.diagnostics["density_source"] == ["along_paths"]


@pytest.mark.parametrize(("jump", "noise", "time"), [(1, 0, 2.6), (1, 0.01, 4), (-1, 0.01, 1.2), (0.2, 0, 1.5)])
def test_a_jump_that_the_cloud_has_left_behind_is_not_missed(jump, noise, time):
    """Crossing zero stretches the cloud by the ratio of the speeds. Afterwards the equation is linear again."""
    crossed, ratio = 2 / (2 - jump), (2 + jump) / (2 - jump)
    variance = ratio**2 * (0.01 + noise**2 * crossed) + noise**2 * (time - crossed)
    law = laws.product([laws.normal((2 + jump) * (time - crossed), variance), laws.normal(0, 1)])
    request = sde([f"2 + {jump}*sign(x)", "-y"], [noise, 2**0.5], [-2, 0], [0.01, 1], [time], "xy")
    results = [propagate(request | {"seed": seed}) for seed in (1, 2, 3)]
    error = np.mean([density_errors(one, lambda _: law) for one in results])
    assert error < 0.02
    assert np.mean([one.density_error for one in results]) == pytest.approx(error, rel=0.5)


def test_the_gaussians_keep_up_with_a_quick_force():
    """It shakes a double well to and fro."""
    place = "(x - sin(200*t)/2)"
    result = propagate(sde(f"{place} - {place}^3 + 100*cos(200*t)", 1, 0.5, 0.25, [0.05]))
    exact = laws.gradient_flow(laws.double_well, 2, 0.5, 0.25)(0.05).log_density(result.points[0] - np.sin(10) / 2)
    assert np.abs(result.log_density[0] - exact).mean() < 0.003


def test_a_short_step_from_a_gaussian_has_no_sampling_noise():
    request, law = wells(2, 2, times=[0.02])
    result = propagate(request | {"seed": 1})
    assert result.diagnostics["density_source"] == ["carried"]
    assert density_errors(result, law).max() < 0.002
    assert_honest(result, density_errors(result, law))


def test_a_state_without_noise_may_be_an_unknown_parameter():
    well = laws.gradient_flow(laws.double_well, 2, 0.5, 0.25)
    result = propagate(sde(["x - x^3", 0], [1, 0], [0.5, 3], [0.25, 4], [1], "xk"))
    assert density_errors(result, lambda time: laws.product([well(time), laws.normal(3, 4)])).max() < 0.03


def test_the_error_falls_as_the_ensemble_grows():
    request, law = wells(3, 3, times=[1])
    request = tolerant(request, 1)
    errors = [
        density_errors(propagate(request | {"ensemble": size, "seed": 1}), law)[0] for size in (1000, 10_000, 100_000)
    ]
    assert errors[0] > 1.4 * errors[1] > 1.4**2 * errors[2]


def test_the_stored_density_integrates_to_one_and_matches_the_points():
    result = propagate(with_defaults("paper_double_well") | {"seed": 1})
    x, y = np.meshgrid(np.linspace(-4, 4, 161), np.linspace(-8, 10, 91))
    assert np.exp(result.log_density_at(np.c_[x.ravel(), y.ravel()], 0.5)).sum() * 0.05 * 0.2 == pytest.approx(
        1, abs=1e-3
    )
    np.testing.assert_allclose(result.log_density_at(result.points[-1]), result.log_density[-1], atol=1e-4)
    assert result.log_density_at([[1e200, -1e200]]) == -1e300


@pytest.mark.parametrize(("size", "source"), [(16, "fitted"), (40, "carried")])
def test_many_slightly_curved_directions_add_up_in_the_error_and_bring_a_warning(size, source):
    """The candidates all miss the same shape, so the error must be seen in another way."""
    request, reference = apart(size, "-{0} - {0}^3", lambda x: x**2 / 2 + x**4 / 4, 0.1, 0.5)
    result = propagate(tolerant(request, 100) | {"ensemble": 4000})
    assert result.diagnostics["density_source"] == [source]
    assert result.density_error == pytest.approx(error_of(result, reference), rel=0.25)
    (warning,) = result.warnings
    assert warning.code == "inaccurate_density"
    assert "`ensemble`" in warning.message


def test_the_error_counts_the_bias_of_a_coarse_step():
    request, law = wells(1, 1, times=[2])
    result = propagate(request | {"step": 0.1, "seed": 1})
    assert_honest(result, density_errors(result, law))


def test_too_few_paths_give_no_density():
    result = propagate(sde("x - x^3", 1, 0, 1, [1], ensemble=5))
    assert np.isnan(result.log_density).all()
    assert [warning.code for warning in result.warnings] == ["too_few_paths"]


def test_outputs_on_many_scales_are_each_accurate():
    result = propagate(sde("3*(2 - x)", "2*sqrt(x)", 5, 0, [1e-6, 1e-3, 3]))
    errors = density_errors(result, laws.cir(3, 2, 2, 5))
    assert errors.max() < 0.035
    assert_honest(result, errors)


def test_a_linear_drift_gives_the_density_its_exact_mean():
    result = propagate(sde("3*(2 - x)", "2*sqrt(x)", 5, 0, [0.3], ensemble=4000))
    assert result.mixtures[0].moments()[0][0] == pytest.approx(2 + 3 * np.exp(-0.9), abs=0.002)


@pytest.mark.parametrize(
    ("width", "claimed", "wins"),
    [(1.0, 0.01, True), (1.0, 0.03, True), (1.0, 0.5, False), (2.0, 0.001, False)],
    ids=["smaller error", "likelier", "no evidence", "less likely"],
)
def test_a_density_replaces_another_only_on_evidence(width, claimed, wins, monkeypatch):
    """The law is standard normal. The first density is a fifth too wide, and claims an error of only 0.02."""

    def normal(spread):
        return Mixture.single(np.zeros(1), np.array([[spread**2]]))

    class TooWide(Source):
        def density(self, output, best=None):
            return Density(normal(1.2).log_density(self.simulation.returned()), 0.02, normal(1.2))

    class Other(Source):
        name = "other"
        may_decline = refines = True

        def density(self, output, best=None):
            function = Shaped(normal(width))
            logs = function.log_density(self.simulation.returned())
            return Density(logs, claimed, function=function, evaluate=function.log_density)

    monkeypatch.setattr("proxflow.densities.mixture.SOURCES", (TooWide, Other))
    result = propagate(tolerant(sde("-x", 2**0.5, 0, 1, [0.1], ensemble=2000), 0.001))
    assert result.log_density_at([0]) == pytest.approx(stats.norm(0, width if wins else 1.2).logpdf(0))
    assert ("passed_over" in result.diagnostics) != wins
