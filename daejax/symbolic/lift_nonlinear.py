"""The nonlinear and time-varying terms of a model, lifted out so that linear equations remain."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from daejax.errors import ModelError
from daejax.numerics.integrate.switching_functions import Source
from daejax.symbolic.algebra import Algebra
from daejax.symbolic.dependence import averaged, driving_equations, source_of, sources_of
from daejax.symbolic.expressions import (
    TIME,
    Call,
    Expr,
    evaluate,
    guarded_choice,
    holds,
    names,
    show,
)
from daejax.symbolic.flat import Equation, FlatModel, Output, excerpt
from daejax.symbolic.linear_form import is_linear, is_linear_operation


@dataclass(frozen=True)
class SymbolicTerm:
    """An expression of the time, the parameters, and placeholders for arguments and inputs.

    Attributes:
        sources: What each argument changes with.
        drives: Whether the states may depend on it.
    """

    expr: Expr
    arguments: tuple[int, ...]
    inputs: tuple[int, ...]
    description: str = field(compare=False)
    sources: tuple[Source, ...] = ()
    drives: bool = True

    def __str__(self) -> str:
        return self.description

    def __call__(self, arguments: Mapping[int, Any], u: Any, t: Any, values: Any) -> Any:
        known = {_argument(j): arguments[j] for j in self.arguments}
        known |= {_input(j): u[j] for j in self.inputs}
        return jnp.asarray(guarded_value(self.expr, {**values, **known, TIME: t}), float)

    @property
    def holds_time(self) -> bool:
        return TIME in names(self.expr)

    def parameters(self) -> list[str]:
        own = {TIME, *map(_argument, self.arguments), *map(_input, self.inputs)}
        return [name for name in names(self.expr) if name not in own]

    def is_affine_in(self, arguments: Collection[int]) -> bool:
        """Whether these arguments enter linearly, with gains that may hold anything else."""
        return Algebra().is_affine(self.expr, set(map(_argument, arguments)))


def lift(flat: FlatModel) -> tuple[FlatModel, tuple[SymbolicTerm, ...]]:
    """A linear model with the terms as inputs and their arguments as outputs, and the terms.

    Raises:
        ModelError: If an output scales white noise, as if that were the error of its sensor.
    """
    lifter = _Lifter(flat)
    equations = tuple(lifter.lifted(equation) for equation in flat.equations)
    outputs = tuple(replace(out, value=lifter.linear(out.value, out)) for out in flat.outputs)
    if not lifter.terms:
        return flat, ()
    for given, lifted in zip(flat.outputs, outputs, strict=True):
        _refuse_scaled_noise(flat, given, lifted)
    arguments, sources = list(lifter.arguments), sources_of(flat)
    driving = {name for i in driving_equations(flat) for name in equations[i].names()}
    driving |= averaged(replace(flat, outputs=outputs))
    terms = []
    # A term is listed after those in its arguments.
    for text, term in reversed(lifter.terms.items()):
        own = [arguments[j] for j in term.arguments]
        driving |= set(names(*own)) if text in driving else set()
        changes = tuple(source_of(names(each), sources, lifter.terms) for each in own)
        terms.append(replace(term, sources=changes, drives=text in driving))
    outputs += tuple(Output(show(argument), argument, 0.0) for argument in arguments)
    linear = replace(flat, equations=equations, inputs=(*flat.inputs, *lifter.terms))
    return replace(linear, outputs=outputs), tuple(reversed(terms))


def _refuse_scaled_noise(flat: FlatModel, given: Output, lifted: Output) -> None:
    in_terms = set(names(given.value)) - set(names(lifted.value))
    for noise in flat.noises:
        if noise.name in in_terms and not noise.den:
            raise ModelError(
                f"The model is ill-posed: {given} holds the white noise {noise.name!r}, so its "
                "variance is infinite. The error of a sensor goes in output_std. For an error in "
                'proportion to the signal, write it as in output_std="b * abs(x)".'
            )


def _argument(index: int) -> str:
    return f"argument {index}"


def _input(index: int) -> str:
    return f"input {index}"


class _Lifter:
    """Gathers terms by their text, which no user can take as a name, and their arguments."""

    def __init__(self, flat: FlatModel) -> None:
        self.inputs = {name: j for j, name in enumerate(flat.inputs)}
        self.varying = flat.signals | {TIME}
        self.unknown = flat.signals - set(flat.inputs)
        self.terms: dict[str, SymbolicTerm] = {}
        self.arguments: dict[Expr, int] = {}

    def lifted(self, equation: Equation) -> Equation:
        return equation.map(lambda side: self.linear(side, equation))

    def linear(self, expr: Expr, place: object) -> Expr:
        """`expr` with a name in place of each term."""
        if is_linear(expr, self.varying):
            return expr
        if isinstance(expr, Call) and expr.op != "if" and is_linear_operation(expr, self.varying):
            return Call(expr.op, *(self.linear(arg, place) for arg in expr.args))
        text = f"1 * {TIME}" if expr == TIME else show(expr)
        if text not in self.terms:
            inner = self._inner(expr, place)
            used = set(names(inner))
            self.terms[text] = SymbolicTerm(
                inner,
                tuple(j for j in self.arguments.values() if _argument(j) in used),
                tuple(j for j in self.inputs.values() if _input(j) in used),
                f"the term {excerpt(show(expr))} of {place}",
            )
        return text

    def _inner(self, expr: Expr, place: object) -> Expr:
        """`expr` with placeholders. A linear sum is one argument, so a difference stays one."""
        if isinstance(expr, str) and expr in self.inputs:
            return _input(self.inputs[expr])
        if not isinstance(expr, Call):
            return self._placeholder(expr) if expr in self.unknown else expr
        if expr.op == "der":
            varies = holds(expr, self.varying)
            return self._placeholder(self.linear(expr, place)) if varies else 0.0
        if expr.op == "+" and is_linear(expr, self.varying) and holds(expr, self.unknown):
            return self._placeholder(expr)
        return Call(expr.op, *(self._inner(arg, place) for arg in expr.args))

    def _placeholder(self, argument: Expr) -> str:
        return _argument(self.arguments.setdefault(argument, len(self.arguments)))


def guarded_value(expr: Expr, known: dict[Any, Any]) -> Any:
    """Like `evaluate` on JAX, with finite derivatives at a root of 0 and in a branch not taken."""
    if not isinstance(expr, Call):
        return evaluate(expr, known, jnp)
    if expr.op == "if":
        return guarded_choice(expr, known, guarded_value)
    for arg in expr.args:
        if isinstance(arg, Call) and arg not in known:
            known[arg] = guarded_value(arg, known)
    power = expr.args[-1]
    whole = isinstance(power, float) and power.is_integer()
    if expr.op != "sqrt" and (expr.op != "^" or whole):
        return evaluate(expr, known, jnp)
    base, exponent = (evaluate(arg, known, jnp) for arg in (expr.args[0], power))
    safe = jnp.where(base == 0, 1.0, base)
    if expr.op == "sqrt":
        return jnp.where(base == 0, 0.0, jnp.sqrt(safe))
    at_zero = jnp.where(exponent == 1, base, 0.0 ** jax.lax.stop_gradient(jnp.asarray(exponent)))
    return jnp.where(base == 0, at_zero, safe**exponent)
