"""Walls against closed forms, and the density of paths that walls and events act on."""

import io
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

from benchmarks import event_laws
from benchmarks.cases import EVENT_CASES, density_errors, sde
from proxflow import RequestError, Result, UnavailableError, propagate
from proxflow.examples import example
from tests.solver.support import assert_honest

CIRCLE = {"type": "periodic", "lower": "-pi", "upper": "pi"}


def wall(kind, lower=None, upper=None, state="x"):
    return {state: {"type": kind, "lower": lower, "upper": upper}}


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.fixture(scope="module")
def absorbed():
    return propagate(sde(0, 1, 0.3, 0, [0.05, 0.1], boundaries=wall("absorbing", 0, 1)))


@cache
def solved(name, method):
    return propagate(EVENT_CASES[name].request | {"method": method})


@pytest.mark.parametrize("name", EVENT_CASES)
def test_the_density_is_right_and_knows_its_error(name):
    result = solved(name, "mixture")
    error = density_errors(result, EVENT_CASES[name].law)[-1]
    assert error < 0.05 and error / 2.5 - 0.003 < result.density_error[-1] < 2.5 * error + 0.006
    assert not result.warnings
    moving = ~np.isnan(result.log_density[-1])
    np.testing.assert_allclose(
        result.log_density_at(result.points[-1, moving]), result.log_density[-1, moving], atol=5e-3
    )


def test_over_all_the_cases_the_stated_errors_are_the_real_ones():
    results = [(solved(name, "mixture"), case.law) for name, case in EVENT_CASES.items()]
    assert_honest([one.density_error[-1] for one, _ in results], [density_errors(*pair)[-1] for pair in results])


@pytest.mark.parametrize("step", [None, 1])
def test_reflection_is_exact_at_any_step(step):
    result = propagate(
        sde(0, 1, 0.2, 0, [1], boundaries=wall("reflecting", 0), step=step, particles=20_000, method="samples")
    )
    assert stats.kstest(result.points[0, :, 0], stats.foldnorm(0.2).cdf).pvalue > 1e-3


def test_a_box_far_narrower_than_a_step_is_filled_evenly():
    result = propagate(sde(0, 1, 0, 0, [1], boundaries=wall("reflecting", 0, 1e-3), method="samples"))
    assert stats.kstest(result.points[0, :, 0], stats.uniform(0, 1e-3).cdf).pvalue > 1e-3


def test_a_moving_wall_is_a_drift_in_its_own_frame():
    result = propagate(sde(0, 1, 0, 0, [8], boundaries=wall("reflecting", "t")))
    assert result.mean[0, 0] == pytest.approx(8.5, abs=0.02)
    gaps = result.log_density[0] - stats.expon(8, 0.5).logpdf(result.points[0, :, 0])
    assert np.abs(gaps).mean() < 0.04


def test_a_path_stops_where_a_moving_wall_was():
    result = propagate(sde(0, 1, 0, 0, [1], boundaries=wall("absorbing", upper="1 + t"), method="samples"))
    event = result.events["x_upper"]
    assert event.probability[0] == pytest.approx(stats.norm.sf(2) + np.exp(-2) / 2, abs=0.009)
    np.testing.assert_allclose(result.points[0, result.stopped[0], 0], 1 + event.first_time[result.stopped[0]])


def test_a_level_behind_a_reflecting_wall_is_never_reached():
    events = {"on": {"when": "x >= 1"}, "behind": {"when": "x >= 1.001"}}
    result = propagate(sde(0, 1, 0, 0, [1], boundaries=wall("reflecting", upper=1), events=events, method="samples"))
    assert result.events["on"].probability[0] == pytest.approx(2 * stats.norm.sf(1), abs=0.013)
    assert result.events["behind"].probability[0] == 0


def test_a_drift_need_not_exist_beyond_a_wall():
    result = propagate(
        sde("-sqrt(x)", 1, 1, 0, [10], boundaries=wall("reflecting", 0), integrator="heun", method="samples")
    )
    mass, moment = (integrate.quad(lambda x, k=k: x**k * np.exp(-4 / 3 * x**1.5), 0, 20)[0] for k in (0, 1))
    assert result.mean[0, 0] == pytest.approx(moment / mass, abs=0.02)


