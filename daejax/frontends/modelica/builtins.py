"""The functions that the Modelica language defines, and the interpolation of tables."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from daejax.errors import ModelError
from daejax.frontends.modelica import values
from daejax.frontends.modelica.values import Value, elements, elementwise, operation, shape
from daejax.symbolic.expressions import ARITY, Expr

Freeze = Callable[[Value], float]
"""Gives the number that an expression of parameters has, which is then built into the model."""

EVENTS = ("pre", "edge", "change", "sample", "reinit", "initial", "terminal", "terminate")
_NOT_MODELICA = "mean", "interp"
_STREAMS = ("inStream", "actualStream", "cardinality", "spatialDistribution", "String")
# The literals of Modelica.Blocks.Types.Smoothness and Extrapolation.
_LINEAR, _CONSTANT = 1, 3
_HOLD, _LAST_TWO, _PERIODIC = 1, 2, 3


def whole_number(value: Value, freeze: Freeze) -> int:
    if not (number := freeze(value)).is_integer():
        raise ModelError(f"Expected a whole number, not {number:g}.")
    return int(number)


def size_of(value: Value, freeze: Freeze) -> int:
    if (size := whole_number(value, freeze)) < 0:
        raise ModelError(f"An array cannot have {size} elements.")
    return size


def call(name: str, args: Sequence[Value], freeze: Freeze) -> Value:
    """The value of a built-in function, or `None` if there is none of this name.

    Raises:
        ModelError: If the function is not supported, or not with these arguments.
    """
    match name, *args:
        case ("noEvent" | "Integer" | "pure", value) | ("smooth", _, value):
            return value
        case "integer", value:
            return elementwise("floor", value)
        case "div", x, y:
            return values.mapped(_truncated_quotient, x, y)
        case "rem", x, y:
            whole = elementwise("*", values.mapped(_truncated_quotient, x, y), y)
            return elementwise("+", x, elementwise("neg", whole))
        case "semiLinear", x, positive, negative:
            slope = elementwise("if", elementwise(">=", x, 0.0), positive, negative)
            return elementwise("*", x, slope)
        case "sum", np.ndarray() as items:
            return operation("+", 0.0, *items.flat)
        case "product", np.ndarray() as items:
            return _reduced("*", [1.0, *items.flat])
        case "min" | "max", np.ndarray() as items if items.size:
            return _reduced(name, list(items.flat))
        case "'table'", x, np.ndarray(ndim=1) as xs, np.ndarray(ndim=1) as ys, smooth, beyond:
            points = list(zip(map(freeze, xs), ys, strict=False))
            return _interpolated(x, points, freeze(smooth), freeze(beyond))
        case "delay", signal, lag, _:
            return elementwise("delay", signal, lag)
        case _ if ARITY.get(name) == len(args) and name not in _NOT_MODELICA:
            return elementwise(name, *args)
    if (result := _on_arrays(name, args, freeze)) is not None:
        return result
    if name in ARITY or name in _NAMES:
        raise ModelError(f"daejax does not support this use of {name}().")
    return None


def require_supported(name: str) -> None:
    """Raise for a built-in function that a continuous-time model cannot have."""
    if name in EVENTS or name in _STREAMS:
        reason = " A model has no events and no memory but its states." * (name in EVENTS)
        raise ModelError(f"daejax does not support {name}().{reason}")


_NAMES = """size ndims fill zeros ones identity diagonal linspace transpose scalar vector matrix cat
    cross outerProduct skew symmetric sum product div rem integer smooth noEvent array""".split()  # noqa: SIM905


def _on_arrays(name: str, args: Sequence[Value], freeze: Freeze) -> Value:
    def sizes(given: Sequence[Value]) -> list[int]:
        return [size_of(each, freeze) for each in given]

    match name, *args:
        case "size", items:
            return values.array(map(float, shape(items)))
        case "size", items, axis if 0 < (k := whole_number(axis, freeze)) <= len(shape(items)):
            return float(shape(items)[k - 1])
        case "ndims", items:
            return float(len(shape(items)))
        case "fill", item, *given if given:
            return values.filled(item, sizes(given))
        case "zeros" | "ones", *given if given:
            return values.filled(float(name == "ones"), sizes(given))
        case "identity", size:
            return _on_arrays("diagonal", [values.filled(1.0, sizes([size]))], freeze)
        case "diagonal", np.ndarray(ndim=1) as items:
            matrix = values.filled(0.0, items.shape * 2)
            np.fill_diagonal(matrix, items)
            return matrix
        case "linspace", first, last, size if (n := size_of(size, freeze)) > 1:
            values.filled(None, [n])
            span = operation("+", last, operation("neg", first))
            shares = values.array(k / (n - 1) for k in range(n))
            return elementwise("+", first, elementwise("*", span, shares))
        case "transpose", np.ndarray() as items if items.ndim > 1:
            return items.swapaxes(0, 1)
        case "scalar", np.ndarray(size=1) as items:
            return items.flat[0]
        case "vector", items if sum(size > 1 for size in shape(items)) <= 1:
            return values.array(elements(items))
        case "matrix", items if len(shape(items)) <= 2:
            return values.joined([items], 0, 2)
        case "array", *items:
            return values.array(items)
        case "cat", axis, *parts:
            return values.joined(parts, whole_number(axis, freeze) - 1)
        case "outerProduct", np.ndarray(ndim=1) as a, np.ndarray(ndim=1) as b:
            return values.product(a[:, None], b[None])
        case "cross", np.ndarray(shape=(3,)) as a, np.ndarray(shape=(3,)) as b:
            plus, minus = (elementwise("*", np.roll(a, -k), np.roll(b, k)) for k in (1, -1))
            return elementwise("+", plus, elementwise("neg", minus))
    return None


def _reduced(op: str, items: list[Value]) -> Expr:
    """In pairs, so that a long array does not make a deep tree."""
    if len(items) <= 2:
        return functools.reduce(functools.partial(operation, op), items)
    half = len(items) // 2
    return operation(op, _reduced(op, items[:half]), _reduced(op, items[half:]))


def _truncated_quotient(x: Value, y: Value) -> Expr:
    quotient = operation("/", x, y)
    down, up = operation("floor", quotient), operation("ceil", quotient)
    return operation("if", operation("<", quotient, 0.0), up, down)


def _interpolated(
    x: Expr, points: list[tuple[float, Expr]], smoothness: float, extrapolation: float
) -> Expr:
    """A table of the standard library, as a search tree of if-expressions over its segments."""
    if smoothness not in (_LINEAR, _CONSTANT):
        raise ModelError("daejax does not support splines in tables. Use LinearSegments.")
    if extrapolation not in (_HOLD, _LAST_TWO, _PERIODIC):
        raise ModelError("daejax does not support NoExtrapolation. Use HoldLastPoint.")
    if not points or any(a[0] > b[0] for a, b in itertools.pairwise(points)):
        raise ModelError("A table needs at least one row, and a first column that does not fall.")
    (first, before), (last, after) = points[0], points[-1]
    if extrapolation == _PERIODIC and last > first:
        x = operation("+", operation("mod", operation("+", x, -first), last - first), first)

    def line(left: tuple[float, Expr], right: tuple[float, Expr]) -> Expr:
        rise = operation("+", right[1], operation("neg", left[1]))
        share = operation("/", operation("+", x, -left[0]), right[0] - left[0])
        return operation("+", left[1], operation("*", rise, share))

    if extrapolation == _LAST_TWO and points[1:]:
        before = line(*points[:2]) if points[1][0] > first else before
        after = line(*points[-2:]) if points[-2][0] < last else after
    pieces = [
        (left[0], line(left, right) if smoothness == _LINEAR else left[1])
        for left, right in itertools.pairwise(points)
        if right[0] > left[0]
    ]
    is_closed = extrapolation == _PERIODIC and pieces
    try:
        return _search(x, pieces if is_closed else [(first, before), *pieces, (last, after)])
    except ModelError:
        raise ModelError(
            f"A table of {len(points):,} rows is too long to be built into the equations. Thin it "
            "to 150 rows or, for a record in time, replace it by a top-level input."
        ) from None


def _search(x: Expr, pieces: list[tuple[float, Expr]]) -> Expr:
    """Each piece holds from its own abscissa to that of the next."""
    if not (half := len(pieces) // 2):
        return pieces[0][1]
    is_left = operation("<", x, pieces[half][0])
    return operation("if", is_left, _search(x, pieces[:half]), _search(x, pieces[half:]))
