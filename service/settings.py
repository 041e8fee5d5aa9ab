"""Every setting of the service, and reading them from the environment."""

import base64
import logging
import os
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, ValidationError, ValidationInfo, field_validator
from pydantic_settings import NoDecode

from api_schemas.base import suggest
from service.environment import forget_foreign_variables
from service.webhook_urls import read_url
from worker.settings import PREFIX, YEAR, WorkerSettings

CLIENT_VARIABLES = ("PROXFLOW_URL", "PROXFLOW_API_KEY")
"""Read by clients, so they are no slip in a server's environment."""

log = logging.getLogger(__name__)


class StartupError(Exception):
    """The service cannot start as it is set up. The message says what to change."""


class Settings(WorkerSettings):
    """A worker's settings, and those of the API and the launcher."""

    host: str = Field("127.0.0.1", description="The address to listen on.")
    port: int = Field(8000, ge=0, le=65535, description="The port to listen on; 0 takes a free one.")
    root_path: str = Field("", description="The path under which a gateway offers the service.")
    data_dir: Path = Field(Path(".proxflow"), description="Where the embedded server keeps the jobs.")

    api_keys: Annotated[list[SecretStr], NoDecode] = Field([], description="Bearer tokens.")
    api_key_labels: Annotated[list[str], NoDecode] = Field([], description="Their names in logs and metrics.")
    allow_unauthenticated: bool = Field(False, description="Listen beyond loopback with no keys.")
    allowed_hosts: Annotated[list[str], NoDecode] = Field([], description="Names to answer with no keys.")
    allowed_origins: Annotated[list[str], NoDecode] = Field([], description="Other sites that may call.")
    webhook_urls: Annotated[list[str], NoDecode] = Field([], description="The URLs under which a webhook may be.")
    webhook_secret: SecretStr | None = Field(None, description="The key that signs deliveries.")
    webhook_retry_seconds: PositiveFloat = Field(86_400, le=YEAR, description="How long a delivery is tried.")

    max_body_bytes: PositiveInt = Field(32 * 2**20, description="Size of a request's body.")
    max_body_values: PositiveInt = Field(3_000_000, description="Numbers, texts and lists in a body.")
    max_stall_seconds: PositiveFloat = Field(30, description="How long a large transfer may stall, or wait for room.")
    max_density_work: PositiveFloat = Field(5e8, description="Points times components times states.")
    max_batch_items: PositiveInt = Field(10_000, description="Items in one batch.")
    max_batch_bytes: PositiveInt = Field(128 * 2**20, description="The requests of a batch's items together.")
    max_batch_check_seconds: PositiveFloat = Field(45, description="Processor time to check a batch's items.")
    max_queued_jobs: PositiveInt = Field(10_000, description="Jobs that wait for a worker.")
    max_stored_bytes: PositiveInt = Field(2 * 2**30, description="Results and waiting requests together.")
    max_wait_seconds: PositiveInt = Field(60, description="The longest `Prefer: wait`.")
    max_attempts: PositiveInt = Field(3, description="Lost workers after which a job fails.")
    result_ttl_seconds: PositiveFloat = Field(86_400, le=100 * YEAR, description="Life of an ended job.")

    @field_validator("api_keys", "api_key_labels", "allowed_hosts", "allowed_origins", "webhook_urls", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        entries = [entry.strip() for entry in value.split(",") if entry.strip()]
        if not entries:
            raise ValueError("is set but has no entries")
        return entries

    @field_validator("root_path")
    @classmethod
    def _check_root(cls, path: str) -> str:
        path = f"/{path.strip('/')}".rstrip("/")
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", path, re.ASCII):
            raise ValueError("needs a path of letters, digits and . _ ~ -, such as /tools/proxflow")
        if re.fullmatch(r"/(v1(/(jobs|batches|examples|validate))?|docs|page|metrics|healthz|readyz)", path):
            raise ValueError("is a path of the service itself, so the two could not be told apart")
        return path

    @field_validator("api_keys")
    @classmethod
    def _check_keys(cls, keys: list[SecretStr]) -> list[SecretStr]:
        if not all("!" <= letter <= "~" for key in keys for letter in key.get_secret_value()):
            raise ValueError("a key takes printable ASCII with no spaces; separate keys with commas")
        return keys

    @field_validator("api_key_labels")
    @classmethod
    def _check_labels(cls, labels: list[str], info: ValidationInfo) -> list[str]:
        if not labels or "api_keys" not in info.data:
            return labels
        keys = [key.get_secret_value() for key in info.data["api_keys"]]
        if len(set(labels)) != len(labels) or len(labels) != len(keys):
            raise ValueError(f"needs a different label for each of the {len(keys)} in {PREFIX}API_KEYS, in their order")
        if not all(re.fullmatch(r"[\w.-]{1,64}", label, re.ASCII) for label in labels):
            raise ValueError("a label takes up to 64 letters, digits and . _ -")
        if set(labels) & set(keys):
            raise ValueError("a label is public, so it cannot be a key")
        return labels

    @field_validator("webhook_urls")
    @classmethod
    def _check_webhook_urls(cls, urls: list[str]) -> list[str]:
        if any(url.query or "*" in str(url) for url in map(read_url, urls)):
            raise ValueError("takes no ?query and no *: each URL allows all the paths below it")
        return urls

    @field_validator("webhook_secret")
    @classmethod
    def _check_webhook_secret(cls, secret: SecretStr | None, info: ValidationInfo) -> SecretStr | None:
        form = "whsec_ and random bytes in base64, such as whsec_$(openssl rand -base64 32)"
        if secret is None and info.data.get("webhook_urls"):
            raise ValueError(f"is needed with {PREFIX}WEBHOOK_URLS. It takes {form}")
        if secret is not None and not _is_base64(secret.get_secret_value().removeprefix("whsec_")):
            raise ValueError(f"takes {form}")
        return secret


def _is_base64(text: str) -> bool:
    """With or without its padding. The signing library would pass over other characters in silence."""
    try:
        return bool(base64.b64decode(text + "=" * (-len(text) % 4), validate=True))
    except ValueError:
        return False


def load_settings(**flags: Any) -> Settings:
    """The settings, with command-line flags put into the environment so that child processes see them."""
    forget_foreign_variables()
    os.environ.update({PREFIX + name.upper(): str(flag) for name, flag in flags.items() if flag is not None})
    try:
        return Settings()
    except ValidationError as error:
        lines = [
            f"{PREFIX}{str(item['loc'][0]).upper()}: {item['msg'].removeprefix('Value error, ')}."
            for item in error.errors()
        ]
        raise StartupError("\n".join(lines)) from None


def warn_of_unknown_variables() -> None:
    known = {name.upper() for name in Settings.model_fields}
    for variable in os.environ:
        name = variable.removeprefix(PREFIX)
        if variable.startswith(PREFIX) and name not in known and variable not in CLIENT_VARIABLES:
            hint = suggest(name, known).replace("'", "'" + PREFIX, 1)
            log.warning("%s is not a setting, and is ignored.%s", variable, hint)