def test_a_langevin_particle_bounces_and_keeps_its_gibbs_law():
    model = {"type": "langevin", "positions": ["q"], "velocities": ["p"], "potential": "q", "friction": 2, "beta": 1}
    model["boundaries"] = wall("reflecting", 0, state="q")
    result = propagate({"model": model, "initial": {"mean": [1, 0], "covariance": 0}, "times": [40], "seed": 1})
    q, p = result.points[0].T
    assert q.min() > 0 and np.abs(result.log_density[0] + q - stats.norm.logpdf(p)).mean() < 0.05
    np.testing.assert_allclose(result.covariance[0], np.eye(2), atol=0.08)


def test_statistics_are_taken_about_the_circular_mean():
    request = sde(0, 5, 359, 25, [0, 3], boundaries=wall("periodic", 0, 360), quantiles=[0.1, 0.9])
    result = propagate(request)
    assert ((result.points >= 0) & (result.points < 360)).all() and not result.warnings
    np.testing.assert_allclose(result.mean[:, 0], 359, atol=0.3)
    np.testing.assert_allclose(result.std[:, 0], [5, 10], rtol=0.02)
    np.testing.assert_allclose(result.quantiles[1, :, 0], stats.norm(359, 10).ppf([0.1, 0.9]), atol=0.5)
    np.testing.assert_allclose(result.history.covariance[:, 0, 0], 25 + 25 * result.history.times, rtol=0.04)
    assert result.mean_stderr[1, 0] == pytest.approx(10 / 20_000**0.5, rel=0.03)
    np.testing.assert_allclose(result.log_density_at([1, 361, -359], 0), stats.norm(359, 5).logpdf(361))


@pytest.mark.parametrize("interaction", ["-2*cos(phase)", "-2*cos(phase) + 1e-3*abs(phase)"])
def test_oscillators_lock_as_kuramoto_found(interaction):
    """The kink takes the second from a Fourier series to groups."""
    request = example("phase_oscillators") | {"times": [4], "step": 0.04, "ensemble": 4000, "method": "samples"}
    request["model"] |= {"interaction": interaction, "potential": 0}
    result = propagate(request | {"seed": 1, "initial": {"mean": 3, "covariance": 1}, "particles": 4000})
    order = optimize.brentq(lambda r: special.i1(4 * r) / special.i0(4 * r) - r, 0.1, 1)
    assert abs(np.exp(1j * result.points[0]).mean()) == pytest.approx(order, abs=0.025)


def test_a_pendulum_with_no_noise_keeps_its_exact_density_on_the_circle():
    request = sde(["v", "-sin(x)"], 0, [3, 2], 0.1, [0, 5], "xv", boundaries={"x": CIRCLE})
    result = propagate(request)
    assert result.diagnostics["density_source"] == ["initial", "along_paths"]
    np.testing.assert_allclose(result.log_density[1], result.log_density[0], atol=1e-6)


@pytest.mark.parametrize(("kind", "mass", "factor"), [("reflecting", 1, 2), ("absorbing", 0.5, 1)])
def test_a_start_beyond_a_wall_is_moved_with_a_warning(kind, mass, factor):
    result = propagate(sde(0, 1, 0, 1, [0, 1], boundaries=wall(kind, 0)))
    assert codes(result) == ["start_moved"]
    np.testing.assert_allclose(np.exp(result.log_density_at([0.1, 2], 0)), factor * stats.norm.pdf([0.1, 2]), rtol=0.03)
    assert result.marginal("x", 0).cdf[-1] == pytest.approx(mass, abs=0.015)
    assert not propagate(sde(0, 1, 3.5, 1, [1], boundaries=wall(kind, 0), method="samples")).warnings


@pytest.mark.parametrize(
    ("diffusion", "event"),
    [
        (0, {"rate": 50, "then": {"x": "x + 0.1"}}),
        (0, {"rate": 1, "draws": {"J": {"type": "uniform", "lower": 0, "upper": 1}}, "then": {"x": "x + J"}}),
        (1, {"when": "t > 0.5", "then": "stop"}),
    ],
    ids=["lattice", "atom", "stopped"],
)
def test_laws_with_no_density(diffusion, event):
    result = propagate(sde(0.3, diffusion, 0, 0, [1], events={"e": event}))
    assert codes(result) == ["no_density"] and np.isnan(result.log_density).all()


