"""Data files on the command line: flags for the arguments of `read_data`, and their defaults."""

import argparse
import inspect
import io
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from daejax.cli.frequency_flags import SWEEP_ONLY, read_sweeps, sweep_flags
from daejax.data.holds import HOLD_DEGREES
from daejax.errors import DataError, listing
from daejax.model.model import Model
from daejax.readers.frequency import is_sweep
from daejax.readers.options import Signals
from daejax.readers.time_series import read_data

_OPTIONS = tuple(inspect.signature(read_data).parameters)[1:]
# These concern the rows or the size of one file, so a saved fit does not pass them on to another.
_OF_ONE_FILE = ("rows", "where", "skip_rows", "max_bytes")


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_data`. One that is not given sets no attribute."""
    group = parser.add_argument_group(
        "reading the data",
        "These override the [data] table of the model file. By default, inputs and outputs are the "
        "columns that have the model's names.",
        argument_default=argparse.SUPPRESS,
    )
    add = group.add_argument
    add("--time", metavar="COLUMN", help="the column of times or dates")
    add("--dt", metavar="STEP", type=_number_or_text, help="the step, if there is no time column")
    add("--inputs", metavar="[NAME=]COLUMN", nargs="+", help="the columns of the inputs")
    add("--outputs", metavar="[NAME=]COLUMN", nargs="+", help="the columns of the outputs")
    add(
        "--hold",
        metavar="[NAME=]HOLD",
        type=_hold,
        action="extend",
        help=f"how inputs run between samples: {', '.join(HOLD_DEGREES)}; default: zoh. For single "
        "inputs, repeat the flag or use commas",
    )
    add("--time-unit", metavar="UNIT", help="the model's unit of time, such as s, min, h or d")
    add("--time-column-unit", metavar="UNIT", help="the unit of a time column of plain numbers")
    add(
        "--experiment",
        metavar="COLUMN",
        help="a column of labels that splits a file into experiments",
    )
    add("--constants", metavar="[NAME=]COLUMN", nargs="+", help="known values of each experiment")
    add("--y-var", metavar="COLUMN", nargs="+", type=_number_or_text, help="known output variances")
    add("--rows", metavar="FROM:TO", help="keep this slice of the samples; :-1 drops the last")
    add("--where", metavar="COLUMN=VALUE", type=pair, action="append", help="keep matching rows")
    add("--sort", action="store_true", help="order the rows by time")
    add(
        "--missing",
        metavar="WORD",
        nargs="+",
        type=_number_or_text,
        help="marks of a missing value",
    )
    add(
        "--fill",
        metavar="HOW",
        type=_number_or_text,
        help="fill gaps in inputs: previous, linear or a number",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February")
    add("--date-format", metavar="FORMAT", help="a strptime format, or excel")
    add("--timezone", metavar="ZONE", help="of dates that state none, such as Europe/Berlin")
    add("--origin", metavar="DATE", help="the date at which the time is 0")
    add("--header", metavar="ROW", type=int, help="the row of headings, from 1; 0 for none")
    add("--skip-rows", metavar="ROW", nargs="+", type=int, help="rows to ignore, from 1")
    add("--separator", metavar="CHAR", help="one character, tab or whitespace")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--max-bytes", metavar="SIZE", type=float, help="what a file may expand to; default: 5e8")


def in_flags(message: str) -> str:
    """A message of the readers, followed by the flags for the arguments that it names."""
    if message.startswith("There is no column"):
        return f"{message} Choose with --time COLUMN, or --inputs or --outputs NAME=COLUMN."
    # No flag takes a date and a clock as two columns.
    named = [name for name in _OPTIONS if re.search(rf"(?<![\w-]){name}=(?!\[date)", message)]
    flags = [f"--{name.replace('_', '-')}" for name in named if name != "u_derivatives"]
    return f"{message} On the command line: {', '.join(flags)}." if flags else message


def pair(text: str) -> tuple[str, str]:
    """The two sides of `NAME=VALUE`, as a type for argparse."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} needs the form NAME=VALUE")
    return name, value


def options_of(
    model: Model, stored: Mapping[str, Any], arguments: argparse.Namespace
) -> dict[str, Any]:
    """The arguments of the readers: the flags, then what a file holds, then the model's names."""
    if unknown := set(stored) - {*_OPTIONS, *SWEEP_ONLY}:
        raise DataError(
            f"The stored data options hold {listing(unknown)}, which read_data does not take."
        )
    flags = {name: value for name, value in vars(arguments).items() if name in _OPTIONS}
    options = {"inputs": list(model.inputs), "outputs": list(model.outputs), **stored}
    for given, rival in (("time", "dt"), ("dt", "time")):
        if given in flags:
            options.pop(rival, None)
    if "inputs" in flags and isinstance(orders := options.get("u_derivatives"), list):
        options["u_derivatives"] = [
            _by_name(each, options["inputs"], model.inputs) if isinstance(each, list) else each
            for each in orders
        ]
    for side, listed in (("inputs", "hold"), ("outputs", "y_var")):
        names = getattr(model, side)
        if isinstance(options.get(listed), list) and not flags.keys().isdisjoint((side, listed)):
            options[listed] = _by_name(options[listed], options[side], names)
        if side in flags:
            flags[side] = _columns(flags[side], names, options[side])
    if "hold" in flags:
        flags["hold"] = _holds(flags["hold"], model.inputs, options.get("hold"))
    if "constants" in flags:
        parts = (text.partition("=") for text in flags["constants"])
        flags["constants"] = {
            name: _number_or_text(value) if value else name for name, _, value in parts
        }
    if "where" in flags:
        flags["where"] = {
            name: [_number_or_text(value) for other, value in flags["where"] if other == name]
            for name, _ in flags["where"]
        }
    if flags.get("header") == 0:
        flags["header"] = False
    return options | flags | sweep_flags(arguments, model.outputs)


def to_keep(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options to save with a fit, with which later files are read."""
    return {name: value for name, value in _of_records(options).items() if name not in _OF_ONE_FILE}


def read(paths: Sequence[str], options: Mapping[str, Any], sweeps: bool = False) -> dict[str, Any]:
    """Each experiment of each file, under a label. With `sweeps`, a file may be one."""
    found = {}
    for path in paths:
        if sweeps:
            data = _record_or_sweep(path, options)
        else:
            data = read_data(sys.stdin.buffer if path == "-" else path, **_of_records(options))
        if not isinstance(data, list):
            found[path if path not in found else f"{path} ({len(found) + 1})"] = data
            continue
        found |= {f"{path} #{len(found) + i}": each for i, each in enumerate(data, 1)}
    return found


def _record_or_sweep(path: str, options: Mapping[str, Any]) -> Any:
    """A sweep if an option says so, or if the file is no record and has the headings of one."""
    piped = sys.stdin.buffer.read() if path == "-" else None

    def source() -> Any:
        if piped is None:
            return path
        stream = io.BytesIO(piped)
        stream.name = "<stdin>"
        return stream

    if options.keys().isdisjoint(SWEEP_ONLY):
        try:
            return read_data(source(), **options)
        except DataError:
            if not is_sweep(source(), options):
                raise
    return read_sweeps(source(), options)


def _of_records(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name in _OPTIONS}


def _columns(given: Sequence[str], names: Sequence[str], before: Any) -> Any:
    """`NAME=COLUMN` changes one column. Bare columns meet the model by name, or else in order."""
    if len(given) == 1 and len(names) > 1:
        given = given[0].split(",")
    parts = [text.partition("=") for text in given]
    if any(name in names and equals for name, equals, _ in parts):
        kept = before if isinstance(before, Mapping) else {name: name for name in names}
        return {**kept, **{name: column or name for name, _, column in parts}}
    if len(given) == len(names) and not set(given) & set(names):
        return dict(zip(names, given, strict=True))
    return list(given)


def _by_name(entries: list[Any], columns: Any, names: Sequence[str]) -> Any:
    """A stored list follows the stored `columns`, whose order a flag need not keep.

    Columns given by position meet the model's `names` in order. A list of the wrong length stays
    as it is, for the reader to refuse.
    """
    own = Signals.of("columns", columns).names or names
    return dict(zip(own, entries, strict=True)) if len(own) == len(entries) else entries


def _hold(text: str) -> list[tuple[str, ...]]:
    """Each `NAME=HOLD` between commas, as a type for argparse. A bare hold has an empty name."""
    pairs = [part.strip().rpartition("=")[::2] for part in text.split(",")]
    for _, hold in pairs:
        if hold not in HOLD_DEGREES:
            raise argparse.ArgumentTypeError(f"{hold!r} is not one of {listing(HOLD_DEGREES)}")
    return pairs


def _holds(given: Sequence[tuple[str, str]], names: Sequence[str], before: Any) -> Any:
    """A bare hold serves all the inputs, and `NAME=HOLD` changes one."""
    named = dict(given)
    before = named.pop("", before or "zoh")
    if not named:
        return before
    if isinstance(before, str):
        before = dict.fromkeys(names, before)
    return {**before, **named} if isinstance(before, Mapping) else before


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
