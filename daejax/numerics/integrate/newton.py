"""Newton's method with damping, and derivatives of any order from the equations themselves."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from daejax.numerics import linalg

_ITERATIONS = 120
# Convergence is quadratic, so a step this small leaves nothing after it.
_STEP = 1e-9
_ROUNDING = 1e-14
# Near zero, `exp(x) - 1` is all rounding, and no step is small beside its unknown. So a step below
# this also ends the search, if one that small has left the Jacobian as it was.
_NOISE = 1e-13
# At a singular guess, the assigned unknowns take the values of their right sides so many times.
_SWEEPS = 4

Sides = Callable[[Array], tuple[Array, Array]]


class _Search(NamedTuple):
    x: Array
    step: Array
    jacobian: Array
    inverse: Array
    damping: Array
    size: Array
    tried: Array
    done: Array


def find_root(
    sides: Sides, guess: Float[Array, " k"], assigned: Sequence[bool] = ()
) -> Float[Array, " k"]:
    """The `x` near `guess` at which both `sides(x)` are equal; NaN if none is found.

    `assigned` marks the equations whose left side is their own unknown.
    """

    def residual(x: Array) -> Array:
        left, right = sides(x)
        return left - right

    def solve_linear(linear: Callable[[Array], Array], b: Array) -> Array:
        return (_inverse(jax.jacfwd(linear)(jnp.zeros(len(b)))) * b).sum(axis=1)

    def solve(_: Any, guess: Array) -> Array:
        return _newton(sides, guess, assigned)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(guess), solve, solve_linear)


def _newton(sides: Sides, guess: Array, assigned: Sequence[bool]) -> Array:
    """A step is kept if the next, by the same Jacobian, is shorter. No scaling alters that test."""

    def residual(x: Array) -> tuple[Array, tuple[Array, Array]]:
        left, right = sides(x)
        return left - right, (left - right, abs(left) + abs(right))

    def iterate(old: _Search) -> _Search:
        x = old.x + old.damping * old.step
        jacobian, (error, gross) = jax.jacfwd(residual, has_aux=True)(x)
        inverse = _inverse(jacobian)
        # Large terms that cancel within one side leave their rounding too.
        gross += jnp.nan_to_num(abs(jacobian * x), posinf=0.0).sum(axis=1)
        exact = (abs(error) <= _ROUNDING * gross).all() & jnp.isfinite(gross).all()
        step = jnp.where(exact, 0.0, -(inverse * error).sum(axis=1))
        unit = abs(old.x) + abs(old.step)
        unit = jnp.where(unit > 0, unit, jnp.inf)
        before, after = (((v / unit) ** 2).sum() for v in (old.step, (old.inverse * error).sum(1)))
        sound = jnp.isfinite(step).all() & jnp.isfinite(jacobian).all()
        size = jnp.maximum(old.size, abs(x))
        straight = (abs(jacobian - old.jacobian) <= _STEP * abs(jacobian)).all()
        noise = _NOISE * (straight & (old.tried > 1) & (abs(old.step) <= _NOISE))
        done = exact | (sound & (abs(step) <= _STEP * size + noise).all())
        kept = done | (sound & (after <= before))
        damping = jnp.minimum(4 * old.damping, 1.0)
        new = _Search(x, step, jacobian, inverse, damping, size, old.tried, done)
        # Where the guess itself is singular, as zero often is, the search moves on from it.
        away = 1.0
        if any(assigned):
            known = np.array(assigned) & jnp.isfinite(error)
            away = jnp.where(old.tried < _SWEEPS, jnp.where(known, -error, 0.0), away)
        moved = old.x + jnp.where(before == 0, away, 0.0)
        retry = old._replace(x=moved, damping=old.damping / (1 + (before > 0)))
        chosen = jax.tree.map(lambda a, b: jnp.where(kept, a, b), new, retry)
        return chosen._replace(tried=old.tried + 1)

    zero, blank = jnp.zeros(len(guess)), jnp.zeros((len(guess), len(guess)))
    start = _Search(guess, zero, blank, blank, jnp.ones(()), zero, jnp.array(0), jnp.array(False))
    end = jax.lax.while_loop(lambda s: ~s.done & (s.tried < _ITERATIONS), iterate, start)
    return jnp.where(end.done, end.x + end.step, jnp.nan)


def _inverse(matrix: Array) -> Array:
    return 1 / matrix if len(matrix) == 1 else linalg.inv(matrix)
