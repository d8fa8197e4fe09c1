"""Which equations the states depend on, and which variables do not depend on the states."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping

from daejax.numerics.integrate.switching_functions import Source
from daejax.symbolic.expressions import TIME, differentiated, names
from daejax.symbolic.flat import FlatModel


def driving_equations(flat: FlatModel) -> list[int]:
    """The positions of all equations but those that only define a variable for the outputs."""
    return sorted(
        set(range(len(flat.equations))).difference(trailing_equations(flat, averaged(flat)))
    )


def averaged(flat: FlatModel) -> set[str]:
    """The names in the argument of a `mean`, which the filter integrates as it does a state."""
    outputs = flat.outputs[len(flat.written.outputs) :] if flat.written else ()
    return set(names(*(each.value for each in outputs[: flat.instruments.averages])))


def trailing_equations(flat: FlatModel, needed: Iterable[str] = ()) -> dict[int, str]:
    """The equations that only define a variable, by position, each with that variable.

    It is not `needed` and never differentiated, and only the equations before it here hold it.
    """
    holds, users = _incidence(flat)
    kept = {*needed, *flat.differentiated()}
    trailing, queue = {}, sorted(users)
    while queue:
        name = queue.pop()
        if name not in kept and len(users[name]) == 1:
            (i,) = users[name]
            trailing[i] = name
            for other in sorted(holds[i]):
                users[other].remove(i)
                queue.append(other)
    return trailing


def sources_of(flat: FlatModel) -> dict[str, Source]:
    """What each signal changes with. A variable counts as state unless inputs and time give it."""
    sources = dict.fromkeys(flat.signals, Source.STATE) | {TIME: Source.TIME}
    sources |= dict.fromkeys(flat.inputs, Source.INPUT)
    unknown, users = _incidence(flat)
    queue = list(range(len(unknown)))
    while queue:
        i = queue.pop()
        if len(unknown[i]) != 1:
            continue
        (name,), sides = unknown[i], (flat.equations[i].left, flat.equations[i].right)
        source = source_of(set(names(*sides)) - {name}, sources)
        if Source.STATE not in source and name not in differentiated(*sides):
            sources[name] = source
            for j in users[name]:
                unknown[j].remove(name)
                queue.append(j)
    return sources


def source_of(
    used: Iterable[str], sources: Mapping[str, Source], opaque: Container[str] = ()
) -> Source:
    """What an expression in these names changes with. The `opaque` ones count as state."""
    source = Source.NONE
    for name in used:
        source |= Source.STATE if name in opaque else sources.get(name, Source.NONE)
    return source


def _incidence(flat: FlatModel) -> tuple[list[set[str]], dict[str, set[int]]]:
    """The variables of each equation, and the equations of each variable."""
    variables = set(flat.variables)
    holds = [variables.intersection(each.names()) for each in flat.equations]
    users = defaultdict(set)
    for i, each in enumerate(holds):
        for name in each:
            users[name].add(i)
    return holds, users
