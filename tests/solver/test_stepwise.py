"""The paper's recursion, against POT, the theory and exact laws."""

import numpy as np
import ot
import pytest
from scipy import stats

from benchmarks import laws
from benchmarks.cases import CASES, density_errors, sde
from proxflow import Limits, RequestError, SolveError, propagate
from proxflow.densities.stepwise.form import Steps
from proxflow.densities.stepwise.method import FORMS
from proxflow.densities.stepwise.update import Values
from proxflow.examples import example
from proxflow.requests.reading import read_request
from proxflow.requests.scenario import read_scenario
from tests.solver import twins


def clouds(count=400, step=1e-3):
    rng = np.random.default_rng(0)
    old = rng.standard_normal((2, count))
    values = np.exp(-(old**2).sum(axis=0) / 2)
    energy = laws.double_well(old[0]) + old[1] ** 2 / 2
    return old, old + np.sqrt(2 * step) * rng.standard_normal(old.shape), values / values.sum(), energy


def updated(old, new, values, energy, epsilon, r, tolerance, most):
    found = Values(np.log(values), len(old), tolerance, most)
    sweeps = found.update([old / np.sqrt(epsilon)], [new / np.sqrt(epsilon)], [energy], [r])
    return found.logs, sweeps.residuals[0]


@pytest.mark.filterwarnings("ignore:If reg_type")
@pytest.mark.parametrize(("step", "epsilon"), [(1e-3, 0.05), (0.05, 0.05)])
def test_one_update_agrees_with_pot(step, epsilon):
    old, new, values, energy = clouds(step=step)
    r = 1 / (1 + epsilon / step)
    found, _ = updated(old, new, values, energy, epsilon, r, 1e-6, 100)
    plan = ot.sinkhorn_unbalanced(
        values,
        np.exp(-energy - 1),
        ot.dist(old.T, new.T) / 2,
        epsilon,
        (np.inf, step),
        reg_type="entropy",
        stopThr=1e-12,
    )
    np.testing.assert_allclose(np.exp(found), plan.sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize("r", [0.3, 0.6, 0.9])
def test_the_iteration_contracts_at_rate_r_in_thompsons_metric(r):
    old, new, values, energy = clouds()
    residuals = [updated(old, new, values, energy, 0.05, r, 0, sweeps)[1] for sweeps in range(1, 8)]
    rates = np.array(residuals[1:]) / residuals[:-1]
    assert rates.max() <= r + 1e-3
    assert rates[-1] > 0.85 * r


def test_a_whole_run_is_the_plain_recursion_on_its_own_points():
    times = np.arange(6) * 0.01
    result = propagate(example("paper_mckean_vlasov") | {"times": times, "step": 0.01, "particles": 50, "seed": 1})
    logs = result.log_density[0]
    for old, new in zip(result.points[:-1, :, 0], result.points[1:, :, 0], strict=True):
        energy = old**2 / 2 + ((old[:, None] - old) ** 2 / 2).mean(axis=1)
        logs = twins.proximal_update(old[None], new[None], logs, energy, 0.05, 1 / 6)
    assert np.ptp(result.log_density[-1] - logs) < 5e-3


@pytest.mark.parametrize(
    ("name", "limit"),
    [("ou", 0.18), ("lti", 0.35), ("double_well", 0.35), ("mckean_vlasov", 0.2), ("cir", 0.3)],
)
def test_the_papers_examples_match_their_exact_laws(name, limit):
    result = propagate(example(f"paper_{name}") | {"seed": 2})
    assert density_errors(result, CASES[name].law).max() < limit
    for time, mean, covariance in zip(result.times, result.mean, result.covariance, strict=True):
        exact = CASES[name].law(time)
        spread = np.sqrt(np.diag(exact.covariance))
        assert np.abs((mean - exact.mean) / spread).max() < 0.25
        assert np.abs((covariance - exact.covariance) / np.outer(spread, spread)).max() < 0.3
    assert np.isnan(result.density_error).all()


def test_the_double_well_relaxes_to_its_gibbs_law():
    result = propagate(example("paper_double_well") | {"times": [0.1, 8], "step": 0.002, "seed": 1})
    gibbs = laws.product([laws.gibbs(laws.double_well, 1), laws.normal(0, 1)])
    early, late = density_errors(result, lambda time: gibbs)
    assert late < 0.3 < 2 < early
    assert stats.kstest(result.points[1, :, 1], "norm").pvalue > 0.01
    assert result.covariance[1, 0, 0] == pytest.approx(gibbs.covariance[0, 0], rel=0.15)


def test_the_density_is_normalised():
    result = propagate(example("paper_ou") | {"times": [1], "seed": 1})
    order = np.argsort(result.points[0, :, 0])
    assert np.trapezoid(np.exp(result.log_density[0, order]), result.points[0, order, 0]) == pytest.approx(1, abs=0.05)


def test_the_satellite_is_finite_and_warns():
    result = propagate(example("paper_satellite") | {"seed": 1, "particles": 150})
    assert np.isfinite(result.log_density).all()
    assert {warning.code for warning in result.warnings} == {"coarse_step", "diagonal_coupling"}
    assert np.diag(result.covariance[-1])[3:].mean() == pytest.approx(1.76, rel=0.15)


def terms_of(request, points, step):
    scenario = read_scenario(read_request(request), Limits())
    form = FORMS[scenario.request.model.type](scenario.request.model, scenario)
    return form, form.terms(Steps(points, np.zeros(1), np.array([step]), np.empty((0, 1))))


def costs(terms):
    return ((terms.old[0, :, :, None] - terms.new[0, :, None]) ** 2).sum(axis=0)


def test_the_lamperti_transform_of_cir_is_the_papers():
    points = np.random.default_rng(0).gamma(3, 1, (2, 1, 200))
    form, terms = terms_of(example("paper_cir"), points, 0.001)
    old, new = np.sqrt(points[:, 0])
    np.testing.assert_allclose(costs(terms), (old[:, None] - new) ** 2, atol=1e-6)
    assert np.ptp(terms.energy[0] - 2 * (3 * old**2 / 4 - 2.5 * np.log(old))) < 1e-5
    np.testing.assert_allclose(form.log_stretch(points[0]), -np.log(2 * old))


def test_the_kinetic_cost_is_the_papers_in_scaled_units():
    points, length, time, step = np.random.default_rng(0).standard_normal((2, 2, 30)), 3.0, 5.0, 0.1
    method = {"type": "stepwise", "length_scale": length, "time_scale": time}
    form, terms = terms_of(example("duffing") | {"method": method}, points, step)
    (q, p), (q_new, p_new) = points / np.array([length, length / time])[:, None]
    h, pull = step / time, (points[0, 0] ** 3 - points[0, 0]) * time**2 / length
    expected = (p_new - (p - h * pull)[:, None]) ** 2 + 12 * ((q_new - q[:, None]) / h - (p_new + p[:, None]) / 2) ** 2
    np.testing.assert_allclose(costs(terms), expected, rtol=1e-9)
    assert terms.stiffness[0] == pytest.approx(2 * length**2 / time**2 / (time * h))
    assert form.log_stretch(points[0]) == pytest.approx(np.log(time / length**2))


def test_the_linear_frame_turns_as_the_paper_says():
    from scipy import linalg

    model, points = example("paper_lti")["model"], np.random.default_rng(0).standard_normal((2, 2, 30))
    a, b = np.array(model["A"], float), np.array(model["B"])
    w = linalg.inv(linalg.sqrtm(linalg.solve_continuous_lyapunov(a, -b @ b.T)))
    turned = w @ a @ linalg.inv(w)
    old, new = w @ points[0], linalg.expm(-(turned - turned.T) / 2 * 0.01) @ w @ points[1]
    _, terms = terms_of(example("paper_lti"), points, 0.01)
    np.testing.assert_allclose(costs(terms), ((old[:, :, None] - new[:, None]) ** 2).sum(axis=0), rtol=1e-9)
    np.testing.assert_allclose(terms.energy[0], np.einsum("in,ij,jn->n", old, turned, old) / np.trace(turned))


@pytest.mark.parametrize(
    ("request_", "law"),
    [
        (sde("0.1*x", "-0.4*x", 100, 1e-4, [1]), laws.geometric(0.1, 0.4, 100)),
        (sde("0.02*x", "0.4*x", 100, 1e-4, [1], calculus="stratonovich"), laws.geometric(0.1, 0.4, 100)),
        (sde("2*t - x", [[0.6, 0.8]], 0, 0.5, [1]), lambda time: laws.normal(2 / np.e, 0.5)),
        (
            sde("sqrt(1 + x^2)*(x/sqrt(1 + x^2)/2)", "sqrt(1 + x^2)", 0, 1e-4, [1]),
            lambda time: laws.scalar(stats.johnsonsu(0, 1)),
        ),
    ],
    ids=["negative amplitude", "stratonovich", "forced with two noises", "sinh"],
)
def test_any_scalar_equation_runs_with_the_default_epsilon(request_, law):
    assert density_errors(propagate(request_ | {"method": "stepwise"}), law).max() < 0.2


def test_a_larger_ensemble_serves_the_moments():
    result = propagate(example("paper_ou") | {"times": [0.5], "ensemble": 20_000, "seed": 1})
    assert result.points.shape == (1, 400, 1)
    assert result.mean_stderr[0, 0] < 0.007


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"epsilon": 1e-9}, "diagonal_coupling"),
        ({"epsilon": 100}, "flat_coupling"),
        ({"max_iterations": 1}, "not_converged"),
    ],
)
def test_a_degenerate_run_warns(options, code):
    method = {"type": "stepwise"} | options
    result = propagate(example("paper_ou") | {"times": [0.02], "method": method, "particles": 100, "seed": 1})
    assert code in {warning.code for warning in result.warnings}
    assert np.isfinite(result.log_density).all()


