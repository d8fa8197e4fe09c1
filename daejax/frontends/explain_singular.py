"""Mistakes that only show in the numbers, traced back to the equations that cause them."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from daejax.errors import listing
from daejax.model.reduction.structure import ranks_of, singular_part
from daejax.model.reduction.tearing import linearised
from daejax.model.systems.params import Param
from daejax.numerics.arrays import is_concrete
from daejax.symbolic.coefficients import scalars
from daejax.symbolic.expressions import evaluate, names, show
from daejax.symbolic.flat import excerpt
from daejax.symbolic.lower import EquationSystem


def explain_values(
    system: EquationSystem,
    params: Mapping[str, Any],
    values: Mapping[str, Any],
    potentials: Collection[str],
) -> str | None:
    """Why `Model` refused a system, if a coefficient is not finite or the pencil is singular."""
    if not (is_concrete(values) and all(np.isfinite(each).all() for each in values.values())):
        return None
    random = np.random.default_rng(0)
    generic = {name: np.asarray(value) for name, value in values.items()}
    with np.errstate(all="ignore"):
        if explanation := _not_finite(system, generic):
            return explanation
        for name, value in generic.items():
            if isinstance(params[name], Param):
                step = random.uniform(0.01, 0.1, value.shape)
                generic[name] = np.where(value == 0, step, value * (1 + step))
        return None if _not_finite(system, generic) else _singular(system, generic, potentials)


def _not_finite(system: EquationSystem, values: Mapping[str, Any]) -> str | None:
    flat, reduced = system.linear, system.reduced
    forms = zip(reduced.sources + flat.outputs, reduced.rows + reduced.outputs, strict=True)
    factors = [(place, term.factor) for place, form in forms for term in form]
    for place, factor in (*factors, *flat.constants()):
        known = scalars(names(factor), values)
        at = ", ".join(f"{name} = {value:g}" for name, value in known.items())
        if not np.isfinite(evaluate(factor, known, np)):
            return (
                f"In {place}: {excerpt(show(factor))} is not finite{at and ' at '}{at}. Change the "
                "value, or multiply the equation through so that nothing is divided by zero."
            )
    return None


def _singular(
    system: EquationSystem, values: Mapping[str, Any], potentials: Collection[str]
) -> str | None:
    system = system.condensed([values]) if system.is_large else system
    dae = linearised(system(values)) if system.terms else system(values)
    dae = jax.tree.map(np.asarray, dae)
    if ranks_of(dae) is not None:
        return None
    rows, undetermined = singular_part(dae)
    free = [system.flat.variables[i] for i in undetermined]
    if free and all(name in potentials for name in free):
        return (
            f"The model is singular: a network has no ground. Only the differences between "
            f"{listing(free, 8)} are determined. Connect a Ground, or another fixed potential, to "
            "each separate network."
        )
    sources = *system.sources, *[None] * len(system.terms)
    culprits = [str(source) for i in rows if (source := sources[i])]
    shown = ", ".join(culprits[-6:]) + (f" and {len(culprits) - 6} more" if culprits[6:] else "")
    return (
        f"The model is singular: its equations do not determine {listing(free, 8)}. One of them "
        f"is empty, or repeats or contradicts the others: {shown}. Replace it by the missing "
        "equation, and check for a known value of zero that removes a term."
    )
