"""Edges that an equation implies, and the steps that paths take by themselves."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.cases import sde
from proxflow import propagate
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import Graph
from proxflow.paths.local.quadratic_exponential import normal_cdf, quadratic_exponential


def samples(*args, **settings):
    return propagate(sde(*args, method="samples", **settings))


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("noise", ["sqrt(x)", "sqrt(max(x, 0))", "sqrt(abs(x))", "x^0.5*(x > 0)"])
def test_a_population_dies_out_exactly_at_zero_whatever_the_guard(noise):
    paths = 20_000 if noise == "sqrt(x)" else 2500  # A guard that is misread is far off.
    result = samples(0, noise, 1, 0, [2], particles=paths, ensemble=paths)
    assert result.points.min() == 0
    assert np.mean(result.points == 0) == pytest.approx(np.exp(-1), abs=2 / paths**0.5)
    assert not result.warnings


def test_mass_on_an_edge_has_no_density():
    result = propagate(sde(0, "sqrt(x*(1 - x))", 0.3, 0, [1], ensemble=4000))
    assert codes(result) == ["no_density"]
    assert result.diagnostics["edges"] == "x >= 0; x <= 1"
    assert (result.points.min(), result.points.max()) == (0, 1)


def test_a_radius_stays_off_its_pole():
    result = samples("0.5/x - x", 1, 1, 0, [5], particles=20_000)
    assert result.points.min() > 0
    assert stats.kstest(result.points[0, :, 0], stats.rayleigh(scale=0.5**0.5).cdf).statistic < 0.012


def test_an_epidemic_keeps_its_total():
    infect, heal = "sqrt(3*s*i/100)", "sqrt(i)"
    noise = [[f"-{infect}", 0], [infect, f"-{heal}"], [0, heal]]
    result = samples(["-3*s*i/100", "3*s*i/100 - i", "i"], noise, [99, 1, 0], 0, [5], "sir", ensemble=2000)
    assert result.points[0, :, :2].min() == 0
    np.testing.assert_allclose(result.points[0].sum(axis=1), 100, rtol=1e-6)


def test_a_bridge_reaches_its_end():
    result = samples("(2 - x)/(1 - t)", 1, 0, 0, [0.5, 1])
    np.testing.assert_allclose(result.mean[:, 0], [1, 2], atol=0.015)
    np.testing.assert_allclose(result.std[:, 0], [0.5, 0], atol=0.01)


def test_a_close_pass_costs_only_the_paths_that_make_it():
    drift = ["u", "v", "-x/(x^2 + y^2)^1.5", "-y/(x^2 + y^2)^1.5"]
    starts = np.tile([1.0, 0, 0, 1], (1024, 1))
    starts[-1, 3] = 0.02
    result = samples(drift, 0, 0, 0, [2], "xyuv", initial={"type": "particles", "points": starts})
    (x, y, u, v), energies = result.points[0].T, starts[:, 3] ** 2 / 2 - 1
    np.testing.assert_allclose((u**2 + v**2) / 2 - 1 / np.hypot(x, y), energies, rtol=0.01)
    assert result.diagnostics["steps"] * result.diagnostics["substeps"] < 600


def test_own_steps_do_not_depend_on_the_thread_count():
    request = sde(["1/x", "1 - y"], [1, "2*sqrt(y)"], [0.1, 0.1], 0, [1], "xy", method="samples", ensemble=4000)
    np.testing.assert_array_equal(*(propagate(request, threads=n).points for n in (1, 3)))


def test_stepwise_says_when_its_plain_steps_cross_an_edge():
    model = {"type": "gradient", "states": ["x"], "potential": "x^2/2 - log(abs(x))/2", "beta": 2}
    request = sde(0, 0, 1, 0.01, [2], method="stepwise", step=0.01) | {"model": model}
    assert "edge_crossed" in codes(propagate(request))


@pytest.mark.parametrize(("spread", "inflow"), [(0.3, 0), (1.2, 0), (3, 0), (3, 0.2)])
def test_the_matched_draw_has_its_mean_and_spread(spread, inflow):
    graph, normals = Graph(), special.ndtri((np.arange(400_000) + 0.5) / 400_000)
    normal = graph.symbol()
    draw = quadratic_exponential(graph.one, graph.wrap(spread), normal, graph.wrap(spread**2 / 2), graph.wrap(inflow))
    values, levels = Table([normal], [draw, normal_cdf(normal)])(normals[None])
    assert values.min() >= 0
    assert (values.mean(), values.std()) == pytest.approx((1, spread), rel=0.002)
    np.testing.assert_allclose(levels, special.ndtr(normals), rtol=1e-6)
