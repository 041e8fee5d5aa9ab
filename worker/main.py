"""A worker's main process: warm the kernels, start the pool, report for duty, and stop cleanly."""

import gc
import logging
import os
import signal
import socket
import time
import warnings
from contextlib import suppress
from typing import Any

import psutil
from celery import signals
from celery.exceptions import SecurityWarning
from celery.worker.consumer import Consumer
from celery.worker.state import maybe_shutdown
from redis import RedisError

import proxflow
from proxflow import warming
from worker.celery_app import HAND_BACK_SIGNAL, app, settings, stop, store

RECONNECT_SECONDS = 0.5
ROOM_TO_COMPILE = 120
"""In seconds. Under a shorter limit on a job's time, compiling within the job could fail it."""
NAME = f"{os.getpid()}@{socket.gethostname()}"

log = logging.getLogger(__name__)


class EagerConsumer(Consumer):
    """Reconnects at a steady pace. Celery's back-off would leave a worker idle for 30 s after an outage."""

    def ensure_connected(self, connection: Any) -> Any:
        failures = 0
        while True:
            try:
                return connection.ensure_connection(max_retries=0)
            except Exception as error:
                if failures % 60 == 0:
                    log.warning("waiting for Redis: %s", error)
            failures += 1
            maybe_shutdown()
            time.sleep(RECONNECT_SECONDS)


def run_worker() -> int:
    """Runs jobs until SIGTERM or SIGINT, and returns the exit code."""
    _warm_kernels()
    # Objects that the collector never visits stay shared with the pool after the fork.
    gc.freeze()
    signal.signal(HAND_BACK_SIGNAL, stop.on_signal)
    # Celery's warning is about running pickled messages as root, and this worker accepts only JSON.
    warnings.simplefilter("ignore", SecurityWarning)
    worker = app.Worker(
        hostname=NAME,
        concurrency=settings.workers,
        pool_cls="prefork",
        consumer_cls=EagerConsumer,
        quiet=True,
        redirect_stdouts=False,
        without_mingle=True,
        without_gossip=True,
        without_heartbeat=True,
    )
    worker.start()
    _announce(0)
    return int(worker.exitcode or 0)


def _warm_kernels() -> None:
    """On an empty cache it waits only for a plain job's kernels. Any other that a job needs early is compiled in it."""
    log.info("loading the kernels; the first start compiles them")
    if (
        settings.max_job_seconds >= ROOM_TO_COMPILE
        and not warming.is_cached()
        and warming.start_helper(everything=True)
    ):
        proxflow.propagate(warming.PLAIN_JOB, threads=1)
    else:
        proxflow.warm_up()


@signals.worker_ready.connect
def _report_for_duty(sender: Any, **_: Any) -> None:
    def beat() -> None:
        if not stop.raised:
            _announce(max(3 * settings.sweep_seconds, settings.lease_seconds / 3))

    beat()
    # On the consumer's own event loop, so that a worker which cannot take messages does not count as alive.
    sender.timer.call_repeatedly(settings.sweep_seconds, beat)
    log.info("ready for %d jobs at once on %d threads", settings.workers, settings.threads)


@signals.worker_shutting_down.connect
def _hand_back_jobs(**_: Any) -> None:
    for process in (psutil.Process(), *psutil.Process().children()):
        with suppress(psutil.NoSuchProcess):
            process.send_signal(HAND_BACK_SIGNAL)


def _announce(seconds: float) -> None:
    with suppress(RedisError):
        store.announce(NAME, seconds)