def test_the_density_is_of_the_moving_paths(absorbed):
    np.testing.assert_array_equal(np.isnan(absorbed.log_density), absorbed.stopped)
    grid = np.linspace(0, 1, 2001)
    assert np.trapezoid(np.exp(absorbed.log_density_at(grid)), grid) == pytest.approx(absorbed.survival[-1], rel=1e-4)
    np.testing.assert_array_equal(absorbed.log_density_at([-1e-9, 1.5]), -1e300)
    assert absorbed.mean[-1, 0] == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("method", ["mixture", "samples"])
@pytest.mark.parametrize("name", ["absorbing", "box", "circle"])
def test_marginals_stay_within_the_walls(name, method):
    result, law = solved(name, method), EVENT_CASES[name].law
    marginal, (lower, upper) = result.marginal("x"), result.region_at(-1).bounds[0]
    across = np.linspace(0.025, 0.975, 20) if name == "box" else np.zeros(1)
    points = np.stack(np.meshgrid(marginal.grid, across, indexing="ij"), -1)[..., : len(result.states)]
    exact = np.exp(law(result.times[-1]).log_density(points.reshape(-1, len(result.states)))).reshape(-1, len(across))
    assert lower <= marginal.grid[0] and marginal.grid[-1] <= upper
    assert np.trapezoid(np.abs(marginal.pdf - exact.mean(axis=1)), marginal.grid) < 0.04
    assert marginal.cdf[-1] == pytest.approx(1 if result.survival is None else result.survival[-1])


def test_once_every_path_has_stopped_there_is_no_marginal():
    result = propagate(sde(5, 0.1, 0, 0, [1], boundaries=wall("absorbing", upper=1)))
    assert result.survival[0] == 0 and result.mean[0, 0] == 1
    with pytest.raises(UnavailableError, match="stopped"):
        result.marginal("x")


def test_a_chained_job_keeps_its_stopped_paths(absorbed):
    request = sde(0, 1, 0, 0, [0.05, 0.1], boundaries=wall("absorbing", 0, 1), method="samples", ensemble=20_000)
    later = propagate(request | {"initial": absorbed.as_initial(0.05), "start_time": 0.05})
    assert later.survival[0] == pytest.approx(absorbed.survival[0], abs=1e-6) and not later.warnings
    assert later.events["x_lower"].probability[1] == pytest.approx(absorbed.events["x_lower"].probability[1], abs=0.015)
    free = propagate(sde(0, 1, 0, 0, [1], initial=absorbed.as_initial(), start_time=0.1, method="samples"))
    np.testing.assert_array_equal(free.points[0, absorbed.stopped[1]], absorbed.points[1, absorbed.stopped[1]])


@pytest.mark.parametrize("method", ["mixture", "samples"])
def test_a_chained_job_does_not_repeat_a_dose(method):
    request = sde(0, 0.1, 0, 0, [1], events={"dose": {"at": [0, 1, 2], "then": {"x": "x + 1"}}}, method=method)
    first = Result.from_npz(propagate(request).to_npz())
    second = propagate(request | {"initial": first.as_initial(), "start_time": 1, "times": [2]})
    assert second.mean[0, 0] == pytest.approx(3, abs=0.02)


def test_every_format_knows_of_stopped_paths(absorbed):
    body, back = json.loads(absorbed.to_json()), Result.from_npz(absorbed.to_npz())
    assert [log is None for log in body["log_density"][1]] == body["stopped"][1]
    assert set(body["events"]["x_lower"]) == {
        "probability",
        "probability_stderr",
        "count",
        "count_stderr",
        "first_time",
        "curve",
    }
    assert json.loads(back.to_json()) == body
    np.testing.assert_array_equal(back.log_density_at([0.01, 0.5, 2]), absorbed.log_density_at([0.01, 0.5, 2]))
    points, summary = (pd.read_csv(io.BytesIO(absorbed.to_csv(table))) for table in ("points", "summary"))
    np.testing.assert_array_equal(
        points["stopped"], points[["first_time.x_lower", "first_time.x_upper"]].notna().sum(axis=1)
    )
    np.testing.assert_allclose(summary["survival"] + summary["probability.x_lower"] + summary["probability.x_upper"], 1)


