"""The particle filter's compiled loop and Gillespie's kernel, beside the general ways, whose numbers they must give."""

import numpy as np
import pytest

import proxflow
from benchmarks.cases import sde
from proxflow.paths import stepper
from proxflow.sequential.filters.base import Filter
from proxflow.sequential.filters.particle import ParticleFilter

TIMES = np.arange(1, 41) / 5
VALUES = np.c_[np.cos(TIMES), -np.sin(TIMES)] * np.exp(-TIMES / 9)[:, None]
VALUES += np.random.default_rng(0).normal(0, 0.3, VALUES.shape)
GAPS, WILD = VALUES.copy(), VALUES.copy()
GAPS[12], GAPS[14, 0], WILD[20, 0] = np.nan, np.nan, 2.5
BOTH = {"times": TIMES, "values": VALUES, "function": ["x", "v"], "covariance": [[0.1, 0.03], [0.03, 0.1]]}
OTHER = {"times": [1.1, 3, 5.05], "values": [0, -0.4, 0.5], "function": "x + v*t/5", "covariance": 0.3}
COUNTS = {
    "times": TIMES,
    "values": np.rint(np.exp(VALUES[:, 0] + 1)),
    "laws": {"type": "poisson", "mean": "exp(x + 1)"},
}


def swing(observations=BOTH, force="-sin(x)", noise=0.3, model=(), **rest):
    request = sde(["v", f"{force} - 0.2*v"], [0, noise], [1, 0], 0.1, [4.1, 8], "xv", ensemble=600, particles=200)
    request["model"] |= dict(model)
    return request | {"observations": observations, "filter": "particle", "method": "samples", "seed": 1} | rest


def hopping():
    hops = {"up": {"rate": 6, "then": {"x": "x + 0.2"}}, "down": {"rate": "6*exp(x)", "then": {"x": "x - 0.2"}}}
    seen = {"times": TIMES, "values": VALUES[:, 0] / 2, "function": "x", "covariance": 0.2}
    return swing(seen) | {
        "model": sde(0, 0, 0, 0, [1])["model"] | {"events": hops},
        "initial": {"mean": [0], "covariance": 0},
    }


JOBS = {
    "gaps": swing(BOTH | {"values": GAPS}),
    "a surprise": swing(BOTH | {"values": WILD}, step=0.03),
    "a gate": swing(BOTH | {"values": WILD, "gate": 3}),
    "two sensors": swing([OTHER, BOTH]),
    "a then": swing([OTHER | {"then": {"v": "0.9*v"}}, BOTH]),
    "counts": swing(COUNTS, quantiles=[0.1]),
    "an input": swing(force="u - x", model={"inputs": {"u": {"times": [0, 2.33, 9], "values": [0, 0.1, -0.1]}}}),
    "a stiffening": swing(force="-sin(x) - 300*v*(t > 5)"),
    "weak noise": swing(noise=0.01),
    "timed kicks": swing(model={"events": {"kick": {"at": [3, 5.5], "then": {"v": "v + 0.1"}}}}),
    "random kicks": swing(model={"events": {"kick": {"rate": 1, "then": {"v": "0.8*v"}}}}),
    "a stop": swing(model={"events": {"end": {"when": "x < -0.8", "then": "stop"}}}),
    "hops": hopping(),
}


def numbers(result):
    records = result.sensors or [result.observations]
    kept = ("log_likelihood", "residuals", "predicted_covariance", "effective_ensemble")
    found = [result.log_likelihood_stderr, result.mean, result.history.times, result.history.covariance]
    counts = [result.diagnostics[key] for key in ("steps", "resamplings", "bridges", "kernel_updates")]
    return np.concatenate(
        [np.ravel(one) for one in [*found, counts, *(getattr(r, key) for r in records for key in kept)]]
    )


@pytest.mark.parametrize("name", JOBS)
def test_the_compiled_loop_gives_the_numbers_of_the_steps_in_python(name, monkeypatch):
    calls, predict = [], ParticleFilter.predict
    monkeypatch.setattr(ParticleFilter, "predict", lambda *given: calls.append(0) or predict(*given))
    compiled = proxflow.propagate(JOBS[name])
    assert len(calls) < len(TIMES) / 2
    monkeypatch.setattr(ParticleFilter, "run", Filter.run)
    stepped = proxflow.propagate(JOBS[name])
    np.testing.assert_allclose(numbers(compiled), numbers(stepped), rtol=1e-6, atol=1e-9)
    assert compiled.warnings == stepped.warnings


NETWORK = {
    "bind": {"rate": "0.01*a*(a - 1)", "then": {"a": "a - 2", "b": "b + 1"}},
    "part": {"rate": "b", "then": {"a": "a + 2", "b": "b - 1"}},
    "flash": {"rate": "0.1*b"},
}


def network(**events):
    request = sde([0, 0], 0, [60, 0], 0, [0.3, 2], "ab", ensemble=300, particles=100, method="samples", seed=1)
    return request | {"model": request["model"] | {"events": NETWORK | events}}


def test_gillespies_kernel_fires_the_events_of_the_general_step(monkeypatch):
    def found():
        result = proxflow.propagate(network())
        firings = [np.r_[one.count, one.probability, np.nan_to_num(one.first_time)] for one in result.events.values()]
        return np.r_[result.points.ravel(), result.history.covariance.ravel(), np.ravel(firings)]

    tables, stoichiometry = [], stepper.stoichiometry
    monkeypatch.setattr(stepper, "stoichiometry", lambda system: tables.append(stoichiometry(system)) or tables[-1])
    quick = found()
    assert tables[0].tolist() == [[-2, 1], [2, -1], [0, 0]]
    monkeypatch.setattr(stepper, "stoichiometry", lambda system: np.empty((0, 0)))
    np.testing.assert_allclose(quick, found(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("rate", "cause"), [("3 - b", "negative"), ("1e9*(b > 3)", "fires"), ("log(4 - b)^2", "rate")], ids=str
)
def test_a_fault_in_a_network_is_named(rate, cause):
    with pytest.raises(proxflow.SolveError, match=f"`flash`.*{cause}|{cause}.*`flash`"):
        proxflow.propagate(network(flash={"rate": rate}))
