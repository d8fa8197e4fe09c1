"""A DAE of any index as an ordinary differential equation with constraints on its coordinates.

Each equation is differentiated as often as its offset says, and the results give the highest
derivative of each variable. The lower derivatives are coordinates, and the lower derivatives of the
equations are constraints on them. Whatever the user differentiates stays a coordinate, so no choice
of states has to change when a pendulum passes the horizontal. The others are eliminated where a
constraint gives them in closed form.

The stage of a derivative is how far it is below the highest. For a mechanism the speeds have stage
1 and the positions stage 2. A constraint is met by moving the coordinates of its own stage.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from daejax.errors import ModelError
from daejax.symbolic.algebra import Algebra
from daejax.symbolic.elimination import Elimination
from daejax.symbolic.expressions import TIME, Call, Expr, derivative_of, derivative_symbol, show
from daejax.symbolic.first_order import copy_of
from daejax.symbolic.flat import FlatModel, excerpt
from daejax.symbolic.offsets import find_offsets


def impulse_symbol(equation: int) -> str:
    """The name of what the highest derivative of an equation equals, in place of zero."""
    return f"impulse {equation}"


class Signature:
    """The equations as residuals in which each derivative is a name, and their offsets.

    An input that is differentiated gets a variable that equals it, and so does an output that
    holds a derivative.

    Args:
        zeros: Parameters whose value is zero, and whose terms are dropped.

    Attributes:
        places: Where each residual was written.
        written: The highest derivative of each variable in the user's equations.
        c, d: The offsets of the residuals and of the variables. Empty if there are none.
    """

    def __init__(self, flat: FlatModel, zeros: Collection[str] = ()) -> None:
        self.flat, self.algebra, self._zeros = flat, Algebra(), zeros
        self._signals = {*flat.signals, *map(copy_of, flat.inputs)}
        self.rate = self.algebra.differentiating(self._rate_of)
        self.variables, self.places = list(flat.variables), list[object](flat.equations)
        self.residuals = [
            self.algebra.difference(*(self._expand(side, each) for side in (each.left, each.right)))
            for each in flat.equations
        ]
        self.written = self.orders_in(*self.residuals)
        for name in flat.inputs:
            if (order := self.written.get(name, 0)) > 0:
                copy = self.algebra.substituting(
                    {
                        derivative_symbol(name, k): derivative_symbol(copy_of(name), k)
                        for k in range(1, order + 1)
                    }
                )
                self.residuals = list(map(copy, self.residuals))
                self.written[copy_of(name)] = order
                self._define(copy_of(name), name, f"the input {name!r}")
        self.outputs = [self._expand(each.value, each) for each in flat.outputs]
        for k, output in enumerate(flat.outputs):
            if any(self.orders_in(self.outputs[k]).get(name) for name in flat.variables):
                self.outputs[k] = self._define(f"(output {k})", self.outputs[k], output)
        column = {name: j for j, name in enumerate(self.variables)}
        self.table = [
            {column[name]: order for name, order in self.orders_in(each).items() if name in column}
            for each in self.residuals
        ]
        self.c, self.d = find_offsets(self.table) or ([], [])

    def orders_in(self, *exprs: Expr) -> dict[str, int]:
        """The highest derivative of each name in the expressions."""
        return dict(sorted(map(derivative_of, self.algebra.names(*exprs))))

    def varies(self, name: str) -> bool:
        """Whether a name is no parameter."""
        return name == TIME or derivative_of(name)[0] in self._signals

    def jacobian(self) -> dict[tuple[int, int], Expr]:
        """The Jacobian of the differentiated equations in the highest derivatives."""
        return {
            (i, j): self.algebra.partial(residual, derivative_symbol(self.variables[j], order))
            for i, residual in enumerate(self.residuals)
            for j, order in self.table[i].items()
            if order == self.d[j] - self.c[i]
        }

    def require_smooth(self, expr: Expr, place: object) -> None:
        """Raise `ModelError` if an expression that is to be differentiated has a switch."""
        if (switch := self.algebra.switch_in(expr, self.varies)) is not None:
            raise ModelError(
                f"The constraints of this model need the derivative of {place}, but "
                f"{excerpt(show(switch))} in it has a jump or a kink, which would send an impulse "
                "through the model. Smooth it, as in tanh(x / w) for sign(x), or "
                "sqrt(x^2 + w^2) for abs(x)."
            )

    def _define(self, name: str, meaning: Expr, place: object) -> str:
        self.variables.append(name)
        self.residuals.append(self.algebra.difference(name, meaning))
        self.places.append(place)
        return name

    def _rate_of(self, name: str) -> Expr:
        return 1.0 if name == TIME else derivative_symbol(name, 1) if self.varies(name) else 0.0

    def _expand(self, expr: Expr, place: object) -> Expr:
        if not isinstance(expr, Call):
            return 0.0 if expr in self._zeros else expr
        args = [self._expand(arg, place) for arg in expr.args]
        if expr.op != "der":
            return self.algebra.call(expr.op, *args)
        self.require_smooth(args[0], place)
        return self.rate(args[0])


class Constraint(NamedTuple):
    """`residual = 0`, a derivative of one equation.

    Attributes:
        linear: Whether its gains are constant.
        normal: Its derivative by each coordinate of its own stage, and zero for the others.
        curvature: The derivatives of that by the coordinates, by row and column, unless zero.
    """

    residual: Expr
    equation: int
    stage: int
    linear: bool
    normal: tuple[Expr, ...]
    curvature: Mapping[tuple[int, int], Expr]


class ReducedEquations(NamedTuple):
    """Expressions of the coordinates, the parameters, the time, and inputs and noises with their
    derivatives. All but the constraints may also hold the `implicit` unknowns and the impulses.

    Attributes:
        coordinates, stages, rates: Their names, stages and derivatives.
        dependent: The coordinates that the user does not differentiate.
        implicit: The unknowns that need Newton's method, each with the terms of an equation.
        meanings: Each other derivative of a variable, from order 0 to the highest.
    """

    coordinates: tuple[str, ...]
    stages: tuple[int, ...]
    rates: tuple[Expr, ...]
    dependent: frozenset[str]
    constraints: tuple[Constraint, ...]
    implicit: Mapping[str, tuple[Expr, ...]]
    meanings: Mapping[str, Expr]
    variables: tuple[Expr, ...]
    outputs: tuple[Expr, ...]

    @property
    def n_states(self) -> int:
        return len(self.coordinates) - len(self.constraints)


def reduce_index(signature: Signature, vanishing: Collection[str]) -> ReducedEquations | None:
    """Differentiate, and solve what has a closed form. `None` if the result is singular.

    Args:
        vanishing: Parameters that may be zero, so that nothing is divided by them.

    Raises:
        ModelError: If an equation that is differentiated has a switch.
    """
    algebra, derivatives = signature.algebra, {}
    for i, (residual, offset) in enumerate(zip(signature.residuals, signature.c, strict=True)):
        if offset:
            signature.require_smooth(residual, signature.places[i])
        for stage in range(offset, -1, -1):
            derivatives[i, stage] = residual
            residual = signature.rate(residual) if stage else residual
    stages, highest, optional = {}, [], {}
    for name, offset in zip(signature.variables, signature.d, strict=True):
        highest.append(derivative_symbol(name, offset))
        for order in range(offset):
            stages[symbol := derivative_symbol(name, order)] = offset - order
            if order >= signature.written.get(name, 0):
                optional.setdefault(offset - order, set()).add(symbol)

    def is_nonzero(name: str) -> bool:
        return not signature.varies(name) and name not in vanishing

    lower = Elimination(algebra, {key: each for key, each in derivatives.items() if key[1]})
    lower.by_constant_pivots(lambda key: optional.get(key[1], ()), is_nonzero)
    coordinates = tuple(name for name in stages if name not in lower.solved)
    constraints = []
    for (i, stage), residual in lower.residuals.items():
        held = algebra.names(residual)
        gains = {name: algebra.partial(residual, name) for name in coordinates if name in held}
        linear = not any(map(signature.varies, algebra.names(*gains.values())))
        normal = tuple(
            gains.get(name, 0.0) if stages[name] == stage else 0.0 for name in coordinates
        )
        curvature = {
            (j, k): algebra.partial(entry, name)
            for j, entry in enumerate(normal)
            for k, name in enumerate(coordinates if entry != 0.0 else ())
            if name in algebra.names(entry)
        }
        constraints.append(Constraint(residual, i, stage, linear, normal, curvature))
    constraints.sort(key=lambda each: -each.stage)

    impulses = {each.equation: impulse_symbol(each.equation) for each in constraints}
    in_coordinates = algebra.substituting(lower.solved)
    upper = Elimination(
        algebra,
        {
            i: algebra.difference(in_coordinates(derivatives[i, 0]), impulses.get(i, 0.0))
            for i in range(len(signature.c))
        },
    )
    upper.by_constant_pivots(lambda _, unknowns=frozenset(highest): unknowns, is_nonzero)
    if not upper.by_blocks(highest):
        return None
    meanings = lower.solved | upper.solved
    meaning = algebra.substituting(meanings)
    implicit = [name for name in highest if name not in meanings]
    return ReducedEquations(
        coordinates,
        tuple(stages[name] for name in coordinates),
        tuple(meaning(derivative_symbol(name, 1)) for name in coordinates),
        frozenset(coordinates).intersection(set().union(*optional.values())),
        tuple(constraints),
        {name: _terms(e) for name, e in zip(implicit, upper.residuals.values(), strict=True)},
        meanings,
        tuple(map(meaning, signature.flat.variables)),
        tuple(map(meaning, signature.outputs)),
    )


def _terms(expr: Expr) -> tuple[Expr, ...]:
    """The terms of a sum, through nested sums and signs."""
    if isinstance(expr, Call) and expr.op == "+":
        return tuple(term for arg in expr.args for term in _terms(arg))
    if isinstance(expr, Call) and expr.op == "neg":
        return tuple(Call("neg", term) for term in _terms(expr.args[0]))
    return (expr,)
