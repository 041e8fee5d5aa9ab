"""The replies that the routes of jobs and batches write alike."""

from fastapi import Response
from pydantic import BaseModel

JSON, NPZ, CSV, PNG = "application/json", "application/octet-stream", "text/csv", "image/png"


def to_json(body: BaseModel) -> bytes:
    return body.model_dump_json(exclude_unset=True).encode()


def json_reply(body: bytes, wait: float | None = None, status: int = 200, **headers: str) -> Response:
    if wait is not None:
        headers["Preference-Applied"] = f"wait={wait:g}"
    return Response(body, status, headers, JSON)
