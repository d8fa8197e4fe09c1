"""One experiment: sample times, measured outputs, and inputs with their hold."""

from collections.abc import Mapping, Sequence
from enum import Enum
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from daejax.data.holds import Hold, HoldsByName, checked_hold, each_hold, highest_degree
from daejax.errors import DataError, listing
from daejax.numerics.arrays import array_namespace, as_floats, is_concrete, require_x64


class Spacing(Enum):
    """What was known of a record's times and gaps when it was built, to choose a filter by.

    A `Data` carries it through `jax.jit` as the type of an empty array. Unlike a static field, that
    lets records of different spacing be stacked. Its leaves may be replaced later, so this is only
    a hint: whatever relies on it checks it, and is merely slower if it is wrong.
    """

    REGULAR = np.dtype("float16")  # One interval, and no gaps.
    IRREGULAR = np.dtype("float32")  # Too many other intervals or gaps for the steady form.
    OTHER = np.dtype("float64")


class Data(eqx.Module):
    """The samples of one experiment. A list of `Data` is a set of independent experiments.

    Args:
        t: Times `(N,)`, in any spacing. A repeated time is two measurements of one instant.
        y: Outputs `(N,)` or `(N, outputs)`, NaN where missing. `None` if nothing was measured.
        u: Inputs `(N,)` or `(N, inputs)`, with no gaps.
        hold: How the input runs between samples: constant (`"zoh"`), in straight lines
            (`"foh"`), or along the not-a-knot cubic spline (`"cubic"`). With `"impulse"`, each
            value is the area of an impulse, such as a dose, and a measurement in the same row
            sees the state after it. A list, or a dict by name, gives each input its own.
        u_derivatives: `[du, ddu, ...]`, measured derivatives that replace the hold. The last
            is constant between samples.
        y_var: Known variances, per sample or per output, added to the diagonal of `R`.
        constants: Values of the model's known parameters in this experiment.
        outputs, inputs: Names of the columns. Where the model has names too, they meet by name.

    Raises:
        DataError: With the column and the row, counted from 0. Traced arrays cannot be checked;
            a failure in them gives a likelihood of `-inf`.
    """

    t: Float[Array, "*batch samples"]
    y: Float[Array, "*batch samples outputs"] | None
    u: Float[Array, "*batch samples inputs"]
    u_derivatives: tuple[Array, ...]
    y_var: Float[Array, "*batch samples outputs"] | None
    constants: dict[str, Array]
    _spacing: Float[Array, "*batch samples 0"]
    hold: Hold = eqx.field(static=True)
    outputs: tuple[str, ...] | None = eqx.field(static=True)
    inputs: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        t: Any,
        y: Any,
        u: Any = None,
        *,
        hold: str | Sequence[str] | Mapping[str, str] = "zoh",
        u_derivatives: Any = None,
        y_var: Any = None,
        constants: Mapping[str, Any] | None = None,
        outputs: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
    ) -> None:
        require_x64()
        t = _times(t)
        y = None if y is None else _table("y", y, len(t))
        u = np.zeros((len(t), 0)) if u is None else _table("u", u, len(t))
        self.outputs = column_names("outputs", outputs, y)
        self.inputs = column_names("inputs", inputs, u)
        self.hold = checked_hold(hold, u.shape[1], self.inputs)
        if y is not None:
            _refuse(np.isinf, y, "Output", self.outputs, "Mark a missing value with NaN.")
        _refuse(_not_finite, u, "Input", self.inputs, "Inputs have no gaps: fill the value in.")
        if not isinstance(self.hold, HoldsByName):
            _refuse_steps(t, u, each_hold(self.hold, u.shape[1]))
        derivatives = _derivatives(u_derivatives, u, self.hold, self.inputs)
        variances = None if y_var is None else _variances(y_var, y, len(t), self.outputs)
        known = {name: checked_constant(name, value) for name, value in (constants or {}).items()}
        self.t, self.y, self.u, self.u_derivatives, self.y_var, self.constants = jax.tree.map(
            _on_device, (t, y, u, derivatives, variances, known)
        )

        self._spacing = _on_device(np.zeros((len(t), 0), _find_spacing(t, y).value))

    def __len__(self) -> int:
        return self.t.shape[-1]

    @property
    def degree(self) -> int:
        """The highest degree of the polynomials that the inputs follow between two samples."""
        return len(self.u_derivatives) or highest_degree(self.hold)

    @property
    def holds(self) -> tuple[str, ...]:
        """The hold of each input."""
        return each_hold(self.hold, self.u.shape[-1])

    @property
    def spacing(self) -> Spacing:
        """What is known of the times and gaps, also when they are traced."""
        return next((each for each in Spacing if each.value == self._spacing.dtype), Spacing.OTHER)

    def observed(self) -> list[np.ndarray]:
        """The times, and each output."""
        return [np.asarray(self.t), *(() if self.y is None else np.asarray(self.y).T)]

    def replace(self, **changes: Any) -> "Data":
        """A copy with some arguments of the constructor changed, and checked again."""
        names = ("t", "y", "u", "hold", "u_derivatives", "y_var", "constants", "outputs", "inputs")
        return Data(**{name: getattr(self, name) for name in names} | changes)

    @classmethod
    def from_frame(cls, frame: Any, **options: Any) -> "Data | list[Data]":
        """Take the columns of a pandas table. The options are those of `read_data`."""
        from daejax.readers.frames import from_frame

        return from_frame(frame, **options)


