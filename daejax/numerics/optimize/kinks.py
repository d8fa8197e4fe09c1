"""An optimum at which the slope in one unknown jumps, so that no gradient there is zero."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from daejax.numerics.optimize.evaluator import Evaluator
from daejax.numerics.optimize.minimize import Found, Status
from daejax.numerics.optimize.optimality import check_optimality
from daejax.numerics.optimize.transforms import BoundsTransform

# The two sides of a kink are looked at this share of the unknown away.
_BESIDE = 1e-6
# A change of the slope is a jump if it is this many times what the curvature explains.
_JUMP = 10.0


@np.errstate(all="ignore")
def settle_on_kinks(
    evaluator: Evaluator,
    transform: BoundsTransform,
    found: Found,
    suspects: Bool[np.ndarray, " k"],
    search: Callable[[BoundsTransform, np.ndarray], Found],
) -> Found:
    """A stalled search as a converged one, if it lies in a valley of some of the `suspects`.

    Those are held while `search` finishes the others. The cost must then rise on both sides of
    each. The Hessian is that of the flatter side, so the errors are the larger ones. On the host.
    """
    theta, axes = np.asarray(found.point.theta), np.eye(len(suspects))
    steps = _BESIDE * abs(theta)

    def slopes(theta: np.ndarray, j: int) -> list[float]:
        return [evaluator.gradient(theta + side * steps[j] * axes[j])[1][j] for side in (-1, 1)]

    explained = _JUMP * 2 * steps * abs(np.diag(found.point.hessian))
    kinks = [
        j for j in np.flatnonzero(suspects).tolist() if np.diff(slopes(theta, j)) > explained[j]
    ]
    if not kinks:
        return found
    held = axes[kinks].any(axis=0)
    point, _, status, more = search(transform._replace(held=transform.held | held), theta)
    theta, flatter = np.asarray(point.theta), np.zeros(len(theta))
    if status != Status.CONVERGED:
        return found
    for j in kinks:
        below, above = (evaluator.point(theta + side * steps[j] * axes[j]) for side in (-1, 1))
        rises = min(below.cost, above.cost) >= point.cost
        if not (rises and below.gradient[j] <= 0 <= above.gradient[j]):
            return found
        variances = [np.linalg.pinv(each.hessian, rtol=0)[j, j] for each in (below, above)]
        flatter[j] = steps[j] * (1 if variances[1] > variances[0] else -1)
    hessian = evaluator.point(theta + flatter).hessian
    point = point._replace(gradient=np.where(held, 0.0, point.gradient), hessian=hessian)
    optimality = check_optimality(evaluator, transform, point, theta)
    if optimality.saddle or (optimality.better != theta).any():
        return found
    return Found(point, optimality, np.asarray(int(Status.CONVERGED)), found.steps + more)
