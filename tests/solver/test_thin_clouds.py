"""Clouds that little or no noise smooths."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.cases import sde
from benchmarks.hard_cases import error_of, halo, orbit
from proxflow import Result, UnavailableError, propagate


def stored(request):
    return Result.from_npz(propagate(request).to_npz())


@pytest.mark.parametrize("case", [orbit(3, 1e-9), halo(0)])
def test_an_orbit_has_its_density_at_fresh_points(case):
    result = stored(case.request | {"ensemble": 1000, "particles": 100})
    assert error_of(result, case.reference) < 1e-3
    assert result.density_error < 1e-3
    np.testing.assert_allclose(result.log_density_at(result.points[0]), result.log_density[0], atol=1e-5)
    assert not result.warnings


def test_with_no_noise_the_density_is_exact_anywhere_and_zero_where_no_path_leads():
    """x′ = −x³ has x₀ = x / √(1 − 2tx²)."""
    result, x = stored(sde("-x^3", 0, 1, 0.25, [0, 2], ensemble=1000)), np.linspace(-0.45, 0.49, 30)
    squeeze, start = 1 - 4 * x**2, stats.norm(1, 0.5)
    np.testing.assert_allclose(
        result.log_density_at(x), start.logpdf(x / squeeze**0.5) - 1.5 * np.log(squeeze), atol=1e-6
    )
    np.testing.assert_allclose(result.log_density_at(x, 0), start.logpdf(x))
    assert result.log_density_at([0.51, -7, 1e200]).tolist() == [-1e300] * 3


def test_the_way_back_reads_inputs_and_switches_and_any_start():
    """The input and the switch add 3 to x by t = 2, at a rate that k scales."""
    request = sde(["k*(u + (t > 1.5))", 0], 0, [0, 0], 1, np.linspace(0.1, 2, 20), "xk", ensemble=200)
    request["model"]["inputs"] = {"u": {"times": [0, 1, 2], "values": [0, 2, 1]}}
    laws = {"x": {"type": "normal", "mean": 0, "std": 0.1}, "k": {"type": "uniform", "lower": 1, "upper": 3}}
    found = stored(request | {"initial": {"type": "independent", "laws": laws}}).log_density_at([[6.1, 2], [9.3, 3.1]])
    assert found == pytest.approx([stats.norm(0, 0.1).logpdf(0.1) - np.log(2), -1e300])


def test_a_flow_that_cannot_be_run_backward_says_so():
    result = propagate(sde(["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"], 0, [1, 1, 20], 1, [5], "xyz", ensemble=200))
    assert np.isfinite(result.log_density).all()
    assert result.as_initial()["type"] == "particles"
    with pytest.raises(UnavailableError, match="run backward"):
        result.log_density_at([1, 1, 20])


def test_an_orbit_is_chained_without_losing_its_density():
    (request, reference), first = orbit(2, 0), orbit(1, 0).request
    half = stored(first | {"ensemble": 1000})
    result = propagate(request | {"initial": half.as_initial(), "start_time": first["times"][0], "ensemble": 1000})
    assert error_of(result, reference) == pytest.approx(half.diagnostics["mixture_error"][0], abs=0.005)
    assert error_of(result, reference) < 0.02


def bent_by_noise(points, noise):
    """Given the path of x, y is Gaussian, so the density is an average over Brownian bridges."""
    generator, shares = np.random.default_rng(0), np.linspace(0, 1, 33)
    walks = np.cumsum(np.c_[np.zeros(1000), generator.standard_normal((1000, 32))], axis=1) * noise / 32**0.5
    bridges, draws, variance = walks - shares * walks[:, -1:], generator.standard_normal((1000, 1)), 1 + noise**2
    for x, y in points:
        paths = (x / variance + draws * noise / variance**0.5) * (1 - shares) + x * shares + bridges
        logs = stats.norm.logpdf(y, 30 * np.trapezoid(paths**2, shares), 0.1)
        yield stats.norm.logpdf(x, 0, variance**0.5) + special.logsumexp(logs) - np.log(1000)


def test_the_error_from_noise_that_differs_between_paths_is_known():
    result = propagate(sde([0, "30*x^2"], [8e-4, 0], [0, 0], [1, 0.01], [1], "xy", ensemble=2000, particles=300))
    real = np.abs(result.log_density[0] - list(bent_by_noise(result.points[0], 8e-4))).mean()
    assert result.diagnostics["density_source"] == ["pulled_back"]
    assert 0.01 < real < 0.05
    assert result.density_error == pytest.approx(real, rel=0.5)


def test_a_shift_that_the_noise_gives_on_a_bent_flow_is_not_overlooked():
    """y − t·x² keeps its law, though Itô's drift alone would move it."""
    request = sde([0, "x^2 + 0.0009*t"], [[0.03], ["0.06*t*x"]], [0, 0], [1, 1e-4], [2], "xy", ensemble=2000)
    result = propagate(request)
    x, y = result.points[0].T
    exact = stats.norm(0, 1.0018**0.5).logpdf(x) + stats.norm(0, 0.01).logpdf(y - 2 * x**2)
    assert 0.4 < result.density_error[0] / np.abs(result.log_density[0] - exact).mean() < 2.5


def test_the_errors_of_the_paths_do_not_refute_an_exact_density():
    drift = ["-0.1*x - 3*(x^2 + y^2)*y", "-0.1*y + 3*(x^2 + y^2)*x"]
    result = propagate(sde(drift, 1e-6, [1, 0], 0.01, [6], "xy", ensemble=4000))
    ends = result.points[0] @ [1, 1j]
    starts = ends * np.exp(0.6 - 15j * np.abs(ends) ** 2 * np.expm1(1.2))
    exact = stats.norm(1, 0.1).logpdf(starts.real) + stats.norm(0, 0.1).logpdf(starts.imag) + 1.2
    np.testing.assert_allclose(result.log_density[0], exact, atol=1e-3)


def test_a_marginal_with_no_noise_keeps_to_a_law_that_spans_decades():
    request = sde(["-k*x", 0], 0, [1, 1], [1e-4, 0.09], [25], "xk", ensemble=4000)
    found, levels = propagate(request).marginal("x"), np.array([0.05, 0.5, 0.95])
    shares = np.interp(np.r_[0, np.exp(-25 + 7.5 * special.ndtri(levels))], found.grid, found.cdf)
    np.testing.assert_allclose(shares, np.r_[0, levels], atol=0.04)
