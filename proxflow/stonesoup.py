"""A Stone Soup predictor whose dynamics are a proxflow model. It needs the `stonesoup` extra."""

import warnings
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

import proxflow
from proxflow.client import Client
from proxflow.errors import RequestError
from proxflow.result import Result

try:
    from stonesoup.base import Property
    from stonesoup.models.transition import TransitionModel
    from stonesoup.predictor import Predictor
    from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors
    from stonesoup.types.prediction import Prediction
    from stonesoup.types.state import GaussianState, ParticleState, State, StateMutableSequence
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'proxflow.stonesoup needs Stone Soup. In a checkout of proxflow: pip install ".[stonesoup]"',
        name=error.name,
    ) from error

__all__ = ["SdePredictor"]


class SdePredictor(Predictor):
    """Moves a `ParticleState` along the model's paths, or a `GaussianState` to its new mean and covariance.

    The rows of a state vector are the model's states, in order. A result's warnings become Python warnings.
    """

    model: dict = Property(doc="The `model` of a request.")
    step: float = Property(default=None, doc="The largest time step. By default a pilot run picks it each time.")
    integrator: str = Property(default=None, doc="The `integrator` of a request.")
    seed: int = Property(default=None, doc="One seed serves a whole track, since each start time has its own noise.")
    client: Client = Property(default=None, doc="The service to use. By default the work is done in process.")
    epoch: datetime = Property(default=None, doc="When the model's `t` is 0. By default the first prior's time.")
    time_unit: timedelta = Property(default=timedelta(seconds=1), doc="How long one unit of `t` lasts.")
    transition_model: TransitionModel = Property(default=None, doc="Not taken: `model` is the dynamics.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.transition_model is not None or self.control_model is not None:
            raise RequestError("SdePredictor takes no transition or control model. Put the dynamics in `model`.")

    def predict(self, prior: State, timestamp: datetime | None = None, **kwargs: Any) -> Prediction:
        """The state at `timestamp`, from a prior state or a track."""
        if isinstance(prior, StateMutableSequence) and not isinstance(prior, State):
            prior = prior.state
        if timestamp is None or prior.timestamp is None:
            raise RequestError("A prediction needs a `timestamp`, and a prior that has one.")
        if timestamp < prior.timestamp:
            raise RequestError(f"The timestamp {timestamp} is before the prior's, {prior.timestamp}.")
        return self._predict(prior, timestamp)

    # Hypothesisers ask again for each detection, and must get the same particles.
    @lru_cache(maxsize=128)  # noqa: B019
    def _predict(self, prior: State, timestamp: datetime) -> Prediction:
        if isinstance(prior, ParticleState):
            points = self._solve(_particle_law(prior), prior.timestamp, timestamp).points[0]
            moved = {"state_vector": StateVectors(points.T), "parent": prior, "fixed_covar": None}
        elif isinstance(prior, GaussianState):
            law = {
                "mean": np.asarray(prior.mean, float).ravel(),
                "covariance": np.asarray(prior.covar, float),
            }
            result = self._solve(law, prior.timestamp, timestamp)
            moved = {
                "state_vector": StateVector(result.mean[0]),
                "covar": CovarianceMatrix(result.covariance[0]),
            }
        else:
            raise RequestError(f"The prior must be a ParticleState or a GaussianState, not {type(prior).__name__}.")
        return Prediction.from_state(prior, timestamp=timestamp, prior=prior, **moved)

    def _solve(self, initial: dict[str, Any], start: datetime, end: datetime) -> Result:
        self.epoch = self.epoch or start
        options = {"step": self.step, "integrator": self.integrator, "seed": self.seed}
        request = {
            "model": self.model,
            "initial": initial,
            "start_time": (start - self.epoch) / self.time_unit,
            "times": [(end - self.epoch) / self.time_unit],
            "method": "samples",
        } | {name: value for name, value in options.items() if value is not None}
        result = proxflow.propagate(request) if self.client is None else self.client.propagate(request)
        for notice in result.warnings:
            warnings.warn(f"{notice.code}: {notice.message}", RuntimeWarning, stacklevel=4)
        return result


def _particle_law(prior: ParticleState) -> dict[str, Any]:
    law = {"type": "particles", "points": np.asarray(prior.state_vector, float).T}
    if prior.log_weight is None:
        return law
    # Not sent as logs, because a particle that a constraint has ruled out has minus infinity.
    logs = np.asarray(prior.log_weight, float)
    return law | {"weights": np.exp(logs - logs.max())}
