"""The routes that read a result, and the `job` law that starts from one."""

import csv
import io

import numpy as np
import pytest
from scipy.stats import norm

import proxflow
from api_schemas.job import JobWithResult
from proxflow.examples import DESCRIPTIONS, example, example_names
from tests.service.support import (
    DIVERGING,
    FITTED,
    TINY,
    WAIT,
    assert_same_numbers,
    fetch,
    refusal,
    solve,
    submit,
)


def exact(time):
    """The independent normal laws of x and y in `TINY`."""
    rates, decay = np.array([1, 2]), np.exp(-np.array([1, 2]) * time)
    return norm(decay * [1, -1], np.sqrt(0.25 * decay**2 + (1 - decay**2) / (2 * rates)))


@pytest.fixture(scope="module")
def fitted(http):
    return solve(http, FITTED | {"quantiles": [0.5], "expectations": {"up": "x > 0"}})


@pytest.fixture(scope="module")
def sampled(http):
    return solve(http, FITTED | {"method": "samples"})


def after(job, **law):
    return FITTED | {"initial": {"type": "job", "id": job["id"]} | law, "times": [2]}


def test_json_npz_and_csv_hold_the_same_result(http, fitted):
    path, body = f"/v1/jobs/{fitted['id']}/result", fitted["result"]
    assert JobWithResult.model_validate(fitted).result.model_extra == {}

    reply = http.get(path, params={"format": "npz"})
    assert f"{fitted['id']}.npz" in reply.headers["content-disposition"]
    with np.load(io.BytesIO(reply.content), allow_pickle=False) as arrays:
        assert arrays["log_density"].tolist() == body["log_density"]
        assert arrays["expectations.up.value"].tolist() == body["expectations"]["up"]["value"]

    reply = http.get(path, params={"format": "csv"})
    assert reply.headers["content-type"].startswith("text/csv")
    assert reply.content == fetch(http, fitted).to_csv()
    assert len(list(csv.reader(io.StringIO(reply.text)))) > 100
    summary = http.get(path, params={"format": "csv", "table": "summary"})
    assert summary.content == fetch(http, fitted).to_csv("summary") != reply.content


def test_a_result_of_several_megabytes_arrives_whole(http):
    request = TINY | {"particles": 80_000, "ensemble": 80_000}
    job, expected = solve(http, request), proxflow.propagate(request)
    assert_same_numbers(fetch(http, job), expected)
    np.testing.assert_array_equal(job["result"]["points"], expected.points)


@pytest.mark.parametrize("time", [0.5, None])
def test_the_density_route_gives_the_exact_law(http, fitted, time):
    points = [[0.4, -0.2], [1, 0], [0, -0.6]]
    body = http.post(f"/v1/jobs/{fitted['id']}/density", json={"time": time, "points": points}).json()
    assert body["time"] == (time or 1)
    np.testing.assert_allclose(body["log_density"], exact(time or 1).logpdf(points).sum(axis=1), atol=0.06)


@pytest.mark.parametrize(("noise", "source"), [(1, "projected"), (0, "along_paths")])
def test_a_density_that_is_no_mixture_is_served_and_chained(http, noise, source):
    model = {"type": "sde", "states": ["x"], "drift": ["x - x^3"], "diffusion": noise}
    method = {"type": "mixture", "tolerance": 0.002, "max_components": 20}
    request = {
        "model": model,
        "initial": {"mean": 0.5, "covariance": 0.1},
        "method": method,
        "ensemble": 2000,
        "seed": 1,
    }
    job = solve(http, request | {"times": [0.5], "particles": 50})
    result = job["result"]
    assert result["diagnostics"]["density_source"] == [source]
    body = http.post(f"/v1/jobs/{job['id']}/density", json={"points": result["points"][0]}).json()
    np.testing.assert_allclose(body["log_density"], result["log_density"][0], atol=1e-5)
    later = fetch(http, solve(http, request | {"initial": {"type": "job", "id": job["id"]}, "times": [0.5]}))
    assert len(later.mixtures[0]) == 20
    assert np.abs(later.log_density_at(result["points"][0]) - result["log_density"][0]).mean() < 0.05


