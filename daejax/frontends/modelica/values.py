"""The values of Modelica expressions: scalar expression trees, and NumPy arrays of them.

Numbers are folded as soon as they meet, so that a subscript, a size or a branch that is decided
shows as a number. `true` is 1, and the literals of an enumeration count from 1.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from daejax.errors import ModelError
from daejax.symbolic import limits
from daejax.symbolic.expressions import Call, Expr, evaluate, negative, total, within_limits

Value: TypeAlias = Any
"""An `Expr`, a record, or an array of objects. `None` is a variable of a function with no value."""


def as_scalar(value: Value) -> Expr:
    """Raise unless the value is one number or expression."""
    if isinstance(value, float | str | Call):
        return value
    if value is None:
        raise ModelError("A variable of the function is used before it has a value.")
    if isinstance(value, np.ndarray):
        raise ModelError("This is an array, where one value is expected.")
    raise ModelError("daejax does not support a component as a whole here. Name a variable of it.")


def operation(op: str, *values: Value) -> Expr:
    """`Call(op, *values)` for scalars, less whatever their numbers decide."""
    args = [as_scalar(value) for value in values]
    if op != "der" and all(isinstance(arg, float) for arg in args):
        with np.errstate(all="ignore"):
            number = float(evaluate(Call(op, *args), {}, np))
        # What is not finite stays as it was written, since it may lie in a branch not taken.
        return number if math.isfinite(number) else Call(op, *args)
    match op, *args:
        case "+", first, *rest:
            terms = [*first.args, *rest] if isinstance(first, Call) and first.op == "+" else args
            return within_limits(total([term for term in terms if term != 0] or [0.0]))
        case ("*" | "and", 0.0, _) | ("*" | "and", _, 0.0) | ("der", float()):
            return 0.0
        case "/", 0.0, str() | Call():
            return 0.0
        case ("*" | "and", 1.0, other) | ("*" | "/" | "^" | "and", other, 1.0):
            return other
        case ("or", 0.0, other) | ("or", other, 0.0):
            return other
        case ("or", float(), _) | ("or", _, float()):
            return 1.0
        case "neg", other:
            return within_limits(negative(other))
        case "if", float(condition), then, otherwise:
            return then if condition else otherwise
        case "if", _, then, otherwise if then == otherwise:
            return then
    return within_limits(Call(op, *args))


def folded(expr: Expr, definitions: dict[str, Expr]) -> Expr:
    """Replace the names that have a definition, and fold what that decides."""
    if not isinstance(expr, Call):
        return definitions.get(expr, expr) if isinstance(expr, str) else expr
    return operation(expr.op, *(folded(arg, definitions) for arg in expr.args))


def shape(value: Value) -> tuple[int, ...]:
    return value.shape if isinstance(value, np.ndarray) else ()


def filled(value: Value, sizes: Sequence[int]) -> Value:
    """An array of these sizes in which each element is `value`, which may be an array."""
    whole = (*sizes, *shape(value))
    limits.require_model_size(math.prod(max(size, 1) for size in whole), "elements in an array")
    limits.require(len(whole), 30, "dimensions", "Use fewer.")
    result = np.empty(whole, object)
    result[...] = value
    return result if whole else value


def array(items: Iterable[Value]) -> np.ndarray:
    """The array `{a, b, ...}`."""
    items = list(items)
    if len(shapes := set(map(shape, items))) > 1:
        raise ModelError(f"The elements of an array differ in size: {_sizes(shapes)}.")
    result = filled(None, (len(items), *next(iter(shapes), ())))
    for k, item in enumerate(items):
        result[k] = item
    return result


def mapped(function: Callable[..., Value], *values: Value) -> Value:
    """Apply a function to matching elements. A scalar goes with every element of an array."""
    if not (shapes := set(map(shape, values)) - {()}):
        return function(*values)
    if len(shapes) > 1:
        raise ModelError(f"The arrays differ in size: {_sizes(shapes)}.")
    sizes = shapes.pop()
    results = array(
        function(*(each[at] if shape(each) else each for each in values))
        for at in np.ndindex(sizes)
    )
    return results.reshape(*sizes, *results.shape[1:])


def elementwise(op: str, *values: Value) -> Value:
    return mapped(lambda *scalars: operation(op, *scalars), *values)


def elements(value: Value) -> list[Value]:
    """All elements, row by row."""
    return list(value.flat) if isinstance(value, np.ndarray) else [value]


def product(left: Value, right: Value) -> Value:
    """`left * right`: with a scalar, or the product of vectors and matrices."""
    if not (shape(left) and shape(right)):
        return elementwise("*", left, right)
    if max(left.ndim, right.ndim) > 2 or left.shape[-1] != len(right):
        raise ModelError(f"These sizes cannot be multiplied: {_sizes([left.shape, right.shape])}.")
    result = filled(None, (1, *left.shape[:-1], *right.shape[1:]))
    limits.require(result.size * len(right), 20 * limits.VARIABLES, "products", "Split it.")
    for _, *at in np.ndindex(result.shape):
        row, column = left[tuple(at[: left.ndim - 1])], right.T[tuple(at[left.ndim - 1 :])]
        result[0, *at] = operation("+", 0.0, *elementwise("*", row, column))
    return result[0]


def joined(parts: Sequence[Value], axis: int, least: int = 0) -> np.ndarray:
    """Concatenate, after each part has gained axes of size 1 until it has `least` of them."""
    arrays = [
        filled(part, (1,)).reshape(shape(part) + (1,) * (least - len(shape(part))))
        for part in parts
    ]
    if len({a.shape[:axis] + a.shape[axis + 1 :] for a in arrays}) != 1 or not all(
        0 <= axis < each.ndim for each in arrays
    ):
        raise ModelError(f"These sizes cannot be joined: {_sizes(each.shape for each in arrays)}.")
    limits.require_model_size(sum(each.size for each in arrays), "elements in an array")
    return np.concatenate(arrays, axis)


def _sizes(shapes: Iterable[tuple[int, ...]]) -> str:
    return " and ".join(str(list(each)) if each else "a scalar" for each in shapes)
