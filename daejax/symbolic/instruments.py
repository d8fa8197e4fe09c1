"""`delay`, `mean` and varying `output_std`, taken out of a model so that plain equations remain."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daejax.errors import ModelError, listing
from daejax.model.instruments import Instruments
from daejax.numerics.arrays import Matrix, is_concrete, stop_gradient
from daejax.numerics.backend import on_numpy, xp
from daejax.symbolic.coefficients import scalars
from daejax.symbolic.expressions import (
    TIME,
    Call,
    Expr,
    calls,
    differentiated,
    evaluate,
    names,
    rename,
    show,
    tables,
    total,
    without_tables,
)
from daejax.symbolic.flat import Equation, FlatModel, Output, excerpt, located

_SPECIAL = "delay", "mean", "interp"


@dataclass(frozen=True)
class SymbolicInstruments(Instruments):
    """Instruments whose numbers are expressions.

    Attributes:
        dead_times: One for each delayed input.
        deviations: One for each of the user's outputs: zero unless it is `scheduled`.
        signals: The names of the system's inputs.
    """

    dead_times: tuple[Expr, ...] = ()
    deviations: tuple[Expr, ...] = ()
    signals: tuple[str, ...] = ()

    @property
    def lag_parameters(self) -> list[set[str]]:
        return [set(names(each)) for each in self.dead_times]

    def needed(self, values: Mapping[str, Any]) -> dict[Any, Any]:
        used = dict.fromkeys([*names(*self.dead_times, *self.deviations), *self.tables])
        return scalars((name for name in used if name not in (*self.signals, TIME)), values)

    def lags(self, values: Mapping[str, Any]) -> Matrix:
        known = self.needed(values)
        return xp.stack([evaluate(each, known, xp) * xp.ones(()) for each in self.dead_times])

    def variances(self, values: Mapping[str, Any], inputs: Matrix, t: Matrix) -> Matrix:
        known = self.needed(values) | {name: inputs[..., j] for j, name in enumerate(self.signals)}
        known[TIME], ones = t, xp.ones(inputs.shape[:-1])
        return xp.stack([evaluate(each, known, xp) ** 2 * ones for each in self.deviations], -1)

    def admits(self, values: Mapping[str, Any]) -> Any:
        values = stop_gradient(self.needed(values))
        checks = [(xp.diff(values[name]) > 0).all() for name in self.tables]
        if self.delayed:
            checks.append(((lags := self.lags(values)) >= 0).all() & xp.isfinite(lags).all())
        return xp.stack([xp.array(True), *checks]).all()

    def check(self, values: Mapping[str, Any]) -> None:
        needed = self.needed(values)
        if not is_concrete(needed):
            return
        needed = {name: np.asarray(value) for name, value in needed.items()}
        for name in self.tables:
            if (falls := np.flatnonzero(~(np.diff(points := needed[name]) > 0))).size:
                k = falls[0]
                raise ModelError(
                    f"The table {name!r} of interp must increase, but {name}[{k}] is {points[k]:g} "
                    f"and {name}[{k + 1}] is {points[k + 1]:g}. Sort both columns by it, and keep "
                    "each point once."
                )
        with on_numpy():
            lags = self.lags(needed) if self.delayed else ()
        for call, lag in zip(self.signals[len(self.signals) - self.inputs :], lags, strict=False):
            if not 0 <= lag < np.inf:
                raise ModelError(
                    f"The dead time of {excerpt(call)} is {lag:g}, but an input cannot act before "
                    "it is applied. Give 0 or more, and bound an unknown one with lower=0."
                )


def with_instruments(flat: FlatModel) -> FlatModel:
    """The model in the layout of `Instruments`. One that has none comes back as it is.

    Raises:
        ModelError: For a delayed variable, and for a `mean` that is not in an output.
    """
    special = [call for _, expr in _expressions(flat) for call in calls(expr, *_SPECIAL)]
    varying = flat.signals | {TIME}
    if not special and varying.isdisjoint(names(*(each.std for each in flat.outputs))):
        return flat
    extractor = _Extractor(flat)
    equations = tuple(extractor.rewritten(each) for each in flat.equations)
    outputs = [extractor.of_output(each) for each in flat.outputs]
    for place, expr in flat.constants():
        with located(place):
            extractor.without_means(expr)
    unknown = {*flat.variables, *extractor.means}
    following = [i for i, each in enumerate(outputs) if not unknown.isdisjoint(names(each.std))]
    inputs = (*flat.inputs, *extractor.delays, *extractor.means)
    scheduled = [
        i
        for i, each in enumerate(outputs)
        if i not in following and not {*inputs, TIME}.isdisjoint(names(each.std))
    ]
    for i in scheduled:
        if any(calls(outputs[i].std, "der")):
            raise ModelError(
                f"In output_std of {outputs[i].name!r}: a deviation that holds no variable cannot "
                "hold der(). Give that derivative as an input of its own."
            )
    instruments = SymbolicInstruments(
        delayed=tuple(flat.inputs.index(name) for name, _ in extractor.delays.values()),
        averages=len(extractor.means),
        averaging=tuple(
            i
            for i, each in enumerate(outputs)
            if extractor.means.keys() & names(each.value, each.std)
        ),
        following=tuple(following),
        scheduled=tuple(scheduled),
        tables=tuple(dict.fromkeys(str(call.args[1]) for call in special if call.op == "interp")),
        dead_times=tuple(lag for _, lag in extractor.delays.values()),
        deviations=tuple(each.std if i in scheduled else 0.0 for i, each in enumerate(outputs)),
        signals=inputs,
    )
    further = [Output(f"the average {name}", x, 0.0) for name, x in extractor.means.items()]
    further += [
        Output(f"the variance of {outputs[i].name}", Call("^", outputs[i].std, 2.0), 0.0)
        for i in following
    ]
    own = [replace(o, std=0.0) if i in following + scheduled else o for i, o in enumerate(outputs)]
    return replace(
        flat,
        equations=equations,
        inputs=inputs,
        outputs=(*own, *further),
        instruments=instruments,
        written=flat,
    )


def check_tables(flat: FlatModel, values: Mapping[str, Any], unknowns: set[str]) -> None:
    """Raise `ModelError` unless each `interp` has two array parameters of one length."""
    for place, expr in _expressions(flat):
        for call in calls(expr, "interp"):
            with located(place):
                _check_table(call, values, unknowns)


def table_names(flat: FlatModel) -> list[str]:
    """The names that stand for the arrays of a table, and nowhere for a number."""
    exprs = [expr for _, expr in _expressions(flat) if tables(expr)]
    plain = set(names(*(without_tables(expr) for _, expr in _expressions(flat)))) if exprs else ()
    return [name for expr in exprs for name in tables(expr) if name not in plain]


def _check_table(call: Call, values: Mapping[str, Any], unknowns: set[str]) -> None:
    _, xs, ys = map(show, call.args)
    shapes = [np.shape(values[name]) if name in values else () for name in (xs, ys)]
    if len(shapes[0]) != 1 or shapes[0] != shapes[1] or shapes[0][0] < 2:
        raise ModelError(
            f"In interp(x, xs, ys), {excerpt(xs)} and {excerpt(ys)} must name two flat arrays in "
            f"params, of one length and with 2 points or more. Their shapes are {shapes[0]} and "
            f"{shapes[1]}."
        )
    if xs in unknowns:
        raise ModelError(
            f"The points {xs!r} of interp must be known, and only its values {ys!r} may be "
            "estimated. To shift or stretch the table, do so to its first argument."
        )


def _expressions(flat: FlatModel) -> Iterator[tuple[object, Expr]]:
    for each in flat.equations:
        yield from ((each, each.left), (each, each.right))
    for each in flat.outputs:
        yield from ((each, each.value), (each, each.std))
    yield from flat.constants()


class _Extractor:
    """Puts a name in place of each `delay` and `mean`: its text, which no user can take."""

    def __init__(self, flat: FlatModel) -> None:
        self.flat = flat
        self.delays: dict[str, tuple[str, Expr]] = {}
        self.means: dict[str, Expr] = {}
        self._definitions: dict[str, Expr] | None = None

    def rewritten(self, equation: Equation) -> Equation:
        with located(equation):
            return equation.map(lambda side: self._delays(self.without_means(side)))

    def of_output(self, output: Output) -> Output:
        with located(output):
            value, std = (self._means(self._delays(each)) for each in (output.value, output.std))
            if noises := set(names(std)).intersection(self.flat.noise_names):
                raise ModelError(
                    f"output_std holds the noise {listing(noises)}. It is the deviation of the "
                    'sensor\'s own error: give its size alone, as in "a + b * abs(x)".'
                )
            if not self.means.keys().isdisjoint(differentiated(value, std)):
                raise ModelError("An average exists only at the samples, so it has no derivative.")
        return Output(output.name, value, std)

    def without_means(self, expr: Expr) -> Expr:
        if any(calls(expr, "mean")):
            raise ModelError(
                "mean() is the average between two samples, so it may stand only in an output, and "
                "not inside another. For a running average, write tau * der(m) = x - m."
            )
        return expr

    def _means(self, expr: Expr) -> Expr:
        if not isinstance(expr, Call):
            return expr
        if expr.op != "mean":
            return Call(expr.op, *map(self._means, expr.args))
        self.means.setdefault(show(expr), self.without_means(expr.args[0]))
        return show(expr)

    def _delays(self, expr: Expr, lags: tuple[Expr, ...] = ()) -> Expr:
        """`expr` as it was the sum of `lags` earlier."""
        if isinstance(expr, Call) and expr.op == "delay":
            signal, lag = expr.args
            varying = [name for name in names(lag) if name in (*self.flat.signals, TIME)]
            varying += [f"{call.op}()" for call in calls(lag, "der", "mean")]
            if varying:
                raise ModelError(
                    f"The dead time {excerpt(show(lag))} changes with {varying[0]!r}, but only "
                    "parameters and numbers may stand there."
                )
            return self._delays(self._in_inputs(self.without_means(signal)), (*lags, lag))
        if isinstance(expr, Call):
            return Call(expr.op, *(self._delays(arg, lags) for arg in expr.args))
        if not (lags and isinstance(expr, str) and expr in self.flat.inputs):
            return expr
        name = show(Call("delay", expr, total(lags)))
        self.delays[name] = expr, total(lags)
        return name

    def _in_inputs(self, expr: Expr) -> Expr:
        """With each variable replaced by the inputs that it equals, as a connector's does."""
        if self._definitions is None:
            self._definitions = _defined_by_inputs(self.flat)
        definitions = self._definitions
        for name in names(expr):
            if name in (*self.flat.signals, TIME) and name not in definitions:
                remedy = (
                    "Write the dead time into the expression, as in sin(t - lag)."
                    if name == TIME
                    else "Delay the input that causes it, or approximate the dead time by a chain "
                    "of first-order lags."
                )
                raise ModelError(f"Only inputs can be delayed, and {name!r} is none. {remedy}")
        return rename(expr, lambda name: definitions.get(name, name))


def _defined_by_inputs(flat: FlatModel) -> dict[str, Expr]:
    """The inputs, and the variables that an equation sets equal to an expression of those."""
    found: dict[str, Expr] = {name: name for name in flat.inputs}
    variables, varying = set(flat.variables), flat.signals | {TIME}
    pending = [
        (name, other)
        for each in flat.equations
        for name, other in ((each.left, each.right), (each.right, each.left))
        if isinstance(name, str) and name in variables
    ]
    while ready := [
        (name, other)
        for name, other in pending
        if name not in found and varying.intersection(names(other)) <= found.keys()
    ]:
        for name, other in ready:
            found.setdefault(name, rename(other, lambda each: found.get(each, each)))
    return found
