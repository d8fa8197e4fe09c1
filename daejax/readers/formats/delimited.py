"""Delimited text: CSV, TSV and columns between spaces.

The first lines settle the separator and the layout. A body of regular rows, blank lines and
comments then goes to pandas (`delimited_fast`), and any other is split row by row. Both give the
same table.
"""

import codecs
import io
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from daejax.errors import DataError
from daejax.readers.columns.cells import is_value
from daejax.readers.formats.delimited_fast import count, read_regular
from daejax.readers.formats.encoding import to_utf8
from daejax.readers.formats.expansion import NUMBER, OBJECT, Limit
from daejax.readers.formats.find_table import (
    Hints,
    Row,
    TableLayout,
    by_headings,
    by_shape,
    filled_width,
)
from daejax.readers.formats.gather import gather, start_of_other_table
from daejax.readers.formats.splitting import (
    ALIGNED,
    WHITESPACE,
    rejoin_dates,
    split_joined_headings,
    split_rows,
)
from daejax.readers.table import Table

_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE, ALIGNED)
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", " ": WHITESPACE, WHITESPACE: WHITESPACE}
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\1*', re.IGNORECASE)


def read_text(raw: bytes, source: str, hints: Hints, limit: Limit, file: Path | None) -> Table:
    """The table in a text, with its lines as the row numbers.

    Args:
        file: A file that holds the same bytes, if there is one, from which pandas reads faster.
    """
    text, advice = to_utf8(raw, hints.encoding, source)
    stream = io.BytesIO(text)
    head = [stream.readline() for _ in range(hints.head_rows)]
    # The survey splits these lines in several ways, and any byte may be a separator.
    limit.check_cells(stream.tell() // 4, 4 * OBJECT)
    lines = [line.decode().rstrip("\r\n") for line in head if line]
    separator, layout = _survey(lines, source, hints)
    if separator == "," and hints.separator is None:
        _refuse_split_numbers(layout, source, hints)
    # Where semicolons separate, the point in 1.234 often groups thousands.
    mark = hints.decimal or layout.decimal(default=None if separator == ";" else ".")

    def place(line: int) -> str:
        return f"line {line} of {source}"

    height = count(text, "\n")
    size = height * layout.width
    if len(separator) == 1 and len(text) > limit.stored:
        size = max(size, count(text, separator))
    limit.check_cells(size, NUMBER, height)
    file = file if text is raw or raw == codecs.BOM_UTF8 + text else None
    if found := read_regular(text, height, file, separator, mark, layout, hints, limit):
        cells, empty = found
        limit.check_cells(len(cells) * sum(each.kind == "O" for each in cells.dtypes), OBJECT)
    else:
        limit.check_cells(size, OBJECT, height)
        lines = text.decode().replace("\r\n", "\n").split("\n")
        rows = split_rows(lines, separator, hints.skip_rows, source)
        cells, empty = gather(_fitted(rows, separator, layout), layout, place)
        _check_short_rows(cells, text, separator, layout, place)
    return layout.table(cells, source, place, mark, empty_rows=empty, advice=advice)


def _survey(lines: list[str], source: str, hints: Hints) -> tuple[str, TableLayout]:
    """The separator under which the first lines make the most convincing table."""
    separators = _candidates(lines, hints)
    heads, fault = {}, None
    for separator in separators:
        try:
            head = list(split_rows(lines, separator, hints.skip_rows, source))
            heads[separator] = split_joined_headings(head)
        except DataError as error:
            fault = fault or error

    for search in (by_headings, by_shape):
        found = []
        for separator, head in heads.items():
            if layout := search(head, hints):
                layout = _with_row_names(layout, lines)
                sample = tuple(_fitted(layout.sample, separator, layout))
                found.append((separator, replace(layout, sample=sample)))
                if layout.named and layout.width > 1 and _merit(found[-1])[1:3] == (1, 1):
                    return found[-1]
        if found:
            return max(found, key=_merit)
        if fault:
            raise fault
        if hints.header:
            raise DataError(f"There is nothing in line {hints.header} of {source}. Check header.")
    raise DataError(
        f"There are no samples in {source}: no row of numbers is among its first {len(lines)} "
        "lines. If a table starts further down, give the line of its headings as header. If it "
        "has an unusual separator, give separator."
    )


def _candidates(lines: list[str], hints: Hints) -> list[str]:
    if hints.separator is not None:
        separator = _SEPARATOR_NAMES.get(str(hints.separator), str(hints.separator))
        if separator == WHITESPACE:
            return [WHITESPACE, ALIGNED]
        if len(separator) != 1 or separator in '"\r\n' or separator.isalnum() or separator > "~":
            raise DataError(
                f"separator takes one character, 'tab' or 'whitespace', not {hints.separator!r}."
            )
        return [separator]
    if lines and (declared := _SEPARATOR_LINE.fullmatch(lines[0])):
        return [declared[1]]
    text = "".join(lines)
    # Unless quotes or headings show otherwise, a comma that is the decimal mark separates nothing.
    usable = (s for s in _SEPARATORS if s != hints.decimal or '"' in text or hints.leads)
    return [s for s in usable if s in text or s in (WHITESPACE, ALIGNED)]


def _merit(candidate: tuple[str, TableLayout]) -> tuple[bool, float, bool, float, int]:
    """For comparing separators: rows should be as wide as the header, and split into values."""
    _, layout = candidate
    sample = layout.sample[:50]
    rows = [row.cells for row in sample[: start_of_other_table(sample, layout)]]
    width = layout.width
    fitting = sum(
        filled_width(cells) <= width and layout.full_width <= len(cells) for cells in rows
    )
    fitting /= max(len(rows), 1)
    filled = [cell for cells in rows for cell in cells if cell.strip()]
    values = sum(map(is_value, filled)) / max(len(filled), 1)
    return layout.named, fitting if values else 0, values > 0, values, width


def _refuse_split_numbers(layout: TableLayout, source: str, hints: Hints) -> None:
    """A bare column of `1,5` may be one number or two, unless both cells are asked for."""
    lines = [",".join(row.cells) for row in layout.sample]
    is_doubtful = not layout.header and not hints.decimal and list(hints.columns) == [0]
    if is_doubtful and any("," in line for line in lines) and all(map(is_value, lines)):
        raise DataError(
            f"{source} is ambiguous: {lines[0]!r} may be one number or two. Give decimal=',' for "
            "one, or separator=',' for two."
        )


def _with_row_names(layout: TableLayout, lines: list[str]) -> TableLayout:
    """R's `write.table` starts each row with a quoted name, for which it writes no heading."""
    is_from_r = all(
        len(row.cells) == len(layout.header) + 1
        and row.cells[-1]
        and lines[row.number - 1][0] == '"'
        for row in layout.sample
    )
    if layout.header and layout.sample and is_from_r:
        return replace(layout, header=("(row name)", *layout.header))
    return layout


def _fitted(rows: Iterable[Row], separator: str, layout: TableLayout) -> Iterable[Row]:
    if separator == WHITESPACE and layout.header:
        return (rejoin_dates(row, len(layout.header)) for row in rows)
    return rows


def _check_short_rows(
    cells: pd.DataFrame,
    text: bytes,
    separator: str,
    layout: TableLayout,
    place: Callable[[int], str],
) -> None:
    """Some programs leave off trailing empty cells, but a cell lost elsewhere looks the same."""
    short = [n for n, cell in cells.iloc[:, layout.full_width - 1].items() if cell is None]
    if short and separator in (WHITESPACE, ALIGNED):
        raise DataError(
            f"There are fewer than {layout.width} values in {place(short[0])}, and spaces do not "
            f"show which is missing. Write NaN for it, or give skip_rows=[{short[0]}]."
        )
    if len(short) == 1 and len(cells) > 1 and short[0] == text.count(b"\n") + 1:
        raise DataError(
            f"The file ends in the middle of {place(short[0])}, so its last number may be cut "
            f"short. Complete the line, or leave it out with skip_rows=[{short[0]}]."
        )
    if short:
        warnings.warn(
            f"There are fewer than {layout.width} cells in {place(short[0])} ({len(short)} such "
            "lines in all). The last cells are taken as missing: check that no other was lost.",
            stacklevel=2,
        )
