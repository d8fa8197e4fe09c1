"""The staircase: peel the infinite eigenvalues off a balanced pencil by orthogonal steps.

Each step splits off the null space of `E` and its image under `F`, and goes on with what is left.
The nullities are the structure, and their count is the index. Ranks are decided once, on the
host; a trace then repeats the steps with those ranks and checks that they still hold.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, array_namespace, stop_gradient
from daejax.numerics.pencil.balance import negligible

# A singular value below this share of the largest entry is zero.
RANK_TOLERANCE = 1e-11
# In a trace, rank decisions stand until they are wrong by this factor.
_MARGIN = 30.0
# A matrix whose determinant is no more sensitive than this, for each row, is regular beyond doubt.
_PLAINLY_REGULAR = 1e4
# The relative gains of a true inverse miss their sums by less than this in all. Those of a matrix
# that is singular by its pattern miss them by 2 or more.
_MISSED_SUMS = 0.5
# The solution has a square matrix for each step of the staircase. More entries draw a warning.
_MANY_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Ranks:
    """What is static about a regular pencil.

    Attributes:
        nullities: The size of each step of the staircase.
        algebraic: The variables without a derivative, if they alone span the infinite subspace
            (a semi-explicit pencil of index 0 or 1, which needs no staircase). Else `None`.
    """

    nullities: tuple[int, ...]
    algebraic: tuple[int, ...] | None

    @property
    def index(self) -> int:
        return len(self.nullities)

    @property
    def n_infinite(self) -> int:
        return sum(self.nullities)


class SingularPencil(Exception):
    """`det(s E - F)` vanishes for all `s`."""


def find_ranks(E: Float[np.ndarray, "n n"], F: Float[np.ndarray, "n n"]) -> Ranks:
    """Decide the structure of a balanced pencil, or raise `SingularPencil`."""
    underived = tuple(np.flatnonzero(~E.any(axis=0)).tolist())
    # No scaling brings rates such as 1 and 1e-30 near each other, so this test must need none.
    leading = np.where(E.any(axis=0), E, F)
    leading = leading * ~(negligible(leading, 0) | negligible(leading, 1))
    if determinant_sensitivity(leading, linalg.inv(leading)) < _PLAINLY_REGULAR * len(leading):
        return Ranks((len(underived),) if underived else (), underived)
    zero_E, zero_F = RANK_TOLERANCE * abs(E).max(), RANK_TOLERANCE * abs(F).max()
    nullities, size = [], len(E)
    highest = max(_MANY_ENTRIES // size**2, 3)
    while len(E):
        nullity = int((np.linalg.svd(E, compute_uv=False) <= zero_E).sum())
        if nullity == 0:
            break
        if len(nullities) == highest:
            warnings.warn(
                f"The index is above {highest}, which with {size:,} variables may take minutes and "
                "gigabytes. Look for a long chain of variables that are each the derivative of the "
                "one before, and shorten it.",
                stacklevel=2,
            )
        E, F, weakest_image = _deflate(E, F, np.linalg.svd(E)[2].T, nullity)
        if weakest_image <= zero_F:
            raise SingularPencil
        nullities.append(nullity)
    semi_explicit = len(nullities) <= 1 and sum(nullities) == len(underived)
    return Ranks(tuple(nullities), underived if semi_explicit else None)


def determinant_sensitivity(matrix: Matrix, inverse: Matrix) -> Matrix:
    """How the determinant answers relative changes of the entries. No scaling alters this.

    It is the total size of the relative gains `matrix * inverse.T`, and infinite for a singular
    matrix. Where the pattern alone makes the determinant zero, no entry can change it, and the
    computed inverse is that of the rounding in the fill. Its gains may then be small, but they do
    not sum to 1 along each row and each column, as those of any true inverse do.
    """
    gains = stop_gradient(matrix) * stop_gradient(inverse).T
    missed = abs(gains.sum(axis=0) - 1).sum() + abs(gains.sum(axis=1) - 1).sum()
    return array_namespace(gains).where(missed < _MISSED_SUMS, abs(gains).sum(), np.inf)


def infinite_subspace(
    E: Float[Matrix, "n n"], F: Float[Matrix, "n n"], ranks: Ranks
) -> tuple[Float[Matrix, "n infinite"], Float[Matrix, "n finite"], Any]:
    """Orthonormal bases of the infinite subspace and its complement, and whether `ranks` hold."""
    xp = array_namespace(E, F)
    zero_E, zero_F = RANK_TOLERANCE * abs(E).max(), RANK_TOLERANCE * abs(F).max()
    rest, found, ranks_valid = xp.eye(len(E)), [], True
    for nullity in ranks.nullities:
        _, values, right = linalg.svd(E)
        kept = len(E) - nullity
        found.append(rest @ right.T[:, kept:])
        rest = rest @ right.T[:, :kept]
        E, F, weakest_image = _deflate(E, F, right.T, nullity)
        ranks_valid &= (values[kept] <= zero_E * _MARGIN) & (weakest_image > zero_F / _MARGIN)
        ranks_valid &= (values[:kept] > zero_E / _MARGIN).all()
    if len(E):
        ranks_valid &= linalg.singular_values(E)[-1] > zero_E / _MARGIN
    return xp.concatenate(found, axis=1), rest, ranks_valid


def _deflate(E: Matrix, F: Matrix, basis: Matrix, nullity: int) -> tuple[Matrix, Matrix, Any]:
    """Drop the last columns of `basis` and their image under `F`, whose least size is returned."""
    kept = len(E) - nullity
    left, image, _ = linalg.svd(F @ basis[:, kept:])
    rows, columns = left[:, nullity:].T, basis[:, :kept]
    return rows @ E @ columns, rows @ F @ columns, image[-1]
