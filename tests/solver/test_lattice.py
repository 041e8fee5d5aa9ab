"""The grid that is tried first for a fine density in one or two states."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import laws
from benchmarks.cases import banana, density_errors, sde, wells
from benchmarks.hard_cases import tolerant
from proxflow import Limits, propagate
from proxflow.densities.projection.finite_differences import DensityGrid, fields_of
from proxflow.paths.forcing import Forcing
from proxflow.requests.reading import read_request
from proxflow.requests.scenario import read_scenario


def distance(request, law, box, counts):
    """In total variation, twice over, at the last time."""
    scenario, end = read_scenario(read_request(request), Limits()), request["times"][-1]
    forcing = Forcing(scenario.system, 0, end)
    grid = DensityGrid(scenario, fields_of(scenario.system), forcing, np.array(box, float), np.array(counts))
    grid.advance(end)
    return np.abs(grid.values - np.exp(law(end).log_density(grid.points.T))).sum() * grid.cell


def test_it_converges_at_a_high_order_with_correlated_noise():
    noise = [[1, 0], [-0.6, 0.7]]
    request = sde(["y - x", "-x - y/2"], noise, [1, 0], 0.4, [0.7], "xy")
    law = laws.linear([[-1, 1], [-1, -0.5]], noise, [1, 0], 0.4 * np.eye(2))
    coarse, fine = (distance(request, law, [[-4, 5], [-5, 4.5]], [count, count + 3]) for count in (30, 45))
    assert fine < 5e-5
    assert coarse > 1.5**6 * fine


def test_noise_that_depends_on_the_state_leads_to_the_law_at_rest():
    request, law = banana(0.1, 0, [9])
    request["initial"]["covariance"] = 1
    assert distance(request, law, [[-5.5, 5.5], [-5.5, 7]], [32, 36]) < 1e-4


@pytest.mark.parametrize("size", [1, 2])
def test_a_job_reaches_its_tolerance_and_says_how_closely(size):
    request, law = wells(size, size)
    result = propagate(tolerant(request, 0.002) | {"seed": 1, "ensemble": 2000})
    errors = density_errors(result, law)
    assert all(result.diagnostics["lattice_nodes"])
    assert errors.max() < 3e-4
    assert (errors < 2 * result.density_error).all() and result.density_error.max() < 5e-4


def test_a_start_that_is_too_narrow_for_it_is_marched():
    request = wells(1, 1, variance=1e-6, times=[1]).request
    result = propagate(tolerant(request, 0.002) | {"seed": 1, "ensemble": 2000})
    assert "projection_steps" in result.diagnostics and "lattice_nodes" not in result.diagnostics


def test_the_error_covers_a_mode_that_the_pilot_may_miss():
    """It holds 0.15% of the mass, so far out that the drift is constant."""
    start = {"type": "gaussian_mixture", "weights": [0.9985, 0.0015], "means": [[0], [30]], "covariances": [0.3, 0.3]}
    request = tolerant(sde("tanh(x)", 1, 0, 0, [1], initial=start), 0.002)
    far = stats.norm(31, 1.3**0.5).ppf(np.linspace(0.05, 0.95, 10))
    for seed in range(2):
        result = propagate(request | {"seed": seed})
        gaps = result.log_density_at(far[:, None]) - np.log(0.0015) - stats.norm(31, 1.3**0.5).logpdf(far)
        assert 0.0015 * np.abs(gaps).mean() < 2 * result.density_error[0]
