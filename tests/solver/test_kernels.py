"""Each tuned kernel against its plain twin."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, special, stats
from scipy.special import logsumexp

from benchmarks.cases import sde
from proxflow import Limits, kernels, propagate
from proxflow.densities.fit.sums import Cloud, Components
from proxflow.densities.projection.equation import Equation
from proxflow.densities.projection.features import Features
from proxflow.densities.projection.surface import Basis, Surface
from proxflow.densities.stepwise.update import Values
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import FUNCTIONS, Graph
from proxflow.kernels import newton, noise, sigma_points
from proxflow.kernels.cells import split_cells
from proxflow.kernels.chains import mix_powers
from proxflow.kernels.jit import LANES
from proxflow.kernels.normal_readings import NormalErrors, log_likelihoods, tail_chances
from proxflow.kernels.resampling import Ancestry, inherit, systematic, weigh
from proxflow.laws.formula import OPERATIONS
from proxflow.laws.gaussians import Mixture, cloud_moments
from proxflow.laws.series import Series
from proxflow.laws.transitions import transitions
from proxflow.models.formulas import formula_of
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.reading import read_request
from proxflow.requests.scenario import read_scenario
from proxflow.sequential.smoothers.matching import match
from tests.solver import twins

EDGES = [0, 1, -1, 0.5, 1e-310, 1e-300, 709.7, 710, -745, -800, 1e5, 1e7, 1e300, np.inf, -np.inf, np.nan]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_mixture(rng, count, size):
    roots = rng.standard_normal((count, size, 2 * size)) / np.sqrt(2 * size)
    return Mixture(rng.dirichlet(np.ones(count)), rng.standard_normal((count, size)), roots @ roots.transpose(0, 2, 1))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_match_numpy_over_the_whole_range(name, rng):
    x = np.r_[EDGES, rng.standard_normal(5000) * 10 ** rng.uniform(-9, 4, 5000)]
    graph = Graph()
    symbol = graph.symbol()
    with np.errstate(all="ignore"):
        expected = (getattr(np, name, None) or getattr(special, name.replace("lgamma", "gammaln")))(x)
    found = Table([symbol], [graph.apply(name, symbol)])(x[None])[0]
    rtol, atol = {"erfc": (2e-12, 1e-300), "lgamma": (1e-13, 2e-14)}.get(name, (1e-14, 1e-323))
    plain = np.isfinite(expected) | (name != "lgamma")
    np.testing.assert_allclose(found[plain], expected[plain], rtol=rtol, atol=atol)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("power", np.power),
        ("atan2", np.arctan2),
        ("min", np.minimum),
        ("max", np.maximum),
        ("divide", np.divide),
    ],
)
def test_binary_operations_match_numpy(name, twin, rng):
    values = np.r_[0, 1, -1, 2, -3, 0.5, np.inf, np.nan, 3 * rng.standard_normal(40)]
    pairs = np.array(np.meshgrid(values, values)).reshape(2, -1)
    graph = Graph()
    symbols = graph.symbols(2)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(Table(symbols, [graph.apply(name, *symbols)])(pairs)[0], twin(*pairs), rtol=1e-13)


def draw(key, step, channel, blocks):
    words, found = np.empty(LANES, np.uint32), np.empty((blocks, LANES), np.float32)
    for block in range(blocks):
        noise.draw(np.uint64(key), step, channel, block, words, found[block])
    return found.ravel().astype(float)


def test_noise_matches_its_twin():
    np.testing.assert_allclose(draw(2**63 + 5, 7, 3, 8), twins.normals(2**63 + 5, 7, 3, 8 * LANES), atol=1e-4)


def test_noise_is_normal_far_into_the_tails():
    sample = np.concatenate([draw(1, step, 0, 8192) for step in range(16)])
    edges = np.r_[-np.inf, -5, np.linspace(-4.5, 4.5, 181), 5, np.inf]
    assert stats.chisquare(np.histogram(sample, edges)[0], len(sample) * np.diff(special.ndtr(edges))).pvalue > 0.001
    for power, moment, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert np.mean(sample**power) == pytest.approx(moment, abs=4 * np.sqrt(variance / len(sample)))


def test_noise_is_independent_across_steps_channels_keys_and_paths():
    base = draw(1, 0, 0, 4096)
    others = [
        draw(1, 1, 0, 4096),
        draw(1, 0, 1, 4096),
        draw(2, 0, 0, 4096),
        np.roll(base, 1),
        np.roll(base, 64),
    ]
    for other in others:
        pairs = np.histogram2d(special.ndtr(base), special.ndtr(other), 16)[0]
        assert stats.chisquare(pairs.ravel()).pvalue > 1e-4
    walks = sum(draw(3, step, 0, 64) for step in range(400)) / 20
    assert stats.kstest(walks, "norm").pvalue > 0.001


def test_stepping_matches_a_plain_euler_loop():
    request = sde(["y", "t - sin(x)"], [[0.1, 0], ["x", 1]], [1, 0], 0, [0.25], "xy", step=0.1, method="samples")
    result = propagate(request | {"particles": 256, "ensemble": 256})
    key = int(randomness(read_scenario(read_request(request), Limits()), Stream.ENSEMBLE)[1].key)
    x, y = np.ones(256), np.zeros(256)
    for step, (t, h) in enumerate([(0, 0.1), (0.1, 0.1), (0.2, 0.05)]):
        one, two = (np.sqrt(h) * twins.normals(key, step, channel, 256) for channel in (0, 1))
        x, y = x + h * y + 0.1 * one, y + h * (t - np.sin(x)) + x * one + two
    np.testing.assert_allclose(result.points[0], np.c_[x, y], atol=1e-4)
    np.testing.assert_allclose(result.history.covariance[-1], np.cov(result.points[0].T, bias=True), rtol=1e-12)
    np.testing.assert_allclose(result.history.mean[-1], result.points[0].mean(axis=0), rtol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_elimination_matches_lapack(size, rng):
    systems = rng.standard_normal((size, size + 1, LANES))
    systems[0, 0, ::2] *= size == 1  # Zero pivots force swaps.
    registers = systems.reshape(-1, LANES).copy()
    newton.eliminate(registers, 0, size)
    expected = np.linalg.solve(systems[:, :-1].transpose(2, 0, 1), systems[:, -1].T[:, :, None])[:, :, 0]
    np.testing.assert_allclose(registers[size :: size + 1].T, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("size", "count", "epsilon", "depth", "precise"),
    [
        (1, 37, 0.05, 1, 0),
        (2, 400, 0.05, 1, 0),
        (5, 130, 0.5, 1, 0),
        (2, 60, 1e-7, 1, 1),
        (2, 60, 0.05, 1000, 1),
    ],
    ids=["line", "plane", "five states", "Γ underflows", "ξ underflows"],
)
def test_one_update_matches_its_twin(size, count, epsilon, depth, precise, rng):
    old = 1e4 + rng.standard_normal((size, count))
    new, squares = old + 0.04 * rng.standard_normal(old.shape), ((old - 1e4) ** 2).sum(axis=0)
    values, r = Values(-squares / 2, size, 1e-7, 200), 0.02 if depth == 1 else 0.5
    sweeps = values.update([old / np.sqrt(epsilon)], [new / np.sqrt(epsilon)], [depth * squares], [r])
    expected = twins.proximal_update(old, new, -squares / 2, depth * squares, epsilon, r)
    np.testing.assert_allclose(values.logs, expected, atol=2e-5)
    assert sweeps.in_logs.tolist() == [precise]


def test_a_coupling_too_large_to_store_gives_the_same_updates(rng, monkeypatch):
    old, new, logs, energies = *rng.standard_normal((2, 3, 2, 90)), rng.standard_normal(90), rng.random((3, 90))
    stored = Values(logs, 2, 1e-5, 100)
    monkeypatch.setattr("proxflow.kernels.coupling._MOST_STORED", 0)
    recomputed = Values(logs, 2, 1e-5, 100)
    for values in (stored, recomputed):
        assert values.update(old, new, energies, [0.3] * 3).counts.min() > 2
    np.testing.assert_array_equal(stored.logs, recomputed.logs)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 9])
def test_gaussian_sums_match_scipy(size, rng):
    mixture, points, weights = (
        random_mixture(rng, 7, size),
        rng.standard_normal((300, size)),
        rng.dirichlet(np.ones(300)),
    )
    points[0] = 30
    terms = twins.kernel_logs(mixture, points)
    shares = special.softmax(terms, axis=0) * weights
    logs, sums = Components(mixture).sweep(Cloud(points.T, weights), slice(None), np.log(mixture.weights), True)
    np.testing.assert_allclose(logs[:300], logsumexp(terms, axis=0), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(mixture.log_density(points), logsumexp(terms, axis=0), rtol=1e-10)
    np.testing.assert_allclose(sums, shares.sum(axis=1), atol=1e-5)


@pytest.mark.parametrize("size", [1, 3])
def test_cells_match_their_twin(size, rng):
    points, weights = rng.standard_normal((size, 500)) ** 3, rng.dirichlet(np.ones(500))
    masses, means, covariances = split_cells(points, weights, 9)
    groups = sorted(twins.cells(points, weights, 9), key=lambda group: weights[group].sum())
    for cell, group in zip(np.argsort(masses), groups, strict=True):
        assert masses[cell] == pytest.approx(weights[group].sum())
        np.testing.assert_allclose(means[cell], np.average(points[:, group], axis=1, weights=weights[group]))
        spread = np.cov(points[:, group], aweights=weights[group], bias=True)
        np.testing.assert_allclose(covariances[cell], np.atleast_2d(spread), atol=1e-12)


@pytest.mark.parametrize(("size", "count"), [(1, 1), (3, 129), (2, 40_000)])
def test_moments_of_a_narrow_far_cloud_match_numpy(size, count, rng):
    offsets, weights = rng.standard_normal((size, count)), rng.dirichlet(np.full(count, 0.1))
    offsets[:, :-1:64], weights[:-1:64] = 1e9, 0
    points = 1e8 + offsets
    mean, covariance = cloud_moments(points, weights / weights.sum())
    np.testing.assert_allclose(mean, 1e8 + np.average(points - 1e8, axis=1, weights=weights), rtol=1e-14)
    expected = np.atleast_2d(np.cov(points - 1e8, aweights=weights, bias=True))
    np.testing.assert_allclose(covariance, expected, atol=1e-7)


def test_systematic_resampling_matches_a_search(rng):
    weights, places = rng.random(300) ** 8 * (rng.random(300) < 0.7), rng.permutation(300)
    weights[places[[0, -1]]] = 0
    totals = np.cumsum(weights[places])
    for offset in (0.0, 0.4, 1 - 1e-12):
        expected = np.searchsorted(totals, (np.arange(300) + offset) * totals[-1] / 300, "right")
        systematic(weights, offset, places, parents := np.empty(300, np.int64))
        np.testing.assert_array_equal(parents[places], places[expected])


@pytest.mark.parametrize("families", [200, 5])
def test_children_inherit_ancestors_that_are_many_enough(families, rng):
    ancestors, shares, weights = rng.integers(families, size=(3, 300)), *rng.dirichlet(np.full(300, 9), 2)
    parents, sums = rng.integers(300, size=300), np.bincount(ancestors[0], weights, 300)
    inherit(found := Ancestry(ancestors.copy(), shares.copy(), np.array([1e-4, 2, 0, 3])), weights, parents)
    luck, settled, age, diversity = 1e-4, 2, 3, 1 / (sums @ sums)
    if families < 32:
        luck, settled, age = 0, 2 + ((sums - shares) ** 2).sum() - luck, 0
        ancestors, shares, sums = np.array([np.arange(300), *ancestors[::2]]), weights, weights
    luck += ((np.bincount(ancestors[0, parents], minlength=300) / 300 - sums) ** 2).sum()
    np.testing.assert_array_equal(found.ancestors, ancestors[:, parents])
    np.testing.assert_allclose([*found.figures, *found.shares], [luck, settled, diversity, age + 1, *shares])


def test_weights_are_scaled_as_numpy_scales_them(rng):
    logs, weights, found = np.r_[-700 * rng.random(300), 3, -1e300, -np.inf], rng.random(303), np.empty(303)
    expected = np.exp(logs) * weights
    assert weigh(logs, 3.0, weights, found) == pytest.approx(np.log(expected.sum()), rel=1e-14)
    np.testing.assert_allclose(found, expected / expected.sum(), rtol=1e-12)


def test_a_normal_reading_is_looked_at_as_scipy_would(rng):
    means, weights = 1e6 + rng.standard_normal((4, 3000)), rng.dirichlet(np.full(3000, 5))
    root, values = np.tril(rng.normal(0, 0.1, (4, 4)), -1) + 0.4 * np.eye(4), 1e6 + np.array([-1, -2.5, 2.5, 7])
    errors = NormalErrors(np.linalg.inv(root), np.linalg.norm(root, axis=1))
    log_likelihoods(means, values, errors, logs := np.empty(3000))
    np.testing.assert_allclose(logs, stats.multivariate_normal(values, root @ root.T).logpdf(means.T), rtol=1e-9)
    below = stats.norm(means.T, errors.stds).cdf(values).T
    expected = [np.average(below[0, :2048], weights=weights[:2048]), below[1] @ weights, below[2] @ weights - 1, np.nan]
    chances = np.empty(4)
    assert not tail_chances(means, weights, values, errors, chances)
    np.testing.assert_allclose(chances, expected, rtol=1e-7)


def test_aligned_sigma_points_keep_their_gaussian_and_put_the_leading_functions_first(rng):
    root, leading, points = rng.standard_normal((4, 4)), rng.standard_normal((2, 4)), np.empty((4, 9, 1))
    sigma_points.spread(np.ones((4, 1)), (root @ root.T)[:, :, None].copy(), points)
    sigma_points.align(points, leading)
    columns = points[:, 1:5, 0] - 1
    np.testing.assert_allclose(columns @ columns.T / 3, root @ root.T)
    np.testing.assert_allclose(np.triu(leading @ columns, 1), 0, atol=1e-12)
    np.testing.assert_allclose(points[:, 5:, 0], 1 - columns)


def test_sigma_points_carry_a_singular_gaussian_through_a_linear_map(rng):
    root, matrix, mean = rng.standard_normal((4, 2)), rng.standard_normal((4, 4)), rng.standard_normal((4, 1))
    covariance, points = (root @ root.T)[:, :, None].copy(), np.empty((4, 9, 1))
    sigma_points.spread(mean, covariance, points)
    np.testing.assert_allclose(sigma_points.average(points**3), mean**3 + 3 * mean * np.diag(root @ root.T)[:, None])
    sigma_points.linear_covariance(np.tensordot(matrix, points, 1), covariance)
    np.testing.assert_allclose(np.tril(covariance[:, :, 0]), np.tril(matrix @ root @ root.T @ matrix.T), atol=1e-6)


@pytest.mark.parametrize("span", [1e-3, 1, 1e7])
def test_linear_transitions_match_scipy(span, rng):
    matrix, root = rng.standard_normal((3, 3)) - 3 * np.eye(3), rng.standard_normal((3, 1))
    flow, integral, added, _ = (part[0] for part in transitions(matrix[None], (root @ root.T)[None], np.array([span])))
    expected, rest = linalg.expm(matrix * span), linalg.solve_continuous_lyapunov(matrix, -root @ root.T)
    np.testing.assert_allclose(flow, expected, atol=1e-13)
    np.testing.assert_allclose(matrix @ integral, expected - np.eye(3), atol=1e-13)
    np.testing.assert_allclose(added, rest - expected @ rest @ expected.T, atol=1e-13)


def exponentials(step):
    numbers = np.empty(LANES)
    noise.draw_exponentials(np.uint64(5), step, 1, 2, np.empty(LANES, np.uint32), numbers)
    return numbers


def test_exponential_numbers_have_their_law():
    assert stats.kstest(np.concatenate([exponentials(step) for step in range(500)]), "expon").pvalue > 1e-3


def test_the_quick_test_for_a_touch_agrees_with_the_numbers_themselves():
    for lane in range(LANES):
        numbers = exponentials(lane)
        assert not noise.may_exceed(np.uint64(5), lane, 1, 2, 1.001 * numbers + 1e-5)
        bounds = np.where(np.arange(LANES) == lane, np.nextafter(numbers, 0), 1e9)
        assert noise.may_exceed(np.uint64(5), lane, 1, 2, bounds)


def test_floor_lookup_and_uniform_match_their_twins(rng):
    graph, values = Graph(), rng.standard_normal(50)
    x, counter = graph.symbols(2)
    graph.store(np.arange(3.0))
    nodes = [graph.apply("floor", -x), graph.lookup(values, x), graph.apply("uniform", 0.25, counter)]
    places = np.r_[0, 49, rng.uniform(0, 49, 20_000)]
    floors, found, uniforms = Table([x, counter], nodes)(np.array([places, np.arange(len(places))]))
    np.testing.assert_array_equal(floors, np.floor(-places))
    np.testing.assert_allclose(found, np.interp(places, np.arange(50), values), atol=1e-12)
    assert (
        stats.kstest(uniforms, "uniform").pvalue > 1e-3 and abs(np.corrcoef(uniforms[1:], uniforms[:-1])[0, 1]) < 0.03
    )


def test_a_series_its_gradient_and_its_rate_match_numpy(rng):
    request = sde(["sin(y) - x*y", "tanh(x) - y"], [["1 + x^2", 0.3], ["y", 1]], [0, 0], 1, [1], "xy")
    system = read_scenario(read_request(request), Limits()).system
    covariates = [*system.states, system.graph.apply("sin", system.states[0] * system.states[1])]
    equation, points = Equation(system, covariates), rng.standard_normal((2, LANES))
    members = [(), ((0, 3),), ((1, 5), (2, 1)), ((0, 1), (1, 2), (3, 2), (4, 1)), ((4, 2), (5, 3))]
    basis = Basis.on(equation, 0.0, points, Features(members, 3, equation.pairs))
    surface, formula = (
        Surface(basis, rng.standard_normal(5)),
        formula_of([*system.states, system.graph.time], covariates),
    )
    plain = Series(formula, 0.0, basis.centres, basis.scales, basis.features.factors, surface.coefficients, 0, 0).values

    def slope(function, state):
        nudge = 1e-4 * np.eye(2)[:, [state]]
        return lambda at: (function(at + nudge) - function(at - nudge)) / 2e-4

    def density_times(coefficient):
        return lambda at: coefficient(*at) * np.exp(plain(at) / 10)

    values, gradients = surface.value_and_gradient(points)
    np.testing.assert_allclose(values, plain(points), atol=1e-10)
    np.testing.assert_allclose(gradients, [slope(plain, state)(points) for state in (0, 1)], atol=1e-4, rtol=1e-5)
    drifts = [lambda x, y: np.sin(y) - x * y, lambda x, y: np.tanh(x) - y]
    spreading = {
        (0, 0): lambda x, y: ((1 + x**2) ** 2 + 0.09) / 2,
        (0, 1): lambda x, y: (1 + x**2) * y + 0.3,
        (1, 1): lambda x, y: (y**2 + 1) / 2,
    }
    change = sum(slope(slope(density_times(entry), i), j)(points) for (i, j), entry in spreading.items())
    change -= sum(slope(density_times(f), state)(points) for state, f in enumerate(drifts))
    rate = Surface(basis, surface.coefficients / 10).rate(points, gradients / 10, 0 * points)
    np.testing.assert_allclose(rate, change / np.exp(values / 10), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_stored_formula_matches_the_tape(name, rng):
    graph = Graph()
    two = ("add", "multiply", "divide", "quotient", "power", "atan2", "min", "max", "less", "less_equal", "equal")
    inputs, columns = graph.symbols(3), np.round(2 * rng.standard_normal((3, 200)), 1) + 0.0
    node = graph.apply(name, *inputs[: 3 if name == "where" else 2 if name in two else 1])
    np.testing.assert_allclose(formula_of(inputs, [node])(list(columns)), Table(inputs, [node])(columns), rtol=1e-12)


def test_a_chain_with_jumps_mixes_the_powers_of_its_matrix(rng):
    band, jumps, chances = rng.random((3, 30)), rng.integers(30, size=(2, 8)), rng.random(8)
    matrix = np.diag(band[0, 1:], -1) + np.diag(band[1]) + np.diag(band[2, :-1], 1)
    np.add.at(matrix, (jumps[1], jumps[0]), chances)
    shares, masses = np.array([0, 0.2, 0.5, 0.3]), rng.random((2, 30))
    mixed = sum(share * np.linalg.matrix_power(matrix, power) for power, share in enumerate(shares))
    np.testing.assert_allclose(mix_powers(band, jumps, chances, shares, masses), masses @ mixed.T, rtol=1e-12)


def test_matching_gives_each_state_a_near_path_with_its_label_and_closes_the_gap():
    generator = np.random.default_rng(0)
    ends, states = generator.normal(size=(2, 4000)), generator.normal(0.3, 0.5, (2, 3000))
    labels = generator.integers(2, size=(1, 7000))
    matching, slopes = match(ends, states, labels, generator), np.array([[2, -1], [0.5, 3], [0, 0]])
    np.testing.assert_array_equal(labels[0, matching.chosen], labels[0, 4000:])
    assert np.median(np.linalg.norm(ends[:, matching.chosen] - states, axis=0)) < 0.2
    found = slopes @ ends[:, matching.chosen] + matching.corrections(slopes @ ends)
    np.testing.assert_allclose(found, slopes @ states, atol=1e-9)
    for cell in range(matching.cells.max() + 1):
        assert np.ptp(np.unique(matching.chosen[matching.cells == cell], return_counts=True)[1]) <= 1


def test_warming_up_loads_each_kernel_that_python_calls():
    """One that it missed would compile within some job."""
    script = """
import proxflow, sys
proxflow.warm_up()
assert proxflow.warming.is_cached()
loaded = [len(kernel.signatures) for kernel in proxflow.warming.KERNELS]
proxflow.warming.load_mixture_kernels()
assert loaded == [len(kernel.signatures) for kernel in proxflow.warming.KERNELS], "The helper uses other types."
print(*(name for name in sys.argv[1:] if not eval(name).signatures))
"""
    sources = [
        path.read_text() for path in Path(kernels.__file__).parents[1].rglob("*.py") if "kernels" not in path.parts
    ]
    called = [
        f"proxflow.kernels.{path.stem}.{name}"
        for path in Path(kernels.__file__).parent.glob("*.py")
        for name in re.findall(r"^@kernel.*\ndef ([a-z]\w*)", path.read_text(), re.MULTILINE)
        if any(
            name in text and re.search(rf"\b(?<!scipy\.){path.stem}(\.{name}\(| import .*\b{name}\b)", text)
            for text in sources
        )
    ]
    assert len(called) > 12
    done = subprocess.run([sys.executable, "-c", script, *called], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []
