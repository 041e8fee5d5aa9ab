"""A batch, solved in this process."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from api_schemas.limits import Limits
from proxflow.batches.items import Items, Patch, batch_document
from proxflow.common.run import Progress, Threads
from proxflow.errors import ProxflowError, RequestError, SolveError
from proxflow.requests.reading import RequestLike
from proxflow.result import Result
from proxflow.solve import propagate, validate


def propagate_many(
    request: RequestLike,
    items: Iterable[Patch],
    *,
    common_noise: bool = False,
    return_errors: bool = False,
    progress: Progress | None = None,
    threads: Threads | None = None,
    limits: Limits | None = None,
) -> list[Any]:
    """The result of each item, a JSON merge patch on `request`, in order. A service gives the same numbers.

    All items are checked before any is run. One that then fails raises its error, whose `index` names it. With
    `return_errors` that error takes the place of its result. The other options are those of `propagate`.
    """
    batch = batch_document(request, items, common_noise)
    if not batch["items"]:
        return []
    requests = Items(batch)
    requests.share_step(limits or Limits())
    _check(requests, progress, limits)
    outcomes: list[Result | ProxflowError] = []

    def report(share: float) -> None:
        if progress is not None:
            progress((len(outcomes) + share) / len(requests))

    for index in range(len(requests)):
        try:
            outcomes.append(propagate(requests[index], progress=report, threads=threads, limits=limits))
        except (SolveError, RequestError) as error:
            error.of_item(index)
            if not return_errors:
                raise
            # Its traceback would keep the solver's arrays alive.
            outcomes.append(error.with_traceback(None))
    return outcomes


def _check(requests: Items, progress: Progress | None, limits: Limits | None) -> None:
    check = partial(validate, limits=limits)
    for index in range(len(requests)):
        try:
            check(requests[index])
        except RequestError as error:
            raise requests.blame(index, error, check) from None
        if progress is not None:
            progress(0.0)
