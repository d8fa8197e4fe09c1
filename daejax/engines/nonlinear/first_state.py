"""The belief before the first sample: given, solved for, at rest, or around a given mean."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from daejax.engines.nonlinear.constrained_start import consistent_start, free_directions
from daejax.engines.nonlinear.dynamics import Dynamics, Problem
from daejax.failure import Failure, highest_code
from daejax.model.start_solution import solve_nonlinear_start
from daejax.model.systems.initial import Diffuse, Estimated, Known, Solved, Stationary
from daejax.numerics import linalg
from daejax.numerics.discretize.phi_functions import looped_transition
from daejax.numerics.discretize.time_invariant import LinearSDE, stationary_moments
from daejax.numerics.integrate.newton import find_root
from daejax.numerics.integrate.problem import (
    Signals,
    State,
    TimeAndInput,
    fastest_rate,
    linearise,
)
from daejax.numerics.kalman.state_space import Belief
from daejax.numerics.small_matrices import congruence

# A singular value of the equilibrated rates is zero below this.
_CONSERVED = 1e-12


def first_state(
    problem: Problem, dynamics: Dynamics, x: Float[Array, " states"] | None, columns: bool = False
) -> tuple[State, Array]:
    """The state before the first sample, and a failure.

    Args:
        x: The mean, for an `Estimated` or `Diffuse` start. Any other finds its own.
        columns: Whether to add the sensitivities to that mean.
    """
    if dynamics.flow.constraints is not None:
        return _on_constraints(problem, dynamics, x, columns)
    initial, now, n = dynamics.initial, problem.opening, problem.states
    cov, conserved, failures = None, None, {}
    if not n:
        x, cov = jnp.zeros(0), jnp.zeros((0, 0))
    elif isinstance(initial, Solved):
        variables = _at_start(dynamics, dynamics.flow.variables, now)
        drift = _at_start(dynamics, dynamics.flow.drift, now)
        guess = dynamics.T @ initial.guess
        x, cov, holds = solve_nonlinear_start(initial, variables, lambda *a: drift(*a)[:n], guess)
        failures[Failure.START_CONDITIONS] = ~holds
    elif isinstance(initial, Stationary):
        x, conserved = _equilibrium(dynamics, now)
        failures[Failure.NO_START] = jnp.isnan(x).any()
    elif x is None:
        x = (dynamics.T * initial.mean).sum(axis=1)
    assert x is not None
    if isinstance(initial, Known):
        cov = dynamics.T @ initial.cov @ dynamics.T.T
    x = dynamics.whole(x)
    if problem.random or problem.starts(Stationary):
        cov, stable = _covariance(problem, dynamics, x, cov, conserved)
        failures[Failure.UNSTABLE] = ~stable
    mean = jnp.column_stack([x, np.eye(len(x), n * columns)])
    state = State(Belief(mean, cov if problem.random else None), dynamics.guess(now))
    return state, highest_code(failures | {Failure.NONE: False})


def _on_constraints(
    problem: Problem, dynamics: Dynamics, given: Array | None, columns: bool
) -> tuple[State, Array]:
    """The same where the states are tied. There is a column for each that is free."""
    x, cov, slope = consistent_start(problem, dynamics, given)
    rests, stable = isinstance(dynamics.initial, Stationary), jnp.array(True)
    searched = rests or isinstance(dynamics.initial, Estimated)
    lost = jnp.isnan(x).any()
    if problem.random or rests:
        across = jnp.eye(len(x)) - slope if rests else None
        cov, stable = _covariance(problem, dynamics, x, cov, across)
        cov = congruence(slope, cov)
        lost |= ~jnp.isfinite(cov).all() & stable
    mean = jnp.column_stack([x, free_directions(problem, slope)]) if columns else x[:, None]
    belief = Belief(mean, cov if problem.random else None)
    unfound = Failure.NO_START if searched else Failure.START_CONDITIONS
    failure = highest_code({unfound: lost, Failure.UNSTABLE: ~stable})
    return State(belief, dynamics.guess(problem.opening)), failure


def _at_start(dynamics: Dynamics, signals: Signals, opening: TimeAndInput) -> Any:
    guess = dynamics.guess(opening)
    return lambda x, delay: signals(dynamics.whole(x), guess, opening.after(delay))[0]


def _covariance(
    problem: Problem, dynamics: Dynamics, x: Array, given: Array | None, conserved: Array | None
) -> tuple[Array, Array]:
    """Of all the states, and whether the modes that it needs to decay do."""
    initial, filters, now = dynamics.initial, dynamics.filters, problem.opening
    n, stable, cov = problem.states, jnp.array(True), given
    drift = linearise(dynamics.flow.drift, x, dynamics.guess(now), now)
    intensity = dynamics.flow.intensity(x, drift.algebraic, now)
    if isinstance(initial, Stationary):
        slope = drift.slope
        if conserved is not None:
            # A total that no noise reaches keeps the variance zero, whatever its rate.
            totals = jnp.pad(conserved, (0, len(x) - len(conserved)))
            slope -= _rate_or_one(slope) * totals
            gross = abs(totals) @ abs(intensity)
            stable = (abs(totals @ intensity) <= 1e-9 * gross.max()).all()
        k = len(x) - dynamics.averages
        own = LinearSDE(slope[:k, :k], jnp.zeros((k, 1)), intensity[:k, :k])
        limit, decays = stationary_moments(own)
        return jnp.pad(limit.Q, (0, dynamics.averages)), stable & decays
    if isinstance(initial, Diffuse):
        cov = jnp.zeros((n, n))
    elif cov is None:
        h = problem.record.first
        gathered = looped_transition(h * drift.slope, None, h * intensity, problem.reversible)[2]
        cov = initial.scale * gathered[:n, :n]
    if shaping := len(filters.A):
        noise = LinearSDE(filters.A, jnp.zeros((shaping, 1)), filters.B @ filters.B.T)
        limit, stable = stationary_moments(jax.tree.map(jnp.asarray, noise))
        cov = jax.scipy.linalg.block_diag(cov, limit.Q)
    return jnp.pad(cov, (0, len(x) - len(cov))), stable


def _equilibrium(dynamics: Dynamics, now: TimeAndInput) -> tuple[Array, Array | None]:
    """A state at rest, or NaN; and the projector on the totals that keep the guess's values."""
    n, at_start = len(dynamics.T), _at_start(dynamics, dynamics.flow.drift, now)

    def drift(x: Array) -> Array:
        return at_start(x, jnp.zeros(()))[:n]

    if dynamics.initial.guess is None:
        return find_root(lambda x: (drift(x), jnp.zeros(n)), jnp.zeros(n)), None
    guess = dynamics.T @ dynamics.initial.guess
    totals, rate = _conserved(drift, guess)
    # The drift has no part along the totals, so both sides vanish at a root.
    x = find_root(lambda x: (drift(x), rate * totals @ (x - guess)), guess)
    kept = abs(totals @ (x - guess)) <= 1e-7 * abs(totals) @ (abs(x) + abs(guess)) + 1e-300
    return jnp.where(kept.all(), x, np.nan), totals


