"""What a run returns."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from api_schemas.comparison import Comparison
from api_schemas.queries import PlotKind
from api_schemas.result import (
    Curve,
    Estimate,
    EventRecord,
    Examples,
    FitRecord,
    History,
    ObservationRecord,
    Recorded,
    RegionRecord,
    Sensitivity,
    Slope,
)
from proxflow.common.files import expanded, write_whole
from proxflow.comparison import compare
from proxflow.comparison.sides import job_side, own_side, point_side
from proxflow.errors import RequestError
from proxflow.laws.gaussians import Mixture
from proxflow.laws.marginals import Marginal
from proxflow.outputs.formats.csv import CsvTable, write_csv
from proxflow.outputs.formats.html import write_html
from proxflow.outputs.formats.json import write_json
from proxflow.outputs.formats.labelled import FrameTable, to_dataset, to_frame
from proxflow.outputs.formats.npz import NpzSource, read_npz, write_npz
from proxflow.outputs.solution import Solution, When
from proxflow.requests.reading import RequestLike
from proxflow.requests.series import with_estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from proxflow.plots.order import States, Times

__all__ = [
    "Comparison",
    "CsvTable",
    "Curve",
    "Estimate",
    "EventRecord",
    "Examples",
    "FitRecord",
    "History",
    "Marginal",
    "Mixture",
    "ObservationRecord",
    "Recorded",
    "RegionRecord",
    "Result",
    "Sensitivity",
    "Slope",
]


class Result(Solution):
    """The law at T output times, as N weighted points in d states. NaN stands for JSON's null."""

    def as_request(self, request: RequestLike) -> dict[str, Any]:
        """The request of a fit, with the estimates as its parameters and no `fit`. A result holds no request."""
        return with_estimates(request, self.fitted().estimate)

    def compare(self, other: Any, time: When | None = None, states: str | Iterable[str] | None = None) -> Comparison:
        """With another result, or with n×d observed points, at an output time: by default the last."""
        if isinstance(other, Mapping) and len(other) == 1:
            other = other.get("points", other.get("job"))
        if isinstance(other, str | Mapping | None):
            raise RequestError.at("Needs a `Result`, or points. For a job's id, use the client's `compare`.", "with")
        if isinstance(other, Solution):
            return compare(own := own_side(self, time, states), job_side(other, own))
        return compare(own := own_side(self, time, states, other), point_side(other, own))

    def to_json(self) -> bytes:
        return write_json(self)

    def to_npz(self) -> bytes:
        return write_npz(self)

    def to_csv(self, table: CsvTable = "points") -> bytes:
        """`points` has a row for each time and particle, and `summary` one for each time.

        `fit` has one for each fitted parameter, and `draws` one for each draw of their posterior.
        """
        return write_csv(self, table)

    def to_pandas(self, table: FrameTable = "summary") -> Any:
        """A DataFrame by time or date: the `summary`, the `points`, the `history` or the `observations`.

        `fit` has a row for each fitted parameter, and `draws` one for each draw of their posterior.
        """
        return to_frame(self, table)

    def to_xarray(self) -> Any:
        """A Dataset whose arrays are labelled by time, particle and state."""
        return to_dataset(self)

    def save(self, path: str | Path, table: CsvTable = "points") -> None:
        """As .npz, which `from_npz` opens again, as .json, or one `table` as .csv."""
        writers = {".npz": self.to_npz, ".json": self.to_json, ".csv": lambda: self.to_csv(table)}
        if (suffix := (path := expanded(path)).suffix.lower()) not in writers:
            detail = "The name must end in .npz, .json or .csv. For a picture, use plot().savefig(path)."
            raise RequestError.at(detail, "path")
        write_whole(path, [writers[suffix]()])

    def plot(
        self,
        kind: PlotKind = "cloud",
        *,
        states: "States | None" = None,
        times: "Times | None" = None,
        ax: Any = None,
    ) -> "Figure":
        """A figure of the `cloud`, `density`, `marginals`, `moments`, `residuals`, `events`, `examples`, `recorded`,
        `regions`, `entropy` (or `free_energy`), `fit` or `timings`.

        `states` are taken two by two where a panel shows a pair. `ax` holds your own Matplotlib axes, one for each.
        """
        from proxflow.plots import figure

        return figure(self, kind, states=states, times=times, ax=ax)

    def _repr_html_(self) -> str:
        return write_html(self)

    @staticmethod
    def from_npz(source: NpzSource | str | Path) -> "Result":
        """Opens what `to_npz` wrote, in this release or an earlier one, given as bytes, a file or a path."""
        data = expanded(source).read_bytes() if isinstance(source, str | os.PathLike) else source
        return Result(**vars(read_npz(data)))
