"""Puts a failure of the paths into words: the state, the time, where the paths began, and the remedy."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import DivergedError, SolveError
from proxflow.expressions.factors import pole_factors
from proxflow.expressions.graph import VARYING
from proxflow.paths.events.ledger import Fault
from proxflow.paths.events.step import BURST
from proxflow.paths.failures import BudgetError, EventError, PathError
from proxflow.requests.scenario import Scenario

_SHOWN = 4
"""States in one message."""
_AT_A_POLE = 1e-4
"""A divisor's size, as a share of that at the start."""
_UNUSUAL = 2
"""Standard deviations from the initial mean."""
_DOMAIN = (
    "Look for the root or logarithm of a negative number, or a division by zero, and guard it with max() or where()"
)


def explain(failure: PathError, scenario: Scenario, points: Array) -> DivergedError:
    """`points` are the d×n starts of the paths that were run."""
    origins = points[:, failure.paths]
    what, remedy = _cause(failure, scenario, origins[:, 0])
    if scenario.request.step and not failure.stalled:
        remedy = f"Reduce `step` or leave it out, or set `integrator` to `tamed` or `implicit`. Otherwise: {remedy}"
    return DivergedError(f"At t = {failure.time:.6g} {what}. {_origins(origins, scenario)} {remedy}.")


def explain_event(failure: EventError, scenario: Scenario) -> SolveError:
    size = scenario.system.dimension
    limit = scenario.limits.max_firings
    before, after = (_place(rows[:size], scenario) for rows in (failure.before, failure.after))
    if not failure.cause:
        return DivergedError(f"At t = {failure.time:.6g} the trigger of an event is not finite at {before}. {_DOMAIN}.")
    fault, index = Fault.read(failure.cause)
    rules = scenario.system.rules
    event = f"the event `{rules.events[index].name}`"
    level = rules.events[index].level
    if fault is Fault.ENDLESS and level and level in rules.opposites:
        other = next(one.name for side in rules.opposites[level] for one in rules.on(side) if one.resets)
        return SolveError(
            f"At t = {failure.time:.6g} the events `{rules.events[index].name}` and `{other}` chatter: they share one "
            f"level, and set each other off without end, at {before}. Move their levels apart, as a thermostat's "
            "are, or write the switch into the drift, as in where(x < 0, a, b).",
            failure.code,
        )
    what = {
        Fault.NEGATIVE_RATE: f"the rate of {event} is negative or not finite, at {before}. Guard it with max(…, 0)",
        Fault.NOT_FINITE: f"{event} resets a path from {before} to a value that is not finite. {_DOMAIN}",
        Fault.OUTSIDE: f"{event} resets a path to {after}, which is outside a reflecting wall. "
        "Keep the new value inside with min() or max()",
        Fault.ENDLESS: f"{event} fires without end, at {before}: the limit is {limit:,} firings on one path, and "
        f"{BURST * limit:,.0f} in a burst. Make its reset move the path clear of its level, or cap its rate. To hold "
        "a path at a level use a reflecting wall, and to end a series of bounces add an event that stops it",
    }[fault]
    return SolveError(f"At t = {failure.time:.6g} {what}.", failure.code)


def undefined_at_start(scenario: Scenario, points: Array, coefficients: Array) -> DivergedError:
    """`coefficients` are those of the system at the d×n `points`."""
    bad = ~np.isfinite(coefficients)
    system = scenario.system
    share = bad.any(axis=0).mean()
    part = _part(scenario, int(np.argmax(bad.any(axis=1))))
    return DivergedError(
        f"At t = {scenario.request.start_time:.6g} {part} is not finite on {share:.1%} of the initial law. "
        f"{_origins(points[: system.dimension, bad.any(axis=0)], scenario)} {_DOMAIN}, or move the initial law."
    )


def _cause(failure: PathError, scenario: Scenario, origin: Array) -> tuple[str, str]:
    system = scenario.system
    size = scenario.system.dimension
    state = failure.before[:size]
    values = system.values(failure.time, origin[:, None], np.ones(1))
    coefficients = system.coefficients(state[:, None], values)[:, 0]
    scales = scenario.probe.scales
    fastest = int(np.argmax(np.nan_to_num(np.abs(coefficients[:size]) / scales, nan=0)))
    if isinstance(failure, BudgetError):
        return (
            f"`{system.names[fastest]}` changes too fast for the step to follow",
            "If the equation is stiff, set `integrator` to `implicit`. Or cap the rate with min() or max()",
        )
    if failure.stalled and _is_at_a_pole(scenario, state, origin, values):
        return (
            f"a path falls into a pole of the drift of `{system.names[fastest]}`, at {_place(state, scenario)}, "
            "and the equation does not say what happens next",
            "If paths should end there, put an absorbing wall just short of the pole, under `boundaries`. "
            "Or soften the division with max(), or use an earlier last time",
        )
    if failure.stalled or (np.abs(state) > 1e6 * scales).any() or np.isinf(failure.after[:size]).any():
        return (
            f"`{system.names[int(np.argmax(np.abs(state) / scales))]}` grows without bound",
            "Use an earlier last time, keep the initial law away from there, or cap the growth with min() or max()",
        )
    if system.rules.events and np.isfinite(coefficients).all():
        return f"the equation or a trigger is not finite just past {_place(state, scenario)}", _DOMAIN
    undefined = ~np.isfinite(coefficients if not np.isfinite(coefficients).all() else failure.after[:size])
    return (
        f"{_part(scenario, int(np.argmax(undefined)))} is not finite at or just past {_place(state, scenario)}",
        f"{_DOMAIN}, or use an earlier last time",
    )


def _is_at_a_pole(scenario: Scenario, state: Array, origin: Array, values: Array) -> bool:
    system = scenario.system
    divisors = [node for node in pole_factors([*system.drift, *system.amplitudes]) if node.rank == VARYING]
    now, first = np.abs(system.program(divisors)(np.c_[state, origin], values)).T
    return bool((now < _AT_A_POLE * first).any())


def _part(scenario: Scenario, row: int) -> str:
    """Names a row of the system's coefficients."""
    system = scenario.system
    if row < system.dimension:
        return f"the drift of `{system.names[row]}`"
    return f"the diffusion of `{system.names[system.varying_rows[row - system.dimension]]}`"


def _place(state: Array, scenario: Scenario) -> str:
    entries = [f"{name} = {value:.4g}" for name, value in zip(scenario.system.names, state, strict=True)]
    return ", ".join(entries[: 2 * _SHOWN]) + ", …" * (len(entries) > 2 * _SHOWN)


def _origins(origins: Array, scenario: Scenario) -> str:
    """The states in which the failed paths' starts were least usual come first."""
    mean, covariance = scenario.start.moments()
    spreads = np.sqrt(np.diag(covariance))
    scores = (origins.mean(axis=1) - mean) / np.where(spreads > 0, spreads, np.inf)
    entries = []
    for state in np.argsort(-np.abs(scores), kind="stable")[:_SHOWN]:
        low, high = (f"{value:.4g}" for value in (origins[state].min(), origins[state].max()))
        entry = f"{scenario.system.names[state]} = {low if low == high else f'{low} to {high}'}"
        if abs(score := scores[state]) > _UNUSUAL:
            entry += f" ({abs(score):.1f} standard deviations {'below' if score < 0 else 'above'} its mean)"
        entries.append(entry)
    who = "The first path to fail" if origins.shape[1] == 1 else "The first paths to fail"
    return f"{who} began at {', '.join(entries)}{', …' * (len(mean) > _SHOWN)}."
