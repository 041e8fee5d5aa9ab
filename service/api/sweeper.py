"""The sweep that every API process runs, which recovers jobs from dead workers and removes expired ones."""

import asyncio
import logging
from itertools import count

from redis import RedisError, ResponseError

from service.api.waiting import Waiters
from service.settings import Settings
from worker.logs import on_behalf_of
from worker.store.jobs import JobStore
from worker.store.records import Record

GRACE_SECONDS = 3
"""How long a worker has to renew a lease that was found lapsed, as every lease is after an outage."""
_SWEEPS_BETWEEN_CHECKS = 15

log = logging.getLogger(__name__)


async def sweep_forever(store: JobStore, waiters: Waiters, settings: Settings) -> None:
    reachable = None
    faults = list[str]()
    for turn in count():
        try:
            # A failover can bring another server with no outage in between.
            if not reachable or turn % _SWEEPS_BETWEEN_CHECKS == 0:
                known = faults
                faults = await _faults_of_server(store)
                for fault in (one for one in faults if one not in known):
                    log.warning("%s", fault)
            was_muted = waiters.muted
            waiters.muted = await store.is_muted()
            if waiters.muted and not was_muted:
                log.warning("waits poll, since Redis's user needs +publish &%s", store.channel)
            for record in await store.sweep(settings.max_attempts, min(GRACE_SECONDS, settings.lease_seconds)):
                _log_loss(record)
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


def _log_loss(record: Record) -> None:
    job = record.job
    with on_behalf_of(record.caller):
        log.warning("job=%s lost its worker attempt=%d status=%s", job.id, job.attempts, job.status)


async def _faults_of_server(store: JobStore) -> list[str]:
    """The ways in which Redis is set up to forget."""
    try:
        info = await store.server_info()
    except ResponseError:  # As a hosted Redis may.
        return ["Redis refuses INFO, so make sure yourself that it keeps what it accepts"]
    faults = []
    if int(str(info.get("redis_version", "7")).partition(".")[0]) < 7:
        faults.append(f"Redis {info['redis_version']} is too old: version 7 or later is needed")
    if info.get("maxmemory_policy", "").startswith("allkeys"):
        faults.append("Redis may evict accepted jobs: set `maxmemory-policy noeviction`")
    if info.get("aof_enabled") == 0:
        return [*faults, "Redis has `appendonly no`, so accepted jobs are lost if it crashes"]
    try:
        if (fsync := await store.server_setting("appendfsync")) not in ("always", None):
            faults.append(f"Redis has `appendfsync {fsync}`, so the latest jobs are lost if its host crashes")
    except ResponseError:
        faults.append("Redis refuses CONFIG GET, so make sure yourself that it has `appendfsync always`")
    return faults
