"""Records from CSV and other text files, Excel workbooks, Parquet files and MATLAB files."""

import os
from collections.abc import Mapping, Sequence
from typing import IO, Any

from daejax.data.time_series import Data
from daejax.readers.options import MAX_BYTES, Columns, Request, Values


def read_data(
    path: str | os.PathLike[str] | IO[Any],
    *,
    time: str | int | Sequence[str | int] | None = None,
    outputs: Columns,
    inputs: Columns = (),
    time_unit: str = "s",
    experiment: str | int | None = None,
    dt: float | str | None = None,
    hold: str | Sequence[str] | Mapping[str, str] = "zoh",
    u_derivatives: Sequence[Columns] = (),
    y_var: Values | None = None,
    constants: str | Sequence[str] | Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    rows: str | Sequence[int] | None = None,
    sort: bool = False,
    missing: Sequence[str | float] = (),
    fill: str | float | None = None,
    decimal: str | None = None,
    time_column_unit: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    origin: str | None = None,
    header: int | bool | None = None,
    skip_rows: Sequence[int] = (),
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_bytes: float = MAX_BYTES,
) -> Data | list[Data]:
    """Read the samples of one experiment from a file, or with `experiment` a list of them.

    The format, encoding, separator, header row and notation are found from the content. Where a
    file can be read in two ways, the error names the option that settles it.

    A column is given by its heading, in any letter case and without its unit, or by its position
    from 0.

    Args:
        path: A file, which may be compressed, or an open stream.
        time: The column of times, or a column of dates and one of clock times. `None` takes the
            index: a first column that has no heading or holds dates.
        outputs, inputs: Columns, or a dict from the model's names to columns.
        time_unit: The unit that dates and durations are converted to: `"ns"`, `"us"`, `"ms"`,
            `"s"`, `"min"`, `"h"`, `"d"`, `"week"` or `"year"` (365.25 days).
        experiment: A column of labels. Each label gives one `Data`, in order of appearance.
        dt: The step, or a column that holds it, where there is no time column.
        hold: How the inputs run between samples, as for `Data`.
        u_derivatives: The columns of the inputs' measured derivatives, one entry for each order.
        y_var: Known variances: a column or a number for every output, or a list or dict of them.
        constants: Columns that hold one value in each experiment, or a dict from the model's
            names to such columns or to numbers.
        where: Keeps the rows in which each given column has the value, or one in a list.
        rows: Then keeps a range of the samples, as a slice does: `"10:500"`, `":-1"`, `[10, 500]`.
        sort: Whether to order the rows by time. Otherwise a time that goes back is refused.
        missing: Words and numbers that mark a missing value, besides the usual ones.
        fill: What takes the place of a gap in an input: `"previous"`, `"linear"` or a number.
            Where no value lies on the side that is needed, the nearest one serves. Among
            impulses, both words fill in 0.
        decimal: The decimal mark, `"."` or `","`. The other may group thousands.
        time_column_unit: The unit of a time column of plain numbers, which converts them to
            `time_unit`. Otherwise they are left as they are.
        dayfirst: Whether `01/02/2024` is in February.
        date_format: A `strptime` format, or `"excel"` for a spreadsheet's serial numbers.
        timezone: The zone of dates that state none, such as `"Europe/Berlin"`.
        origin: The date at which the time is 0, in ISO form. By default, each experiment's first.
            It applies to dates, and to Unix times, for which it is in UTC or in `timezone`.
        header: The row of headings, counted from 1 as in an editor, or `False` for none.
        skip_rows: Rows to ignore, counted in the same way.
        separator: One character, `"tab"` or `"whitespace"`.
        encoding: The encoding of text that has no byte-order mark and is not UTF-8 or cp1252.
        sheet: The name of a workbook's sheet. By default, the one that has the columns.
        max_bytes: The most that the file may expand to, when unpacked or as a table of cells.

    Returns:
        A `Data` that carries the names of its inputs and outputs, or with `experiment` a list.

    Warns:
        UserWarning: Once for each cause: rows that were left out but may be samples, a number
            that looks like a mark for a missing value, or an option that cannot apply.

    Raises:
        DataError: With the cause, the column, the row as an editor numbers it, and the remedy.
    """
    request = Request(locals())
    # Imported on first use, because pandas is slow to import.
    from daejax.readers.formats.detect import read_table
    from daejax.readers.formats.find_table import Hints
    from daejax.readers.to_data import to_records

    hints = Hints(
        columns=request.keys,
        labels=request.labels,
        missing=request.missing,
        header=header,
        skip_rows=skip_rows,
        separator=separator,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        max_bytes=max_bytes,
    )
    records = to_records(read_table(path, hints), request, from_file=True)
    return records[""] if experiment is None else list(records.values())
