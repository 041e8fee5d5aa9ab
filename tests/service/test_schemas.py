"""Properties of reading a request: whatever is sent is either taken, or refused briefly with a place."""

import json

import orjson
from hypothesis import given, settings
from hypothesis import strategies as st

import proxflow
from proxflow.examples import example, example_names
from proxflow.requests.reading import read_request
from service.api.documents import read_document
from tests.service.support import TINY

quickly = settings(max_examples=300, derandomize=True, database=None, deadline=None)

NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**63), 2**64 - 1)
WORDS = st.sampled_from(["x", "t", "x^2", "1/x", "type", "sde", "linear", "job", "particles", "stepwise", "rk4"])
VALUES = st.recursive(
    st.none() | st.booleans() | NUMBERS | WORDS | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS | st.text(max_size=4), inner, max_size=3),
    max_leaves=6,
)
STARTS = [
    {"type": "particles", "points": [[0, 1], [1, 0]], "weights": [1, 2]},
    {"type": "particles", "points": [[0, 1], [1, 0]], "log_weights": [-1000, -1001]},
    {"type": "gaussian_mixture", "weights": [1, 2], "means": [[0, 1], [1, 0]], "covariances": [1, [1, 2]]},
]
EXTRAS = {"quantiles": [0.5], "expectations": {"up": "x > 0"}, "start_time": 0, "integrator": "heun"}
VALID = [
    *map(example, example_names()),
    *(TINY | EXTRAS | {"initial": law, "particles": 2} for law in STARTS),
]


def places(value):
    """Every container within, with each of its keys."""
    keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    for key in keys:
        yield value, key
        yield from places(value[key])


@st.composite
def damaged_requests(draw):
    request = json.loads(json.dumps(draw(st.sampled_from(VALID))))
    for _ in range(draw(st.integers(1, 2))):
        container, key = draw(st.sampled_from(list(places(request))))
        if draw(st.integers(0, 4)):
            container[key] = draw(NUMBERS if draw(st.booleans()) else VALUES)
        else:
            del container[key]
    return request


def check_refusal(error):
    assert error.code in ("invalid_request", "limit_exceeded")
    assert 0 < len(error.detail) < 1500 and 0 < len(error.errors) <= 20
    assert all(one.detail and one.pointer[:1] in ("", "/") for one in error.errors)
    orjson.dumps(error.detail)


@quickly
@given(damaged_requests())
def test_a_damaged_request_is_refused_with_a_place_or_reaches_the_worker_unchanged(request_):
    try:
        request = read_request(request_)
        proxflow.validate(request)
    except proxflow.RequestError as error:
        check_refusal(error)
    else:
        assert read_request(orjson.loads(orjson.dumps(request_))) == request


@quickly
@given(st.binary(max_size=40) | st.text('{}[]":,\\ud80-e.\n\0é\ufeff', max_size=30).map(str.encode))
def test_any_bytes_are_a_document_or_a_refusal(data):
    try:
        document = read_document(data)
    except proxflow.RequestError as error:
        check_refusal(error)
    else:
        assert document == json.loads(data)


@quickly
@given(
    st.dictionaries(st.text(max_size=5), VALUES, max_size=4),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_a_document_survives_every_encoding_and_line_ending(document, encoding, newline):
    text = json.dumps(document, indent=1, ensure_ascii=False).replace("\n", newline)
    assert read_document(text.encode(encoding)) == document
