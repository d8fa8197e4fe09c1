"""Lines of text as rows of cells."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from daejax.errors import DataError
from daejax.readers.columns.cells import is_value
from daejax.readers.formats.find_table import Row, filled_width, is_comment, is_sample

WHITESPACE = "whitespace"
ALIGNED = "aligned"

_FIELD = {
    # A unit in brackets stays with its heading.
    WHITESPACE: re.compile(r'"([^"]*)"|([^ \t]+(?: [\[(][^\[\]()\d][^\[\]()]*[\])](?!\S))?)'),
    ALIGNED: re.compile(r'"([^"]*)"|([^ \t]+(?: [^ \t]+)*)'),
}
_DAY = re.compile(r"\d+[-/.]\w+[-/.]\d+")
_CLOCK = re.compile(r"\d+:\d\d")


def split_rows(
    lines: Sequence[str], separator: str, skipped: Sequence[int], source: str
) -> Iterator[Row]:
    """The rows, each with the number of its first line. Quoted cells may span lines."""
    skip = set(skipped)
    numbered = ((number, line) for number, line in enumerate(lines, 1) if number not in skip)
    for number, line in numbered:
        if separator in _FIELD:
            cells = [quoted or bare for quoted, bare in _FIELD[separator].findall(line)]
            if cells[:1] in (["#"], ["%"]) and len(cells) > 1:
                cells[:2] = [cells[0] + cells[1]]
            yield Row(number, cells)
        elif '"' not in line:
            yield Row(number, line.split(separator))
        else:
            # A quote that a comment opens ends with its line.
            more = () if is_comment([line]) else (f"\n{line}" for _, line in numbered)
            yield Row(number, _quoted(line, more, separator, f"line {number} of {source}"))


def rejoin_dates(row: Row, width: int) -> Row:
    """Put a date and its clock time back in one cell, if whitespace split them into too many."""
    cells = row.cells
    for k in range(len(cells) - 1) if len(cells) > width else ():
        if _DAY.fullmatch(cells[k]) and _CLOCK.match(cells[k + 1]):
            return Row(row.number, [*cells[:k], f"{cells[k]} {cells[k + 1]}", *cells[k + 2 :]])
    return row


def split_joined_headings(head: Sequence[Row]) -> list[Row]:
    """Split a lone cell at its spaces, if that gives a heading for each cell of the next row.

    ZView writes `"  Freq (Hz)  Z'(a)  Z''(b)"` over rows with commas. Only a wide gap or the sign
    of a comment tells such a cell from a title.
    """
    rows = list(head)
    for k, (row, below) in enumerate(itertools.pairwise(head)):
        if filled_width(row.cells) != 1 or len(row.cells[0]) > 10_000:
            continue
        if re.search(r"^[#%]|\S  +\S|\S\t", row.cells[0]) and is_sample(below):
            for separator in (ALIGNED, WHITESPACE):
                split = next(split_rows(row.cells[:1], separator, (), ""))
                is_words = not any(map(is_value, split.cells))
                if is_words and len(split.cells) == filled_width(below.cells) > 1:
                    rows[k] = Row(row.number, split.cells)
    return rows


def _quoted(line: str, more: Iterator[str] | tuple[()], separator: str, place: str) -> list[str]:
    def lines() -> Iterator[str]:
        yield line
        for following in more:
            # A stray quote would swallow the rows up to the next one without a trace.
            if following.count(separator) >= max(line.count(separator), 1) and re.search(
                rf"(?:\n|{re.escape(separator)})[-+ ]*\d", following.partition('"')[0]
            ):
                raise csv.Error
            yield following

    try:
        return next(csv.reader(lines(), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise DataError(
            f"A quote opens in {place} and runs into the rows below. Close it or remove it."
        ) from None
