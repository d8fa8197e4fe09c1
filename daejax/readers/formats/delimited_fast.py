"""The fast route through a text file: regular rows go to the compiled parser of pandas."""

import io
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from daejax.readers.columns.cells import MISSING
from daejax.readers.columns.dates import ISO_PARSER_IS_STRICT
from daejax.readers.formats.expansion import OBJECT, Limit
from daejax.readers.formats.find_table import Hints, Row, TableLayout, is_comment
from daejax.readers.formats.gather import gather, is_footer
from daejax.readers.formats.splitting import ALIGNED, WHITESPACE, split_rows
from daejax.readers.headings import matches
from daejax.readers.table import PANDAS_VERSION

_MISSING = sorted({"NaN", *MISSING, *map(str.upper, MISSING), *map(str.title, MISSING)})
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+(?:Z|\+00:00)?)?")
# Unix seconds with more digits than a float holds.
_FINE = re.compile(r"^ *\d{9,10}[.,]\d{8,9} *$")
# Before version 3.1, the default parser loses digits.
_EXACT = {"float_precision": "round_trip"} if PANDAS_VERSION < (3, 1) else {}


def read_regular(
    text: bytes,
    height: int,
    file: Path | None,
    separator: str,
    mark: str | None,
    layout: TableLayout,
    hints: Hints,
    limit: Limit,
) -> tuple[pd.DataFrame, tuple[int, ...]] | None:
    """What `gather` gives, if each line from the layout's start on is a sample, blank or a comment.

    Args:
        height: The number of line ends in the text.
        file: A file that holds the same text, if there is one. pandas reads a file in parallel.
    """
    if (
        not layout.sample
        or separator == ALIGNED
        or max(hints.skip_rows, default=0) >= layout.start
        or b"\0" in text
    ):
        return None
    start = 0
    for _ in range(layout.start - 1):
        start = text.find(b"\n", start) + 1
    read = partial(_read, start=start, separator=separator, mark=mark, layout=layout, hints=hints)
    # A comment makes the parser treat its column as text, which is slow to find out.
    commented = any(
        text.find(sign, start) >= 0 and text.find(b"\n" + sign, start) >= 0 for sign in (b"#", b"%")
    )
    if not commented and (cells := read(text, height, file)) is not None:
        return cells, ()
    body, numbers, aside = _thinned(text[start:], separator, layout, limit)
    if not (commented or len(body) < len(text) - start):
        return None
    text = text[:start] + body
    if (cells := read(text, count(text, "\n"), None)) is None or len(cells) != len(numbers):
        return None
    cells.index = pd.Index(numbers)
    # Only a line above the last sample can stand for a lost one.
    return cells, gather([*aside, Row(numbers[-1], [0.0] * layout.width)], layout, str)[1]


def _thinned(
    body: bytes, separator: str, layout: TableLayout, limit: Limit
) -> tuple[bytes, np.ndarray, list[Row]]:
    """The text without blank lines and comments, its line numbers, and rows that may be gaps."""
    codes = np.frombuffer(body + b"\n", np.uint8)
    ends = np.flatnonzero(codes == ord("\n")) + 1
    starts = np.append(0, ends[:-1])
    first = codes[starts]
    blank = (first == ord("\n")) | ((first == ord("\r")) & (ends - starts == 2))
    kept, aside = ~blank, []
    suspects = np.flatnonzero(np.isin(first, list(b"#%/")) | (blank & (layout.width == 1)))
    limit.check_cells(len(suspects), OBJECT, len(suspects))
    for k in suspects.tolist():
        line = body[starts[k] : ends[k] - 1].decode().removesuffix("\r")
        cells = next(split_rows([line], separator, (), "")).cells if is_comment([line]) else []
        if blank[k] or is_comment(cells):
            kept[k] = False
            aside.append(Row(layout.start + k, cells))
    thinned = codes[np.repeat(kept, ends - starts)][: -1 if kept[-1] else None]
    return thinned.tobytes(), layout.start + np.flatnonzero(kept), aside


