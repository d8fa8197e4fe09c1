"""A trust-region method in the coordinates of a `BoundsTransform`.

Its model of the curvature is either learnt by BFGS updates, or Fisher's information (scoring). A
step to where the cost cannot be computed is a step that failed, and shrinks the region.
"""

from typing import Any, NamedTuple

import numpy as np

from daejax.numerics import linalg
from daejax.numerics.arrays import array_namespace
from daejax.numerics.control_flow import choose, loop
from daejax.numerics.optimize.evaluator import Evaluator
from daejax.numerics.optimize.transforms import BoundsTransform

# No step changes a positive parameter by more than the factor e to this power.
_RADIUS = 2.0
# The search ends when the model promises less than the first; a rough one, than the second.
_ENOUGH, _ROUGH = 1e-14, 1e-7
# A bounded value whose gradient is below the first moves no further towards its bound. A rough
# descent takes the second.
_NEGLIGIBLE = 1e-9, 1e-5
# Scoring converges only linearly, so BFGS updates take over once a step gains less than this.
_NEAR = 0.5
_SHIFTS = np.append(0.0, 2.0 ** np.arange(-40, 0.1, 0.25))


class Descent(NamedTuple):
    """The best point of a descent, its cost, the steps taken, and the cost where it began."""

    theta: Any
    cost: Any
    steps: Any
    first_cost: Any


class _State(NamedTuple):
    theta: Any
    cost: Any
    gradient: Any
    curvature: Any
    radius: Any
    step: Any
    predicted_reduction: Any
    count: Any
    first_cost: Any
    succeeded: Any


def trust_region(
    evaluator: Evaluator,
    transform: BoundsTransform,
    theta: Any,
    curvature: Any,
    budget: Any,
    gauss_newton: bool = False,
    to_beat: Any = None,
) -> Descent:
    """Descend from `theta` for at most `budget` trial steps. With -1 it evaluates nothing.

    Args:
        curvature: A positive semi-definite start for the model; all zero if there is none.
        gauss_newton: Whether to use the evaluator's information.
        to_beat: A cost. If one is given, the only question is whether the descent gets below it,
            so it ends once the predicted gain is small beside the distance. Long steps go on for
            as long as they succeed, however little they gain: they may lead off a plateau.
    """
    xp, evaluate = evaluator.xp, evaluator.scoring if gauss_newton else evaluator.gradient

    def trial(state: _State) -> _State:
        first = state.count < 0
        theta = xp.where(first, state.theta, transform.move(state.theta, state.step))
        cost, gradient, *information = evaluate(theta)
        slope = transform.derivatives(theta)[0]
        gradient = gradient * slope
        gain, noise = state.cost - cost, rounding(state.cost)
        # Below the cost's rounding, only the gradient can tell whether a step helped.
        blurred = (state.predicted_reduction < noise) & (abs(gain) < noise)
        along = (gradient + state.gradient) @ state.step
        ratio = xp.where(blurred, -along / 2, gain) / state.predicted_reduction
        accepted = first | ((ratio > 1e-4) & (cost < np.inf))
        learned = _bfgs(state.curvature, state.step, gradient - state.gradient)
        curvature = xp.where(~first & (cost < np.inf) & (ratio > -10), learned, state.curvature)
        if gauss_newton:
            fresh = information[0] * slope * slope[:, None]
            near = ~first & (abs(gain) < _NEAR) & _is_short(state.step)
            far = xp.where(accepted & xp.isfinite(fresh).all(), fresh, state.curvature)
            curvature = xp.where(near, curvature, far)
        length = _length(state.curvature, state.step)
        radius = xp.where(ratio > 0.5, xp.maximum(state.radius, 2 * length), state.radius)
        radius = xp.where(first, state.radius, xp.where(accepted, radius, length / 3))
        theta, cost, gradient = choose(accepted, (theta, cost, gradient), state[:3])
        radius = xp.minimum(radius, _RADIUS * xp.maximum(_length(curvature, state.step != 0), 1))
        # The model alone would carry a value that has ceased to matter on and on towards its bound.
        to_bound = transform.bounded & (gradient * transform.derivatives(theta)[1] >= 0)
        live = ~transform.held & ~(to_bound & (abs(gradient) < _NEGLIGIBLE[to_beat is not None]))
        step, predicted_reduction = _step(restricted(curvature, live), gradient * live, radius)
        first_cost = xp.where(first, cost, state.first_cost)
        return _State(
            theta,
            cost,
            gradient,
            curvature,
            radius,
            step,
            predicted_reduction,
            state.count + 1,
            first_cost,
            first | (ratio > 0.25),
        )

    def go_on(state: _State) -> Any:
        least = _ENOUGH
        if to_beat is not None:
            settles = (state.count >= 0) & (_is_short(state.step) | ~state.succeeded)
            least = xp.where(settles, xp.maximum(0.1 * (state.cost - to_beat), _ROUGH), _ENOUGH)
        return (state.predicted_reduction > least) & (state.count < budget)

    zero, none, one = xp.zeros_like(theta), xp.asarray(0.0), xp.asarray(1.0)
    start = _State(
        theta, none, zero, curvature, one, zero, one, xp.asarray(-1), none, xp.asarray(True)
    )
    state = loop(evaluator.traced, go_on, trial, start)
    return Descent(state.theta, state.cost, state.count, state.first_cost)


