"""A root of equations that may outnumber their unknowns, on the branch of the guess.

A step is kept only if the Jacobian changes little along it. So the search follows Newton's path,
and does not leap across a singular point to another root.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from daejax.numerics import linalg

_ITERATIONS = 200
# The share by which the Jacobian may change along a step.
_CHANGE = 0.6
# Shares of the largest unknown: a step that ends the search, and a singular value that is zero.
_STEP, _NULL = 1e-11, 1e-13
# An equation holds within this share of what the unknowns contribute to it.
_HOLDS = 1e-7
# Each step with the last Jacobian makes one more order of derivatives exact.
_ORDERS = 3


class _Search(NamedTuple):
    x: Array
    step: Array
    jacobian: Array
    inverse: Array
    holds: Array
    damping: Array
    tried: Array


def follow_to_root(
    residuals: Callable[[Array], Array], guess: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The `x` near `guess` at which all residuals vanish; NaN if none is found.

    It has derivatives up to the third, in every mode. What the equations leave free keeps its
    guess. If the search comes to rest at no root, it moves the unknowns that are zero off that.
    """

    def plain(x: Array) -> tuple[Array, Array]:
        found = residuals(x)
        return found, found

    def iterate(old: _Search) -> _Search:
        resting = _is_at_rest(old) & (old.tried > 0)
        nudge = 0.1 * (old.x == 0) * jnp.where(old.x.any(), abs(old.x).max(), 1.0)
        x = old.x + jnp.where(resting, nudge, old.damping * old.step)
        jacobian, error = jax.lax.stop_gradient(jax.jacfwd(plain, has_aux=True)(x))
        finite = jnp.isfinite(jacobian).all() & jnp.isfinite(error).all()
        rows = abs(jacobian).max(axis=1)
        unit = jnp.where(rows > 0, rows, 1.0)
        inverse = linalg.pinv(jnp.where(finite, jacobian / unit[:, None], 0.0), _NULL) / unit
        slack = _HOLDS * abs(jacobian * x).sum(axis=1) + 10 * rows * _resolution(x)
        holds, damping = (abs(error) <= slack).all(), jnp.minimum(2 * old.damping, 1.0)
        new = _Search(
            x, -(inverse * error).sum(axis=1), jacobian, inverse, holds, damping, old.tried
        )
        change = (old.inverse * ((jacobian - old.jacobian) * old.step).sum(axis=1)).sum(axis=1)
        kept = finite & (resting | (abs(change).max() <= _CHANGE * abs(old.step).max()))
        retry = old._replace(damping=old.damping / 2)
        chosen = jax.tree.map(lambda a, b: jnp.where(kept, a, b), new, retry)
        return chosen._replace(tried=old.tried + 1)

    def goes_on(search: _Search) -> Array:
        ends = _is_at_rest(search) & (search.tried > 0) & (search.holds | (search.x != 0).all())
        return ~ends & (search.tried < _ITERATIONS)

    x = jax.lax.stop_gradient(guess)
    blank = jnp.zeros((len(jax.eval_shape(residuals, x)), len(x)))
    start = _Search(x, 0 * x, blank, blank.T, jnp.array(False), jnp.ones(()), jnp.zeros((), int))
    end = jax.lax.while_loop(goes_on, iterate, start)

    def refine(x: Array, _: Any) -> tuple[Array, None]:
        return x - (end.inverse * residuals(x)).sum(axis=1), None

    x = jax.lax.scan(refine, end.x, length=_ORDERS)[0]
    return jnp.where(end.holds & _is_at_rest(end), x, np.nan)


def _resolution(x: Array) -> Array:
    return _STEP * abs(x).max() + 1e-15


def _is_at_rest(search: _Search) -> Array:
    return abs(search.step).max() <= _resolution(search.x)
