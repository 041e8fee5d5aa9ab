"""A Stone Soup predictor whose dynamics are a proxflow model. It needs the `stonesoup` extra."""

import hashlib
import warnings
import weakref
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np

import proxflow
from proxflow.client import Client
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.requests.reading import read_request
from proxflow.requests.scenario import read_scenario
from proxflow.result import Result

try:
    from stonesoup.base import Property
    from stonesoup.models.transition import TransitionModel
    from stonesoup.predictor import Predictor
    from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors
    from stonesoup.types.prediction import Prediction
    from stonesoup.types.state import GaussianState, ParticleState, SqrtGaussianState, State, StateMutableSequence
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'proxflow.stonesoup needs Stone Soup. In a checkout of proxflow: pip install ".[stonesoup]"',
        name=error.name,
    ) from error

__all__ = ["SdePredictor"]

_REMEMBERED_PRIORS = 20_000


class _Drift(TransitionModel):
    """The model with no noise, which particles name as theirs. With none, a regulariser would use the unmoved prior."""

    predictor: Predictor = Property(doc="An SdePredictor.")

    def function(self, state: State, noise: Any = False, **kwargs: Any) -> StateVectors:
        if noise is not False:
            self._refuse()
        initial = {"type": "particles", "points": np.asarray(state.state_vector, float).T}
        request = self.predictor._request(state, initial, state.timestamp + kwargs["time_interval"])
        model = request["model"]
        events = {name: one for name, one in (model.get("events") or {}).items() if one.get("rate") is None}
        still = {
            "diffusion": 0,
            "B": [[0]] * len(state.state_vector),
            "beta": 1e300,
            "correlation": None,
            "events": events,
        }
        model = model | {field: value for field, value in still.items() if field in model}
        return StateVectors(self.predictor._solve(request | {"model": model}).points[0].T)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise RequestError("Of a transition model, SdePredictor has only the function with no noise.")

    pdf = rvs = jacobian = covar = _refuse

    @property
    def ndim_state(self) -> int:
        self._refuse()


