"""DataFrames into a request, and a result out to pandas, xarray, files and HTML."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import proxflow
from api_schemas.models import SdeModel
from benchmarks.cases import sde
from proxflow.examples import example
from tests.service.support import TINY, assert_same_numbers
from tests.usage.support import AWKWARD, EXPECTATIONS, POINT, STATES, WALLED

ROOM = sde("0.5*(outside - x)", 0.2, [15], 1, [2, 4], seed=1, ensemble=500)
WEATHER = pd.DataFrame({"time": [0, 1, 2, 4], "outside": [4, None, 2, 11]})
LISTED = {"outside": {"times": [0, 2, 4], "values": [4, 2, 11]}}


def room(inputs, **fields):
    return ROOM | {"model": ROOM["model"] | {"inputs": inputs}} | fields


@pytest.fixture(params=["library", "client"])
def solver(request):
    return proxflow if request.param == "library" else request.getfixturevalue("client")


def test_a_frame_of_points_is_read_by_name_with_its_weights(solver):
    frame = pd.DataFrame({"weight": [1, 3], "y": [10, 20], "label": ["a", "b"], "x": [1, 2]})
    start = {"initial": {"type": "particles", "points": frame}, "times": [0], "particles": None, "ensemble": None}
    result = solver.propagate(TINY | start)
    assert (result.points[0].tolist(), result.weights[0].tolist()) == ([[1, 10], [2, 20]], [0.25, 0.75])
    start["initial"]["points"] = result.to_pandas("points").loc[0]
    assert_same_numbers(solver.propagate(TINY | start), result)


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (SdeModel(**TINY["model"]), ["y", "x"]),
        ({"type": "linear", "A": -np.eye(2), "B": np.eye(2)}, ["x2", "x1"]),
    ],
)
def test_columns_go_by_name_for_a_schemas_object_and_for_default_states(model, columns):
    start = {"type": "particles", "points": pd.DataFrame([[10, 1]], columns=columns)}
    result = proxflow.propagate(TINY | {"model": model, "initial": start, "times": [0], "particles": None})
    assert result.points[0].tolist() == [[1, 10]]


def test_a_frame_or_a_series_serves_as_inputs(solver):
    expected, series = solver.propagate(room(LISTED)), WEATHER.set_index("time")["outside"]
    cluttered = WEATHER.assign(date=pd.date_range("2024", periods=4), sky="clear", **{"Wind (m/s)": 1})
    for inputs in (cluttered, WEATHER.set_index("time"), {"outside": series}, {"outside": {"values": series}}):
        assert_same_numbers(solver.propagate(room(inputs)), expected)


def test_a_frame_serves_as_observations_also_in_a_batch(solver):
    sensor = {"function": ["x", "2*x"], "covariance": 1}
    frame = pd.DataFrame({"2*x": [20, None], "x": [9, 8]}, index=[1.0, 3.0])
    listed = sensor | {"times": [1, 3], "values": [[9, 20], [8, None]]}
    expected = solver.propagate(room(LISTED, observations=listed)).log_likelihood
    assert solver.propagate(room(LISTED, observations=sensor | {"values": frame})).log_likelihood == expected
    (item,) = solver.propagate_many(room(WEATHER, observations=sensor), [{"observations": {"values": frame}}])
    assert item.log_likelihood == expected


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (room(WEATHER[["outside"]]), "/model/inputs: Has only row numbers"),
        (room(WEATHER.assign(time=pd.date_range("2024", periods=4))), "/time_unit: Is missing"),
        (room(WEATHER.assign(time=pd.to_timedelta(range(4), "h"))), "/model/inputs: Its times are durations"),
        (room(WEATHER.assign(outside="warm")), "/model/inputs/outside: Holds dates or text"),
        (TINY | {"initial": {"type": "particles", "points": pd.DataFrame({"x": [1], "z": [1]})}}, "no column 'y'"),
        (sde(0, 1, 0, 1, [1]) | {"model": ROOM["model"] | {"drift": lambda x: -x}}, "/model/drift.*function"),
    ],
)
def test_what_cannot_be_read_is_named(request_, words):
    with pytest.raises(proxflow.RequestError, match=words):
        proxflow.validate(request_)


def test_a_density_and_a_marginal_take_frames_and_positions():
    result = proxflow.propagate(TINY | {"method": "mixture"})
    assert result.log_density_at(pd.DataFrame({"y": [1], "x": [0]})) == result.log_density_at([[0, 1]])
    assert_array_equal(result.marginal(1).pdf, result.marginal("y").pdf)


def test_tables_and_datasets_hold_the_results_numbers_under_any_names():
    result = proxflow.propagate(AWKWARD)
    assert_array_equal(result.to_pandas()["mean.time"], result.mean[:, 1])
    assert_array_equal(result.to_pandas("points").loc[1, "state.weight"], result.points[1, :, 2])
    assert_array_equal(result.to_pandas("history")["mean.NA"], result.history.mean[:, 3])
    data = result.to_xarray()
    assert data.state.values.tolist() == STATES
    assert_array_equal(data.quantiles.sel(state="time", level=0.1), result.quantiles[:, 1, 1])
    assert_array_equal(data.expectation_value.sel(expectation="<b>"), result.expectations["<b>"].value)


def test_events_and_observations_have_their_labels():
    walled, seen = proxflow.propagate(WALLED), proxflow.propagate(example("pendulum_filter") | {"method": "samples"})
    assert_array_equal(walled.to_xarray().event_count.sel(event="kick"), walled.events["kick"].count)
    assert not (walled.to_pandas("points").loc[0.5, "first_time.kick"] > 0.5).any()
    assert seen.to_pandas("observations")["log_likelihood"].sum() == pytest.approx(seen.log_likelihood)
    assert seen.to_pandas()["log_likelihood"].iloc[-1] == pytest.approx(seen.log_likelihood)
    assert_array_equal(seen.to_xarray().observation_values, seen.observations.values)
    with pytest.raises(proxflow.UnavailableError, match="no observations"):
        walled.to_pandas("observations")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        proxflow.propagate(TINY).to_xarray()


def test_save_goes_by_the_suffix_and_a_slip_points_to_it(tmp_path):
    result = proxflow.propagate(TINY)
    for name in ("a.npz", "a.JSON", "a.csv"):
        result.save(tmp_path / name, table="summary")
    assert_same_numbers(proxflow.Result.from_npz(tmp_path / "a.npz"), result)
    assert np.array_equal(json.loads((tmp_path / "a.JSON").read_text())["mean"], result.mean)
    assert (tmp_path / "a.csv").read_bytes() == result.to_csv("summary")
    with pytest.raises(proxflow.RequestError, match="savefig"):
        result.save(tmp_path / "a.png")
    with pytest.raises(proxflow.RequestError, match="save"):
        result.to_csv("out.csv")
    with pytest.raises(ValueError, match="not an NPZ file"):
        proxflow.Result.from_npz(tmp_path / "a.csv")
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("name", ["~/a.npz", "~$a.npz"])
def test_a_name_with_a_tilde_opens_what_it_saved(tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (result := proxflow.propagate(TINY)).save(name)
    assert_same_numbers(proxflow.Result.from_npz(name), result)


def test_the_html_form_has_the_moments_and_warnings_and_names_stay_text():
    html = proxflow.propagate(AWKWARD)._repr_html_()
    assert "<td>NA</td>" in html and "<td>&lt;b&gt;</td>" in html and f"<td>{EXPECTATIONS[2]}" not in html
    html = proxflow.propagate(POINT)._repr_html_()
    assert "no_density" in html and f"<td>{np.exp(-2):.4f}" in html