def _conserved(drift: Any, guess: Array) -> tuple[Array, Array]:
    """A projector `L` with `L drift(x) = 0` at all `x`, with its derivatives; and a typical rate.

    The rates and their slopes at a few points are the columns of `K`. With `P` the projector on the
    left null space of `K0`, its value here, `L = P (K K0^+ + P)^-1` annihilates every nearby `K`.
    """
    n, fixed = len(guess), jax.lax.stop_gradient(guess)
    size = jnp.where(fixed != 0, abs(fixed), jnp.where(fixed.any(), abs(fixed).max(), 1.0))
    points = fixed + size * np.random.default_rng(0).uniform(0.05, 0.5, (3, n))
    table = jax.vmap(lambda x: jnp.column_stack([drift(x), jax.jacfwd(drift)(x)]))(points)
    table = jnp.where(jnp.isfinite(table).all(axis=1, keepdims=True), table, 0.0)
    K = table.swapaxes(0, 1).reshape(n, -1) / size[:, None]
    lengths = jax.lax.stop_gradient(abs(K).max(axis=0))
    K /= jnp.where(lengths > 0, lengths, 1.0)
    rows = jax.lax.stop_gradient(abs(K).max(axis=1))
    rows = jnp.where(rows > 0, rows, 1.0)
    K, units = K / rows[:, None], size * rows
    left, values, right = linalg.svd(jax.lax.stop_gradient(K), full=False)
    null = values <= _CONSERVED * values[0]
    projector, pseudo_inverse = (left * null) @ left.T, (right.T / jnp.where(null, np.inf, values))
    totals = projector @ linalg.inv(K @ pseudo_inverse @ left.T + projector)
    return units[:, None] * totals / units, _rate_or_one(table[0, :, 1:])


def _rate_or_one(slope: Array) -> Array:
    rate = jax.lax.stop_gradient(fastest_rate(slope))
    return jnp.where(rate > 0, rate, 1.0)
