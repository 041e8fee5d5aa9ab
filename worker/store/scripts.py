"""The Lua scripts, and the names that they share with Python. Stored data depends on each name."""

from functools import cache
from importlib.resources import files
from typing import Any

from redis.backoff import NoBackoff
from redis.exceptions import ReadOnlyError

from api_schemas.problem_types import problem
from worker.settings import YEAR

FORMAT = 1
"""The version of a job's record and of the keys around it."""
PART_FORMAT = 2
"""That of a part's record. It is above 1 so that a worker from before parts leaves them alone."""
PREFIX = "proxflow:"
QUEUE = PREFIX + "wake"
TASK = "proxflow.run_next_job"
BUCKETS = ("0.01", "0.03", "0.1", "0.3", "1", "3", "10", "30", "100", "300", "1000", "3600")
"""Upper bounds, in seconds, of the histograms of waiting and running times."""
RECORD_BYTES = 1024
"""What a record and its index entries count towards the storage quota."""
ENCLOSED_BYTES = 2**17
"""The largest result that is sent along with the announcement of its job's end."""
SLOWEST_BYTES_PER_SECOND = 5e6
"""A large request or result gets the time that it would need at this rate, beyond the usual timeout."""
SIZE_REMEDY = "Ask for less, or have its `proto-max-bulk-len` and `client-query-buffer-limit` raised."
READERS = ("read", "read_by_key", "read_many", "request", "result_part", "list", "batch_read", "muted")
"""The scripts that change nothing. Each has a twin, `<name>:no-writes`, for a primary that refuses writes."""

_SHARED = ("common", "waiting", "erasing", "parts", "ending", "leases")
_DEPENDENCY_FAILED = problem("dependency_failed", "It waited for job %s, which %s.")
_CONSTANTS = f"""
local DEPENDENCY_FAILED = [[{_DEPENDENCY_FAILED.model_dump_json(exclude_unset=True)}]]
local FORMAT, PREFIX, QUEUE, TASK = '{FORMAT}', '{PREFIX}', '{QUEUE}', '{TASK}'
local PARTS, PART_FORMAT, PART_TTL = 'parts', '{PART_FORMAT}', '{YEAR}'
local RECORD_BYTES, ENCLOSED_BYTES = {RECORD_BYTES}, {ENCLOSED_BYTES}
local BUCKETS = {{{", ".join(map(repr, BUCKETS))}}}
"""


@cache
def _sources(channel: str) -> dict[str, str]:
    texts = {file.name.removesuffix(".lua"): file.read_text("utf-8") for file in (files(__package__) / "lua").iterdir()}
    preamble = f"{_CONSTANTS}local ENDED_CHANNEL = '{channel}'\n" + "".join(map(texts.pop, _SHARED))
    texts |= {f"{name}:no-writes": texts[name].replace("allow-oom", "no-writes", 1) for name in READERS}
    # The line of flags has to stay first.
    return {name: text.replace("\n", preamble, 1) for name, text in texts.items()}


def ended_channel(client: Any) -> str:
    """Where the end of each job is announced. A server's databases share their channels, so it names its own."""
    return f"{PREFIX}ended:{int(client.get_connection_kwargs().get('db', 0))}"


def after_failover(retry: Any) -> Any:
    """A policy of this `Retry` class that reconnects, and asks once more, when the server has become a replica.

    Such a server has done nothing. After any other error the script may have run, so it is not repeated.
    """
    return retry(NoBackoff(), 1, supported_errors=(ReadOnlyError,))


def write_refusal(error: Exception) -> str | None:
    """Why a primary that still serves reads takes no writes, if that is what the error says."""
    if "NOREPLICAS" in str(error):
        return "it has fewer replicas in step than its `min-replicas-to-write`"
    return "it cannot write to its disk" if "MISCONF" in str(error) else None


def register_scripts(client: Any) -> dict[str, Any]:
    """Each script by its file's name, as a function that calls it on a blocking or an asyncio client."""
    return {name: client.register_script(source) for name, source in _sources(ended_channel(client)).items()}
