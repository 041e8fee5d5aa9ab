"""A start from the stationary law, against closed forms, and the models that have none."""

import numpy as np
import pytest
from scipy import stats

from proxflow import ProxflowError, RequestError, Result, propagate, propagate_many, validate

CIRCLE = {"x": {"type": "periodic", "lower": "-pi", "upper": "pi"}}
FLOOR = {"x": {"type": "reflecting", "lower": 0}}
SEEN = {"function": "x", "covariance": 0.3, "times": [0, 0.5, 1], "values": [0.5, 0.9, 0.2]}


def sde(drift, diffusion, **fields):
    return {"type": "sde", "states": ["x", "y"][: len(drift)], "drift": drift, "diffusion": diffusion} | fields


def count(births, deaths, size=1):
    up, down = {"x": f"x + {size}"}, {"x": f"x - {size}"}
    return sde([0], 0, events={"birth": {"rate": births, "then": up}, "death": {"rate": deaths, "then": down}})


def wells(noise):
    """The gradient of a tilted double well in x, with a spring to y. So x has the law that it would have alone."""
    return sde(["x - x^3 + 0.1 + (y - x)", "x - y"], noise)


def request(model, law=None, **fields):
    start = {"type": "stationary"} | (law or {})
    return {"model": model, "initial": start, "times": [0], "method": "samples", "ensemble": 4000, "seed": 1} | fields


def solve(*parts, **fields):
    return propagate(request(*parts, **fields))


def gibbs(noise):
    x = np.linspace(-3, 3, 6001)
    return stats.rv_histogram((np.exp((x**2 - x**4 / 2 + 0.2 * x) / noise**2), np.r_[x, 3.001] - 0.0005), density=True)


def codes(result):
    return [warning.code for warning in result.warnings]


WELL = sde(["x - x^3 + 0.1"], 0.5)
SWING = {"type": "langevin", "positions": ["x"], "velocities": ["v"], "potential": "x^4/4 - x^2/2 - 0.1*x"}


@pytest.mark.parametrize(
    ("model", "law", "source"),
    [
        (sde(["y", "2 - 4*x - 0.01*y"], [0, 1]), stats.norm(0.5, 12.5**0.5), "linear"),
        (sde(["x - x^3 + 0.1"], 0.15), gibbs(0.15), "quadrature"),
        (SWING | {"friction": 0.1, "beta": 8}, gibbs(0.5), "quadrature"),
        (sde(["0.1 - x"], ["2*sqrt(x)"]), stats.gamma(0.05, scale=2), "quadrature"),
        (sde(["0.1 - 0.3*x"], ["sqrt(x*(1 - x))"]), stats.beta(0.2, 0.4), "quadrature"),
        (sde(["x*(1 - x)"], ["0.5*x"], calculus="stratonovich"), stats.gamma(8, scale=1 / 8), "quadrature"),
        (sde(["-2*x/(1 + x^2)"], 1), stats.t(3, scale=3**-0.5), "quadrature"),
        (sde([-1], 1, boundaries=FLOOR), stats.expon(scale=0.5), "quadrature"),
        (count(0.99, "x > 0"), stats.geom(0.01, loc=-1), "master_equation"),
    ],
)
def test_a_law_with_a_closed_form_has_its_moments(model, law, source):
    result = solve(model)
    assert (result.mean[0, 0], result.std[0, 0]) == pytest.approx((law.mean(), law.std()), rel=2e-4, abs=1e-5)
    assert result.diagnostics["stationary_source"] == source and not codes(result)


@pytest.mark.parametrize(
    ("model", "law"),
    [(sde(["-x/(1 + x^2)"], 1), stats.cauchy), (sde(["-sin(x)"], 1, boundaries=CIRCLE), stats.vonmises(2))],
)
def test_the_stored_density_at_the_start_is_the_law(model, law):
    result = Result.from_npz(solve(model, method="mixture").to_npz())
    points = result.points[0]
    assert np.abs(result.log_density[0] - law.logpdf(points[:, 0])).max() < 1e-3
    assert np.abs(result.log_density_at(points) - law.logpdf(points[:, 0])).mean() < 1e-3


