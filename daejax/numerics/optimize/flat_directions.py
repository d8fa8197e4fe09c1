"""Where the Hessian has no curvature, scan the cost itself, at growing distances.

A flat Hessian looks the same at a bound, on a ridge, and on a plateau that falls away further on.
So each doubtful unknown is moved far both ways, and at each distance the others are fitted again.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from daejax.numerics.control_flow import choose, loop
from daejax.numerics.optimize.evaluator import Evaluator, Point
from daejax.numerics.optimize.transforms import BoundsTransform
from daejax.numerics.optimize.trust_region import rounding, trust_region

_DISTANCES = np.array([0.01, 0.1, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16, 19, 22, 26, 30])
# Towards where the search began, the last stride is repeated until the scan is this far past that
# place, or has come the second distance.
_PAST, _FARTHEST = 10.0, 300.0
# At each distance the other unknowns get at most this many steps.
_FOLLOW = 25
# A side is flat if the cost rises less than the first near by. The second is a real rise.
_FLAT, _RISE = 1e-4, 1e-2
# A side ends at a rise of the first. The whole scan ends at a fall of the second.
_WALL, _FALL = 10.0, 0.1


class Identifiability(IntEnum):
    """What the data say about an unknown."""

    DETERMINED = 0
    AT_BOUND = 1
    CONFOUNDED = 2  # Only a combination with others is determined.
    NO_EFFECT = 3
    DIVERGES = 4  # The likelihood is highest at infinity.


class _Scan(NamedTuple):
    """Where the scan is, the rises for the present unknown, and what has been found."""

    unknown: Any
    side: Any
    place: Any
    theta: Any
    rises: Any
    roles: Any
    lowest: Any
    better: Any


def scan_flat_directions(
    evaluator: Evaluator,
    transform: BoundsTransform,
    point: Point,
    curvature: Any,
    alone: Any,
    ridges: Any,
    origin: Any,
) -> tuple[Any, Any]:
    """The roles of the unknowns that are flat `alone`, and the best point that was seen.

    Row `i` of `ridges` is the direction of a ridge along which unknown `i` moves by 1, or zero.
    `origin` is where the search began. However far it ran, the scan leads back there.
    """
    xp, size = evaluator.xp, len(point.theta)
    doubtful, strides = alone | ridges.any(axis=1), xp.asarray(np.diff(_DISTANCES, prepend=0))
    unbounded = xp.isinf(xp.stack([transform.upper, transform.lower], axis=1))
    scoring = evaluator.default_optimizer == "gauss-newton"
    order, last = xp.argsort(~doubtful, stable=True), len(_DISTANCES) - 1
    reach = _reach(xp, transform, point.theta, origin)

    def step(state: _Scan) -> _Scan:
        i, place = order[state.unknown], xp.minimum(state.place, last)
        axis = i == np.arange(size)
        direction = xp.where(alone[i], 1.0 * axis, ridges[i]) * (1 - 2 * state.side)
        held = transform._replace(held=transform.held | axis)
        start = transform.move(state.theta, strides[place] * direction)
        theta, cost, _, unfitted = trust_region(
            evaluator, held, start, curvature, _FOLLOW, scoring, point.cost
        )
        rise, own_rise = (xp.where(x < np.inf, x - point.cost, 0.0) for x in (cost, unfitted))
        here = (state.side == np.arange(2))[:, None] & (place == np.arange(len(_DISTANCES)))
        rises = xp.where(here, own_rise, state.rises)
        lowest, better = choose(rise < state.lowest, (rise, theta), state[-2:])

        distance = _DISTANCES[last] + strides[last] * (state.place - last)
        top = (state.place >= last) & (distance >= reach[i, state.side])
        turn = top | (rise > _WALL) | (cost == np.inf)
        done = turn & (state.side == 1)
        role = xp.where(done & alone[i], _role(xp, rises, unbounded[i]), 0)
        return _Scan(
            unknown=state.unknown + done,
            side=(state.side + turn) % 2,
            place=xp.where(turn, 0, state.place + 1),
            theta=xp.where(turn, point.theta, xp.where(alone[i], start, theta)),
            rises=xp.where(done, 0.0, rises),
            roles=xp.where(axis, role, state.roles),
            lowest=lowest,
            better=better,
        )

    zero, rises, roles = (
        xp.asarray(np.int64(0)),
        xp.zeros((2, len(_DISTANCES))),
        xp.zeros(size, int),
    )
    gain = -1e-6 - 100 * rounding(point.cost)
    state = _Scan(zero, zero, zero, point.theta, rises, roles, gain, point.theta)

    def go_on(state: _Scan) -> Any:
        # From a better point the search goes on, and scans again. So only finish the present side.
        superseded = (state.lowest < -_FALL) | ((state.lowest < gain) & (state.place == 0))
        return (state.unknown < doubtful.sum()) & ~superseded

    state = loop(evaluator.traced, go_on, step, state) if size else state
    return xp.where(state.unknown < doubtful.sum(), 0, state.roles), state.better


def _reach(xp: Any, transform: BoundsTransform, theta: Any, origin: Any) -> Any:
    """For each unknown, how far up and how far down the scan must go to get past the origin."""
    # Far out, each coordinate is the logarithm of its slope.
    here, there = (xp.log(xp.maximum(transform.derivatives(x)[0], 1e-300)) for x in (theta, origin))
    back = xp.minimum(abs(here - there) + _PAST, _FARTHEST)
    return xp.where(xp.stack([origin > theta, origin < theta], axis=1), back[:, None], 0.0)


def _role(xp: Any, rises: Any, unbounded: Any) -> Any:
    """From the rises of the cost upwards and downwards."""
    flat, rising = (rises[:, _DISTANCES <= 6] < _FLAT).all(axis=1), (rises > _RISE).any(axis=1)
    leans = flat & rising[::-1]
    endless = (leans & unbounded).any()
    cases = [endless, leans.any(), flat.all()]
    return xp.select(
        cases,
        [
            int(Identifiability.DIVERGES),
            int(Identifiability.AT_BOUND),
            int(Identifiability.NO_EFFECT),
        ],
        0,
    )
