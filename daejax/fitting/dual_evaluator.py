"""A cost and its exact derivatives on NumPy, by dual numbers. Nothing is compiled."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from daejax.engines.pointwise import LogLikelihood
from daejax.fitting.cost import Cost
from daejax.numerics.arrays import stop_gradient
from daejax.numerics.backend import on_numpy
from daejax.numerics.dual import Dual, derivative, value_of
from daejax.numerics.optimize.evaluator import Point

# A pass for second derivatives takes as many rows of the Hessian as keep the directions times the
# arithmetic of the likelihood below this, so that its arrays stay small.
_ROWS_SECONDS = 0.1


class DualEvaluator:
    """The `Evaluator` of a fit that is too small to repay compiling."""

    traced, xp, default_optimizer = False, np, "gauss-newton"

    def __init__(self, cost: Cost, watch: Callable[[float], None] | None = None) -> None:
        self.cost, self.watch = jax.tree.map(np.asarray, cost), watch
        self.observations = cost.likelihood.observations()

    def gradient(self, theta: Any) -> tuple[Any, Any]:
        """The cost and its gradient; `inf` and zeros unless both are finite."""
        with on_numpy():
            return self._checked(self.cost(_seeded(theta))[0], len(theta))

    def scoring(self, theta: Any) -> tuple[Any, Any, Any]:
        """The same, and the information from the sensitivities of the innovations."""
        size, seeded = len(theta), _seeded(theta)
        with on_numpy():
            outcome, residuals = self.cost.likelihood.scoring(self.cost.values(seeded))
            cost = -outcome.value - self.cost.log_prior(seeded)
            roots = derivative(residuals, size)
            return *self._checked(cost, size), roots @ roots.T + self._prior_curvature(theta)

    def point(self, theta: Any) -> Point:
        """The cost with its gradient and Hessian."""
        size, work = len(theta), self.cost.likelihood.numpy_work().arithmetic
        rows = max(int(_ROWS_SECONDS / (work * max(size, 1))), 1)
        (cost, outcome), gradient, hessian = _second_order(self.cost, theta, rows)
        return Point(theta, cost, gradient, hessian, outcome)

    def no_details(self) -> LogLikelihood:
        return LogLikelihood(np.float64(-np.inf), np.int64(0), np.int64(0))

    def score_outer_product(self, theta: Any) -> Any:
        """`B`, the sum of the outer products of the scores, for the covariance `H^-1 B H^-1`."""
        likelihood = self.cost.likelihood
        with on_numpy():
            groups = likelihood.terms(self.cost.values(_seeded(theta)))
            densities = [each.pointwise(likelihood.options.huber).ravel() for each in groups]
            scores = derivative(np.concatenate(densities), len(theta))
        return scores @ scores.T + self._prior_curvature(theta)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a compiled function of the cost, for an optimiser from another library."""
        return jax.tree.map(np.asarray, function(self.cost, *arguments))

    def _checked(self, cost: Any, size: int) -> tuple[Any, Any]:
        cost, gradient = np.asarray(value_of(cost)), derivative(cost, size)
        if not (np.isfinite(cost) and np.isfinite(gradient).all()):
            cost, gradient = np.asarray(np.inf), np.zeros(size)
        if self.watch:
            self.watch(float(cost))
        return cost, gradient

    def _prior_curvature(self, theta: Any) -> Any:
        if not self.cost.has_prior:
            return 0.0
        return -_second_order(lambda x: (self.cost.log_prior(x),), theta, len(theta) + 1)[2]


def _seeded(theta: Any, first: int = 0) -> Any:
    """The unknowns, with a direction for each from the `first` on."""
    return Dual(np.asarray(theta), np.eye(len(theta))[first:]) if len(theta) else theta


def _second_order(function: Callable[[Any], Any], theta: Any, rows: int) -> tuple[Any, Any, Any]:
    """A function's results, and the gradient and the upper half of the Hessian of the first."""
    size = len(theta)
    gradient, hessian, results = np.zeros(size), np.zeros((size, size)), ()
    for first in range(0, max(size, 1), rows):
        block = np.eye(size)[first : first + rows]
        with on_numpy():
            results = function(Dual(_seeded(theta, first), block) if size else theta)
        slopes = derivative(results[0], len(block))
        gradient[first : first + rows] = value_of(slopes)
        hessian[first : first + rows, first:] = derivative(slopes, size - first).T
    results = jax.tree.map(np.asarray, stop_gradient(results))
    return results, gradient, np.triu(hessian) + np.triu(hessian, 1).T
