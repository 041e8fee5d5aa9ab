"""The HTTP clients of a proxflow service."""

from proxflow.client.blocking import Client
from proxflow.client.jobs import AsyncClient

__all__ = ["AsyncClient", "Client"]
