"""Varied models with sensors, and series that are simulated from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import proxflow
from benchmarks.cases import Request, sde

Draw = Callable[[np.ndarray, np.random.Generator], np.ndarray]
"""From the K×m true values of a sensor's function to its readings."""


class FilterCase(NamedTuple):
    """`request` has the times of the readings as its own."""

    request: Request
    function: list[str]
    sensor: dict[str, Any]
    draw: Draw


def gaussian(request: Request, function: Any, spread: Any, **more: Any) -> FilterCase:
    function = [function] if isinstance(function, str) else list(function)
    sensor = {"function": function, "covariance": np.square(spread).tolist()} | more
    return FilterCase(request, function, sensor, lambda true, rng: true + rng.standard_normal(true.shape) * spread)


def student(request: Request, function: list[str], scale: float) -> FilterCase:
    sensor = {"laws": [{"type": "student_t", "df": 3, "mean": one, "scale": scale} for one in function]}
    return FilterCase(request, function, sensor, lambda true, rng: true + scale * rng.standard_t(3, true.shape))


def poisson(request: Request, mean: str) -> FilterCase:
    sensor = {"laws": {"type": "poisson", "mean": mean}}
    return FilterCase(request, [mean], sensor, lambda true, rng: rng.poisson(true).astype(float))


