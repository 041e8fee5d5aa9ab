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


def test_on_a_circle_waves_are_exact_and_the_rest_acts_the_shorter_way_round():
    job, weights = request("-cos(x) + exp(-abs(x)^1.5)", 1), np.full(1500, 1 / 1500)
    job["model"]["boundaries"] = {"x": {"type": "periodic", "lower": 0, "upper": "2*pi"}}
    points = np.random.default_rng(0).gamma(4, 0.5, (1, 1500)) % (2 * np.pi)
    system = read_scenario(read_request(job), Limits()).system
    arcs = (points.T - points + np.pi) % (2 * np.pi) - np.pi
    rest = 1.5 * np.sign(arcs) * np.abs(arcs) ** 0.5 * np.exp(-(np.abs(arcs) ** 1.5)) @ weights
    found = system.coefficients(points, system.values(0, points, weights))[0]
    assert np.linalg.norm(found + np.sin(arcs) @ weights - rest) < 0.05 * np.linalg.norm(rest)


def test_the_field_follows_the_weights():
    initial = {"type": "particles", "points": [0, 10], "weights": [9, 1]}
    result = propagate(request("5*x^2", 1, initial=initial, times=[2], method="samples", ensemble=2000))
    assert result.points[0, :, 0] == pytest.approx([1, 1], abs=1.2)


def test_a_singular_interaction_runs_from_a_point():
    result = propagate(request("sqrt(x^2 + y^2)", initial={"mean": [0, 0], "covariance": 0}, ensemble=256))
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


def crowd(drift, averages, diffusion=0.3, **rest):
    model = {"type": "sde", "states": ["x", "v", "g"], "drift": drift, "diffusion": diffusion, "averages": averages}
    laws = {"x": {"type": "normal", "mean": 0, "std": 1}, "v": {"type": "uniform", "lower": 0, "upper": 2}}
    initial = {"type": "independent", "laws": laws | {"g": {"type": "empirical", "values": [0.1, 0.7]}}}
    return {"model": model, "initial": initial, "times": [1], "method": "samples", "seed": 1} | rest


@pytest.mark.parametrize(
    ("text", "pairs", "tolerance"),
    [
        ("(other.x - x)^3*other.g/(1 + v^2)", lambda x, v, g, X, V, G: (X - x) ** 3 * G / (1 + v**2), 1e-9),
        ("sin(other.x - 2*x + t) + exp(v - other.v)", lambda x, v, g, X, V, G: np.sin(X - 2 * x) + np.exp(v - V), 1e-9),
        ("abs(other.x - center)", lambda x, v, g, X, V, G: np.abs(X - X.mean()) + 0 * x, 1e-9),
        ("other.square", lambda x, v, g, X, V, G: V**2 + 0 * x, 1e-9),
        ("other.v*(other.g == g)", lambda x, v, g, X, V, G: V * (g == G), 1e-6),
        ("(other.v - v)/(1 + (other.x - x)^2)", lambda x, v, g, X, V, G: (V - v) / (1 + (X - x) ** 2), 0.005),
        ("(other.g == g)*exp(-(other.x - x)^2)", lambda x, v, g, X, V, G: (g == G) * np.exp(-((X - x) ** 2)), 0.01),
    ],
)
def test_an_average_matches_the_sum_over_pairs(text, pairs, tolerance):
    job, rng = crowd(["pull", 0, 0], {"pull": text, "center": "other.x"}), np.random.default_rng(0)
    job["model"]["definitions"] = {"square": "v^2"}
    points = np.array([1000 + rng.gamma(4, 0.5, 1500), rng.normal(size=1500), rng.choice([0.1, 0.7], 1500)])
    points[1] += points[0] - 1000
    system = read_scenario(read_request(job), Limits()).system
    found = system.coefficients(points, system.values(0, points, np.full(1500, 1 / 1500)))[0]
    exact = pairs(*points[:, :, None], *points[:, None]).mean(axis=1)
    assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


def test_a_flock_with_no_noise_closes_on_its_mean_velocity():
    result = propagate(crowd(["v", "2*(heading - v)", 0], {"heading": "other.v"}, diffusion=0, ensemble=4000))
    assert result.std[0, 1] == pytest.approx(np.exp(-2) / np.sqrt(3), rel=0.03)


