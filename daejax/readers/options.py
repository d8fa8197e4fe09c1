"""What a user asks of a table: the options of `read_data` and `from_frame`, checked."""

import datetime
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from daejax.data.holds import HoldsByName, checked_hold, each_hold
from daejax.errors import DataError, listing
from daejax.readers.headings import Key

Columns = Key | Sequence[Key] | Mapping[str, Key]
Values = str | float | Sequence[str | float] | Mapping[str, str | float]

# The default of `max_bytes`.
MAX_BYTES = 500_000_000

SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns",
        1e-6: "us µs",
        1e-3: "ms",
        1: "s sec second seconds",
        60: "min minute minutes",
        3600: "h hr hour hours",
        86_400: "d D day days",
        604_800: "week weeks",
        31_557_600: "year years",
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class Number:
    """A value that was given in the place of a column."""

    value: Any


@dataclass(frozen=True)
class Signals:
    """Columns, and the model's names for them unless they meet the model by position."""

    keys: tuple[Key, ...]
    names: tuple[str, ...] | None

    @classmethod
    def of(cls, option: str, columns: Any) -> "Signals":
        if isinstance(columns, Mapping):
            return cls(tuple(_key(option, key) for key in columns.values()), tuple(columns))
        keys = tuple(_key(option, key) for key in listed(columns))
        named = all(isinstance(key, str) for key in keys)
        return cls(keys, tuple(map(str, keys)) if named else None)

    def align(self, option: str, given: Any, default: Any = None) -> list[Any]:
        """One entry for each signal, from a list in their order or a dict by their names."""
        names = self.names or ()
        if not isinstance(given, Mapping):
            entries = listed(given)
        elif unknown := set(given) - set(names):
            raise DataError(f"{option} names {listing(unknown)}. Choose from {listing(names)}.")
        else:
            entries = [given.get(name, default) for name in names]
        if len(entries) != len(self.keys) or any(entry is None for entry in entries):
            raise DataError(f"{option} needs one entry for each of {listing(names or self.keys)}.")
        return entries


class Request:
    """The options that `read_data` documents, each in one form."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.time = tuple(_key("time", key) for key in listed(options["time"]))
        self.outputs = Signals.of("outputs", options["outputs"])
        self.inputs = Signals.of("inputs", options["inputs"])
        experiment = options["experiment"]
        self.experiment = None if experiment is None else _key("experiment", experiment)
        self.dt = None if options["dt"] is None else _key_or_number(options["dt"])
        self.hold = checked_hold(options["hold"], len(self.inputs.keys), self.inputs.names or None)
        self.u_derivatives = [
            [_key("u_derivatives", key) for key in self.inputs.align("u_derivatives", order)]
            for order in listed(options["u_derivatives"])
        ]
        self.y_var = _variances(options["y_var"], self.outputs)
        self.constants = _constants(options["constants"])
        self.where = conditions(options["where"])
        self.rows = _rows(options["rows"])
        self.missing = listed(options["missing"])
        self.fill: str | float | None = options["fill"]
        if not isinstance(self.fill, Real) or isinstance(self.fill, bool):
            choice(options, "fill", ("previous", "linear"), " or a number")
        self.sort: bool = choice(options, "sort", (True, False))
        self.decimal: str | None = choice(options, "decimal", (".", ","))
        self.dayfirst: bool | None = choice(options, "dayfirst", (True, False))
        self.time_unit: str = choice(options, "time_unit", tuple(SECONDS)) or "s"
        self.time_column_unit: str | None = choice(options, "time_column_unit", tuple(SECONDS))
        self.date_format = _text(options, "date_format")
        self.timezone = _text(options, "timezone")
        self.origin = _origin(options["origin"])
        if len(self.time) > 2:
            raise DataError("time takes one column, or two: the date and the time of day.")
        if self.time and self.dt is not None:
            raise DataError("Give either time or dt: dt is for a table with no time column.")
        if not self.outputs.keys and not self.inputs.keys and not self.time:
            raise DataError("No column was chosen. Name the measured ones in outputs.")

    def warn_of_unused(self, reason: str, *options: str) -> None:
        """As the function of this name, for options of this request."""
        warn_of_unused(reason, {option: getattr(self, option) for option in options})

    def is_impulse(self, position: int) -> bool:
        """Whether an input holds impulses. Raises `DataError` if only a model could tell."""
        if isinstance(self.hold, HoldsByName) and "impulse" not in self.hold.values():
            return False
        return each_hold(self.hold, len(self.inputs.keys))[position] == "impulse"

    @property
    def labels(self) -> list[Key]:
        """The columns whose text matters, as `007` differs from `7`."""
        experiment = [] if self.experiment is None else [self.experiment]
        return [*experiment, *self.where, *(self.time if self.date_format else ())]

    @property
    def numbers(self) -> list[Key]:
        """The columns, other than the time, that hold numbers."""
        derivatives = (key for order in self.u_derivatives for key in order)
        keys = [*self.outputs.keys, *self.inputs.keys, *derivatives]
        keys += [self.dt, *self.y_var, *self.constants.values()]
        return list(dict.fromkeys(key for key in keys if isinstance(key, Key)))

    @property
    def keys(self) -> list[Key]:
        """Every column that is used."""
        return list(dict.fromkeys([*self.time, *self.numbers, *self.labels]))


def warn_of_unused(reason: str, options: Mapping[str, Any]) -> None:
    """Warn once, giving the reason, if any of these options that cannot apply is not `None`."""
    if given := [name for name, value in options.items() if value is not None]:
        verb, them = ("has", "it") if len(given) == 1 else ("have", "them")
        message = f"{' and '.join(given)} {verb} no effect, because {reason}. Leave {them} out."
        warnings.warn(message, stacklevel=3)


def listed(value: Any) -> list[Any]:
    """An option that takes one value or several, as a list. `None` gives an empty one."""
    if value is None:
        return []
    is_single = isinstance(value, str | Mapping) or not hasattr(value, "__len__")
    return [value] if is_single else list(value)


def _key(option: str, key: Any) -> Key:
    if isinstance(key, str):
        return str(key)
    if isinstance(key, Integral) and not isinstance(key, bool):
        return int(key)
    raise DataError(f"{option} takes a column's heading or its position, not {key!r}.")


def _key_or_number(value: Any) -> str | Number:
    return value if isinstance(value, str) else Number(value)


def choice(options: Mapping[str, Any], option: str, choices: tuple, more: str = "") -> Any:
    """The value of an option, which must be `None` or a choice. `more` ends the error's list."""
    value = options[option]
    if value is not None and value not in choices:
        raise DataError(f"Unknown {option}={value!r}. Choose from {listing(choices, 30)}{more}.")
    return value


