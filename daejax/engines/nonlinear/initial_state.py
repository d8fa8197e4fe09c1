"""An `Estimated` first state: where the likelihood of the record is highest.

The search runs on either backend. On the host it calls the program that a fit uses.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from daejax.engines.nonlinear.constrained_guesses import consistent_guesses
from daejax.engines.nonlinear.derivatives import dual_terms, split_moving
from daejax.engines.nonlinear.dynamics import Problem
from daejax.engines.nonlinear.ekf import compiled_errors, first_of, terms_of
from daejax.engines.pointwise import PointwiseTerms
from daejax.engines.prepare import has_average
from daejax.failure import Failure, highest_code
from daejax.model.reduction.generic_values import evaluate
from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix
from daejax.numerics.backend import is_numpy, on_jax, scan, while_loop, xp
from daejax.numerics.dual import Dual, derivative, value_of
from daejax.numerics.integrate.problem import linearise

_EVALUATIONS = 100
# Twice the gain of a further step. Below the first the search stops, below the second it has
# converged, and below the third a step is trusted over the error of the integration.
_DONE, _CONVERGED, _NEAR = 1e-15, 1e-7, 1e-3
# The logarithm of a density beside which no measurement counts as a gross error.
_NEVER = -1e300
# An eigenvalue of the information in correlation form is zero below this.
_NULL = 1e-12


class InitialMean(NamedTuple):
    """A mean, the failure of its search, and how many of its elements the data determined."""

    x: Float[Matrix, " states"]
    failure: Any
    n_profiled: Any


class Trial(NamedTuple):
    """Minus the log-likelihood at `x`, which is `inf` at a failure, and its information.

    Attributes:
        tied: How many elements of `x` constraints determine, and not the data.
    """

    x: Float[Matrix, " k"]
    cost: Any
    gradient: Float[Matrix, " k"]
    information: Float[Matrix, "k k"]
    failure: Any
    tied: Any = 0


def estimated_start(arguments: tuple[Any, ...], problem: Problem) -> InitialMean:
    """The best mean. In a trace it has derivatives in the `arguments` of `Problem.of`."""
    if not is_numpy():
        return _most_likely(arguments)
    return maximise(partial(_trial_at, problem), guesses_for(problem))


def _trial_at(problem: Problem, x: Any) -> Trial:
    """The cost as a function of the first state alone, on either backend."""
    spare, huber = problem.record.lanes, problem.options.huber
    if is_numpy():
        found = trial_of(x, _lanes_of_state(problem, x), huber)
        return found._replace(
            gradient=found.gradient[spare:], information=found.information[spare:, spare:]
        )

    def parts(x: Array) -> tuple[Any, Any]:
        terms = terms_of(problem, compiled_errors(problem, x))
        cost = -terms.outcome(huber).value
        return (cost, terms.residuals(huber)), (cost, terms.failure)

    (gradient, roots), (cost, failure) = jax.jacfwd(parts, has_aux=True)(x)
    return _trial(x, cost, gradient, roots.T, failure, xp.asarray(problem.redundant))


def _lanes_of_state(problem: Problem, x: Any) -> PointwiseTerms:
    lanes = problem.record.lanes + len(x)
    return dual_terms(problem, Dual(x, np.eye(lanes, len(x), len(x) - lanes)), lanes)


def trial_of(x: Any, terms: PointwiseTerms, huber: Any) -> Trial:
    """From terms that are dual numbers."""
    cost, roots = -terms.outcome(huber).value, terms.residuals(huber)
    assert isinstance(roots, Dual)
    return _trial(
        x, value_of(cost), derivative(cost, 0), roots.tangent, terms.failure, -terms.n_profiled
    )


def _trial(x: Any, cost: Any, gradient: Any, roots: Any, failure: Any, tied: Any) -> Trial:
    sound = (failure == 0) & xp.isfinite(cost) & xp.isfinite(roots).all()
    return Trial(x, xp.where(sound, cost, np.inf), gradient, roots @ roots.T, failure, tied)


class _Search(NamedTuple):
    best: Trial
    step: Any
    damping: Any
    tried: Any

    @property
    def decrement(self) -> Any:
        return -(self.step * self.best.gradient).sum()


def maximise(
    at: Callable[[Any], Trial], guesses: Float[Matrix, "guesses states"], done: float = _DONE
) -> InitialMean:
    """Fisher scoring from the best of a few guesses, with secant updates near the end.

    It stops when twice the gain of a further step is below `done`.
    """

    def advance(search: _Search) -> _Search:
        best, guessing = search.best, search.tried < len(guesses)
        guess = guesses[xp.minimum(search.tried, len(guesses) - 1)]
        new = at(xp.where(guessing, guess, best.x + search.damping * search.step))
        slack = _NEAR * (~guessing & (search.decrement < _NEAR))
        kept = (new.cost < best.cost + slack) | (search.tried == 0)
        secant = _secant(best, new)
        near = ~guessing & (search.decrement < 1) & xp.isfinite(secant).all()
        new = new._replace(information=xp.where(near, secant, new.information))
        best = jax.tree.map(lambda a, b: xp.where(kept, a, b), new, best)
        damping = xp.where(kept | guessing, xp.minimum(3 * search.damping, 1), search.damping / 4)
        step = -pseudo_inverse(best.information)[0] @ best.gradient
        return _Search(best, step, damping, search.tried + 1)

    def goes_on(search: _Search) -> Any:
        gains = (search.best.cost < np.inf) & (search.decrement > done) & (search.damping > 1e-9)
        return (search.tried < len(guesses)) | (gains & (search.tried < _EVALUATIONS))

    x, none = xp.zeros(guesses.shape[1]), xp.zeros((), int)
    nowhere = Trial(x, xp.full((), np.inf, float), x, xp.outer(x, x), none, none)
    end = while_loop(goes_on, advance, _Search(nowhere, x, xp.ones(()), none))
    lost = ~((end.best.cost < np.inf) & (end.decrement < _CONVERGED))
    failure = first_of(end.best.failure, highest_code({Failure.NO_START: lost}))
    return InitialMean(end.best.x, failure, pseudo_inverse(end.best.information)[1] - end.best.tied)


@eqx.filter_custom_jvp
def _most_likely(arguments: tuple[Any, ...]) -> InitialMean:
    problem = Problem.of(*arguments)
    return maximise(partial(_trial_at, problem), guesses_for(problem))


@_most_likely.def_jvp
def _shift(primals: Any, tangents: Any) -> tuple[InitialMean, Any]:
    """The gradient in `x` stays zero, so `dx = -H^-1 (d gradient)`. One pass gives both."""
    start = _most_likely(primals[0])
    (flat, held, rebuild), n = split_moving(primals[0], tangents[0]), len(start.x)

    def gradient(both: Array) -> Array:
        problem = Problem.of(*rebuild(both[n:], held))
        huber = problem.options.huber
        return jax.jacfwd(
            lambda x: terms_of(problem, compiled_errors(problem, x)).outcome(huber).value
        )(both[:n])

    second = jax.jacfwd(gradient)(jnp.append(start.x, flat))
    slopes = jnp.where(start.failure == 0, -pseudo_inverse(second[:, :n])[0] @ second[:, n:], 0.0)
    return start, InitialMean(slopes @ ravel_pytree(tangents[0])[0], None, None)


def guesses_for(problem: Problem) -> Float[Matrix, "guesses states"]:
    """Where the search for the first state begins.

    With outliers, that is the best state for the plausible measurements if they are all trusted.
    """
    if (gross := problem.record.gross) is None:
        return _plain_guesses(problem)
    y = xp.take_along_axis(problem.record.y, gross.plausible.argmax(axis=0)[None], axis=0)
    trusting = replace(
        problem.record,
        y=xp.where(gross.plausible, problem.record.y, y),
        seen=problem.record.seen & gross.plausible,
        gross=gross._replace(log_density=0 * gross.log_density + _NEVER),
    )
    problem = replace(problem, record=trusting)
    return maximise(partial(_trial_at, problem), _plain_guesses(problem), _NEAR).x[None]


def _plain_guesses(problem: Problem) -> Float[Matrix, "guesses states"]:
    """The user's guess. Else 0, 1 and the outputs' level, each moved to fit the first outputs."""
    if problem.constrained:
        return consistent_guesses(problem.constrained, problem.coefficients.values, problem.record)
    record, n = problem.record, problem.states
    initial, T = _initial_and_basis(problem)
    if initial.guess is not None:
        return (T @ initial.guess)[None]
    # An average has no value at the first instant.
    measured = record.seen.any(axis=0) & has_average(problem.model, np.zeros(1))[0]
    level = (record.y[0] * measured).sum() / xp.maximum(measured.sum(), 1)

    def improved(x: Any, _: None) -> tuple[Any, None]:
        errors, C = _first_errors(problem, x, measured)
        moved = x + C.T @ pseudo_inverse(C @ C.T)[0] @ errors
        return xp.where(xp.isfinite(moved).all(), moved, x), None

    levels = xp.stack([0.0, 1.0, level])[:, None] * T.sum(axis=1) + xp.zeros(n)
    return scan(lambda _, x: (None, scan(improved, x, length=3)[0]), None, levels)[1]


def _initial_and_basis(problem: Problem) -> tuple[Any, Any]:
    (values, linear), model = problem.coefficients[:2], problem.model
    if linear is not None:
        return linear.initial, linear.T
    if not is_numpy():
        return problem.dynamics().initial, np.eye(problem.states)
    with on_jax():
        outline = evaluate(model.system, values, (problem.states, len(model.inputs)))
    return outline.linear.initial, np.eye(problem.states)


def _first_errors(problem: Problem, x: Any, measured: Any) -> tuple[Any, Any]:
    """What the `measured` outputs miss their first values by, and their slopes in `x`."""
    record = problem.record
    if not is_numpy():
        dynamics, now = problem.dynamics(), problem.opening
        outputs = linearise(dynamics.flow.outputs, dynamics.whole(x), dynamics.guess(now), now)
        errors = jnp.where(measured, record.y[0] - outputs.value, 0.0)
        return errors, jnp.where(measured[:, None], outputs.slope[:, : len(x)], 0.0)
    # The filter's own program gives them, on a record that stays at its first instant.
    row = np.arange(len(record.dt)) == problem.options.burn_in
    still = {name: getattr(record, name)[np.zeros(len(row), int)] for name in ("t", "forcing", "y")}
    if record.impulses is not None:
        still["impulses"] = record.impulses * (np.arange(len(row)) == 0)[:, None]
    record = replace(record, **still, dt=0 * record.dt, seen=row[:, None] & measured)
    errors = _lanes_of_state(replace(problem, record=record), x).errors.sum(axis=0)
    return errors.value, -errors.tangent[-len(x) :].T


def _secant(old: Trial, new: Trial) -> Any:
    """The update of Broyden, Fletcher, Goldfarb and Shanno; NaN if the cost curves down."""
    step, change = new.x - old.x, new.gradient - old.gradient
    pushed, bend = old.information @ step, xp.where(step @ change > 0, step @ change, np.nan)
    gained = xp.outer(change, change) / bend - xp.outer(pushed, pushed) / (step @ pushed)
    return old.information + gained


def pseudo_inverse(matrix: Float[Matrix, "n n"]) -> tuple[Float[Matrix, "n n"], Any]:
    """Of a symmetric matrix in any units, with its rank. It is NaN unless the matrix is finite."""
    size = xp.sqrt(abs(xp.diag(matrix)))
    size = size if is_numpy() else jax.lax.stop_gradient(size)
    unit, finite = 1 / xp.where(size > 0, size, np.inf), xp.isfinite(matrix).all()
    scale = xp.outer(unit, unit)
    scaled = xp.where(finite, matrix * scale, 0.0)
    inverse = linalg.pinv(scaled, rtol=_NULL, hermitian=True)
    return xp.where(finite, inverse * scale, np.nan), xp.round((inverse * scaled).sum()).astype(int)
