"""The cost of a fit with random effects and its derivatives, on the host.

One pass over the members gives the cost, its exact gradient and the information. The searches for
the members' draws start where the derivatives of the last ones point. The Hessian is central
differences of the gradient.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from daejax.engines.options import Options
from daejax.fitting.cost import Cost
from daejax.fitting.differences import Vector, hessian_by_differences
from daejax.fitting.dual_evaluator import DualEvaluator
from daejax.inference.laplace import Marginal, marginal, total
from daejax.inference.member_search import Modes, find_modes, where_members
from daejax.inference.members import coordinates_jacobian
from daejax.numerics.backend import on_numpy
from daejax.numerics.dual import Dual, derivative, value_of
from daejax.numerics.optimize.evaluator import Point
from daejax.numerics.optimize.transforms import BoundsTransform

# Two searches have found different optima if their costs differ by more than this.
_DIFFERENT = 1e-3
# A search may leave this share of what a member's cost changes by in the step that led there.
_ROUGH = 1e-5


class _Visit(NamedTuple):
    """The members at one value of the unknowns, and the derivatives of a `Marginal`'s numbers."""

    theta: Vector
    modes: Modes
    marginal: Marginal
    jacobian: Float[np.ndarray, "n k"]

    @property
    def costs(self) -> Float[np.ndarray, " members"]:
        return np.where(self.modes.failure == 0, self.marginal.cost, np.inf)