def reported(request: Request, counter: str, chance: float) -> FilterCase:
    """A share of what a state has counted since the last report."""
    sensor = {"laws": {"type": "binomial", "trials": counter, "probability": chance}, "then": {counter: 0}}

    def draw(true: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(np.diff(true, axis=0, prepend=0).astype(int), chance).astype(float)

    return FilterCase(request, [counter], sensor, draw)


def every(gap: float, count: int) -> list[float]:
    return (gap * np.arange(1, count + 1)).tolist()


def jumps(**events: tuple[Any, dict[str, str]]) -> dict[str, Any]:
    return {name: {"rate": rate, "then": then} for name, (rate, then) in events.items()}


def lorenz96(size: int) -> Request:
    names = [f"x{i}" for i in range(size)]
    drift = [f"({names[(i + 1) % size]} - {names[i - 2]})*{names[i - 1]} - {names[i]} + 8" for i in range(size)]
    return sde(drift, 0.3, np.random.default_rng(0).normal(2, 3, size).tolist(), 1, every(0.1, 30), names)


_PENDULUM = sde(["v", "-sin(x) - 0.2*v"], [0, 0.5], [1, 0], 0.09, every(0.2, 40), "xv")
_WELL = sde("x - x^3", 0.7, 0, 0.25, every(0.5, 30))
_RADAR, _TURNS = ["hypot(x, y)", "atan2(y, x)"], [None, "2*pi"]
_PATIENT = sde(
    ["-exp(a)*G", "exp(a)*G - exp(k)*A", 0, 0, 0],
    0,
    [100, 0, 0, -2, 3],
    [0, 0, 0.5, 0.5, 0.5],
    [0.25, 0.5, 1, 2, 4, 8, 12, 24],
    "GAakV",
)
_MERTON = {"jump": {"rate": 0.5, "then": {"x": "x + j"}, "draws": {"j": {"type": "normal", "mean": 0, "std": 1}}}}
_SIR = jumps(catch=("1.2*S*I/200 + 0.002*S", {"S": "S - 1", "I": "I + 1"}), heal=("0.4*I", {"I": "I - 1"}))
_COUNTED = _SIR | jumps(catch=(_SIR["catch"]["rate"], _SIR["catch"]["then"] | {"C": "C + 1"}))
_MODELS = {"type": "gaussian_mixture", "weights": [1, 1, 1], "means": [[0, -1], [0, 0], [0, 1]]}
_CIRCLE = {"x": {"type": "periodic", "lower": 0, "upper": "2*pi"}}

CASES = {
    "A spring": gaussian(sde(["v", "-x - 0.3*v"], [0, 0.4], [1, 0], 0.5, every(0.5, 30), "xv"), "x", 0.3),
    "A double well": gaussian(_WELL, "x", 0.6),
    "Its square, sharply": gaussian(_WELL | {"times": every(0.5, 15)}, "x^2", 0.03),
    "An interest rate, all but exactly": gaussian(
        sde("0.4*(3 - r)", "0.7*sqrt(r)", 3, 0, every(0.25, 10), "r"), "r", 1e-4
    ),
    "Poisson counts of a rate": poisson(sde("0.5*(1.5 - x)", 0.6, 1.5, 0.36, every(1, 30)), "exp(x)"),
    "A population": gaussian(
        sde(0, 0, 10, 0, every(0.5, 20), events=jumps(arrive=(10, {"x": "x + 1"}), leave=("x", {"x": "x - 1"}))),
        "x",
        1.0,
    ),
    "Between two walls": gaussian(
        sde(0.2, 0.5, 0.5, 0, every(0.3, 20), boundaries={"x": {"type": "reflecting", "lower": 0, "upper": 1}}),
        "x",
        0.05,
    ),
    "A pendulum": gaussian(_PENDULUM, "sin(x)", 0.2),
    "A pendulum, sharply": gaussian(_PENDULUM | {"times": every(0.2, 15)}, "x", 0.002),
    "A pendulum, exactly": gaussian(_PENDULUM | {"times": every(0.2, 12)}, "x", 0.0),
    "A steady target on radar": gaussian(
        sde(["u", "v", 0, 0], [0, 0, 0.002, 0.002], [5000, 3000, -8, 5], [400, 400, 9, 9], every(1, 60), "xyuv"),
        _RADAR,
        [5, 0.002],
    ),
    "A near target, from a wide prior": gaussian(
        sde(["u", "v", 0, 0], [0, 0, 0.1, 0.1], [100, 0, 0, 0], [2500, 2500, 25, 25], every(1, 20), "xyuv"),
        _RADAR,
        [0.5, 0.05],
        periods=_TURNS,
    ),
    "Bearings alone": gaussian(
        sde(["u", "v", 0, 0], [0, 0, 0.02, 0.02], [30, 20, -1, 0], [25, 25, 0.1, 0.1], every(1, 30), "xyuv"),
        "atan2(y - 5*sin(t/4), x - 0.5*t)",
        0.02,
        periods=["2*pi"],
    ),
    "Wild fixes in a plane": student(sde([0, 0], 0.2, [0, 0], 625, every(1, 15), "xy"), ["x", "y"], 0.5),
    "A patient's three unknowns": gaussian(_PATIENT, "log(A + 1e-6) - V", 0.05),
    "An unknown level and noise": gaussian(
        sde(["k - x", 0, 0], ["exp(s)", 0, 0], [0, 0, -0.5], [1, 4, 0.25], every(0.5, 80), "xks"), "x", 0.3
    ),
    "Three models": gaussian(
        sde(["0.3*m", 0], [1, 0], 0, 0, every(1, 12), "xm", initial=_MODELS | {"covariances": [[25, 0]] * 3}), "x", 0.02
    ),
    "Manoeuvres": gaussian(
        sde(["s - x", 0], [0.4, 0], [0, 1], [0.16, 0], every(0.5, 20), "xs", events=jumps(turn=(0.5, {"s": "-s"}))),
        "x",
        0.3,
    ),
    "A price with jumps, sharply": gaussian(sde(0, 0.2, 0, 0, every(0.2, 12), events=_MERTON), "x", 0.01),
    "An epidemic": poisson(sde([0, 0], 0, [195, 5], 0, every(1, 15), "SI", events=_SIR), "0.5*I + 0.1"),
    "Its reported cases": reported(sde([0, 0, 0], 0, [195, 5, 0], 0, every(1, 15), "SIC", events=_COUNTED), "C", 0.8),
    "A phase on a circle": gaussian(
        sde("1 - 0.8*sin(x)", 0.4, 3, 1, every(0.5, 30), boundaries=_CIRCLE), "cos(x)", 0.2
    ),
    "Lorenz 63": gaussian(
        sde(["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"], 0.5, [1, 1, 25], 4, every(0.1, 40), "xyz"), "x", 1.0
    ),
    "Lorenz 96, forty states": gaussian(lorenz96(40), [f"x{i}" for i in range(0, 40, 2)], 1.0),
}


def simulated(case: FilterCase, seed: int, outputs: int = 4) -> tuple[Request, np.ndarray]:
    """A request with readings from the model itself, and the true states at its few output times."""
    alone = {"method": "samples", "particles": 1, "ensemble": 1, "seed": 10**6 + seed}
    step = case.request["times"][0] / 100
    measured = {str(index): text for index, text in enumerate(case.function)}
    path = proxflow.propagate(case.request | alone | {"step": step, "integrator": "srk", "expectations": measured})
    true = np.array([one.value for one in path.expectations.values()]).T
    seen = case.sensor | {"times": path.times, "values": case.draw(true, np.random.default_rng(seed))}
    rows = np.linspace(0, len(path.times) - 1, outputs + 1)[1:].astype(int)
    return case.request | {"observations": seen, "times": path.times[rows], "method": "samples"}, path.points[rows, 0]
