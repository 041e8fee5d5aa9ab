"""A study as its user meets it: tables from files and frames, pictures, printed tables and comparisons."""

import io
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import proxflow
from proxflow import RequestError, UnavailableError
from proxflow.plots import png
from proxflow.requests.reading import read_request
from service.cli.commands import app
from service.cli.series.data import read_points, read_table
from tests.service.support import TINY
from tests.usage.support import STUDY

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

LINE = {"points": [1, 2.5, 4], "values": [7, 8.5, 6]}
GRID = {"points": [[1, 2.5], [10, 20, 30]], "values": [[1, 2, 3], [4, 5, 6]]}
WIDE = pd.DataFrame(GRID["values"], *GRID["points"])
LONG = WIDE.rename_axis(index="a", columns="b").stack().rename("f")
SERIES = pd.Series(LINE["values"], LINE["points"])


@cache
def study():
    return proxflow.propagate(STUDY)


def command(*words, request=None):
    return CliRunner().invoke(app, words, input=json.dumps(request), catch_exceptions=False)


def with_table(table, call="f(2)"):
    model = {"type": "sde", "states": ["x"], "drift": [call], "diffusion": 0, "tables": {"f": table}}
    return {"model": model, "initial": {"mean": 0, "covariance": 0}, "times": [1], "method": "samples"}


def words_of(figure):
    legend = [text.get_text() for one in figure.legends for text in one.get_texts()]
    return " ".join(text.get_text() for text in figure.texts), legend


@pytest.mark.parametrize(
    ("frame", "table"),
    [
        (SERIES, LINE),
        ({"values": SERIES[::-1], "between": "linear"}, LINE),
        (pd.DataFrame({"f": LINE["values"], "mach": LINE["points"]}), LINE),
        (pd.DataFrame({"f": SERIES, "other": 0}), LINE),
        ({"points": pd.Series(LINE["points"]), "values": pd.Series(LINE["values"])}, LINE),
        (WIDE[::-1], GRID),
        (pd.read_csv(io.StringIO(WIDE.to_csv()), index_col=0), GRID),
        (LONG, GRID),
        (LONG.to_frame().sample(frac=1, random_state=0), GRID),
        (LONG.to_xarray(), GRID),
    ],
)
def test_a_table_from_a_frame(frame, table):
    assert read_request(with_table(frame)).model.tables["f"].model_dump(exclude={"between"}) == table


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (pd.Series(LINE["values"]), "Has only row numbers"),
        (pd.Series([1, np.nan, 2, 3]).dropna(), "Has only row numbers"),
        (pd.DataFrame(GRID["values"]), "Has only row or column numbers"),
        (SERIES.iloc[[0, 2, 1]], "Row 2: the point 2.5 follows 4.0"),
        (LONG[:-1], "Has no value at 2.5 and 30"),
        (pd.concat([LONG, LONG[:1]]), "Row 6 repeats the points 1 and 10"),
        (pd.DataFrame({"a": [1, 2], "b": [3, 4], "f": [5, 6]}), "It is not plain which columns"),
        (SERIES.where(SERIES > 6), "an empty cell"),
    ],
)
def test_a_frame_that_is_no_table_is_refused_by_name(frame, words):
    with pytest.raises(RequestError, match=f"/model/tables/f: .*{words}"):
        proxflow.validate(with_table(frame))


@pytest.mark.parametrize(
    ("text", "arguments", "table"),
    [
        ("mach,cd\n1,7\n2.5,8.5\n4,6\n", [], LINE),
        ("4 6\n2.5  8.5\n1 7\n", [], LINE),
        ("Tunnel 3\n\nF (N);Mach;\n[N];[-];\n7;1;\n8,5;2,5;\n6;4;\n", [], LINE),
        (",mach,f\n0,1,7\n1,2.5,8.5\n2,4,6\n", [], LINE),
        ("run,mach,f,g\nA,1,7,0\nB,2.5,8.5,0\nC,4,6,0\n", ["mach"], LINE),
        (WIDE.to_csv(), [], GRID),
        ("a\\b\t30\t20\t10\n1\t3\t2\t1\n2,5\t6\t5\t4\n", [], GRID),
        ("mach,f,note\n1,7,\n2.5,8.5,new\n4,6,\n", [], LINE),
        (LONG.swaplevel().to_csv(), ["a", "b"], GRID),
    ],
)
def test_a_table_from_a_file(text, arguments, table):
    assert read_table(text.encode(), "f", arguments, None) == table


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,f\n1,1\n3,2\n2,3\n", "Line 4: the point 2.0 follows 3.0"),
        ("x,f\n1,1\n2,\n", "Line 3: '' under 'f' is not a number"),
        ("x,f\nl,1\n2,2\n3,3\n", "Line 2: 'l' under 'x' is not a number"),
        (LONG.to_csv(), "Say which columns are its arguments"),
        ("0,10,20\n1,1,2\n2,3,4\n", "Has no header"),
        ("x,f\n", "no row of numbers"),
    ],
)
def test_a_file_that_is_no_table_is_refused_by_line(text, words):
    with pytest.raises(RequestError, match=words):
        read_table(text.encode(), "f", [], None)


def test_points_from_a_file():
    assert read_points(b"x\n1,5\n2,25\n", ["x"], None).tolist() == [[1.5], [2.25]]
    assert read_points(b"who,Y (m),x\nAnn,1,2\nBo,3,4\n", ["x", "y"], None).tolist() == [[2, 1], [4, 3]]
    with pytest.raises(RequestError, match="Its rows differ in 'time'"):
        read_points(study().to_csv(), ["x"], None)


