"""Functions given by data, against NumPy and SciPy, and within the solver."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

from proxflow import Limits, RequestError, propagate
from proxflow.expressions.calculus import gradient
from proxflow.requests.reading import read_request
from proxflow.requests.scenario import read_scenario

RNG = np.random.default_rng(0)
AXES = {
    "even": np.linspace(-2, 3, 400),
    "decades": np.logspace(-9, 0.5, 3000),
    "far": 1e9 + np.cumsum(RNG.uniform(0.1, 3, 50)),
    "two": np.array([0.0, 1]),
}


def request(drift, table, diffusion=0, mean=0, times=1, **rest):
    model = {"type": "sde", "states": ["x", "y"], "drift": drift, "diffusion": diffusion, "tables": {"f": table}}
    initial = {"mean": mean, "covariance": 0}
    return {"model": model, "initial": initial, "times": times, "method": "samples", "seed": 1} | rest


def with_slopes(text, table, points):
    system = read_scenario(read_request(request([0, 0], table, expectations={"f": text})), Limits())
    node, system = system.expectations["f"], system.system
    return system.program([node, *gradient(node, system.states)])(points, np.zeros(2))


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("between", ["linear", "hold", "smooth"])
@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
def test_a_curve_and_its_slope(axis, between):
    values, inner = RNG.normal(size=len(axis)), np.interp(RNG.uniform(0, len(axis) - 1, 2000), range(len(axis)), axis)
    x = np.r_[inner, axis, axis[0] - 5, axis[-1] + 5, np.nan]
    found, slopes, _ = with_slopes("f(x)", {"points": axis, "values": values, "between": between}, np.array([x, x]))
    held, row = np.clip(x, *axis[[0, -1]]), np.clip(axis.searchsorted(x, "right") - 1, 0, len(axis) - 1)
    cubic = PchipInterpolator(axis, values)
    right = {"linear": np.interp(x, axis, values), "hold": values[row] + 0 * x, "smooth": cubic(held)}[between]
    np.testing.assert_allclose(found, right, atol=1e-9)
    chords = (np.diff(values) / np.diff(axis))[row[:2000]]
    right = {"linear": chords, "hold": 0 * inner, "smooth": cubic(inner, 1)}[between]
    np.testing.assert_allclose(slopes[:2000], right, rtol=1e-6, atol=1e-9)
    assert not slopes[-3:-1].any()


@pytest.mark.parametrize("between", ["linear", "hold", "smooth"])
def test_a_surface(between):
    axes = np.sort(RNG.uniform(0, 2, 40)), np.linspace(-1, 1, 30)
    values = np.sin(axes[0])[:, None] * np.exp(axes[1])
    points = np.c_[RNG.uniform([-0.5, -1.5], [2.5, 1.5], (500, 2)).T, [axes[0][:30], axes[1]]]
    x, y = held = np.array([np.clip(row, *axis[[0, -1]]) for row, axis in zip(points, axes, strict=True)])
    found, by_x, _ = with_slopes("f(x, y)", {"points": axes, "values": values, "between": between}, points)
    if between == "smooth":
        np.testing.assert_allclose(found, np.sin(x) * np.exp(y), atol=0.003)
        np.testing.assert_allclose(by_x[:500], (np.cos(x) * np.exp(y) * (x == points[0]))[:500], atol=0.1)
    else:
        rows = tuple(axis.searchsorted(row, "right") - 1 for row, axis in zip(held, axes, strict=True))
        right = values[rows] if between == "hold" else RegularGridInterpolator(axes, values)(held.T)
        np.testing.assert_allclose(found, right, atol=1e-12)


@pytest.mark.parametrize("argument", ["t", "x", "2*t - x"])
@pytest.mark.parametrize("between", ["linear", "hold", "smooth"])
def test_no_step_passes_over_a_narrow_row(between, argument):
    table = {"points": [0, 0.61, 0.61001, 0.61002, 1], "values": [0, 0, 1e5, 0, 0], "between": between}
    result = propagate(request([1, f"f({argument})"], table))
    assert result.mean[0, 1] == pytest.approx(1, rel=0.01) and not codes(result)


def test_a_path_stops_on_a_narrow_ridge():
    ridge = {"points": [0, 5, 5.001, 5.002, 10], "values": [0, 0, 2, 0, 0]}
    job = request([10, 0], ridge, mean=[0, 1])
    job["model"]["events"] = {"crash": {"when": "y <= f(x)", "then": "stop"}}
    assert propagate(job).mean[0, 0] == pytest.approx(5.0005, abs=1e-5)


def test_a_table_as_a_potential_has_boltzmann_s_law():
    x = np.linspace(-4, 4, 81)
    table = {"points": x, "values": x**4 / 4 - x**2 / 2, "between": "smooth"}
    model = {"type": "gradient", "states": ["x"], "potential": "f(x)", "beta": 1, "tables": {"f": table}}
    result = propagate({"model": model, "initial": {"mean": 0, "covariance": 0.5}, "times": [4], "seed": 1})
    assert np.diff(result.log_density_at([0, 1]))[0] == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize(
    ("drift", "warns"),
    [
        (["f(x)", 0], False),
        (["cos(2*pi*t)*20 + 0*f(0)", "f(x)"], True),  # It has come back by the output.
        (["20", "where(x < 1, f(x), 0)"], False),
        (["f(3)", 0], True),
        (["f(3*t)", 0], True),
    ],
)
def test_reading_beyond_the_ends_warns(drift, warns):
    result = propagate(request(drift, {"points": [-2, 2], "values": [0.1, 0.2]}, diffusion=0.1, ensemble=1000))
    assert codes(result) == ["outside_table"] * warns


@pytest.mark.parametrize(
    ("table", "call", "words"),
    [
        ({"points": [0, 2, 1], "values": [1, 2, 3]}, "f(x)", "/model/tables/f/points/2: Points must increase"),
        ({"points": [0, 1], "values": [1, 2, 3]}, "f(x)", "/model/tables/f/values: Has length 3, but needs 2"),
        ({"points": [[0, 1], [0, 1, 2]], "values": [[1, 2]] * 3}, "f(x, y)", "/f/values: Has 3 rows, but needs 2"),
        ({"points": [[0, 1], [0, 1]], "values": [1, 2, 3, 4]}, "f(x, y)", "Must be a matrix of 2 × 2"),
        ({"points": [0], "values": [1]}, "f(x)", "at least two points"),
        ({"points": [0, 1], "values": [1, 2]}, "f(x, y)", "takes 1 argument, not 2"),
        ({"points": [0, 1], "values": [1, 2]}, "f*x", "is a table: write f\\(x\\)"),
    ],
)
def test_a_bad_table_is_refused_by_name(table, call, words):
    with pytest.raises(RequestError, match=words) as refusal:
        propagate(request([call, 0], table))
    assert len(refusal.value.errors) == 1


def flight(ground, drift, diffusion, mean, time):
    model = {"type": "sde", "states": ["x", "y", "h"], "drift": drift, "diffusion": diffusion}
    model |= {"tables": {"ground": ground}, "events": {"hit": {"when": "h < ground(x, y)", "then": "stop"}}}
    initial = {"mean": mean, "covariance": [0.3, 1, 0]}
    return propagate(
        {
            "model": model,
            "initial": initial,
            "times": [time],
            "ensemble": 500,
            "method": "samples",
            "step": 0.1,
            "seed": 1,
        }
    )


@pytest.mark.parametrize("between", ["linear", "smooth"])
def test_noisy_paths_cross_the_cells_of_a_terrain_freely_and_land_on_it(between):
    points = np.linspace(-20, 40, 61)
    slope = {"points": [points, points], "values": 0.2 * points[:, None] + 0.1 * points, "between": between}
    result = flight(slope, [3, 1, -2], [0.5, 0.5, 0.3], [0, 0, 10], 6)
    assert result.events["hit"].first_time.mean() == pytest.approx(10 / 2.7, abs=0.04)
    assert result.diagnostics["substeps"] < 2


@pytest.mark.parametrize(
    ("between", "height", "chance"), [("linear", 15, 1), ("smooth", 15, 1), ("hold", 15, 1), ("linear", 22, 0)]
)
def test_a_narrow_ridge_is_not_stepped_over(between, height, chance):
    points = np.linspace(0, 100, 501)
    ridge = {"points": [points, [-50, 50]], "values": np.outer(np.isclose(points, 50), [20, 20]), "between": between}
    assert flight(ridge, [10, 0, 0], [0, 0.5, 0], [5, 0, height], 8).events["hit"].probability[0] == chance
