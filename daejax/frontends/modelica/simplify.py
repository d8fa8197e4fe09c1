"""What makes a model from library parts as simple as one that was written by hand.

A resistor multiplies its current by a variable that never changes, and reports a loss that nothing
uses. A heat source has a temperature coefficient that is zero. Each would make a linear model
nonlinear. And a Boolean variable must not be left to Newton's method.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Mapping, Sequence

from daejax.frontends.modelica.parameters import Symbol
from daejax.frontends.modelica.values import folded
from daejax.symbolic.expressions import COMPARISONS, TIME, Call, Expr, differentiated, names
from daejax.symbolic.flat import Equation, located
from daejax.symbolic.linear_form import is_linear

_STEPPED = {*COMPARISONS, "and", "or", "not", "floor", "ceil", "sign"}
# A constant with more operands than this stays a variable.
_LONGEST = 200


def without_discrete_unknowns(
    equations: Sequence[Equation], variables: Mapping[str, Symbol], inputs: Collection[str]
) -> list[Equation]:
    """Put the definition of each Boolean, Integer or enumeration variable in its place.

    Raises:
        ModelError: For such a variable that no equation gives explicitly.
    """
    discrete = {name for name, each in variables.items() if each.kind != "Real"}
    unknown, continuous = discrete - set(inputs), (variables.keys() - discrete) | {TIME}

    def is_stepped(expr: Expr) -> bool:
        if not isinstance(expr, Call):
            return expr not in continuous
        return expr.op in _STEPPED or all(map(is_stepped, expr.args[expr.op == "if" :]))

    def defines(name: str, value: Expr) -> bool:
        return name in unknown and unknown.isdisjoint(names(value)) and is_stepped(value)

    definitions, sources = _explicit(equations, defines)
    for name in variables:
        if name in unknown and name not in definitions:
            variables[name].node.refuse(
                f"{variables[name].kind} variables that no equation defines explicitly",
                f"Write '{name} = ...', with a right side that does not depend on it.",
            )
    return [sources.get(k) or _folded(each, definitions) for k, each in enumerate(equations)]


def factors_of_variables(equations: Sequence[Equation], varying: Collection[str]) -> set[str]:
    """The names that multiply something that varies, as `alpha` does in `alpha * (T - T_ref)`."""
    found, stack = set(), [side for each in equations for side in (each.left, each.right)]
    while stack:
        if isinstance(expr := stack.pop(), Call):
            stack += expr.args
            for factor, other in (expr.args, expr.args[::-1]) if expr.op == "*" else ():
                if isinstance(factor, str) and any(name in varying for name in names(other)):
                    found.add(factor)
    return found


def with_constants_in_terms(
    equations: Sequence[Equation], unknown: Collection[str], varying: Collection[str]
) -> list[Equation]:
    """In nonlinear equations, put in the value of each variable that only parameters define."""

    def defines(name: str, value: Expr) -> bool:
        is_short = not isinstance(value, Call) or value.operands <= _LONGEST
        return name in unknown and is_short and not any(each in varying for each in names(value))

    definitions, sources = _explicit(equations, defines)
    return [
        each if _is_linear(each, varying) else sources.get(k) or _folded(each, definitions)
        for k, each in enumerate(equations)
    ]


def without_nonlinear_reports(
    equations: Sequence[Equation], optional: Collection[str], varying: Collection[str]
) -> tuple[list[Equation], set[str]]:
    """Leave out the `optional` variables that are nonlinear and feed nothing but each other.

    Returns:
        The other equations, and the variables that were left out.
    """
    states = set(differentiated(*(side for e in equations for side in (e.left, e.right))))
    uses = {name: set(at) for name, at in _uses(equations).items()}
    queue, peeled = deque(uses), []
    while queue:
        if (name := queue.popleft()) in optional and name not in states and len(uses[name]) == 1:
            peeled.append((name, k := next(iter(uses[name]))))
            for other in dict.fromkeys(equations[k].names()):
                uses[other].discard(k)
                queue.append(other)
    dropped: dict[str, int] = {}
    for name, k in reversed(peeled):
        if not _is_linear(equations[k], varying) or any(n in dropped for n in equations[k].names()):
            dropped[name] = k
    gone = set(dropped.values())
    return [each for k, each in enumerate(equations) if k not in gone], set(dropped)


def _uses(equations: Sequence[Equation]) -> dict[str, list[int]]:
    uses = defaultdict(list)
    for k, equation in enumerate(equations):
        for name in dict.fromkeys(equation.names()):
            uses[name].append(k)
    return uses


def _explicit(
    equations: Sequence[Equation], defines: Callable[[str, Expr], bool]
) -> tuple[dict[str, Expr], dict[int, Equation]]:
    """The definitions `name = value` that `defines` accepts once the earlier ones are put in.

    Returns:
        Each value by name, and each such equation by its position.
    """
    uses, queue = _uses(equations), deque(range(len(equations)))
    definitions: dict[str, Expr] = {}
    sources: dict[int, Equation] = {}
    while queue:
        equation = equations[k := queue.popleft()]
        for name, other in (equation.left, equation.right), (equation.right, equation.left):
            if k in sources or not isinstance(name, str) or name in definitions:
                continue
            with located(equation):
                value = folded(other, definitions)
            if defines(name, value):
                definitions[name], sources[k] = value, Equation(name, value, equation.origin)
                queue.extend(uses[name])
    return definitions, sources


def _folded(equation: Equation, definitions: dict[str, Expr]) -> Equation:
    if not any(name in definitions for name in equation.names()):
        return equation
    with located(equation):
        return equation.map(lambda side: folded(side, definitions))


def _is_linear(equation: Equation, varying: Collection[str]) -> bool:
    return is_linear(equation.left, varying) and is_linear(equation.right, varying)
