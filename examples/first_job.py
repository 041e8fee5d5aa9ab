"""Starts the service on a free port, sends it the paper's double well over HTTP, and prints the moments."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx


@contextmanager
def service() -> Iterator[str]:
    """The URL of a `proxflow serve` that keeps nothing afterwards."""
    program = Path(sysconfig.get_path("scripts")) / "proxflow"
    with tempfile.TemporaryDirectory() as data:
        command = [
            program,
            "serve",
            "--host",
            "127.0.0.1",
            "--port",
            "0",
            "--workers",
            "1",
            "--data-dir",
            data,
        ]
        defaults = {name: value for name, value in os.environ.items() if not name.startswith("PROXFLOW_")}
        with subprocess.Popen(command, env=defaults, stdout=subprocess.PIPE, text=True) as launcher:
            try:
                # Its only output, once a worker takes jobs: "proxflow is ready at <URL>".
                announcement = launcher.stdout.readline() or sys.exit("The service did not start.")
                yield announcement.split()[-1]
            finally:
                launcher.terminate()


def run(http: httpx.Client) -> dict:
    request = http.get("/v1/examples/paper_double_well").raise_for_status().json()
    job = http.post("/v1/jobs", json=request).raise_for_status().json()
    while job["status"] in ("queued", "running"):
        job = http.get(f"/v1/jobs/{job['id']}", headers={"Prefer": "wait=10"}).raise_for_status().json()
    if job["status"] != "succeeded":
        sys.exit(f"The job ended as {job['status']}: {job['error']}")
    return http.get(f"/v1/jobs/{job['id']}/result").raise_for_status().json()


def show(result: dict) -> None:
    print(f"\nThe double well: {len(result['points'][0])} weighted points, each with its density\n")
    print(f"{'time':>6} {'state':>6} {'mean':>8} {'stderr':>8} {'variance':>9}")
    for k, time in enumerate(result["times"]):
        for i, state in enumerate(result["states"]):
            mean, stderr = result["mean"][k][i], result["mean_stderr"][k][i]
            print(f"{time:6g} {state:>6} {mean:8.3f} {stderr:8.3f} {result['covariance'][k][i][i]:9.3f}")
    print("\nSeconds: " + ", ".join(f"{part} {seconds:.3f}" for part, seconds in result["timings"].items()))
    for warning in result["warnings"]:
        print(f"Warning ({warning['code']}): {warning['message']}")


if __name__ == "__main__":
    with service() as url, httpx.Client(base_url=url, timeout=30, trust_env=False) as client:
        outcome = run(client)
    show(outcome)
