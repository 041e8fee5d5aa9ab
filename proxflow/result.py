"""What a run returns."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from api_schemas.queries import PlotKind
from proxflow.laws.gaussians import Mixture
from proxflow.laws.history import History
from proxflow.laws.marginals import Marginal
from proxflow.outputs.formats.csv import CsvTable, write_csv
from proxflow.outputs.formats.json import write_json
from proxflow.outputs.formats.npz import NpzSource, read_npz, write_npz
from proxflow.outputs.solution import Curve, Estimate, EventRecord, ObservationRecord, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "CsvTable",
    "Curve",
    "Estimate",
    "EventRecord",
    "History",
    "Marginal",
    "Mixture",
    "ObservationRecord",
    "Result",
]


class Result(Solution):
    """The law at T output times, as N weighted points in d states. NaN stands for JSON's null."""

    def to_json(self) -> bytes:
        return write_json(self)

    def to_npz(self) -> bytes:
        return write_npz(self)

    def to_csv(self, table: CsvTable = "points") -> bytes:
        """`points` has a row for each time and particle, and `summary` one for each time."""
        return write_csv(self, table)

    def plot(self, kind: PlotKind = "cloud") -> "Figure":
        """A Matplotlib figure of the `cloud`, the `marginals`, the `moments`, the `events` or the `timings`."""
        from proxflow.plots import figure

        return figure(self, kind)

    @staticmethod
    def from_npz(source: NpzSource | str | Path) -> "Result":
        """Opens what `to_npz` wrote, in this release or an earlier one, given as bytes, a file or a path."""
        return Result(**vars(read_npz(Path(source).read_bytes() if isinstance(source, str | PathLike) else source)))
