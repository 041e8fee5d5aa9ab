"""What is unambiguous is taken, and a refusal lists every mistake."""

import datetime

import numpy as np
import pandas as pd
import pytest

from api_schemas.request import Request
from benchmarks.cases import sde
from proxflow import DivergedError, RequestError, propagate, validate
from proxflow.client.wire import encode
from proxflow.requests.reading import read_request


def refusal(request):
    with pytest.raises(RequestError) as caught:
        validate(request)
    return {error.pointer: error.detail for error in caught.value.errors}


def test_letter_case_accents_and_numbers_as_text_change_nothing():
    def request(word, number):
        model = {
            "type": word("SDE", "sde"),
            "states": ["x"],
            "drift": "-k*x",
            "diffusion": 1,
            "calculus": word("Itô", "ito"),
        }
        model |= {
            "parameters": {"k": number(2)},
            "boundaries": {"x": {"type": word("Reflecting", "reflecting"), "lower": 0}},
        }
        model["events"] = {"e": {"at": [number(1)], "then": word("STOP", "stop")}}
        initial = {
            "type": word(" Independent", "independent"),
            "laws": {"x": {"type": word("Gamma", "gamma"), "shape": number(2), "scale": 1}},
        }
        settings = {"integrator": word("Euler", "euler"), "method": word("Samples", "samples"), "ensemble": number(1e4)}
        return {"model": model, "initial": initial, "times": [number(0.5), 1], "step": number(0.01)} | settings

    assert read_request(request(lambda a, b: a, "{:.3e}".format)) == read_request(request(lambda a, b: b, float))


@pytest.mark.parametrize("text", ["1,5", "1 m", "nan", "inf", "1e999", "", "٣", "0x10", "1_000"])
def test_other_text_is_no_number(text):
    assert list(refusal(sde(0, 1, [text], 1, [1]))) == ["/initial/mean/0"]


def test_one_reply_lists_mistakes_of_every_kind():
    request = sde(
        ["2x", "sin(z)"], [1, 1, 1], [0, 0], [[1, 2], [2, 1]], [2, 1], "xy", particles=-1, sed=1, method="sample"
    )
    request["expectations"] = {"a": "x +", "b": "y"}
    assert refusal(request).keys() == {
        *("/model/drift/0", "/model/drift/1", "/model/diffusion", "/initial/covariance", "/times/1"),
        *("/particles", "/sed", "/method", "/expectations/a"),
    }


def test_several_bad_expressions_are_listed_together():
    request = sde("2x", "sinc(x)", [0], -1, [1], parameters={"k": 1}, events={"e": {"rate": "q", "then": {"x": "k x"}}})
    assert len(refusal(request)) == 5
    assert "before the start time" in refusal(request | {"start_time": 2, "particles": 0})["/times/0"]


@pytest.mark.parametrize("kind", [list, tuple, np.array])
def test_measured_names_are_known_in_any_kind_of_list(kind):
    seen = {"times": [1], "values": [1], "names": kind(["z"]), "log_likelihood": "-(z - x)^2"}
    assert refusal(sde(0, 1, 0, 1, [1], observations=seen, particles=-1)).keys() == {"/particles"}


def test_a_field_is_blamed_once_and_no_hint_misleads():
    request = sde(0, 1, 0, 1, [1])
    assert refusal(request | {"parameters": {"k": 1}}) == {
        "/parameters": "Unknown field 'parameters'. It belongs in `model`."
    }
    assert "no order" in refusal(sde({5, 1}, 1, [0, 0], 1, [1], "xy"))["/model/drift"]
    assert (
        "mean"
        not in refusal(request | {"initial": {"type": "independent", "laws": {"x": {"type": "loguniform"}}}})[
            "/initial/laws/x/type"
        ]
    )
    request["tims"] = request.pop("times")
    assert list(refusal(request)) == ["/tims"]


DAYS = np.array([1, 2], "timedelta64[D]").astype("timedelta64[ns]")


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        list(DAYS),
        DAYS[0],
        pd.Series(DAYS),
        [datetime.timedelta(1)],
    ],
    ids=lambda times: type(times).__name__,
)
def test_durations_are_never_bare_numbers(times):
    request = sde(0, 1, 0, 1, times)
    assert "dates or durations" in refusal(request)["/times"]
    with pytest.raises(RequestError, match="dates or durations"):
        encode(Request, request)


def test_a_result_takes_no_durations_either():
    result = propagate(sde(0, 1, 0, 1, [1]))
    for ask in (lambda: result.log_density_at(DAYS), lambda: result.marginal("x", np.timedelta64(1, "ns"))):
        with pytest.raises(RequestError):
            ask()
    assert "dates" in refusal(sde(0, 1, 0, 1, [1], parameters={"k": DAYS[0]}))["/model/parameters"]


def test_a_state_that_counts_time_above_a_level_does_not_warn():
    drift, noise = ["0.6*(0.04 - r)", "r > 0.06"], ["0.1*sqrt(r)", 0]
    result = propagate(sde(drift, noise, [0.03, 0], 0, [0.1, 0.25, 1], "ry", step=0.001, method="samples"))
    assert not result.warnings  # At first only a few paths have been above it, which makes no tail.


def test_a_divergence_names_its_states_and_where_the_paths_began():
    drift = ["-v", "9.8 - 0.6*exp(-h/7000)*v^2/b", 0]
    with pytest.raises(DivergedError, match=r"`v`.* b = -\d"):
        propagate(sde(drift, 0, [60_000, 3000, 800], [100, 100, 300**2], [30], "hvb", method="samples"))
