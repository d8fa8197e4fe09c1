"""The conditions of a start with `solve=True`, in the order in which they fix the states."""

from daejax.errors import ModelError, suggestion
from daejax.model.systems.initial import Condition
from daejax.symbolic.expressions import Expr, derivative_of
from daejax.symbolic.first_order import FirstOrderRows
from daejax.symbolic.flat import ByVariable, FlatModel


def start_conditions(flat: FlatModel, reduced: FirstOrderRows) -> dict[Condition, Expr]:
    """Each condition with its value.

    The mean comes first. What it leaves free goes to the names that have a deviation, then to
    those with a guess, and last to the differentiated variables, which start at 0.

    Raises:
        ModelError: For a name that is no variable, nor the derivative of one.
    """
    start, position = flat.start, {name: i for i, name in enumerate(flat.variables)}
    states = [
        name
        for name in reduced.variables
        if name in reduced.differentiated and derivative_of(name)[0] in position
    ]

    def by_name(table: ByVariable) -> dict[str, Expr]:
        return dict(table) if isinstance(table, tuple) else dict.fromkeys(states, table)

    def is_state(name: str) -> bool:
        return reduced.aliases.get(name, (1.0, name))[1] in reduced.differentiated

    given, guesses = by_name(start.mean), by_name(start.guess)
    deviations = start.std if isinstance(start.std, tuple) else ()
    uncertain = [name for name, std in deviations if std != 0]
    uncertain += [name for *pair, _ in start.cov for name in map(str, pair)]
    guessed = sorted(guesses, key=lambda name: not is_state(name))
    conditions = {}
    for name in dict.fromkeys([*given, *uncertain, *guessed, *states]):
        variable, order = derivative_of(name)
        if variable in position:
            condition = Condition(name, position[variable], order, name in given, name in uncertain)
            conditions[condition] = given.get(name, guesses.get(name, 0.0))
        elif name not in guesses:
            reason = "comes from the data" if variable in flat.inputs else "is not a variable"
            raise ModelError(
                f"The initial state names {name!r}, which {reason}."
                f"{suggestion(variable, flat.variables)} Name a variable, or its derivative as in "
                "der(x). For a combination, give it a variable and an equation of its own."
            )
    return conditions
