"""Two ways to carry a covariance through a filter: as it is, and as a square root."""

from typing import Any, NamedTuple

from jaxtyping import Float

from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, stop_gradient
from daejax.numerics.backend import xp
from daejax.numerics.small_matrices import congruence, diagonal, outer, product, psd_factor


class Plain:
    """The matrix `P` itself."""

    # A variance that is less than this share of what was subtracted to get it is rounding.
    resolution = 1e-14

    @staticmethod
    def of(P: Matrix) -> Any:
        return P

    @staticmethod
    def matrix(P: Any) -> Matrix:
        return P

    @staticmethod
    def variances(P: Any) -> Matrix:
        return diagonal(P)

    @staticmethod
    def project(P: Any, row: Matrix) -> tuple[Matrix, Matrix]:
        """`P c` and `c' P c`."""
        Pc = (P * row).sum(axis=1)
        return Pc, (row * Pc).sum(axis=0)

    @staticmethod
    def updated(P: Any, row: Matrix, noise: Matrix, Pc: Matrix, weight: Matrix) -> Any:
        """After a measurement whose innovation has the variance `1 / weight`."""
        return P - outer(Pc, Pc) * weight

    @staticmethod
    def moved(P: Any, Phi: Matrix, Q: Any) -> Any:
        return congruence(Phi, P) + Q


class Factored(NamedTuple):
    """`L L' + rest`, where `rest` has the value zero and carries derivatives only.

    A triangular factor has no derivative at deficient rank, but `L L'` has. So the rotations that
    compress `L` are held constant, and what they fail to compress at nearby values goes to `rest`.
    No step is an approximation, so derivatives of every order are exact.
    """

    L: Float[Matrix, "*batch n n"]
    rest: Float[Matrix, "*batch n n"]


class SquareRoot:
    """A factor of `P`, which keeps twice the digits and cannot lose definiteness."""

    resolution = 1e-28

    @staticmethod
    def of(P: Matrix) -> Any:
        return Factored(psd_factor(P), P - stop_gradient(P))

    @staticmethod
    def matrix(P: Any) -> Matrix:
        return P.L @ P.L.mT + P.rest

    @staticmethod
    def variances(P: Any) -> Matrix:
        return (P.L**2).sum(axis=1)

    @staticmethod
    def project(P: Any, row: Matrix) -> tuple[Matrix, Matrix]:
        along, (rest_c, c_rest_c) = row @ P.L, Plain.project(P.rest, row)
        return P.L @ along + rest_c, along @ along + c_rest_c

    @staticmethod
    def updated(P: Any, row: Matrix, noise: Matrix, Pc: Matrix, weight: Matrix) -> Any:
        """Joseph's form, `(I - k c') P (I - k c')' + k noise k'`."""
        gain, fixed = Pc * weight, stop_gradient(noise)
        keep = xp.eye(len(row)) - outer(gain, row)
        # Not `keep @ L`: a large gain would spread its rounding over every direction.
        kept = P.L - outer(gain, row @ P.L)
        wide = xp.column_stack([kept, xp.sqrt(xp.maximum(fixed, 0.0)) * gain])
        return _compressed(wide, congruence(keep, P.rest) + (noise - fixed) * outer(gain, gain))

    @staticmethod
    def moved(P: Any, Phi: Matrix, Q: Any) -> Any:
        return _compressed(xp.hstack([product(Phi, P.L), Q.L]), congruence(Phi, P.rest) + Q.rest)


def _compressed(wide: Matrix, rest: Matrix) -> Factored:
    rotation = linalg.qr_rotation(stop_gradient(wide).T)
    L, spill = xp.split(wide @ rotation, [len(wide)], axis=1)
    spill = spill - stop_gradient(spill)
    return Factored(L, rest + spill @ spill.T)


Form = type[Plain] | type[SquareRoot]
