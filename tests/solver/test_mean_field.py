"""The convolution with the ensemble, against the sum over all pairs."""

import numpy as np
import pytest

from proxflow import Limits, RequestError, propagate
from proxflow.requests.reading import read_request
from proxflow.requests.scenario import read_scenario


def request(interaction, size=2, **rest):
    model = {
        "type": "gradient",
        "states": list("xy"[:size]),
        "potential": "0",
        "beta": 1,
        "interaction": interaction,
    }
    return {
        "model": model,
        "initial": {"mean": [1] * size, "covariance": 1},
        "times": [0.1],
        "seed": 1,
    } | rest


@pytest.mark.parametrize(
    ("interaction", "slopes", "tolerance"),
    [
        ("(x^2 + y^2)^2/4 + x*y", lambda v: (v**2).sum(axis=0) * v + v[::-1], 1e-10),
        ("exp(-x^2 - y^2)", lambda v: -2 * v * np.exp(-(v**2).sum(axis=0)), 0.03),
        ("sqrt(x^2 + y^2)", lambda v: v / np.maximum(np.linalg.norm(v, axis=0), 1e-300), 0.02),
        ("-cos(x)", np.sin, 0.001),
    ],
)
def test_the_pull_matches_the_sum_over_pairs(interaction, slopes, tolerance):
    size, rng = 1 + ("y" in interaction), np.random.default_rng(0)
    points, weights = 100 + rng.gamma(4, 0.5, (size, 1500)), rng.dirichlet(np.full(1500, 3))
    system = read_scenario(read_request(request(interaction, size)), Limits()).system
    found = system.coefficients(points, system.values(0, points, weights))
    exact = -slopes(points[:, :, None] - points[:, None]) @ weights
    assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


def test_the_field_follows_the_weights():
    initial = {"type": "particles", "points": [0, 10], "weights": [9, 1]}
    result = propagate(request("5*x^2", 1, initial=initial, times=[2], method="samples", ensemble=2000))
    assert result.points[0, :, 0] == pytest.approx([1, 1], abs=1.2)


def test_a_singular_interaction_runs_from_a_point():
    result = propagate(request("sqrt(x^2 + y^2)", initial={"mean": [0, 0], "covariance": 0}, ensemble=400))
    assert 0.1 < result.covariance[0, 0, 0] < 0.2


def test_an_interaction_narrower_than_the_groups_warns():
    result = propagate(request("0.001*exp(-1e4*x^2)", 1, method="samples", ensemble=2000, step=0.01))
    assert "coarse_mean_field" in {warning.code for warning in result.warnings}


@pytest.mark.parametrize("interaction", ["x", "x^3 + x^2", "exp(-(x - 1e-9)^2/1e-18)", "x*y^2", "log(x)"])
def test_an_interaction_must_be_even(interaction):
    with pytest.raises(RequestError, match="/model/interaction: Must be even"):
        propagate(request(interaction))


def test_the_kernel_that_takes_the_field_gives_what_single_steps_do(monkeypatch):
    model = {"type": "gradient", "states": ["x", "y"], "potential": "x^2 + t*y", "beta": 2, "interaction": "(x*y)^2"}
    request = {"model": model, "initial": {"mean": [1, 2], "covariance": 0.5}, "times": [0.1, 0.3], "seed": 1}
    request |= {"step": 0.005, "ensemble": 1000}
    together = propagate(request)
    monkeypatch.setattr("proxflow.paths.ensemble.THREAD_WORK", 1)
    apart = propagate(request)
    np.testing.assert_allclose(together.points, apart.points, rtol=1e-10)
    np.testing.assert_allclose(together.history.covariance, apart.history.covariance, rtol=1e-10)
    np.testing.assert_allclose(together.log_density, apart.log_density, atol=1e-4)
