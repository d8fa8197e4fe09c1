"""Factorisations of traced arrays, NumPy arrays and `Dual`s, with any leading batch axes.

As in JAX, none of them raises: a matrix that is singular, indefinite or not finite gives NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from daejax.numerics.arrays import Matrix, is_concrete
from daejax.numerics.dual import Dual, aligned, parts
from daejax.numerics.lapack_batches import in_small_batches


def inv(a: Float[Matrix, "*batch n n"]) -> Float[Matrix, "*batch n n"]:
    """The inverse."""
    if isinstance(a, Dual):
        inverse = inv(a.value)
        return Dual(inverse, -(inverse @ a.tangent @ inverse))
    return _or_nan(np.linalg.inv, a) if is_concrete(a) else in_small_batches(jnp.linalg.inv, a)


def solve(a: Matrix, b: Matrix) -> Matrix:
    """`a^-1 b` for a vector or matrices `b`."""
    if not is_concrete(a, b):
        return in_small_batches(jnp.linalg.solve, a, b)
    if b.ndim == 1:
        return solve(a, b[:, None])[..., 0]
    (a, da), (b, db) = parts(a), parts(b)
    if da is None and db is None:
        return _or_nan(np.linalg.solve, a, b)
    x = solve(a, b)
    change = 0.0 if db is None else aligned(db, x.ndim)
    # One inverse serves all the directions, where NumPy would factorise `a` for each.
    return Dual(x, inv(a) @ (change if da is None else change - aligned(da, x.ndim) @ x))


def solve_lower(factor: Matrix, b: Matrix) -> Matrix:
    """`solve` for a lower triangular matrix."""
    if is_concrete(factor, b):
        return solve(factor, b)
    return in_small_batches(partial(jax.scipy.linalg.solve_triangular, lower=True), factor, b)


def solve_tridiagonal(lower: Matrix, middle: Matrix, upper: Matrix, b: Matrix) -> Matrix:
    """`solve` for a regular matrix with these three entries in each row. It takes no `Dual`."""
    if not is_concrete(lower, middle, upper, b):
        return in_small_batches(jax.lax.linalg.tridiagonal_solve, lower, middle, upper, b)
    from scipy.linalg import solve_banded  # Slow to import.

    return solve_banded((1, 1), np.stack([np.roll(upper, 1), middle, np.roll(lower, -1)]), b)


def cholesky(a: Float[Matrix, "*batch n n"]) -> Float[Matrix, "*batch n n"]:
    """The lower triangular `L` with `L L' = a`."""
    if isinstance(a, Dual):
        factor, n = cholesky(a.value), a.shape[-1]
        inverse = inv(factor)
        change = inverse @ a.tangent @ inverse.mT
        return Dual(factor, factor @ (change * (np.tri(n) - np.eye(n) / 2)))
    if is_concrete(a):
        return _or_nan(np.linalg.cholesky, a)
    return in_small_batches(jnp.linalg.cholesky, a)


def slogdet(a: Float[Matrix, "n n"]) -> tuple[Matrix, Matrix]:
    """The sign and the logarithm of the size of the determinant."""
    if isinstance(a, Dual):
        sign, log = slogdet(a.value)
        return sign, Dual(log, (inv(a.value).mT * a.tangent).sum(axis=(-2, -1)))
    return tuple(in_small_batches(_library(a).slogdet, a))


def qr_triangle(a: Float[Matrix, "*batch m n"]) -> Float[Matrix, "*batch n n"]:
    """The factor `R` of `a = Q R`, for `m >= n`. It has a derivative at full rank only."""
    if isinstance(a, Dual):
        return _qr(a)[1]
    return in_small_batches(partial(_library(a).qr, mode="r"), a)


def qr_rotation(a: Float[Matrix, "m n"]) -> Float[Matrix, "m m"]:
    """The square factor `Q` of `a = Q R`, for a matrix that has no derivative."""
    return in_small_batches(partial(_library(a).qr, mode="complete"), a)[0]


def svd(a: Float[Matrix, "*batch m n"], full: bool = True) -> tuple[Matrix, ...]:
    """`U`, the singular values and `V'`, of a matrix that has no derivative."""
    return tuple(_of_finite(partial(_library(a).svd, full_matrices=full), a))


def singular_values(a: Float[Matrix, "m n"]) -> Matrix:
    """The singular values alone, which cost much less."""
    return _of_finite(lambda a: (_library(a).svdvals(a),), a)[0]


def eigh(a: Float[Matrix, "*batch n n"]) -> tuple[Matrix, Matrix]:
    """The eigenvalues and eigenvectors of a symmetric matrix that has no derivative."""
    return tuple(_of_finite(_library(a).eigh, a))


def eig(a: Float[Matrix, "n n"]) -> tuple[Matrix, Matrix]:
    """The same for any finite matrix."""
    return tuple(in_small_batches(_library(a).eig, a))


def pinv(a: Float[Matrix, "*batch m n"], rtol: float, hermitian: bool = False) -> Matrix:
    """The pseudo-inverse of a finite matrix. It takes no `Dual`."""
    return in_small_batches(partial(_library(a).pinv, rtol=rtol, hermitian=hermitian), a)


def pivot_rows(a: Float[Matrix, "m n"]) -> Matrix:
    """The rows in the order in which Gaussian elimination takes them."""
    if not is_concrete(a):
        return in_small_batches(jax.lax.linalg.lu, a)[2]
    from scipy.linalg import lu  # Slow to import.

    return np.argsort(lu(np.asarray(a), check_finite=False, p_indices=True)[0])


def _library(a: Any) -> Any:
    return np.linalg if is_concrete(a) else jnp.linalg


def _qr(a: Matrix) -> tuple[Matrix, ...]:
    if not isinstance(a, Dual):
        return tuple(np.linalg.qr(a))
    Q, R = _qr(a.value)
    change = a.tangent @ inv(R)
    inside = Q.mT @ change
    below = inside * np.tri(R.shape[-1], k=-1)
    upper = inside - below + below.mT
    return Dual(Q, change - Q @ upper), Dual(R, upper @ R)


def _or_nan(function: Callable[..., Any], a: Any, *others: Any) -> Any:
    try:
        return function(a, *others)
    except np.linalg.LinAlgError:
        if a.ndim == 2:
            return np.nan * (others[0] if others else a)
        stacks = (np.broadcast_to(each, (*a.shape[:-2], *each.shape[-2:])) for each in others)
        return np.stack([_or_nan(function, *each) for each in zip(a, *stacks, strict=True)])


def _of_finite(function: Callable[[Any], Any], a: Any) -> Any:
    if not is_concrete(a):
        return in_small_batches(function, a)
    finite = np.isfinite(a).all(axis=(-2, -1))
    if finite.all():
        return function(a)
    factors = function(np.where(finite[..., None, None], a, 0.0))
    return [np.where(finite.T, each.T, np.nan).T for each in factors]
