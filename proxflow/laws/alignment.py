"""Brings an earlier result's law into the states of a new model, by their names."""

from typing import Any

import numpy as np

from api_schemas.initial import (
    GaussianMixtureLaw,
    IndependentLaw,
    InitialLaw,
    LawError,
    ParticleLaw,
    StationaryLaw,
    columns_of,
)
from api_schemas.laws import Normal, ScalarLaw
from proxflow.common.arrays import Array
from proxflow.laws.covariances import as_matrix
from proxflow.laws.independent import IndependentStart


def aligned(law: InitialLaw, states: list[str]) -> tuple[InitialLaw, dict[int, ScalarLaw]]:
    """The law in the model's order, and the added laws that it cannot hold. Their moments stand in for those."""
    if isinstance(law, StationaryLaw):  # Only what it states itself. The rest is found as the job runs.
        laws = dict.fromkeys(states, 0.0) | law.point(states) | (law.add or {})
        return IndependentLaw(type="independent", laws=laws), {}
    if isinstance(law, IndependentLaw):
        return law.model_copy(update={"laws": law.laws | (law.add or {}), "add": None}), {}
    if not isinstance(law, GaussianMixtureLaw | ParticleLaw) or (own := columns_of(law, states)) == states:
        return law, {}
    added = law.add or {}
    order = [[*own, *added].index(state) for state in states]
    mean, covariance = IndependentStart(list(added.values())).moments() if added else (np.zeros(0), np.zeros((0, 0)))

    def rows(given: list[list[float]]) -> Any:
        return np.c_[given, np.tile(mean, (len(given), 1))][:, order].tolist()

    def matrix(given: Array, corner: Array) -> Any:
        whole = np.pad(given, (0, len(added)))
        whole[len(own) :, len(own) :] = corner
        return whole[np.ix_(order, order)].tolist()

    changes: dict[str, Any] = {"states": None, "add": None}
    if law.error:
        spread = matrix(np.array(law.error.mean_covariance), 0 * covariance)
        changes["error"] = LawError(mean_covariance=spread, draws=law.error.draws)
    left = {states.index(name): one for name, one in added.items() if not isinstance(one, float)}
    if isinstance(law, ParticleLaw):
        return law.model_copy(update=changes | {"points": rows(law.points)}), left
    changes["covariances"] = [matrix(as_matrix(one, len(own)), covariance) for one in law.covariances]
    left = {i: one for i, one in left.items() if not (isinstance(one, Normal) and one.lower is one.upper is None)}
    return law.model_copy(update=changes | {"means": rows(law.means)}), left
