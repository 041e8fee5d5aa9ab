"""Extremes, recorded values, regions, the entropy, a copula and the density of some states, against closed forms."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats

from proxflow import RequestError, Result, SolveError, propagate

UNIFORM = {"type": "uniform", "lower": 0, "upper": 1}


def job(drift, diffusion, mean=0, covariance=0, times=1, model=None, **rest):
    states = list("xyz"[: len(drift)])
    model = {"type": "sde", "states": states, "drift": drift, "diffusion": diffusion} | (model or {})
    initial = {"mean": mean, "covariance": covariance}
    return {"model": model, "initial": initial, "times": times, "method": "samples", "seed": 1} | rest


def extreme(request, **asked):
    request["model"]["extremes"] = {"e": asked}
    return propagate(request | {"expectations": {"e": "e"}, "quantiles": [0.01, 0.5]}).expectations["e"]


def assert_near(estimate, right, slack=0.0):
    assert abs(np.ravel(estimate.value)[-1] - right) < 4 * np.ravel(estimate.stderr)[-1] + slack


def test_the_peak_of_a_diffusion_needs_no_short_steps():
    assert_near(extreme(job([0], 1, step=0.25), max="x"), np.sqrt(2 / np.pi))
    assert_near(extreme(job([0], 1), max="abs(x)"), np.sqrt(np.pi / 2), 0.005)
    assert_near(extreme(job(["x/2"], ["x"], mean=1), min="x"), 2 * np.exp(0.5) * stats.norm.sf(1), 0.003)


def test_the_least_distance_of_a_path_that_crosses_is_zero():
    found = extreme(job([0], 1, mean=1), min="abs(x)")
    assert_near(found, 1 - 2 * (stats.norm.pdf(0) - stats.norm.pdf(1) + stats.norm.sf(1)), 0.003)
    assert found.quantiles[0, 0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("text", ["hypot(x, y)", "sqrt(x^2 + y^2)", "-exp(-(x^2 + y^2)/1e-6)"])
def test_a_near_miss_between_two_steps_is_found(text):
    found = extreme(job([7000, 0], 0, mean=[-3333, 0.001]), min=text)
    assert found.value[0] == pytest.approx(0.001 if "exp" not in text else -np.exp(-1), rel=1e-3)


def test_the_peak_of_a_swing_with_noise_on_its_velocity():
    found = extreme(job(["y", "-x"], [0, 1e-4], mean=[0, 97], times=3), max="x")
    assert found.value[0] == pytest.approx(97, abs=1e-4)


def test_an_extreme_keeps_to_the_walls_and_agrees_with_a_level_on_each_path():
    model = {"boundaries": {"x": {"type": ["reflecting", "absorbing"], "lower": -0.3, "upper": 1}}}
    model["extremes"] = {"top": {"max": "x"}, "low": {"min": "x"}}
    asked = {"beyond": "top > 1 or low < -0.3", "differ": "(top >= 1) != x_upper"}
    found = propagate(job([0], 1, model=model, expectations=asked, step=0.02)).expectations
    assert found["beyond"].value == found["differ"].value == 0


def test_an_extreme_sees_both_sides_of_a_reset_and_ends_with_the_path():
    events = {"dose": {"at": 0.5, "then": {"x": "x + 2"}}, "empty": {"at": 0.75, "then": {"x": -1}}}
    assert extreme(job([1], 0, model={"events": events}), max="x").value == pytest.approx(2.75)
    assert extreme(job([1], 0, model={"events": events}), min="x").value == pytest.approx(-1)
    assert extreme(
        job([1], 0, model={"events": {"end": {"when": "x > 0.4", "then": "stop"}}}), max="x + t"
    ).value == pytest.approx(0.8)


def test_the_longest_queue():
    events = {"come": {"rate": 1, "then": {"x": "x + 1"}}, "go": {"rate": 1, "then": {"x": "x - 1"}}}
    levels = np.arange(1, 40)
    right = (stats.skellam.sf(levels - 1, 3, 3) + stats.skellam.sf(levels, 3, 3)).sum()
    assert_near(extreme(job([0], 0, times=3, model={"events": events}), max="x"), right)


def test_a_filter_keeps_the_peak_of_a_bridge():
    seen = {"function": "x", "covariance": 0.003, "times": [1], "values": [0]}
    assert_near(extreme(job([0], 1, observations=seen), max="x"), np.sqrt(np.pi / 8), 0.005)


def test_an_extreme_that_is_not_finite_fails_by_name():
    with pytest.raises(SolveError, match="The expectation 'e' is not finite"):
        extreme(job([0], 1), max="log(x)")


@pytest.mark.parametrize("then", [None, "stop", {"x": 0, "y": 100}])
def test_values_are_recorded_at_the_first_firing(then):
    record = {"time": "t", "side": "y", "level": "x", "low": "low"}
    model = {"events": {"gate": {"when": "x >= 1", "then": then, "record": record}}, "extremes": {"low": {"min": "x"}}}
    event = propagate(job([1, 0.5], 1, times=20, model=model, quantiles=[0.5], ensemble=8000)).events["gate"]
    found = event.recorded
    assert_near(found["time"], 1, 0.01)
    assert_near(found["side"], 0.5, 0.01)
    assert_near(found["low"], (1 - np.exp(-2)) / 2 * np.log(1 - np.exp(-2)) * np.exp(2), 0.01)
    assert found["time"].quantiles[0] == pytest.approx(stats.invgauss.median(1), abs=0.04)
    np.testing.assert_allclose(found["level"].points, np.where(np.isnan(event.first_time), np.nan, 1))
    np.testing.assert_allclose(found["time"].points, event.first_time)


def test_a_record_is_of_the_paths_on_which_the_event_fired():
    events = {"leak": {"rate": 0.5, "then": {"x": 9}, "record": {"x": "x"}}, "never": {"at": 5, "record": {"x": "x"}}}
    result = propagate(job([1], 0, model={"events": events}, quantiles=[0.5]))
    assert_near(found := result.events["leak"].recorded["x"], 2 - 1 / np.expm1(0.5))
    assert found.stderr == pytest.approx(found.std / np.sqrt(20_000 * -np.expm1(-0.5)), rel=0.03)
    assert np.isnan(result.events["never"].recorded["x"].value)
    assert Result.from_npz(result.to_npz()).to_json() == result.to_json()


def inside(outline, points):
    rings = np.split(outline, np.flatnonzero(np.isnan(outline[:, 0])))
    rings = [ring[~np.isnan(ring[:, 0])] for ring in rings]
    return sum(Path(ring).contains_points(points) for ring in rings if len(ring)) % 2 == 1


SHAPES = {
    "banana": (["x", "y/5 + x^2"], lambda x, y: (x, y / 5 + x**2), -2 * np.pi * np.log(0.1) / 5),
    "two": (["x + 20*(z > 0)", "y"], lambda x, y: (x + 20 * (np.arange(len(x)) % 2), y), -4 * np.pi * np.log(0.1)),
    "far": (["1e9 + 1e3*x", "1e-6*y"], lambda x, y: (1e9 + 1e3 * x, 1e-6 * y), -2e-3 * np.pi * np.log(0.1)),
}


@pytest.mark.parametrize(("texts", "shape", "area"), SHAPES.values(), ids=SHAPES)
def test_a_region_holds_its_share_of_new_points_in_about_the_least_area(texts, shape, area):
    region = propagate(job([0, 0, 0], 1, regions={"spot": {"of": texts, "levels": [0.9, 0.99]}})).regions["spot"]
    points = np.transpose(shape(*np.random.default_rng(0).normal(size=(2, 40_000))))
    shares = [inside(outline, points).mean() for outline in region.outlines[0]]
    assert shares == [pytest.approx(0.9, abs=0.012), pytest.approx(0.99, abs=0.004)]
    assert region.area[0, 0] == pytest.approx(area, rel=0.08)
    cos, sin = np.cos(region.angle[0]), np.sin(region.angle[0])
    turned = (points - region.center[0]) @ [[cos, -sin], [sin, cos]]
    assert (np.hypot(*(turned / region.axes[0, 0]).T) < 1).mean() == pytest.approx(0.9, abs=0.012)


def test_a_footprint_is_read_where_the_paths_land():
    model = {"boundaries": {"z": {"type": "absorbing", "lower": 0}}}
    regions = {"spot": {"of": ["x", "y"], "levels": 0.5, "event": "z_lower"}, "line": {"of": ["x", "2*x"]}}
    result = propagate(job([3, 0, -1], [2, 1, 0], mean=[0, 0, 1], times=[0.5, 4], model=model, regions=regions))
    spot, line = result.regions.values()
    np.testing.assert_allclose(spot.center, [[3, 0]], atol=0.05)
    np.testing.assert_allclose(spot.axes, [[np.sqrt(2 * np.log(2)) * np.array([2, 1])]], rtol=0.03)
    assert line.angle == pytest.approx(np.arctan(2)) and not line.area.any() and not line.axes[:, :, 1].any()
    assert result.to_pandas()["region_area.spot.0.5"].isna().tolist() == [True, False]
    assert result.to_xarray()["region_axes.line"].shape == (2, 3, 2)


def test_too_few_paths_for_a_region_warn():
    result = propagate(job([0, 0], 1, regions={"spot": {"of": ["x", "y"], "levels": 0.99999}}))
    assert [warning.code for warning in result.warnings] == ["too_few_paths"]


def test_the_free_energy_of_a_crowd_and_of_a_swing():
    model = {"type": "gradient", "states": ["x"], "potential": "x^2/2", "interaction": "x^2/2", "beta": 2}
    request = {
        "model": model,
        "initial": {"mean": [2], "covariance": 1},
        "times": [0, 0.5, 9],
        "entropy": True,
        "seed": 1,
    }
    result = propagate(request)
    mean, variance = result.mean[:, 0], result.covariance[:, 0, 0]
    entropy = np.log(2 * np.pi * np.e * variance) / 2
    np.testing.assert_allclose(result.entropy, entropy, atol=1e-6)
    assert (np.abs(result.free_energy - (mean**2 / 2 + variance - entropy / 2)) < 4 * result.free_energy_stderr).all()
    swing = {
        "type": "langevin",
        "positions": ["q"],
        "velocities": ["p"],
        "potential": "q^4/4",
        "friction": 1,
        "beta": 1,
    }
    result = propagate(request | {"model": swing, "initial": {"mean": 1, "covariance": 0.1}, "times": [1, 3, 20]})
    assert (np.diff(result.free_energy) < 0).all()
    least = -np.log(np.sqrt(2 * np.pi) * np.trapezoid(np.exp(-(np.linspace(-5, 5, 999) ** 4) / 4), dx=10 / 998))
    assert abs(result.free_energy[-1] - least) < 4 * result.free_energy_stderr[-1] < 0.01


def test_the_entropy_s_error_matches_the_scatter_between_seeds():
    request = job([0], ["0.5*x"], mean=1, entropy=True, method="mixture", ensemble=3000)
    right = -0.125 + np.log(2 * np.pi * np.e * 0.25) / 2
    results = [propagate(request | {"seed": seed}) for seed in range(12)]
    assert 0.5 < np.sqrt(np.mean([((one.entropy - right) / one.entropy_stderr) ** 2 for one in results])) < 1.6


def test_a_copula_has_its_marginals_its_ranks_and_its_density():
    laws = {"x": UNIFORM, "y": {"type": "lognormal", "mu": 0, "sigma": 0.5}}
    initial = {"type": "marginals", "laws": laws, "correlation": [[1, -0.7], [-0.7, 1]]}
    result = propagate(job([0, 0], 0.1, times=[0, 0.1], initial=initial, method="mixture", particles=5000))
    x, y = result.points[0].T
    assert stats.kstest(x, "uniform").pvalue > 0.01 and stats.kstest(np.log(y) / 0.5, "norm").pvalue > 0.01
    scores = np.c_[stats.norm.ppf(x), np.log(y) / 0.5]
    right = stats.multivariate_normal(cov=initial["correlation"]).logpdf(scores) - stats.norm.logpdf(scores[:, 0])
    np.testing.assert_allclose(result.log_density[0], right - np.log(0.5 * y), atol=1e-8)
    assert result.covariance[0, 0, 1] == pytest.approx(np.exp(0.125) * (stats.norm.cdf(-0.35 / np.sqrt(2)) - 0.5))


SECTIONS = {
    "linear": (job([1, "-y", 0], [0, 1, 0]), stats.norm(0, np.sqrt(-np.expm1(-2) / 2)), 1e-9),
    "fitted": (
        job([1, 0, "y^2"], [0, "0.3*y", 0], mean=1, ensemble=60_000),
        stats.lognorm(0.3, scale=np.exp(-0.045)),
        0.04,
    ),
    "walled": (
        job([1, 0], [0, 1], model={"boundaries": {"y": {"type": "reflecting", "lower": 0}}}),
        stats.halfnorm(),
        0.04,
    ),
    **{
        name: (
            job([0, 0], [0, 1], observations={"function": "y", "covariance": 1, "times": 1, "values": 2}, filter=name),
            stats.norm(1, np.sqrt(0.5)),
            0.05,
        )
        for name in ("kalman", "grid", "particle")
    },
}


@pytest.mark.parametrize(("request_", "law", "limit"), SECTIONS.values(), ids=SECTIONS)
def test_one_state_has_a_density_though_the_whole_law_has_none(request_, law, limit):
    result = Result.from_npz(propagate(request_ | {"method": {"states": "y"}, "entropy": True}).to_npz())
    y = law.rvs(500, random_state=0)
    error = np.abs(result.log_density_at(y) - law.logpdf(y)).mean()
    assert error < limit and error < 3 * result.density_error[0] + 1e-9 and not result.warnings
    assert result.density_error[0] < 2 * limit
    np.testing.assert_allclose(result.log_density[0], result.log_density_at(result.points[0, :, 1]))
    assert abs(result.entropy[0] - law.entropy()) < 4 * result.entropy_stderr[0] + 1e-9
    assert np.interp(0.5, result.marginal("y").cdf, result.marginal("y").grid) == pytest.approx(law.median(), abs=0.03)
    later = propagate(job(request_["model"]["drift"], 0, initial=result.as_initial()))
    assert later.history.mean[0] == pytest.approx(result.mean[0], abs=0.1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"model": {"extremes": {"e": {"max": "x"}}, "drift": ["e"]}},
            "/model/drift/0: 'e' at character 1 is an extreme",
        ),
        ({"model": {"extremes": {"e": {"max": "x", "min": "x"}}}}, "Needs one of `max` and `min`"),
        ({"regions": {"r": {"of": ["x", "x"], "event": "hit"}}}, "/regions/r/event: 'hit' is not an event"),
        ({"regions": {"r": {"of": ["x", "q"]}}}, "/regions/r/of/1: Unknown name 'q'"),
        ({"entropy": True}, "/entropy: Needs a density"),
        ({"method": {"states": ["q"]}}, "/method/states/0: 'q' is not a state"),
        ({"initial": {"type": "marginals", "laws": {"x": UNIFORM}, "correlation": [[2]]}}, "/initial/correlation/0/0"),
    ],
)
def test_a_mistake_in_a_study_is_named(change, words):
    with pytest.raises(RequestError, match=words):
        propagate(job([0], 1, **change))


def test_a_filter_s_copies_of_one_path_do_not_shrink_a_region():
    seen = {"function": "x", "covariance": 0.05, "times": [0.5, 1], "values": [0.5, 1.1]}
    model = {"type": "sde", "states": ["x", "y"], "drift": ["y", "-y"], "diffusion": 0.5}
    request = {"model": model, "initial": {"mean": 0, "covariance": 1}, "times": [1], "observations": seen, "seed": 1}
    request |= {"regions": {"r": {"of": ["x", "y"], "levels": 0.9}}, "filter": "particle", "ensemble": 4000}
    result = propagate(request | {"method": "samples"})
    exact = -2 * np.pi * np.log(0.1) * np.sqrt(np.linalg.det(result.covariance[0]))
    assert result.regions["r"].area[0, 0] == pytest.approx(exact, rel=0.1)


def test_a_region_of_a_periodic_state_is_not_cut_at_the_seam():
    model = {"type": "sde", "states": ["a", "y"], "drift": [0, 0], "diffusion": 0.2, "events": {"end": {"at": [1]}}}
    model["boundaries"] = {"a": {"type": "periodic", "lower": 0, "upper": 6}}
    regions = {"now": {"of": ["a", "y"], "levels": 0.9}, "then": {"of": ["y", "a"], "levels": 0.9, "event": "end"}}
    request = {"model": model, "initial": {"mean": 0, "covariance": 0}, "times": [1], "regions": regions, "seed": 1}
    for region in propagate(request | {"method": "samples", "ensemble": 2000}).regions.values():
        assert region.axes[0, 0] == pytest.approx([0.2 * np.sqrt(-2 * np.log(0.1))] * 2, rel=0.06)
