"""The store's rules, and a worker's attempt, on a real Redis with nothing else running."""

import asyncio
import time

import numpy as np
import orjson
import pytest

from benchmarks.chaos import SLOW_FIT
from proxflow import ProxflowError, Result, propagate
from tests.service.support import ENDLESS, LARGE, PATIENCE_SECONDS, TINY, assert_same_numbers, eventually
from worker import watch
from worker.attempt import attempt_jobs
from worker.cores import thread_share
from worker.settings import WorkerSettings
from worker.stop_flag import StopFlag
from worker.store.batches import BatchStore
from worker.store.jobs import JobStore
from worker.store.leases import LeaseStore, Round
from worker.store.link import PIECE_BYTES
from worker.store.scripts import QUEUE
from worker.store.tickets import NewJob, Quota, Ticket
from worker.watch import Watch


class Stores:
    """Both sides of one store, with the API's side made blocking."""

    def __init__(self, server, run):
        self.redis, self.run = server.client, run
        self.settings = WorkerSettings(redis_url=server.url, redis_timeout_seconds=60, workers=4, threads=4)
        self.jobs, self.leases = JobStore(self.settings), LeaseStore(self.settings)
        self.batches = BatchStore(self.jobs)

    def submit(self, request=TINY, ttl=600, owner="me", needs=(), most=1000):
        job = NewJob(orjson.dumps(request), needs=needs)
        return self.run(self.jobs.submit(Ticket(owner, ttl), job, Quota(most, 2**30))).job.id

    def submit_batch(self, size, ttl=600, owner="me"):
        jobs = [NewJob(orjson.dumps(TINY), b'{"a":"b"}', 100)] * size
        return self.run(self.batches.submit(Ticket(owner, ttl), jobs, Quota(1000, 2**30))).batch

    def work(self, count):
        """The ids of the next jobs, each of which succeeds."""
        claims = [self.leases.claim() for _ in range(count)]
        assert all(self.leases.succeed(claim, b"result") for claim in claims)
        return [claim.id for claim in claims]

    def divide(self, count, claim=None):
        """Cuts the next job into parts, each of which is its own index."""
        claim, pieces = claim or self.leases.claim(), [b"journal", *(b"%d" % index for index in range(count))]
        assert self.leases.divide(claim, Round(b"".join(pieces), [*map(len, pieces)], (0.2, 0.6)), 1)
        return claim.id

    def lose(self, id):
        self.lapse(id)
        return self.sweep() + self.sweep()

    def totals(self):
        return self.run(self.jobs.survey()).totals

    def is_empty(self):
        return set(self.redis.keys()) <= {b"proxflow:stats", QUEUE.encode()} and self.totals()["stored_bytes"] == 0

    def read(self, id):
        return self.run(self.jobs.read(id, "me"))

    def sweep(self, grace=0):
        return [record.job for record in self.run(self.jobs.sweep(3, grace))]

    def lapse(self, id):
        self.redis.zadd("proxflow:running", {id: 0}, xx=True)

    def settings_with(self, **changes):
        return self.settings.model_copy(update=changes)


@pytest.fixture
def stores(server):
    server.client.config_set("appendfsync", "no")
    server.client.flushall()
    with asyncio.Runner() as runner:
        both = Stores(server, runner.run)
        yield both
        runner.run(both.jobs.close())


def test_jobs_are_claimed_once_each_oldest_first_and_a_returned_job_keeps_its_place(stores):
    ids = [stores.submit() for _ in range(3)]
    assert stores.leases.hand_back(stores.leases.claim())
    assert [stores.leases.claim().id for _ in ids] == ids
    assert stores.leases.claim() is None


def test_a_batch_that_fills_the_queue_shuts_out_no_single_job_and_no_other_key(stores):
    large = stores.submit_batch(1000)
    assert stores.work(5) == large.jobs[:5]
    with pytest.raises(ProxflowError, match="995 jobs of your batches are queued"):
        stores.submit_batch(6)
    singles, other = [stores.submit(), stores.submit(owner="you")], stores.submit_batch(3, owner="you")
    assert {*singles, *other.jobs} < set(stores.work(9))


def test_lines_take_turns_and_cutting_a_batch_up_gains_little(stores):
    for _ in range(20):
        stores.submit_batch(40)
    theirs, singles = stores.submit_batch(100, owner="you"), {stores.submit(owner="you") for _ in range(100)}
    served = set(stores.work(120))
    assert len(served & set(theirs.jobs)) >= 20 and len(served & singles) >= 20


