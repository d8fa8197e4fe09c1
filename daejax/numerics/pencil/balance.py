"""Units for the equations, the variables and time in which the entries of a pencil are near 1."""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float

from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, array_namespace, stop_gradient

# An entry this far below its neighbours may be what rounding left of a zero.
NEGLIGIBLE = 4e-15
# Such an entry still sets a scale that nothing else sets, but cannot move one.
_NEGLIGIBLE_WEIGHT = 1e-4
# Of all the best scalings, take the one nearest to the user's units.
_RIDGE = 1e-9


class Scaling(NamedTuple):
    """Powers of two. The balanced pencil is `rows * (s * rate * E - F) * columns`."""

    rows: Float[Matrix, " n"]
    columns: Float[Matrix, " n"]
    rate: Any

    def pencil(self, E: Matrix, F: Matrix) -> tuple[Matrix, Matrix]:
        scale = self.rows[:, None] * self.columns
        return scale * self.rate * E, scale * F


def negligible(matrix: Float[Matrix, "*batch m n"], axis: int) -> Bool[Matrix, "*batch m n"]:
    """The entries that are negligible beside the largest along `axis`."""
    size = abs(matrix)
    return size <= NEGLIGIBLE * size.max(axis=axis, keepdims=True, initial=0.0)


def balance(E: Float[Matrix, "n n"], F: Float[Matrix, "n n"], H: Float[Matrix, "p n"]) -> Scaling:
    """Fit the logarithms of the non-zeros by least squares. The result has no derivative.

    The outputs `H` join as further rows: they relate the units of parts of a model that share no
    equation.
    """
    xp = array_namespace(E, F, H)
    E, F, H = stop_gradient((E, F, H))
    n, p = len(E), len(H)
    pencil = xp.stack([E, F])
    weight = xp.where(negligible(pencil, 1) | negligible(pencil, 2), _NEGLIGIBLE_WEIGHT, 1.0) * (
        pencil != 0
    )
    logs = weight * xp.log2(xp.where(pencil != 0, abs(pencil), 1.0))
    output_weight = 1.0 * ~negligible(H, 1)
    output_logs = xp.log2(xp.where(negligible(H, 1), 1.0, abs(H)))

    # The normal equations. Their unknowns: the rows and outputs, the columns, the rate.
    links = xp.concatenate([weight.sum(0), output_weight])
    targets = xp.concatenate([logs.sum(0), output_logs])
    timed = xp.concatenate([weight[0].sum(1), xp.zeros(p), weight[0].sum(0)])
    normal = xp.block([[xp.diag(links.sum(1)), links], [links.T, xp.diag(links.sum(0))]])
    normal = xp.block([[normal, timed[:, None]], [timed[None], weight[0].sum().reshape(1, 1)]])
    right = xp.concatenate([targets.sum(1), targets.sum(0), logs[0].sum().reshape(1)])
    exponents = linalg.solve(normal + _RIDGE * xp.eye(len(right)), -right)
    scales = _power_of_two(exponents)
    return Scaling(rows=scales[:n], columns=scales[n + p : -1], rate=scales[-1])


def _power_of_two(exponents: Matrix) -> Matrix:
    """Exactly `2 ** round(exponents)`, written into the exponent field of a double."""
    biased = exponents.round().clip(-500, 500).astype("int64") + 1023
    return (biased << 52).view("float64")
