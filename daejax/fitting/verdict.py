"""Whether a point is an optimum, and what the data say about each unknown there.

The Hessian decides wherever it has curvature. Where it has next to none, it cannot tell a bound
from a plateau or a ridge, so the cost itself is tried along a ladder of growing steps. Every
threshold is in units of log-likelihood or of correlation, so no verdict depends on units.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from daejax.arrays import namespace
from daejax.fitting.control import choose, loop
from daejax.fitting.cost import Point, Probe
from daejax.fitting.trust import rounding, stiffness
from daejax.fitting.unknowns import Chart

# Less curvature than this in the chart, a standard error of e^30, calls for the ladder.
_FAINT = 1e-3
_LADDER = np.array([0.01, 0.1, 0.5, 1, 2, 4, 6, 9, 12, 16, 20, 25, 30])
_RUNGS = np.concatenate([_LADDER, -_LADDER])
# A side is flat if the cost rises less than the first on its near rungs; the second is a real rise.
_FLAT, _RISE = 1e-4, 1e-2
# An eigenvalue of the Hessian in correlation form is zero below this.
_NULL = 1e-10


class Role(IntEnum):
    """What the data say about an unknown."""

    DETERMINED = 0
    AT_BOUND = 1
    TANGLED = 2  # Only a combination with others is determined.
    NO_EFFECT = 3
    RUNS_OFF = 4  # The likelihood is highest at infinity.


class Verdict(NamedTuple):
    """
    Attributes:
        inverse: A generalised inverse of the Hessian over the unknowns that are not at a bound.
        null: Columns that span the directions in which the cost is flat. The rest are zero.
        decrement: What a Newton step would still gain.
        saddle: Whether the cost curves down in some direction.
        better: A better point that the ladder found, or the point itself.
        curvature: The Hessian in the chart, made positive, to start the next descent.
    """

    roles: Any
    inverse: Any
    null: Any
    decrement: Any
    saddle: Any
    better: Any
    curvature: Any


def rescaled(chart: Chart, point: Point) -> Chart:
    """The chart in which a step of 1 is the size of an unbounded value or of its error."""
    xp = namespace(chart, point)
    error = 1 / xp.sqrt(abs(xp.diag(point.hessian)))
    scale = xp.clip(xp.maximum(abs(point.theta), error), 1e-6 * chart.scale, 1e3 * chart.scale)
    # Noise in the Hessian of an unknown that has no effect must not feed on itself.
    useful = (error < 1e6 * chart.scale) & ~chart.bounded
    return chart._replace(scale=xp.where(useful, scale, chart.scale))


def judge(probe: Probe, chart: Chart, point: Point, near: Any) -> Verdict:
    """The verdict on a point with finite derivatives. The ladder is tried only if it is `near`."""
    xp, size = probe.xp, len(point.theta)
    slope, bend = chart.derivatives(point.theta)
    charted = point.hessian * slope * slope[:, None] + xp.diag(point.gradient * bend)
    faint = abs(xp.diag(charted)) < _FAINT
    scale = stiffness(charted)
    values, vectors = xp.linalg.eigh(_restricted(charted / scale / scale[:, None], ~faint))
    directions = vectors.T / scale
    directions = xp.vstack(
        [np.eye(size), directions / abs(directions).max(axis=1, initial=0)[:, None]]
    )
    doubtful = xp.concatenate([faint & ~chart.held, values < _FAINT]) & near
    roles, better = _climb(probe, chart, point, directions, doubtful)

    free = ~chart.held & ~(faint & (roles != Role.DETERMINED))
    inverse, null, decrement, saddle = _invert(point, free, slope)
    tangled = (roles == Role.DETERMINED) & ((null**2).sum(axis=1) > 1e-6)
    roles = xp.where(tangled, int(Role.TANGLED), roles)
    values, vectors = xp.linalg.eigh(charted / scale / scale[:, None])
    curvature = (vectors * abs(values)) @ vectors.T * scale * scale[:, None]
    return Verdict(
        roles, inverse, null / _spread(point)[:, None], decrement, saddle, better, curvature
    )


def _restricted(matrix: Any, kept: Any) -> Any:
    return namespace(matrix, kept).where(kept & kept[:, None], matrix, np.eye(len(kept)))


def _spread(point: Point) -> Any:
    xp = namespace(point)
    diagonal = abs(xp.diag(point.hessian))
    return xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))


def _invert(point: Point, free: Any, slope: Any) -> tuple[Any, Any, Any, Any]:
    xp, spread = namespace(point, free), _spread(point)
    values, vectors = xp.linalg.eigh(_restricted(point.hessian / spread / spread[:, None], free))
    vectors = vectors * free[:, None]
    # Beside a curved ridge, what is left of the gradient shows up as curvature along the ridge.
    doubt = xp.where(free, abs(point.gradient) / xp.where(free, slope * spread**2, 1.0), 0.0)
    zero = _NULL + xp.minimum(30 * doubt @ vectors**2, 1e-4)
    flat = abs(values) <= zero
    pull = vectors.T @ (point.gradient / spread)
    decrement = (pull**2 / xp.maximum(abs(values), _NULL)).sum() / 2
    inverse = (vectors / xp.where(flat, np.inf, values)) @ vectors.T / spread / spread[:, None]
    return inverse, vectors * flat, decrement, (values < -zero).any()


def _climb(
    probe: Probe, chart: Chart, point: Point, directions: Any, doubtful: Any
) -> tuple[Any, Any]:
    """Try the ladder along each doubtful direction. Returns the roles, and the best point seen."""
    xp, size = probe.xp, len(point.theta)
    order = xp.argsort(~doubtful, stable=True)
    rungs = xp.asarray(_RUNGS)

    def along(state: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
        count, roles, best, better = state
        direction = directions[order[count]]

        def rung(state: tuple[Any, Any]) -> tuple[Any, Any]:
            cost = probe.value(chart.move(point.theta, rungs[state[0]] * direction))
            return state[0] + 1, xp.where(state[0] == np.arange(len(_RUNGS)), cost, state[1])

        start = xp.asarray(0), xp.zeros(len(_RUNGS))
        rises = loop(probe.traced, lambda s: s[0] < len(_RUNGS), rung, start)[1] - point.cost
        lowest = rises.argmin()
        found = rises[lowest], chart.move(point.theta, rungs[lowest] * direction)
        best, better = choose(rises[lowest] < best, found, (best, better))

        sides = xp.where(xp.isfinite(rises), rises, 0.0).reshape(2, -1)
        flat, rising = (sides[:, _LADDER <= 6] < _FLAT).all(axis=1), (sides > _RISE).any(axis=1)
        heading = direction * xp.where(flat[0] & rising[1], 1, xp.where(flat[1] & rising[0], -1, 0))
        moving, alone = abs(heading) > 0.1, order[count] < size
        endless = moving & xp.isinf(xp.where(heading > 0, chart.upper, chart.lower))
        role = xp.where(moving, xp.where(alone, int(Role.AT_BOUND), int(Role.TANGLED)), 0)
        role = xp.where(endless, int(Role.RUNS_OFF), role)
        role = xp.where(
            alone & flat.all() & ~rising.any() & (direction != 0), int(Role.NO_EFFECT), role
        )
        return count + 1, xp.maximum(roles, role), best, better

    start = xp.asarray(0), xp.zeros(size, int), -1e-6 - 100 * rounding(point.cost), point.theta
    if size == 0:
        return start[1], point.theta
    _, roles, _, better = loop(probe.traced, lambda s: s[0] < doubtful.sum(), along, start)
    return roles, better
