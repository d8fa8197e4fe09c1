"""Where the search for an `Estimated` start begins, in a model whose index was reduced."""

from typing import Any

import numpy as np
from jaxtyping import Float

from daejax.engines.nonlinear.prepare import TimedSeries
from daejax.model.model import Values
from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, stop_gradient
from daejax.numerics.backend import scan, xp
from daejax.symbolic.coefficients import scalars
from daejax.symbolic.constrained_system import ConstrainedSystem
from daejax.symbolic.expressions import TIME, Expr, derivative_symbol, evaluate

_DIRECTIONS, _PASSES = 6, 25
# How much more a constraint counts than a measurement.
_WEIGHT = 10.0


@np.errstate(all="ignore")
def consistent_guesses(
    system: ConstrainedSystem, values: Values, record: TimedSeries
) -> Float[Matrix, "guesses states"]:
    """The user's guess. Else states at rest in several directions, on either backend.

    Gauss-Newton steps move each of those to meet the constraints and fit the first outputs.
    """
    equations, algebra, flat = system.equations, system.signature.algebra, system.flat
    names, known = equations.coordinates, scalars(system.parameters, stop_gradient(values))
    if flat.start.guess != ():
        guess = system.by_coordinate(flat.start.guess)
        return xp.asarray([[evaluate(guess.get(name, 0.0), known, xp) for name in names]])

    exprs = [*equations.outputs, *(each.residual for each in equations.constraints)]
    table = [[expr, *(algebra.partial(expr, name) for name in names)] for expr in exprs]
    known = dict.fromkeys(algebra.names(*exprs), 0.0) | known | {TIME: record.t[0]}
    for order, row in enumerate(record.forcing[0]):
        known |= {derivative_symbol(name, order): row[j] for j, name in enumerate(flat.inputs)}
    tied = len(equations.constraints)
    targets = xp.concatenate([record.y[0], np.zeros(tied)])
    weights = xp.concatenate([1.0 * record.seen.any(axis=0), np.full(tied, _WEIGHT)])

    def improved(x: Any, _: None) -> tuple[Any, None]:
        here: dict[Expr, Any] = known | dict(zip(names, x.T, strict=True))
        rows = [xp.stack([evaluate(e, here, xp) + 0 * x[:, 0] for e in row], -1) for row in table]
        found = xp.stack(rows, axis=1)
        found = xp.where(xp.isfinite(found).all(axis=-1, keepdims=True), found, 0.0)
        sizes = abs(found[..., 1:]).max(axis=-1)
        scale = weights / xp.where(sizes > 0, sizes, np.inf)
        inverse = linalg.pinv(scale[..., None] * found[..., 1:], rtol=1e-8)
        return x + (inverse * (scale * (targets - found[..., 0]))[:, None]).sum(axis=-1), None

    return scan(improved, xp.asarray(_at_rest(equations.stages)), length=_PASSES)[0]


def _at_rest(stages: tuple[int, ...]) -> Float[np.ndarray, "guesses states"]:
    """Positions that differ from each other, as a constraint is often singular where they meet."""
    random = np.random.default_rng(0)
    sizes = random.uniform(0.3, 1.0, (_DIRECTIONS // 2, len(stages)))
    sizes[1:] *= random.choice([-1, 1], sizes[1:].shape)
    return np.vstack([sizes, -sizes]) * (np.array(stages) == max(stages))
