"""`--series`: one long CSV file as the series of a fit."""

import json

import pytest
from typer.testing import CliRunner

from service.cli.commands import app

REQUEST = """\
model: {type: sde, states: [x], drift: [0], diffusion: 0, parameters: {gain: 1, dose: 1, T: 0}}
initial: {mean: [dose], covariance: 0}
observations: {names: [y], function: gain*x + T, covariance: 1}
fit: {parameters: [gain]}
times: [2]
method: samples
ensemble: 100
"""
LONG = "subject,dose,t,y\nann,1,1,2\nbob,2,2,7\nann,,2,4\nbob,2,1,5\n"
"""Its rows are mixed, and Bob's run backwards. By least squares the gain is 3, and its variance 1/10."""
RAIN = "subject,t,rain\nbob,0,2\nbob,2,2\nann,0,1\nann,2,1\n"
DRIVEN = ("--set", "model.drift=[rain]", "--set", "initial.mean=[0]", "--inputs", "rain.csv")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, *words, rain=RAIN, file="long.csv"):
        for name, content in (("fit.yaml", REQUEST), ("long.csv", text), ("rain.csv", rain)):
            (tmp_path / name).write_text(content)
        words = ["run", "fit.yaml", "--observations", file, "--series", "subject", "-o", "-", *words]
        return CliRunner().invoke(app, words, catch_exceptions=False)

    return run


def gain(outcome):
    assert outcome.exit_code == 0, outcome.stderr
    fit = json.loads(outcome.stdout)["fit"]
    return pytest.approx((fit["estimate"]["gain"], fit["stderr"]["gain"] ** -2), abs=0.01)


def test_each_series_has_its_own_rows_and_parameters(run):
    outcome = run(LONG + "cy,3,1,\n")
    assert gain(outcome) == (3, 10) and "95% interval" in outcome.stderr
    assert "line 6, subject 'cy' has no readings" in outcome.stderr


def test_the_column_of_a_fitted_parameter_is_not_used(run):
    outcome = run(LONG.replace("dose", "gain"))
    assert gain(outcome) == (4.5, 4) and "column_ignored" in outcome.stderr


def test_inputs_are_split_if_they_have_the_column_and_else_shared(run, tmp_path):
    (tmp_path / "wind.csv").write_text("t,wind\n0,1\n2,1\n")
    outcome = run(LONG, *DRIVEN, "--set", "model.drift=[rain + wind]", "--inputs", "wind.csv")
    assert gain(outcome) == ((4 + 16 + 15 + 42) / 65, 65) and "that of subject 'ann'" in outcome.stderr


def test_dates_are_read_in_the_order_that_any_series_shows_and_each_may_have_its_start(run):
    text = "Subject;Start time;Date;y\n1;01/02/2024;03/02/2024;6,5\n2;20/03/2024;21/03/2024;2\n"
    dated = ("--time-unit", "day", "--time-origin", "2024-01-01")
    assert gain(run(text, *dated, "--set", "model.drift=[1]", "--set", "initial.mean=[0]")) == (3, 5)


def test_a_series_may_lack_one_sensor_of_a_list(run):
    sensors = "observations=[{name: a, names: [y], function: gain*x, covariance: 1}, {function: gain, covariance: w}]"
    words = ("--set", sensors, "--observations", "1=rain.csv", "--observed", "1=z")
    assert gain(run(LONG, *words, file="a=long.csv", rain="subject,t,z,w\ncy,1,6,0.2\n")) == (4, 15)


@pytest.mark.parametrize(
    ("text", "words", "said"),
    [
        (LONG.replace("bob,2,1", "bob,3,1"), (), ["long.csv: Line 3", "'dose'", "subject 'bob'"]),
        (LONG.replace("ann,1,", "ann,,"), (), ["Line 2", "subject 'ann' has no 'dose'"]),
        (LONG.replace("bob,2,1", "bob,2,2"), (), ["Line 5", "own time", "subject 'bob'"]),
        (LONG.replace(",7", ",high"), (), ["Line 3", "'high'", "subject 'bob'"]),
        (LONG.replace("bob,2,1", "bob,2,-1"), (), ["subject 'bob'. See long.csv, line 5"]),
        (LONG.replace("ann,,", ",,"), (), ["Line 4 has no 'subject'"]),
        (LONG.replace("ann,,", "Ann.,,"), (), ["Line 4: subject 'Ann.'", "much as 'ann'"]),
        (LONG.replace("subject", "subjects"), (), ["no column 'subject'", "'subjects'"]),
        (LONG.replace("bob", "cy"), DRIVEN, ["rain.csv has no rows for subject 'cy'"]),
        (LONG.replace("bob,2,2", "bob,2,3"), DRIVEN, ["rain", "subject 'bob'"]),
        (LONG, ("--set", "fit=null"), ["no `fit`"]),
        (LONG, ("--set", "fit.series=[{}]"), ["already"]),
    ],
)
def test_a_refusal_names_the_series_and_the_line(run, text, words, said):
    outcome = run(text, *words)
    assert outcome.exit_code == 2 and [part for part in said if part not in outcome.stderr] == [], outcome.stderr
