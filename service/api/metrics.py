"""Prometheus metrics. Those of jobs come from Redis and are the same on every API process."""

import logging
import time
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from api_schemas.job import JobStatus
from worker.store.jobs import Survey
from worker.store.scripts import BUCKETS

KEY_LABEL = "key_label"
"""Where in a request's scope the label of its key is, once that has been accepted."""

_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)
_REQUESTS = Histogram(
    "proxflow_http_request_seconds",
    "Time to answer a request to this process, with any Prefer: wait.",
    ("operation", "status"),
    buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 60),
    registry=_PROCESS,
)
_KEY_REQUESTS = Counter(
    "proxflow_key_requests", "Each key's requests to this process.", ("key", "status"), registry=_PROCESS
)

log = logging.getLogger(__name__)


class RequestTimer:
    """Times each request under its route's name, since paths would make a series for every job."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began = time.perf_counter()
        status = 500

        async def note_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._app(scope, receive, note_status)
        finally:
            seconds = time.perf_counter() - began
            operation = getattr(scope.get("route"), "name", "other")
            _REQUESTS.labels(operation, status).observe(seconds)
            if KEY_LABEL in scope:
                _KEY_REQUESTS.labels(scope[KEY_LABEL], status).inc()
            log.debug("%s %r status=%d seconds=%.4f", scope["method"], scope["path"][:80], status, seconds)


class _Metrics(Collector):
    """The metrics of one scrape, from a survey of the store. There is none if Redis did not answer."""

    def __init__(self, survey: Survey | None, labels: Mapping[str, str]) -> None:
        self._survey = survey
        self._labels = labels

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("proxflow_store_up", "Whether Redis answers, as a primary.", self._survey is not None)
        if self._survey is not None:
            yield GaugeMetricFamily("proxflow_workers", "Workers that are alive.", self._survey.workers)
            yield from _totals(self._survey.totals)
            yield from _by_key(self._survey.totals, self._labels)
            yield from _webhooks(self._survey.totals)
        yield from _PROCESS.collect()


def _totals(totals: dict[str, int]) -> Iterator[Metric]:
    depth = totals.get("jobs:queued", 0) - totals["waiting"]
    yield GaugeMetricFamily("proxflow_queue_depth", "Jobs that wait for a worker, and for no other job.", depth)
    for kind, name, total, meaning in (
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
    parts = GaugeMetricFamily("proxflow_parts", "Parts of jobs that are yet to be solved.", labels=["status"])
    for status in ("queued", "running"):
        parts.add_metric([status], totals[f"parts:{status}"])
    yield from (stored, ended, parts)
    yield _histogram(totals, "wait", "Time from submission to the first attempt.")
    yield _histogram(totals, "run", "Time that a job's last attempt took.")


def _by_key(totals: dict[str, int], labels: Mapping[str, str]) -> Iterator[Metric]:
    for kind, name, total, unit, meaning in (
        (GaugeMetricFamily, "jobs_queued", "queued", 1, "Each key's jobs that are queued."),
        (CounterMetricFamily, "jobs_submitted", "submitted", 1, "Each key's jobs that were accepted."),
        (CounterMetricFamily, "run_seconds", "run_microseconds", 1e6, "Time that its jobs' last attempts took."),
    ):
        family = kind(f"proxflow_key_{name}", meaning, labels=["key"])
        for owner, label in labels.items():
            family.add_metric([label], totals.get(f"{total}:{owner}", 0) / unit)
        yield family


def _webhooks(totals: dict[str, int]) -> Iterator[Metric]:
    counts = {name: totals.get(f"webhooks:{name}", 0) for name in ("delivered", "retried", "abandoned")}
    tries = CounterMetricFamily("proxflow_webhook_tries", "Tries at webhooks.", labels=["outcome"])
    for outcome, count in counts.items():
        tries.add_metric([outcome], count)
    pending = totals.get("webhooks:posted", 0) - counts["delivered"] - counts["abandoned"]
    yield from (tries, GaugeMetricFamily("proxflow_webhooks_pending", "Deliveries that are still tried.", pending))


def _histogram(totals: dict[str, int], name: str, meaning: str) -> Metric:
    bounds = (*BUCKETS, "+Inf")
    counts = accumulate(totals.get(f"{name}:{bound}", 0) for bound in bounds)
    return HistogramMetricFamily(
        f"proxflow_job_{name}_seconds",
        meaning,
        buckets=list(zip(bounds, counts, strict=True)),
        sum_value=totals.get(f"{name}:microseconds", 0) / 1e6,
    )


def exposition(survey: Survey | None, labels: Mapping[str, str], accept: str) -> tuple[bytes, str]:
    """Every metric in the format that was asked for, and its media type. With no survey, Redis is reported as down."""
    encode, media_type = choose_encoder(accept)
    return encode(_Metrics(survey, labels)), media_type
