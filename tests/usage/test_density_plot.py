"""The density plot, and the choice of states, times and axes that every plot offers."""

import httpx
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy.stats import norm

import proxflow
from benchmarks.cases import sde
from proxflow.plots import picture

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

BENT = sde(["-x", "x^2 - y"], [1, 0.3], [0, 0], 0.25, [0.5, 1], "xy", seed=1, step=0.02, particles=5000)
WALL = {"boundaries": {"x": {"type": "absorbing", "upper": 0.8}}}
SPACE = {
    "model": {"type": "linear", "states": ["x", "y", "z", "vx", "vy", "vz"], "A": np.eye(6, k=3), "B": np.eye(6)},
    "initial": {"mean": np.arange(6), "covariance": 1},
    "times": [1, 2],
    "seed": 1,
}


@pytest.fixture(scope="module")
def space():
    return proxflow.propagate(SPACE)


def shares_inside(axes, points):
    """For each contour, from the outermost. A point inside an odd number of its loops is within it."""
    loops = ([Path(loop) for loop in level.to_polygons()] for level in axes.collections[1].get_paths())
    return [np.mean(sum(loop.contains_points(points) for loop in level) % 2) for level in loops]


def labels(figure):
    return [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]


@pytest.mark.parametrize(
    "request_", [BENT, BENT | {"method": "samples"}, SPACE | {"particles": 5000}], ids=["fitted", "samples", "space"]
)
def test_contours_hold_their_shares_of_fresh_points(request_):
    result, fresh = (proxflow.propagate(request_ | {"seed": seed}) for seed in (1, 2))
    figure = result.plot("density", states=[1, 0], times=1)
    found = shares_inside(figure.axes[0], fresh.points[fresh.time_index(1)][:, [1, 0]])
    assert_allclose(found, [0.99, 0.9, 0.5], atol=0.03)
    assert ("Smoothed" in figure.texts[1].get_text()) == ("method" in request_)


def test_contours_leave_out_stopped_paths_and_end_at_the_wall():
    result = proxflow.propagate(BENT | {"model": BENT["model"] | WALL})
    axes = result.plot("density", times=1).axes[0]
    assert_allclose(shares_inside(axes, result.points[1, ~result.stopped[1]]), [0.99, 0.9, 0.5], atol=0.03)
    assert axes.collections[1].get_paths()[0].vertices[:, 0].max() <= 0.8


def test_the_heat_map_is_the_density_at_each_time(space):
    mesh = space.plot("density", states="vx").axes[0].collections[0]
    edges = mesh.get_coordinates()[:, 0, 1]
    exact = norm.pdf((edges[1:] + edges[:-1])[:, None] / 2, 3, np.sqrt([2, 3]))
    assert_allclose(mesh.get_array()[:, ::2], exact, atol=0.002)


def test_the_heat_map_paints_only_times_that_were_computed(space):
    mesh = space.plot("density", states="vx").axes[0].collections[0]
    assert_allclose(mesh.get_coordinates()[0, :, 0], [1, 1, 2, 2], atol=0.03)
    assert mesh.get_array().mask[:, 1].all() and mesh.axes.get_xlim()[1] <= 2
    assert space.plot("density", states="vx", times=2).axes[0].get_ylabel() == "density"


def test_a_periodic_states_axis_names_the_values_of_the_tables():
    model = {"type": "sde", "states": ["a"], "drift": [1], "diffusion": 0}
    model["boundaries"] = {"a": {"type": "periodic", "lower": -3, "upper": 3}}
    result = proxflow.propagate({"model": model, "initial": {"mean": [2], "covariance": 0}, "times": [2]})
    axes = result.plot("moments").axes[0]
    assert result.mean[0, 0] == pytest.approx(-2) and axes.lines[-1].get_ydata() == pytest.approx([4])
    assert [axes.yaxis.get_major_formatter()(value) for value in (2.5, 4)] == ["2.5", "4 ≡ −2"]


def test_one_state_has_one_vertical_scale_at_all_times(space):
    assert len({axes.get_ylim() for axes in space.plot("cloud", states="x").axes if axes.get_xlabel() == "x"}) == 1


@pytest.mark.parametrize("kind", ["cloud", "density"])
def test_positions_go_with_their_velocities_unless_states_are_chosen(space, kind):
    assert labels(space.plot(kind, times=2))[:3] == [("x", "vx"), ("y", "vy"), ("z", "vz")]
    assert labels(space.plot(kind, states=["z", "x"]))[:2] == [("z", "x")] * 2


@pytest.mark.parametrize(
    ("kind", "choice"),
    [("cloud", [0, 1]), ("density", [0, 1]), ("density", "x"), ("marginals", "x"), ("moments", "x")],
)
def test_a_plot_draws_into_the_users_axes_and_no_others(space, kind, choice):
    mine, other = (figure := Figure()).subplots(1, 2)
    assert space.plot(kind, states=choice, times=None if kind == "moments" else 2, ax=mine) is figure
    assert mine.has_data() and not other.has_data() and not figure.texts


@pytest.mark.parametrize(
    ("choices", "pointer", "words"),
    [
        ({"states": "vz "}, "/states", "Did you mean 'vz'"),
        ({"states": ["x", "x"]}, "/states", "two different"),
        ({"times": 1.4}, "/times", "nearest is 1.0"),
        ({"ax": Figure().subplots()}, "/ax", "6 panels"),
        ({"ax": "left"}, "/ax", "Matplotlib axes"),
    ],
)
def test_a_bad_choice_is_named(space, choices, pointer, words):
    with pytest.raises(proxflow.RequestError, match=words) as caught:
        space.plot("density", **choices)
    assert caught.value.errors[0].pointer == pointer


def test_a_plot_saves_in_each_format_and_shows_in_a_notebook(space):
    for format, start in {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}.items():
        assert picture(space, "density", format, states="x").startswith(start)
    assert space.plot("density", states="x")._repr_png_().startswith(b"\x89PNG")


def test_the_route_takes_the_same_choices(client, service_url):
    def plot(**choices):
        return httpx.get(f"{service_url}/v1/jobs/{job.id}/plot", params=choices, trust_env=False, timeout=60)

    job = client.wait(client.submit(SPACE))
    reply = plot(kind="density", states="z,vx", times="2", format="svg")
    assert reply.headers["content-type"].startswith("image/svg+xml")
    assert b"<!-- vx -->" in reply.content and b"<!-- vy -->" not in reply.content
    for name, value in {"states": "w", "times": "1.5", "format": "gif"}.items():
        assert plot(**{name: value}).json()["errors"][0]["pointer"] == f"/{name}"
