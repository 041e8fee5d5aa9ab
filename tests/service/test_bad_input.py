"""Bodies as people save and mistype them."""

import codecs
import gzip
import json
import socket

import pytest

from tests.service.support import TINY, WAIT, refusal, solve

GREEK = TINY | {"model": {"type": "sde", "states": ["θ", "é"], "drift": ["-θ", "-2*é"], "diffusion": 1}}
TEXT = json.dumps(GREEK, indent=2, ensure_ascii=False)
SAVED = {
    "utf-8 with a mark": TEXT.encode("utf-8-sig"),
    "crlf": TEXT.replace("\n", "\r\n").encode() + b"\r\n",
    "powershell": codecs.BOM_UTF16_LE + TEXT.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-16 with no mark": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "escaped": json.dumps(GREEK).encode(),
}
BROKEN = {
    "empty": (b"", "empty"),
    "a list": (b"[1]", "JSON object"),
    "trailing comma": (b'{\n"times": [1,]\n}', "line 2"),
    "single quotes": (b"{\n\n'times': 1}", "line 3, column 1"),
    "curly quotes": ("{“times”: 1}".encode(), "straight double quotes"),
    "comment": (b'{\n// note\n"times": 1}', "no comments"),
    "nan": (b'{"times": NaN}', "must be finite"),
    "overflow": (b'{"times": 1e999}', "line 1"),
    "cut short": (b'{"times": [1', "unexpected end"),
    "two documents": (b"{}\n{}", "line 2"),
    "code page": ('{\n"states": ["é"]}'.encode("cp1252"), "Line 2: byte 0xe9 is not UTF-8"),
    "half a character": (TEXT.encode("utf-16")[:-1], "is not UTF-16"),
    "lone surrogate": (b'{"times": "\\ud800"}', "surrogate"),
    "repeated field": (b'{"model": {"beta": 1, "beta": 2}}', "'beta' is given twice"),
    "deep": (b'{"times":' + b"[" * 100_000, "line 1"),
    "deep within the parser's reach": (b'{"a:":' + b"[" * 1000 + b"]" * 1000 + b"}", "deeply"),
    "a file's name": (b"request.json", "at 'request.json'"),
}


def with_model(**changes):
    return TINY | {"model": TINY["model"] | changes}


@pytest.mark.parametrize("form", SAVED)
def test_json_reads_the_same_however_it_was_saved(http, form):
    as_curl_sends_it = {"Content-Type": "application/x-www-form-urlencoded"}
    result = http.post("/v1/jobs", content=SAVED[form], headers=WAIT | as_curl_sends_it).json()["result"]
    assert result["states"] == ["θ", "é"]
    assert result["points"] == solve(http, TINY)["result"]["points"]


@pytest.mark.parametrize("form", BROKEN)
def test_anything_else_gets_the_line_and_the_cause(http, form):
    body, cause = BROKEN[form]
    assert cause in refusal(http.post("/v1/jobs", content=body), "invalid_request", "")


def test_a_colon_in_a_name_is_not_taken_for_a_repeated_field(http):
    assert list(solve(http, TINY | {"expectations": {"p: up": "x > 0"}})["result"]["expectations"]) == ["p: up"]


@pytest.mark.parametrize(
    ("request_", "pointer", "cause"),
    [
        (TINY | {"particle": 5}, "/particle", "Did you mean 'particles'?"),
        (TINY | {"times": [1, 0.5]}, "/times/1", "must increase"),
        (TINY | {"method": "mixtures"}, "/method", "Did you mean 'mixture'?"),
        (TINY | {"initial": {"mean": [1], "covariance": 1}}, "/initial/mean", "needs 2"),
        (
            TINY | {"initial": {"mean": [0, 0], "covariance": [[1, 2], [2, 1]]}},
            "/initial/covariance",
            "definite",
        ),
        (with_model(drift=["-x", "2y"]), "/model/drift/1", "*"),
        (with_model(drift=["-z", "y"]), "/model/drift/0", "'z'"),
    ],
)
def test_a_slip_gets_its_field_and_its_cause(http, request_, pointer, cause):
    assert cause in refusal(http.post("/v1/jobs", json=request_), "invalid_request", pointer)


def test_no_error_echoes_a_large_input(http):
    long = "x" * 15_000
    for request in (
        TINY | {long: 1},
        TINY | {"times": [long] * 100},
        TINY | {"method": long},
        TINY | {"expectations": {long: "x"}},
        with_model(states=[long, long]),
        with_model(drift=[long, "y"]),
        with_model(parameters={f"{index}{long[:50]}": long[:50] for index in range(5000)}),
    ):
        refusal(http.post("/v1/jobs", json=request), "invalid_request")
    refusal(http.get(f"/v1/jobs/{long}"), "job_not_found")
    refusal(http.get("/v1/jobs", params={long: 1}), "invalid_request")
    refusal(http.get(f"/v1/examples/{long}"), "not_found")
    refusal(http.post("/v1/jobs", json=TINY, headers={"Idempotency-Key": long}), "invalid_request")


def test_unknown_routes_methods_and_encodings_are_problems_too(http):
    refusal(http.get("/v2/jobs"), "not_found")
    reply = http.put("/v1/jobs/any")
    refusal(reply, "method_not_allowed")
    assert reply.headers["allow"] == "GET, HEAD, DELETE"
    packed = gzip.compress(TEXT.encode())
    refusal(http.post("/v1/jobs", content=packed, headers={"Content-Encoding": "gzip"}), "unsupported_encoding")


def test_a_body_declared_too_large_is_refused_before_it_is_sent(http):
    with socket.create_connection((http.base_url.host, http.base_url.port), timeout=60) as link:
        link.sendall(b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 40000000\r\n\r\n")
        assert link.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 413"


def test_a_body_of_very_many_small_values_is_refused_unparsed(http):
    body = b'{"times": [' + b"[0]," * 1_600_000 + b"[0]]}"
    assert "values, and the limit is 3,000,000" in refusal(http.post("/v1/jobs", content=body), "body_too_large")
