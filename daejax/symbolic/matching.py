"""Pair each variable with an equation, and explain what is left over.

What a largest matching leaves over is arbitrary, but all that alternating paths reach from
there is not (Dulmage and Mendelsohn, 1958). The mistake lies in that set, and the messages
start with its likeliest member.
"""

import difflib
import unicodedata
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from daejax.errors import ModelError, listing, suggestion
from daejax.symbolic.flat import Equation, FlatModel

_MOST_SUSPECTS = 20
# Up to this many equations, a search in Python takes less time than importing SciPy.
_FEW_EQUATIONS = 500


def require_matching(flat: FlatModel, params: Collection[str]) -> None:
    """Raise unless every variable can have an equation of its own, with none to spare."""
    position = {name: j for j, name in enumerate(flat.variables)}
    columns_of = [
        sorted({position[name] for name in equation.names() if name in position})
        for equation in flat.equations
    ]
    rows_of: list[list[int]] = [[] for _ in flat.variables]
    for i, columns in enumerate(columns_of):
        for j in columns:
            rows_of[j].append(i)
    column_of_row = _match(columns_of, len(rows_of))
    row_of_column = {j: i for i, j in column_of_row.items()}
    faults = []
    if loose := _reached(rows_of, row_of_column, column_of_row):
        uses = {flat.variables[j]: [flat.equations[i] for i in rows_of[j]] for j in loose}
        faults.append(_too_few(flat, uses, params))
    if crowded := _reached(columns_of, column_of_row, row_of_column):
        variables = [flat.variables[j] for j in sorted({j for i in crowded for j in columns_of[i]})]
        # The equation with the fewest variables is the likeliest to repeat the rest.
        crowded.sort(key=lambda i: (len(columns_of[i]), -i))
        faults.append(_too_many([flat.equations[i] for i in crowded], variables))
    if faults:
        raise ModelError(
            f"The model has {_count(len(columns_of), 'equation')} for "
            f"{_count(len(rows_of), 'variable')}. {' '.join(faults)}"
        )


def misspelling(suspects: Sequence[str], flat: FlatModel, params: Collection[str]) -> str:
    """A sentence with a leading space, if a suspect is close to a name that is never used."""
    used = {name for _, name in flat.mentions()}
    idle = [name for name in (*params, *flat.inputs, *flat.noise_names) if name not in used]
    for name in suspects[:_MOST_SUSPECTS]:
        # Python normalises the names in `dict(µ=1)`, but not those in a text.
        if (normal := unicodedata.normalize("NFKC", name)) in idle:
            return f" {name!r} ({name!a}) looks like {normal!r} ({normal!a}), but is another name."
        if hint := suggestion(name, idle):
            return f" {name!r} is not declared, so it counts as a variable.{hint}"
    return ""


def _match(columns_of: list[list[int]], columns: int) -> dict[int, int]:
    """A largest matching, as the column of each row that has one."""
    if len(columns_of) <= _FEW_EQUATIONS:
        return _match_by_augmenting(columns_of)
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    indices = np.array([j for row in columns_of for j in row], dtype=np.int32)
    starts = np.cumsum([0, *map(len, columns_of)], dtype=np.int32)
    graph = csr_array((np.ones(len(indices)), indices, starts), shape=(len(columns_of), columns))
    matched = maximum_bipartite_matching(graph, perm_type="column")
    return {i: int(j) for i, j in enumerate(matched) if j >= 0}


def _match_by_augmenting(columns_of: list[list[int]]) -> dict[int, int]:
    """Each row in turn takes a free column, along the shortest path that displaces others."""
    column_of: dict[int, int] = {}
    row_of: dict[int, int] = {}
    for first in range(len(columns_of)):
        rows, reached_from, column = [first], {}, None
        for row in rows:
            fresh = [j for j in columns_of[row] if j not in reached_from]
            reached_from |= dict.fromkeys(fresh, row)
            if (column := next((j for j in fresh if j not in row_of), None)) is not None:
                break
            rows += [row_of[j] for j in fresh]
        while column is not None:
            row_of[column] = row = reached_from[column]
            column_of[row], column = column, column_of.get(row)
    return column_of


def _reached(
    neighbours: list[list[int]], partner: dict[int, int], partner_back: dict[int, int]
) -> list[int]:
    """The nodes of one side that some largest matching leaves without a partner."""
    stack = [node for node in range(len(neighbours)) if node not in partner]
    reached = set(stack)
    while stack:
        fresh = {partner_back[other] for other in neighbours[stack.pop()]} - reached
        reached |= fresh
        stack.extend(fresh)
    return sorted(reached)


def _too_few(flat: FlatModel, uses: dict[str, list[Equation]], params: Collection[str]) -> str:
    # A slip of the pen, or a name that was never declared, mostly occurs once, is not
    # differentiated and has no dot.
    states = flat.differentiated()
    suspects = sorted(uses, key=lambda name: (name in states, len(uses[name]), "." in name))
    rare = [name for name in suspects[:_MOST_SUSPECTS] if len(uses[name]) <= 1 and "." not in name]
    first, hint = next(_slips(rare, flat, params), (suspects[0], ""))
    place = f"which occurs in {uses[first][0]}" if uses[first] else "which occurs in none"
    rivals = [name for name in suspects if name != first]
    return (
        f"No equation is left for {first!r}, {place}.{hint} "
        + (f"The fault may also lie with {listing(rivals, 8)}. " if rivals else "")
        + "Add an equation, or declare the name as a parameter, an input or a noise."
    )


def _slips(rare: list[str], flat: FlatModel, params: Collection[str]) -> Iterator[tuple[str, str]]:
    """The rare names that resemble another name, each with a hint, the likeliest first."""
    if "dt" in flat.variables:
        leibniz = (name for name in rare if name != "dt" and name.startswith("d") and name[1:])
        yield from ((name, f" Write {name}/dt as der({name[1:]}).") for name in leibniz)
    yield from ((name, hint) for name in rare if (hint := misspelling([name], flat, params)))
    common = [*params, *sorted(flat.signals - set(rare))]
    yield from ((name, hint) for name in rare if (hint := suggestion(name, common)))
    for k, name in enumerate(rare):
        for twin in difflib.get_close_matches(name, rare[k + 1 :], n=1, cutoff=0.8):
            yield name, f" Is {twin!r} another spelling of it?"


def _too_many(equations: list[Equation], variables: list[str]) -> str:
    first, *rest = equations
    if not any(name in variables for name in first.names()):
        return (
            f"There is no variable in {first}. Remove it, or take the name that it defines out "
            "of the parameters and inputs."
        )
    shown = ", ".join(map(str, rest[:4])) + (f" and {len(rest) - 4} more" if rest[4:] else "")
    return (
        f"One too many is {first}: {listing(variables, 8)} can be found from {shown}. Remove one "
        "of these equations, or let a parameter or an input in them be a variable."
    )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
