"""Writes a result with each kind of density function, and what it says. It leaves those that are there as they are.

python -m tests.data.make_function_sample
"""

import json
from pathlib import Path

import proxflow
from benchmarks.cases import sde
from benchmarks.hard_cases import tolerant

_UNIFORM = {"type": "independent", "laws": {"x": {"type": "uniform", "lower": 0, "upper": 2}}}
REQUESTS = {
    "series": tolerant(sde("1 - tanh(x)", 1, 0, 0.25, [0.5]), 0.002, max_components=3),
    "warp": sde(0, "x", 1, 0, [0.5]),
    "fence": sde("2 - x^3", "0.3*sqrt(x)", 1, 0, [2]),
    "flow": sde("t - x^3", 0, 1, 0.01, [0.3]),
    "flow_from_laws": sde("sin(x)", 0, 0, 0, [0.3]) | {"initial": _UNIFORM},
}
POINTS = [-0.5, 0.4, 0.8, 1, 1.3, 9]

if __name__ == "__main__":
    folder = Path(__file__).with_name("functions")
    folder.mkdir(exist_ok=True)
    for name, request in REQUESTS.items():
        if not (folder / f"{name}.npz").exists():
            result = proxflow.propagate(request | {"ensemble": 1000, "particles": 4})
            (folder / f"{name}.npz").write_bytes(result.to_npz())
            seen = {"points": POINTS, "logs": result.log_density_at(POINTS).tolist()}
            (folder / f"{name}.json").write_text(
                json.dumps(seen | {"rows": len(result.as_initial()["weights"])}) + "\n"
            )
