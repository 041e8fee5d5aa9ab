"""Dates in a request, by every way in, and in what comes out."""

import io
import json
from datetime import date, datetime, timedelta, timezone

import httpx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.dates import num2date
from typer.testing import CliRunner

import proxflow
from api_schemas.dates import TimeAxis
from proxflow import Request, RequestError
from service.cli.commands import app

MODEL = {"type": "sde", "states": ["x"], "drift": ["sin(t/4) - 0.1*x"], "diffusion": 0.5}
SENSOR = {"function": "x", "covariance": 0.04, "values": [0.4, None, 0.9]}
COMMON = {"model": MODEL, "initial": {"mean": [0], "covariance": 1}, "ensemble": 200, "particles": 10, "seed": 1}
NUMBERED = COMMON | {"times": [12, 24], "observations": SENSOR | {"times": [1, 3, 4.5]}}
STAMPS = ["2026-03-29T01:00:00+01:00", "2026-03-29T04:00:00+02:00", "2026-03-29T03:30:00Z"]
DATED = COMMON | {
    "time_unit": "hour",
    "start_time": "2026-03-29T00:00:00+01:00",
    "times": [12, "2026-03-30T01:00:00+02:00"],
    "observations": SENSOR | {"times": STAMPS},
}
"""The clocks go forward in that night."""
DAILY = COMMON | {"time_unit": "day", "start_time": "2024-02-27", "times": [4]}
DAYS = pd.date_range("2024-02-28", periods=3)


@pytest.fixture(scope="module")
def result():
    return proxflow.propagate(DATED)


def with_events(request, **events):
    return request | {"model": MODEL | {"events": events}}


def refusal(request):
    with pytest.raises(RequestError) as caught:
        proxflow.validate(request)
    return {error.pointer: error.detail for error in caught.value.errors}


def test_dates_give_the_numbers_of_their_elapsed_times(result):
    plain = proxflow.propagate(NUMBERED)
    assert (result.log_likelihood, result.mean.tolist()) == (plain.log_likelihood, plain.mean.tolist())
    body = json.loads(proxflow.Result.from_npz(result.to_npz()).to_json())
    assert (body["times"], body["settings"]["time_origin"]) == ([12, 24], DATED["start_time"])
    assert body["dates"] == ["2026-03-29T12:00:00+01:00", "2026-03-30T00:00:00+01:00"]
    assert b"time_origin" not in plain.to_json() and b"date" not in plain.to_csv("summary")


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.to_series(),
        DAYS.to_period("D"),
        list(DAYS.to_period("D")),
        list(DAYS.to_pydatetime()),
        DAYS.date,
        DAYS.to_numpy("datetime64[ns]"),
        list(DAYS.to_numpy().astype("datetime64[D]")),
        xr.DataArray([1, 2, 3], {"time": DAYS}).time,
        np.array(["2024-02-28", "2024-02-29", "2024-03-01"]),
        ["20240228", "2024-02-28T24:00", "2024-W09-5"],
        [1, "2", date(2024, 3, 1)],
    ],
    ids=lambda times: type(times).__name__,
)
def test_any_kind_of_date_is_a_time(times):
    assert Request(**DAILY | {"times": times, "start_time": np.datetime64("2024-02-27")}).times == [1, 2, 3]


def test_a_zones_own_dates_count_elapsed_time_too():
    days = pd.date_range("2026-03-28", periods=3, tz="Europe/Berlin")
    for times in (days, list(days.to_pydatetime()), xr.DataArray([1, 2, 3], {"time": days}).time):
        assert Request(**DATED | {"times": times, "start_time": days[0], "observations": None}).times == [0, 24, 47]


def test_events_and_inputs_take_dates_beside_formulas():
    event = {"at": ["2024-02-28", "1/2"], "from": date(2024, 2, 27), "until": "2024-03"}
    model = MODEL | {"events": {"e": event}, "inputs": {"u": {"times": DAYS, "values": [1, 2, 3]}}}
    read = Request(**DAILY | {"model": model, "time_origin": "2024-02-26"})
    event = read.model.events["e"]
    assert (read.start_time, event.at, event.since, event.until) == (1, [2, "1/2"], 1, 4)
    assert read.model.inputs["u"].times == [2, 3, 4]
    assert Request(**read.model_dump(exclude_unset=True)) == read


