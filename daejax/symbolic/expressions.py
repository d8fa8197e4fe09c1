"""Expression trees: a number, a name, or an operation on expressions."""

import graphlib
import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from daejax.errors import ModelError, listing
from daejax.numerics.tables import interp, interp_slope
from daejax.symbolic import limits

TIME = "t"

# Each operation's name in NumPy and in jax.numpy. A sum, and "der", are handled apart.
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_ELEMENTARY = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign")
_ROUNDING = ("floor", "ceil")
_INVERSE = {prefix + name: "arc" + name for prefix in ("a", "arc") for name in _TRIGONOMETRIC}
UNARY = {name: name for name in _TRIGONOMETRIC + _ELEMENTARY + _ROUNDING} | _INVERSE
BINARY = {"atan2": "arctan2", "arctan2": "arctan2", "min": "minimum", "max": "maximum"}
BINARY |= {"mod": "mod"}
COMPARISONS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}
_LOGIC = {"and": "logical_and", "or": "logical_or", "not": "logical_not"}
_ARITHMETIC = {"neg": "negative", "*": "multiply", "/": "divide", "^": "power", "if": "where"}
_IN_NUMPY = UNARY | BINARY | COMPARISONS | _LOGIC | _ARITHMETIC

ARITY = dict.fromkeys([*UNARY, "der", "mean"], 1) | dict.fromkeys([*BINARY, "delay"], 2)
ARITY |= {"interp": 3}
# Of a table: its value, and for the algebra its slope. Both take two whole arrays.
_TABLES = {"interp": interp, "interp'": interp_slope}


class Call:
    """An operation and its arguments. Immutable, and compared by value.

    `"+"` takes any number of terms, so that a long sum is not a deep tree, and `a - b` is
    `a + neg(b)`. `"if"` takes the condition first. A condition has the value 0 or 1.
    """

    __slots__ = ("_hash", "args", "depth", "op", "operands")

    def __init__(self, op: str, *args: "Expr") -> None:
        calls = [arg for arg in args if isinstance(arg, Call)]
        self.op, self.args = op, args
        self.depth: int = 1 + max((call.depth for call in calls), default=0)
        self.operands: int = len(args) - len(calls) + sum(call.operands for call in calls)
        self._hash = hash((op, args))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and (self.op, self.args) == (other.op, other.args)

    def __reduce__(self) -> tuple[Any, ...]:
        # The hash of a string differs between processes, so a copy computes its own.
        return Call, (self.op, *self.args)

    def __repr__(self) -> str:
        return f"<{show(self)}>"


Expr: TypeAlias = float | str | Call


def negative(expr: Expr) -> Expr:
    """Minus `expr`. A number stays a number."""
    return -expr if isinstance(expr, float) else Call("neg", expr)


def total(terms: Iterable[Expr]) -> Expr:
    """The sum of one or more terms, as a single flat call."""
    first, *rest = terms
    return Call("+", first, *rest) if rest else first


def function(name: str, args: Iterable[Expr]) -> Call:
    """A call of one of the functions in `ARITY`, with the number of arguments checked."""
    call = Call(name, *args)
    if len(call.args) != ARITY[name]:
        wanted = ("one argument", "two arguments", "three arguments")[ARITY[name] - 1]
        raise ModelError(f"{name}() takes {wanted}, not {len(call.args)}.{_other_way(call)}")
    return call


def _other_way(call: Call) -> str:
    """How to write what a call with too many arguments probably means."""
    match call.op, *call.args:
        case "der", _, float(order) if order.is_integer() and order > 0:
            return " Write a higher derivative as der(der(x))."
        case "der", _, str(name) if name == TIME:
            return " A derivative is always in the time: write der(x)."
        case "der", _, _:
            return (
                " Fractional orders are not supported, nor derivatives in anything but the time. "
                "A ladder of a few first-order lags approximates a fractional element."
            )
        case "delay", *_:
            return " Write delay(u, lag), for an input u."
        case "interp", *_:
            return " Write interp(x, xs, ys), with two arrays from params."
        case "log", _, _:
            return " For the base b, write log(x) / log(b)."
        case "min" | "max", _, _, _, *_:
            return f" Nest them, as in {call.op}(a, {call.op}(b, c))."
    return ""