def rounding(cost: Any) -> Any:
    """A change in the cost that may be no more than rounding."""
    return 1e-10 + 1e-13 * abs(cost)


def diagonal_scaling(curvature: Any) -> Any:
    """Factors that leave most coordinates alone, and keep the sharpest from swamping the rest."""
    xp = array_namespace(curvature)
    return xp.maximum(xp.sqrt(abs(xp.diag(curvature))) / 1e4, 1.0)


def restricted(matrix: Any, kept: Any) -> Any:
    """The identity in the rows and columns that are not `kept`."""
    return array_namespace(matrix, kept).where(kept & kept[:, None], matrix, np.eye(len(kept)))


def _is_short(step: Any) -> Any:
    return (abs(step) < 0.3).all()


def _length(curvature: Any, step: Any) -> Any:
    return array_namespace(curvature, step).linalg.norm(diagonal_scaling(curvature) * step)


def _step(curvature: Any, gradient: Any, radius: Any) -> tuple[Any, Any]:
    """The minimum of the model within the radius, and the gain that it promises."""
    xp, scale = array_namespace(curvature, gradient), diagonal_scaling(curvature)
    values, vectors = linalg.eigh(curvature / scale / scale[:, None])
    values, pull = xp.maximum(values, 1e-15), vectors.T @ (gradient / scale)
    steps = -pull / (values + _SHIFTS[:, None] * xp.linalg.norm(pull) / radius)
    step = steps[xp.argmax((steps**2).sum(axis=1) <= 1.001 * radius**2)]
    predicted_reduction = -step @ (pull + values * step / 2)
    step = vectors @ step / scale
    shrink = _RADIUS / xp.maximum(abs(step).max(initial=0.0), _RADIUS)
    return step * shrink, predicted_reduction * shrink


def _bfgs(curvature: Any, step: Any, change: Any) -> Any:
    """The update with Powell's damping, which keeps the model positive."""
    xp = array_namespace(curvature, step, change)
    seed = xp.linalg.norm(change) / xp.linalg.norm(step) * np.eye(len(step))
    curvature = xp.where((curvature == 0).all(), seed, curvature)
    expected = curvature @ step
    modelled, seen = step @ expected, step @ change
    share = xp.where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1.0)
    change = share * change + (1 - share) * expected
    updated = (
        curvature
        + xp.outer(change, change) / (step @ change)
        - xp.outer(expected, expected) / modelled
    )
    return xp.where(xp.isfinite(updated).all(), updated, curvature)
