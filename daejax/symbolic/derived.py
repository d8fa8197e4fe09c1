"""Derived variables: nonlinear functions of a linear model, on which nothing else depends.

A resistor's loss is one. It leaves the equations, so that the exact filter serves the rest, and is
computed from the estimates afterwards.
"""

from collections.abc import Collection
from dataclasses import replace

from daejax.symbolic.dependence import trailing_equations
from daejax.symbolic.expressions import (
    TIME,
    Call,
    Expr,
    derivative_of,
    differentiated,
    holds,
    names,
    negative,
    show,
    total,
)
from daejax.symbolic.flat import Equation, FlatModel
from daejax.symbolic.linear_form import is_linear


def split_derived(flat: FlatModel) -> tuple[FlatModel, dict[str, Expr]]:
    """A linear model, and the definition of each derived variable after those that it needs.

    In that model the derived variables are zero. It has further variables, last, for the linear
    arguments of the definitions. So a definition holds only variables, parameters and the time.
    A model that is linear already, or would not become so, comes back as it is.
    """
    varying = flat.signals | {TIME}
    nonlinear = {
        i
        for i, each in enumerate(flat.equations)
        if not (is_linear(each.left, varying) and is_linear(each.right, varying))
    }
    if not (nonlinear and flat.derives) or not all(
        is_linear(out.value, varying) for out in flat.outputs
    ):
        return flat, {}
    trailing = trailing_equations(flat, _needed(flat))
    if not nonlinear <= trailing.keys():
        return flat, {}
    definitions: dict[str, Expr] = {}
    equations, arguments = list(flat.equations), _Arguments(flat, definitions)
    for i, name in reversed(trailing.items()):
        equation = equations[i]
        if i not in nonlinear and definitions.keys().isdisjoint(equation.names()):
            continue
        value = _solved_for(name, equation)
        if value is None or _differentiates_nonlinear(value, varying):
            return flat, {}
        definitions[name] = arguments.named_in(value, equation.origin)
        equations[i] = Equation(name, 0.0, equation.origin)
    equations += arguments.equations.values()
    variables = (*flat.variables, *arguments.equations)
    return replace(flat, equations=tuple(equations), variables=variables), definitions


def _needed(flat: FlatModel) -> set[str]:
    """The names that an output or the initial state holds."""
    guessed = [name for name, _ in flat.start.guess] if isinstance(flat.start.guess, tuple) else []
    started = {derivative_of(name)[0] for name in (*flat.start.variables(), *guessed)}
    return started.union(*(names(out.value, out.std) for out in flat.outputs))


def _differentiates_nonlinear(expr: Expr, varying: Collection[str]) -> bool:
    if not isinstance(expr, Call) or not any(differentiated(expr)):
        return False
    if expr.op == "der":
        return not is_linear(expr, varying)
    return any(_differentiates_nonlinear(arg, varying) for arg in expr.args)


def _solved_for(name: str, equation: Equation) -> Expr | None:
    """The value of a variable that enters its equation linearly, with any gain."""
    for side, other in (equation.left, equation.right), (equation.right, equation.left):
        if side == name and name not in names(other):
            return other
    parts = _affine_in(name, Call("+", equation.left, negative(equation.right)))
    return None if parts is None else Call("/", negative(parts[1]), parts[0])


def _affine_in(name: str, expr: Expr) -> tuple[Expr, Expr] | None:
    """`gain` and `rest` in `gain * name + rest`, for an expression that holds the name."""
    if not isinstance(expr, Call):
        return 1.0, 0.0
    inner = {k: _affine_in(name, arg) for k, arg in enumerate(expr.args) if name in names(arg)}
    parts = {k: pair for k, pair in inner.items() if pair}
    if len(parts) < len(inner):
        return None
    match expr.op, list(parts):
        case "+", _:
            rest = (parts[k][1] if k in parts else arg for k, arg in enumerate(expr.args))
            return total(gain for gain, _ in parts.values()), total(rest)
        case ("neg" | "*", [k]) | ("/", [0 as k]):
            gain, rest = (Call(expr.op, *expr.args[:k], x, *expr.args[k + 1 :]) for x in parts[k])
            return gain, 0.0 if parts[k][1] == 0 else rest
    return None


class _Arguments:
    """Variables that stand for inputs, noises, derivatives and linear sums, with their equations.

    A sum is one argument, so that white noise may cancel in it.
    """

    def __init__(self, flat: FlatModel, derived: Collection[str]) -> None:
        self.signals, self.varying = flat.signals, flat.signals | {TIME}
        self.forcing, self.derived = {*flat.inputs, *flat.noise_names}, derived
        self.equations: dict[str, Equation] = {}

    def named_in(self, expr: Expr, origin: str) -> Expr:
        """`expr` with a variable in place of each argument."""
        if not isinstance(expr, Call):
            return self._variable(expr, origin) if expr in self.forcing else expr
        if expr.op == "der":
            return self._variable(expr, origin) if holds(expr, self.signals) else 0.0
        if expr.op == "+" and len(linear := list(filter(self._is_argument, expr.args))) > 1:
            rest = (self.named_in(arg, origin) for arg in expr.args if not self._is_argument(arg))
            return total([self._variable(total(linear), origin), *rest])
        return Call(expr.op, *(self.named_in(arg, origin) for arg in expr.args))

    def _is_argument(self, expr: Expr) -> bool:
        is_own = holds(expr, self.signals) and not holds(expr, self.derived)
        return is_own and is_linear(expr, self.varying)

    def _variable(self, expr: Expr, origin: str) -> str:
        name = f"<{show(expr)}>"
        self.equations.setdefault(name, Equation(name, expr, origin))
        return name
