"""Reads what has happened to paths from their rows."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import Node
from proxflow.paths.stepper import Stepper


class Tally(NamedTuple):
    """The counts, times and records of events on each path. Where a property has rows, there is one for each event."""

    stepper: Stepper
    state: Array

    @property
    def counts(self) -> Array:
        return self._rows(list(self.stepper.ledger.counts.values()))

    @property
    def first_times(self) -> Array:
        """NaN for never."""
        return np.where(self.counts > 0, self._rows(list(self.stepper.ledger.firsts.values())), np.nan)

    @property
    def moving(self) -> Array:
        ledger = self.stepper.ledger
        return (
            self.state[ledger.row(ledger.moving)] > 0
            if ledger.moving in ledger.rows
            else np.ones(self.state.shape[1], bool)
        )

    @property
    def resets(self) -> Array:
        """How often each path has been reset."""
        return self.counts[[bool(event.resets) for event in self.stepper.system.rules.events]].sum(axis=0)

    @property
    def observed(self) -> Array:
        """The rows for `System.observer`."""
        points = self.state[: self.stepper.system.dimension]
        extremes = self._rows(list(self.stepper.ledger.extremes.values()))
        return np.vstack([points, self.counts > 0, extremes]) if self.stepper.ledger.rows else points

    @property
    def memory(self) -> Array:
        """The rows of the extremes and the records."""
        return self._rows(self.stepper.ledger.memory)

    def recorded(self, event: int, key: Hashable) -> Array:
        """NaN where the event with this index has not fired."""
        rows = list(self.stepper.ledger.records.values())[event]
        return np.where(self.counts[event] > 0, self._rows([rows[key]])[0], np.nan)

    def _rows(self, symbols: list[Node]) -> Array:
        """They lie together."""
        first = self.stepper.ledger.row(symbols[0]) if symbols else 0
        return self.state[first : first + len(symbols)]
