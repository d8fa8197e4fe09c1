"""The cost of a nonlinear fit and its derivatives, on the host, from one small compiled program.

That program gives the innovations of a record with their forward sensitivities, and so the cost,
the gradient and the information in one pass. The Hessian is central differences of that gradient.

An `Estimated` first state is a further unknown of the search that does the work, `approach`. The
verdict on its result sees the parameters alone: a Schur complement takes the first states out.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from daejax.engines.nonlinear.initial_state import Trial
from daejax.engines.nonlinear.prepare import MOST_LANES
from daejax.engines.options import Options
from daejax.engines.pointwise import LogLikelihood
from daejax.failure import Failure
from daejax.fitting.cost import Cost
from daejax.fitting.dual_evaluator import DualEvaluator
from daejax.fitting.experiment import Best, Experiment, Vector
from daejax.numerics.backend import on_numpy
from daejax.numerics.dual import Dual, derivative, value_of
from daejax.numerics.optimize.evaluator import Point
from daejax.numerics.optimize.transforms import BoundsTransform
from daejax.numerics.optimize.trust_region import trust_region

# With more unknowns and first states than this, their joint information is too large to factorise.
_MOST_JOINT = 400
_JOINT_STEPS = 200
# An eigenvalue of the information on a first state, in correlation form, is zero below this.
_NULL = 1e-12


class ForwardEvaluator(DualEvaluator):
    """The `Evaluator` of a nonlinear fit outside a trace.

    Attributes:
        visited: Values of the unknowns, each with the best first states there.
        misled: Values at which the model's own guesses lead to a worse first state than that.
    """

    def __init__(
        self, cost: Cost, transform: BoundsTransform, watch: Callable[[float], None] | None = None
    ) -> None:
        super().__init__(cost, watch)
        self.transform, self.experiments = transform, Experiment.each_of(self.cost)
        self.visited: list[tuple[Vector, list[Vector]]] = []
        self.misled: list[Vector] = []
        self.free, self.prepared = 0, False

    @staticmethod
    def serves(cost: Cost) -> bool:
        """Whether a concrete cost of a nonlinear model has few enough unknowns, on one device."""
        record = cost.likelihood.groups[0].record(0)
        few = 0 < record.lanes <= MOST_LANES
        return cost.priors_run_on_numpy and few and not cost.likelihood.placement.local

    @property
    def options(self) -> Options:
        return self.cost.likelihood.options

    def with_options(self, options: Options) -> "ForwardEvaluator":
        """The same with other steps. It remembers the first states that were found."""
        other = copy.copy(self)
        other.cost = self.cost.with_options(options)
        return other

    def gradient(self, theta: Any) -> tuple[Any, Any]:
        """The cost and its gradient; `inf` and zeros unless both are finite."""
        return self.scoring(theta)[:2]

    def scoring(self, theta: Any) -> tuple[Any, Any, Any]:
        """The same, and the information."""
        with on_numpy():
            trials = [each.trial for each in self._best(theta)]
            parts = [self._profiled(each, each.information) for each in trials]
            return self._reported(*self._total(theta, parts, [e.own for e in self.experiments]))

    def point(self, theta: Any) -> Point:
        """The cost with its gradient and Hessian."""
        with on_numpy():
            found = self._best(theta, check=True)
            parts = [
                self._profiled(trial, hessian) for trial, hessian in self._hessians(theta, found)
            ]
            cost, gradient, hessian = self._total(theta, parts, [e.own for e in self.experiments])
        value, failure = -sum(each[0] for each in parts), max(e.trial.failure for e in found)
        if not failure and not np.isfinite(value):
            failure = int(Failure.OVERFLOW)
        n_profiled = sum(each.n_profiled for each in found)
        details = LogLikelihood(np.float64(value), np.int64(failure), np.int64(n_profiled))
        return Point(
            theta, np.asarray(cost if np.isfinite(cost) else np.inf), gradient, hessian, details
        )

    def score_outer_product(self, theta: Any) -> Any:
        """`B`, the sum of the outer products of the scores, for the covariance `H^-1 B H^-1`."""
        total = np.zeros((len(theta), len(theta)))
        with on_numpy():
            found = self._hessians(theta, self._best(theta))
            for each, (trial, hessian) in zip(self.experiments, found, strict=True):
                k = len(each.own)
                terms = each.terms(each.problem(trial.x[:k], self.free, self.options), trial.x)
                scores = derivative(terms.pointwise(self.options.huber), len(trial.x))
                scores = (
                    scores[:k] - hessian[:k, k:] @ _state_inverse(trial, hessian, k) @ scores[k:]
                )
                total[np.ix_(each.own, each.own)] += scores @ scores.T
        return total + self._prior_curvature(theta)

    def approach(self, transform: BoundsTransform, theta: Any, budget: int) -> tuple[Any, int]:
        """Search over unknowns and first states at once. Returns the former, and the steps."""
        k, count = len(theta), len(self.experiments)
        with on_numpy():
            self._prepare(theta)
            if not self.free or k + count * self.free > _MOST_JOINT or budget <= 0:
                return theta, 0
            trials = [
                e.best(theta[e.own], self.free, None, self.options).trial for e in self.experiments
            ]
            states = np.concatenate([each.x[-self.free :] for each in trials])
            errors = (
                np.concatenate([np.diag(each.information)[-self.free :] for each in trials]) ** -0.5
            )
            scale = np.maximum(abs(states), np.where(np.isfinite(errors), errors, 0.0))
            endless = np.full(len(states), np.inf)
            unbounded = BoundsTransform.around(scale, -endless, endless)
            joint = BoundsTransform(*map(np.append, transform, unbounded))
            start, budget = np.append(theta, states), min(budget, _JOINT_STEPS)
            flat = np.zeros((len(start), len(start)))
            everything: Any = _Joint(self, k)
            end, cost, steps = trust_region(everything, joint, start, flat, budget, True)[:3]
        if not cost < np.inf:
            return theta, 0
        self.visited.append((end[:k], np.split(end[k:], count)))
        return end[:k], int(steps)

    def _prepare(self, theta: Any) -> None:
        if not (self.visited and self.prepared):
            self.prepared = True
            self.free = max(e.free_states(theta[e.own], self.options) for e in self.experiments)

    def _best(self, theta: Any, check: bool = False) -> list[Best]:
        """Each experiment at its best first state, searched from that of the nearest `visited`."""
        self._prepare(theta)
        starts: list[Any] = [None] * len(self.experiments)
        if self.visited and self.free:
            places = np.array([each[0] for each in self.visited])
            distances = (abs(places - theta) / (abs(places) + abs(theta) + 1e-300)).sum(axis=1)
            starts = self.visited[len(places) - 1 - np.argmin(distances[::-1])][1]
        found = []
        for each, start in zip(self.experiments, starts, strict=True):
            best = each.best(theta[each.own], self.free, start, self.options)
            if check and start is not None:
                fresh = each.best(theta[each.own], self.free, None, self.options)
                if _cost(fresh.trial) > _cost(best.trial) + 1e-3:
                    self.misled.append(theta)
                best = fresh if _cost(fresh.trial) < _cost(best.trial) - 1e-6 else best
            found.append(best)
        if all(_cost(each.trial) < np.inf for each in found) and (self.free or not self.visited):
            self.visited.append(
                (theta, [each.trial.x[len(each.trial.x) - self.free :] for each in found])
            )
        return found

    def _hessians(self, theta: Any, found: list[Best]) -> list[tuple[Trial, Any]]:
        room = self.transform.derivatives(theta)[0]
        sound = all(_cost(each.trial) < np.inf for each in found)
        return [
            (
                trial,
                each.hessian(trial, room[each.own], self.options) if sound else trial.information,
            )
            for each, (trial, _) in zip(self.experiments, found, strict=True)
        ]

    def _profiled(self, trial: Trial, curvature: Any) -> tuple[Any, Any, Any]:
        """The cost, gradient and curvature in the unknowns, where the first state is best."""
        k = len(trial.x) - self.free
        inverse, cross, pull = (
            _state_inverse(trial, curvature, k),
            curvature[:k, k:],
            trial.gradient[k:],
        )
        return (
            _cost(trial) - np.nan_to_num(pull @ inverse @ pull) / 2,
            trial.gradient[:k] - cross @ inverse @ pull,
            curvature[:k, :k] - cross @ inverse @ cross.T,
        )

    def _total(self, theta: Any, parts: list[Any], places: list[Any]) -> tuple[Any, Any, Any]:
        """The sum of the prior, and of costs with gradients and curvatures at these `places`."""
        k = len(theta)
        size = max(k, 1 + max(each.max() for each in places))
        cost, gradient, curvature = 0.0, np.zeros(size), np.zeros((size, size))
        if self.cost.has_prior:
            prior = self.cost.log_prior(Dual(theta, np.eye(k)))
            cost, gradient[:k] = -value_of(prior), -derivative(prior, k)
            curvature[:k, :k] = self._prior_curvature(theta)
        for (own_cost, own_gradient, own_curvature), place in zip(parts, places, strict=True):
            cost = cost + own_cost
            gradient[place] += own_gradient
            curvature[np.ix_(place, place)] += own_curvature
        return cost, gradient, curvature

    def _reported(self, cost: Any, gradient: Any, information: Any) -> tuple[Any, Any, Any]:
        return *self._checked(Dual(np.asarray(cost), gradient), len(gradient)), information


class _Joint:
    """What `trust_region` needs of the cost of `k` unknowns, followed by all the first states."""

    traced, xp = False, np

    def __init__(self, evaluator: ForwardEvaluator, k: int) -> None:
        self.evaluator, self.k = evaluator, k
        states = k + np.arange(len(evaluator.experiments) * evaluator.free)
        pairs = zip(evaluator.experiments, states.reshape(-1, evaluator.free), strict=True)
        self.places = [np.append(each.own, own_states) for each, own_states in pairs]

    def scoring(self, point: Any) -> tuple[Any, Any, Any]:
        whole = self.evaluator
        pairs = zip(whole.experiments, self.places, strict=True)
        trials = [each.at(point[place], whole.options) for each, place in pairs]
        parts = [(each.cost, each.gradient, each.information) for each in trials]
        return whole._reported(*whole._total(point[: self.k], parts, self.places))


def _cost(trial: Trial) -> Any:
    return np.inf if trial.failure else trial.cost


def _state_inverse(trial: Trial, curvature: Any, k: int) -> Any:
    """The inverse of the first state's block of `curvature`, where the data inform that state."""
    information, block = trial.information[k:, k:], curvature[k:, k:]
    if not (np.isfinite(information).all() and np.isfinite(block).all()):
        return np.full(block.shape, np.nan)
    size = np.sqrt(np.diag(information))
    unit = 1 / np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    kept = values > _NULL * values.max(initial=0.0)
    basis = unit[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return basis @ np.linalg.pinv(basis.T @ block @ basis, hermitian=True) @ basis.T