def _read(
    text: bytes,
    height: int,
    file: Path | None,
    start: int,
    separator: str,
    mark: str | None,
    layout: TableLayout,
    hints: Hints,
) -> pd.DataFrame | None:
    """The cells if every line from the byte `start` on is one sample, and otherwise `None`."""
    end = len(text)
    while end > start and text[end - 1] in b"\r\n":
        end -= 1
    last = text[text.rfind(b"\n", 0, end) + 1 : end].decode()
    if not _ends_in_sample(last, separator, layout.width):
        return None

    cells = _parse(text, file, _options(text, start, separator, mark, layout, hints))
    body, lines = memoryview(text)[start:end], height - text.count(b"\n", end) - layout.start + 2
    # Blank lines and cells that span lines both leave fewer rows than lines.
    if cells is None or len(cells) != lines or not _is_regular(cells, layout):
        return None
    # The parser pads a short row, which then looks like one with a missing value at its end.
    if cells.iloc[:, layout.width - 1].hasnans and (
        separator == WHITESPACE or count(body, separator) != cells.size - len(cells)
    ):
        return None
    cells.index = pd.RangeIndex(layout.start, layout.start + len(cells))
    return cells.iloc[:, : layout.width]


def _ends_in_sample(line: str, separator: str, width: int) -> bool:
    row = next(split_rows([line], separator, (), "")) if line.count('"') % 2 == 0 else Row(0, [])
    return len(row.cells) >= width and not is_footer(row, (), width)


def _has_relative_date(text: bytes, start: int) -> bool:
    """pandas takes these words for the present time. A search for one letter is far quicker."""
    return text.find(b"o", start) >= 0 and (b"now" in text or b"today" in text)


def _options(
    text: bytes, start: int, separator: str, mark: str | None, layout: TableLayout, hints: Hints
) -> dict[str, Any]:
    columns = range(layout.width)
    labels = {k for key in hints.labels for k in matches(str(key), layout.names) or [key]}
    fine = {k for row in layout.sample[:20] for k, c in enumerate(row.cells) if _FINE.search(c)}
    verbatim = [k for k in columns if k in labels or k in fine or mark is None]
    leading = enumerate(layout.sample[0].cells[: layout.width])
    dates = [k for k, cell in leading if k not in verbatim and _ISO_DATE.fullmatch(cell)]
    options = _EXACT | {
        "sep": r"\s+" if separator == WHITESPACE else separator,
        # Only where there are spaces, because it slows the parser.
        "skipinitialspace": separator != WHITESPACE and text.find(b" ", start) >= 0,
        "header": None,
        "decimal": mark or ".",
        "dtype": dict.fromkeys(verbatim, object),
        "na_values": {k: [""] if k in labels else _MISSING for k in columns},
        "keep_default_na": False,
        "skiprows": layout.start - 1,
        "compression": None,
    }
    if dates and ISO_PARSER_IS_STRICT and not _has_relative_date(text, start):
        options |= {"parse_dates": dates, "date_format": "ISO8601"}
    return options


def _parse(text: bytes, file: Path | None, options: dict[str, Any]) -> pd.DataFrame | None:
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            cells = pd.read_csv(file or io.BytesIO(text), **options)
        # pandas converts in pieces, but the notation of a column is judged on all of its text.
        if any(infer_dtype(cells[k]).startswith("mixed") for k in cells):
            return pd.read_csv(io.BytesIO(text), low_memory=False, **options)
    except (ValueError, OverflowError, IndexError, OSError):
        return None
    return cells


def count(text: bytes | memoryview, character: str) -> int:
    """How often a character occurs. `bytes.count` would take a third as long as parsing."""
    blocks = np.array_split(np.frombuffer(text, np.uint8), len(text) // 2**18 + 1)
    return sum(int(np.count_nonzero(block == ord(character))) for block in blocks)


def _is_regular(cells: pd.DataFrame, layout: TableLayout) -> bool:
    """Whether the rows fill the table's width, and none is empty, a comment or a header."""
    beyond = range(layout.width, cells.shape[1])
    if cells.shape[1] < layout.width or any(cells.iloc[:, k].count() for k in beyond):
        return False
    leading = cells.iloc[:, 0]
    if leading.hasnans and cells.isna().to_numpy().all(axis=1).any():
        return False
    if leading.dtype.kind != "O":
        return True
    texts = leading.dropna().astype(str)
    words = texts[~texts.between("0", ":", inclusive="left")].drop_duplicates()
    captions = {*layout.header[:1], *layout.units[:1]}
    return not any(word.strip() in captions or is_comment([word]) for word in words)