def test_a_batch_keeps_its_jobs_until_it_has_ended_and_then_leaves_nothing_behind(stores):
    batch = stores.submit_batch(210, ttl=1e-6)
    stores.work(209)
    stores.sweep()
    assert stores.read(batch.jobs[0]).job.expires_at is None
    stores.work(1)
    stores.sweep()
    assert set(stores.redis.keys()) == {b"proxflow:stats"}
    assert stores.run(stores.jobs.survey()).totals["stored_bytes"] == 0


def test_a_long_batch_is_canceled_and_deleted_whole(stores):
    batch, claim = stores.submit_batch(450), stores.leases.claim()
    assert stores.run(stores.batches.cancel(batch.id, "me")).batch.counts.canceled == 450
    assert not stores.leases.succeed(claim, b"late")
    stores.run(stores.batches.delete(batch.id, "me"))
    assert set(stores.redis.keys()) == {b"proxflow:stats", QUEUE.encode()}
    assert stores.run(stores.jobs.survey()).totals["stored_bytes"] == 0


def test_a_batch_job_whose_worker_is_lost_is_the_next_to_run(stores):
    batch, lost = stores.submit_batch(10), stores.leases.claim()
    stores.work(3)
    stores.lapse(lost.id)
    assert [job.status for job in stores.sweep() + stores.sweep()] == ["queued"]
    assert stores.work(7) == [batch.jobs[0], *batch.jobs[4:]]
    assert stores.run(stores.batches.read(batch.id, "me")).batch.expires_at


def test_only_the_current_attempt_can_write(stores):
    id = stores.submit()
    stale = stores.leases.claim()
    stores.lapse(id)
    assert [job.status for job in stores.sweep() + stores.sweep()] == ["queued"]
    current = stores.leases.claim()

    assert stores.leases.renew(stale, 0.5) is None
    assert not stores.leases.succeed(stale, b"stale")
    assert not stores.leases.fail(stale, ProxflowError("stale", "diverged"))
    assert not stores.leases.hand_back(stale)
    assert stores.leases.succeed(current, b"current")
    assert not stores.leases.succeed(current, b"again")
    assert stores.run(stores.jobs.result(stores.read(id))) == b"current"


def test_a_late_heartbeat_within_the_grace_keeps_the_job(stores):
    id = stores.submit()
    claim = stores.leases.claim()
    for _ in range(2):
        stores.lapse(id)
        assert stores.sweep(grace=600) == []
        assert stores.leases.renew(claim, 0.25)
    job = stores.read(id).job
    assert (job.status, job.attempts, job.progress) == ("running", 1, 0.25)


def test_a_result_that_arrives_after_a_cancel_is_discarded(stores):
    id = stores.submit()
    claim = stores.leases.claim()
    stores.run(stores.jobs.cancel(id, "me"))
    assert not stores.leases.succeed(claim, b"late")
    assert stores.read(id).job.status == "canceled"


def test_messages_never_outnumber_the_jobs_that_wait(stores):
    for _ in range(5):
        stores.run(stores.jobs.cancel(stores.submit(), "me"))
        stores.sweep()
    assert stores.redis.llen(QUEUE) == 1


def test_expiry_leaves_nothing_behind_however_many_jobs_are_due(stores):
    for _ in range(210):
        stores.submit(ttl=1e-6)
        stores.leases.succeed(stores.leases.claim(), b"result")
    stores.sweep()
    assert set(stores.redis.keys()) == {b"proxflow:stats"}
    totals = stores.run(stores.jobs.survey()).totals
    assert (totals["stored_bytes"], totals["jobs:succeeded"], totals["ended:succeeded"]) == (0, 0, 210)


def test_a_record_of_a_later_format_is_neither_misread_nor_run(stores):
    id = stores.submit()
    stores.redis.hset(f"proxflow:job:{id}", "format", 2)
    assert stores.leases.claim() is None
    with pytest.raises(ProxflowError, match="has format 2"):
        stores.read(id)


def test_a_worker_with_tighter_limits_than_the_api_fails_the_job_with_the_limit(stores):
    id = stores.submit()
    attempt_jobs(stores.leases, stores.settings_with(max_states=1), StopFlag())
    assert stores.read(id).job.error.code == "limit_exceeded"


