"""Requests on which a solver could give a plausible wrong number. Each must be right, warn, or fail."""

import numpy as np
import pytest

from benchmarks import laws
from benchmarks.cases import density_errors, sde
from proxflow import DivergedError, propagate


def gradient(potential, mean, covariance, times, interaction=None, **rest):
    model = {"type": "gradient", "states": ["x"], "potential": potential, "beta": 1, "interaction": interaction}
    return {"model": model, "initial": {"mean": mean, "covariance": covariance}, "times": times, "seed": 1} | rest


def codes(result):
    return {warning.code for warning in result.warnings}


def test_a_narrow_barrier_is_not_stepped_through():
    request = gradient("x^2/2 + 20*exp(-(x/0.015)^2)", -0.5, 0.0025, [0.25], method="samples", ensemble=128)
    assert (propagate(request).points > 0).mean() < 0.01


@pytest.mark.parametrize(
    ("request_", "warned"),
    [
        (gradient("where(abs(x) < 1, 0, 1000)", 0, 0.01, [1]), True),
        (gradient("x^2/2 + 5*(x > 0)", 0, 0, [1]), True),
        (sde(0, "1 + (x > 0)", 0, 0, [1], calculus="stratonovich"), True),
        (sde(0, "1 + (x > 0)", 0, 0, [1]), False),
        (gradient("where(abs(x) < 0.3, x^2/2, 0.3*abs(x) - 0.045)", 0.3, 0, [1]), False),
        (gradient("x^2*(1 + (t > 0.5))", 0, 1, [1]), False),
    ],
)
def test_a_jump_that_a_derivative_drops_is_warned_about(request_, warned):
    assert (
        "jump_ignored" in codes(propagate(request_ | {"method": "samples", "ensemble": 200, "step": 0.01}))
    ) == warned


@pytest.mark.parametrize("jump", ["sign(x)", "x/abs(x)", "x/sqrt(x^2)", "abs(x)/x"])
def test_a_jump_in_a_noise_free_drift_however_it_is_spelled(jump):
    result = propagate(sde(f"2 + {jump}", 0, -2, 0.01, [4], ensemble=5000))
    assert density_errors(result, lambda time: laws.normal(6, 0.09))[0] < 0.06


def test_the_envelope_of_many_narrow_kernels_is_not_passed_off_as_their_density():
    initial = {"type": "particles", "points": np.random.default_rng(0).standard_normal((5000, 2))}
    result = propagate(sde([0, 0], 0.01, 0, 0, [1], "xy", initial=initial))
    assert 0.5 < result.density_error[0] < 3
    assert "inaccurate_density" in codes(result)


def test_the_error_of_the_mean_counts_paths_that_move_together():
    """Each run's is a scatter, and good to 18%."""
    request = gradient("0", 0, 0, [2], "2*x^2 + x^4", ensemble=500, method="samples", step=0.02)
    errors = [propagate(request | {"seed": seed}).mean_stderr[0, 0] for seed in range(16)]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.sqrt(2 * 2 / 500), rel=0.12)


def test_quantiles_of_given_points_are_among_them():
    initial = {"type": "particles", "points": [0, 100], "weights": [0.99, 0.01]}
    assert propagate(sde(0, 0, 0, 0, [1], initial=initial, quantiles=[0.9, 0.995])).quantiles.tolist() == [[[0], [100]]]


def test_a_guarded_root_has_a_slope():
    result = propagate(sde("1 - x + sqrt(max(x, 0))", 0, -1, 0.01, [0.1]))
    assert density_errors(result, lambda time: laws.normal(1 - 2 * np.exp(-time), 0.01 * np.exp(-2 * time)))[0] < 1e-6


def test_a_central_path_with_no_slope_falls_back_to_a_fit():
    drift = [f"-{name}*(1 + sqrt(x^2 + y^2))" for name in "xy"]
    assert np.isfinite(propagate(sde(drift, 0.001, [0, 0], 1e-6, [1], "xy", ensemble=2000)).log_density).all()


@pytest.mark.parametrize(
    "request_",
    [
        sde("-x*sqrt(0.95 - t)", 1, 1, 1, [1], step=0.1),
        sde("sqrt(0.999 - t)", 1, 1, 1, [1]),
        sde("x", 1, 1, 1, [1000], integrator="implicit", step=10),
    ],
)
def test_exact_moments_that_are_not_finite_fail(request_):
    with pytest.raises(DivergedError, match="t = "):
        propagate(request_ | {"ensemble": 200})


def test_no_returned_point_is_negative_unless_a_warning_says_so():
    request = sde("3*(2 - x)", "2*sqrt(x)", 1, 0, np.linspace(0.05, 1, 20), method="samples", particles=20_000)
    result = propagate(request)
    assert result.points.min() > 0 or "negative_root" in codes(result)