def intervals(t: Any) -> tuple[Any, Any]:
    """The interval after each time, zero after the last; and the commonest interval.

    An interval that differs from the commonest only by the rounding of the times is set to it.
    """
    xp = array_namespace(t)
    dt = xp.append(xp.diff(t), 0.0)
    some = xp.sort(dt[np.linspace(0, max(len(t) - 2, 0), 31).astype(int)])
    typical = some[30 - xp.maximum((some > 0).sum() - 1, 0) // 2]
    rounding = xp.minimum(4 * np.finfo(float).eps * abs(t).max(), 1e-4 * typical)
    same = abs(dt - typical) <= rounding
    interval = typical + xp.where(same, dt - typical, 0.0).sum() / xp.maximum(same.sum(), 1)
    return xp.where(same, interval, dt), interval


def _find_spacing(t: Any, y: Any) -> Spacing:
    if y is None or not is_concrete(t, y):
        return Spacing.OTHER
    dt, interval = intervals(t)
    uneven = np.append(dt[:-1] != interval, False)
    # By columns, since NumPy is slow to reduce along a short axis.
    others = np.count_nonzero(reduce(np.logical_or, np.isnan(y).T, uneven)) / len(t)
    return (
        Spacing.REGULAR if others == 0 else Spacing.IRREGULAR if others > 1 / 16 else Spacing.OTHER
    )


def _on_device(array: Any) -> Array:
    if not is_concrete(array):
        return array
    # Concrete inside a trace too, so that the spacing and the gaps can still be inspected.
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def _numbers(label: str, value: Any) -> Any:
    try:
        return as_floats(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(
            f"{label} must hold real numbers ({error}). Data.from_frame converts text and dates."
        ) from None


def _times(value: Any) -> Any:
    t = _numbers("t", value)
    if t.ndim != 1:
        raise DataError(f"t must have shape (N,), one time per sample, not {t.shape}.")
    if len(t) == 0:
        raise DataError("The record has no samples: t is empty. Give at least one.")
    _refuse(_not_finite, t[:, None], "Time", ("t",), "Drop the row or give its time.")
    if is_concrete(t) and (back := np.flatnonzero(np.diff(t) < 0)).size:
        row = back[0] + 1
        raise DataError(
            f"Time 't' goes back in row {row}, from {t[row - 1]:.15g} to {t[row]:.15g}. Sort the "
            "rows by time, or pass separate experiments as a list of Data."
        )
    return t


def _table(label: str, value: Any, samples: int) -> Any:
    table = _numbers(label, value)
    if table.ndim not in (1, 2) or len(table) != samples:
        turned = table.ndim == 2 and table.shape[1] == samples
        raise DataError(
            f"{label} has shape {table.shape}, but t has {samples} samples. "
            + (
                "Transpose it."
                if turned
                else f"Give it shape ({samples},) or ({samples}, columns)."
            )
        )
    return table[:, None] if table.ndim == 1 else table


def column_names(label: str, names: Sequence[str] | None, table: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(set(names)) != len(names):
        raise DataError(f"{label} repeats a name: {listing(names)}. Name each column once.")
    if table is not None and len(names) != table.shape[1]:
        raise DataError(f"{label} has {len(names)} names for {table.shape[1]} columns.")
    return names


def _not_finite(table: Any) -> Any:
    return ~np.isfinite(table)


def _refuse(is_bad: Any, table: Any, kind: str, names: Sequence[str] | None, remedy: str) -> None:
    if is_concrete(table) and (bad := is_bad(table)).any():
        row, column = np.argwhere(bad)[0]
        label = repr(names[column]) if names else f"column {column}"
        value = "NaN" if np.isnan(table[row, column]) else table[row, column]
        raise DataError(f"{kind} {label} is {value} in row {row}. {remedy}")


def _refuse_steps(t: Any, u: Any, holds: Sequence[str]) -> None:
    if "cubic" not in holds or not is_concrete(t, u):
        return
    u = u[:, np.equal(holds, "cubic")]
    steps = np.flatnonzero((np.diff(t) == 0) & (np.diff(u, axis=0) != 0).any(axis=1))
    if steps.size:
        raise DataError(
            f"The input has two values at the repeated time in row {steps[0] + 1}, which a spline "
            'cannot follow. Use hold="foh" for an input with steps.'
        )


def _derivatives(value: Any, u: Any, hold: Hold, names: Sequence[str] | None) -> tuple[Any, ...]:
    if value is None:
        return ()
    if not isinstance(value, list | tuple):
        raise DataError("u_derivatives must be a list of arrays shaped like u: [du, ddu, ...].")
    if value and hold != "zoh":
        raise DataError(f"u_derivatives take the place of a hold. Leave out hold={hold!r}.")
    tables = tuple(_table(f"u_derivatives[{j}]", each, len(u)) for j, each in enumerate(value))
    for j, table in enumerate(tables):
        if table.shape != u.shape:
            raise DataError(f"u_derivatives[{j}] has shape {table.shape}, but u has {u.shape}.")
        _refuse(_not_finite, table, f"Derivative {j + 1} of input", names, "Fill the value in.")
    return tables


def _variances(value: Any, y: Any, samples: int, names: Sequence[str] | None) -> Any:
    variances = _numbers("y_var", value)
    xp = array_namespace(variances, y)
    if variances.shape == (samples,) and (y is None or y.shape[1] == 1):
        variances = variances[:, None]
    shape = (samples, *(variances.shape[-1:] or (1,))) if y is None else y.shape
    try:
        variances = xp.broadcast_to(variances, shape)
    except ValueError:
        raise DataError(
            f"y_var has shape {variances.shape}. Give it the shape of y, {shape}, or one value "
            "per output."
        ) from None
    if y is not None:
        variances = xp.where(xp.isnan(y) & xp.isnan(variances), 0.0, variances)
    remedy = "A variance is finite and not negative."
    _refuse(lambda v: _not_finite(v) | (v < 0), variances, "y_var of output", names, remedy)
    return variances


def checked_constant(name: str, value: Any) -> Any:
    constant = _numbers(f"The constant {name!r}", value)
    if is_concrete(constant) and not np.isfinite(constant).all():
        raise DataError(f"The constant {name!r} is {constant}. Give it a finite value.")
    return constant
