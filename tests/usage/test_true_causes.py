"""Slips whose message once gave a false cause, or advice that led to another model."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxflow import RequestError, validate
from service.api.documents import read_document
from tests.service.support import TINY

LAID_OUT = json.dumps({"model": {"parameters": {"k": 1}, "states": ["x"]}, "times": 1}, indent=2)


@pytest.mark.parametrize(
    ("text", "cause"),
    {
        '{"k": 1/2}': "column 7, at '1/2}': put it in double quotes",
        '{"drift": [-k*x, 1]}': "column 12, .* double quotes",
        '{"drift": theta - x}': "column 11, .* double quotes",
        '{"drift": 2*x}': "column 11, .* double quotes",
        "{times: 1}": "column 2, .* double quotes",
        '{"a": [0, .3]}': "write this number as 0.3.",
        '{"a": -.5e3}': "as -0.5e3.",
        '{"a": +007.}': "as 7.",
        '{"a": [1 2]}': "column 10, .* expected ','",
        '{"a": 1 // one\n}': "no comments",
        '{"a": True}': "writes true",
        '{"a": "\\sigma"}': "leave it out",
        LAID_OUT.replace("    },", "    ,"): "line 3, column 19, .* not closed before line 6",
        LAID_OUT.replace("    ]\n", ""): "line 6, column 15, .* not closed before line 8",
        '{\n "model": {"k": 1,\n "times": 1\n}': "line 2, column 11, .* not closed before line 3",
        '{"a": {"k": 1}, "b": {"k": 1,\n"k": 2}}': "twice: on line 2, column 1, and before on line 1, column 23",
    }.items(),
)
def test_bad_json_gets_its_true_place_and_cause(text, cause):
    with pytest.raises(RequestError, match=cause):
        read_document(text.encode())


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.integers(0, len(LAID_OUT)), st.integers(0, 9), st.text('{}[]",:\\ \n.-/xé1', max_size=4))
def test_any_slip_in_json_is_read_or_refused_with_a_line(place, cut, typed):
    text = LAID_OUT[:place] + typed + LAID_OUT[place + cut :]
    try:
        document = read_document(text.encode())
    except RequestError as error:
        assert "line" in error.detail
    else:
        assert document == json.loads(text)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"diffusion": ["0.3*dW", 1]}, "Leave out 'dW'"),
        ({"diffusion": ["0.3 dW_1", 1]}, "Leave out 'dW_1'"),
        ({"drift": ["-x*dt", 1]}, "Leave out 'dt'"),
        ({"drift": ["dx/dt = y", 1]}, "right side alone, without 'dx/dt ='"),
        ({"drift": ["x' = y", 1]}, "right side alone"),
        ({"drift": ["-\theta*x", 1]}, r"backslash of \\theta"),
        ({"drift": ["-\beta*x", 1]}, r"backslash of \\beta"),
        ({"drift": ["-\\mu*x", 1]}, r"backslash of \\mu"),
        ({"events": {"hit": "x > 1"}}, '/model/events/hit.* such as {"when": "x > 1"}'),
        ({"boundaries": {"x": "absorbing"}}, "object in braces, with fields from: type, lower, upper"),
    ],
)
def test_a_model_in_other_notation_is_told_how_to_write_it(model, cause):
    with pytest.raises(RequestError, match=cause) as caught:
        validate(TINY | {"model": TINY["model"] | model})
    assert "Declare" not in caught.value.detail


def test_a_declared_name_may_look_like_an_increment():
    model = TINY["model"] | {"drift": ["-dt*x", "\tdW"], "parameters": {"dt": 1, "dW": 2}}
    assert validate(TINY | {"model": model}) is None


@pytest.mark.parametrize(("metadata", "cause"), [({"a\nb": "c"}, "cannot hold a line break"), ({"a": 7}, "in quotes")])
def test_bad_metadata_gets_plain_words(metadata, cause):
    with pytest.raises(RequestError, match=cause):
        validate(TINY | {"metadata": metadata})
