"""Requests on which a fitted mixture falls short: many curved directions, thin clouds, and laws that span decades."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

from benchmarks import laws
from benchmarks.cases import Request, banana, sde
from proxflow import Result

Reference = Callable[[Result], tuple[np.ndarray, np.ndarray]]
"""Points that are drawn from the law at the last time, and their log density."""
_EARTH, _MOON_SHARE = 398600.4418, 1 / 82.30059


class HardCase(NamedTuple):
    """A request, and the means to judge its last density."""

    request: Request
    reference: Reference


def error_of(result: Result, reference: Reference) -> float:
    points, logs = reference(result)
    return float(np.abs(result.log_density_at(points) - logs).mean())


def exact(law: laws.Evolution) -> Reference:
    return lambda result: (result.points[-1], law(result.times[-1]).log_density(result.points[-1]))


def from_table(name: str) -> Reference:
    """A row is a point and then its log density, found by importance sampling of reverse paths, without proxflow.

    `noise` is the table's own mean error, from the gap between two unlike guides at two steps.
    """
    rows = np.array(json.loads((Path(__file__).parent / "references" / f"{name}.json").read_text())["rows"])
    return lambda result: (rows[:, :-1], rows[:, -1])


def coasting(request: Request, rates: laws.Function) -> HardCase:
    """For a flow that keeps volumes, and noise that is too small to matter."""

    def reference(result: Result) -> tuple[np.ndarray, np.ndarray]:
        mean, spreads = np.array(request["initial"]["mean"]), np.sqrt(request["initial"]["covariance"])
        starts, span = mean + spreads * np.random.default_rng(0).standard_normal((200, len(mean))), request["times"][-1]
        ends = integrate.solve_ivp(
            lambda _, y: rates(y.reshape(len(mean), -1)).ravel(),
            (0, span),
            starts.T.ravel(),
            "DOP853",
            [span],
            rtol=1e-13,
            atol=1e-15,
        ).y
        return ends.reshape(len(mean), -1).T, stats.norm(mean, spreads).logpdf(starts).sum(axis=1)

    return HardCase(request, reference)


def tolerant(request: Request, tolerance: float, **options: Any) -> Request:
    return request | {"method": {"type": "mixture", "tolerance": tolerance, **options}}


def ring(size: int, drift: str, noise: float, mean: Any, variance: float, time: float) -> Request:
    """In the drift, {0} is a state, {1} the next, and {5}, {6} and {7} are the three before it."""
    names = [f"x{index}" for index in range(size)]
    drifts = [
        drift.format(*(names[(index + step) % size] for step in (0, 1, 2, 3, 4, -3, -2, -1))) for index in range(size)
    ]
    return sde(drifts, noise, np.broadcast_to(mean, size).tolist(), variance, [time], names)


def apart(size: int, drift: str, potential: laws.Function, variance: float, time: float) -> HardCase:
    one = laws.gradient_flow(potential, 2, 0.5, variance)
    return HardCase(ring(size, drift, 1, 0.5, variance, time), exact(lambda at: laws.product([one(at)] * size)))


def _generators() -> Request:
    angles, speeds = ([f"{letter}{index}" for index in range(5)] for letter in "aw")
    pulls = [
        f"{0.3 * (-1) ** i} - 0.8*w{i} - sin(a{i} - a{(i - 1) % 5}) + sin(a{(i + 1) % 5} - a{i})" for i in range(5)
    ]
    return sde([*speeds, *pulls], [0] * 5 + [0.8] * 5, [0] * 10, 0.3, [2], [*angles, *speeds])


def orbit(turns: float, noise: float) -> HardCase:
    """A circle of 7,000 km, known to 1 km and 1 m/s."""
    speed, pulls = (_EARTH / 7000) ** 0.5, [f"-{_EARTH}*{x}/(x^2 + y^2 + z^2)^1.5" for x in "xyz"]
    start, span = [7000, 0, 0, 0, speed * np.cos(0.9), speed * np.sin(0.9)], turns * 2 * np.pi * 7000 / speed
    request = sde([*"uvw", *pulls], [0] * 3 + [noise] * 3, start, [1] * 3 + [1e-6] * 3, [span], "xyzuvw")
    return coasting(request, lambda y: np.r_[y[3:], -_EARTH * y[:3] / (y[:3] ** 2).sum(axis=0) ** 1.5])


def halo(noise: float) -> HardCase:
    """Half a turn of a near-rectilinear halo orbit, in the frame that turns with the Earth and the Moon."""
    m, earth, moon = _MOON_SHARE, "(1 - m)/((x + m)^2 + y^2 + z^2)^1.5", "m/((x - 1 + m)^2 + y^2 + z^2)^1.5"
    both = f"({earth} + {moon})"
    drift = [*"uvw", f"2*v + x - {earth}*(x + m) - {moon}*(x - 1 + m)", f"y - 2*u - {both}*y", f"-{both}*z"]
    start, variances = (
        [1.0220215127358174, 0, -0.1820967615242405, 0, -0.10325634106279382, 0],
        [1.01e-8, 1e-10, 1.01e-8, 1e-10, 1e-10, 1e-10],
    )

    def rates(y: np.ndarray) -> np.ndarray:
        offsets = [y[:3] - np.array([[place], [0], [0]]) for place in (-m, 1 - m)]
        pull = sum(mass * r / (r**2).sum(axis=0) ** 1.5 for mass, r in zip((1 - m, m), offsets, strict=True))
        return np.r_[y[3:], np.array([y[0] + 2 * y[4], y[1] - 2 * y[3], 0 * y[2]]) - pull]

    return coasting(
        sde(drift, [0] * 3 + [noise] * 3, start, variances, [1.51111 / 2], "xyzuvw", parameters={"m": m}), rates
    )


_WELL, _LINKED = "{0} - {0}^3", "{0} - {0}^3 + 0.5*({7} + {1} - 2*{0})"
_TWO_WELLS, _BANANA = apart(2, _WELL, laws.double_well, 0.25, 2), banana(0.5, 0, [1])
_WINDS = [1.2, 7.5, 3.1, -2.4, 0.6, 4.9, 6.2, -1.8]
HARD_CASES = {
    "two_wells": HardCase(tolerant(_TWO_WELLS.request, 0.002), _TWO_WELLS.reference),
    "fine_banana": HardCase(tolerant(_BANANA.request, 0.002), exact(_BANANA.law)),
    "fine_cir": HardCase(tolerant(sde("3*(2 - x)", "2*sqrt(x)", 5, 0, [1]), 0.002), exact(laws.cir(3, 2, 2, 5))),
    "eight_wells": apart(8, _WELL, laws.double_well, 0.25, 2),
    "sixteen_springs": apart(16, "-{0} - {0}^3", lambda x: x**2 / 2 + x**4 / 4, 0.1, 0.5),
    "ring_of_8": HardCase(ring(8, _LINKED, 1, 0.5, 0.25, 2), from_table("ring_of_8")),
    "ring_of_16": HardCase(ring(16, _LINKED, 1, 0.5, 0.25, 1), from_table("ring_of_16")),
    "lorenz96": HardCase(ring(8, "({1} - {6})*{7} - {0} + 8", 1, _WINDS, 0.5, 0.2), from_table("lorenz96")),
    "neurons": HardCase(
        ring(6, "-{0} + 1.5*tanh({0}) + 0.6*tanh({1}) - 0.5*tanh({3})", 0.8, 0.2, 0.2, 2), from_table("neurons")
    ),
    "five_generators": HardCase(_generators(), from_table("five_generators")),
    "orbit": orbit(5, 1e-9),
    "orbit_20_turns": orbit(20, 1e-10),
    "quiet_orbit": orbit(5, 0),
    "halo": halo(1e-10),
    "many_decades": HardCase(sde(0, "0.3*x", 100, 0, [150]), exact(laws.geometric(0, 0.3, 100))),
    "logistic": HardCase(
        sde("x*(1 - x)", "1.2*x", 1, 0, [60]), exact(lambda _: laws.scalar(stats.gamma(2 / 1.44 - 1, scale=0.72)))
    ),
    "low_rate": HardCase(sde("0.3 - x", "sqrt(x)", 0.5, 0, [2]), exact(laws.cir(1, 0.3, 1, 0.5))),
}
