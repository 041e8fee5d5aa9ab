"""Ready requests."""

from typing import Annotated

from fastapi import APIRouter, Path
from fastapi.responses import JSONResponse

from api_schemas.base import shorten, suggest
from api_schemas.queries import ExampleList
from api_schemas.request import Request
from proxflow.errors import ProxflowError
from proxflow.examples import DESCRIPTIONS, example, example_names
from service.api.openapi import json_of, only_problems

router = APIRouter(prefix="/v1/examples", tags=["examples"])

_REQUEST = json_of("A body for `POST /v1/jobs`.", Request)


@router.get("")
def list_examples() -> ExampleList:
    """The names of the ready requests. Those named `paper_*` have the settings of Caluya and Halder."""
    return ExampleList(examples=example_names(), descriptions=DESCRIPTIONS)


@router.get("/{name}", responses=_REQUEST | only_problems("not_found", "invalid_request"))
def get_example(name: Annotated[str, Path(examples=["double_well"])]) -> JSONResponse:
    """A request that can be submitted as it is."""
    if name not in example_names():
        hint = suggest(name, example_names()) or f" {router.prefix} lists them."
        raise ProxflowError(f"There is no example '{shorten(name)}'.{hint}", "not_found")
    return JSONResponse(example(name))