def test_only_a_result_that_an_old_reader_would_get_wrong_has_the_new_format(absorbed):
    watched = propagate(sde(0, 1, 0, 0, [1], events={"hit": {"when": "x > 1"}}))
    assert [np.load(io.BytesIO(one.to_npz()))["format_version"] for one in (watched, absorbed)] == [1, 2]


@pytest.mark.parametrize(
    ("boundaries", "place", "words"),
    [
        (wall("absorbing", "t - 1", "1 - t"), "x", "walls meet: at t = 1,"),
        (wall(["reflecting", "absorbing"], 1, 0), "x", "walls meet"),
        (wall("reflecting"), "x", "Needs `lower`"),
        (wall("reflecting", "x - 1"), "x/lower", "cannot depend on a state"),
        (wall("reflecting", "log(1 - t)"), "x/lower", "not finite"),
        (wall("periodic", 0), "x/upper", "both"),
        (wall("periodic", 0, "1 + t"), "x/upper", "cannot depend on `t`"),
        (wall("periodic", 1, 0), "x/upper", "above"),
        (wall("sticky", 0), "x/type", "reflecting"),
        (wall("reflecting", 0, state="y"), "y", "not a state"),
    ],
)
def test_a_bad_wall_is_refused_at_its_field(boundaries, place, words):
    with pytest.raises(RequestError, match=words) as caught:
        propagate(sde(0, 1, 0, 0, [2], boundaries=boundaries))
    assert caught.value.errors[0].pointer == f"/model/boundaries/{place}"


@pytest.mark.parametrize(
    ("drift", "noise", "dimension"),
    [(0, "sqrt(x)", 0), (0.001, "sqrt(x)", 0.004), (0.4, "sqrt(x)", 1.6), (1, "sqrt(x)", 4), ("0.25/x", 1, 1.5)],
)
def test_a_wall_on_an_edge_absorbs_as_a_bessel_process_reaches_it(drift, noise, dimension):
    start = 0.2 if noise != 1 else 0.8**0.5
    result = propagate(
        sde(drift, noise, start, 0, [1], boundaries=wall("absorbing", 0), method="samples", ensemble=10_000)
    )
    exact = special.gammaincc(1 - dimension / 2, 0.4) if dimension < 2 else 0
    assert result.events["x_lower"].probability[0] == pytest.approx(exact, abs=0.035 * (exact * (1 - exact)) ** 0.5)


def test_a_wall_that_leaps_at_an_output_acts_before_it():
    absorbed, pushed = (
        propagate(sde(0, 1, 0, 0, [1], boundaries=wall(kind, upper="where(t < 1, 100, 0.5)"), method="samples"))
        for kind in ("absorbing", "reflecting")
    )
    assert absorbed.survival[0] == pytest.approx(stats.norm.cdf(0.5), abs=0.013) and pushed.points.max() == 0.5


def test_a_chain_of_jobs_gives_what_one_job_does():
    events = {
        "slant": {"when": "0.3*x + 0.7*y >= 0.5", "then": "stop"},
        "late": {"when": "t > 0.2", "then": {"n": "n + 1"}},
    }
    request = sde(
        [0, 0, 0], [1, 1, 0], [0, 0, 0], 0, [0.5, 1], "xyn", events=events, boundaries=wall("absorbing", "-1 - t")
    )
    whole = propagate(request | {"method": "samples"})
    later = propagate(
        request | {"method": "samples", "initial": whole.as_initial(0.5), "start_time": 0.5, "ensemble": 20_000}
    )
    for name in ("slant", "x_lower"):
        assert later.events[name].probability[0] == pytest.approx(whole.events[name].probability[0], abs=1e-6)
        assert later.events[name].probability[1] == pytest.approx(whole.events[name].probability[1], abs=0.02)
    assert later.points[..., 2].max() == 1


def test_a_box_of_three_states_that_is_nearly_full():
    walls = {state: {"type": "reflecting", "lower": 0, "upper": 1} for state in "xyz"}
    result = propagate(sde([0] * 3, 1, [0.3] * 3, 0, [1], "xyz", boundaries=walls))
    (error,) = density_errors(result, event_laws.box([0.3] * 3, [1] * 3))
    assert error < min(0.01, 2.5 * result.density_error[0] + 0.002)
