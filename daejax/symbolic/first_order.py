"""From linear equations to the rows of a pencil: first order, and free of aliases."""

from collections import defaultdict, deque
from dataclasses import dataclass

from daejax.symbolic import limits
from daejax.symbolic.expressions import Call, Expr, derivative_symbol, negative
from daejax.symbolic.flat import Equation, FlatModel, located
from daejax.symbolic.linear_form import Form, LinearTerm, collect, linear_form


@dataclass(frozen=True)
class FirstOrderRows:
    """Rows that each sum to zero, over the pencil's variables, the inputs and the noises.

    Only the pencil's variables are differentiated, and only once. No output holds a derivative
    or a noise.
    """

    variables: tuple[str, ...]
    differentiated: frozenset[str]
    rows: tuple[Form, ...]
    sources: tuple[Equation | None, ...]
    """The equation behind each row, or `None` if the row defines a helper variable."""
    outputs: tuple[Form, ...]
    aliases: dict[str, tuple[float, str]]
    """Each alias as a multiple of a pencil variable, unless it is zero."""


def copy_of(signal: str) -> str:
    """The helper variable that equals an input or a noise. No user can write its name."""
    return f"({signal})"


def spelling_of(variable: str) -> str:
    """The name by which a user gives a variable: for a copy, that of its input or noise."""
    return variable[1:-1] if variable.startswith("(") else variable


def reduce(flat: FlatModel) -> FirstOrderRows:
    """The rows of a linear model. `daejax.symbolic.lift_nonlinear.lift` makes any model one."""
    signals = flat.signals

    def expand(place: object, expr: Expr) -> Form:
        with located(place):
            return linear_form(expr, signals)

    helpers = _Helpers(flat)
    rows = [
        helpers.first_order(expand(equation, Call("+", equation.left, negative(equation.right))))
        for equation in flat.equations
    ]
    outputs = [helpers.algebraic(expand(output, output.value)) for output in flat.outputs]
    rows += helpers.rows.values()
    sources = [*flat.equations, *[None] * len(helpers.rows)]
    variables = [*flat.variables, *helpers.rows]
    differentiated = frozenset(t.signal for row in rows for t in row if t.signal and t.order)

    eliminator = _Eliminator(rows, outputs, set(variables), differentiated)
    eliminator.run()
    kept = [i for i in range(len(rows)) if i not in eliminator.spent]
    rows, sources = [rows[i] for i in kept], [sources[i] for i in kept]
    variables = [name for name in variables if name not in eliminator.eliminated]
    if eliminator.eliminated and differentiated.issuperset(variables):
        # Each alias is a block of index 1. One returns, so that the index does not drop to 0.
        name, alias = next(reversed(eliminator.eliminated.items()))
        variables.append(name)
        rows.append({LinearTerm(name): -1.0} | ({LinearTerm(alias[1]): alias[0]} if alias else {}))
        sources.append(None)
    limits.require_pencil_size(len(differentiated))
    return FirstOrderRows(
        tuple(variables),
        differentiated,
        tuple(rows),
        tuple(sources),
        tuple(outputs),
        eliminator.aliases(),
    )


class _Helpers:
    """Variables that stand for derivatives, inputs and noises, each with its defining row."""

    def __init__(self, flat: FlatModel) -> None:
        self.variables = set(flat.variables)
        self.noises = set(flat.noise_names)
        self.rows: dict[str, Form] = {}

    def first_order(self, form: Form) -> Form:
        return {
            LinearTerm(self._variable(t.signal, t.order - 1), 1, t.factor)
            if t.signal and t.order
            else t: w
            for t, w in form.items()
        }

    def algebraic(self, form: Form) -> Form:
        def plain(term: LinearTerm) -> LinearTerm:
            if term.signal and (term.order or term.signal in self.noises):
                return LinearTerm(self._variable(term.signal, term.order), 0, term.factor)
            return term

        return {plain(term): weight for term, weight in form.items()}

    def _variable(self, signal: str, order: int) -> str:
        """The variable that equals a derivative of a signal."""
        if order == 0 and signal in self.variables:
            return signal
        name = derivative_symbol(signal, order) if order else copy_of(signal)
        if name not in self.rows:
            meaning = (
                LinearTerm(self._variable(signal, order - 1), 1) if order else LinearTerm(signal)
            )
            self.rows[name] = {meaning: 1.0, LinearTerm(name): -1.0}
        return name


class _Eliminator:
    """Removes the rows `a = c b` and `a = 0` for a number `c`, and `a` from the other forms.

    A differentiated variable always stays. So the columns of `E` are untouched, and with them
    the impulses and the projection of an inconsistent start. The forms are changed in place.
    """

    def __init__(
        self, rows: list[Form], outputs: list[Form], variables: set[str], keep: frozenset[str]
    ) -> None:
        self.rows, self.forms = rows, rows + outputs
        self.variables, self.keep = variables, keep
        self.spent: set[int] = set()
        self.eliminated: dict[str, tuple[float, str] | None] = {}
        self.uses: dict[str | None, list[tuple[int, LinearTerm]]] = defaultdict(list)
        for i, form in enumerate(self.forms):
            for term in form:
                self.uses[term.signal].append((i, term))

    def run(self) -> None:
        queue = deque(range(len(self.rows)))
        while queue:
            i = queue.popleft()
            if i < len(self.rows) and i not in self.spent and (name := self._alias(self.rows[i])):
                self.spent.add(i)
                queue.extend(self._eliminate(name, self.rows[i]))

    def aliases(self) -> dict[str, tuple[float, str]]:
        final: dict[str, tuple[float, str]] = {}
        for name, alias in reversed(self.eliminated.items()):
            if alias and (alias[1] in final or alias[1] not in self.eliminated):
                scale, target = final.get(alias[1], (1.0, alias[1]))
                final[name] = (alias[0] * scale, target)
        return final

    def _alias(self, row: Form) -> str | None:
        """The variable that this row lets us eliminate, if any."""
        if len(row) > 2 or any(
            t.signal not in self.variables or t != LinearTerm(t.signal) for t in row
        ):
            return None
        free = [term.signal for term in row if term.signal not in self.keep]
        return min(free, key=lambda name: len(self.uses[name]), default=None)

    def _eliminate(self, name: str, row: Form) -> list[int]:
        """Substitute for `name` everywhere, and return the forms that changed."""
        pivot = row.pop(LinearTerm(name))
        alias = next(((-w / pivot, term.signal) for term, w in row.items() if term.signal), None)
        self.eliminated[name] = alias
        changed = []
        for i, old in self.uses.pop(name):
            form = self.forms[i]
            if old not in form:
                continue
            weight = form.pop(old)
            if alias:
                new = old._replace(signal=alias[1])
                form |= collect([(new, form.pop(new, 0.0)), (new, weight * alias[0])])
                self.uses[alias[1]].append((i, new))
            changed.append(i)
        return changed
