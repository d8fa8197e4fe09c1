"""Polynomials that are held as their derivatives at one point."""

from math import factorial
from typing import Any

from jaxtyping import Float

from daejax.numerics.arrays import Matrix, array_namespace


def shifted(
    derivatives: Float[Matrix, "*times orders signals"], by: Float[Matrix, "*times"]
) -> Any:
    """The derivatives of each polynomial, so much later."""
    orders = range(derivatives.shape[-2])
    if len(orders) == 1:
        return derivatives
    step = by[..., None] if getattr(by, "ndim", 0) else by
    powers: list[Any] = [1.0]
    for _ in orders[1:]:
        powers.append(powers[-1] * step)
    terms = (
        [powers[i - j] / factorial(i - j) * derivatives[..., i, :] for i in orders[j:]]
        for j in orders
    )
    xp = array_namespace(derivatives, by)
    return xp.stack([sum(each[1:], each[0]) for each in terms], axis=-2)
