"""The HTTP client of a proxflow service."""

from proxflow.client.jobs import Client

__all__ = ["Client"]