class SdePredictor(Predictor):
    """Moves a `ParticleState` along the model's paths, or a `GaussianState` to its new mean and covariance.

    The rows of a state vector are the model's states, in order. A result's warnings become Python warnings.
    """

    model: dict = Property(doc="The `model` of a request.")
    step: float = Property(default=None, doc="The largest time step. By default a pilot run picks it each time.")
    integrator: str = Property(default=None, doc="The `integrator` of a request.")
    seed: int = Property(default=None, doc="One seed serves all tracks, since each prior has its own noise.")
    client: Client = Property(default=None, doc="The service to use. By default the work is done in process.")
    epoch: datetime = Property(default=None, doc="When the model's `t` is 0. By default the first prior's time.")
    time_unit: timedelta = Property(default=timedelta(seconds=1), doc="How long one unit of `t` lasts.")
    transition_model: TransitionModel = Property(default=None, doc="Not taken: `model` is the dynamics.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.transition_model is not None or self.control_model is not None:
            raise RequestError("SdePredictor takes no transition or control model. Put the dynamics in `model`.")
        self._counts: dict[bytes, int] = {}
        self._seeds = weakref.WeakKeyDictionary[State, dict[bytes, int]]()

    def predict(
        self, prior: State, timestamp: datetime | None = None, control_input: Any = None, **kwargs: Any
    ) -> Prediction:
        """The state at `timestamp`, from a prior state or a track."""
        if control_input is not None:
            raise RequestError("SdePredictor takes no `control_input`. Give it as `inputs` or `parameters` of `model`.")
        if isinstance(prior, StateMutableSequence) and not isinstance(prior, State):
            prior = prior.state
        if timestamp is None or prior.timestamp is None:
            raise RequestError("A prediction needs a `timestamp`, and a prior that has one.")
        if _between(prior.timestamp, timestamp) < timedelta(0):
            raise RequestError(f"The timestamp {timestamp} is before the prior's, {prior.timestamp}.")
        return self._predict(prior, timestamp, timestamp.utcoffset())

    # Hypothesisers ask again for each detection, and must get the same particles. The offset tells apart the two
    # times that a clock shows alike when summer time ends.
    @lru_cache(maxsize=128)  # noqa: B019
    def _predict(self, prior: State, timestamp: datetime, _offset: timedelta | None) -> Prediction:
        if isinstance(prior, ParticleState):
            points = self._solve(self._request(prior, _particle_law(prior), timestamp)).points[0]
            moved = {"state_vector": StateVectors(points.T), "parent": prior, "fixed_covar": None}
            moved["transition_model"] = _Drift(self)
        elif isinstance(prior, GaussianState):
            # A prior that another predictor made would hand on that one's model.
            moved = self._move_gaussian(prior, timestamp) | {"transition_model": None}
        else:
            raise RequestError(f"The prior must be a ParticleState or a GaussianState, not {type(prior).__name__}.")
        return Prediction.from_state(prior, timestamp=timestamp, prior=prior, **moved)

    def _move_gaussian(self, prior: GaussianState, timestamp: datetime) -> dict[str, Any]:
        law = {"mean": np.asarray(prior.mean, float).ravel(), "covariance": np.asarray(prior.covar, float)}
        request = self._request(prior, law, timestamp)
        if read_scenario(read_request(request), proxflow.Limits()).system.is_linear:
            # That method's moments are then exact, so its paths and what is said of them do not matter.
            result = self._solve(request | {"method": "mixture", "ensemble": 1}, unheard=("no_density", "coarse_step"))
        else:
            result = self._solve(request)
        mean = StateVector(result.mean[0])
        covariance = result.covariance[0]
        if isinstance(prior, SqrtGaussianState):
            return {"state_vector": mean, "sqrt_covar": CovarianceMatrix(_lower_root(covariance))}
        return {"state_vector": mean, "covar": CovarianceMatrix(covariance)}

    def _request(self, prior: State, initial: dict[str, Any], end: datetime) -> dict[str, Any]:
        self.epoch = self.epoch or prior.timestamp
        start = _between(self.epoch, prior.timestamp) / self.time_unit
        options = {"step": self.step, "integrator": self.integrator, "seed": self._seed_for(prior, start)}
        return {
            "model": self.model,
            "initial": initial,
            "start_time": start,
            "times": [_between(self.epoch, end) / self.time_unit],
            "method": "samples",
        } | {name: value for name, value in options.items() if value is not None}

    def _seed_for(self, prior: State, start: float) -> int | None:
        """From the prior's values, so that the order of the tracks is of no account. Equal priors are numbered."""
        if self.seed is None:
            return None
        values = np.ascontiguousarray(prior.state_vector, float)
        digest = hashlib.sha256(f"{self.seed} {start} ".encode() + values.tobytes()).digest()
        if digest not in (seeds := self._seeds.setdefault(prior, {})):
            self._counts[digest] = self._counts.get(digest, -1) + 1
            seeds[digest] = (int.from_bytes(digest) + self._counts[digest]) % 2**53
        if len(self._counts) > _REMEMBERED_PRIORS:
            del self._counts[next(iter(self._counts))]
        return seeds[digest]

    def __getstate__(self) -> dict[str, Any]:
        """A copy meets other priors, and weak references do not pickle."""
        return vars(self) | {"_seeds": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _seeds=weakref.WeakKeyDictionary())

    def _solve(self, request: dict[str, Any], unheard: tuple[str, ...] = ()) -> Result:
        result = proxflow.propagate(request) if self.client is None else self.client.propagate(request)
        for notice in result.warnings:
            if notice.code not in unheard:
                warnings.warn(f"{notice.code}: {notice.message}", RuntimeWarning, stacklevel=4)
        return result


def register_yaml(yaml: Any) -> None:
    """Stone Soup calls this, by an entry point. By itself it reads only the tags of its own modules."""

    def read(constructor: Any, node: Any) -> SdePredictor:
        constructor.deep_construct = True
        (properties,) = constructor.construct_yaml_omap(node)
        return SdePredictor(**properties)

    yaml.constructor.add_constructor(f"!{__name__}.SdePredictor", read)


def _between(start: datetime, end: datetime) -> timedelta:
    """The time that passes. Within one zone Python subtracts what the clock shows, whatever summer time does."""
    zoned = [time.utcoffset() is not None for time in (start, end)]
    if any(zoned) != all(zoned):
        raise RequestError(f"Of {start} and {end} only one has a time zone. Give one to all timestamps, or to none.")
    return end.astimezone(UTC) - start.astimezone(UTC) if all(zoned) else end - start


def _lower_root(covariance: Array) -> Array:
    """Cholesky's factor, also of a singular matrix."""
    scale = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    root = np.linalg.qr((axes * np.sqrt(np.maximum(variances, 0))).T).R.T
    return scale[:, None] * root * np.where(np.diag(root) < 0, -1, 1)


def _particle_law(prior: ParticleState) -> dict[str, Any]:
    law = {"type": "particles", "points": np.asarray(prior.state_vector, float).T}
    if prior.log_weight is None:
        return law
    logs = np.asarray(prior.log_weight, float)
    return law | {"weights": np.exp(logs - logs.max())}
