"""Sensors from DataFrames and CSV files, and their readings in tables and plots."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from typer.testing import CliRunner

import proxflow
from proxflow import RequestError
from proxflow.requests.reading import read_request
from service.cli.commands import app

MODEL = {"type": "sde", "states": ["x", "v"], "drift": ["v", "-v"], "diffusion": [0, 1]}
BASE = {"model": MODEL, "initial": {"mean": [0, 1], "covariance": 1}, "times": [2, 4], "ensemble": 500, "seed": 1}
GPS = {"name": "gps", "names": ["east"], "function": "x", "covariance": "error^2", "gate": 4}
WHEEL = {"name": "wheel", "function": "2*v", "covariance": 0.1}
FIXES = pd.DataFrame({"time": [1, 2, 3], "note": "ok", "error": [0.5, 0.2, 0.3], "east": [0.7, 50, 1.1]})
TURNS = pd.Series({0.5: 1.2, 2: 0.4, 2.5: None, 3.5: -0.3})
LISTED = [
    GPS | {"times": [1, 2, 3], "values": [0.7, 50, 1.1], "columns": {"error": [0.5, 0.2, 0.3]}},
    WHEEL | {"times": [0.5, 2, 2.5, 3.5], "values": [1.2, 0.4, None, -0.3]},
]
REQUEST = BASE | {"observations": LISTED, "quantiles": [0.1, 0.9]}
HOURLY = pd.DataFrame({"when": [0, 6, 12, 18], "x": [1, None, 3, 2]})


@pytest.fixture(scope="module")
def result():
    return proxflow.propagate(REQUEST)


def sensor(values, **fields):
    given = {"function": "x", "covariance": 1, "values": values} | fields
    return read_request(BASE | {"times": [3000], "observations": given}).observations


@pytest.mark.parametrize(
    "tables",
    [
        {"values": FIXES},
        {"values": FIXES.set_index("time").to_xarray()},
        {"values": FIXES.set_index("time")["east"], "columns": FIXES[["time", "error"]][::-1]},
        {"values": FIXES[["time", "east"]], "columns": {"error": FIXES["error"].sort_values()}},
        {"values": FIXES[["time", "east"]], "columns": {"error": pd.Series({3.0: 0.3, 0: 9, 1: 0.5, 2: 0.2})}},
        {"values": [0.7, 50, 1.1], "times": FIXES["time"], "columns": FIXES[["error"]]},
    ],
)
def test_each_sensor_takes_its_values_and_known_columns_from_tables(tables):
    found = read_request(BASE | {"observations": [GPS | tables, WHEEL | {"values": TURNS}]})
    assert found.sensors == read_request(REQUEST).sensors


def test_an_item_brings_its_own_known_columns(client):
    request, other = BASE | {"observations": GPS | {"values": FIXES}}, FIXES.assign(error=9.0)
    (item,) = client.propagate_many(request, [{"observations": {"values": other}}])
    assert item.log_likelihood == proxflow.propagate(BASE | {"observations": GPS | {"values": other}}).log_likelihood
    with pytest.raises(RequestError, match="/items/1/observations/values: Has no column 'error'"):
        proxflow.propagate_many(request, [{}, {"observations": {"values": FIXES.drop(columns="error")}}])


@pytest.mark.parametrize(
    ("values", "times"),
    [
        (pd.Series({0: 1.0, 6: 2.0, 12: 3.0}), [0, 6, 12]),
        (pd.DataFrame({"x": [1, 2, 3], "wind": [4, 2, 3]}, index=range(0, 30, 10)), [0, 10, 20]),
        (pd.DataFrame({"level": [1, 2]}, index=range(1871, 1873)), [1871, 1872]),
        (pd.DataFrame({"time": [5, 7], "x": 1}, pd.date_range("2024", periods=2)), [5, 7]),
        (HOURLY.rename(columns={"when": "Time"}).dropna(), [0, 12, 18]),
    ],
)
def test_times_that_someone_chose_are_times(values, times):
    assert sensor(values).times == times


@pytest.mark.parametrize("cut", [pd.DataFrame.dropna, lambda one: one[one.x > 1], lambda one: one.sort_values("x")])
def test_row_numbers_are_never_times(cut):
    with pytest.raises(RequestError, match="/observations/values: Has only row numbers"):
        sensor(cut(HOURLY))
    with pytest.raises(RequestError, match="/model/inputs: Has only row numbers"):
        read_request(BASE | {"model": MODEL | {"drift": ["v", "u"], "inputs": cut(HOURLY).rename(columns={"x": "u"})}})


def test_row_numbers_are_no_times_for_a_column_taken_alone():
    with pytest.raises(RequestError, match="/observations/values: Has only row numbers"):
        sensor(HOURLY["x"].dropna())
    assert sensor(pd.Series({0: 1.0, 2: 3.0, 3: 2.0})).times == [0, 2, 3]


@pytest.mark.parametrize("kind", [lambda days: days, lambda days: days.astype(str), lambda days: days.to_period("D")])
def test_a_lone_column_of_dates_is_the_time(kind):
    frame = HOURLY.assign(when=kind(pd.date_range("2024-01-01", periods=4)), T=7).dropna()
    dated = BASE | {"time_unit": "day", "start_time": "2024-01-01", "model": MODEL | {"drift": ["v", "u + T"]}}
    dated["model"]["inputs"] = frame.rename(columns={"x": "u"})
    read = read_request(dated | {"observations": {"function": "x", "covariance": 1, "values": frame.set_index("when")}})
    assert read.observations.times == read.model.inputs["u"].times == read.model.inputs["T"].times == [0, 2, 3]


@pytest.mark.parametrize(
    ("values", "fields", "words"),
    [
        (pd.DataFrame([[1, 2, 3]], columns=["time", "time", "x"]), {}, "two columns called 'time'"),
        (pd.DataFrame([[1, 2, 3]], columns=["time", "x", "x"]), {}, "two columns called 'x'"),
        (pd.DataFrame({"date": ["2024-01-01"], "Hour": 7, "x": 1}), {}, "'Hour' may be their time of day"),
        (TURNS, {"columns": {"a": TURNS.iloc[:2]}}, "columns/a: Its index lacks 2.5"),
        (FIXES, {"function": None, "covariance": None, "laws": {"type": "poisson", "mean": "x"}}, "`names`"),
    ],
)
def test_a_table_that_is_not_plain_is_refused(values, fields, words):
    with pytest.raises(RequestError, match=words):
        sensor(values, **fields)


def test_moments_of_a_frame_go_by_name():
    frame = pd.DataFrame({"v": [10.0, 30, 20], "x": [1.0, 2, 3]})
    law = read_request(BASE | {"initial": {"mean": frame.mean(), "covariance": frame.cov()}}).initial
    assert (law.mean, law.covariance) == ([2, 20], [[1, 5], [5, 100]])
    assert read_request(BASE | {"initial": {"type": "stationary", "near": frame.mean()}}).initial.near == [2, 20]


def test_the_command_line_reads_a_file_for_each_sensor(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.json").write_text(json.dumps(BASE | {"observations": [GPS, WHEEL]}))
    FIXES.to_csv("gps.csv", sep=";", decimal=",", index=False)
    (tmp_path / "wheel.csv").write_text("t,left,right\n0.5,1.2,\n2,0.4,\n2.5,,\n3.5,-0.3,\n4,NA,\n5,,\n")

    def run(*words):
        return CliRunner().invoke(
            app, ["run", "job.json", "--observations=gps=gps.csv", *words], catch_exceptions=False
        )

    wheel = ["--observations", "1=wheel.csv", "--observed", "wheel=left"]
    printed = run(*wheel, "-o", "out.npz").stdout
    assert f"{result.log_likelihood:.10g} ± 0, of 5 observations. Rejected: 1." in printed and "gps: east" in printed
    assert proxflow.Result.from_npz("out.npz").sensors[1].times[-1] == 4
    assert "The sensors are 'gps', 'wheel'" in run("--observations", "wheel.csv").stderr
    assert "holds the inputs" in run(*wheel, "--summary", "gps.csv").stderr
    FIXES.assign(error=[1, None, 1]).to_csv("gps.csv", index=False)
    assert "See gps.csv, line 3." in run(*wheel).stderr


def test_tables_hold_every_sensor(result):
    (gps, wheel), frame, data = result.sensors, result.to_pandas("observations"), result.to_xarray()
    assert frame.index.tolist() == [0.5, 1, 2, 2.5, 3, 3.5] and frame.index[frame["rejected.gps"]].tolist() == [2]
    assert_array_equal(frame.loc[wheel.times, "residual.wheel.2*v"], wheel.residuals[:, 0])
    assert_array_equal(frame["predicted_quantile.gps.east.0.9"].dropna(), gps.predicted_quantiles[:, 1, 0])
    assert_array_equal(frame["predicted_std.gps.east"].dropna(), np.sqrt(gps.predicted_covariance[:, 0, 0]))
    assert_array_equal(
        data.observation_predicted.sel(quantity="gps.east", observation_time=gps.times), gps.predicted[:, 0]
    )
    assert data.observation_log_likelihood.sum().item() == pytest.approx(result.log_likelihood)
    last = result.to_pandas().iloc[-1]
    assert last["log_likelihood"] == pytest.approx(result.log_likelihood)
    assert last["log_likelihood.wheel"] == pytest.approx(wheel.log_likelihood.sum())


def drawn(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_xydata().tolist()


def test_plots_draw_each_reading_over_its_prediction_and_its_residual(result):
    (gps, wheel), (x, _, apart) = result.sensors, result.plot("moments").axes
    assert (drawn(x, "measured"), drawn(x, "rejected")) == ([[1, 0.7], [3, 1.1]], [[2, 50]])
    (band,) = (one for one in apart.collections if one.get_label() == "predicted 10–90%")
    assert_array_equal(np.array(band.get_segments())[:, :, 1], wheel.predicted_quantiles[:, :, 0])
    assert apart.get_title() == "wheel: 2*v"
    first, histogram, *_ = result.plot("residuals").axes
    assert [y for _, y in drawn(first, "residual")] == gps.residuals[[0, 2], 0].tolist()
    assert histogram.get_title().startswith(f"n = 2, mean {np.nanmean(gps.residuals):.2f}")
    with pytest.raises(proxflow.UnavailableError, match="no residuals"):
        proxflow.propagate(BASE).plot("residuals")


def test_no_reading_of_a_long_series_is_left_out():
    values = np.where(np.arange(1000) == 617, 30.0, 0)
    seen = {"function": "x", "covariance": 1, "times": np.linspace(0, 4, 1000), "values": values}
    axes = proxflow.propagate(BASE | {"observations": seen}).plot("moments", states="x").axes[0]
    assert [y for _, y in drawn(axes, "measured")] == values.tolist() and axes.get_ylim()[1] > 30


def test_readings_of_an_angle_follow_its_turns():
    model = MODEL | {
        "drift": ["v", 0],
        "diffusion": 0.01,
        "boundaries": {"x": {"type": "periodic", "lower": 0, "upper": 1}},
    }
    seen = {"function": "x", "periods": [1], "covariance": 0.01, "times": [1.5, 3.25], "values": [0.5, 0.25]}
    start = {"initial": {"mean": [0, 1], "covariance": 1e-4}, "method": "samples", "filter": "particle", "step": 0.1}
    axes = proxflow.propagate(BASE | start | {"model": model, "observations": seen}).plot("moments").axes[0]
    assert np.array(drawn(axes, "measured"))[:, 1] - drawn(axes, "mean")[0][1] == pytest.approx([1.5, 3.25], abs=0.1)
