"""Which states noise renews, and which are labels or counts."""

from collections.abc import Iterable

import numpy as np

from proxflow.expressions.graph import uses
from proxflow.laws.initial import ParticleStart, outline
from proxflow.models.system import System
from proxflow.requests.scenario import Scenario

_MOST_LABELS = 64
"""Distinct values among given points, up to which a state is taken for a label."""


def unreached_states(scenario: Scenario) -> list[int]:
    """The uncertain states that neither noise nor jumps reach, such as an unknown parameter or a model's number."""
    system = scenario.system
    jumping = {state for event in system.rules.events for state in event.resets if system.rules.is_random}
    uncertain = np.flatnonzero(np.diag(scenario.start.moments()[1])).tolist()
    return sorted(set(uncertain) - set(_fed_by(_noisy(system) | jumping, system)))


def continuous_states(scenario: Scenario, given: bool = False) -> list[int]:
    """Those whose law has a spread between its values. The others label a path, or count something.

    Given points are the law itself, with nothing between them, unless they are marked as draws or `given` counts them.
    """
    system, start = scenario.system, scenario.start
    if isinstance(start, ParticleStart):
        many = np.array([len(np.unique(row)) > _MOST_LABELS and (row % 1).any() for row in start.points.T])
        spread = many & (given or bool(scenario.start_error))
    else:
        spread = outline(start).covariances.any(axis=(0, 1))
    drawn = {state for one in system.rules.events for state, new in one.resets.items() if uses([new], one.uniforms)}
    # A drift turns the random time of a jump into a random distance.
    drifting = {i for i, f in enumerate(system.drift) if system.rules.rated and not f.is_number(0)}
    return _fed_by(_noisy(system) | drawn | drifting | set(np.flatnonzero(spread).tolist()), system)


def _noisy(system: System) -> set[int]:
    return {state for state, row in enumerate(system.diffusion) if not all(g.is_number(0) for g in row)}


def _fed_by(sources: Iterable[int], system: System) -> list[int]:
    """These states, and those that the drift passes them on to."""
    reached = set(sources)
    while fed := {
        i for i, f in enumerate(system.drift) if i not in reached and uses([f], [system.states[j] for j in reached])
    }:
        reached |= fed
    return sorted(reached)
