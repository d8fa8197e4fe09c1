"""The values of derived variables, and how they change with the state, on either backend."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from daejax.numerics.arrays import Matrix
from daejax.numerics.backend import is_numpy, xp
from daejax.numerics.dual import Dual, derivative
from daejax.symbolic.coefficients import as_vector
from daejax.symbolic.expressions import TIME, Call, Expr, evaluate, names, tables
from daejax.symbolic.templates import group_by_template

Linearised = tuple[Any, Any]
"""A value, and its gains along one more axis; or `None` for these if it has none."""


class DerivedVariables:
    """The definitions that `split_derived` found, grouped so that one operation serves many.

    Args:
        variables: Those of the linear model.

    Attributes:
        rows: The positions of the derived ones among these, in the order of every result.
        arguments: The positions of those that the definitions hold.
    """

    def __init__(self, definitions: Mapping[str, Expr], variables: Sequence[str]) -> None:
        position, used = {n: i for i, n in enumerate(variables)}, set(names(*definitions.values()))
        arguments = [name for name in variables if name in used and name not in definitions]
        self.holds_time = TIME in used
        self.arguments = np.array([position[name] for name in arguments], int)
        # The columns of a table that grows by each template's members.
        self._column: dict[Any, int] = {name: j for j, name in enumerate([TIME, *arguments])}
        self._templates, rows = [], []
        for level in _by_level(definitions):
            for each in group_by_template(
                map(definitions.__getitem__, level), self._column.__contains__
            ):
                self._templates.append(each)
                for name in (level[k] for k in each.members):
                    self._column[name] = len(self._column)
                    rows.append(position[name])
        self.rows = np.array(rows, int)

    def linearise(
        self,
        params: Mapping[str, Any],
        t: Float[Matrix, " times"],
        means: Float[Matrix, "times arguments"],
        gains: Float[Matrix, "arguments states"],
    ) -> tuple[Float[Matrix, "times derived"], Float[Matrix, "times derived states"]]:
        """The values where the arguments have these means, and their gains from the state.

        A value that is undefined is not finite. Where a slope is infinite it counts as zero, as it
        does for the root of zero in a nonlinear model.
        """
        states, values = gains.shape[1], xp.concatenate([t[:, None], means], axis=1)
        gains = xp.concatenate([xp.zeros((1, states)), gains])
        gains = xp.broadcast_to(gains, (len(t), *gains.shape))
        for expr, members, operands in self._templates:
            known: dict[Expr, Linearised] = {name: (params[name], None) for name in tables(expr)}
            for k, each in enumerate(operands):
                if (at := self._columns(each)) is None:
                    known[str(k)] = as_vector(each, params), None
                else:
                    known[str(k)] = values[:, at], gains[:, at]
            (value, gain), shape = _linearised(expr, known), (len(t), len(members))
            gain = xp.broadcast_to(0.0 if gain is None else gain, (*shape, states))
            values = xp.concatenate([values, xp.broadcast_to(value, shape)], axis=1)
            gains = xp.concatenate([gains, gain], axis=1)
        return values[:, -len(self.rows) :], gains[:, -len(self.rows) :]

    def highest(self, table: Matrix, least: Any) -> Matrix:
        """From a row for each argument, the largest that each derived variable depends on."""
        table = xp.concatenate([xp.full((1, *table.shape[1:]), least), table])
        for _, members, operands in self._templates:
            columns = [at for each in operands if (at := self._columns(each)) is not None]
            found = table[np.array([np.zeros(len(members), int), *columns])].max(axis=0)
            table = xp.concatenate([table, found])
        return table[-len(self.rows) :]

    def _columns(self, operands: Sequence[str | float]) -> np.ndarray | None:
        """Where these stand in the table, unless they are parameters or numbers."""
        return (
            np.array([self._column[n] for n in operands]) if operands[0] in self._column else None
        )


def _by_level(definitions: Mapping[str, Expr]) -> list[list[str]]:
    """The names in groups, each of which needs only those before it."""
    level, groups = dict[str, int](), defaultdict(list)
    for name, value in definitions.items():
        level[name] = 1 + max((level.get(other, 0) for other in names(value)), default=0)
        groups[level[name]].append(name)
    return [groups[k] for k in sorted(groups)]


def _linearised(expr: Expr, known: Mapping[Expr, Linearised]) -> Linearised:
    if not isinstance(expr, Call):
        return (expr, None) if isinstance(expr, float) else known[expr]
    values, gains = zip(*(_linearised(arg, known) for arg in expr.args), strict=True)
    call = Call(expr.op, *(x if isinstance(x, float) else str(k) for k, x in enumerate(expr.args)))
    arguments: dict[Expr, Any] = {str(k): value for k, value in enumerate(values)}
    terms = [
        gain if expr.op == "+" else _slope(call, arguments, str(k))[..., None] * gain
        for k, gain in enumerate(gains)
        if gain is not None
    ]
    return evaluate(call, arguments, xp), sum(terms[1:], terms[0]) if terms else None


def _slope(call: Call, arguments: dict[Expr, Any], name: str) -> Matrix:
    """The partial derivative of one operation in one of its arguments."""

    def function(x: Any) -> Any:
        return evaluate(call, arguments | {name: x}, xp)

    x = arguments[name]
    if is_numpy():
        slope = derivative(function(Dual(x, np.ones((1, *x.shape)))), 1)[0]
    else:
        slope = jax.jvp(function, (x,), (xp.ones_like(x),))[1]
    return xp.where(xp.isfinite(slope), slope, 0.0)
