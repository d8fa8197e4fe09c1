"""Which expression of the parameters goes where in the arrays of a `LinearDAE`."""

from collections.abc import Iterable, Iterator, Mapping

from daejax.model.systems.initial import Condition
from daejax.symbolic.coefficients import Entry, Layout, Sparse
from daejax.symbolic.expressions import Call, Expr
from daejax.symbolic.first_order import FirstOrderRows, copy_of
from daejax.symbolic.flat import ByVariable, FlatModel, InitialSpec
from daejax.symbolic.linear_form import Form


def matrices(flat: FlatModel, reduced: FirstOrderRows) -> Iterator[tuple[str, Sparse]]:
    """Every matrix but `E` and `R`, by name. An optional one is left out if it is zero."""
    column = {name: j for j, name in enumerate(reduced.variables)}
    inputs = {name: j for j, name in enumerate(flat.inputs)}
    noises = {name: j for j, name in enumerate(flat.noise_names)}
    rows, outputs = reduced.rows, reduced.outputs
    n, p = len(column), len(outputs)

    # A row reads 0 = -E z' + F z + G u + J w + bias once its sign is turned.
    yield "F", ((n, n), coefficients(rows, column, -1.0))
    yield "G", ((n, len(inputs)), coefficients(rows, inputs, -1.0))
    yield "H", ((p, n), coefficients(outputs, column, 1.0))
    reported = {name: (1.0, name) for name in column} | reduced.aliases
    aliases = [(i, *reported[name]) for i, name in enumerate(flat.variables) if name in reported]
    yield "Z", ((len(flat.variables), n), [((i, column[to]), c, 1.0) for i, c, to in aliases])
    if noises:
        yield "J", ((n, len(noises)), coefficients(rows, noises, -1.0))
    optional = {
        "D": ((p, len(inputs)), coefficients(outputs, inputs, 1.0)),
        "bias": ((n,), _constants(rows, -1.0)),
        "y_bias": ((p,), _constants(outputs, 1.0)),
    }
    yield from ((name, array) for name, array in optional.items() if array[1])


def statistics(
    flat: FlatModel, reduced: FirstOrderRows, column: dict[str, int]
) -> Iterator[tuple[str, Sparse]]:
    """The arrays of the sensors, the spectra and the start, for a pencil with these columns."""
    n, p = len(column), len(flat.outputs)
    variances: list[Entry] = [
        ((i, i), 1.0, out.std * out.std if isinstance(out.std, float) else Call("^", out.std, 2.0))
        for i, out in enumerate(flat.outputs)
        if out.std != 0
    ]
    if variances:
        yield "R", ((p, p), variances)

    for j, noise in enumerate(flat.noises):
        for name, polynomial in (("num", noise.num), ("den", noise.den)):
            entries: list[Entry] = [((k,), 1.0, value) for k, value in enumerate(polynomial)]
            yield f"{name} {j}", ((len(entries),), entries)

    # A name that is not in the pencil is refused once the structure is known.
    start = flat.start
    named = column | {u: column[copy_of(u)] for u in flat.inputs if copy_of(u) in column}
    everywhere = [column[name] for name in column if name in reduced.differentiated]
    yield "scale", ((), [((), 1.0, start.scale)])
    if start.solve:
        # The given values are the best guess of themselves, and choose among several solutions.
        parts = (guesses(table, named, reduced.aliases) for table in (start.guess, start.mean))
        yield "guess", ((n,), list({each[0]: each for part in parts for each in part}.values()))
        return
    yield "mean", ((n,), _by_variable(start.mean, named, everywhere))
    if start.std != ():
        yield "std", ((n,), _by_variable(start.std, named, everywhere))
    if start.guess != ():
        yield "guess", ((n,), guesses(start.guess, named, reduced.aliases))
    if start.cov:
        yield "cov", ((n, n), _symmetric(start.cov, named))


def condition_arrays(start: InitialSpec, conditions: Mapping[Condition, Expr]) -> Layout:
    """The arrays of a `Solved` start, which have one entry or row for each condition."""
    row, n = {each.name: k for k, each in enumerate(conditions)}, len(conditions)
    layout: Layout = {
        "values": ((n,), [((k,), 1.0, value) for k, value in enumerate(conditions.values())]),
        "std": ((n,), _by_variable(start.std, row, list(range(n)))),
    }
    return layout | ({"cov": ((n, n), _symmetric(start.cov, row))} if start.cov else {})


def _symmetric(upper: Iterable[tuple[str, str, Expr]], row: dict[str, int]) -> list[Entry]:
    pairs = [(row[a], row[b], value) for a, b, value in upper if {a, b} <= row.keys()]
    return [(at, 1.0, value) for i, j, value in pairs for at in {(i, j), (j, i)}]


def coefficients(
    forms: Iterable[Form], column: dict[str, int], sign: float, order: int = 0
) -> list[Entry]:
    """The terms in one derivative of the signals that have a column, with a row for each form."""
    return [
        ((i, column[term.signal]), sign * weight, term.factor)
        for i, form in enumerate(forms)
        for term, weight in form.items()
        if term.signal is not None and term.signal in column and term.order == order
    ]


def _constants(forms: Iterable[Form], sign: float) -> list[Entry]:
    return [
        ((i,), sign * weight, term.factor)
        for i, form in enumerate(forms)
        for term, weight in form.items()
        if term.signal is None
    ]


def guesses(
    table: ByVariable, column: dict[str, int], aliases: dict[str, tuple[float, str]]
) -> list[Entry]:
    """Any variable may have a guess. That of an alias goes to its target, unless that has one."""
    if not isinstance(table, tuple):
        return _by_variable(table, column, sorted(set(column.values())))
    entries: dict[str, Entry] = {}
    for name, value in sorted(table, key=lambda pair: pair[0] in column):
        scale, target = aliases.get(name, (1.0, name))
        if target in column:
            entries[target] = (column[target],), 1 / scale, value
    return list(entries.values())


def _by_variable(table: ByVariable, column: dict[str, int], everywhere: list[int]) -> list[Entry]:
    if isinstance(table, tuple):
        return [((column[name],), 1.0, value) for name, value in table if name in column]
    return [((j,), 1.0, table) for j in everywhere]
