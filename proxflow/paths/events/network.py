"""Recognises a reaction network, which `kernels.gillespie` can run."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Assembler
from proxflow.expressions.graph import CONSTANT, uses
from proxflow.kernels.machine import Network
from proxflow.models.system import System
from proxflow.paths.events.ledger import Ledger
from proxflow.paths.events.step import BURST

NO_CHANGES = np.empty((0, 0))


def stoichiometry(system: System) -> Array:
    """What each event adds to each state. It is empty unless that is all that ever happens, at rates of the states."""
    rules = system.rules
    if not system.is_pure_jump or rules.stops or rules.mirrors or rules.periods or rules.extremes:
        return NO_CHANGES
    changes = np.zeros((len(rules.events), len(system.states)))
    for index, event in enumerate(rules.events):
        if event.rate is None or event.records or uses([event.rate], system.uniform):
            return NO_CHANGES
        for state, value in event.resets.items():
            if value.op != "add" or value.args[0].rank != CONSTANT or value.args[1] is not system.states[state]:
                return NO_CHANGES
            changes[index, state] = value.args[0].value
    return changes


def network_of(system: System, ledger: Ledger, changes: Array, assembler: Assembler, first_rate: int) -> Network:
    """The registers from `first_rate` on must be reserved, one for each event."""
    if not len(changes):
        return Network(assembler.write({}), 0, changes, 0, 0, 0, 0.0, 0.0, 0.0, 0.0)
    rules = system.rules
    rates = [event.rate for event in rules.events if event.rate is not None]
    return Network(
        code=assembler.write(dict(enumerate(rates, first_rate))),
        first_rate=first_rate,
        changes=changes,
        seed=ledger.row(ledger.seed),
        clock=ledger.row(ledger.clock),
        recent_firings=ledger.row(ledger.recent_firings),
        choice_counter=ledger.first_counter("choice"),
        clock_counter=ledger.first_counter("clock"),
        drain=float(rules.most_firings / (rules.span or 1)),
        burst=float(BURST * rules.most_firings),
    )
