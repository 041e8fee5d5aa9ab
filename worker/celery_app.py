"""The Celery app and its one task. Importing this reads the settings from the environment.

Celery delivers the messages and keeps the pool of processes. Retries, time limits and results are the job
store's, because Celery's own redelivery cannot serve both long jobs and quick recovery.
"""

import signal
from typing import Any

from celery import Celery, signals
from kombu import Queue

import proxflow
from proxflow import warming
from worker.attempt import attempt_jobs
from worker.broker import broker_options
from worker.logs import start_logging
from worker.settings import WorkerSettings
from worker.stop_flag import StopFlag
from worker.store.leases import LeaseStore
from worker.store.scripts import QUEUE, TASK

HAND_BACK_SIGNAL = signal.SIGUSR2
"""From the worker's main process to the pool's. Celery leaves this one alone."""


settings = WorkerSettings()
store = LeaseStore(settings)
stop = StopFlag()

app = Celery("proxflow")
app.conf.update(
    **broker_options(settings.store_url),
    broker_transport_options={
        "socket_timeout": 5,
        "socket_connect_timeout": 2,
        # No socket timeout covers the wait for a message. This is how soon a silent primary is left.
        "health_check_interval": settings.redis_timeout_seconds,
        # The sweep replaces a lost message, so acknowledgements would only add two fsyncs to each job.
        "ack_emulation": False,
        "priority_steps": [0],
    },
    broker_connection_max_retries=None,
    broker_connection_retry_on_startup=True,
    broker_channel_error_retry=True,
    accept_content=["json"],
    task_default_queue=QUEUE,
    # Declaring the queue would be a write, which keeps a worker from starting while Redis is full.
    task_queues=[Queue(QUEUE, no_declare=True)],
    task_ignore_result=True,
    # The watch enforces the limit. This is for a process so stuck that even that thread cannot run.
    task_time_limit=settings.max_job_seconds + 60,
    worker_disable_prefetch=True,
    worker_enable_prefetch_count_reduction=False,
    worker_cancel_long_running_tasks_on_connection_loss=True,  # Only of late-acknowledged tasks: none.
    # With remote control on, a restart of Redis can crash the worker.
    worker_enable_remote_control=False,
    worker_proc_alive_timeout=300,
)


@app.task(name=TASK)
def run_next_job() -> None:
    # A supervisor may signal the whole process group. That, too, should hand the job back.
    usual = signal.signal(signal.SIGTERM, stop.on_signal)
    try:
        attempt_jobs(store, settings, stop)
    finally:
        signal.signal(signal.SIGTERM, usual)
        if stop.raised_by == signal.SIGTERM:
            signal.raise_signal(signal.SIGTERM)


@signals.setup_logging.connect
def _use_our_logs(**_: Any) -> None:
    start_logging("worker", settings.log_level)


@signals.worker_process_init.connect
def _prepare_pool_process(**_: Any) -> None:
    signal.signal(HAND_BACK_SIGNAL, stop.on_signal)
    # It has nothing to do after a fork. Where processes are spawned instead, it loads the cache that the parent filled.
    if warming.is_cached():
        proxflow.warm_up()
