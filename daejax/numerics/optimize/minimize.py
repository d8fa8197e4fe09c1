"""The search: descend, judge the point by its exact Hessian, and go on from there if need be."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from daejax.numerics.control_flow import branch, choose, loop
from daejax.numerics.optimize import external
from daejax.numerics.optimize.evaluator import Evaluator, Point
from daejax.numerics.optimize.flat_directions import Identifiability
from daejax.numerics.optimize.optimality import Optimality, check_optimality, rescaled
from daejax.numerics.optimize.transforms import BoundsTransform
from daejax.numerics.optimize.trust_region import rounding, trust_region

# The gain of a further Newton step: below the first the search stops, below the second it has
# converged, and below the third it may finish what another optimiser began.
_DONE, _CONVERGED, _NEAR = 1e-11, 1e-6, 0.5
# Steps before the Hessian is renewed, and how often that may happen.
_ROUND, _ROUNDS = 50, 40


class Status(IntEnum):
    """How a search ended. `report/explain.py` puts each into words."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    SADDLE = 3
    DIVERGES = 4
    BAD_START = 5
    NOT_SMOOTH = 6
    NO_DATA = 7


class Found(NamedTuple):
    """The point where a search ended, the check of it, a `Status`, and the steps taken."""

    point: Point
    optimality: Optimality
    status: Any
    steps: Any


class _State(NamedTuple):
    found: Found
    scale: Any
    rounds: Any
    done: Any


def search(
    evaluator: Evaluator,
    transform: BoundsTransform,
    theta: Any,
    optimizer: Any,
    max_steps: Any,
) -> Found:
    """Minimise from `theta` in rounds: descend, check the point, and go on if it is no optimum.

    Args:
        transform: The bounds, and the unknowns that are held where they start.
        optimizer: What `check_optimizer` returns.

    Returns:
        The result after a bounded number of steps, whatever the cost is like. It never raises;
        `status` says what went wrong.
    """
    optimizer = evaluator.default_optimizer if optimizer == "auto" else optimizer
    xp, own = evaluator.xp, optimizer in ("trust-region", "gauss-newton")
    # A user's transformation keeps its schedule: it runs once, and may use every step.
    once, origin = not isinstance(optimizer, str), theta

    def advance(state: _State, transform: BoundsTransform) -> tuple[Any, Any]:
        optimality, left = state.found.optimality, max_steps - state.found.steps
        start = evaluator, transform, optimality.better, optimality.curvature
        budget = left if once else xp.minimum(left, _ROUND)
        if optimizer == "trust-region":
            return trust_region(*start, budget)[:3:2]
        near = optimality.decrement < (_CONVERGED if own else _NEAR)

        def approach() -> tuple[Any, Any]:
            if own:
                return trust_region(*start, budget, gauss_newton=True)[:3:2]
            return external.run(optimizer, *start, budget)

        def polish() -> tuple[Any, Any]:
            # A trace runs this in any case. With a budget of -1 it evaluates nothing.
            return trust_region(*start, xp.where(near, _ROUND if once else budget, -1))[:3:2]

        return branch(~near, approach, polish)

    def round_(state: _State) -> _State:
        theta, steps = advance(state, transform._replace(scale=state.scale))
        steps = steps + state.found.steps
        point = evaluator.point(theta)
        smooth = xp.isfinite(point.hessian).all() & xp.isfinite(point.gradient).all()
        sound = smooth & (point.cost < np.inf)
        safe = choose(sound, point, _nowhere(evaluator, theta).point)
        scaled = rescaled(transform._replace(scale=state.scale), safe)
        optimality = check_optimality(evaluator, scaled, safe, origin)
        status = _status(xp, point, optimality, sound, steps >= max_steps)

        escapes = (optimality.better != theta).any()
        gained = point.cost < state.found.point.cost - rounding(point.cost)
        settled = (optimality.decrement < _DONE) & ~optimality.saddle
        exhausted = (optimality.decrement >= _NEAR) if once else (steps >= max_steps)
        done = ~sound | exhausted | (~escapes & (settled | ~gained)) | (state.rounds >= _ROUNDS)
        # A start at zero can be a special case, such as a state that vanishes.
        retry = ~sound & (state.rounds == 0) & (theta == 0).any()
        nudged = _nowhere(evaluator, transform.move(theta, 0.1 * (theta == 0))).optimality
        optimality = choose(retry, nudged, optimality)
        return _State(
            Found(point, optimality, status, steps), scaled.scale, state.rounds + 1, done & ~retry
        )

    start = _State(_nowhere(evaluator, theta), transform.scale, xp.asarray(0), xp.asarray(False))
    with np.errstate(all="ignore"):
        return loop(evaluator.traced, lambda state: ~state.done, round_, start).found


def _status(xp: Any, point: Point, optimality: Optimality, sound: Any, spent: Any) -> Any:
    resting = (optimality.decrement < _CONVERGED) & (optimality.better == point.theta).all()
    cases = {
        Status.BAD_START: ~(point.cost < np.inf),
        Status.NOT_SMOOTH: ~sound,
        Status.DIVERGES: (optimality.roles == Identifiability.DIVERGES).any(),
        Status.CONVERGED: resting & ~optimality.saddle,
        Status.STEP_LIMIT: xp.asarray(spent),
        Status.SADDLE: resting,
    }
    return xp.select(list(cases.values()), [int(each) for each in cases], int(Status.STALLED))


def _nowhere(evaluator: Evaluator, theta: Any) -> Found:
    """What is known before the first evaluation."""
    xp = evaluator.xp
    vector, matrix = xp.zeros_like(theta), xp.zeros((len(theta), len(theta)))
    infinity, zero = xp.asarray(np.float64(np.inf)), xp.asarray(np.int64(0))
    point = Point(theta, infinity, vector, matrix, evaluator.no_details())
    optimality = Optimality(vector.astype(int), matrix, matrix, infinity, zero > 0, theta, matrix)
    return Found(point, optimality, zero, zero)
