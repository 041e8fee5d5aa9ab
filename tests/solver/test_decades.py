"""Laws that crowd towards an edge."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks import laws
from benchmarks.cases import density_errors, sde
from proxflow import Result, propagate


def logit_normal(points):
    x = (points - 2) / 3
    return stats.norm(0, 3).logpdf(special.logit(x)) - np.log(3 * x * (1 - x))


@pytest.mark.parametrize(
    ("request_", "exact", "beyond"),
    [
        (sde(0, "x", 100, 0, [9]), stats.lognorm(3, scale=100 * np.exp(-4.5)).logpdf, [0, -1e-9]),
        (sde(0, "1 - x", 0, 0, [9]), lambda x: stats.lognorm(3, scale=np.exp(-4.5)).logpdf(1 - x), [1, 2]),
        (sde("(x - 2)*(5 - x)*(7 - 2*x)/18", "(x - 2)*(5 - x)/3", 3.5, 0, [9]), logit_normal, [1.9, 5.1]),
    ],
)
def test_a_law_that_spans_decades_is_accurate_and_has_no_mass_beyond_its_edge(request_, exact, beyond):
    result = Result.from_npz(propagate(request_ | {"ensemble": 4000, "quantiles": [0.1, 0.5, 0.9]}).to_npz())
    points, marginal = result.points[0, :, 0], result.marginal("x")
    assert np.abs(result.log_density[0] - exact(points)).mean() < 0.02
    np.testing.assert_allclose(result.log_density_at(points), result.log_density[0], atol=1e-4)
    assert result.log_density_at(beyond).tolist() == [-1e300] * 2
    assert np.isfinite(exact(marginal.grid)).all()
    np.testing.assert_allclose(
        np.interp(result.quantiles.ravel(), marginal.grid, marginal.cdf), [0.1, 0.5, 0.9], atol=0.025
    )


def test_it_can_start_the_next_job():
    first = propagate(sde(0, "x", 1, 0, [4], ensemble=4000))
    result = propagate(sde(0, "x", 1, 0, [5], start_time=4, initial=first.as_initial()))
    assert result.points.min() > 0
    assert density_errors(result, laws.geometric(0, 1, 1)) < 0.03


def test_an_edge_that_paths_reach_has_an_honest_error():
    result = propagate(sde("0.3 - x", "sqrt(x)", 0.5, 0, [2], method={"type": "mixture", "tolerance": 0.1}))
    error = density_errors(result, laws.cir(1, 0.3, 1, 0.5))
    assert error < 0.07
    assert result.density_error == pytest.approx(error, rel=0.5)


def test_a_fit_in_the_states_is_cut_off_at_a_slanted_edge_and_still_integrates_to_one():
    noise = "0.7*sqrt(x + y)"
    result = propagate(sde(["0.6 - x - y", 0], [[noise, -1], [0, 1]], [0.3, 0], 0, [1], "xy", ensemble=4000))
    gaps, y = np.meshgrid((np.arange(-20, 200) + 0.5) * 0.02, np.linspace(-5, 5, 41))
    density = np.exp(result.log_density_at(np.c_[(gaps - y).ravel(), y.ravel()])).reshape(y.shape)
    assert not density[gaps < 0].any()
    assert density.sum() * 0.02 * 0.25 == pytest.approx(1, abs=0.002)


def test_merged_gaussians_keep_clear_of_the_edge():
    request = sde(0, "x", 1, 0, [1], ensemble=2000, method={"type": "mixture", "max_components": 12})
    start = propagate(request).as_initial()
    means, spreads = np.ravel(start["means"]), np.sqrt(np.ravel(start["covariances"]))
    assert len(means) <= 12
    assert (means > 5 * spreads).all()
    assert means @ start["weights"] == pytest.approx(1, abs=0.05)