def test_the_command_takes_a_table_and_keeps_its_between(tmp_path):
    (file := tmp_path / "f.csv").write_text(WIDE.to_csv())
    request = with_table({"between": "hold"}, "f(2, 25)")
    assert json.loads(command("run", "-", "-qo-", f"--table=f={file}", request=request).stdout)["mean"] == [
        [pytest.approx(2)]
    ]
    assert "no use for 'g'" in command("run", "-", f"--table=g={file}", request=request).stderr


def test_a_copula_s_correlation_by_name_or_as_one_number():
    laws = {name: {"type": "normal", "mean": 0, "std": 1} for name in "abc"}
    model = {"type": "sde", "states": list("abc"), "drift": [0, 0, 0], "diffusion": 0, "parameters": {"r": 0.3}}
    matrix = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    frame = pd.DataFrame(matrix, [*"abc"], [*"abc"]).loc[[*"cab"], [*"bca"]]
    for given, right in ((frame, matrix), ("r", 0.3 + 0.7 * np.eye(3))):
        initial = {"type": "marginals", "laws": laws, "correlation": given}
        result = proxflow.propagate({"model": model, "initial": initial, "times": [0], "ensemble": 100})
        np.testing.assert_allclose(result.covariance[0], right)


def test_the_pictures_show_the_result_s_figures():
    result, region = study(), study().regions["now"]
    _, late, never = result.plot("regions").axes
    ellipse, shade = late.lines[0].get_xydata(), late.patches[0].get_path()
    assert np.hypot(*(ellipse - region.center[1]).T).max() == pytest.approx(region.axes[1, 0, 0])
    assert shade.contains_points(result.points[1] * [1, 2]).mean() == pytest.approx(0.9, abs=0.03)
    assert never.texts[0].get_text() == "It happens on no path."
    mean, *quantiles = (line.get_xdata()[0] for line in result.plot("recorded").axes[0].lines)
    side = result.events["out"].recorded["side"]
    assert (mean, quantiles) == (side.value, list(side.quantiles))
    np.testing.assert_array_equal(result.plot("entropy").axes[1].lines[0].get_ydata(), result.free_energy)
    assert png(result, "regions")
    plain = proxflow.propagate(TINY)
    for kind in ("regions", "recorded", "entropy", "free_energy"):
        with pytest.raises(UnavailableError, match="This result has no"):
            plain.plot(kind)


def test_a_plot_of_stopped_paths_says_what_it_shows():
    model = {"type": "sde", "states": ["x", "y"], "drift": [0, 0], "diffusion": 1}
    model["events"] = {"some": {"rate": 0.5, "then": "stop"}, "all": {"at": [1.5], "then": "stop"}}
    result = proxflow.propagate(TINY | {"model": model, "times": [1, 2], "particles": 200, "ensemble": 200})
    words, legend = words_of(result.plot("density", times=2))
    assert "all stopped" in words and "contour is" not in words and legend == ["stopped"]
    words, legend = words_of(result.plot("density", times=1))
    assert "share of the moving paths" in words and legend == ["50%", "90%", "99%", "stopped"]
    words, legend = words_of(result.plot("marginals"))
    assert "by t = 2 that is all of them" in words and legend == ["t = 1"]


def test_plots_of_a_section_name_its_states():
    result = proxflow.propagate(TINY | {"method": {"type": "mixture", "states": ["y"]}})
    assert "Colour is the density of y alone" in words_of(result.plot("cloud"))[0]
    assert result.plot("density").axes[0].get_ylabel() == "y"


def test_printed_tables_hold_the_study_s_figures(tmp_path):
    result, plot = study(), tmp_path / "f.png"
    value = result.events["out"].recorded["side"].value
    printed = command("run", "-", f"--plot=free_energy={plot}", request=STUDY).stdout
    swept = command("run", "-", "--sweep=seed=1,2", f"--summary={tmp_path / 's.csv'}", request=STUDY).stdout
    for text in (printed, swept, result._repr_html_()):
        for figure in (
            f"{value:.3f}",
            f"{result.free_energy[1]:.3f}",
            f"{result.regions['now'].area[1, 1]:.2f}",
            "n/a",
        ):
            assert figure in text
        assert "nan" not in text
    row = pd.read_csv(tmp_path / "s.csv").iloc[1]
    assert [row["recorded.out.side"], row["free_energy"]] == pytest.approx([value, result.free_energy[1]])
    assert row["region_area.now.0.9"] == pytest.approx(result.regions["now"].area[1, 0]) and plot.exists()


def test_the_service_and_the_command_compare_as_the_library_does(client, service_url, tmp_path):
    jobs = [client.submit(STUDY | {"seed": seed, "particles": 100}) for seed in (1, 2)]
    one, other = map(client.result, jobs)
    assert client.compare(*jobs) == one.compare(other)
    frame = pd.DataFrame({"y": [0.1, -0.5], "x": [1.0, 0.2]})
    found = one.compare(frame)
    assert client.compare(jobs[0], frame, 1, ["x", "y"]) == found
    with pytest.raises(RequestError, match="/with/points/0/1"):
        client.compare(jobs[0], [[0, np.nan]])
    for other_side in ({}, {"job": jobs[1].id, "points": [[0, 0]]}, {"points": "many"}, {"jobs": 1}):
        with pytest.raises(RequestError, match="/with"):
            client.compare(jobs[0], other_side)
    frame.to_csv(points := tmp_path / "seen.csv")
    other.save(saved := tmp_path / "other.npz")
    done = command("compare", jobs[0].id, f"--with={points}", f"--url={service_url}", "--json")
    assert json.loads(done.stdout) == found.model_dump()
    assert f"p_value {other.compare(other).p_value:.4g}" in " ".join(
        command("compare", str(saved), f"--with={saved}").stdout.split()
    )
    assert command("compare", str(saved), f"--with={saved}", "--time=7").exit_code == 2