def test_the_density_far_away_is_still_json(http, fitted):
    body = http.post(f"/v1/jobs/{fitted['id']}/density", json={"points": [[1e308, -1e308]]}).json()
    assert body["log_density"] == [-1e300]


@pytest.mark.parametrize(
    ("query", "pointer"),
    [
        ({"points": [[0, 0]], "time": 0.7}, "/time"),
        ({"points": [[0, 0, 0]]}, "/points"),
        ({"points": [[0, 0], [0]]}, "/points"),
        ({"points": [[0, "a"]]}, "/points/0/1"),
        ({"point": [[0, 0]]}, "/point"),
    ],
)
def test_a_bad_density_query_names_its_field(http, fitted, query, pointer):
    refusal(http.post(f"/v1/jobs/{fitted['id']}/density", json=query), "invalid_request", pointer)


def test_samples_have_no_density_function(http, sampled):
    refusal(http.post(f"/v1/jobs/{sampled['id']}/density", json={"points": [[0, 0]]}), "not_available")


@pytest.mark.parametrize("job", ["fitted", "sampled"])
def test_the_marginal_route_gives_the_exact_law_for_every_method(http, job, request):
    path = f"/v1/jobs/{request.getfixturevalue(job)['id']}/marginal"
    body = http.get(path, params={"state": "y", "time": 0.5}).json()
    grid = np.array(body["grid"])[:, None]
    assert (body["state"], body["time"]) == ("y", 0.5)
    np.testing.assert_allclose(body["pdf"], exact(0.5).pdf(grid)[:, 1], atol=0.05)
    np.testing.assert_allclose(body["cdf"], exact(0.5).cdf(grid)[:, 1], atol=0.015)


@pytest.mark.parametrize(
    ("route", "pointer"),
    [
        ("marginal", "/state"),
        ("marginal?state=z", "/state"),
        ("marginal?state=x&time=0.7", "/time"),
        ("marginal?state=x&time=nan", "/time"),
        ("marginal?state=x&t=0.5", "/t"),
        ("marginal?state=x&state=y", "/state"),
        ("result?format=xlsx", "/format"),
        ("result?table=summary", "/table"),
        ("plot?kind=pie", "/kind"),
    ],
)
def test_a_bad_or_unknown_parameter_is_named(http, fitted, route, pointer):
    refusal(http.get(f"/v1/jobs/{fitted['id']}/{route}"), "invalid_request", pointer)


def test_a_state_with_no_spread_has_no_marginal(http):
    job = solve(http, TINY | {"initial": {"mean": [1, 2], "covariance": 0}, "times": [0, 1]})
    reply = http.get(f"/v1/jobs/{job['id']}/marginal", params={"state": "x", "time": 0})
    assert "no spread" in refusal(reply, "not_available")


def test_each_kind_of_plot_is_its_own_png(http, fitted):
    kinds = ("cloud", "marginals", "moments", "timings")
    replies = [http.get(f"/v1/jobs/{fitted['id']}/plot", params={"kind": kind}) for kind in kinds]
    assert {reply.headers["content-type"] for reply in replies} == {"image/png"}
    assert all(reply.content.startswith(b"\x89PNG") for reply in replies)
    assert len({reply.content for reply in replies}) == len(kinds)


def test_every_example_is_served_as_it_is_shipped(http):
    assert http.get("/v1/examples").json() == {"examples": example_names(), "descriptions": DESCRIPTIONS}
    assert sorted(DESCRIPTIONS) == example_names()
    assert all(http.get(f"/v1/examples/{name}").json() == example(name) for name in example_names())
    assert "Did you mean 'double_well'?" in refusal(http.get("/v1/examples/double-well"), "not_found")


