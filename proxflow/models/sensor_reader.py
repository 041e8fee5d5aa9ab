"""Reads a sensor, and checks each of its rows against its laws."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from api_schemas import reading_laws as schemas
from api_schemas.base import suggest
from api_schemas.checked_array import CheckedArray
from api_schemas.observations import Observations
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import CONSTANT, UNIFORM, VARYING, Node, uses
from proxflow.laws.covariances import checked
from proxflow.models.reading_laws import LAWS, Binomial, Normal, TruncatedNormal
from proxflow.models.scope import Scope
from proxflow.models.sensor import GaussianErrors, Law, LogLikelihoodErrors, NamedErrors, Sensor

Place = tuple[str | int, ...]
_NUMBERS_AT_ONCE = 2**20
"""Of the covariances that are checked together."""


def read_sensor(given: Observations, place: Place, scope: Scope) -> Sensor:
    reader = _Reader(given, place, scope)
    errors = reader.laws() if given.laws else reader.gaussian() if given.function else reader.written()
    centres = [getattr(law, "mean", "") for law in given.laws or ()] or given.function or [""] * given.width
    labels = given.names or [str(one) or law.type for one, law in zip(centres, given.laws or (), strict=False)]
    return Sensor(
        field=".".join(map(str, place)),
        name=given.name,
        times=reader.times,
        values=reader.values,
        labels=labels or list(map(str, centres)),
        centres=list(map(str, centres)),
        states=scope.states,
        symbols=reader.symbols,
        known=reader.known,
        errors=errors,
        gate=given.gate,
        before_events=given.before_events,
        resets=reader.resets(),
    )


class _Reader:
    """Reads one sensor's expressions, with its known columns as further names."""

    def __init__(self, given: Observations, place: Place, scope: Scope) -> None:
        self._given = given
        self._place = place
        self._scope = scope
        self.times = np.array(given.times)
        self.values = _table(given.values, given.width)
        for row, column in np.argwhere(np.abs(self.values) > 1e140)[:1].tolist():
            raise self._refusal("Must be smaller than 1e140. Use other units.", "values", row, column, row=row)
        self._is_given = ~np.isnan(self.values)
        self.symbols = [scope.graph.time, scope.graph.middle, *scope.free]
        self.known = np.column_stack([self.times] * 2 + [np.full(len(self.times), x) for x in scope.free.values()])
        self._local: dict[str, Node] = {}
        for name, column in (given.columns or {}).items():
            self._declare(name, np.array(column, float), "columns", name)

    def gaussian(self) -> GaussianErrors:
        given = self._given
        assert given.function
        function = [self._read(text, "function", index) for index, text in enumerate(given.function)]
        entries = {(i, j): self._read(text, "covariance", *place) for i, j, text, place in self._covariance_entries()}
        for index, node in enumerate(function):
            self._check_columns([node, entries[index, index]], self._is_given[:, index])
        return self._with_covariance(function, entries, self._periods())

    def laws(self) -> NamedErrors | GaussianErrors:
        """Normal laws alone are Gaussian errors, which more filters take."""
        laws = [self._law(index, law) for index, law in enumerate(self._given.laws or ())]
        if any(law.kind is not Normal for law in laws):
            return NamedErrors(laws)
        variances = {(index, index): law.fields[1] ** 2 for index, law in enumerate(laws)}
        return self._with_covariance([law.fields[0] for law in laws], variances, np.zeros(len(laws)))

    def written(self) -> LogLikelihoodErrors:
        names = self._given.names
        text = self._given.log_likelihood
        assert names and text is not None
        for index, name in enumerate(names):
            self._declare(name, self.values[:, index], "names", index)
        node = self._read(text, "log_likelihood")
        for index, name in enumerate(names):
            if not uses([node], [self._local.pop(name)]):
                raise self._refusal(f"`log_likelihood` does not use '{name}'.", "names", index)
        self._check_columns([node], np.asarray(self._is_given.all(axis=1)))
        return LogLikelihoodErrors(node)

    def resets(self) -> dict[int, Node]:
        names = self._scope.names
        resets = {}
        for name, text in (self._given.then or {}).items():
            if name not in names:
                raise self._refusal(f"'{name}' is not a state.{suggest(name, names)}", "then", name)
            resets[names.index(name)] = self._read(text, "then", name)
        self._check_columns(list(resets.values()), np.ones(len(self.times), bool))
        return resets

    def _law(self, index: int, given: schemas.ReadingLaw) -> Law:
        kind = LAWS[given.type]
        fields = vars(given)
        rows = self._is_given[:, index]
        if isinstance(given, schemas.NormalReading) and (given.lower, given.upper) != (None, None):
            ends = {"lower": -np.inf, "upper": np.inf}
            kind = TruncatedNormal
            fields = fields | {name: end for name, end in ends.items() if fields[name] is None}
        nodes = {name: self._read(fields[name], "laws", index, name) for name in kind.ranges}
        self._check_columns(list(nodes.values()), rows)
        known = {name: self._by_row([node])[0] for name, node in nodes.items() if node.rank < VARYING}
        for name, found in known.items():
            for row in _first(rows & ~kind.ranges[name].holds(found)):
                detail = f"Must be {kind.ranges[name].text}, and is {found[row]:.10g}."
                raise self._refusal(detail, "laws", index, name, row=None if nodes[name].rank == CONSTANT else row)
        self._check_values(index, given.type, kind, known)
        return Law(kind, list(nodes.values()))

    def _check_values(self, index: int, name: str, kind: Any, known: dict[str, Array]) -> None:
        values = self.values[:, index]
        needs = {kind.support.text: kind.support.holds(values)}
        if kind is Binomial and "trials" in known:
            needs["at most `trials`"] = values <= np.rint(known["trials"])
        if kind is TruncatedNormal:
            needs["from `lower` to `upper`"] = (values >= known.get("lower", values)) & (
                values <= known.get("upper", values)
            )
        for need, holds in needs.items():
            for row in _first(self._is_given[:, index] & ~holds):
                detail = f"Is {values[row]:.10g}, but a value of this {name} law must be {need}. A gap is null."
                raise self._refusal(detail, "values", row, index, row=row)

    def _covariance_entries(self) -> Iterator[tuple[int, int, Any, Place]]:
        """The row, column, text and place of each."""
        given: Any = self._given.covariance
        for i in range(self._given.width):
            if not isinstance(given, list):
                yield i, i, given, ()
            elif isinstance(given[i], list):
                yield from ((i, j, entry, (i, j)) for j, entry in enumerate(given[i]))
            else:
                yield i, i, given[i], (i,)

    def _with_covariance(
        self, function: list[Node], entries: dict[tuple[int, int], Node], periods: Array
    ) -> GaussianErrors:
        numbers = np.zeros((len(function), len(function)))
        for place, node in entries.items():
            numbers[place] = node.value if node.rank == CONSTANT else 0
        changing = {place: node for place, node in entries.items() if node.rank > CONSTANT}
        errors = GaussianErrors(function, numbers, changing, periods)
        if not changing:
            return GaussianErrors(function, self._checked(numbers[None])[0], {}, periods)
        if not errors.depends_on_states:
            self._check_covariances(errors)
        elif any(numbers[index, index] <= 0 and (index, index) not in changing for index in range(len(function))):
            detail = "Depends on the states, so no variance may be 0 or less. Give an exact reading its own sensor."
            raise self._refusal(detail, "covariance")
        return errors

    def _check_covariances(self, errors: GaussianErrors) -> None:
        """Of each row, for the values that it gives."""
        step = max(_NUMBERS_AT_ONCE // errors.covariance.size, 1)
        for first in range(0, len(self.times), step):
            rows = slice(first, first + step)
            stack = errors.covariances(self._by_row(list(errors.entries.values()), rows)).T
            given = self._is_given[rows]
            self._checked(np.where(given[:, :, None] & given[:, None], stack, 0), first)

    def _checked(self, stack: Array, first_row: int | None = None) -> Array:
        def refuse(detail: str, index: int) -> RequestError:
            field = "laws" if self._given.laws else "covariance"
            return self._refusal(detail, field, row=None if first_row is None else first_row + int(index))

        variances = np.abs(stack.diagonal(0, 1, 2))
        for index in _first(
            ~(np.abs(stack) < 1e280).all(axis=(1, 2)) | ((variances > 0) & (variances < 1e-280)).any(1)
        ):
            raise refuse("Must be finite, with variances from 1e-280 to 1e280, or 0 for an exact reading.", index)
        return checked(stack, refuse)

    def _periods(self) -> Array:
        periods = np.zeros(self._given.width)
        for index, text in enumerate(self._given.periods or ()):
            if text is not None:
                node = self._read(text, "periods", index)
                if node.rank != CONSTANT or not 0 < node.value < np.inf:
                    raise self._refusal("Must be null, or a constant above zero.", "periods", index)
                periods[index] = node.value
        return periods

    def _check_columns(self, nodes: Sequence[Node], rows: Array) -> None:
        """That these rows have the columns that the nodes use."""
        for name, symbol in self._local.items():
            missing = rows & np.isnan(self.known[:, self.symbols.index(symbol)])
            for row in _first(missing) if missing.any() and uses(nodes, [symbol]) else ():
                detail = "Is missing, and its row needs it. Fill it in, or make the row's value null too."
                raise self._refusal(detail, "columns", name, row, row=row)

    def _declare(self, name: str, column: Array, *place: str | int) -> None:
        if self._scope.knows(name):
            raise self._refusal(f"'{name}' is already a name in the model. Choose another.", *place)
        self._local[name] = self._scope.graph.symbol(UNIFORM)
        self.symbols.append(self._local[name])
        self.known = np.column_stack([self.known, column])

    def _read(self, text: str | float, *place: str | int) -> Node:
        return self._scope.read(text, *self._place, *place, local=self._local)

    def _by_row(self, nodes: Sequence[Node], rows: slice = slice(None)) -> Array:
        return Table(self.symbols, nodes)(self.known[rows].T)

    def _refusal(self, detail: str, *place: str | int, row: int | None = None) -> RequestError:
        sensor = f"of `{self._given.name}` " if self._given.name else ""
        where = "" if row is None else f" It is row {row} {sensor}(counting from 0), at t = {self.times[row]:.10g}."
        return RequestError.at(detail + where, *self._place, *place)


def _table(rows: list[list[float | None]], width: int) -> Array:
    """A lone null stands for a whole row. NumPy reads one long list far faster than many short ones."""
    if isinstance(rows, CheckedArray):
        return np.array(np.broadcast_to(rows.array, (len(rows), width)), order="C")
    entries = list(chain.from_iterable(rows))
    if len(entries) < len(rows) * width:
        entries = [entry for row in rows for entry in row * (width // len(row))]
    return np.array(entries, float).reshape(len(rows), width)


def _first(flags: Array | np.bool) -> list[int]:
    """The first index at which they hold, if there is one."""
    return np.flatnonzero(flags)[:1].tolist()