def require_depth(depth: int) -> None:
    """Raise `ModelError` if an expression is nested deeper than the limit."""
    limits.require(depth, limits.NESTING, "levels of nesting", "Give a part a name of its own.")


def require_operands(count: int) -> None:
    what = "names and numbers in one expression"
    limits.require(count, limits.OPERANDS, what, "Give a part a name of its own.")


def within_limits(expr: Expr) -> Expr:
    """`expr` itself, or a `ModelError` if it is too deep or has too many operands."""
    if isinstance(expr, Call):
        require_depth(expr.depth)
        require_operands(expr.operands)
    return expr


def names(*exprs: Expr) -> Iterator[str]:
    """Every name from left to right, repeats included."""
    stack = list(reversed(exprs))
    while stack:
        expr = stack.pop()
        if isinstance(expr, Call):
            stack.extend(reversed(expr.args))
        elif isinstance(expr, str):
            yield expr


def holds(expr: Expr, chosen: Container[str]) -> bool:
    """Whether any of the chosen names occurs in `expr`."""
    return any(name in chosen for name in names(expr))


def calls(expr: Expr, *operations: str) -> Iterator[Call]:
    """Every call of one of these operations."""
    stack = [expr]
    while stack:
        if isinstance(each := stack.pop(), Call):
            stack.extend(reversed(each.args))
            if each.op in operations:
                yield each


def tables(expr: Expr) -> list[str]:
    """The names that stand for the whole arrays of a table."""
    return [str(name) for call in calls(expr, *_TABLES) for name in call.args[1:]]


def without_tables(expr: Expr) -> Expr:
    """`expr` with only the first argument of each table, so that every name in it is a scalar."""
    if not isinstance(expr, Call):
        return expr
    return Call(expr.op, *map(without_tables, expr.args[: 1 if expr.op in _TABLES else None]))


def differentiated(*exprs: Expr) -> Iterator[str]:
    """Every name inside a `der`."""
    for expr in exprs:
        if isinstance(expr, Call):
            yield from names(expr) if expr.op == "der" else differentiated(*expr.args)


def derivative_symbol(name: str, order: int) -> str:
    """`("x", 2)` as `"der(der(x))"`."""
    return "der(" * order + name + ")" * order


def derivative_of(name: str) -> tuple[str, int]:
    """`"der(der(x))"` as `("x", 2)`."""
    order = 0
    while name.startswith("der(") and name.endswith(")"):
        name, order = name[4:-1], order + 1
    return name, order


def rename(expr: Expr, meaning: Callable[[str], Expr]) -> Expr:
    """Replace each name by its meaning."""
    if isinstance(expr, Call):
        return Call(expr.op, *[rename(arg, meaning) for arg in expr.args])
    return meaning(expr) if isinstance(expr, str) else expr


def substitute(expr: Expr, definitions: Mapping[str, Expr]) -> Expr:
    """Replace the names that have a definition."""
    return within_limits(rename(expr, lambda name: definitions.get(name, name)))


