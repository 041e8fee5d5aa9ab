"""Requests whose exact laws are known, for the tests and the benchmarks."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks import event_laws, laws
from proxflow import Result
from proxflow.examples import example

Request = dict[str, Any]


class Case(NamedTuple):
    """A request, and its exact law at any time."""

    request: Request
    law: laws.Evolution


def sde(drift: Any, diffusion: Any, mean: Any, covariance: Any, times: Any, states: Any = "x", **rest: Any) -> Request:
    """`states` may be a string of one-letter names. The fields of a model go to it."""
    model = {"type": "sde", "states": list(states), "drift": drift, "diffusion": diffusion}
    model |= {name: rest.pop(name) for name in ("parameters", "calculus", "boundaries", "events") if name in rest}
    return {
        "model": model,
        "initial": {"mean": mean, "covariance": covariance},
        "times": times,
        "seed": 1,
    } | rest


def with_defaults(name: str) -> Request:
    """One of the paper's examples, without the paper's settings."""
    return {field: example(name)[field] for field in ("model", "initial", "times")}


def wells(size: int, count: int, beta: float = 2, variance: float = 0.25, times: Any = (0.5, 2)) -> Case:
    """Double wells along `count` directions and springs along the rest, turned so that no axis is special."""
    turn = np.linalg.qr(np.random.default_rng(size).standard_normal((size, size)))[0]
    names = [f"x{index}" for index in range(size)]
    axes = [
        " + ".join(f"{entry!r}*{name}" for entry, name in zip(axis, names, strict=True)) for axis in turn.T.tolist()
    ]
    terms = [f"{name}^2/2" for name in names] + [f"({axis})^4/4 - ({axis})^2" for axis in axes[:count]]
    request = {
        "model": {"type": "gradient", "states": names, "potential": " + ".join(terms), "beta": beta},
        "initial": {"mean": (turn @ np.full(size, 0.5)).tolist(), "covariance": variance},
        "times": list(times),
    }
    return Case(request, laws.wells(turn, count, beta, 0.5, variance))


def banana(bend: float, start: float, times: list[float]) -> Case:
    noise = [["sqrt(2)", 0], ["2*b*sqrt(2)*x", "sqrt(2)"]]
    request = sde(["-x", "-y - b*x^2 + 2*b"], noise, [start, bend * start**2], 0, times, "xy", parameters={"b": bend})
    return Case(request, laws.banana(bend, start))


def _swarm() -> Case:
    model = {
        "type": "gradient",
        "states": ["x"],
        "potential": "x^2/2",
        "beta": 4,
        "interaction": "2*exp(-2*x^2)",
    }
    law = laws.gradient_flow(lambda x: x**2 / 2, 4, 1, 0.25, lambda x: 2 * np.exp(-2 * x**2))
    return Case({"model": model, "initial": {"mean": 1, "covariance": 0.25}, "times": [0.5, 2]}, law)


def _duffing_at_rest(time: float) -> laws.Law:
    return laws.product([laws.gibbs(laws.double_well, 2), laws.normal(0, 0.5)])


def _mean_reverting(time: float) -> laws.Law:
    return laws.normal(5 * np.exp(-time), 0.5 + 8.5 * np.exp(-4 * time))


CASES = {
    "ou": Case(with_defaults("paper_ou"), laws.linear(-1, 2**0.5, 5, 0.04)),
    "lti": Case(with_defaults("paper_lti"), laws.linear([[-10, 5], [-30, 0]], [[2], [2.5]], [4, 4], 4 * np.eye(2))),
    "mckean_vlasov": Case(with_defaults("paper_mckean_vlasov"), _mean_reverting),
    "cir": Case(with_defaults("paper_cir"), laws.cir(3, 2, 2, 5)),
    "geometric": Case(sde("0.1*x", "0.4*x", 100, 1e-4, [0.25, 1]), laws.geometric(0.1, 0.4, 100)),
    "heavy_tail": Case(sde("x/2", "x", 1, 0, [1, 2]), laws.geometric(0.5, 1, 1)),
    "benes": Case(sde("tanh(x)", 1, 0, 0, [1, 3]), laws.benes),
    "dry_friction": Case(sde("-sign(x)", 1, 0, 0.5, [8]), lambda time: laws.gibbs(np.abs, 2)),
    "swarm": _swarm(),
    "double_well": Case(with_defaults("paper_double_well"), laws.wells(np.eye(2), 1, 1, 2, 4)),
    "duffing": Case(with_defaults("duffing") | {"times": [10]}, _duffing_at_rest),
    "banana": banana(0.5, 1, [0.3, 1.5]),
    "sharp_banana": banana(1.5, 0, [1]),
    "cold_wells_2d": wells(2, 2, beta=12, variance=0.1, times=[0.5, 2, 8]),
    "wells_4d": wells(4, 4),
    "wells_6d": wells(6, 3),
    "wells_10d": wells(10, 2),
    "wells_20d": wells(20, 1),
    "all_wells_8d": wells(8, 8),
}


def _walls(kind: str, lower: Any, upper: Any = None, states: str = "x") -> dict[str, Any]:
    return {state: {"type": kind, "lower": lower, "upper": upper} for state in states}


def _jumps(rate: float, **law: Any) -> dict[str, Any]:
    return {"jump": {"rate": rate, "draws": {"J": law}, "then": {"x": "x + J"}}}


EVENT_CASES = {
    "absorbing": Case(sde(2, 1, 0.3, 0, [0.1], boundaries=_walls("absorbing", 0, 1)), event_laws.absorbed(0.3, 2)),
    "reflecting": Case(sde(-1, 1, 0.5, 0, [12], boundaries=_walls("reflecting", 0)), event_laws.exponential(2)),
    "box": Case(
        sde([0, 0], [1, 0.4], [0.1, 0.7], 0, [0.3], "xy", boundaries=_walls("reflecting", 0, 1, "xy")),
        event_laws.box([0.1, 0.7], [1, 0.4]),
    ),
    "circle": Case(
        sde("sin(3 - x)", 1, 0, 1, [14], boundaries=_walls("periodic", "-pi", "pi")), event_laws.von_mises(3, 2)
    ),
    "jumps": Case(
        sde(0, 0.3, 0, 0, [1], events=_jumps(2, type="normal", mean=0.8, std=0.2)), event_laws.merton(0.3, 2, 0.8, 0.2)
    ),
    "neuron": Case(
        sde(2, 1, 0, 0, [4], events={"spike": {"when": "x >= 1", "then": {"x": 0}}}), event_laws.integrator(2)
    ),
    "disc": Case(
        sde([0, 0], 1, [0, 0], 0, [0.3], "xy", events={"out": {"when": "x^2 + y^2 >= 1", "then": "stop"}}),
        event_laws.disc,
    ),
    "shot_noise": Case(
        sde("-x", 0, 3, 0, [8], events=_jumps(3, type="exponential", scale=1)), event_laws.shot_noise(3)
    ),
}


def density_errors(result: Result, law: laws.Evolution) -> np.ndarray:
    """The mean of |log density − exact| over the returned points that have a density, at each time."""
    rows = zip(result.times, result.points, result.log_density, result.weights, strict=True)
    gaps = [(np.abs(logs - law(time).log_density(points)), masses) for time, points, logs, masses in rows]
    return np.array([np.nansum(gap * masses) / masses[~np.isnan(gap)].sum() for gap, masses in gaps])