def test_a_date_comes_back_whole_after_centuries():
    axis, moments = TimeAxis(datetime(1871, 1, 1), "year"), [datetime(year, 7, 1) for year in range(1871, 2400)]
    assert [axis.date_of(axis.time_of(moment)) for moment in moments] == moments


@pytest.mark.parametrize(
    ("request_", "pointer", "words"),
    [
        (DATED | {"time_unit": None}, "/time_unit", '"time_unit": "day"'),
        ({name: DATED[name] for name in DATED if name != "start_time"}, "/start_time", f'"start_time": "{STAMPS[0]}"'),
        (DAILY | {"time_unit": "month"}, "/time_unit", "use one of"),
        (DAILY | {"time_origin": "2024-01-31+01:00"}, "/time_origin", "not a date"),
        (DAILY | {"times": ["2024-02-28 13.30"]}, "/times/0", "not a date"),
        (DAILY | {"times": ["2024-02-30"]}, "/times/0", "not a date"),
        (DAILY | {"times": [DAYS[0], pd.NaT]}, "/times/1", "missing date"),
        (DAILY | {"times": ["2024-02-26"]}, "/times/0", "This one is 2024-02-26, as t counts days from 2024-02-27"),
        (DAILY | {"times": [1.7e9]}, "/times", "outside the years"),
        (
            DATED | {"observations": [SENSOR | {"name": "gps", "times": [*STAMPS[:2], "2026-03-29T06:00"]}]},
            "/observations/0/times/2",
            "in row 2 of the sensor 'gps' has no time zone",
        ),
        (
            DAILY | {"model": MODEL | {"inputs": {"u": pd.Series([1, 2, 3], DAYS)}}},
            "/model/inputs/u/times",
            "Here t counts days from 2024-02-27",
        ),
        (with_events(NUMBERED, e={"at": "2026-03-29"}), "/time_unit", "`model.events.e.at` has a date"),
        (with_events(DAILY, e={"at": ["29/02/2024"]}), "/model/events/e/at/0", "not a date"),
        (with_events(DAILY, e={"at": "2024-02-28 + 1"}), "/model/events/e/at", "not a date"),
        (with_events(DAILY, e={"when": "t > 2024-02-28"}), "/model/events/e/when", "2024-02-28 is a date"),
    ],
)
def test_a_refusal_says_what_to_change(request_, pointer, words):
    assert words in refusal(request_)[pointer]


def test_calls_take_a_date_for_a_time(result):
    noon = pd.Timestamp("2026-03-29 13:00", tz="Europe/Berlin")
    for time in (noon, noon.to_pydatetime(), "2026-03-29T11:00Z", result.dates[0]):
        assert result.as_initial(time) == result.as_initial(12)
    assert result.plot("marginals", times=noon).legends[0].get_texts()[0].get_text() == "2026-03-29 12:00+01:00"
    for time, words in (("2026-03-29T12:00Z", "nearest is 2026-03-29T12:00:00"), (date(2026, 3, 30), "no time zone")):
        with pytest.raises(RequestError, match=words):
            result.marginal("x", time)


def test_a_start_from_a_result_or_a_job_inherits_the_origin(result, client):
    later, job = COMMON | {"times": ["2026-03-30T07:00+02:00"]}, client.submit(DATED)
    whole = proxflow.propagate(DATED | {"times": [30]})
    client.wait(job)
    gaps = {"observations": SENSOR | {"times": ["2026-03-30T03:00+02:00"], "values": [np.nan]}}
    for found in (
        proxflow.propagate(later | {"initial": result.as_initial()}),
        client.propagate(later | gaps | {"initial": {"type": "job", "id": job.id}, "start_time": result.dates[-1]}),
        client.propagate(later | {"initial": {"type": "job", "id": job.id, "time": pd.Timestamp(result.dates[0])}}),
    ):
        assert (found.times.tolist(), found.dates) == ([30], whole.dates)
        assert found.mean == pytest.approx(whole.mean, abs=1e-3)
    moved = later | {"initial": {"type": "job", "id": job.id}, "time_unit": "day", "time_origin": "2026-03-27T23:00Z"}
    assert client.propagate(moved).settings.start_time == 2
    with pytest.raises(RequestError, match=r"/start_time: .* 2026-03-29T23:00:00\+00:00"):
        client.propagate(moved | {"start_time": "2026-03-30T00:00Z"})


