"""The settings that the API and the workers share. Each is read from `PROXFLOW_<NAME>`."""

from typing import Literal
from urllib.parse import urlsplit

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict
from redis.connection import parse_url

from api_schemas.limits import Limits
from worker.cores import usable_cores

PREFIX = "PROXFLOW_"
YEAR = 365 * 86_400


class WorkerSettings(BaseSettings, Limits):
    """The solver's limits, and how jobs are stored and run."""

    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    redis_url: SecretStr | None = Field(None, description="A redis://, rediss:// or unix:// URL.")
    redis_timeout_seconds: PositiveFloat = Field(2, description="Patience with a Redis that is silent.")
    workers: PositiveInt = Field(default_factory=usable_cores, description="Jobs that run at once.")
    threads: PositiveInt = Field(default_factory=usable_cores, description="Threads that those jobs share.")
    max_job_seconds: PositiveFloat = Field(3600, le=YEAR, description="Running time of one attempt.")
    lease_seconds: float = Field(15, ge=1, le=YEAR, description="Silence after which a job is run again.")
    sweep_seconds: float = Field(2, ge=0.05, le=YEAR, description="Time between sweeps.")
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("redis_url")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            try:
                parse_url(url.get_secret_value())
                database = urlsplit(url.get_secret_value()).path.strip("/") or "0"
                if not url.get_secret_value().startswith("unix:"):
                    int(database)
            except ValueError:
                # The library's message may quote the password.
                raise ValueError("needs the form redis://[:password@]host[:port][/database]") from None
        return url

    @field_validator("log_level", mode="before")
    @classmethod
    def _lower(cls, level: str) -> str:
        return level.lower()

    @property
    def store_url(self) -> str:
        """The Redis URL, for a role that cannot run without one."""
        if self.redis_url is None:
            raise ValueError(f"{PREFIX}REDIS_URL is not set.")
        return self.redis_url.get_secret_value()
