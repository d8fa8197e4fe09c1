"""Profile likelihoods: intervals that need no quadratic approximation."""

from typing import Any

import equinox as eqx
import numpy as np
import scipy  # Its parts load when they are first used.

from daejax.errors import ModelError
from daejax.fitting.cost import build_objective
from daejax.fitting.fit import evaluator_for
from daejax.fitting.result import Fit
from daejax.fitting.statistics import check_level
from daejax.inference.likelihood import Likelihood
from daejax.numerics.optimize.evaluator import Evaluator
from daejax.numerics.optimize.minimize import Status, search
from daejax.numerics.optimize.transforms import BoundsTransform

# The walk aims at steps of this much in the root of the deviance, and gives up this far out.
_STRIDE, _REACH, _POINTS = 0.4, 45.0, 40
# If its points run out beyond this distance, the data still count as setting no limit.
_FAR = 12.0


class Profile(eqx.Module):
    """The best fit at each value of one parameter.

    Attributes:
        deviance: Twice the loss in the objective beside the fit. It is negative where the profile
            found a better optimum.
        converged: Whether the search over the other parameters converged, at each value.
        interval: Where the deviance is below `threshold`, the `level` quantile of chi-square. An
            end that the data do not set is the bound, and one that cannot be computed is NaN.
    """

    name: str = eqx.field(static=True)
    values: np.ndarray
    deviance: np.ndarray
    log_likelihood: np.ndarray
    converged: np.ndarray
    estimate: float
    interval: tuple[float, float]
    level: float
    threshold: float

    def __str__(self) -> str:
        lower, upper = self.interval
        text = f"{self.name} = {self.estimate:.6g}, "
        text += f"{100 * self.level:g}% interval {lower:.6g} to {upper:.6g}"
        if self.deviance.min() < -1e-3:
            better = self.values[self.deviance.argmin()]
            text += f". A better optimum exists: fit again from {self.name} = {better:.6g}."
        return text

    def to_frame(self) -> Any:
        import pandas as pd

        columns = {
            name: getattr(self, name) for name in ("deviance", "log_likelihood", "converged")
        }
        return pd.DataFrame(columns, index=pd.Index(self.values, name=self.name))

    def plot(self, ax: Any = None) -> Any:
        """The deviance with the threshold and the interval. Returns the matplotlib figure."""
        from daejax.report.plots.time import plot_profile

        return plot_profile(self, ax)


def profile(result: Fit, name: str, *, level: float = 0.95) -> Profile:
    """Hold one parameter at values on both sides of its estimate, and fit the others at each.

    `name` is one of `result.labels`. The values are chosen as the profile unfolds, so this runs on
    the host and not under `jit`.
    """
    check_level(level)
    result = result.single()
    index, (model, data) = result.layout.position(name), result.sources()
    if not np.isfinite(result.objective):
        raise ModelError(f"This fit has nothing to profile: it is {result.status}")
    cost, transform, _ = build_objective(
        model, data, Likelihood.of(model, data, result.options), None, result.prior
    )
    walk = _Walk(evaluator_for(cost, transform, result.numbers.estimate), result, index, transform)
    if abs(walk.evaluator.gradient(result.numbers.estimate)[0] - result.objective) > 1e-6 * (
        1 + abs(result.objective)
    ):
        raise ModelError(
            "The model and the data do not give this fit's objective. If it was loaded from a "
            "file, pass the same data, and any prior that is not a dj.Normal, to dj.load_fit."
        )
    root = float(scipy.special.ndtri((1 + level) / 2))
    with np.errstate(all="ignore"):
        interval = walk.end(-1, root), walk.end(1, root)
    values, deviance, log_likelihood, converged = np.array(sorted(walk.points)).T
    estimate = float(result.numbers.estimate[index])
    return Profile(
        name, values, deviance, log_likelihood, converged > 0, estimate, interval, level, root**2
    )


class _Walk:
    """Steps along one unbounded coordinate, and keeps the points that it visits."""

    def __init__(
        self, evaluator: Evaluator, result: Fit, index: int, transform: BoundsTransform
    ) -> None:
        self.evaluator, self.result, self.index = evaluator, result, index
        self.origin = self.latest = result.numbers.estimate
        self.axis = np.arange(len(self.origin)) == index
        error = np.sqrt(result.covariance[index, index])
        size = np.where(
            self.axis & (error < np.inf), np.maximum(abs(self.origin), error), abs(self.origin)
        )
        self.transform = transform._replace(scale=np.where(size > 0, size, transform.scale))
        spread = error / self.transform.derivatives(self.origin)[0][index]
        self.first_step = _STRIDE * (spread if spread < 1 else 1.0)
        self.points = [(self.origin[index], 0.0, result.log_likelihood, result.converged)]

    def end(self, side: int, target: float) -> float:
        """Where the root of the deviance reaches `target`, on one side."""
        bound = float((self.transform.upper if side > 0 else self.transform.lower)[self.index])
        self.latest, position, root, step = self.origin, 0.0, 0.0, self.first_step
        for _ in range(_POINTS):
            reached = self.root(position + side * step)
            if not np.isfinite(reached):
                step /= 4
                continue
            if reached >= target:
                known = {position: root, position + side * step: reached}
                crossing = scipy.optimize.brentq(
                    lambda x, known=known: (
                        min(known[x] if x in known else self.root(x), 1e3) - target
                    ),
                    *sorted(known),
                    xtol=1e-7 * step,
                )
                return self.value(float(crossing))  # type: ignore[arg-type]
            position, gain, root = position + side * step, reached - root, reached
            if abs(position) > _REACH:
                return bound
            step = min(step * np.clip(_STRIDE / max(gain, 1e-9), 0.5, 2.0), 3.0)
        return bound if abs(position) > _FAR else np.nan

    def value(self, position: float) -> float:
        return float(self.transform.move(self.origin, position * self.axis)[self.index])

    def root(self, position: float) -> float:
        value = self.value(position)
        start = np.where(self.axis, value, self.latest)
        found = search(self.evaluator, self.transform._replace(held=self.axis), start, "auto", 500)
        deviance = 2 * float(found.point.cost - self.result.objective)
        if np.isfinite(deviance):
            self.latest = found.point.theta
            self.points.append(
                (value, deviance, found.point.details.value, found.status == Status.CONVERGED)
            )
        return float(np.sqrt(max(deviance, 0.0)))