def test_a_job_with_no_dates_cannot_lend_an_origin(client):
    later = DAILY | {"initial": {"type": "job", "id": client.wait(client.submit(COMMON | {"times": [1]})).id}}
    with pytest.raises(RequestError, match="/time_origin: Is missing"):
        client.propagate(later)
    assert client.propagate(later | {"time_origin": "2024-02-26"}).dates == ["2024-03-01T00:00:00"]


def test_a_service_takes_dates_in_batches_and_queries(result, client, service_url):
    items = [{"times": DAYS}, {"start_time": DAYS[0], "times": [DAYS[2]]}]
    for solver in (proxflow, client):
        assert [one.times.tolist() for one in solver.propagate_many(DAILY, items)] == [[1, 2, 3], [2]]
    job = client.wait(client.submit(DATED))
    noon = datetime(2026, 3, 29, 13, tzinfo=timezone(timedelta(hours=2)))
    assert client.density(job, [[0]], noon).log_density == result.log_density_at([[0]], 12)
    assert client.marginal(job, "x", noon).pdf.tolist() == result.marginal("x", 12).pdf.tolist()
    with httpx.Client(base_url=service_url, trust_env=False) as http:
        assert http.get(f"/v1/jobs/{job.id}/marginal?state=x&time=2026-03-29T12:00+01:00").json()["time"] == 12
        schemas = http.get("/openapi.json").json()["components"]["schemas"]
    assert (
        "ISO 8601" in str(schemas["Request"]["properties"]["times"]) and "dates" in schemas["ResultBody"]["properties"]
    )


def test_tables_show_the_dates(result):
    dates = pd.to_datetime(result.dates)
    assert result.to_pandas().index.equals(dates) and result.to_pandas()["time"].tolist() == [12, 24]
    assert result.to_pandas("points").loc[dates[1], "state.x"].tolist() == result.points[1, :, 0].tolist()
    assert result.to_pandas("observations").index.tolist() == list(map(pd.Timestamp, STAMPS))
    assert result.to_pandas("history").index[0] == pd.Timestamp(DATED["start_time"])
    at = result.to_xarray().sel(time=dates[1])
    assert (at["mean"].item(), at.t.item()) == (result.mean[1, 0], 24)
    for table in ("summary", "points"):
        assert pd.read_csv(io.BytesIO(result.to_csv(table)))["date"].unique().tolist() == result.dates
    assert "<td>2026-03-30 00:00+01:00</td>" in result._repr_html_()


@pytest.mark.parametrize("kind", ["moments", "residuals", "density", "events"])
def test_a_plot_is_drawn_on_the_dates(kind):
    seen = {"observations": SENSOR | {"times": DAYS}, "times": ["2024-03-02", "2024-03-03"]}
    axes = proxflow.propagate(with_events(DAILY, e={"at": "2024-03-02"}) | seen).plot(kind).axes[0]
    drawn = {
        num2date(x).date() for line in axes.lines if line.get_transform() == axes.transData for x in line.get_xdata()
    }
    low, high = (num2date(end).date() for end in axes.get_xlim())
    assert date(2024, 2, 26) <= low <= min(drawn) <= max(drawn) <= high <= date(2024, 3, 4)
    assert axes.get_xlabel() == "date"


def test_the_command_line_reads_and_prints_dates(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.json").write_text(json.dumps(COMMON | {"times": DATED["times"], "observations": SENSOR}))
    (tmp_path / "x.csv").write_text(f"time,x\n{STAMPS[0]},0.4\n{STAMPS[1]},\n{STAMPS[2]},0.9\n")

    def run(*words):
        return CliRunner().invoke(app, ["run", "job.json", "--observations", "x.csv", *words], catch_exceptions=False)

    assert "--time-unit sets `time_unit`" in run().stderr and "--time-origin sets" in run("--time-unit", "h").stderr
    printed = run("--time-unit", "hours", "--time-origin", "2026-03-29 0:00+01:00").stdout
    assert f"{result.log_likelihood:.10g}" in printed and "2026-03-30 00:00+01:00" in printed
    starts = ["2026-03-28T23:00Z", "2026-03-29T00:00Z"]
    swept = run("--set", "time_unit=hour", "--sweep", f"start_time={','.join(starts)}", "-q", "-o", "-").stdout
    assert [item["result"]["observations"]["times"][0] for item in json.loads(swept)["items"]] == [1, 0]
    assert "See x.csv, line 2." in run("--time-unit", "h", "--time-origin", "2026-03-29").stderr
