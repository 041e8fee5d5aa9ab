"""The requests within a fit: one for each series, and the one that the fitted model then answers."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from api_schemas.limits import Limits
from api_schemas.request import Request
from proxflow.errors import RequestError
from proxflow.requests.counts import check_limit
from proxflow.requests.document import part_of
from proxflow.requests.patches import as_fields, merge, moved
from proxflow.requests.reading import read_request

_ASKED = ("fit", "quantiles", "expectations", "smooth", "particles", "method", "metadata")
"""The fields that say only what is wanted of the result."""


def fitted_request(request: Request) -> Request:
    """The request that the fitted model answers."""
    return request.model_copy(update=_without_fit(request.observations))


def with_estimates(request: Any, estimates: dict[str, float]) -> dict[str, Any]:
    """The same for a request as it was given, with the estimates as its parameters."""
    document: dict[str, Any] = merge(request, {"model": {"parameters": estimates}})
    changes = _without_fit(document.get("observations"))
    return {name: value for name, value in (document | changes).items() if value is not None or name not in changes}


def _without_fit(observations: Any) -> dict[str, Any]:
    """The fields that change: there is no `fit`, and no sensor that only the series give data."""
    sensors = observations if isinstance(observations, list | tuple) else [observations]
    if not (kept := [one for one in sensors if _has_values(one)]):
        return {"fit": None, "observations": None, "filter": None}
    return {"fit": None, "observations": kept if sensors is observations else observations}


def _has_values(sensor: Any) -> bool:
    values = part_of(sensor, "values")
    return bool(values) if isinstance(values, list) else values is not None


def series_requests(request: Request, limits: Limits) -> list[Request]:
    """Each ends with its last reading, and asks for nothing."""
    assert request.fit
    found = []
    values = 0
    shared = request.model_dump(exclude_unset=True, exclude={*_ASKED}) if request.fit.series else {}
    for index, patch in enumerate(request.fit.series or ()):
        with within_series(request, index):
            _check_patch(patch, request)
            document = {name: value for name, value in merge(shared, patch).items() if name not in _ASKED}
            found.append(_read(document, limits))
        values += sum(len(one.times) * one.width for one in found[-1].sensors)
        check_limit(values, limits.max_observations, "measured values", "fit", "series")
    return [_bare(one) for one in found or [request]]


@contextmanager
def within_series(request: Request, index: int) -> Iterator[None]:
    """Points a refusal at the series, if there are any."""
    try:
        yield
    except RequestError as error:
        raise moved(error, lambda _: f"/fit/series/{index}" if request.fit and request.fit.series else "") from None


def _check_patch(patch: dict[str, Any], request: Request) -> None:
    assert request.fit
    if "fit" in patch:
        raise RequestError.at("A series cannot have a fit of its own. To fit each apart, send a batch.", "fit")
    if part_of(patch, "initial", "id") is not None:
        raise RequestError.at("A series cannot start from a job. Give that job's `as_initial()`.", "initial")
    given = as_fields(part_of(patch, "model", "parameters"))
    for name in request.fit.parameters.keys() & (given if isinstance(given, dict) else ()):
        detail = "Is fitted, so all series share it. For one of its own in each, make it a state that never moves."
        raise RequestError.at(detail, "model", "parameters", name)


def _read(document: dict[str, Any], limits: Limits) -> Request:
    """Its last reading may be after the request's last output. Each sensor's is tried as the end, till one is last."""
    given = document.get("observations")
    ends = [part_of(sensor, "times") for sensor in (given if isinstance(given, list | tuple) else [given])]
    ends = [times[-1] if isinstance(times, list | tuple) else times for times in map(_listed, ends) if times]
    if not ends:
        raise RequestError.at("Each series needs readings: give its `times` and `values`.", "observations")
    for end in ends[:-1]:
        with suppress(RequestError):
            return read_request(document | {"times": [end]}, limits)
    try:
        return read_request(document | {"times": ends[-1:]}, limits)
    except RequestError as error:
        raise RequestError.of([one for one in error.errors if one.pointer[:6] != "/times"] or error.errors) from None


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _bare(request: Request) -> Request:
    last = max(sensor.times[-1] for sensor in request.sensors)
    asked = {"fit": None, "quantiles": None, "expectations": None, "smooth": False, "particles": None}
    return request.model_copy(update=asked | {"times": [last]})
