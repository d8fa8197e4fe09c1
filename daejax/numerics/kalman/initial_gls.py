"""The unknown part `beta` of the first state, by least squares on the innovations.

The data need not determine all of it. Ranks are decided without a derivative, and give a basis in
which the normal equations are the identity up to rounding, so solving them loses no digits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, stop_gradient
from daejax.numerics.backend import scan, while_loop, xp

# Singular values, of columns with unit length, below this are zero.
_RANK = 1e-10
# A state whose effect on every output is below this, in balanced units, has none.
_DUST = 1e-13


class Regression(NamedTuple):
    """The minimum of `|rows @ [1, beta]|^2`.

    Attributes:
        cov_factor: Times its transpose, it is the covariance of `beta`, where it is determined.
        null_space: Columns that span the directions which are not determined. The rest are zero.
        log_det: Of the normal matrix, over the determined directions.
    """

    beta: Float[Matrix, "*batch free"]
    cov_factor: Float[Matrix, "*batch free free"]
    null_space: Float[Matrix, "*batch free free"]
    rank: Matrix
    log_det: Matrix


def observable_mask(
    errors: Float[Matrix, "samples p columns"], C: Matrix, used: Matrix
) -> Bool[Matrix, " free"]:
    """Whether each element of `beta` shows in the innovations beyond rounding."""
    errors, C = stop_gradient((errors, C))
    size = abs(C).max(axis=1, initial=0.0)[:, None]
    return (used[..., None] & (abs(errors[..., 1:]) > _DUST * size)).any(axis=(0, 1))


def regress(rows: Float[Matrix, "*batch rows columns"], shows: Bool[Matrix, " free"]) -> Regression:
    """Minimise `|rows @ [1, beta]|^2` over the elements that `shows` marks. The others are zero."""
    target, design = rows[..., :1], rows[..., 1:] * shows
    free, fixed = len(shows), stop_gradient(design)
    lengths = abs(fixed).max(axis=-2)
    lengths = xp.where(lengths > 0, lengths, 1.0)
    spare = xp.zeros((*rows.shape[:-2], free, free))
    triangle = linalg.qr_triangle(xp.concatenate([fixed / lengths[..., None, :], spare], axis=-2))
    _, values, right = linalg.svd(triangle)
    kept = values > _RANK * values[..., :1]
    directions = right.mT / lengths[..., None]
    basis = directions * xp.where(kept, 1 / values, 0.0)[..., None, :]
    columns = design @ basis
    factor = linalg.cholesky(columns.mT @ columns + ~kept[..., None] * np.eye(free))
    inverse = linalg.solve_lower(factor, spare + np.eye(free))
    cov_factor = basis @ inverse.mT
    pivots = xp.diagonal(factor, axis1=-2, axis2=-1) * xp.where(kept, values, 1.0) * lengths
    beta = -(cov_factor @ (inverse @ (columns.mT @ target)))[..., 0]
    null_space = directions * ~kept[..., None, :]
    return Regression(beta, cov_factor, null_space, kept.sum(-1), 2 * xp.log(pivots).sum(axis=-1))


def recursive_least_squares(rows: Float[Matrix, "samples p columns"], shows: Matrix) -> Regression:
    """The regression on the first `k` samples, for each `k` from none to all."""
    columns = rows.shape[-1]

    def absorb(triangle: Matrix, rows: Matrix) -> tuple[Matrix, Matrix]:
        triangle = linalg.qr_triangle(xp.vstack([triangle, rows]))
        return triangle, triangle

    empty = xp.zeros((columns, columns))
    # With the target last, its size cannot leak into the other columns.
    triangles = scan(absorb, empty, xp.roll(rows, -1, axis=-1))[1]
    triangles = xp.roll(xp.concatenate([empty[None], triangles]), 1, axis=-1)
    return regress(triangles, shows)


def huber_regression(
    rows: Float[Matrix, "samples p columns"], found: Regression, threshold: Matrix
) -> Matrix:
    """The `beta` that minimises Huber's loss of each sample's norm, with its derivative."""
    target = rows[..., 0] + rows[..., 1:] @ found.beta
    design = rows[..., 1:] @ found.cov_factor
    idle = xp.diag(1.0 * (found.cov_factor == 0).all(axis=0))

    def newton(shift: Matrix, target: Matrix, design: Matrix, curvature: float) -> Matrix:
        residuals = target + design @ shift
        squares = (residuals**2).sum(axis=1)
        far = squares > threshold**2
        safe = xp.where(far, squares, 1.0)
        weights = xp.where(far, threshold / xp.sqrt(safe), 1.0)
        pull = xp.einsum("kp,kpi->ki", residuals, design)
        normal = xp.einsum("k,kpi,kpj->ij", weights, design, design)
        normal = normal - curvature * xp.einsum("k,ki,kj->ij", far * weights / safe, pull, pull)
        return -linalg.solve(normal + idle, weights @ pull)

    fixed = stop_gradient((target, design))

    def reweight(state: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix, Matrix]:
        step = newton(state[0], *fixed, curvature=0.0)
        return state[0] + step, abs(step).max(), state[2] + 1

    state = xp.zeros(len(idle)), xp.array(xp.inf), xp.array(0)
    shift = while_loop(lambda s: (s[1] > 1e-11) & (s[2] < 2000), reweight, state)[0]
    # A Newton step from the minimum moves nothing, and carries the minimum's derivative.
    step = newton(shift, target, design, curvature=1 - 1e-9)
    return found.beta + found.cov_factor @ (shift + step - stop_gradient(step))
