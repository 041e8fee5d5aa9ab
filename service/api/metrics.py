"""Prometheus metrics. Those of jobs come from Redis and are the same on every API process."""

import logging
import time
from collections.abc import Iterator
from itertools import accumulate
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from api_schemas.job import JobStatus
from worker.store.jobs import Survey
from worker.store.scripts import BUCKETS

_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)
_REQUESTS = Histogram(
    "proxflow_http_request_seconds",
    "Time to answer a request to this process, with any Prefer: wait.",
    ("operation", "status"),
    buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 60),
    registry=_PROCESS,
)

log = logging.getLogger(__name__)


class RequestTimer:
    """Times each request under its route's name, since paths would make a series for every job."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, status = time.perf_counter(), 500

        async def note_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._app(scope, receive, note_status)
        finally:
            seconds, operation = time.perf_counter() - began, getattr(scope.get("route"), "name", "other")
            _REQUESTS.labels(operation, status).observe(seconds)
            log.debug("%s %r status=%d seconds=%.4f", scope["method"], scope["path"][:80], status, seconds)


class _JobMetrics(Collector):
    def __init__(self, survey: Survey | None) -> None:
        self._survey = survey

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("proxflow_store_up", "Whether Redis answers, as a primary.", self._survey is not None)
        if self._survey is not None:
            yield GaugeMetricFamily("proxflow_workers", "Workers that are alive.", self._survey.workers)
            yield from _totals(self._survey.totals)


def _totals(totals: dict[str, int]) -> Iterator[Metric]:
    for kind, name, total, meaning in (
        (GaugeMetricFamily, "queue_depth", "jobs:queued", "Jobs that wait for a worker."),
        (GaugeMetricFamily, "stored_bytes", "stored_bytes", "What counts towards the storage quota."),
        (CounterMetricFamily, "jobs_submitted", "submitted", "Jobs accepted."),
        (CounterMetricFamily, "job_retries", "retried", "Jobs requeued after losing their worker."),
        (CounterMetricFamily, "job_handbacks", "handed_back", "Jobs that a stopping worker returned."),
    ):
        yield kind(f"proxflow_{name}", meaning, totals.get(total, 0))

    stored = GaugeMetricFamily("proxflow_jobs", "Jobs in the store.", labels=["status"])
    ended = CounterMetricFamily("proxflow_jobs_ended", "Jobs that have ended.", labels=["status"])
    for status in get_args(JobStatus):
        stored.add_metric([status], totals.get(f"jobs:{status}", 0))
        if status not in ("queued", "running"):
            ended.add_metric([status], totals.get(f"ended:{status}", 0))
    yield from (stored, ended)
    yield _histogram(totals, "wait", "Time from submission to the first attempt.")
    yield _histogram(totals, "run", "Time that a job's last attempt took.")


def _histogram(totals: dict[str, int], name: str, meaning: str) -> Metric:
    bounds = (*BUCKETS, "+Inf")
    counts = accumulate(totals.get(f"{name}:{bound}", 0) for bound in bounds)
    return HistogramMetricFamily(
        f"proxflow_job_{name}_seconds",
        meaning,
        buckets=list(zip(bounds, counts, strict=True)),
        sum_value=totals.get(f"{name}:microseconds", 0) / 1e6,
    )


def exposition(survey: Survey | None) -> bytes:
    """Every metric as Prometheus text. With no survey, Redis is reported as down."""
    return generate_latest(_JobMetrics(survey)) + generate_latest(_PROCESS)
