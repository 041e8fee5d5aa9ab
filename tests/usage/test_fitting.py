"""A fit as a user meets it: tables, files, plots and clients."""

import asyncio
import io
import json
from dataclasses import replace

import httpx
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import proxflow
from proxflow.outputs.fit_wording import fit_line, fit_table
from proxflow.outputs.wording import likelihood_line
from proxflow.requests.patches import merge
from service.cli.commands import app

VALUES = [1.0, 2.0, 6.0, 3.0]
MODEL = {"type": "sde", "states": ["x"], "drift": [0], "diffusion": 0, "parameters": {"mu": 1, "s": 2}}
MEAN = {
    "model": MODEL,
    "initial": {"mean": [0], "covariance": 0},
    "observations": {"function": "x + mu", "covariance": "s^2", "times": [1, 2, 3, 4], "values": VALUES},
    "fit": {"parameters": ["mu"]},
    "times": [5],
    "method": "samples",
    "ensemble": 100,
    "seed": 1,
}
"""The mean of four readings of a known spread, which is 3 ± 1."""


@pytest.fixture(scope="module")
def result():
    return proxflow.propagate(MEAN)


def with_draws(result, count):
    """A posterior's record, without the seconds that one takes. Only the first two parameters are correlated."""
    names, draws = [f"p{i}" for i in range(count)], np.random.default_rng(1).normal(size=(1000, count))
    draws[:, 1:2] += draws[:, :1]
    figures = {
        "estimate": draws.mean(axis=0),
        "stderr": draws.std(axis=0),
        "interval": np.quantile(draws, [0.025, 0.975], axis=0).T,
        "simulation_error": np.full(count, 0.03),
    }
    fields = {field: dict(zip(names, values, strict=True)) for field, values in figures.items()}
    more = {"names": names, "draws": draws, "covariance": np.eye(count), "log_evidence": -9.5, "profiles": None}
    return replace(result, fit=replace(result.fit, method="posterior", **fields, **more))


def test_every_table_has_the_estimates(result):
    frame, exact = result.to_pandas("fit"), [3, 1, 3 - 1.96, 3 + 1.96, 0]
    assert frame.loc["mu"].tolist() == pytest.approx(exact, abs=0.01) and frame.attrs["converged"]
    pd.testing.assert_frame_equal(pd.read_csv(io.BytesIO(result.to_csv("fit")), index_col="parameter"), frame)
    assert result.to_pandas().loc[5, "fit.stderr.mu"] == frame.loc["mu", "stderr"]
    assert result.to_xarray()["fit_interval"].sel(parameter="mu", end="upper") == frame.loc["mu", "upper"]
    html = result._repr_html_()
    assert html.index("95% interval") < html.index("<th>state") and "1.04 to 4.96" in html
    assert f"AIC {2 + 4 * np.log(8 * np.pi) + 14 / 4:.2f}. Converged" in html


def test_a_posterior_has_draws_and_is_not_said_to_have_a_likelihood(result):
    posterior = with_draws(result, 2)
    assert np.array_equal(posterior.to_pandas("draws")["p1"], posterior.fit.draws[:, 1])
    assert pd.read_csv(io.BytesIO(posterior.to_csv("draws")))["parameter.p1"].tolist() == pytest.approx(
        posterior.fit.draws[:, 1]
    )
    assert posterior.to_xarray()["fit_draws"].dims == ("draw", "parameter")
    assert fit_table(posterior.fit)[0] == ("parameter", "mean", "std", "95% interval", "simulation error")
    assert "log evidence -9.50" in fit_line(posterior.fit) and not likelihood_line(posterior)
    with pytest.raises(proxflow.UnavailableError, match="posterior"):
        result.to_pandas("draws")


def test_the_profile_is_drawn_with_its_interval_even_if_that_is_open(result):
    (axes,) = result.plot("fit").axes
    values, logs = axes.lines[0].get_data()
    assert np.interp([3 - 1.96, 3, 3 + 1.96], values, logs) == pytest.approx([-1.92, 0, -1.92], abs=0.02)
    assert axes.patches[0].get_width() == pytest.approx(2 * 1.96, abs=0.02)
    (axes,) = replace(result, fit=replace(result.fit, interval={"mu": np.array([1, np.nan])})).plot("fit").axes
    assert axes.get_title().endswith("(1.00 to open)")
    assert 1 + axes.patches[0].get_width() == pytest.approx(axes.get_xlim()[1])


