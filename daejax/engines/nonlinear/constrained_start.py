"""The first state of a model with constraints on its coordinates. It is always consistent."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from daejax.engines.nonlinear.constrained import has_uncertain_start
from daejax.engines.nonlinear.dynamics import Dynamics, Problem
from daejax.model.start_solution import time_derivatives
from daejax.model.systems.initial import Estimated, Known, Solved, Stationary
from daejax.numerics import linalg
from daejax.numerics.integrate.gauss_newton import follow_to_root
from daejax.numerics.integrate.projection import Projected, project_mean

# The search for an estimated start takes a distance from the constraints of this share of the
# state for one deviation.
_GAUGE = 0.03


class ConsistentStart(NamedTuple):
    """The whole state, which is NaN if none was found, and how its covariance comes about.

    Attributes:
        cov: Of the coordinates, if it is given.
        slope: The matrix through which the covariance of the whole state has to pass.
    """

    x: Float[Array, " n"]
    cov: Float[Array, "own own"] | None
    slope: Float[Array, "n n"]


def consistent_start(problem: Problem, dynamics: Dynamics, x: Array | None) -> ConsistentStart:
    """The start that the model gives, or the one next to `x`, the mean of an `Estimated` one."""
    initial, now, nearest = dynamics.initial, problem.opening, dynamics.nearest
    assert nearest is not None
    if x is not None:
        x, tangent = _projected(problem, dynamics, x)
        return ConsistentStart(x, None, tangent)
    if isinstance(initial, Known):
        mean = dynamics.whole(initial.mean)
        assert problem.constrained is not None
        if len(mean) == problem.states and not has_uncertain_start(problem.constrained):
            return ConsistentStart(nearest(mean, now), initial.cov, jnp.eye(len(mean)))
        slope, mean = jax.jacfwd(lambda x: (nearest(x, now),) * 2, has_aux=True)(mean)
        return ConsistentStart(mean, initial.cov, slope)
    guess, cov = jnp.zeros(problem.states) if initial.guess is None else initial.guess, None
    if isinstance(initial, Solved):
        x, cov = _solved(problem, dynamics, initial)
    elif isinstance(initial, Stationary):
        x = follow_to_root(lambda x: _unrest(problem, dynamics, x), guess)
    else:
        x = nearest(dynamics.whole(guess if isinstance(initial, Estimated) else initial.mean), now)
    x = dynamics.whole(x[: problem.states])
    return ConsistentStart(x, cov, _projected(problem, dynamics, x[: problem.states]).tangent)


def _projected(problem: Problem, dynamics: Dynamics, x: Float[Array, " own"]) -> Projected:
    """The consistent whole state next to these coordinates, at the first sample."""
    constraints, now = dynamics.flow.constraints, problem.opening
    assert constraints is not None
    return project_mean(
        constraints, dynamics.whole(x), dynamics.guess(now), now, problem.reversible
    )


def free_directions(problem: Problem, tangent: Float[Array, "n n"]) -> Float[Array, "n free"]:
    """A basis of the changes of the first coordinates that keep them consistent."""
    own = tangent[:, : problem.states]
    fixed = jax.lax.stop_gradient(jnp.where(jnp.isfinite(own), own, 0.0))
    return own @ linalg.svd(fixed)[2][: problem.model.structure.n_states].T


def gauge(x: Float[Array, " own"], consistent: Float[Array, " n"]) -> Float[Array, " own"]:
    """Residuals that hold an estimated start to its constraints.

    The likelihood sees only the consistent state next to `x`, so it is flat across the constraints.
    With these it has one optimum there, at which they vanish.
    """
    size = jax.lax.stop_gradient(abs(consistent).max())
    return (x - consistent[: len(x)]) / (_GAUGE * jnp.where(size > 0, size, 1.0))


def _unrest(problem: Problem, dynamics: Dynamics, x: Array) -> Array:
    flow, now, whole = dynamics.flow, problem.opening, dynamics.whole(x)
    assert flow.constraints is not None
    drift, broken = (
        flow.drift(whole, dynamics.guess(now), now)[0],
        flow.constraints.residuals(whole, now),
    )
    # Across the constraints the drift has a double root, which this term makes simple.
    across = (flow.constraints.normals(whole, now) * broken).sum(axis=1)
    return jnp.append((drift + across)[: len(x)], broken)


def _solved(problem: Problem, dynamics: Dynamics, initial: Solved) -> tuple[Array, Any]:
    """Every given value holds, also those that follow from others, since they choose the branch."""
    flow, now, n = dynamics.flow, problem.opening, problem.states
    constraints, guess = flow.constraints, dynamics.guess(now)
    assert constraints is not None
    chosen = np.array(initial.chosen, int)
    given = [k for k, each in enumerate(initial.conditions) if each.given and k not in chosen]
    used = np.append(chosen, given).astype(int)
    orders = np.array([initial.conditions[k].order for k in used], int)
    rows = np.array([initial.conditions[k].variable for k in used], int)

    def variables(x: Array, delay: Array) -> Array:
        return flow.variables(dynamics.whole(x), guess, now.after(delay))[0]

    def drift(x: Array, delay: Array) -> Array:
        return flow.drift(dynamics.whole(x), guess, now.after(delay))[0][:n]

    def residuals(x: Array) -> Array:
        found = time_derivatives(variables, drift, x, orders.max(initial=0))[orders, rows]
        return jnp.append(
            constraints.residuals(dynamics.whole(x), now), found - initial.values[used]
        )

    x = follow_to_root(residuals, initial.guess)
    if initial.cov is None:
        return x, None
    # Where the chosen values do not fix the state to first order, they must have no deviation.
    cov, square = initial.cov[chosen][:, chosen], jax.jacfwd(residuals)(x)[:n]
    singular = linalg.slogdet(jax.lax.stop_gradient(square))[0] == 0
    square = jnp.where(singular & ~cov.any(), np.eye(n), square)
    gains = linalg.inv(square)[:, n - len(chosen) :]
    return x, gains @ cov @ gains.T
