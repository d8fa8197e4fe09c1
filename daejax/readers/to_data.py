"""The chosen columns of a table as `Data`, one record for each experiment."""

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from daejax.data.time_series import Data
from daejax.errors import DataError, listing
from daejax.readers.columns import times
from daejax.readers.columns.cells import is_value
from daejax.readers.columns.numbers import read_numbers, warn_of_codes
from daejax.readers.headings import Key, matches
from daejax.readers.options import Number, Request
from daejax.readers.row_selection import matching_rows, rows_by_label
from daejax.readers.table import Column, Table, first

_TIME_HEADINGS = ("time", "t", "timestamp", "datetime", "date")


def to_records(table: Table, request: Request, *, from_file: bool) -> dict[str, Data]:
    """One `Data` for each experiment, by its label in order of appearance, or else under `""`.

    Args:
        from_file: Whether to refuse times such as 45301.5, which a file may hold in place of dates.

    Raises:
        DataError: With the column, the row and the remedy.
    """
    table.require(request.keys)
    table = _chosen_rows(table, request)
    clock = t = None
    if request.dt is None:
        table, clock = _timed_rows(table, request)
        t = times.read_times(clock, table, request, from_file=from_file)
    elif table.empty_rows:
        raise DataError(
            f"There is no sample in {table.place(table.empty_rows[0])}, and dt cannot tell whether "
            "time passes there. Write NaN in its cells if it does, and otherwise give "
            f"skip_rows={list(table.empty_rows[:10])}."
        )
    else:
        unused = ("time_column_unit", "date_format", "dayfirst", "timezone", "origin")
        request.warn_of_unused("dt takes the place of a time column", *unused)
    samples = _Samples(table, request, _read_values(table, request), clock, t)
    groups = rows_by_label(table, request.experiment)
    return {name: samples.record(rows) for name, rows in groups.items()}


