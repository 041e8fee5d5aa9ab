"""Writes a sample of this release's newest format of results, and what it says.

Run it once for each new format, on the release that wrote it, and never again for an old one.

    python -m tests.data.make_result_sample
"""

import json
from pathlib import Path

import proxflow
from proxflow.outputs.formats.npz import FORMAT_VERSION

REQUEST = {
    "model": {
        "type": "sde",
        "states": ["x", "y", "a"],
        "drift": [0, 0, 1],
        "diffusion": 1,
        "boundaries": {
            "x": {"type": ["reflecting", "absorbing"], "lower": -0.5, "upper": 1},
            "a": {"type": "periodic", "lower": 0, "upper": 3},
        },
        "events": {"out": {"when": "x + y > 1.5", "then": "stop"}, "check": {"at": [0.5]}},
    },
    "initial": {"mean": [0, 0, 2], "covariance": 0},
    "times": [0.5],
    "ensemble": 400,
    "particles": 8,
    "seed": 1,
}
FILTER = REQUEST | {
    "model": REQUEST["model"] | {"boundaries": {}, "events": {"high": {"when": "x > 0.5"}}},
    "observations": {"function": ["x", "y"], "covariance": 0.1, "times": [0.2, 0.4], "values": [[0.1, None], [0.3, 0]]},
}
POINTS = [[-0.45, 0, 0.1], [0.9, -1, 2.9], [0.4, 1, 2], [2, 0, 1]]

if __name__ == "__main__":
    for name, request in (("result", REQUEST), ("filter", FILTER)):
        folder, result = Path(__file__).with_name(f"{name}-{FORMAT_VERSION}"), proxflow.propagate(request)
        if not folder.exists():
            folder.mkdir()
            (folder / "result.npz").write_bytes(result.to_npz())
            seen = {"result": json.loads(result.to_json()), "initial": result.as_initial(), "points": POINTS}
            seen["logs"] = result.log_density_at(POINTS).tolist()
            (folder / "seen.json").write_text(json.dumps(seen) + "\n")
