"""Sorts the states by kind: those that noise never reaches, and those that are continuous and no labels or counts."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import uses
from proxflow.laws.copula import CopulaStart
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import JoinedStart, ParticleStart, SampledStart, Start, outline
from proxflow.requests.scenario import Scenario

_MOST_LABELS = 64
"""Distinct values among given points, up to which a state is taken for a label."""


def unreached_states(scenario: Scenario) -> list[int]:
    """The uncertain states that neither noise nor jumps reach, such as an unknown parameter or a model's number."""
    system = scenario.system
    jumping = {state for event in system.rules.events for state in event.resets if system.rules.is_random}
    uncertain = np.flatnonzero(np.diag(scenario.start.moments()[1])).tolist()
    return sorted(set(uncertain) - set(system.fed_by(jumping)))


def continuous_states(scenario: Scenario, given: bool = False) -> list[int]:
    """The states whose law has a spread between its values. The others label a path, or count something.

    Given points are the law itself, with nothing between them, unless they are marked as draws or `given` counts them.
    """
    system = scenario.system
    spread = _has_spread(scenario.start, given or bool(scenario.start_error))
    drawn = {state for one in system.rules.events for state, new in one.resets.items() if uses([new], one.uniforms)}
    # A drift turns the random time of a jump into a random distance.
    drifting = {i for i, f in enumerate(system.drift) if system.rules.rated and not f.is_number(0)}
    found = system.fed_by(drawn | drifting | set(np.flatnonzero(spread).tolist()))
    resets = [reset for one in scenario.sensors for reset in one.resets.items()]
    resets += [reset for one in system.rules.events for reset in one.resets.items()]
    while copies := {state for state, new in resets if state not in found and system.slopes_of(new).keys() & found}:
        found = system.fed_by({*found, *copies})
    return found


def _has_spread(start: Start, are_draws: bool) -> Array:
    if isinstance(start, ParticleStart):
        return np.array([len(np.unique(row)) > _MOST_LABELS and (row % 1).any() for row in start.points.T]) & are_draws
    if isinstance(start, SampledStart):
        return _has_spread(start.draws, True)
    if isinstance(start, CopulaStart):
        return _has_spread(start.marginals, are_draws)
    if isinstance(start, JoinedStart):
        spread = _has_spread(start.base, are_draws)
        spread[start.states] = _has_spread(start.added, are_draws)
        return spread
    spread = np.array(outline(start).covariances.any(axis=(0, 1)))
    spread[start.discrete if isinstance(start, IndependentStart) else []] = False
    return spread