@dataclass(frozen=True)
class _Samples:
    """The converted columns of a whole table, from which each experiment takes its rows."""

    table: Table
    request: Request
    values: dict[Key, np.ndarray]
    clock: Column | None
    t: Any

    def record(self, rows: np.ndarray) -> Data:
        request = self.request
        t, rows = self._times(rows)

        def inputs(keys: Any) -> np.ndarray | None:
            return _stack([self._input(key, j, rows, t) for j, key in enumerate(keys)])

        outputs = [self._at(key, rows) for key in request.outputs.keys]
        variances = zip(request.y_var, outputs, strict=False)
        return Data(
            t,
            _stack(outputs),
            inputs(request.inputs.keys),
            hold=request.hold,
            u_derivatives=[inputs(order) for order in request.u_derivatives],
            y_var=_stack([self._variance(key, rows, y) for key, y in variances]),
            constants={name: self._constant(key, rows) for name, key in request.constants.items()},
            outputs=request.outputs.names or None,
            inputs=request.inputs.names or None,
        )

    def _at(self, key: Key, rows: np.ndarray) -> np.ndarray:
        return self._taken(self.values[key], rows)

    def _taken(self, column: Any, rows: np.ndarray) -> Any:
        is_whole = self.request.experiment is None and not self.request.sort
        return column if is_whole else column[rows]

    def _times(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times of an experiment, and its rows in their order."""
        if self.clock is None:
            dt = self._constant(self.request.dt, rows)
            if not (isinstance(dt, Real) and 0 < float(dt) < np.inf):
                raise DataError(f"dt is {dt!r}. Give a positive number, or a column that has one.")
            return np.arange(len(rows)) * float(dt), rows
        t = self._taken(self.t, rows)
        if isinstance(t, pd.DatetimeIndex):
            t = times.elapsed(t, self.clock.take(rows), self.request)
        if self.request.sort:
            order = np.argsort(t, kind="stable")
            return t[order], rows[order]
        if (k := first(np.diff(t) < 0)) is not None:
            raise self.clock.fault(
                rows[k + 1],
                f", so time goes back from {self.clock.cells.iloc[rows[k]]}. Give sort=True if the "
                "rows are out of order, experiment if a column tells several runs apart, timezone "
                "if a clock was put back, or time=[date, clock] if a clock passes midnight.",
            )
        return t, rows

    def _input(self, key: Key, position: int, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        u, fill = self._at(key, rows), self.request.fill
        gaps = np.isnan(u)
        if not gaps.any():
            return u
        if fill is None:
            raise self.table.column(key).fault(
                rows[first(gaps)],
                f" ({gaps.sum()} missing in all), but an input has no gaps. Fill them with "
                "fill='previous', fill='linear' or a number, such as fill=0.",
            )
        if not isinstance(fill, str):
            return np.where(gaps, fill, u)
        if self.request.is_impulse(position):
            # Between its impulses the input is zero. A neighbour's value would be one more dose.
            return np.where(gaps, 0.0, u)
        known = np.flatnonzero(~gaps)
        if not known.size:
            raise self.table.column(key).fault(
                rows[0], ", nor any value to fill from. Give fill a number, such as fill=0."
            )
        if fill == "linear":
            return np.where(gaps, np.interp(t, t[known], u[known]), u)
        return u[np.maximum.accumulate(np.where(gaps, known[0], np.arange(len(u))))]

    def _variance(self, key: str | Number, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        if isinstance(key, Number):
            return np.full(len(rows), key.value)
        variance = self.values[key][rows]
        if (k := first((variance < 0) | (np.isnan(variance) & ~np.isnan(y)))) is not None:
            raise self.table.column(key).fault(
                rows[k], ". Each measured value needs a variance that is not negative."
            )
        return variance

    def _constant(self, key: Any, rows: np.ndarray) -> Any:
        """A number as given, or the one value that a column has in an experiment."""
        if isinstance(key, Number):
            return key.value
        column, values = self.table.column(key), self.values[key]
        filled = rows[~np.isnan(values[rows])]
        if not filled.size:
            raise column.fault(rows[0], " or below. Give a number in place of the column.")
        if (k := first(values[filled] != values[filled[0]])) is not None:
            raise column.fault(
                filled[k],
                f", but {values[filled[0]]:.15g} in {column.where(filled[0])}. It must have one "
                "value in each experiment. A quantity that varies belongs in inputs or time.",
            )
        return float(values[filled[0]])


def _stack(columns: list[np.ndarray]) -> np.ndarray | None:
    return np.column_stack(columns) if columns else None


def _read_values(table: Table, request: Request) -> dict[Key, np.ndarray]:
    columns = {key: table.column(key) for key in request.numbers}
    values = {
        key: read_numbers(
            column, decimal=request.decimal, likely_decimal=table.decimal, missing=request.missing
        )
        for key, column in columns.items()
    }
    warn_of_codes(zip(columns.values(), values.values(), strict=True))
    if empty := [columns[key].name for key in request.outputs.keys if np.isnan(values[key]).all()]:
        subject, verb = ("Column", "has") if len(empty) == 1 else ("Columns", "have")
        message = f"{subject} {listing(empty)} of {table.source} {verb} no values."
        warnings.warn(message, stacklevel=2)
    return values


def _chosen_rows(table: Table, request: Request) -> Table:
    rows = matching_rows(table, request.where)
    if request.where:
        if request.dt is not None and (k := first(np.diff(rows) > 1)) is not None:
            raise DataError(
                f"where skips {table.column_at(0).where(rows[k] + 1)}, and dt cannot tell whether "
                "time passes there. Give a time column, or split the table with experiment."
            )
        table = table.take(rows)
    if not len(chosen := table.take(request.rows)):
        raise DataError(f"rows leaves none of the {len(table)} rows of {table.source}. Widen it.")
    return chosen


def _timed_rows(table: Table, request: Request) -> tuple[Table, Column]:
    """The table without the rows that have neither a time nor a sample, and its time column."""
    columns = [table.column(key) for key in request.time] or [_index(table)]
    if not request.time:
        _refuse_borrowed_time(table, columns[0], request)
    clock = times.join(*columns) if len(columns) == 2 else columns[0]
    untimed = times.absent(clock, request.missing)
    if not untimed.any():
        return table, clock
    for key in (*request.outputs.keys, *request.inputs.keys):
        if (k := first(untimed & ~times.absent(table.column(key), request.missing))) is not None:
            raise clock.fault(k, ". Give the row its time, or leave it out.")
    if untimed.all():
        raise DataError(f"There are no samples in {table.source}: {clock.name!r} is empty.")
    return table.take(~untimed), clock.take(~untimed)


def _refuse_borrowed_time(table: Table, index: Column, request: Request) -> None:
    """A missing `T` must not be read from an index named `t`."""
    for key in request.numbers:
        if isinstance(key, str) and table.column(key).name == index.name != key:
            raise DataError(
                f"{key!r} fits only the time, {index.name!r}, of {table.source}. Check the name: "
                f"the columns are {listing(table.names)}."
            )


def _index(table: Table) -> Column:
    """The time column when none is named: the index, or else a leading column of dates."""
    likely = [table.names[k] for name in _TIME_HEADINGS for k in matches(name, table.names)]
    if table.index is None:
        leading = table.column_at(0)
        if times.holds_dates(leading) and is_value(leading.cells.iloc[0]) and len(likely) < 2:
            return leading
        example = f", such as time={likely[0]!r}" if likely else ""
        raise DataError(
            f"Name the time column of {table.source}{example}, or give the step as dt. The "
            f"columns are {listing(table.names)}."
        )
    index = table.column_at(table.index)
    if likely and index.name not in likely and index.cells.dtype.kind in "iu":
        warnings.warn(
            f"The index of {table.source} is taken as the time. If the column {likely[0]!r} is "
            f"meant, give time={likely[0]!r}.",
            stacklevel=2,
        )
    return index
