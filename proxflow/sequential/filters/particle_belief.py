"""What the particle filter holds between two of its steps."""

from dataclasses import dataclass

import numpy as np

from proxflow.sequential.filters.paths import PathBelief
from proxflow.sequential.particles.cloud import Cloud
from proxflow.sequential.particles.genealogy import Genealogy
from proxflow.sequential.particles.tempering import Draws
from proxflow.sequential.readings import Reading

MOST_RERUN = 64
"""The most readings through which paths are run again from the start."""


@dataclass(frozen=True)
class ParticleBelief(PathBelief):
    """Weighted paths with their genealogy, and what a remedy for degeneracy needs of their past."""

    genealogy: Genealogy
    log: float = 0.0
    """The log likelihood of the readings so far."""
    before: Cloud | None = None
    """The cloud at the start of the interval that has just ended."""
    readings: tuple[Reading, ...] = ()
    """The latest readings that it has taken in, up to one more than `MOST_RERUN`."""
    starts: Draws | None = None
    """The draws that made the first ancestors, where they are known."""
    checked_at: float = np.inf
    """The genealogy's `effective_ancestors` when the paths were last checked for impoverishment."""

    @property
    def cloud(self) -> Cloud:
        return Cloud(self.particles, self.genealogy, self.log)

    def of_cloud(self, cloud: Cloud, starts: Draws | None) -> "ParticleBelief":
        return self.changed(**cloud._asdict(), law=None, arrival=None, starts=starts)

    def readings_with(self, *later: Reading) -> tuple[Reading, ...]:
        return (*self.readings, *later)[-MOST_RERUN - 1 :]
