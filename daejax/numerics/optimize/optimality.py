"""Whether a point is an optimum, and what the data say about each unknown there.

The Hessian decides wherever it has curvature, and `scan_flat_directions` elsewhere. Every threshold
is in units of log-likelihood or of correlation, so no verdict depends on those of the parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from daejax.numerics import linalg
from daejax.numerics.arrays import array_namespace
from daejax.numerics.optimize.evaluator import Evaluator, Point
from daejax.numerics.optimize.flat_directions import Identifiability, scan_flat_directions
from daejax.numerics.optimize.transforms import BoundsTransform
from daejax.numerics.optimize.trust_region import diagonal_scaling, restricted

# Less curvature than this in the logarithm, a standard error of e^30, calls for the scan.
_FAINT = 1e-3
# An eigenvalue of the Hessian in correlation form is zero below this.
_NULL = 1e-10


class Optimality(NamedTuple):
    """What is known about a point.

    Attributes:
        inverse: A generalised inverse of the Hessian over the unknowns that are not at a bound.
        null: Columns that span the directions in which the cost is flat. The rest are zero.
        decrement: What a Newton step would still gain.
        saddle: Whether the cost curves down in some direction.
        better: A better point that the scan found, or the point itself.
        curvature: The transformed Hessian, made positive, to start the next descent.
    """

    roles: Any
    inverse: Any
    null: Any
    decrement: Any
    saddle: Any
    better: Any
    curvature: Any


def rescaled(transform: BoundsTransform, point: Point) -> BoundsTransform:
    """The transform in which a step of 1 is the size of an unbounded value or of its error."""
    xp = array_namespace(transform, point)
    error = 1 / xp.sqrt(abs(xp.diag(point.hessian)))
    scale = xp.clip(
        xp.maximum(abs(point.theta), error), 1e-6 * transform.scale, 1e3 * transform.scale
    )
    # Noise in the Hessian of an unknown that has no effect must not feed on itself.
    useful = (error < 1e6 * transform.scale) & ~transform.bounded
    return transform._replace(scale=xp.where(useful, scale, transform.scale))


def check_optimality(
    evaluator: Evaluator, transform: BoundsTransform, point: Point, origin: Any
) -> Optimality:
    """The verdict on a point with finite derivatives, which a search reached from `origin`."""
    xp, spread = evaluator.xp, _spread(point)
    # Ridges tend to be products of powers, which are straight where the transform is a logarithm.
    clear = abs(point.theta) * spread > 3
    logarithmic = transform._replace(
        scale=xp.where(clear, 1e-12 * abs(point.theta), transform.scale)
    )
    charted = _charted(logarithmic, point)
    alone = (abs(xp.diag(charted)) < _FAINT) & ~transform.held & (point.cost < np.inf)
    scale = diagonal_scaling(charted)
    kept = ~alone & ~transform.held & (point.cost < np.inf)
    values, vectors = linalg.eigh(restricted(charted / scale / scale[:, None], kept))
    # The scan is costly, and of no use while a plain descent still gains.
    pull = vectors.T @ (kept * point.gradient * logarithmic.derivatives(point.theta)[0] / scale)
    resting = (pull**2 / xp.maximum(abs(values), _FAINT)).sum() < _FAINT
    along = vectors * (values < _FAINT) / scale[:, None]
    projector = along @ along.T
    share = xp.diag(projector)[:, None]
    ridges = xp.where(resting & (share > 0.01), projector / share, 0.0)
    ridges = ridges * ~_repeats(ridges)[:, None]
    roles, better = scan_flat_directions(
        evaluator, logarithmic, point, _positive(charted), alone & resting, ridges, origin
    )

    free = ~transform.held & (roles == Identifiability.DETERMINED)
    inverse, null, decrement, saddle = _invert(point, free, transform.derivatives(point.theta)[0])
    roles = xp.where((null**2).sum(axis=1) > 1e-6, int(Identifiability.CONFOUNDED), roles)
    curvature = _positive(_charted(transform, point))
    return Optimality(roles, inverse, null / spread[:, None], decrement, saddle, better, curvature)


def _repeats(directions: Any) -> Any:
    """Whether each row is parallel to an earlier one."""
    xp, gram = array_namespace(directions), directions @ directions.T
    parallel = gram**2 > (1 - 1e-6) * xp.diag(gram) * xp.diag(gram)[:, None]
    return xp.tril(parallel, -1).any(axis=1)


def _charted(transform: BoundsTransform, point: Point) -> Any:
    slope, bend = transform.derivatives(point.theta)
    return point.hessian * slope * slope[:, None] + np.eye(len(slope)) * point.gradient * bend


def _positive(hessian: Any) -> Any:
    scale = diagonal_scaling(hessian)
    values, vectors = linalg.eigh(hessian / scale / scale[:, None])
    return (vectors * abs(values)) @ vectors.T * scale * scale[:, None]


def _spread(point: Point) -> Any:
    xp = array_namespace(point)
    diagonal = abs(xp.diag(point.hessian))
    return xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))


def _invert(point: Point, free: Any, slope: Any) -> tuple[Any, Any, Any, Any]:
    xp, spread = array_namespace(point, free), _spread(point)
    values, vectors = linalg.eigh(restricted(point.hessian / spread / spread[:, None], free))
    vectors = vectors * free[:, None]
    # Beside a curved ridge, what is left of the gradient shows up as curvature along the ridge.
    doubt = xp.where(free, abs(point.gradient) / xp.where(free, slope * spread**2, 1.0), 0.0)
    zero = _NULL + xp.minimum(30 * doubt @ vectors**2, 1e-4)
    flat = abs(values) <= zero
    pull = vectors.T @ (point.gradient / spread)
    decrement = (pull**2 / xp.maximum(abs(values), _NULL)).sum() / 2
    inverse = (vectors / xp.where(flat, np.inf, values)) @ vectors.T / spread / spread[:, None]
    return inverse, vectors * flat, decrement, (values < -zero).any()
