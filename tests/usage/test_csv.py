import codecs
import io

import httpx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import proxflow
from tests.service.support import FITTED, TINY
from tests.usage.support import AWKWARD, EXPECTATIONS, STATES


def read(data):
    return pd.read_csv(io.BytesIO(data))


def test_points_keep_every_digit_and_an_empty_cell_is_no_density():
    result = proxflow.propagate(FITTED | {"initial": {"mean": [1, 2], "covariance": 0}, "times": [0, 1]})
    table = read(result.to_csv())
    assert result.to_csv().splitlines()[0] == b"time,particle,weight,log_density,state.x,state.y"
    assert result.to_csv().splitlines()[1].split(b",")[3] == b""
    assert table.time.tolist() == [0] * 50 + [1] * 50
    assert table.particle.tolist() == [*range(50)] * 2
    assert table.log_density.isna().tolist() == [True] * 50 + [False] * 50
    assert_array_equal(table[["state.x", "state.y"]], result.points.reshape(-1, 2))
    assert_array_equal(table.log_density, result.log_density.ravel())
    assert_array_equal(table.weight, result.weights.ravel())


def test_names_stay_text_and_do_not_collide(client, service_url):
    job = client.submit(AWKWARD)
    result = client.result(job)
    served = httpx.get(f"{service_url}/v1/jobs/{job.id}/result?format=csv", trust_env=False, timeout=90).content
    assert served == result.to_csv()
    assert served.startswith(codecs.BOM_UTF8)
    assert list(read(served))[4:] == [f"state.{name}" for name in STATES]
    assert_array_equal(read(served)["state.time"], result.points[..., 1].ravel())

    summary = read(result.to_csv("summary"))
    assert all(column[0].isascii() and column[0].islower() for column in summary)
    assert (summary.dtypes == "float64").all()
    for name in EXPECTATIONS:
        assert_array_equal(summary[f"expectation.{name}"], result.expectations[name].value)
        assert_array_equal(summary[f"expectation_stderr.{name}"], result.expectations[name].stderr)
    assert_array_equal(summary["mean.NA"], result.mean[:, 3])
    assert_array_equal(summary["std.θ"], np.sqrt(result.covariance[:, 0, 0]))
    assert_array_equal(summary["covariance.time.NA"], result.covariance[:, 1, 3])
    assert_array_equal(summary["quantile.weight.0.1"], result.quantiles[:, 1, 2])
    assert_array_equal(summary["quantile_stderr.weight.0.9"], result.quantile_stderr[:, 0, 2])


def test_the_summary_has_only_what_was_asked_for():
    result = proxflow.propagate(TINY)
    assert list(read(result.to_csv("summary"))) == [
        *("time", "mean.x", "mean_stderr.x", "std.x", "mean.y", "mean_stderr.y", "std.y"),
        *("covariance.x.y", "density_error"),
    ]
    with pytest.raises(proxflow.RequestError, match="'points' or 'summary'"):
        result.to_csv("moments")
