"""`C (s E - F)^-1 B` at many points `s`, as accurately as the entries of `E` and `F` allow.

An approximate inverse does the work, and a step of refinement against the pencil itself makes the
error small in each entry rather than in norm. That keeps the digits of a response that is tiny, or
lies many decades from the poles. The approximate inverse is

- for a small pencil, Gauss-Jordan elimination at all points at once, with no library call;
- for a large one, a sum over its modes, which costs `n^2` at a point in place of `n^3`. Where
  refinement shows that it is not good enough, that point gets an LU factorisation.

Derivatives come from the linear equations, so none of this is differentiated. Points are the last
axis of every array, and the systems solved are `(s E - F)' y = c`: one for each row of `C`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, stop_gradient
from daejax.numerics.backend import is_numpy, scan, xp
from daejax.numerics.dual import order_of
from daejax.numerics.pencil.balance import balance
from daejax.numerics.pencil.polynomial_part import polynomial_part
from daejax.numerics.pencil.staircase import Ranks
from daejax.numerics.pencil.weierstrass import decompose

# Up to this many variables, elimination across the points beats a library call for each.
SMALL = 12
# For fewer points than this, finding the modes costs more than it saves.
MANY = 32
# The modes serve where a further step of refinement would change the answer by less than this.
_SETTLED = 1e-12
# A point is on a pole if the rounding of the entries can change the answer by this share.
_LOST = 1e-2

# Takes right-hand sides, variables by columns by points, and whether to transpose the matrix.
Inverse = Callable[[Matrix, bool], Matrix]


class Pencil(NamedTuple):
    """The matrices `s E - F`."""

    E: Float[Matrix, "n n"]
    F: Float[Matrix, "n n"]
    s: Complex[Matrix, " points"]

    def times(self, x: Matrix, transposed: bool = False) -> Matrix:
        E, F = (self.E.T, self.F.T) if transposed else (self.E, self.F)
        return self.s * _product(E, x) - _product(F, x)

    def magnitude(self, x: Matrix) -> Matrix:
        """The sum of the sizes of the terms in `times(x)`."""
        return Pencil(abs(self.E), -abs(self.F), _size(self.s)).times(_size(x))


def transfer(
    E: Float[Matrix, "n n"],
    F: Float[Matrix, "n n"],
    B: Float[Matrix, "n columns"],
    C: Float[Matrix, "rows n"],
    s: Complex[Matrix, " points"],
    ranks: Ranks,
) -> tuple[Complex[Matrix, "points rows columns"], Bool[Matrix, " points"]]:
    """The transfer matrix at each point, and whether the point is clear of the poles.

    `ranks` only make it faster: it is right at values where they do not hold.
    """
    units = balance(E, F, C)
    E, F = units.pencil(E, F)
    pencil, Bt = jax.tree.map(xp.asarray, (Pencil(E.T, F.T, s / units.rate), B.T * units.rows))
    right = xp.broadcast_to((C * units.columns).T[..., None] + 0j, (len(E), len(C), len(s)))
    fixed = stop_gradient(pencil)
    if len(E) <= SMALL:
        inverse = _by_elimination(fixed)
    elif len(s) < MANY:
        inverse = partial(_by_factoring, fixed, xp.ones(len(s), bool))
    else:
        inverse = _by_modes_or_factoring(fixed, ranks, *stop_gradient((Bt, right)))
    y = _solved(pencil, inverse, right)
    return _product(Bt, y).T, _is_regular(fixed, inverse, *stop_gradient((Bt, y)))


def _solved(pencil: Pencil, inverse: Inverse, right: Matrix) -> Matrix:
    """The solution, with the derivatives that follow from the equations."""
    fixed = stop_gradient(pencil)
    if not is_numpy():
        return jax.lax.custom_linear_solve(
            pencil.times,
            right,
            solve=lambda _, b: _refined(fixed, inverse, b, False),
            transpose_solve=lambda _, b: _refined(fixed, inverse, b, True),
        )
    # Each step on dual numbers makes one more order of derivatives exact.
    y = _refined(fixed, inverse, stop_gradient(right), False)
    for _ in range(order_of(pencil.E, pencil.F, right)):
        y = y + _refined(fixed, inverse, right - pencil.times(y), False)
    return y


def _refined(pencil: Pencil, inverse: Inverse, b: Matrix, transposed: bool) -> Matrix:
    x = inverse(b, transposed)
    return x + inverse(b - pencil.times(x, transposed), transposed)


def _is_regular(pencil: Pencil, inverse: Inverse, Bt: Matrix, y: Matrix) -> Matrix:
    """Whether the answer survives a rounding error in each term of the equations.

    Near a zero the answer does not, but `y` does; and a part of `y` may be lost that is not needed.
    """
    phases = np.exp(1j * np.arange(len(y)) ** 2)[:, None, None]
    error = inverse(pencil.magnitude(y) * (np.finfo(float).eps * phases), False)
    whole = _size(error).max(axis=0) <= _LOST * _size(y).max(axis=0)
    needed = _size(_product(Bt, error)) <= _LOST * _product(abs(Bt), _size(y))
    return ((whole | needed.all(axis=0)) & xp.isfinite(y).all(axis=0)).all(axis=0)


def _by_elimination(pencil: Pencil) -> Inverse:
    """Gauss-Jordan with scaled partial pivoting, on `[s E - F, I]`. No rows are exchanged."""
    n = len(pencil.E)
    matrix = pencil.s * pencil.E[..., None] - pencil.F[..., None]
    weights = 1 / _size(matrix).max(axis=1)
    index = np.arange(n)[:, None]

    def eliminate(state: tuple[Matrix, Matrix], k: Matrix) -> tuple[tuple[Matrix, Matrix], Matrix]:
        table, weights = state
        column = table[:, k]
        pivot = xp.where(weights > 0, _size(column) * weights, -1.0).argmax(axis=0)
        row = _take_rows(table, pivot[None, None])
        row = row * (1 / row[:, k])
        chosen = index == pivot
        table = xp.where(chosen[:, None], row, table - column[:, None] * row)
        return (table, xp.where(chosen, 0.0, weights)), pivot

    table = xp.concatenate([matrix, xp.broadcast_to(np.eye(n)[..., None], matrix.shape)], axis=1)
    (table, _), pivots = scan(eliminate, (table, weights), xp.arange(n))
    inverse = _take_rows(table[:, n:], pivots[:, None])

    def apply(b: Matrix, transposed: bool) -> Matrix:
        return ((inverse.swapaxes(0, 1) if transposed else inverse)[:, :, None] * b).sum(axis=1)

    return apply


def _take_rows(table: Matrix, rows: Matrix) -> Matrix:
    unchecked = {} if is_numpy() else {"mode": "promise_in_bounds"}
    return xp.take_along_axis(table, rows, axis=0, **unchecked)


def _by_modes_or_factoring(pencil: Pencil, ranks: Ranks, Bt: Matrix, right: Matrix) -> Inverse:
    modes = _by_modes(pencil, ranks)
    y = _refined(pencil, modes, right, False)
    residual = right - pencil.times(y)
    change = _size(_product(Bt, modes(residual, False)))
    idle = (Bt == 0).all(axis=1)[:, None, None]
    settled = (idle | (change < _SETTLED * _product(abs(Bt), _size(y)))).all(axis=(0, 1))
    # An inverse that is blind to a part of the residual would seem settled too.
    solved = _size(residual).max(axis=0) <= _SETTLED * pencil.magnitude(y).max(axis=0)
    failed = ~(settled & solved.all(axis=0))

    def apply(b: Matrix, transposed: bool) -> Matrix:
        return xp.where(failed, _by_factoring(pencil, failed, b, transposed), modes(b, transposed))

    return apply


def _by_modes(pencil: Pencil, ranks: Ranks) -> Inverse:
    """Partial fractions and a polynomial. `ranks` are those of the transposed pencil."""
    form = decompose(pencil.E.T, pencil.F.T, ranks)
    terms, states = xp.asarray(polynomial_part(form, ranks.index)), len(form.A)
    poles, vectors = linalg.eig(xp.where(xp.isfinite(form.A), form.A, 0.0))
    shapes, drives = form.Q[:, :states] @ vectors, linalg.solve(vectors, form.P[:states] + 0j)
    fractions = 1 / (pencil.s - poles[:, None, None])

    def apply(b: Matrix, transposed: bool) -> Matrix:
        outer, inner = (shapes, drives) if transposed else (drives.T, shapes.T)
        polynomial = 0.0
        for term in terms[::-1] if ranks.index else ():
            polynomial = pencil.s * polynomial + _product(term if transposed else term.T, b)
        return _product(outer, fractions * _product(inner, b)) + polynomial

    return apply


def _by_factoring(pencil: Pencil, wanted: Matrix, b: Matrix, transposed: bool) -> Matrix:
    """An LU factorisation at each point that is `wanted`. The others cost nothing."""

    def solve(point: Matrix | int) -> Matrix:
        matrix = pencil.s[point] * pencil.E - pencil.F
        matrix = matrix.T if transposed else matrix
        weights = 1 / _size(matrix).max(axis=1, keepdims=True)
        return linalg.solve(weights * matrix, weights * b[..., point])

    if is_numpy():
        zero = np.zeros(b.shape[:-1], complex)
        return np.stack([solve(i) if each else zero for i, each in enumerate(wanted)], axis=-1)
    order = xp.argsort(~wanted)
    return jax.lax.fori_loop(
        0, wanted.sum(), lambda i, x: x.at[..., order[i]].set(solve(order[i])), xp.zeros_like(b)
    )


def _product(matrix: Matrix, x: Matrix) -> Matrix:
    """`matrix @ x` over the first axis of `x`. A small one is written so that XLA can fuse it."""
    if len(x) > SMALL or is_numpy():
        return xp.tensordot(matrix, x, axes=1)
    return (matrix[..., None, None] * x).sum(axis=1)


def _size(z: Matrix) -> Matrix:
    """Within a factor of 1.5 of the modulus, and much cheaper."""
    return abs(z.real) + abs(z.imag)
