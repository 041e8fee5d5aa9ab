"""An epidemic among 200 people in pypomp, by Euler's binomial steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from pypomp.random import fast_binomial
from pypomp.types import (
    CovarDict,
    InitialTimeFloat,
    ObservationDict,
    ParamDict,
    RNGKey,
    StateDict,
    StepSizeFloat,
    TimeFloat,
)


def _start(rates: ParamDict, key: RNGKey, inputs: CovarDict, start: InitialTimeFloat) -> dict:
    return {"S": 195.0, "I": 5.0}


def _step(state: StateDict, rates: ParamDict, key: RNGKey, inputs: CovarDict, t: TimeFloat, dt: StepSizeFloat) -> dict:
    hazards = jnp.array([rates["beta"] * state["I"] / 200 + 0.002, rates["gamma"]])
    caught, healed = fast_binomial(key, jnp.array([state["S"], state["I"]]), -jnp.expm1(-hazards * dt))
    return {"S": state["S"] - caught, "I": state["I"] + caught - healed}


def _seen(row: ObservationDict, state: StateDict, rates: ParamDict, inputs: CovarDict, t: TimeFloat) -> float:
    return jax.scipy.stats.poisson.logpmf(row["cases"], 0.5 * state["I"] + 0.1)


class Epidemic:
    """With so many steps in a day."""

    def __init__(self, cases: np.ndarray, rates: dict[str, float], steps: int) -> None:
        jax.config.update("jax_enable_x64", False)
        self._rates, days = rates, pd.DataFrame({"cases": cases}, index=np.arange(1.0, len(cases) + 1))
        logs = pypomp.ParTrans(*(lambda theta, way=way: jax.tree.map(way, theta) for way in (jnp.log, jnp.exp)))
        parts = {"rinit": _start, "rproc": _step, "dmeas": _seen, "par_trans": logs}
        self._model = pypomp.Pomp(days, pypomp.PompParameters(rates), ["S", "I"], 0.0, nstep=steps, **parts)

    def log_likelihood(self, paths: int, seed: int) -> float:
        self._model.pfilter(paths, key=jax.random.key(seed), theta=pypomp.PompParameters(self._rates))
        return float(np.mean(self._model.results_history[-1].logLiks))

    def estimate(self, paths: int, rounds: int, seed: int) -> list[float]:
        """By iterated filtering, with a walk that halves in each third of the rounds."""
        walk = pypomp.RWSigma(dict.fromkeys(self._rates, 0.02)).geometric_cooling(0.5 ** (150 / rounds))
        self._model.mif(paths, rounds, walk, key=jax.random.key(seed), theta=pypomp.PompParameters(self._rates))
        return [float(self._model.theta.params(as_list=True)[0][name]) for name in self._rates]
