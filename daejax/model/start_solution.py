"""The first state at which the conditions of a `Solved` start hold, with its derivatives.

The chosen conditions are as many as the states, so they are a square system `g(x) = values`. A
covariance `C` of the values gives the state the covariance `G^-1 C G^-T`, with `G` the Jacobian of
`g`. Noise is taken at its mean, which is zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from daejax.errors import ModelError
from daejax.model.reduction.decomposition import Decomposition
from daejax.model.systems.initial import Solved
from daejax.model.systems.linear_dae import LinearDAE
from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, array_namespace, stop_gradient
from daejax.numerics.integrate.newton import find_root

# A value holds if it is off by less than the first share of itself, or the second of the largest.
_HOLDS, _ROUNDING = 1e-7, 1e-11

StateFunction = Callable[[Array, Array], Array]
"""A function of the state, and of the time that has passed since the first sample."""


class SolvedState(NamedTuple):
    """The first state, without the states of shaping filters.

    Attributes:
        cov: `None` for `FirstStep`, whose covariance comes from the noise.
        holds: Whether a state was found at which every given value holds.
    """

    mean: Float[Matrix, " states"]
    cov: Any
    holds: Any


def solve_linear_start(
    system: LinearDAE, parts: Decomposition, forcing: Float[Matrix, "orders forcing"]
) -> SolvedState:
    """The start of a linear system, on NumPy arrays, dual numbers or traced arrays.

    Args:
        forcing: The inputs and a constant 1 at the first sample, and then their derivatives.
    """
    initial, xp = system.initial, array_namespace(system, parts, forcing)
    assert isinstance(initial, Solved)
    variables, orders = _positions(initial, len(parts.A))
    direct = parts.direct
    driven = forcing @ xp.column_stack([system.G, system.bias]).T
    driven = xp.pad(driven, [(0, len(direct) + orders.max(initial=0)), (0, 0)])

    # The j-th derivative of the variables is V A^j x + V drift + sum_i direct[i] f^(i + j).
    V, drift, slopes, offsets = parts.V, np.zeros(len(parts.A)), [], []
    for j in range(orders.max(initial=0) + 1):
        slopes.append(system.Z @ V)
        fed = sum(direct[i] @ driven[i + j] for i in range(len(direct)))
        offsets.append(system.Z @ (parts.V @ drift + fed))
        V, drift = V @ parts.A, parts.A @ drift + parts.drive @ driven[j]
    slopes, offsets = xp.concatenate(slopes), xp.concatenate(offsets)
    chosen = np.array(initial.chosen, int)
    rows = (orders * len(system.Z) + variables)[chosen]
    inverse = linalg.inv(slopes[rows])
    x = inverse @ (initial.values[chosen] - offsets[rows])
    found = (slopes @ x + offsets).reshape(-1, len(system.Z))
    return SolvedState(x, _covariance(initial, inverse), _holds(initial, found))


def solve_nonlinear_start(
    initial: Solved, variables: StateFunction, drift: StateFunction, guess: Float[Array, " states"]
) -> SolvedState:
    """The start of a nonlinear system, by Newton's method from `guess`, on JAX.

    It never raises for numerical trouble: `holds` is false if no such state was found.

    Args:
        variables: Gives the reported variables.
        drift: Gives the derivative of the state.
    """
    rows, orders = _positions(initial, len(guess))
    chosen = np.array(initial.chosen, int)

    def derivatives(x: Array) -> Array:
        return time_derivatives(variables, drift, x, orders.max(initial=0))

    def conditions(x: Array) -> Array:
        return derivatives(x)[orders[chosen], rows[chosen]]

    values, x = jnp.asarray(initial.values)[chosen], guess
    if len(guess):
        # Newton's method judges a step against its own unknown, which fails for a state that is
        # zero but for rounding. So the unknowns are shifted by a share of the size of the state.
        near, slope = jax.linearize(conditions, guess)
        step = linalg.solve(jax.vmap(slope, out_axes=1)(jnp.eye(len(x))), values - near)
        shift = stop_gradient(1e-3 * jnp.abs(jnp.append(guess, _finite(step))).max())
        x = find_root(lambda y: (conditions(y - shift), values), guess + shift) - shift
    inverse = linalg.inv(jax.jacfwd(conditions)(x))
    return SolvedState(x, _covariance(initial, inverse), _holds(initial, derivatives(x)))


def time_derivatives(
    variables: StateFunction, drift: StateFunction, x: Array, highest: int
) -> Float[Array, "orders variables"]:
    """The variables at the first sample, and their derivatives along the drift up to `highest`."""

    def rate(function: StateFunction) -> StateFunction:
        return lambda x, delay: jax.jvp(function, (x, delay), (drift(x, delay), jnp.ones(())))[1]

    functions = [variables]
    for _ in range(highest):
        functions.append(rate(functions[-1]))
    return jnp.stack([each(x, jnp.zeros(())) for each in functions])


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


def _positions(initial: Solved, states: int) -> tuple[np.ndarray, np.ndarray]:
    """The variable and the order of each condition. One that is not in use gets order 0."""
    if len(initial.chosen) != states:
        raise ModelError(
            "These values change the number of states, for which the start was solved. Build the "
            "model again with them in params."
        )
    chosen = set(initial.chosen)
    orders = [c.order * (c.given or k in chosen) for k, c in enumerate(initial.conditions)]
    return np.array([c.variable for c in initial.conditions], int), np.array(orders, int)


def _covariance(initial: Solved, inverse: Matrix) -> Any:
    if initial.cov is None:
        return None
    chosen = np.array(initial.chosen, int)
    if initial.cov.ndim == 1:
        return (inverse * initial.cov[chosen]) @ inverse.T
    return inverse @ initial.cov[chosen][:, chosen] @ inverse.T


def _holds(initial: Solved, found: Float[Matrix, "orders variables"]) -> Any:
    """Whether the state is finite, and the given values that were not chosen follow from it."""
    found, values = stop_gradient((found, initial.values))
    xp = array_namespace(found, values)
    holds = xp.isfinite(found[0]).all()
    for k, (_, variable, order, given, _) in enumerate(initial.conditions):
        if given and k not in initial.chosen:
            slack = _HOLDS * abs(values[k]) + _ROUNDING * abs(found[: order + 1]).max()
            holds = holds & (abs(found[order, variable] - values[k]) <= slack)
    return holds
