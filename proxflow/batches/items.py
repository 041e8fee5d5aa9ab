"""From a request and its patches to the request of each item."""

import hashlib
import secrets
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pydantic import Field

from api_schemas.base import Input
from api_schemas.batch import BatchRequest
from api_schemas.limits import Limits
from api_schemas.problem import FieldError
from proxflow.errors import RequestError
from proxflow.requests.frames import without_frames
from proxflow.requests.patches import as_fields, merge, moved
from proxflow.requests.reading import RequestLike, read_as

Document = dict[str, Any]
Patch = Mapping[str, Any]
_SEEDS = 2**53
"""As for a drawn seed, so that JavaScript reads each whole."""
_TRIED = 8
"""So many items, evenly spread, have a pilot for the steps that all will share."""


class _Seeded(Input):
    """Checks a request's seed alone, before the request is complete."""

    seed: int | None = Field(None, ge=0, lt=2**64)


class Items:
    """The requests of a batch, each with its seed fixed. They are made on demand, and share unchanged parts."""

    def __init__(self, batch: Document) -> None:
        self._batch = read_as(BatchRequest, batch)
        self.request = self._batch.request
        try:
            seed = read_as(_Seeded, {"seed": self.request.get("seed")}).seed
        except RequestError as error:
            raise moved(error, lambda _: "/request") from None
        self._seed = secrets.randbelow(_SEEDS) if seed is None else seed
        self._step: Document = {}

    def __len__(self) -> int:
        return len(self._batch.items)

    def __getitem__(self, index: int) -> Document:
        patch = self._batch.items[index]
        request: Document = merge(self.request, patch)
        if patch.get("seed") is None:
            request["seed"] = self._seed if self._batch.common_noise else _item_seed(self._seed, index)
        return request | self._step if self._may_share(patch) else request

    def share_step(self, limits: Limits) -> None:
        """Under common noise, gives the items the finest step that some of them, from first to last, would choose."""
        sharing = [index for index, patch in enumerate(self._batch.items) if self._may_share(patch)]
        if self._batch.common_noise and len(sharing) > 1 and not any(map(self.request.get, ("step", "integrator"))):
            from proxflow.batches.shared_step import shared_step  # A client has no use for the solver.

            tried = dict.fromkeys(sharing[k * (len(sharing) - 1) // (_TRIED - 1)] for k in range(_TRIED))
            self._step = shared_step([self[index] for index in tried], limits)

    @staticmethod
    def _may_share(patch: Patch) -> bool:
        return patch.keys() <= {"model", "initial", "expectations", "metadata"}

    def blame(self, index: int, error: RequestError, check: Callable[[Document], object]) -> RequestError:
        """What `check` raised for an item, with pointers into the batch.

        A mistake is the request's if it is there with the first item, with the last and with none.
        """
        shared = []
        if index == 0:
            alone = _mistakes(check, lambda: self.request)
            last = _mistakes(check, lambda: self[len(self) - 1])
            shared = [one for one in alone if one in last and one.pointer.strip("/").split("/")[0] in self.request]
        found = moved(error, lambda field: "/request" if field in shared else f"/items/{index}")
        found.index = index_at_fault(found)
        return found


def batch_document(request: RequestLike, items: Iterable[Patch], common_noise: bool) -> Document:
    """The arguments of `propagate_many`, in the shape of `POST /v1/batches`."""
    if isinstance(items, Mapping | str | bytes) or not isinstance(items, Iterable):
        raise RequestError.at("Needs a list, with a dict of changes for each job.", "items")
    base = as_fields(request)
    patches = []
    for index, item in enumerate(items):
        patches.append(_read_frames(as_fields(item), base, f"/items/{index}"))
    return {
        "request": _read_frames(base, next(iter(patches), None), "/request"),
        "items": patches,
        "common_noise": common_noise,
    }


def _read_frames(part: Any, other: Any, prefix: str) -> Any:
    try:
        return without_frames(part, other)
    except RequestError as error:
        found = moved(error, lambda _: prefix)
        found.index = index_at_fault(found)
        raise found from None


def index_at_fault(error: RequestError) -> int | None:
    """The item that the pointers of a refusal name, if they name one."""
    places = (field.pointer.split("/") for field in error.errors)
    return next((int(place[2]) for place in places if len(place) > 2 and place[1] == "items"), None)


def _item_seed(seed: int, index: int) -> int:
    """A hash, since with `seed + index` batches of neighbouring seeds would share nearly all their noise."""
    return int.from_bytes(hashlib.sha256(b"%d:%d" % (seed, index)).digest()) % _SEEDS


def _mistakes(check: Callable[[Document], object], request: Callable[[], Document]) -> list[FieldError]:
    try:
        check(request())
    except RequestError as error:
        return error.errors
    return []