def test_rates_follow_the_field_between_events():
    """Each is infected at a rate in proportion to the infected share, which then grows logistically."""
    model = {"type": "sde", "states": ["i"], "drift": [0], "diffusion": 0, "averages": {"share": "other.i"}}
    model["events"] = {"catch": {"rate": "3*share*(1 - i)", "then": {"i": 1}}, "half": {"when": "share > 0.5"}}
    initial = {"type": "independent", "laws": {"i": {"type": "empirical", "values": [0, 1], "weights": [9, 1]}}}
    result = propagate({"model": model, "initial": initial, "times": [1], "method": "samples", "seed": 1})
    assert abs(result.mean[0, 0] - 1 / (1 + 9 * np.exp(-3))) < 4 * result.mean_stderr[0, 0] < 0.06
    assert result.events["half"].first_time[0] == pytest.approx(np.log(9) / 3, abs=0.04)


SHARED = {
    "closing": (["center - x", 0, 0], 0.01, 8),
    "unstable": (["1.5*center - x - 0.3*sin(x)", 0, 0], 1, 6),
    "held": (["-center - x - x^3", 0, 0], 1, 2),
}


@pytest.mark.parametrize(("drift", "noise", "time"), SHARED.values(), ids=SHARED)
def test_standard_errors_match_the_scatter_between_seeds(drift, noise, time):
    job = crowd(drift, {"center": "other.x"}, [noise, 0, 0], times=[time], ensemble=1024, step=time / 40)
    job |= {"quantiles": [0.8], "expectations": {"right": "x > 0"}}
    job["model"]["events"] = {"late": {"when": "x > 0", "from": 0.95 * time, "record": {"where": "x"}}}
    rows = []
    for seed in range(24):
        result = propagate(job | {"seed": seed})
        right, late = result.expectations["right"], result.events["late"]
        values = result.mean[0, 0], result.quantiles[0, 0, 0], right.value[0], late.probability[0]
        errors = result.mean_stderr[0, 0], result.quantile_stderr[0, 0, 0], right.stderr[0], late.probability_stderr[0]
        rows.append((values, errors))
    values, errors = np.transpose(rows, (1, 0, 2))
    ratios = values.std(axis=0, ddof=1) / np.sqrt((errors**2).mean(axis=0))
    # A field that pulls the mean back makes it surer than independent paths, whose error is kept as a floor.
    assert (ratios < 1.4).all() and (ratios > (0.4 if "-center" in drift[0] else 0.65)).all(), ratios


def test_a_fast_state_that_follows_the_others_stays_stable_in_the_replicas():
    job = crowd(["center/2 - x", "500*(x - v)", 0], {"center": "other.x"}, [1, 0, 0], step=0.001, ensemble=512)
    errors = propagate(job).mean_stderr[0]
    assert errors[1] == pytest.approx(errors[0], rel=0.1) and errors[0] < 0.08


def test_the_density_s_error_counts_the_shared_noise():
    model = {"type": "gradient", "states": ["x"], "potential": "0", "interaction": "x^2/2 + 1e-9*x^4", "beta": 1000}
    job = {
        "model": model,
        "initial": {"type": "independent", "laws": {"x": {"type": "uniform", "lower": -1, "upper": 1}}},
    }
    real, stated, x = [], [], np.random.default_rng(0).normal(0, 1000**-0.5, 400)
    for seed in range(20):
        result = propagate(job | {"times": [7], "seed": seed, "ensemble": 2000, "step": 0.05})
        real.append(np.abs(result.log_density_at(x) - (np.log(1000 / 2 / np.pi) - 1000 * x**2) / 2).mean())
        stated.append(result.density_error[0])
    assert 0.5 < np.linalg.norm(real) / np.linalg.norm(stated) < 2, (real, stated)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"drift": ["other.x", 0, 0]}, "/model/drift/0: 'other.x' at character 1 can stand only in `model.averages`"),
        ({"averages": {"center": "x"}}, "/model/averages/center: Must read the other path"),
        ({"averages": {"center": "other.q"}}, "Unknown name 'other.q'"),
        ({"averages": {"center": "other.x - center"}}, "/model/averages/center: Is defined by itself"),
        ({"boundaries": {"x": {"type": "reflecting", "lower": "center"}}}, "A wall cannot depend on `averages`"),
    ],
)
def test_a_misplaced_average_is_refused_by_name(change, words):
    job = crowd(["center", 0, 0], {"center": "other.x"})
    with pytest.raises(RequestError, match=words):
        propagate(job | {"model": job["model"] | change})