def test_a_flux_round_a_circle_keeps_its_law():
    waves = {"cos": "cos(x)", "sin": "sin(x)"}
    result = solve(sde(["0.8 - sin(x)"], 0.7, boundaries=CIRCLE), times=[0, 10], expectations=waves)
    for wave in result.expectations.values():
        assert abs(np.diff(wave.value)[0]) < 4 * np.hypot(*wave.stderr)


def test_a_wall_on_a_velocity_leaves_it_no_mean():
    walls = {"v": {"type": "reflecting", "lower": -0.3}}
    result = solve(SWING | {"potential": "x^2/2", "friction": 1, "beta": 2, "boundaries": walls})
    assert abs(result.mean[0, 1]) < 4 * result.mean_stderr[0, 1]


SHOTS = {"hit": {"rate": 3, "then": {"x": "x + j"}, "draws": {"j": {"type": "exponential", "scale": 1}}}}


@pytest.mark.parametrize(
    ("model", "law", "fields"),
    [
        (wells(0.5), gibbs(0.5), {"initial": {"type": "stationary", "near": -1}}),
        (sde(["y", "x - x^3 + 0.1 - 0.1*y"], [0, 0.025**0.5]), gibbs(0.5), {"step": 0.1}),
        (sde(["-x"], 0, events=SHOTS), stats.gamma(3), {}),
        (sde(["-x", "x - y"], 1, boundaries=FLOOR), stats.halfnorm(scale=0.5**0.5), {}),
    ],
)
def test_a_simulated_law_is_right_within_its_error(model, law, fields):
    result = solve(model, **fields)
    assert result.diagnostics["stationary_source"] == "simulation" and not codes(result)
    assert result.mean_stderr[0, 0] == pytest.approx(law.std() / np.sqrt(4000), rel=0.1)
    assert (result.mean[0, 0], result.std[0, 0]) == pytest.approx(
        (law.mean(), law.std()), abs=4 * law.std() / 4000**0.5
    )


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (sde([0], 1), "spreads without end"),
        (sde(["y", "-x"], [0, 1]), "no damping"),
        (sde(["-0.5*x/(1 + x^2)"], 1), "spreads without end"),
        (sde([0], 1, boundaries=FLOOR), "spreads without end"),
        (sde(["x^3 - x"], 0.2), "without end"),
        (sde(["x*(0.1 - x)"], ["0.5*x"]), "sinks towards 0"),
        (count("2*x*(1 - x/200)", "x"), "comes to rest at 0"),
        (count(1, "x > 0"), "still moving"),
        (sde(["-x - x^3", "1e-4*x"], [1, 0]), "`y` is still moving"),
        (sde(["-y*x", 0], [1, 0]), "`y` depends on where"),
        (count(1, "2*(x > 1)", size=2), "depends on where"),
        (wells(0.15), "depends on where"),
    ],
)
def test_a_model_with_no_one_law_fails_with_the_cause(model, cause, monkeypatch):
    # A search that cannot succeed takes all the work that it is allowed.
    monkeypatch.setattr("proxflow.sequential.long_run.simulation._MOST_WORK", 5e8)
    with pytest.raises(ProxflowError, match=f"stationary.*{cause}"):
        solve(model)


TOGGLE = {
    "make_x": {"rate": "60/(1 + (y/8)^4)", "then": {"x": "x + 1"}},
    "make_y": {"rate": "50/(1 + (x/8)^4) + 0.5", "then": {"y": "y + 1"}},
    "lose_x": {"rate": "x", "then": {"x": "x - 1"}},
    "lose_y": {"rate": "y", "then": {"y": "y - 1"}},
}
CROWD = {"type": "gradient", "states": ["x"], "potential": "x^4/4 - x^2/2", "interaction": "x^2/2", "beta": 10}


@pytest.mark.parametrize(
    ("model", "near"), [(wells(0.003), -0.95), (sde([0, 0], 0, events=TOGGLE), [60, 1]), (CROWD, -0.95)]
)
def test_near_chooses_a_regime_and_the_others_are_told_of(model, near, monkeypatch):
    monkeypatch.setattr("proxflow.sequential.long_run.simulation._PATIENCE", 16)
    result = solve(model, {"near": near}, ensemble=1000)
    assert "several_regimes" in codes(result) and result.mean[0, 0] == pytest.approx(np.ravel(near)[0], rel=0.03)