def test_the_watch_stops_a_job_that_grows_past_its_memory_limit(stores):
    stores.submit()
    settings = stores.settings_with(max_memory_bytes=2**24)
    with Watch(stores.leases, stores.leases.claim(), settings, StopFlag(), print) as watching:
        hoard = np.ones(2**24)
        with pytest.raises(ProxflowError, match="the limit is 16,777,216") as raised:
            eventually(lambda: watching.progress(hoard[0] / 2))
    assert raised.value.code == "memory_limit"


def test_the_watch_gives_up_on_a_solver_that_never_asks(stores, monkeypatch):
    monkeypatch.setattr(watch, "STUCK_SECONDS", 0.1)
    stores.submit(ENDLESS)
    reasons, settings = [], stores.settings_with(max_job_seconds=0.1)
    with Watch(stores.leases, stores.leases.claim(), settings, StopFlag(), reasons.append):
        eventually(lambda: reasons)
        time.sleep(2 * watch.TICK_SECONDS)
    assert [reason.code for reason in reasons] == ["time_limit"]


def test_a_lone_job_gets_every_thread_and_yields_them_as_others_arrive(stores):
    stores.submit()
    with Watch(stores.leases, stores.leases.claim(), stores.settings, StopFlag(), print) as watching:
        assert watching.threads() == 4
        stores.submit()
        second = stores.leases.claim()
        eventually(lambda: watching.threads() == 2)
        stores.leases.succeed(second, b"result")
        eventually(lambda: watching.threads() == 4)


@pytest.mark.parametrize(
    ("slots", "running", "queued", "share"),
    [(8, 1, 0, 8), (8, 3, 0, 2), (8, 1, 100, 1), (2, 1, 100, 4), (1, 2, 0, 4), (16, 16, 0, 1)],
)
def test_eight_threads_are_shared_without_oversubscribing(slots, running, queued, share):
    assert thread_share(8, slots, running, queued) == share


def test_only_a_stored_success_claims_the_next_job(stores):
    ids = [stores.submit() for _ in range(3)]
    first = stores.leases.claim()
    second = stores.leases.succeed(first, b"one", go_on=True).following
    assert (second.id, second.attempt, orjson.loads(second.request)) == (ids[1], 1, TINY)
    assert not stores.leases.succeed(first, b"again", go_on=True)
    assert stores.leases.succeed(second, b"two").following is None
    assert [stores.read(id).job.status for id in ids] == ["succeeded", "succeeded", "queued"]
    assert stores.leases.succeed(stores.leases.claim(), b"three", go_on=True).following is None


def test_each_key_has_a_line_of_its_own(stores):
    mine = [stores.submit() for _ in range(20)]
    yours = [stores.submit(owner="you") for _ in range(2)]
    served = stores.work(22)
    assert set(yours) < set(served[:5]) and [id for id in served if id in mine] == mine


def test_a_job_gets_its_turn_once_all_that_it_needs_have_succeeded(stores):
    parts = stores.submit(), stores.submit()
    whole, claims = stores.submit(needs=parts), [stores.leases.claim() for _ in parts]
    for claim in claims:
        assert stores.leases.claim() is None and stores.read(whole).job.status == "queued"
        stores.leases.succeed(claim, claim.id.encode())
    claim = stores.leases.claim()
    assert (claim.id, claim.needs) == (whole, parts)
    assert stores.leases.hand_back(claim) and stores.work(1) == [whole]
    late = stores.submit(needs=parts)
    assert stores.work(1) == [late]


def test_a_needed_result_outlives_its_job_and_then_leaves_nothing_behind(stores):
    first = stores.submit(ttl=1e-6)
    second, third = (stores.submit(ttl=1e-6, needs=(first,)) for _ in range(2))
    stores.work(1)
    for id in (second, third):
        stores.sweep()
        assert stores.leases.result(first) == b"result"
        assert stores.work(1) == [id]
    stores.sweep()
    assert set(stores.redis.keys()) == {b"proxflow:stats"}
    assert stores.run(stores.jobs.survey()).totals["stored_bytes"] == 0


def test_a_cancel_passes_down_a_long_chain_whose_jobs_count_as_queued(stores):
    chain = [stores.submit()]
    for _ in range(299):
        chain.append(stores.submit(needs=(chain[-1],)))
    with pytest.raises(ProxflowError, match="300 jobs are queued"):
        stores.submit(most=300)
    assert stores.submit_batch(1000)
    stores.run(stores.jobs.cancel(chain[0], "me"))
    assert stores.read(chain[1]).job.error.detail == f"It waited for job {chain[0]}, which was canceled."
    assert stores.read(chain[-1]).job.error.code == "dependency_failed"
    assert stores.read(stores.submit(needs=(chain[0],))).job.status == "failed"


