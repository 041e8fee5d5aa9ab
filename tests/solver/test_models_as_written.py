"""Inputs, definitions, correlations and independent starts, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, signal, stats

from benchmarks.cases import sde
from proxflow import LimitError, RequestError, Result, propagate, validate
from tests.solver.test_events import LAWS


def with_model(request, **fields):
    return request | {"model": request["model"] | fields}


def independent(**laws):
    return {"type": "independent", "laws": laws}


def uniform(lower, upper):
    return {"type": "uniform", "lower": lower, "upper": upper}


@pytest.mark.parametrize("between", ["linear", "hold"])
def test_a_linear_model_with_an_input_is_exact(between):
    times, values = np.arange(2001.0), np.random.default_rng(0).standard_normal(2001)
    request = sde("0.5*(u - x)", 1, 0, 0, [700, 2000], ensemble=1000)
    result = propagate(with_model(request, inputs={"u": {"times": times, "values": values, "between": between}}))
    exact = signal.lsim(([[-0.5]], [[0.5]], [[1]], [[0]]), values, times, interp=between == "linear")[1]
    np.testing.assert_allclose(result.mean[:, 0], exact[[700, 2000]], atol=1e-10)
    np.testing.assert_allclose(result.points.mean(axis=1)[:, 0], exact[[700, 2000]], atol=0.13)
    assert result.density_error.max() < 1e-9


@pytest.mark.parametrize("settings", [{}, {"step": 5}, {"events": {"tick": {"rate": 1}}, "ensemble": 1000}])
def test_no_row_is_stepped_over(settings):
    spike = {"times": [-1, 3, 3 + 1e-6, 3 + 2e-6, 11], "values": [0, 0, 1e6, 0, 0]}
    request = sde(
        ["u", "1e6*(u > 5e5)"], 0, [0, 0], 0, [10], "xy", method="samples", expectations={"u": "u"}, **settings
    )
    result = propagate(with_model(request, inputs={"u": spike}))
    np.testing.assert_allclose(result.mean[0], [1, 1], rtol=1e-6)
    assert result.expectations["u"].value[0] == 0


def test_an_input_can_drive_a_wall_a_rate_and_an_interaction():
    inputs = {"u": {"times": [0, 1, 2], "values": [1, 3, 3], "between": "hold"}}
    request = sde(0, 0, 1, 0, [2], boundaries={"x": {"type": "reflecting", "lower": "u"}}, events={"e": {"rate": "u"}})
    result = propagate(with_model(request, inputs=inputs) | {"method": "samples"})
    assert result.mean[0, 0] == 3 and result.events["e"].count[0] == pytest.approx(4, abs=0.06)
    model = {
        "type": "gradient",
        "states": ["x"],
        "potential": 0,
        "interaction": "u*x^2/2",
        "beta": 1e12,
        "inputs": inputs,
    }
    swarm = propagate({"model": model, "initial": {"mean": 0, "covariance": 1}, "times": [2], "ensemble": 1000})
    assert swarm.std[0, 0] == pytest.approx(np.exp(-4), rel=1e-6)


@pytest.mark.parametrize(
    ("drift", "total"),
    {"mod(t, 1) < 0.001": 0.5, "floor(t/49)": 2305, "t % 7 - round(t/200)": 71 * 24.5 + 4.5 - 600}.items(),
)
def test_a_step_ends_on_each_stair_of_time(drift, total):
    result = propagate(sde(drift, 0, 0, 0, [500], method="samples"))
    assert result.mean[0, 0] == pytest.approx(total, rel=1e-9)


def test_stairs_of_a_state_are_known_for_jumps():
    model = {"type": "gradient", "states": ["x"], "potential": "x^2 + floor(x)", "beta": 1}
    result = propagate({"model": model, "initial": {"mean": 0, "covariance": 1}, "times": [0.1], "method": "samples"})
    assert [warning.code for warning in result.warnings] == ["jump_ignored"]


def test_definitions_come_in_any_order_and_are_differentiated():
    model = {"type": "gradient", "states": ["x", "y"], "potential": "energy", "beta": 1}
    model["definitions"] = {"energy": "k*r2/2", "r2": "x^2 + y^2", "k": 2} | {
        f"d{n + 1}": f"d{n} + 1" for n in range(900, -1, -1)
    }
    model["definitions"]["d0"] = "r2"
    request = {"model": model, "initial": {"mean": [1, 0], "covariance": 0}, "times": [0, 1]}
    result = propagate(request | {"expectations": {"far": "d901"}})
    assert result.mean[1, 0] == pytest.approx(np.exp(-2)) and result.expectations["far"].value[0] == 902


@pytest.mark.parametrize("rho", [0.3, -1])
def test_correlated_noises(rho):
    matrix = [[1, rho], [rho, 1]]
    linear = {"type": "linear", "A": np.zeros((2, 2)), "B": np.diag([1, 2]), "correlation": matrix}
    request = sde([0, 0], [1, 2], [1, 1], 0, [1], "xy")
    for one in (with_model(request, correlation=matrix), request | {"model": linear}):
        np.testing.assert_allclose(propagate(one).covariance[0], [[1, 2 * rho], [2 * rho, 4]], atol=1e-12)
    # In Stratonovich's sense, dx = y∘dW₁ with dy = dW₂ has the mean ρt/2.
    turned = propagate(
        with_model(request, diffusion=["y", 1], correlation=matrix, calculus="Stratonovich") | {"method": "samples"}
    )
    assert turned.mean[0, 0] == pytest.approx(1 + rho / 2, abs=0.04)


@pytest.mark.parametrize("name", LAWS)
def test_an_independent_start_has_its_exact_law(name):
    (fields, law), initial = LAWS[name], lambda fields: independent(x={"type": name.strip()} | fields)
    result = Result.from_npz(propagate(sde(0, 1, 0, 0, [0], initial=initial(fields), particles=20_000)).to_npz())
    x = result.points[0, :, 0]
    assert stats.kstest(x, law.cdf).pvalue > 1e-3
    np.testing.assert_allclose([result.log_density[0], result.log_density_at(x)], [law.logpdf(x)] * 2, atol=1e-6)
    marginal = result.marginal("x")
    np.testing.assert_allclose(marginal.cdf, law.cdf(marginal.grid), atol=1e-6)
    if name not in ("student_t", "von_mises"):
        assert (result.mean[0, 0], result.std[0, 0]) == pytest.approx((law.mean(), law.std()))
    validate(sde(0, 1, 0, 0, [1], initial=result.as_initial()))


def test_a_narrow_cut_of_a_normal_law_keeps_its_variance():
    initial = independent(x={"type": "normal", "mean": 0, "std": 1e6, "lower": 0, "upper": 1})
    assert propagate(sde(0, 0, 0, 0, [1], initial=initial)).covariance[0, 0, 0] == pytest.approx(1 / 12)


def test_a_distance_has_a_slope_at_the_origin():
    model = {"type": "gradient", "states": ["x", "y"], "potential": "hypot(x, y)^2/2", "beta": 1}
    result = propagate(
        {"model": model, "initial": {"mean": [0, 0], "covariance": 0}, "times": [1], "method": "samples", "seed": 1}
    )
    np.testing.assert_allclose(result.std[0], (1 - np.exp(-2)) ** 0.5, rtol=0.03)


def test_a_law_with_no_variance_is_not_given_one():
    result = propagate(
        sde(0, 1, 0, 0, [1], initial=independent(x={"type": "student_t", "df": 1, "mean": 0, "scale": 1}))
    )
    assert "heavy_tails" in [warning.code for warning in result.warnings] and result.mean_stderr[0, 0] > 0


@pytest.mark.parametrize("noise", [0.3, 0.002])
def test_the_density_is_good_beside_a_uniform_edge(noise):
    result = propagate(sde(0, noise, 0, 0, [1], initial=independent(x=uniform(-2, 2))))
    x = 2 + noise * np.array([-100 * noise, -2, 0, 2])
    exact = (stats.norm.cdf(x, -2, noise) - stats.norm.cdf(x, 2, noise)) / 4
    np.testing.assert_allclose(np.exp(result.log_density_at(x)), exact, rtol=5e-3)


def test_an_uncertain_parameter_keeps_its_edges():
    result = propagate(sde(["-k*x", 0], [0.5, 0], 0, 0, [1], "xk", initial=independent(x=2, k=uniform(0.5, 2))))
    x, k = result.points[0].T
    gaps = (
        result.log_density[0]
        - stats.norm.logpdf(x, 2 * np.exp(-k), 0.5 * (-np.expm1(-2 * k) / (2 * k)) ** 0.5)
        + np.log(1.5)
    )
    assert np.abs(gaps).mean() < min(0.04, 2.5 * result.density_error[0]) and np.abs(gaps[k < 0.55]).mean() < 0.08
    assert result.log_density_at([1, 0.49]) == -1e300
    assert result.mean[0, 0] == pytest.approx(integrate.quad(lambda k: np.exp(-k) * 2 / 1.5, 0.5, 2)[0], abs=0.015)


def test_an_angle_starts_wrapped():
    circle = {"x": {"type": "periodic", "lower": 0, "upper": "2*pi"}}
    initial = independent(x={"type": "von_mises", "mean": 0, "concentration": 1})
    result = propagate(sde(1, 0, 0, 0, [0, 1], initial=initial, boundaries=circle))
    np.testing.assert_allclose(
        result.log_density, stats.vonmises(1).logpdf(result.points[..., 0] - [[0], [1]]), atol=1e-6
    )


def test_stepwise_takes_an_independent_start():
    initial = independent(x={"type": "gamma", "shape": 9, "scale": 0.3})
    result = propagate(sde("-x", 1, 0, 0, [0, 0.5], initial=initial, method="stepwise"))
    np.testing.assert_allclose(result.log_density[0], stats.gamma(9, scale=0.3).logpdf(result.points[0, :, 0]))
    assert np.isfinite(result.log_density[1]).all()


SERIES = {"times": [0, 1], "values": [1, 2]}


@pytest.mark.parametrize(
    ("fields", "place", "words"),
    [
        ({"definitions": {"a": "b + 1", "b": "c", "c": "a*x"}}, "definitions/a", "a uses b uses c uses a"),
        ({"definitions": {"x": 1}}, "definitions/x", "twice"),
        ({"definitions": {"a": "z"}}, "definitions/a", "Unknown name"),
        ({"inputs": {"u": SERIES | {"times": [0, 0.9]}}}, "inputs/u/times", "does not cover"),
        ({"inputs": {"u": SERIES | {"times": [0, 0]}}}, "inputs/u/times/1", "must increase"),
        ({"inputs": {"u": SERIES | {"values": [1]}}}, "inputs/u/values", "length 1"),
        ({"inputs": {"u": SERIES | {"values": [1, np.nan]}}}, "inputs/u/values/1", "finite"),
        ({"correlation": [[1]]}, "correlation", "one for each noise"),
        ({"correlation": [[1, 0], [0, 4]]}, "correlation/1/1", "Must be 1"),
        ({"correlation": [[1, 0.5], [0.4, 1]]}, "correlation", "symmetric"),
        ({"correlation": [[1, 2], [2, 1]]}, "correlation", "beyond"),
    ],
)
def test_a_bad_part_is_refused_at_its_field(fields, place, words):
    with pytest.raises(RequestError, match=words) as caught:
        validate(with_model(sde([0, 0], 1, [0, 0], 0, [1], "xy"), **fields))
    assert [error.pointer for error in caught.value.errors] == [f"/model/{place}"]


def test_inputs_and_definitions_have_limits():
    rows = np.arange(500_001.0)
    for fields in (
        {"inputs": {name: {"times": rows, "values": rows} for name in "uv"}},
        {"definitions": {f"d{n}": 1 for n in range(1001)}},
    ):
        with pytest.raises(LimitError, match="limit is 1,000"):
            validate(with_model(sde(0, 1, 0, 0, [1]), **fields))
