"""The Weierstrass form `P E Q = diag(I, N)`, `P F Q = diag(A, I)`, and its derivative.

If `P` and `Q` leave small blocks `e` and `f` outside this form, then, with `k` below the index,

    X12 = sum A^k (f12 N - e12) N^k            X21 = sum N^k (e21 A - f21) A^k

solve the Sylvester equations that remove them to first order. The sums are finite because `N`
is nilpotent. This one step completes the staircase, refines its result, and gives the derivative,
so no SVD is ever differentiated.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, array_namespace, stop_gradient
from daejax.numerics.dual import Dual
from daejax.numerics.pencil.staircase import Ranks, determinant_sensitivity, infinite_subspace

# A matrix is singular if relative changes this small in its entries can make it so.
_SINGULAR = 1e-13


class Weierstrass(NamedTuple):
    """The transformations, the two blocks, and whether the static ranks hold at these values."""

    P: Float[Matrix, "n n"]
    Q: Float[Matrix, "n n"]
    A: Float[Matrix, "finite finite"]
    N: Float[Matrix, "infinite infinite"]
    ranks_valid: Any


def decompose(E: Float[Matrix, "n n"], F: Float[Matrix, "n n"], ranks: Ranks) -> Weierstrass:
    """Split a balanced pencil into its finite and its infinite part.

    Each state stays close to one of the variables, so that slow and fast modes are not mixed.
    Derivatives of any order are exact for whatever does not depend on this choice of basis.
    """
    transformations = _transformations if array_namespace(E, F) is np else _differentiable
    P, Q, ranks_valid = transformations(ranks, E, F)
    s = len(E) - ranks.n_infinite
    return Weierstrass(P, Q, P[:s] @ F @ Q[:, :s], P[s:] @ E @ Q[:, s:], ranks_valid > 0)


def _transformations(ranks: Ranks, E: Matrix, F: Matrix) -> tuple[Matrix, Matrix, Any]:
    if ranks.algebraic is not None:
        return _semi_explicit(E, F, ranks.algebraic)
    xp = array_namespace(E, F)
    s = len(E) - ranks.n_infinite
    W, complement, ranks_valid = infinite_subspace(*stop_gradient((E, F)), ranks)
    Q = xp.concatenate([_pivot_variables(complement), W], axis=1)

    def left_of(Q: Matrix) -> Matrix:
        return linalg.inv(xp.concatenate([E @ Q[:, :s], F @ Q[:, s:]], axis=1))

    def improved(Q: Matrix) -> Matrix:
        P = left_of(Q)
        e, f = P @ E @ Q, P @ F @ Q
        return Q + Q @ _decoupling(e, f, f[:s, :s], e[s:, s:], ranks.index)

    # The first step is exact, as the staircase is block triangular. The second removes rounding.
    if s and xp is np:
        Q = improved(improved(Q))
        # For dual numbers, each step after the first doubles the order of the exact derivatives.
        Q = improved(Q) if isinstance(Q, Dual) else Q
    elif s:
        Q = jax.lax.fori_loop(0, 2, lambda _, Q: improved(Q), Q)
    return left_of(Q), Q, xp.where(ranks_valid, 1.0, 0.0)


def _semi_explicit(E: Matrix, F: Matrix, algebraic: tuple[int, ...]) -> tuple[Matrix, Matrix, Any]:
    """The same, where the infinite subspace is known to be that of the `algebraic` variables."""
    xp = array_namespace(E, F)
    n, s = len(E), len(E) - len(algebraic)
    order = np.array([j for j in range(n) if j not in algebraic] + list(algebraic))
    E, F = E[:, order], F[:, order]
    leading = xp.concatenate([E[:, :s], F[:, s:]], axis=1)
    P = linalg.inv(leading)
    sensitivity = determinant_sensitivity(leading, P)
    ranks_valid = (sensitivity * _SINGULAR < 1) & (E[:, s:] == 0).all()
    Q = xp.block([[xp.eye(s), xp.zeros((s, n - s))], [-P[s:] @ F[:, :s], xp.eye(n - s)]])
    return P, Q[np.argsort(order)], xp.where(ranks_valid, 1.0, 0.0)


def _pivot_variables(complement: Matrix) -> Matrix:
    """Unit vectors that complete the infinite subspace to a well-conditioned basis."""
    n, s = complement.shape
    if s == 0:
        return complement
    return 1.0 * (np.arange(n)[:, None] == linalg.pivot_rows(complement)[:s])


def _decoupling(e: Matrix, f: Matrix, A: Matrix, N: Matrix, index: int) -> Matrix:
    """`[[0, X12], [X21, 0]]`, by Horner's rule."""
    xp, s = array_namespace(e, f, A, N), len(A)
    upper, lower = f[:s, s:] @ N - e[:s, s:], e[s:, :s] @ A - f[s:, :s]
    X12, X21 = upper, lower
    for _ in range(index - 1):
        X12, X21 = upper + A @ X12 @ N, lower + N @ X21 @ A
    return xp.block([[xp.zeros_like(A), X12], [X21, xp.zeros_like(N)]])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(ranks: Ranks, E: Matrix, F: Matrix) -> tuple[Matrix, Matrix, Any]:
    return _transformations(ranks, jnp.asarray(E), jnp.asarray(F))


@_differentiable.defjvp
def _derivative(ranks: Ranks, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiate both defining equations, and let `Q` move only off its block diagonal.

    The primal comes from the wrapped function, so the rule applies again at higher orders.
    """
    (E, F), (dE, dF) = primals, tangents
    P, Q, ranks_valid = _differentiable(ranks, E, F)
    s = len(E) - ranks.n_infinite
    A, N = P[:s] @ F @ Q[:, :s], P[s:] @ E @ Q[:, s:]
    e, f = P @ dE @ Q, P @ dF @ Q
    X = _decoupling(e, f, A, N, ranks.index)
    Y = jnp.block([[e[:s, :s], f[:s, s:] + A @ X[:s, s:]], [e[s:, :s] + N @ X[s:, :s], f[s:, s:]]])
    return (P, Q, ranks_valid), (-Y @ P, Q @ X, jnp.zeros_like(ranks_valid))