def _text(options: Mapping[str, Any], option: str) -> str | None:
    if not isinstance(options[option], str | None):
        raise DataError(f"{option} takes a string, not {options[option]!r}.")
    return options[option]


def _origin(origin: Any) -> datetime.datetime | None:
    try:
        return None if origin is None else datetime.datetime.fromisoformat(str(origin))
    except ValueError:
        raise DataError(
            f"origin={origin!r} is not a date. Write it as '2024-03-01 12:00'."
        ) from None


def _variances(y_var: Any, outputs: Signals) -> list[str | Number]:
    if y_var is None:
        return []
    if isinstance(y_var, str | Real):
        y_var = [y_var] * len(outputs.keys)
    entries = outputs.align("y_var", y_var, default=0.0)
    if not all(isinstance(entry, str | Real) for entry in entries):
        raise DataError("y_var takes a heading or a number for each output.")
    return [_key_or_number(entry) for entry in entries]


def _constants(constants: Any) -> dict[str, str | Number]:
    if isinstance(constants, Mapping):
        return {name: _key_or_number(value) for name, value in constants.items()}
    if not all(isinstance(name, str) for name in listed(constants)):
        raise DataError("constants takes headings, or a dict from names to headings or numbers.")
    return {name: name for name in listed(constants)}


def conditions(where: Any) -> dict[Key, list[Any]]:
    """The option `where` as a list of accepted values for each column."""
    if not isinstance(where, Mapping | None):
        raise DataError(f"where takes a dict such as {{'Subject': 1}}, not {where!r}.")
    return {_key("where", key): listed(values) for key, values in (where or {}).items()}


def _rows(rows: Any) -> slice:
    if rows is None:
        return slice(None)
    if isinstance(rows, str) and (found := re.fullmatch(r" *(-?\d+)? *: *(-?\d+)? *", rows)):
        return slice(*(None if end is None else int(end) for end in found.groups()))
    ends = listed(rows)
    if len(ends) == 2 and all(isinstance(end, Integral | None) for end in ends):
        return slice(*ends)
    raise DataError(f"rows takes a range such as '10:500', ':-1' or [10, 500], not {rows!r}.")
