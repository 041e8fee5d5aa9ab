"""The projected density, and what a result can do with a density that is no mixture."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import laws
from benchmarks.cases import density_errors, sde, wells
from benchmarks.hard_cases import HARD_CASES, error_of, tolerant
from proxflow import Limits, RequestError, Result, propagate
from proxflow.densities.sources.fitted import Fitted
from proxflow.densities.sources.projected import FromGrid, Projected


def assert_honest(claimed, real):
    assert np.all(real / 2.5 - 2e-4 <= claimed)
    assert np.all(claimed <= 3.5 * real + 2e-4)


@pytest.fixture(params=[FromGrid, Projected], ids=["grid", "march"])
def either_way(request, monkeypatch):
    monkeypatch.setattr("proxflow.densities.mixture.SOURCES", (Fitted, request.param))


@pytest.fixture(scope="module")
def planar():
    request, law = wells(2, 2, times=[0, 1])
    return Result.from_npz(propagate(tolerant(request, 0.002) | {"seed": 1, "ensemble": 4000}).to_npz()), law


@pytest.mark.parametrize(("name", "limit"), [("fine_banana", 0.001), ("fine_cir", 0.001), ("eight_wells", 0.003)])
def test_it_is_accurate_and_says_how_accurate(name, limit):
    request, reference = HARD_CASES[name]
    result = propagate(request | {"ensemble": 4000})
    assert result.diagnostics["density_source"] == ["projected"]
    error = error_of(result, reference)
    assert error < limit
    assert_honest(result.density_error, error)
    assert not result.warnings


def test_the_estimate_sees_an_error_that_the_features_leave():
    """No smooth function has the kink that this law has."""
    result = propagate(tolerant(sde("-x - abs(x)/2", 1, 0, 0.3, [1], ensemble=4000), 1e-4))
    errors = density_errors(result, laws.gradient_flow(lambda x: x**2 / 2 + x * np.abs(x) / 4, 2, 0, 0.3))
    assert result.diagnostics["density_source"] == ["projected"]
    assert_honest(result.density_error, errors)
    assert [warning.code for warning in result.warnings] == ["tolerance_missed"]


def test_it_follows_a_switch_in_time_and_serves_times_that_are_not_checked(either_way):
    """A double well that is dragged along from t = 0.4."""
    place, times = "(x - 2*max(t - 0.4, 0))", np.sort(np.r_[np.linspace(0.1, 0.9, 9), 0.60001])
    result = propagate(tolerant(sde(f"{place} - {place}^3 + 2*(t > 0.4)", 1, 0.5, 0.25, times, ensemble=1000), 0.003))
    well = laws.gradient_flow(laws.double_well, 2, 0.5, 0.25)
    for index in (1, 3, 4, 6, 9):
        exact = well(times[index]).log_density(result.points[index] - 2 * max(times[index] - 0.4, 0))
        assert np.abs(result.log_density[index] - exact).mean() < 0.001


def test_a_projection_that_goes_wrong_leaves_the_mixture():
    request = sde(["v", "8*(1 - x^2)*v - x"], [0, 0.7], [1, 0], 0.1, [6], "xv", ensemble=3000)
    alone, tried = (propagate(tolerant(request, tolerance)) for tolerance in (100, 0.02))
    np.testing.assert_array_equal(tried.log_density, alone.log_density)
    assert "tolerance_missed" in [warning.code for warning in tried.warnings]


def test_the_result_does_not_depend_on_the_threads():
    request = wells(3, 3, times=[0.6]).request | {"seed": 1, "ensemble": 1000}
    one, three = (propagate(request, threads=count) for count in (1, 3))
    assert one.diagnostics["density_source"] == ["projected"]
    np.testing.assert_array_equal(one.log_density, three.log_density)


def test_it_is_not_kept_where_the_result_has_no_room():
    request = tolerant(wells(2, 2, times=[0.6]).request, 0.002) | {"seed": 1, "ensemble": 1000, "particles": 10}
    result = propagate(request, limits=Limits(max_result_bytes=40_000))
    assert len(result.to_npz()) <= 40_000
    assert result.diagnostics["density_source"] == ["fitted"]
    assert "too large to store" in result.diagnostics["passed_over"][0]


def test_the_stored_function_is_the_density_at_any_point(planar):
    result, law = planar
    np.testing.assert_allclose(result.log_density_at(result.points[-1]), result.log_density[-1], atol=1e-5)
    x, y = np.meshgrid(*[np.linspace(-4, 4, 81)] * 2)
    points = np.c_[x.ravel(), y.ravel()]
    found, exact = np.exp(result.log_density_at(points)), np.exp(law(1).log_density(points))
    assert np.abs(found - exact).sum() * 0.01 < 0.002


def test_far_from_the_cloud_it_is_finite_and_falls(planar):
    for angle in np.arange(0, 6.2, 0.4):
        logs = planar[0].log_density_at(np.outer(np.geomspace(3, 1e8, 60), [np.cos(angle), np.sin(angle)]))
        assert (np.diff(logs) < 0).all()


def test_a_planar_marginal_is_as_good_as_the_density(planar):
    result, law = planar
    marginal, across = result.marginal("x1"), np.linspace(-4, 4, 161)
    exact = [np.exp(law(1).log_density(np.c_[across, np.full(161, value)])).sum() * 0.05 for value in marginal.grid]
    np.testing.assert_allclose(marginal.pdf, exact, atol=1e-3)


def test_the_next_job_starts_from_the_mixture_whose_error_is_given(planar):
    result, law = planar
    start = result.as_initial()
    parts = zip(start["weights"], start["means"], start["covariances"], strict=True)
    mixed = sum(
        weight * stats.multivariate_normal(mean, spread).pdf(result.points[1]) for weight, mean, spread in parts
    )
    real = np.abs(np.log(mixed) - law(1).log_density(result.points[1])).mean()
    assert result.diagnostics["mixture_error"] == [None, pytest.approx(real, rel=0.2)]


@pytest.mark.parametrize(("most", "limit"), [(1, 0.6), (16, 0.07)])
def test_max_components_merges_the_next_start_and_keeps_its_moments(most, limit):
    request, law = wells(2, 2, times=[1])
    whole = propagate(request | {"seed": 1})
    result = Result.from_npz(propagate(tolerant(request, 0.05, max_components=most) | {"seed": 1}).to_npz())
    start, full = (
        propagate(request | {"initial": one.as_initial(), "times": [0], "ensemble": 1000}) for one in (result, whole)
    )
    assert len(result.as_initial()["weights"]) == most
    np.testing.assert_array_equal(result.log_density_at([0.3, 1]), whole.log_density_at([0.3, 1]))
    np.testing.assert_allclose(start.covariance, full.covariance, atol=1e-9)
    real = np.abs(start.log_density_at(whole.points[0]) - law(1).log_density(whole.points[0])).mean()
    assert real < limit
    assert result.diagnostics["mixture_error"] == [pytest.approx(real, rel=0.3)]


@pytest.mark.parametrize(
    "option", [{"tolerance": 0}, {"tolerance": "low"}, {"max_components": 0}, {"max_components": 2.5}]
)
def test_a_bad_option_is_named(option):
    with pytest.raises(RequestError, match=f"/method/{next(iter(option))}"):
        propagate(sde("-x", 1, 0, 1, [1], method={"type": "mixture", **option}))


def test_it_follows_a_narrow_pulse(either_way):
    """The pulse drags a double well along by a known distance."""
    pulse, moved = "exp(-((t - 0.6)/0.02)^2)/0.02/sqrt(pi)", "(1 + erf((t - 0.6)/0.02))/2"
    place = f"(x - {moved})"
    result = propagate(tolerant(sde(f"{place} - {place}^3 + {pulse}", 1, 0.5, 0.25, [1], ensemble=1000), 0.003))
    exact = laws.gradient_flow(laws.double_well, 2, 0.5, 0.25)(1).log_density(result.points[0] - 1)
    assert np.abs(result.log_density[0] - exact).mean() < 0.001
    assert result.density_error < 0.001


def test_mass_that_flows_in_at_an_edge_counts_as_error():
    """On Feller's boundary the equation for the density has a second solution, which no path follows."""
    request = tolerant(sde("0.5*(0.04 - x)", "0.2*sqrt(x)", 0.03, 0, [0.5]), 0.005)
    results = [propagate(request | {"seed": seed}) for seed in (1, 2, 3)]  # One seed's error is 0.003 to 0.04.
    error = np.mean([density_errors(one, laws.cir(0.5, 0.04, 0.2, 0.03)) for one in results])
    assert error < 0.02
    assert_honest(np.mean([one.density_error for one in results]), error)