def resolve(definitions: Mapping[str, Expr]) -> dict[str, Expr]:
    """Substitute definitions into each other, until none mentions another."""
    needs = {name: list(names(expr)) for name, expr in definitions.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise ModelError(
            f"The values of {listing(error.args[1][1:])} are defined in a circle. "
            "Give one of them a number."
        ) from None
    resolved: dict[str, Expr] = {}
    for name in filter(definitions.__contains__, order):
        resolved[name] = substitute(definitions[name], resolved)
    return resolved


def evaluate(expr: Expr, known: dict[Expr, Any], xp: Any) -> Any:
    """The value of an expression free of `der`, with `xp` as NumPy or `jax.numpy`.

    `known` holds the value of each name. It gains every subexpression, so that one which
    recurs is traced once.
    """
    if isinstance(expr, float):
        return expr
    if isinstance(expr, Call) and expr.op == "if" and xp is jnp and expr not in known:
        known[expr] = guarded_choice(expr, known, partial(evaluate, xp=jnp))
    if isinstance(expr, Call) and expr not in known:
        args = [evaluate(arg, known, xp) for arg in expr.args]
        if expr.op == "+":
            value: Any = sum(args[1:], args[0])
        elif expr.op == "^" and isinstance(power := expr.args[1], float) and _is_small(power):
            # An integer power has derivatives of every order at a base of zero.
            value = xp.power(args[0], int(power))
        elif expr.op == "delay":
            value = args[0]  # Of a constant, since `with_instruments` takes out every other.
        elif expr.op in _TABLES:
            value = _TABLES[expr.op](*args)
        else:
            value = getattr(xp, _IN_NUMPY[expr.op])(*args)
        known[expr] = value.astype(float) if expr.op in COMPARISONS | _LOGIC else value
    return known[expr]


def guarded_choice(
    choice: Call, known: dict[Expr, Any], value_of: Callable[[Expr, dict[Expr, Any]], Any]
) -> Any:
    """An `"if"` on JAX, whose branch not taken adds nothing to a gradient, not even NaN."""
    condition, then, otherwise = choice.args
    is_true = jnp.asarray(value_of(condition, known)) != 0

    def branch(expr: Expr, taken: Any) -> Any:
        # Where many choices are evaluated at once, they share each table.
        shared = tables(expr) if taken.ndim else ()
        own: dict[Expr, Any] = {name: known[name] for name in names(expr)}
        for name, value in own.items():
            if name not in shared:
                own[name] = jnp.where(taken, value, jax.lax.stop_gradient(value))
        return value_of(expr, own)

    return jnp.where(is_true, branch(then, is_true), branch(otherwise, ~is_true))


def _is_small(power: float) -> bool:
    return power.is_integer() and abs(power) < 100


def number(expr: Expr) -> float:
    """The value of an expression that has no names. Raises unless it is finite."""
    with np.errstate(all="ignore"):
        value = float(evaluate(expr, {}, np))
    if not math.isfinite(value):
        raise ModelError(f"{show(expr)!r} is not a finite number.")
    return value


_BINDING = {"if": 0, "or": 1, "and": 2, "not": 3, "+": 5, "*": 6, "/": 6, "neg": 7, "^": 8}
_BINDING |= dict.fromkeys(COMPARISONS, 4)


def show(expr: Expr, binding: int = 0) -> str:
    """Text that `parse_expression` reads back with the same value, to the last bit.

    It is in parentheses if its operation binds less tightly than `binding`.
    """
    if isinstance(expr, str):
        return expr
    if not isinstance(expr, Call):
        text = repr(expr).removesuffix(".0")
        return f"({text})" if text.startswith("-") and binding > _BINDING["neg"] else text
    if expr.op not in _BINDING:
        return f"{expr.op}({', '.join(map(show, expr.args))})"
    own = _BINDING[expr.op]
    first, *rest = expr.args
    match expr.op:
        case "+":
            text = show(first, own) + "".join(_show_term(term, own + 1) for term in rest)
        case "neg" | "not":
            text = ("-" if expr.op == "neg" else "not ") + show(first, own)
        case "if":
            text = f"{show(rest[0], 1)} if {show(first, 1)} else {show(rest[1])}"
        case _:
            from_left = expr.op in ("*", "/", "and", "or")
            text = f"{show(first, own + (not from_left))} {expr.op} {show(rest[0], own + 1)}"
    return f"({text})" if own < binding else text


def _show_term(term: Expr, binding: int) -> str:
    if isinstance(term, Call) and term.op == "neg":
        return f" - {show(term.args[0], binding)}"
    if isinstance(term, float) and term < 0:
        return f" - {show(-term)}"
    return f" + {show(term, binding)}"