def test_no_job_can_need_another_keys(stores):
    with pytest.raises(ProxflowError, match="no such job"):
        stores.submit(needs=(stores.submit(owner="you"),))


def test_the_sweep_notices_an_ending_that_an_earlier_release_did_not_pass_on(stores):
    first = stores.submit()
    second, _ = stores.submit(needs=(first,)), stores.leases.claim()
    stores.redis.hset(f"proxflow:job:{first}", mapping={"status": "succeeded", "finished_at": 1})
    stores.sweep()
    assert stores.work(1) == [second]


def test_a_claim_whose_reply_was_lost_is_found_again_and_costs_no_attempt(stores):
    first, _ = stores.submit(), stores.submit()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stores.leases, "_claimed", lambda reply: None)
        stores.leases.claim()
    claim = stores.leases.claim()
    assert (claim.id, claim.attempt, stores.leases.in_doubt) == (first, 1, False)


def test_a_search_by_metadata_goes_past_many_jobs_that_do_not_match(stores):
    batch = stores.submit_batch(3)
    stores.run(stores.batches.submit(Ticket("me", 600), [NewJob(b"{}")] * 1100, Quota(2000, 2**30)))
    page = stores.run(stores.jobs.page("me", None, 2, None, {"a": "b"}))
    rest = stores.run(stores.jobs.page("me", None, 2, page.next_page_token, {"a": "b"}))
    assert [job.id for job in page.jobs + rest.jobs] == batch.jobs[::-1] and rest.next_page_token is None


def test_a_large_result_is_stored_for_good_and_a_late_one_leaves_nothing(stores):
    large, id = np.random.default_rng(0).bytes(2 * PIECE_BYTES), stores.submit()
    claim = stores.leases.claim()
    assert stores.leases.succeed(claim, large) and not stores.leases.succeed(claim, large[::-1])
    assert stores.leases.result(id) == large == stores.run(stores.jobs.result(stores.read(id)))
    assert stores.redis.ttl(f"proxflow:result:{id}") == -1 and not stores.redis.keys("proxflow:upload:*")


def test_a_job_waits_for_each_round_of_parts_and_goes_on_with_whoever_solves_the_last(stores):
    id, leases, claim = stores.submit(ttl=1e-6), stores.leases, None
    large = np.random.default_rng(0).bytes(PIECE_BYTES + 1)
    for _ in range(2):
        stores.divide(2, claim)
        first, second = leases.claim(), leases.claim()
        assert leases.claim() is None and stores.redis.zscore("proxflow:running", id) is None
        assert [(part.parent, leases.share(part)) for part in (first, second)] == [(id, b"0"), (id, b"1")]
        assert leases.solve_part(second, large, 2).following is None
        claim = leases.solve_part(first, b"found", 2).following
        assert (claim.id, claim.attempt, leases.share(claim)) == (id, 1, b"journal")
        assert leases.solved(claim) == [b"found", large]
    assert claim.standing.seconds == 10
    leases.succeed(claim, b"result")
    stores.sweep()
    assert stores.is_empty()


def test_parts_are_in_no_list_quota_or_count_of_jobs(stores):
    id, before = stores.submit(), stores.totals()
    stores.divide(5)
    part = stores.leases.claim()
    stores.leases.hand_back(stores.leases.claim())
    assert [job.id for job in stores.run(stores.jobs.page("me", None, 10, None, {})).jobs] == [id]
    with pytest.raises(ProxflowError, match="no such job"):
        stores.read(part.id)
    after = stores.totals()
    assert [after[name] for name in ("jobs:queued", "jobs:running", "parts:queued", "parts:running")] == [0, 1, 4, 1]
    assert all(after.get(name) == before.get(name) for name in ("stored_bytes", "submitted", "handed_back"))
    assert sum(count for name, count in after.items() if name.startswith("wait:") and "micro" not in name) == 1
    assert stores.submit(most=1) and stores.submit_batch(1000)


def test_small_jobs_and_other_keys_take_turns_with_parts(stores):
    large = [stores.submit() for _ in range(8)]
    for claim in [stores.leases.claim() for _ in large]:
        stores.divide(100, claim)
    small = {stores.submit(owner=owner) for owner in ("me", "you") for _ in range(10)}
    assert small < {stores.leases.claim().id for _ in range(50)}


