"""Optimisers from optax and `jax.scipy`, kept within bounds and where the cost is finite."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from daejax.errors import ModelError, listing, suggestion
from daejax.numerics import linalg
from daejax.numerics.arrays import array_namespace
from daejax.numerics.control_flow import choose, loop
from daejax.numerics.optimize.evaluator import Evaluator
from daejax.numerics.optimize.transforms import BoundsTransform
from daejax.numerics.optimize.trust_region import rounding

NAMES = ("trust-region", "gauss-newton", "lbfgs", "bfgs")
# A run ends once it has gone this many steps without a gain: for a line search, and for the rest.
_PATIENCE = 3, 200
# How often a step that BFGS ends on is halved, in search of a point that is better than its start.
_HALVINGS = 40


class Frame(NamedTuple):
    """Coordinates `x` around a point: the step in the transform's coordinates is `axes @ x`."""

    transform: BoundsTransform
    origin: Any
    axes: Any

    def __call__(self, x: Any) -> Any:
        return self.transform.move(self.origin, self.axes @ x)


class _Run(NamedTuple):
    x: Any
    memory: Any
    last_sound: Any
    best: Any
    best_cost: Any
    idle: Any
    count: Any


def check_optimizer(optimizer: Any) -> Any:
    """The name of an optimiser, `"auto"` for the evaluator's choice, or an optax transformation.

    Raises:
        ModelError: For anything else.
    """
    if optimizer is None:
        return "auto"
    if optimizer in NAMES:
        return optimizer
    import optax

    if isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    raise ModelError(
        f"Unknown optimizer {optimizer!r}.{suggestion(optimizer, NAMES)} Choose from "
        f"{listing(NAMES)}, or give an optax transformation such as optax.adam(0.05)."
    )


def run(
    optimizer: Any,
    evaluator: Evaluator,
    transform: BoundsTransform,
    theta: Any,
    curvature: Any,
    budget: Any,
) -> tuple[Any, Any]:
    """The best point within `budget` steps, and how many were taken."""
    xp = evaluator.xp
    frame = Frame(transform, theta, _whitening(curvature))
    if optimizer == "bfgs":
        x, count = evaluator.run(_bfgs, frame, budget)
        return frame(x), count
    transformation, patience = (
        (_lbfgs(), _PATIENCE[0]) if optimizer == "lbfgs" else (optimizer, _PATIENCE[1])
    )

    def step(state: _Run) -> _Run:
        state = evaluator.run(partial(_step, transformation=transformation), frame, state)
        if evaluator.watch and not evaluator.traced:
            evaluator.watch(float(state.best_cost))
        return state

    x, count = xp.zeros_like(theta), xp.asarray(0)
    memory = jax.tree.map(lambda leaf: xp.asarray(leaf, leaf.dtype), transformation.init(x))
    start = _Run(x, memory, x, x, xp.asarray(np.inf), count, count)
    state = loop(evaluator.traced, lambda s: (s.idle < patience) & (s.count < budget), step, start)
    return frame(state.best), state.count


@cache
def _lbfgs() -> Any:
    import optax  # Slow to import.

    return optax.lbfgs()


def _whitening(curvature: Any) -> Any:
    """Axes along which the curvature is 1, or less where that would take a step longer than 1."""
    xp = array_namespace(curvature)
    values, vectors = linalg.eigh(curvature)
    return (vectors / xp.sqrt(xp.maximum(values, 1.0))) @ vectors.T


@partial(jax.jit, static_argnames="transformation")
def _step(cost: Any, frame: Frame, state: _Run, transformation: Any) -> _Run:
    import optax

    def value_fn(x: Array) -> Array:
        return cost(frame(x))[0]

    value, grad = jax.value_and_grad(value_fn)(state.x)
    sound = jnp.isfinite(value) & jnp.isfinite(grad).all()
    updates, memory = optax.with_extra_args_support(transformation).update(
        grad, state.memory, state.x, value=value, grad=grad, value_fn=value_fn
    )
    onward = state.x + jnp.nan_to_num(jnp.asarray(updates)), memory, state.x
    back = (state.x + state.last_sound) / 2, state.memory, state.last_sound
    gained = sound & (value < state.best_cost - rounding(value))
    best = choose(sound & (value < state.best_cost), (state.x, value), state[3:5])
    idle = jnp.where(gained, 0, state.idle + jnp.where(sound | (state.best_cost == np.inf), 1, 0))
    return _Run(*choose(sound, onward, back), *best, idle, state.count + 1)


@jax.jit
def _bfgs(cost: Any, frame: Frame, budget: Any) -> tuple[Array, Array]:
    from jax.scipy.optimize import minimize

    zero = jnp.zeros_like(frame.origin)

    def value(x: Array) -> Array:
        return cost(frame(x))[0]

    start, gradient = jax.value_and_grad(value)(zero)
    # The method tries a step of minus the gradient first, and its line search cannot handle inf.
    unit = 1 / jnp.sqrt(jnp.maximum(jnp.linalg.norm(gradient), 1.0))

    @jax.custom_jvp
    def finite(x: Array) -> Array:
        return walled(x)[0]

    def walled(x: Array) -> tuple[Array, Array]:
        here, slope = jax.value_and_grad(lambda x: value(unit * x))(x)
        sound = jnp.isfinite(here) & jnp.isfinite(slope).all()
        return choose(sound, (here, slope), (start + 1 + x @ x, 2 * x))

    @finite.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        here, slope = walled(primals[0])
        return here, slope @ tangents[0]

    options = {"maxiter": budget, "line_search_maxiter": 30, "gtol": 1e-7}
    found = minimize(finite, zero, method="BFGS", options=options)
    # After a failed line search, the point that it reports is not the one whose value it reports.
    end = unit * jnp.nan_to_num(found.x)
    halvings = jax.lax.while_loop(
        lambda k: (k < _HALVINGS) & ~(value(end * 0.5**k) < start), lambda k: k + 1, 0
    )
    return jnp.where(halvings < _HALVINGS, end * 0.5**halvings, 0.0), jnp.asarray(found.nit, int)
