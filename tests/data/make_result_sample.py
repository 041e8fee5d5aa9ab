"""Writes a sample of this release's newest format of results, and what it says.

Run it once for each new format, on the release that wrote it, and never again for an old one.

    python -m tests.data.make_result_sample
"""

import json
from pathlib import Path

import proxflow
from proxflow.outputs.formats.npz import FORMAT_VERSION

DAYS = ["2024-02-28", "2024-02-29", "2024-03-01"]
POSITION = {"name": "gps", "function": ["x", "y"], "covariance": "error^2", "columns": {"error": [0.3, 0.5]}, "gate": 4}
REPORTS = {"names": ["cases"], "laws": {"type": "poisson", "mean": "new"}, "then": {"new": 0}}
REQUEST = {
    "model": {"type": "sde", "states": ["x", "y", "new"], "drift": ["-x", 0, "1 + x^2"], "diffusion": [1, 1, 0]},
    "initial": {"mean": [0, 0, 0], "covariance": [1, 1, 0]},
    "time_unit": "day",
    "start_time": "2024-02-27",
    "times": DAYS[-1:],
    "quantiles": [0.1, 0.9],
    "ensemble": 400,
    "particles": 8,
    "seed": 1,
}
FIXES, COUNTS = {"times": DAYS[:2], "values": [[0.1, None], [40, 0]]}, {"times": DAYS, "values": [2, None, 1]}
WALL = {"boundaries": {"y": {"type": "reflecting", "lower": -9}}}
"""With one, the next job starts from the points after `then`, and not from a mixture."""
SAMPLES = {
    "sensors": REQUEST | {"observations": [POSITION | FIXES, REPORTS | COUNTS]},
    "filter": REQUEST | {"observations": REPORTS | COUNTS, "model": REQUEST["model"] | WALL},
}
POINTS = [[-0.45, 0, 1.1], [0.9, -1, 1.9], [0.4, 1, 1.4]]

if __name__ == "__main__":
    for name, request in SAMPLES.items():
        folder, result = Path(__file__).with_name(f"{name}-{FORMAT_VERSION}"), proxflow.propagate(request)
        if not folder.exists():
            folder.mkdir()
            (folder / "result.npz").write_bytes(result.to_npz())
            seen = {"result": json.loads(result.to_json()), "initial": result.as_initial(), "points": POINTS}
            seen["logs"] = result.log_density_at(POINTS).tolist()
            (folder / "seen.json").write_text(json.dumps(seen) + "\n")