@pytest.mark.parametrize(
    ("fit", "cause"),
    [({"parameters": ["mu", "nu"]}, "do not determine"), ({"max_evaluations": 2}, "not converged")],
)
def test_figures_that_mean_nothing_are_marked(fit, cause):
    changes = {"model": {"parameters": {"nu": 1}}, "observations": {"function": "x + mu + nu"}, "fit": fit}
    result = proxflow.propagate(merge(MEAN, changes))
    assert fit_table(result.fit)[1][0][2] == "n/a"
    assert result.to_csv("fit").splitlines()[1].split(b",")[2:5] == [b""] * 3
    assert cause in result.plot("fit").axes[0].texts[0].get_text()


@pytest.mark.parametrize(("count", "pairs"), [(1, 0), (5, 8)])
def test_a_posterior_is_drawn_with_its_most_correlated_pairs(result, count, pairs):
    grid = with_draws(result, count).plot("fit").axes
    assert len(grid) == count + pairs and grid[0].patches[0].get_data().values.sum() == 1000
    assert not pairs or (grid[count].get_xlabel(), grid[count].get_ylabel()) == ("p0", "p1")


def test_the_service_gives_the_table_and_the_plot_or_says_why_not(client, service_url):
    fitted, plain = (client.wait(client.submit(one)).id for one in (MEAN, merge(MEAN, {"fit": None})))
    with httpx.Client(base_url=f"{service_url}/v1/jobs", trust_env=False, timeout=60) as http:
        table = pd.read_csv(io.BytesIO(http.get(f"{fitted}/result.csv?table=fit").content))
        assert table["estimate"].tolist() == pytest.approx([3], abs=0.01)
        assert http.get(f"{fitted}/plot?kind=fit").content.startswith(b"\x89PNG")
        for path in ("result.csv?table=fit", "plot?kind=fit"):
            problem = http.get(f"{plain}/{path}").json()
            assert problem["type"].endswith("not_available") and "`fit`" in problem["detail"]


def test_dated_frames_in_series_pass_through_every_client(client, service_url):
    def patch(first, values):
        days = pd.date_range(first, periods=len(values))
        return {"start_time": days[0], "observations": {"values": pd.DataFrame({"age": 40, "y": values}, days)}}

    async def awaited():
        async with proxflow.AsyncClient(service_url) as other:
            return await other.propagate(request)

    series = [patch("2024-03-01", [1, np.nan, 2]), patch("2023-05-01", [6, 3])]
    dated = {"time_unit": "day", "start_time": "2024-01-01", "times": ["2024-01-02"], "fit": {"series": series}}
    request = merge(MEAN, dated | {"observations": {"names": ["y"], "times": None, "values": None}})
    for found in (proxflow.propagate(request), client.propagate(request), asyncio.run(awaited())):
        assert found.fit.estimate == pytest.approx({"mu": 3}, abs=0.01) and not found.readings
        assert "Maximum likelihood" in found._repr_html_()
    for solver in (proxflow, client):
        apart = solver.propagate_many(request, [{"fit": {"series": [one]}} for one in series])
        assert [one.fit.estimate["mu"] for one in apart] == pytest.approx([1.5, 4.5], abs=0.01)


def test_a_sweep_gives_each_fit_a_row(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["run", "-", "--sweep", "s=2,4", "--summary", "all.csv", "--estimates", "{item}.csv"]
    printed = CliRunner().invoke(app, words, input=json.dumps(MEAN), catch_exceptions=False).stdout
    rows = [line.split() for line in printed.splitlines() if line.strip().startswith("s=")]
    assert [[float(cell) for cell in row[1:3]] for row in rows] == [[3, 1], [3, 2]] and rows[0][-1] == "yes"
    assert pd.read_csv("all.csv")["fit.stderr.mu"].tolist() == pytest.approx([1, 2], abs=0.01)
    assert pd.read_csv("1.csv")["stderr"].tolist() == pytest.approx([2], abs=0.01)
