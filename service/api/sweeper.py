"""The sweep that every API process runs, which recovers jobs from dead workers and removes expired ones."""

import asyncio
import logging
from contextlib import suppress

from redis import RedisError, ResponseError

from service.settings import Settings
from worker.store.jobs import JobStore

GRACE_SECONDS = 3
"""How long a worker has to renew a lease that was found lapsed, as every lease is after an outage."""

log = logging.getLogger(__name__)


async def sweep_forever(store: JobStore, settings: Settings) -> None:
    reachable = None
    while True:
        try:
            if not reachable:
                await _check_server(store)
            for job in await store.sweep(settings.max_attempts, min(GRACE_SECONDS, settings.lease_seconds)):
                log.warning("job=%s lost its worker attempt=%d status=%s", job.id, job.attempts, job.status)
        except RedisError as error:
            if reachable is not False:
                log.warning("Redis is unavailable: %s", error)
            reachable = False
        except Exception:
            log.exception("the sweep failed")
        else:
            if reachable is False:
                log.info("Redis is back")
            reachable = True
        await asyncio.sleep(settings.sweep_seconds)


async def _check_server(store: JobStore) -> None:
    """Warns of a Redis that is set up to forget."""
    with suppress(ResponseError):  # A hosted Redis may refuse INFO.
        info = await store.server_info()
        if int(str(info.get("redis_version", "7")).partition(".")[0]) < 7:
            log.error("Redis %s is too old: version 7 or later is needed", info["redis_version"])
        if info.get("aof_enabled") == 0:
            log.warning("Redis has `appendonly no`, so accepted jobs are lost if it crashes")
        if info.get("maxmemory_policy", "").startswith("allkeys"):
            log.warning("Redis may evict accepted jobs: set `maxmemory-policy noeviction`")