def linear(a, b):
    return {
        "model": {"type": "linear", "A": a, "B": b},
        "initial": {"mean": [0, 0], "covariance": 1},
        "times": [1],
    }


@pytest.mark.parametrize(
    "request_",
    [
        sde("-x", 1, 0, 0, [1]),
        sde("-x", 1, 0, 0, [1], initial={"type": "particles", "points": [1, 2, 3]}),
        sde(["y", "-x"], 1, [0, 0], 1, [1], "xy"),
        sde("-x", 0, 0, 1, [1]),
        sde("-x", "1 + t", 0, 1, [1]),
        sde("-x", "x", 0, 1, [1]),
        linear([[0, 1], [0, -1]], [[0], [1]]),
        linear([[-1, 0], [0, -2]], [[1], [0]]),
    ],
)
def test_other_forms_are_refused_and_pointed_to_the_mixture(request_):
    with pytest.raises(RequestError, match="`mixture`"):
        propagate(request_ | {"method": "stepwise"})


def test_points_that_cross_a_zero_of_the_diffusion_fail_clearly():
    with pytest.raises(SolveError, match="Lamperti"):
        propagate(sde("-1", "x", 0.5, 0.001, [2], method="stepwise"))


@pytest.mark.parametrize("stored", [2**26, 0])
def test_a_second_thread_changes_nothing(stored, monkeypatch):
    monkeypatch.setattr("proxflow.kernels.coupling._MOST_STORED", stored)
    request = example("paper_double_well") | {"times": [0.3], "particles": 250, "seed": 1}
    one, two = (propagate(request, threads=count) for count in (1, 2))
    np.testing.assert_array_equal(one.log_density, two.log_density)
