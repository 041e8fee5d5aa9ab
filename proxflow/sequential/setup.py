"""What a run is given besides its scenario."""

from collections.abc import Sequence
from typing import NamedTuple

from proxflow.common.run import Run
from proxflow.paths.planning.scheme import Scheme


class Setup(NamedTuple):
    """How one run of a filter is to go."""

    run: Run
    schemes: Sequence[Scheme] = ()
    """The schemes of an earlier run. With these there is no pilot."""
    strict: bool = False
    """Whether to raise UnsuitedError as soon as another filter would do better."""
    likelihood_only: bool = False
    """Whether only the likelihood is wanted."""
    history: bool = True
    predicts: bool = True
    """Whether each reading's prediction is wanted, as it is to tell a lost track."""
