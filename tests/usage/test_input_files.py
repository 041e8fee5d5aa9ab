"""YAML, `--set`, and CSV files of inputs as people save them."""

import csv
import io
import json
from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from proxflow import RequestError, propagate
from service.cli.commands import app
from service.cli.run_command.request_file import apply_setting
from service.cli.run_command.sweep import Sweep
from service.cli.run_command.yaml_text import read_yaml
from service.cli.series.reader import Reading, read_columns

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
PLAIN, MIDNIGHT = Reading(), "2024-01-01T00:00:00"
TANK = """\
# A tank that fills while the valve is on.
model:
  type: SDE
  states: [y]
  drift: [on*rain]
  diffusion: 0
  parameters: {on: 1}
  inputs: {rain: {between: hold}}
initial: {mean: 010, covariance: 0}
times: [2e0]
method: samples
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "tank.yaml").write_text(TANK, "utf-16")
    (tmp_path / "rain.csv").write_text(
        "Station 7\n\nTime (h);Rain (mm);note\n0;1,5;wet\n0,5;;\n1;3\n2;0;\n", "utf-8-sig"
    )
    return lambda *words: CliRunner().invoke(
        app, ["run", "tank.yaml", "--inputs", "rain.csv", *words], catch_exceptions=False
    )


def test_a_yaml_request_with_a_spreadsheets_inputs(run):
    done = run("-q", "-o", "-")
    assert json.loads(done.stdout)["mean"] == [[pytest.approx(14.5)]]
    assert "no 'rain' in 1 of its 4 rows" in done.stderr


def test_set_changes_fields_lists_and_parameters(run):
    changes = [
        "on=2",
        "times.0=1",
        "model.inputs.rain.between=linear",
        "/initial/mean=[1]",
        "expectations.half=y/2",
        "method=null",
    ]
    result = json.loads(run("-q", "-o", "-", *(word for change in changes for word in ("--set", change))).stdout)
    assert result["expectations"]["half"]["value"] == [pytest.approx(2.75)]
    assert result["settings"]["method"] == {"type": "mixture"}


@pytest.mark.parametrize(
    ("words", "cause"),
    {
        "--set model.parameters.of=2": "no use for 'of'",
        "--set times.3=1": "index from 0 to 0",
        "--set method.type=samples": "one value",
        "--set seed": "a path and a value",
        "--set times=[3]": "does not cover",
        "--inputs rain.csv": "Both",
        "--summary rain.csv": "holds the inputs",
        "--observations=~/seen.csv --summary seen.csv": "holds the inputs",
        "--inputs ~$rain.csv": "Cannot read ~$rain.csv",
        "--set model.parameters=2 --set on=2": "Unknown field 'on'",
        "--sweep seed=1,99999999999999999999": "/seed",
        "--time-unit hour --time-origin 2024-01-01 --time-column note": "'wet' is not a date",
        "--time-unit month": "use one of",
        "--time-origin 2024-01-31": "--time-unit sets `time_unit`",
        "--time-unit day --time-origin 2024-01-31+01:00": "not a date",
    }.items(),
)
def test_a_mistake_on_the_command_line_is_named(run, words, cause):
    done = run(*words.split())
    assert done.exit_code == 2 and cause in done.stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    {
        "a: [max(x, 0)]": "put such an expression in quotes",
        "a: 1\na: 2": "line 2, column 1: the field 'a' is given twice",
        "a:\n\tb: 1": "indent with spaces",
        "a: !!python/object/apply:os.getcwd []": "no use for the tag",
        "a: &a [*a]": "refers to itself",
        "a: \x00": "Invalid YAML",
        "a: 1\n---\nb: 2": "line 3, column 1: a second document",
        'a: 1\nb: "x\nc: 2\n': "line 2, column 4: this quote is never closed",
        'a: ["x]\nb: 1\nc: "y"': "line 1, column 5: this quote is not closed",
        "a: [1, 2\nb: 1\nc: 2": "line 1, column 4: this bracket is not closed",
        "a: {k:1}": "line 1, column 5: put a space after the colon",
        "a: {<<: 1}": "<< takes fields",
        "a: !!int x": "not what its tag",
        "a: !!binary AA==": "no use for the tag",
        'a: 1\nb: "\\U99999999"': "line 2, .* no character",
        'a: "\\sigma"': "leave out the backslash",
        "a:\xa01\nb: 2": "line 1, column 3: here is a no-break space",
        "a:\n \xa0b: 2": "line 2, column 2: here is a no-break space",
    }.items(),
)
def test_bad_yaml_is_refused_with_its_cause(text, cause):
    with pytest.raises(RequestError, match=cause):
        read_yaml(text)


def test_yaml_that_is_right_is_read_as_it_means():
    text = (
        "---\na: &a {x: 1}\nb: &b {x: 2, y: 2}\nc: {<<: [*a, *b], z: !!str 007, w: !!float '1.5', v: x\xa0+ 1}\n---\n"
    )
    assert read_yaml(text)["c"] == {"x": 1, "y": 2, "z": "007", "w": 1.5, "v": "x\xa0+ 1"}


@pytest.mark.parametrize("text", ["- k*x", "run #3", "a: b", "*x", "&x", "!x", "|x", "? x", "---", "max(x, 0)"])
def test_a_value_on_the_command_line_is_the_text_that_was_typed(text):
    apply_setting(request := {}, f"model.drift={text}")
    assert request == {"model": {"drift": text}}
    swept = Sweep([f"a={text},[1, 2],'x,y', 3"], False).combinations()
    assert [one["a"] for one in swept] == [text, [1, 2], "x,y", 3]


def test_metadata_from_the_command_line_is_text():
    request = {"metadata": {"old": "x"}}
    for words in ("metadata.run=007", "metadata.ok=true", "metadata.note='a'", "metadata.old=null"):
        apply_setting(request, words)
    assert request["metadata"] == {"run": "007", "ok": "true", "note": "a"}


@seeded
@given(
    values=st.lists(st.floats(-1e9, 1e9) | st.none(), min_size=1, max_size=6),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    form=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    above=st.sampled_from(["", "Rain at the café\n", "sep=;\n", "# rain, by the hour\n\n", "rain;;\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    stamp=st.sampled_from(
        [None, "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M", "%Y/%m/%d %H:%M"]
    ),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    backwards=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_series(values, encoding, form, above, ending, stamp, quoting, backwards):
    times, file = [300.25 + 6 * row for row in range(len(values))], io.StringIO()
    rows = []
    for time, value in zip(times, values, strict=True):
        when = (
            (datetime(2024, 1, 1) + timedelta(hours=time)).strftime(stamp)
            if stamp
            else repr(time).replace(".", form[1])
        )
        rows.append(["a, b", when, "" if value is None else f"{value:.16e}".replace(".", form[1])])
    writer = csv.writer(file, delimiter=form[0], lineterminator=ending, quoting=quoting)
    writer.writerows([["site", " Time ", "rain [mm]"], *rows[:: -1 if backwards else 1]])
    found = read_columns((above + file.getvalue()).encode(encoding), {"rain"}, PLAIN)
    dates = [(datetime(2024, 1, 1) + timedelta(hours=time)).isoformat() for time in times]
    assert found[:2] == (dates if stamp else times, {"rain": values})


@seeded
@given(
    st.binary(max_size=60) | st.text('t,u;"\n\r 01.-/:e\0', max_size=40).map(lambda text: f"t,u\n{text}".encode()),
)
def test_any_bytes_are_a_series_or_a_short_refusal(data):
    try:
        times, values, _ = read_columns(data, {"u"}, PLAIN)
    except RequestError as error:
        assert len(error.detail) < 700
    else:
        assert times == sorted(set(times)) and all(len(column) == len(times) for column in values.values())


@pytest.mark.parametrize(
    ("text", "reading", "value"),
    [
        ("t;u\n0;1.234,5", Reading(), 1234.5),
        ('t,u\n0,"1,234.5"', Reading(), 1234.5),
        ("t;u\n0;−1\u202f234", Reading(), -1234),
        ("t,u\n0,1.234", Reading(), 1.234),
        ("t;u\n0;1.234", Reading(decimal="comma"), 1234),
        ("t  u\nh  mm\n0  2", Reading(), 2),
        (",t,u\n7,0,2", Reading(), 2),
        ("a,b,u\n1,0,2", Reading(time_column="b"), 2),
    ],
)
def test_what_is_plain_is_read(text, reading, value):
    assert read_columns(text.encode(), {"u"}, reading)[:2] == ([0], {"u": [value]})


@pytest.mark.parametrize(
    ("text", "column", "date"),
    [
        ("date,time,u\n2024-01-01,0:00,2", None, MIDNIGHT),
        ("t,u\n2024-01-01T01:00+01:00,2", None, "2024-01-01T01:00:00+01:00"),
        ("t,u\n2024013123,2", None, "2024-01-31T23:00:00"),
        ("t,u\n202401312350,2", None, "2024-01-31T23:50:00"),
        ("t,u\n2023123124,2", None, MIDNIGHT),
        ("t,u\n2023-12-31 24:00,2", None, MIDNIGHT),
        ("t;u\n31.12.2023 24:00:00;2", None, MIDNIGHT),
        ("month,u\n2024-01,2", None, MIDNIGHT),
        ("Date,Hour,u\n2024-01-01,7,2", None, "2024-01-01T07:00:00"),
        ("Date,Hour Ending,u\n2024-01-01 00:00:00,7,2", None, "2024-01-01T07:00:00"),
        ("Date,Hour,Minute,u\n20240101,7,5,2", None, "2024-01-01T07:05:00"),
        ("Datum;Uhrzeit;u\n31.01.2024;13:30;2", None, "2024-01-31T13:30:00"),
        ("Datum;Uhrzeit;u\n31.01.2024;13:30;2", "Datum", "2024-01-31T13:30:00"),
        ("Day,Taken,u\n2024-01-01,7:15 PM,2", "Day+Taken", "2024-01-01T19:15:00"),
        ("Day,Sunrise,u\n2024-01-01,7:15,2", "Day", MIDNIGHT),
        (",u\n2024-01-01,2", None, MIDNIGHT),
        (",u,wind\n2024-01-01,2,5", None, MIDNIGHT),
    ],
)
def test_a_date_is_read_with_its_time_of_day(text, column, date):
    assert read_columns(text.encode(), {"u"}, Reading(column))[:2] == ([date], {"u": [2]})


@pytest.mark.parametrize(
    ("text", "reading", "cause"),
    [
        ("t;u\n0;1.234", Reading(), "Line 2: '1.234' may be a decimal or thousands"),
        ("t;u\n0;1.5\n1;2,5", Reading(), "one decimal mark"),
        ("t,u\n0,1,5", Reading(), "Line 2 has 3 cells"),
        ("t,u\n0,5%", Reading(), "Line 2: '5%' under 'u'"),
        ("t,u\n0,1\nTotal,1", Reading(), "Line 3: 'Total'"),
        ("t,u\n#DIV/0!,1\n1,2", Reading(), "Line 2: '#DIV/0!'"),
        ("t,u\n0,1\n0,2\n1,3", Reading(), "Line 3: the time '0' follows '0'"),
        ("t,u,u\n0,1,2", Reading(), "Columns 2 and 3"),
        ("a,b,u\n0,1,2", Reading(), "--time-column"),
        ("t,v\n0,1", Reading(), "No header"),
        ('t,u,note\n0,1,"a\n1,2,b\n2,3,c', Reading(), "Line 2 opens a quote"),
        ("t,u\n01/02/2024,1", PLAIN, "day first or its month"),
        ("t,u\n1/12/24 0:00,1", PLAIN, "Line 2: .* the year needs four digits"),
        ("t,u\n2024-01-01T00:00Z,1\n2024-01-02T00:00,1", PLAIN, "Line 3: .* time zone"),
        ("t,u\n2024-01-31 13.30,1", PLAIN, "not a date"),
        ("t,u\n2024-01-31-05:00,1", PLAIN, "not a date"),
        ("t,u\n20240130,1\n20240131,1\n20240132,1", PLAIN, "Line 4: '20240132' is not a date"),
        ("Day,Sunrise,u\n2024-01-01,7:15,2", PLAIN, "'Sunrise' may be the time of day"),
        ("Date,Hour,u\n2024-01-01,7,2\n2024-01-02,,2", PLAIN, "Line 3: .* no time of day"),
        ("time,Time,u\n0,1,2", PLAIN, "Which column is the time"),
        ("time,u\n46095.35,1", Reading(dated=True), "'time' holds numbers, and the request has dates"),
        ("month,day,u\n3,14,1\n3,15,2", Reading(dated=True), "'day' holds numbers"),
        (",u\n0,2", PLAIN, "Which column is the time"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(text, reading, cause):
    with pytest.raises(RequestError, match=cause):
        read_columns(text.encode(), {"u"}, reading)


def test_observations_come_from_a_file_by_name_in_order_or_as_chosen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = {"type": "sde", "states": ["x"], "drift": ["-x"], "diffusion": 1}
    sensor = {"function": ["x", "2*x"], "covariance": [0.1, 0.2]}
    request = {"model": model, "initial": {"mean": [0], "covariance": 1}, "times": [2], "observations": sensor}
    (tmp_path / "job.json").write_text(json.dumps(request))
    rows = {"times": [1, 2], "values": [[0.5, None], [0.25, 1.5]]}
    exact = propagate(request | {"observations": sensor | rows}).log_likelihood

    def run(text, *words):
        (tmp_path / "data.csv").write_text(text)
        return CliRunner().invoke(app, ["run", "job.json", "--observations", "data.csv", *words])

    for text, *words in (
        ["2*x;Time;X (m);note\n1,5;2;0,25;\nNA;1;0,5;dry\n"],
        ["t,near,far\n1,0.5,\n2,0.25,1.5\n3,,\n,,\n"],
        ["t,far,near,note\n1,,0.5,\n2,1.5,0.25,\n", "--observed", "near", "--observed", "far"],
    ):
        done = run(text, *words)
        assert f"Log likelihood {exact:.10g}" in done.stdout
        assert ("'near', 'far' is taken to measure" in done.stderr) == text.startswith("t,near")
    assert "no column '2*x'" in run("t,x,far\n1,0.5,1\n").stderr
    assert "once for each" in run("t,x,far\n1,0.5,1\n", "--observed", "x").stderr
    assert "holds the inputs" in run("t,a,b\n1,0.5,1\n", "--summary", "data.csv").stderr
