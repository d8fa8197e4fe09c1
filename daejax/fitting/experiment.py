"""One record of a nonlinear fit on the host, as a function of its unknowns and its first state."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from daejax.engines.nonlinear.derivatives import dual_terms
from daejax.engines.nonlinear.dynamics import Problem
from daejax.engines.nonlinear.initial_state import Trial, guesses_for, maximise, trial_of
from daejax.engines.options import Options
from daejax.engines.pointwise import PointwiseTerms
from daejax.fitting.cost import Cost
from daejax.fitting.differences import Vector, hessian_by_differences
from daejax.model.systems.initial import Estimated
from daejax.numerics.arrays import stop_gradient
from daejax.numerics.dual import Dual, derivative, value_of

# Twice the gain that a search for the first state may leave. The caller adds it to second order.
_DONE = 1e-12


class Best(NamedTuple):
    """A `Trial` at the best first state, and how many elements of that the data determine."""

    trial: Trial
    n_profiled: Any


class Experiment:
    """A point is its own unknowns, and then the coordinates of its first state, if estimated.

    All methods are for use inside `on_numpy()`.

    Attributes:
        own: The positions of its unknowns among those of the fit.
    """

    def __init__(self, cost: Cost, record: Any, member: int) -> None:
        likelihood, layout = cost.likelihood, cost.layout
        places = layout.unflatten(np.arange(len(layout.labels)))
        places |= {name: places[name][member] for name in likelihood.per_experiment}
        self.layout = layout._replace(shapes=tuple(np.shape(places[name]) for name in layout.names))
        self.own: Int[np.ndarray, " own"] = self.layout.flatten(places).astype(int)
        self.model, self.known, self.record = likelihood.model, cost.known, record
        self.basis: Any = None

    @staticmethod
    def each_of(cost: Cost) -> list["Experiment"]:
        return [
            Experiment(cost, group.record(i), member)
            for group in cost.likelihood.groups
            for i, member in enumerate(group.members)
        ]

    def problem(self, unknowns: Vector, free: int, options: Options) -> Problem:
        """With derivatives in the unknowns, and room for those in so many more numbers."""
        seeded = Dual(unknowns, np.eye(len(unknowns) + free, len(unknowns)))
        return Problem.of(
            self.model, self.known | self.layout.unflatten(seeded), self.record, options
        )

    def free_states(self, unknowns: Vector, options: Options) -> int:
        """How many coordinates its first state has. The first call that can fixes their basis.

        The basis of the states may change with the values, so these coordinates have their own.
        """
        problem = Problem.of(
            self.model, self.known | self.layout.unflatten(unknowns), self.record, options
        )
        linear = problem.coefficients.linear
        if linear is not None and self.basis is None and np.isfinite(linear.V).all():
            self.basis = linear.V
        return problem.states * problem.starts(Estimated)

    def terms(self, problem: Problem, point: Vector) -> PointwiseTerms:
        """Dual numbers, at a point whose unknowns are those of `problem`."""
        k, lanes = len(self.own), len(point)
        x = self._to_state(problem) @ Dual(point[k:], np.eye(lanes)[:, k:]) if lanes > k else None
        return dual_terms(problem, x, lanes)

    def at(self, point: Vector, options: Options, problem: Problem | None = None) -> Trial:
        """The cost, gradient and information at a point."""
        k = len(self.own)
        problem = problem or self.problem(point[:k], len(point) - k, options)
        return trial_of(point, self.terms(problem, point), options.huber)

    def best(self, unknowns: Vector, free: int, start: Vector | None, options: Options) -> Best:
        """Search for the first state from `start`, or else from the model's guesses."""
        if not free:
            return Best(self.at(unknowns, options), 0)
        k, problem, trials = len(unknowns), self.problem(unknowns, free, options), {}

        def at(state: Vector) -> Trial:
            whole = trials[state.tobytes()] = self.at(np.append(unknowns, state), options, problem)
            return whole._replace(
                x=state, gradient=whole.gradient[k:], information=whole.information[k:, k:]
            )

        if start is None:
            plain = stop_gradient(problem)
            to_state = np.nan_to_num(self._to_state(plain))
            guesses = guesses_for(plain) @ np.linalg.pinv(to_state, rtol=0).T
        else:
            guesses = start[None]
        state, failure, n_profiled = maximise(at, guesses, _DONE)
        return Best(trials[state.tobytes()]._replace(failure=failure), n_profiled)

    def hessian(self, centre: Trial, room: Vector, options: Options) -> Float[np.ndarray, "k k"]:
        """By central differences of the exact sensitivities of the innovations.

        `room` is a large change of each unknown, and no more than its distance from a bound.
        """
        k, sharpness = len(self.own), np.sqrt(np.diag(centre.information))
        state = abs(centre.x[k:])
        room = np.append(room, np.where(sharpness[k:] > 0, np.inf, np.where(state > 0, state, 1.0)))
        x, free = centre.x, len(state)
        terms = self.terms(self.problem(x[:k], free, options), x)

        def change(step: Vector) -> Any:
            there = self.terms(self.problem((x + step)[:k], free, options), x + step)
            moved = trial_of(x + step, _continued(terms, there, step), options.huber)
            return moved.gradient - centre.gradient if moved.cost < np.inf else np.nan

        return hessian_by_differences(change, x, room, sharpness)

    def _to_state(self, problem: Problem) -> Any:
        linear = problem.coefficients.linear
        if linear is None or self.basis is None:
            return np.eye(problem.states)
        return linear.T @ self.basis


def _continued(start: PointwiseTerms, end: PointwiseTerms, step: Vector) -> PointwiseTerms:
    """The terms at the `end` of a small step, with values that follow from their sensitivities.

    The integrator's steps change with the unknowns, and its error with them. That change is tiny,
    but a difference of values would divide it by the tiny step.
    """

    def by_trapezoid(a: Any, b: Any) -> Any:
        slopes = derivative(b, len(step))
        change = np.tensordot(step, derivative(a, len(step)) + slopes, axes=1) / 2
        return Dual(value_of(a) + change, slopes)

    return end._replace(
        errors=by_trapezoid(start.errors, end.errors),
        variances=by_trapezoid(start.variances, end.variances),
    )
