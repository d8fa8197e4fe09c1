"""A model from equations written as text."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from daejax.frontends.build import build
from daejax.frontends.declarations import (
    read_names,
    read_noises,
    read_outputs,
    read_params,
    read_start,
)
from daejax.model.model import Model
from daejax.symbolic.coefficients import subscripted
from daejax.symbolic.expressions import TIME, substitute
from daejax.symbolic.flat import Equation, FlatModel
from daejax.symbolic.parsing import parse_equations

CONSTANTS = {"pi": math.pi, "π": math.pi}


def from_equations(
    text: str | Sequence[str],
    *,
    params: Mapping[str, Any],
    inputs: Sequence[str] = (),
    noise: Any = (),
    outputs: Any,
    output_std: Any = None,
    initial: Any = None,
) -> Model:
    """`Model.from_equations`, which describes the arguments."""
    return from_parsed(
        parse_equations(text),
        params=params,
        inputs=inputs,
        noise=noise,
        outputs=outputs,
        output_std=output_std,
        initial=initial,
    )


def from_parsed(
    equations: tuple[Equation, ...],
    *,
    params: Any,
    inputs: Any,
    noise: Any,
    outputs: Any,
    output_std: Any,
    initial: Any,
) -> Model:
    """`from_equations`, for equations that are already parsed."""
    params, inputs, noises = read_params(params), read_names("inputs", inputs), read_noises(noise)
    declared = {*params, *inputs, *(each.name for each in noises)}
    mentioned = (name for equation in equations for name in equation.names())
    flat = FlatModel(
        equations,
        undeclared(mentioned, declared, params),
        inputs,
        noises,
        read_outputs(outputs, output_std),
        read_start(initial),
    )
    return build(with_constants(flat, params), params)


def undeclared(
    mentioned: Iterable[str], declared: Collection[str], params: Collection[str]
) -> tuple[str, ...]:
    """The variables among these names, in the order in which they first occur."""
    return tuple(
        name
        for name in dict.fromkeys(mentioned)
        if not (name in declared or name in (TIME, *CONSTANTS) or subscripted(name)[0] in params)
    )


def with_constants(flat: FlatModel, params: Collection[str]) -> FlatModel:
    """Put in the value of `pi`, unless the model gives the name another meaning."""
    taken = flat.signals | set(params)
    constants = {name: value for name, value in CONSTANTS.items() if name not in taken}
    return flat.map(lambda expr: substitute(expr, constants))