@pytest.mark.parametrize("law", [{}, {"time": 0.5}])
def test_a_job_law_continues_a_fitted_job_from_its_time(http, fitted, law):
    result = solve(http, after(fitted, **law))["result"]
    assert result["settings"]["start_time"] == law.get("time", 1)
    np.testing.assert_allclose(result["mean"][0], exact(2).mean(), atol=0.025)
    np.testing.assert_allclose(np.diag(result["covariance"][0]), exact(2).var(), rtol=0.05)


def test_a_fitted_job_law_serves_the_stepwise_method_too(http, fitted):
    model = {"type": "gradient", "states": ["x", "y"], "potential": "x^2/2 + y^2", "beta": 2}
    request = after(fitted) | {"model": model, "method": "stepwise", "ensemble": 50, "times": [1, 1.05]}
    result = fetch(http, solve(http, request))
    np.testing.assert_allclose(result.log_density[0], fetch(http, fitted).log_density_at(result.points[0]))


def test_a_job_law_from_samples_keeps_its_rows(http, sampled):
    result = solve(http, after(sampled) | {"method": "samples", "times": [1, 2], "start_time": 1})["result"]
    assert result["points"][0] == sampled["result"]["points"][-1]


def test_a_job_law_is_copied_so_that_even_a_repeat_outlives_its_source(http):
    source, key = solve(http, TINY), {"Idempotency-Key": "outlives its source"}
    request = after(source) | {"method": "samples"}
    job = submit(http, request, headers=key)
    assert http.delete(f"/v1/jobs/{source['id']}").status_code == 204

    again = submit(http, request, headers=key | WAIT)
    assert (again["id"], again["status"]) == (job["id"], "succeeded")
    refusal(http.post("/v1/jobs", json=request), "job_not_found", "/initial/id")


def test_a_job_law_that_does_not_fit_is_refused(http, fitted):
    wider = {"type": "sde", "states": ["y", "z"], "drift": [0, 0], "diffusion": 1}
    for request, pointer, cause in [
        (after(fitted) | {"model": wider}, "/initial/add", "for z, since the law's states are x, y"),
        (after(fitted, time=0.7), "/initial/time", "nearest is 0.5"),
        (after(fitted) | {"start_time": 0}, "/start_time", "1.0"),
        (after(fitted) | {"times": [0.9]}, "/times/0", "before the start"),
        (after(submit(http, DIVERGING, headers=WAIT)), "/initial/id", "failed"),
    ]:
        assert cause in refusal(http.post("/v1/jobs", json=request), "invalid_request", pointer)


def test_a_job_with_stopped_paths_is_served_whole_and_starts_the_next(http):
    model = {"type": "linear", "A": [[0]], "B": [[1]], "boundaries": {"x1": {"type": "absorbing", "upper": 1}}}
    request = {"model": model, "initial": {"mean": [0], "covariance": 0}, "times": [0.5], "seed": 1}
    job = solve(http, request)
    result, path = JobWithResult.model_validate(job).result, f"/v1/jobs/{job['id']}"
    assert [log is None for log in result.log_density[0]] == result.stopped[0]
    inside, outside = http.post(f"{path}/density", json={"points": [0.5, 2]}).json()["log_density"]
    assert np.exp(inside) == pytest.approx(norm(0, 0.5**0.5).pdf([0.5, 1.5]) @ [1, -1], rel=0.05) and outside == -1e300
    assert http.get(f"{path}/marginal?state=x1").json()["cdf"][-1] == pytest.approx(result.survival[0])
    assert http.get(f"{path}/plot?kind=events").content.startswith(b"\x89PNG")
    later = solve(http, request | {"initial": {"type": "job", "id": job["id"]}, "times": [1]})["result"]
    assert later["survival"][0] == pytest.approx(1 - 2 * norm.sf(1), abs=0.015) and not later["warnings"]