def test_a_lost_part_alone_is_run_again_and_three_losses_fail_the_job(stores):
    id = stores.submit()
    stores.divide(2)
    other = stores.leases.claim()
    stores.leases.renew(other, 0.5, 3)
    for attempt in (1, 2, 3):
        part = stores.leases.claim()
        assert (part.id, part.attempt) == (f"{id}.1", attempt)
        assert stores.leases.renew(part, 0.5 / attempt, 100)[1:] == (0.4, 4)
        if attempt == 3:
            stores.lapse(other.id)
            stores.redis.hset(f"proxflow:job:{other.id}", "attempts", 3)
        (job,) = stores.lose(part.id)
        assert (job.id, job.status, job.attempts) == (id, "running" if attempt < 3 else "failed", 1)
    assert job.error.code == "worker_lost" and stores.leases.renew(other, 1) is None
    stores.run(stores.jobs.delete(id, "me"))
    assert stores.is_empty()


def test_a_job_that_loses_its_worker_after_its_parts_keeps_them(stores):
    id = stores.submit()
    stores.divide(1)
    stores.leases.solve_part(stores.leases.claim(), b"found", 1)
    stores.lose(id)
    claim = stores.leases.claim()
    assert (claim.id, claim.attempt, stores.leases.solved(claim)) == (id, 2, [b"found"])


@pytest.mark.parametrize("ending", ["cancel", "error", "earlier release"])
def test_the_end_of_a_job_reaches_its_parts(stores, ending):
    batch = stores.submit_batch(1)
    id = stores.divide(256)
    stores.leases.solve_part(stores.leases.claim(), b"found", 1)
    running = stores.leases.claim()
    if ending == "error":
        assert stores.leases.fail(stores.leases.claim(), ProxflowError("A path overflowed.", "diverged"))
        assert stores.read(id).job.error.detail == "A path overflowed."
    elif ending == "cancel":
        stores.run(stores.batches.cancel(batch.id, "me"))
    else:  # Its cancel knows of no round.
        stores.redis.rename(f"proxflow:round:{id}", "hidden")
        stores.run(stores.jobs.cancel(id, "me"))
        stores.redis.rename("hidden", f"proxflow:round:{id}")
        stores.sweep()
    assert not stores.redis.keys(f"*{id}.*")
    assert not stores.leases.solve_part(running, b"late", 1) and stores.leases.claim() is None
    stores.run(stores.batches.delete(batch.id, "me"))
    assert stores.is_empty()


def test_another_release_starts_a_job_afresh_and_the_second_time_does_not_cut_it(stores):
    id, claim = stores.submit(LARGE), None
    for is_uncut in (False, True):
        stores.divide(2, claim)
        stale = stores.leases.claim()
        stores.redis.hset(f"proxflow:round:{id}", "release", "another")
        claim = stores.leases.claim()
        assert (claim.id, claim.attempt, claim.uncut, claim.standing.seconds) == (id, 1, is_uncut, 0)
        assert stores.leases.share(claim) == b"" and not stores.leases.solve_part(stale, b"stale", 1)
    stores.leases.hand_back(claim)
    attempt_jobs(stores.leases, stores.settings, StopFlag())
    assert_same_numbers(Result.from_npz(stores.leases.result(id)), propagate(LARGE))


def test_the_time_limit_holds_for_all_parts_together(stores):
    id = stores.submit(LARGE)
    stores.divide(3)
    for _ in range(2):
        stores.leases.renew(stores.leases.claim(), 0.75, 30)
    attempt_jobs(stores.leases, stores.settings_with(max_job_seconds=60), StopFlag())
    assert "40% done at its limit, 60 s for all its parts" in stores.read(id).job.error.detail


@pytest.mark.parametrize("server", ["valkey"], indirect=True)
def test_a_fit_waits_in_many_rounds_within_one_attempt(stores, monkeypatch, caplog):
    """With smaller parts, since a fit that a service would cut takes half a minute."""
    monkeypatch.setattr("proxflow.inference.objective._PART_WORK", 2e7)
    monkeypatch.setattr("worker.attempt.STREAK_SECONDS", PATIENCE_SECONDS)
    caplog.set_level("INFO", "worker")
    request = SLOW_FIT | {"seed": 1, "ensemble": 500, "particles": 50, "step": 0.25}
    request["fit"] = {"parameters": {"k": {"lower": 0}}}
    id = stores.submit(request)
    attempt_jobs(stores.leases, stores.settings, StopFlag())
    assert caplog.text.count("waits parts=") > 1 and stores.read(id).job.attempts == 1
    assert_same_numbers(Result.from_npz(stores.leases.result(id)), propagate(request))
