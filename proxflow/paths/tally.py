"""Reads what has happened to paths from their rows."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import Node
from proxflow.paths.stepper import Stepper


class Tally(NamedTuple):
    """Where a property has rows, there is one for each event."""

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
        return np.vstack([points, self.counts > 0]) if self.stepper.ledger.counts else points

    def _rows(self, symbols: list[Node]) -> Array:
        """They lie together."""
        first = self.stepper.ledger.row(symbols[0]) if symbols else 0
        return self.state[first : first + len(symbols)]
