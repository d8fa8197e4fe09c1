"""The one representation of a model's equations, which every front end produces."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from daejax.errors import ModelError
from daejax.model.instruments import NO_INSTRUMENTS, Instruments
from daejax.symbolic.expressions import TIME, Expr, differentiated, names, show

Rewrite: TypeAlias = Callable[[Expr], Expr]
ByVariable: TypeAlias = Expr | tuple[tuple[str, Expr], ...]
"""Pairs of a variable and its value, or one value for all variables."""


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place of a mistake before its message."""
    try:
        yield
    except ModelError as error:
        error.args = (f"In {place}: {error}",)
        raise


def excerpt(text: str, length: int = 80) -> str:
    """Quote a piece of the user's text on one line, cut short if it is long."""
    text = " ".join(text.split())
    return repr(text if len(text) <= length else text[: length - 3] + "...")


@dataclass(frozen=True)
class Equation:
    """`left = right`. `origin` tells a user where it was written, as in "line 3"."""

    left: Expr
    right: Expr
    origin: str = field(compare=False)

    def __str__(self) -> str:
        return f"{self.origin} ({excerpt(self.text)})"

    @property
    def text(self) -> str:
        return f"{show(self.left)} = {show(self.right)}"

    def names(self) -> Iterator[str]:
        return names(self.left, self.right)

    def map(self, rewrite: Rewrite) -> "Equation":
        return Equation(rewrite(self.left), rewrite(self.right), self.origin)


@dataclass(frozen=True)
class Noise:
    """A disturbance: white noise through `num(s)/den(s)`, or white if both are empty."""

    name: str
    num: tuple[Expr, ...] = ()
    den: tuple[Expr, ...] = ()

    def map(self, rewrite: Rewrite) -> "Noise":
        return Noise(self.name, tuple(map(rewrite, self.num)), tuple(map(rewrite, self.den)))


@dataclass(frozen=True)
class Output:
    """A measured expression, and the standard deviation of its sensor."""

    name: str
    value: Expr
    std: Expr

    def __str__(self) -> str:
        return f"the output {self.name!r}"

    def map(self, rewrite: Rewrite) -> "Output":
        return Output(self.name, rewrite(self.value), rewrite(self.std))


@dataclass(frozen=True)
class InitialSpec:
    """The state at the first sample: the name of its class in lower case, and its arguments."""

    kind: str = "estimated"
    scale: Expr = 1.0
    mean: ByVariable = ()
    std: ByVariable = ()
    cov: tuple[tuple[str, str, Expr], ...] = ()
    guess: ByVariable = ()
    solve: bool = False

    def variables(self) -> list[str]:
        """The variables that are given a value by name."""
        tables = [table for table in (self.mean, self.std, self.cov) if isinstance(table, tuple)]
        return [name for table in tables for *named, _ in table for name in map(str, named)]

    def values(self) -> Iterator[Expr]:
        yield self.scale
        for table in (self.mean, self.std, self.cov, self.guess):
            yield from [entry[-1] for entry in table] if isinstance(table, tuple) else [table]

    def map(self, rewrite: Rewrite) -> "InitialSpec":
        def each(table: ByVariable) -> ByVariable:
            if isinstance(table, tuple):
                return tuple((name, rewrite(value)) for name, value in table)
            return rewrite(table)

        cov = tuple((row, column, rewrite(value)) for row, column, value in self.cov)
        mean, std, guess = map(each, (self.mean, self.std, self.guess))
        return InitialSpec(self.kind, rewrite(self.scale), mean, std, cov, guess, self.solve)


@dataclass(frozen=True)
class FlatModel:
    """A model as scalar equations, linear or not, without the values of its parameters.

    A name is a variable, an input, a noise, the time `t`, or else a parameter.

    Attributes:
        instruments, written: Once `with_instruments` has taken these out, and the model before.
        derives: Whether `split_derived` may take variables out.
    """

    equations: tuple[Equation, ...]
    variables: tuple[str, ...]
    inputs: tuple[str, ...]
    noises: tuple[Noise, ...]
    outputs: tuple[Output, ...]
    start: InitialSpec
    instruments: Instruments = NO_INSTRUMENTS
    written: "FlatModel | None" = field(default=None, compare=False, repr=False)
    derives: bool = True

    @property
    def noise_names(self) -> tuple[str, ...]:
        return tuple(noise.name for noise in self.noises)

    @property
    def signals(self) -> frozenset[str]:
        """The names whose values change with time, but for the time itself."""
        return frozenset((*self.variables, *self.inputs, *self.noise_names))

    def differentiated(self) -> set[str]:
        """The names inside a `der` in the equations."""
        sides = (side for each in self.equations for side in (each.left, each.right))
        return set(differentiated(*sides))

    def constants(self) -> Iterator[tuple[str, Expr]]:
        """The expressions in which only parameters may occur, each after its place."""
        varying = self.signals | {TIME}
        for output in self.outputs:
            if varying.isdisjoint(names(output.std)):
                yield f"output_std of {output.name!r}", output.std
        for noise in self.noises:
            yield from ((f"the spectrum of {noise.name!r}", c) for c in noise.num + noise.den)
        yield from (("the initial state", value) for value in self.start.values())

    def mentions(self) -> Iterator[tuple[object, str]]:
        """Every use of a name, after its place."""
        for equation in self.equations:
            yield from ((equation, name) for name in equation.names())
        for out in self.outputs:
            yield from ((out, name) for name in names(out.value))
            yield from ((f"output_std of {out.name!r}", name) for name in names(out.std))
        for place, expr in self.constants():
            yield from ((place, name) for name in names(expr))

    def map(self, rewrite: Rewrite) -> "FlatModel":
        """Rewrite every expression."""
        return replace(
            self,
            equations=tuple(equation.map(rewrite) for equation in self.equations),
            noises=tuple(noise.map(rewrite) for noise in self.noises),
            outputs=tuple(output.map(rewrite) for output in self.outputs),
            start=self.start.map(rewrite),
        )
