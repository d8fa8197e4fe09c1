"""A linear expression as a sum of coefficient times signal."""

import math
import sys
from collections import defaultdict
from collections.abc import Container, Iterable
from typing import NamedTuple, TypeAlias

from daejax.errors import ModelError
from daejax.symbolic.expressions import TIME, Call, Expr, holds, number


class LinearTerm(NamedTuple):
    """`factor` times the derivative of a signal. A constant term has no signal."""

    signal: str | None
    order: int = 0
    factor: Expr = 1.0
    """An expression of parameters, or 1."""


Form: TypeAlias = dict[LinearTerm, float]
"""A sum of terms, each with a numerical weight that is not zero."""


def is_linear(expr: Expr, varying: Container[str]) -> bool:
    """Whether `expr` is affine in the signals, with coefficients that do not change with time.

    These are the expressions that `linear_form` can expand. `varying` is the signals and the time.
    """
    if not isinstance(expr, Call):
        return expr != TIME
    return not holds(expr, varying) or (
        is_linear_operation(expr, varying) and all(is_linear(arg, varying) for arg in expr.args)
    )


def is_linear_operation(call: Call, varying: Container[str]) -> bool:
    """Whether the outermost operation is linear in those of its arguments that vary."""
    match call.op, *call.args:
        case ("+" | "neg" | "der", *_) | ("^", _, 1.0):
            return True
        case "*", left, right:
            return not (holds(left, varying) and holds(right, varying))
        case ("/", _, constant) | ("if", constant, _, _):
            return not holds(constant, varying)
    return False


def linear_form(expr: Expr, signals: Container[str]) -> Form:
    """Expand `expr`, in which every name that is not a signal is a parameter."""
    return _as_form(_expand(expr, signals))


def collect(terms: Iterable[tuple[LinearTerm, float]]) -> Form:
    """Add like terms. Those that cancel are dropped, also where rounding leaves dust."""
    weights = defaultdict(list)
    for term, weight in terms:
        weights[term].append(weight)
    form = {}
    for term, parts in weights.items():
        if not math.isfinite(size := sum(map(abs, parts))):
            raise ModelError("A coefficient is too large for 64 bits. Change the units.")
        if abs(weight := math.fsum(parts)) > 2 * sys.float_info.epsilon * size:
            form[term] = weight
    return form


def _expand(expr: Expr, signals: Container[str]) -> Form | Expr:
    """A form if `expr` holds a signal. Otherwise an expression, with its numbers folded."""
    if not isinstance(expr, Call):
        return {LinearTerm(expr): 1.0} if isinstance(expr, str) and expr in signals else expr
    if expr.op == "if" and isinstance(condition := _expand(expr.args[0], signals), float):
        return _expand(expr.args[1 if condition else 2], signals)
    args = [_expand(arg, signals) for arg in expr.args]
    constants = [arg for arg in args if not isinstance(arg, dict)]
    if len(constants) == len(args):
        return 0.0 if expr.op == "der" else _folded(Call(expr.op, *constants))
    match expr.op, *args:
        case "+", *_:
            return collect(item for arg in args for item in _as_form(arg).items())
        case "neg", dict(form):
            return _scaled(form, "*", -1.0)
        case "der", dict(form):
            return {t._replace(order=t.order + 1): w for t, w in form.items() if t.signal}
        case "*" | "/" as op, dict(form), float() | str() | Call() as constant:
            return _scaled(form, op, constant)
        case "*", float() | str() | Call() as constant, dict(form):
            return _scaled(form, "*", constant)
        case "^", dict(form), 1.0:
            return form
        case "if", str() | Call() as condition, then, otherwise:
            return _chosen(condition, _as_form(then), _as_form(otherwise))
    raise AssertionError(f"The nonlinear term {expr} was not lifted.")


def _folded(call: Call) -> Expr:
    return number(call) if all(isinstance(arg, float) for arg in call.args) else call


def _split(constant: Expr) -> tuple[float, Expr]:
    """A numerical weight and a factor whose product is the constant."""
    if isinstance(constant, Call) and constant.op == "neg":
        weight, factor = _split(constant.args[0])
        return -weight, factor
    return (constant, 1.0) if isinstance(constant, float) else (1.0, constant)


def _as_form(value: Form | Expr) -> Form:
    return value if isinstance(value, dict) else _scaled({LinearTerm(None): 1.0}, "*", value)


def _scaled(form: Form, op: str, constant: Expr) -> Form:
    """Multiply or divide by an expression of parameters."""
    scale, factor = _split(constant)
    if op == "/" and scale == 0:
        raise ModelError("A term is divided by zero.")

    def product(own: Expr) -> Expr:
        if factor == 1.0:
            return own
        return factor if (own, op) == (1.0, "*") else Call(op, own, factor)

    return collect(
        (
            term._replace(factor=product(term.factor)),
            weight * scale if op == "*" else weight / scale,
        )
        for term, weight in form.items()
    )


def _chosen(condition: Expr, then: Form, otherwise: Form) -> Form:
    """One of two forms, by a condition on the parameters."""
    first = [(t._replace(factor=Call("if", condition, t.factor, 0.0)), w) for t, w in then.items()]
    second = [
        (t._replace(factor=Call("if", condition, 0.0, t.factor)), w) for t, w in otherwise.items()
    ]
    return collect(first + second)