class PopulationEvaluator(DualEvaluator):
    """The `Evaluator` of a fit with random effects outside a trace.

    Attributes:
        visited: The latest visit that succeeded, and the best one.
        fresh: The latest visit whose searches began at the typical values.
        failures: The latest `Modes.failure` that was not all zero, if there was one.
    """

    def __init__(
        self, cost: Cost, transform: BoundsTransform, watch: Callable[[float], None] | None = None
    ) -> None:
        self.transform, self.watch = transform, watch
        # Records that are spread over devices stay there.
        self.cost = cost if cost.likelihood.placement.local else jax.tree.map(np.asarray, cost)
        self.observations = cost.likelihood.observations()
        self.compiled = cost.likelihood.compiles_members()
        self.visited: list[_Visit] = []
        self.fresh: list[_Visit] = []
        self.failures: list[Any] = []

    def with_options(self, options: Options) -> "PopulationEvaluator":
        """The same with other steps. It remembers the draws that were found."""
        other = copy.copy(self)
        if not eqx.tree_equal(options, self.cost.likelihood.options):
            other.fresh = []
        other.cost = self.cost.with_options(options)
        return other

    def gradient(self, theta: Any) -> tuple[Any, Any]:
        """The cost and its gradient; `inf` and zeros unless both are finite."""
        return self.scoring(theta)[:2]

    def scoring(self, theta: Any) -> tuple[Any, Any, Any]:
        """The same, and the information."""
        cost, gradient, information = self._sums(self.visit(theta, exact=False))
        return *self._checked(Dual(np.asarray(cost), gradient), len(theta)), information

    @np.errstate(all="ignore")
    def point(self, theta: Any) -> Point:
        """The cost with its gradient and Hessian."""
        centre = self.visit(theta)
        if (self._afresh(theta).costs < centre.costs - _DIFFERENT).any():
            centre = self._remembered(_better(centre, self._from(theta, None)))
        cost, gradient, hessian = self._sums(centre)
        details = self.cost.likelihood.placement.total(total(centre.modes, centre.marginal.cost))

        def change(step: Vector) -> Any:
            cost, moved, _ = self._sums(self._from(theta + step, centre))
            return moved - gradient if cost < np.inf else np.nan

        if cost < np.inf:
            room, sharpness = self.transform.derivatives(theta)[0], np.sqrt(abs(np.diag(hessian)))
            hessian = hessian_by_differences(change, theta, room, sharpness)
        return Point(
            theta, np.asarray(cost if cost < np.inf else np.inf), gradient, hessian, details
        )

    def score_outer_product(self, theta: Any) -> Any:
        """`B` for the covariance `H^-1 B H^-1`, from one score for each member."""
        found = self.visit(theta)
        scores = found.marginal.gradient @ found.jacobian
        return self.cost.likelihood.placement.total(
            scores.T @ scores + self._prior_curvature(theta)
        )

    def visit(self, theta: Any, exact: bool = True) -> _Visit:
        """The members at their most probable draws, searched from those of an earlier visit.

        Unless it is to be `exact`, the searches leave an error that is small beside that move.
        """
        earlier, rough = self._nearest(theta), 0.0
        if earlier is not None and not exact:
            move = earlier.jacobian @ (theta - earlier.theta)
            rough = _ROUGH * move @ earlier.marginal.information.mean(axis=0) @ move
        found = self._from(theta, earlier, rough)
        if earlier is not None and found.modes.failure.any():
            found = _better(found, self._from(theta, None, rough))
        return self._remembered(found)

    def missed(self, found: _Visit) -> Any:
        """The members whose search from the typical values misses the optimum of this visit."""
        return np.flatnonzero(self._afresh(found.theta).costs > found.costs + _DIFFERENT)

    def _afresh(self, theta: Any) -> _Visit:
        """Far enough from the typical values to tell which optimum each search is heading for."""
        if not (self.fresh and np.array_equal(self.fresh[0].theta, theta)):
            self.fresh[:] = [self._from(theta, None, _DIFFERENT / 10)]
        return self.fresh[0]

    def _remembered(self, found: _Visit) -> _Visit:
        if found.modes.failure.any():
            self.failures[:] = [found.modes.failure]
        else:
            self.visited[:] = found, min([found, *self.visited], key=lambda each: each.costs.sum())
        return found

    def _nearest(self, theta: Any) -> _Visit | None:
        def distance(each: _Visit) -> float:
            return (abs(each.theta - theta) / (abs(each.theta) + abs(theta) + 1e-300)).sum()

        return min(self.visited, key=distance, default=None)

    @np.errstate(all="ignore")
    def _from(self, theta: Any, earlier: _Visit | None, rough: float = 0.0) -> _Visit:
        population, values = self.cost.likelihood.population, self.cost.values(theta)
        start = None
        if earlier is not None:
            change = earlier.marginal.shifts @ (earlier.jacobian @ (theta - earlier.theta))
            # The derivatives serve for short moves only.
            start = earlier.modes.draws + np.where(abs(change).max() < 3, change, 0.0)
        modes = find_modes(population, values, self.compiled, start, rough)
        found = marginal(modes, population.effects.deviations(values))
        jacobian = coordinates_jacobian(population.effects, values, self.cost.layout)
        return _Visit(theta, modes, found, jacobian)

    @np.errstate(all="ignore")
    def _sums(self, found: _Visit) -> tuple[Any, Any, Any]:
        """The cost, gradient and information of all the members in all processes, and the prior."""
        theta, jacobian = found.theta, found.jacobian
        cost, gradient = found.costs.sum(), found.marginal.gradient.sum(axis=0) @ jacobian
        information = jacobian.T @ found.marginal.information.sum(axis=0) @ jacobian
        if self.cost.has_prior:
            with on_numpy():
                prior = self.cost.log_prior(Dual(theta, np.eye(len(theta))))
            cost, gradient = cost - value_of(prior), gradient - derivative(prior, len(theta))
            information = information + self._prior_curvature(theta)
        return self.cost.likelihood.placement.total((cost, gradient, information))


def _better(found: _Visit, other: _Visit) -> _Visit:
    """Of two visits to one place, the better result for each member."""
    chosen = (other.costs < found.costs - _DIFFERENT) | (found.modes.failure != 0)
    modes = where_members(chosen, other.modes, found.modes)
    return found._replace(
        modes=modes, marginal=where_members(chosen, other.marginal, found.marginal)
    )
