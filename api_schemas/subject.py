"""The header by which a reply names what it is about, so that a client can tell if it got another call's."""

import re
from urllib.parse import quote

SUBJECT_HEADER = "Proxflow-Subject"
_PATH = re.compile(r"/v1/(?:jobs|batches)(?:/([^/]+)(?:/[^/]+)?)?$")


def subject_of(path: str, idempotency_key: str | None) -> str | None:
    """The id of the job or batch in a decoded path, or else the key of a submission."""
    match = _PATH.search(path)
    subject = match and (match[1] or idempotency_key)
    return quote(subject[:255], safe="") if subject else None
