"""Gillespie's direct method (1977), for a network whose events only add fixed amounts to the states.

A path waits E/Σλ for an exponential number E, and event i then fires with chance λᵢ/Σλ. The general step for events
does the same with the same random numbers, in four times the time, since it also names every way to fail.
"""

from proxflow.common.arrays import Array
from proxflow.kernels import elementary, leaps, noise, tape
from proxflow.kernels import machine as m
from proxflow.kernels.clocks import Lanes
from proxflow.kernels.jit import LANES, kernel
from proxflow.kernels.machine import Machine, Network, copy_row
from proxflow.kernels.vectors import choose

_LEAST_RATE = 1e-290
_LEAST_CLOCK = 1e-12
"""The general step has the same. They keep a wait finite, and a clock above 0 in spite of rounding."""
_NEVER = 1e300
"""It exceeds any sum of rates that is accepted."""


@kernel(apart=True)
def run(machine: Machine, work: m.Work, lanes: Lanes, noted: Array, log: Array, most_rounds: float) -> bool:
    """Takes a block through `lanes.leap`, with notes in the steps that begin at the `noted` times.

    Returns False on any fault, which the general step must then find again.
    """
    r, _, _, numbers = work
    network = machine.network
    flag = machine.rows
    clock = machine.rows + 1 + machine.noises
    end = lanes.leap[0] + lanes.leap[1]
    for k in range(LANES):
        lanes.left[k] = lanes.leap[1]
    fired = 1
    while fired:
        tape.run(network.code, r, numbers)
        log[m.ROUNDS] += 1
        if not _add_up_rates(network, r, lanes.shrink) or log[m.ROUNDS] > most_rounds:
            return False
        fired = _wait(network, r, flag, clock, lanes, end)
        if not _within_limit(network, r, flag, clock):
            return False
        _draw(network, r, flag, clock, lanes.shrink)
        _fire(network, r, clock)
        log[m.SUBSTEPS] += fired
        if len(noted):
            leaps.note(noted, r, flag, clock, lanes.states[1:], lanes.listed)
    return bool(m.is_finite(r, flag))


@kernel()
def _add_up_rates(network: Network, r: Array, total: Array) -> bool:
    """Returns whether they are all finite and not negative."""
    bad = 0
    for k in range(LANES):
        total[k] = 0
    for event in range(len(network.changes)):
        rates = r[network.first_rate + event]
        for k in range(LANES):
            total[k] += rates[k]
            bad += not 0 <= rates[k] < m.LARGEST_STATE
    return bad == 0


@kernel()
def _wait(network: Network, r: Array, flag: int, clock: int, lanes: Lanes, end: float) -> int:
    """Each lane goes on to its next firing, or else to the end, where it is flagged. Returns how many fire."""
    left = lanes.left
    total = lanes.shrink
    remaining = r[network.clock]
    flags = r[flag]
    times = r[clock]
    sizes = r[clock + 1]
    fired = 0
    for k in range(LANES):
        wait = remaining[k] / max(total[k], _LEAST_RATE)
        sizes[k] = min(wait, left[k])
        flags[k] = 0.0 if wait < left[k] else 1.0
        fired += wait < left[k]
    for k in range(LANES):
        times[k] = end - left[k]
        left[k] -= sizes[k]
    for k in range(LANES):
        remaining[k] = max(remaining[k] - sizes[k] * total[k], _LEAST_CLOCK)
    return fired


@kernel()
def _within_limit(network: Network, r: Array, flag: int, clock: int) -> bool:
    """Adds the firings to the leaky bucket that limits them."""
    recent = r[network.recent_firings]
    flags = r[flag]
    sizes = r[clock + 1]
    over = 0
    for k in range(LANES):
        drained = max(recent[k] - sizes[k] * network.drain, 0.0)
        over += (drained > network.burst) & (flags[k] == 0)
        recent[k] = drained + (1 - flags[k])
    return over == 0


@kernel()
def _draw(network: Network, r: Array, flag: int, clock: int, total: Array) -> None:
    """For the lanes that fire: a new clock, and in the last of the CLOCKS a point along the sum of the rates."""
    events, states = network.changes.shape
    flags = r[flag]
    seeds = r[network.seed]
    remaining = r[network.clock]
    fired = r[clock + 2]
    chosen = r[clock + 3]
    copy_row(r[states], fired)
    for event in range(1, events):
        counts = r[states + event]
        for k in range(LANES):
            fired[k] += counts[k]
    for k in range(LANES):
        chosen[k] = noise.uniform(seeds[k], fired[k] + network.choice_counter) * total[k] - flags[k] * _NEVER
    for k in range(LANES):
        fired[k] = noise.uniform(seeds[k], fired[k] + 1 + network.clock_counter)
    for k in range(LANES):
        fired[k] = -elementary.log(fired[k])
    choose(remaining, flags, 0.0, fired, remaining)


@kernel()
def _fire(network: Network, r: Array, clock: int) -> None:
    """On each lane, the event within whose rate its point lies."""
    events, states = network.changes.shape
    times = r[clock]
    sizes = r[clock + 1]
    fires = r[clock + 2]
    chosen = r[clock + 3]
    for event in range(events):
        rates = r[network.first_rate + event]
        counts = r[states + event]
        firsts = r[states + events + event]
        for k in range(LANES):
            fires[k] = times[k] + sizes[k]
        choose(firsts, counts, 0.0, fires, firsts)
        for k in range(LANES):
            fires[k] = 1.0 if (chosen[k] >= 0) & (chosen[k] < rates[k]) else 0.0
            chosen[k] -= rates[k]
        for k in range(LANES):
            counts[k] += fires[k]
        for state in range(states):
            values = r[state]
            change = network.changes[event, state]
            for k in range(LANES if change else 0):
                values[k] += change * fires[k]
