"""Uses the library, the client, `proxflow serve` and a generated client, in a project with `service` and `worker`."""

import os
import subprocess
from pathlib import Path

import numpy as np
from first_job import service as serving

import proxflow
import worker
from proxflow.examples import example
from service import billing

assert billing.OWNER == worker.OWNER == "theirs"
request = example("double_well") | {"seed": 1}
result = proxflow.propagate(request)
assert result.plot("density").axes

with serving() as url, proxflow.Client(url) as client:
    job = client.submit(request)
    np.testing.assert_array_equal(client.result(job).points, result.points)

    tools = Path("generator/bin").absolute()
    env = os.environ | {"PATH": f"{tools}:{os.environ['PATH']}", "NO_PROXY": "127.0.0.1"}
    generate = ["generate", "--url", f"{url}/openapi.json", "--meta", "none", "--output-path", "generated"]
    subprocess.run([tools / "openapi-python-client", *generate, "--fail-on-warning"], env=env, check=True)
    subprocess.run([tools / "python", "generated_client.py", url, job.id], env=env, check=True)
print("The library, the client and the service work beside the project's own modules.")
