"""What the structure of the equations cannot tell, decided by their Jacobian at random points.

Structural analysis is right only if that Jacobian is regular (Barton and Galán, section 4.2). Its
inverse also gives the direction in which an impulse moves the state. A step in an input has one
result only if that direction stays the same throughout the jump (section 4.4).
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from daejax.model.reduction.higher_index import InputSteps
from daejax.symbolic.expressions import Expr, derivative_of, derivative_symbol, evaluate
from daejax.symbolic.index_reduction import ReducedEquations, Signature, impulse_symbol

# A singular value of the equilibrated Jacobian is zero below the first. Two directions differ above
# the second.
_SINGULAR, _TURNED = 1e-12, 1e-8
# The sizes of random values, of which some should lie in the domain of each function.
_SIZES = (1.0, 1.0, 0.1, 0.1, 10.0, 1e-2, 1e-3, 300.0)
_POINTS = 3

Point = dict[Expr, Any]


class SystemJacobian:
    """That of the differentiated equations in the highest derivatives, at values of the parameters.

    Args:
        near: Values of some variables, about which the first random points lie.
    """

    def __init__(
        self, signature: Signature, values: Mapping[str, Any], near: Mapping[str, float]
    ) -> None:
        self.signature, self.values, self.near = signature, values, near
        self.entries = signature.jacobian()

    def at(self, point: Point) -> np.ndarray:
        known, matrix = dict(point), np.zeros((len(self.signature.c),) * 2)
        with np.errstate(all="ignore"):
            for place, entry in self.entries.items():
                matrix[place] = evaluate(entry, known, np)
        return matrix

    def points(self, names: frozenset[str]) -> Iterator[Point]:
        """Seeded random values of these names, and the values of the parameters."""
        random, varying = np.random.default_rng(0), sorted(names - set(self.values))
        for attempt, size in enumerate(_SIZES * 3):
            signs = random.choice([-1, 1], len(varying)) if attempt % 2 else 1
            point: Point = dict(
                zip(varying, size * signs * random.uniform(0.2, 0.9, len(varying)), strict=True)
            )
            for name, value in self.near.items() if attempt < len(_SIZES) else ():
                point[name] = value * random.uniform(0.9, 1.1)
            yield {**self.values, **point}

    def dependent_rows(self) -> list[int]:
        """The equations that depend on each other at every point; none if it is regular."""
        found: list[int] = []
        for point in self.points(self.signature.algebra.names(*self.entries.values())):
            if np.isfinite(matrix := self.at(point)).all():
                left, sizes, _ = np.linalg.svd(_equilibrated(matrix))
                if not (null := sizes <= _SINGULAR * sizes[0]).any():
                    return []
                found = found or np.flatnonzero(abs(left[:, null]).max(axis=1) > 1e-6).tolist()
        return found


def _equilibrated(matrix: np.ndarray) -> np.ndarray:
    for axis in (0, 1) * 30:
        sizes = abs(matrix).sum(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1.0)
    return matrix


def input_steps(jacobian: SystemJacobian, reduced: ReducedEquations) -> tuple[InputSteps, ...]:
    """What a step in each input, and in each of its derivatives, does to the state."""
    signature = jacobian.signature
    names, inputs = signature.algebra.names, signature.flat.inputs

    def of_inputs(*exprs: Expr) -> set[str]:
        return {name for name in names(*exprs) if derivative_of(name)[0] in inputs}

    hit = [each for each in reduced.constraints if each.stage == 1 and of_inputs(each.residual)]
    moving = of_inputs(*(each.residual for each in hit))
    undefined = of_inputs(*(each.residual for each in reduced.constraints if each.stage > 1))
    steering: set[str] = set()
    if hit:
        candidates = of_inputs(*jacobian.entries.values(), *reduced.meanings.values())
        turning = _turning(jacobian, reduced, [each.equation for each in hit], candidates)
        undefined |= moving if turning is None else moving & turning
        steering = turning or set()

    def orders(symbols: set[str], own: str) -> tuple[int, ...]:
        return tuple(sorted(order for name, order in map(derivative_of, symbols) if name == own))

    return tuple(
        InputSteps(*(orders(each, name) for each in (moving - undefined, undefined, steering)))
        for name in inputs
    )


def _turning(
    jacobian: SystemJacobian, reduced: ReducedEquations, equations: list[int], inputs: set[str]
) -> set[str] | None:
    """The `inputs` on which the directions of these equations' impulses depend.

    It is `None` if they depend on the jump or on the impulse itself, or cannot be evaluated.
    """
    signature, random = jacobian.signature, np.random.default_rng(1)
    jumping = [
        n for n, stage in zip(reduced.coordinates, reduced.stages, strict=True) if stage == 1
    ]
    highest = list(map(derivative_symbol, signature.variables, signature.d))
    rows = [highest.index(derivative_symbol(name, 1)) for name in jumping]
    impulses = [*map(impulse_symbol, equations), *reduced.implicit]
    names = signature.algebra.names(*jacobian.entries.values(), *reduced.meanings.values())

    def directions(point: Point) -> np.ndarray:
        known = dict(point)
        with np.errstate(all="ignore"):
            meanings = {name: evaluate(e, known, np) for name, e in reduced.meanings.items()}
        matrix = jacobian.at(point | meanings)
        if not np.isfinite(matrix).all() or np.linalg.slogdet(matrix)[0] == 0:
            return np.full((len(rows), len(equations)), np.nan)
        return np.linalg.solve(matrix, np.eye(len(matrix))[:, equations])[rows]

    found, count = set[str](), 0
    for point in jacobian.points(names.union(jumping, impulses)):
        if not np.isfinite(here := directions(point)).all():
            continue
        x, move = (
            np.array([point[name] for name in jumping]),
            here @ random.normal(size=len(here.T)),
        )
        moved = x + 0.1 * move / abs(move / x).max()
        changes: dict[str, Point] = {name: {name: 0.7 * point[name]} for name in inputs}
        changes |= {"-" + name: {name: -point[name]} for name in inputs}
        changes["jump"] = dict(zip(jumping, moved, strict=True))
        for label, size in (("push", 1e3), ("pull", -1e3)):
            changes[label] = {name: size * point[name] for name in impulses}
        for label, change in changes.items():
            if _differ(here, directions(point | change)):
                if not inputs.issuperset(change):
                    return None
                found.add(label.removeprefix("-"))
        if (count := count + 1) == _POINTS:
            break
    return found if count else None


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the columns span different spaces. Those that are not finite tell nothing."""
    if not np.isfinite(second).all():
        return False
    first, second = (each / abs(each).max(axis=0) for each in (first, second))
    size = np.maximum(abs(np.hstack([first, second])).max(axis=1, keepdims=True), 1e-6)
    first, second = first / size, second / size
    return bool(abs(second - first @ np.linalg.lstsq(first, second)[0]).max() > _TURNED)