def test_a_simulated_tail_with_no_variance_warns():
    events = {"hit": SHOTS["hit"] | {"draws": {"j": {"type": "student_t", "df": 1, "mean": 0, "scale": 1}}}}
    assert "may not have filled" in solve(sde(["-x"], 0, events=events)).warnings[0].message


def test_near_fixes_a_conserved_total():
    result = solve(sde(["y - x", "x - y"], [[1], [-1]]), {"near": {"x": 10, "y": 0}})
    assert (result.mean[0], result.std[0]) == (pytest.approx([5, 5]), pytest.approx([0.5, 0.5]))


def test_added_states_keep_their_laws_and_shape_the_others():
    counter = solve(sde(["1 - x", "x"], [1, 0]), {"add": {"y": 0}}, times=[0, 2], method="mixture")
    assert counter.mean == pytest.approx(np.array([[1, 0], [1, 2]]))
    rate = solve(sde(["-y*x", 0], [1, 0]), {"add": {"y": {"type": "uniform", "lower": 0.2, "upper": 2}}})
    assert rate.std[0] == pytest.approx([(np.log(10) / 3.6) ** 0.5, 1.8 / 12**0.5], rel=0.05)


def test_the_time_and_the_inputs_are_held_and_later_events_wait():
    later = {"dose": {"every": 1, "then": {"x": "x + 1"}}, "out": {"when": "x > 20", "then": "stop", "from": 1}}
    model = sde(["u + t - x"], 1, inputs={"u": {"times": [0, 4], "values": [0, 8]}}, events=later)
    result = solve(model, start_time=1, times=[1])
    assert result.mean[0, 0] == pytest.approx(2 + 1 + 1, abs=4 * 0.5**0.5 / 4000**0.5)


@pytest.mark.parametrize(
    ("fields", "law", "words"),
    [
        ({"events": {"dose": {"every": 1, "from": -9, "then": {"x": "x + 1"}}}}, {}, "dose/every: .* no stationary"),
        ({"boundaries": {"x": {"type": "absorbing", "lower": -2}}}, {}, "boundaries/x: .* no stationary"),
        ({}, {"near": [1, 2]}, "/initial/near"),
        ({}, {"near": {"z": 1}}, "/initial/near/z: 'z' is not a state"),
        ({}, {"add": {"x": 0}}, "/initial/add: Leaves no state"),
    ],
)
def test_a_mistake_is_refused_on_submission(fields, law, words):
    with pytest.raises(RequestError, match=words):
        validate(request(WELL | fields, law))


@pytest.mark.parametrize("name", ["kalman", "grid", "unscented", "ensemble_kalman", "particle"])
def test_each_filter_gives_the_likelihood_of_a_stationary_series(name):
    times = np.array(SEEN["times"])
    covariance = np.exp(-np.abs(times[:, None] - times)) / 2
    observed = covariance + 0.3 * np.eye(3)
    result = solve(sde(["1 - x"], 1), observations=SEEN, times=[0, 1], filter=name, smooth=True)
    slack = 4 * result.log_likelihood_stderr + 1e-3
    exact = stats.multivariate_normal([1, 1, 1], observed).logpdf(SEEN["values"])
    assert result.log_likelihood == pytest.approx(exact, abs=slack)
    first = 1 + covariance[0] @ np.linalg.solve(observed, np.subtract(SEEN["values"], 1))
    assert result.mean[0, 0] == pytest.approx(first, abs=4 * result.mean_stderr[0, 0] + 1e-3)


@pytest.mark.parametrize("model", [WELL, count(2, "x")])
def test_the_grid_and_the_paths_agree_from_a_law_that_is_not_gaussian(model):
    grid, paths = (solve(model, observations=SEEN, times=[1], filter=name) for name in ("auto", "particle"))
    assert grid.diagnostics["filter"] == "grid"
    assert grid.log_likelihood == pytest.approx(paths.log_likelihood, abs=4 * paths.log_likelihood_stderr)


def test_each_item_of_a_batch_has_its_own_law():
    items = [{"model": {"parameters": {"noise": noise}}} for noise in (0.3, 0.6)]
    results = propagate_many(request(sde(["x - x^3 + 0.1"], "noise", parameters={"noise": 1}), times=[0, 1]), items)
    assert [one.mean[0, 0] for one in results] == pytest.approx([gibbs(0.3).mean(), gibbs(0.6).mean()], rel=1e-4)
