"""A job's law for its caller to keep, merged into fewer Gaussians if that is asked for."""

from contextlib import suppress
from typing import Any

import numpy as np
import orjson

from api_schemas.limits import Limits
from proxflow.errors import UnavailableError
from proxflow.laws.charts import Planes
from proxflow.laws.gaussians import Mixture
from proxflow.laws.merging import merged
from proxflow.models.edges import stacked
from proxflow.requests.reading import read_request
from proxflow.requests.scenario import read_scenario
from proxflow.result import Result

_REMEDY = "Leave `max_components` out, or set it in the request's `method`."


def with_fewer_components(
    law: dict[str, Any], most: int, result: Result, request: bytes | None, limits: Limits
) -> dict[str, Any]:
    """As the method's own `max_components` would have it. A law that is no mixture stays as it is."""
    if law["type"] != "gaussian_mixture" or len(law["weights"]) <= most:
        return law
    if request is None:
        raise UnavailableError(f"Merging needs the job's request, which an earlier release did not keep. {_REMEDY}")
    mixture = Mixture(*(np.array(law[name]) for name in ("weights", "means", "covariances")))
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        parts = vars(merged(mixture, most, _edges(orjson.loads(request), result, limits)))
        if all(part.size and np.isfinite(part).all() for part in parts.values()):
            return law | {name: part.tolist() for name, part in parts.items()}
    raise UnavailableError(f"These Gaussians are too thin to be merged. {_REMEDY}")


def _edges(document: dict[str, Any], result: Result, limits: Limits) -> Planes:
    """Those of the job's equation, as at 0 for sqrt(x). A merged Gaussian that crossed one would fail the next job."""
    scenario = read_scenario(read_request(result.as_request(document) if result.fit else document, limits), limits)
    return stacked([edge.plane for edge in scenario.edges], scenario.system.dimension)
