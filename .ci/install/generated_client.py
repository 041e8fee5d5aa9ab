"""Fetches a finished job, and a new batch, in every format, through a client from openapi-python-client."""

import sys
import zipfile

from generated import AuthenticatedClient
from generated.api.batches import get_batch_results, get_batch_results_csv, get_batch_results_npz, submit_batch
from generated.api.results import get_plot, get_result, get_result_csv, get_result_npz
from generated.models import BatchRequest, GetPlotFormat, GetPlotKind

url, job = sys.argv[1:]
client = AuthenticatedClient(url, token="unused", raise_on_unexpected_status=True)

assert get_result.sync(job, client=client).states == ["x", "y"]
assert "points.npy" in zipfile.ZipFile(get_result_npz.sync(job, client=client).payload).namelist()
assert get_result_csv.sync(job, client=client).startswith("time,")
assert get_plot.sync(job, client=client).payload.read(4) == b"\x89PNG"
assert b"<svg" in get_plot.sync(job, client=client, kind=GetPlotKind.DENSITY, format_=GetPlotFormat.SVG).payload.read()

model = {"type": "sde", "states": ["x"], "drift": ["-x"], "diffusion": 1}
request = {"model": model, "initial": {"mean": [1], "covariance": 1}, "times": [1]}
body = BatchRequest.from_dict({"request": request, "items": [{}, {"times": [2]}]})
batch = submit_batch.sync(client=client, body=body, prefer="wait=60").id
assert [item.result.times for item in get_batch_results.sync(batch, client=client).items] == [[1], [2]]
assert zipfile.is_zipfile(get_batch_results_npz.sync(batch, client=client).payload)
assert len(get_batch_results_csv.sync(batch, client=client).splitlines()) == 3
