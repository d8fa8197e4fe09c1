"""Estimates and innovations for one record under a nonlinear model.

One run of the filter serves them all. On the host, what follows that run is done in NumPy.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from daejax.engines.base import EstimateMode, EstimateRequest, Moments, Times
from daejax.engines.linear.likelihood import whitened
from daejax.engines.nonlinear.derivatives import in_every_mode
from daejax.engines.nonlinear.diffuse import regress_start
from daejax.engines.nonlinear.dynamics import Problem, on_device
from daejax.engines.nonlinear.ekf import Run, compiled_filter, failure_of, first_of
from daejax.engines.nonlinear.initial_state import estimated_start
from daejax.engines.nonlinear.prepare import TimedSeries, needs_reverse_mode
from daejax.engines.nonlinear.stops import through_record
from daejax.engines.options import Options
from daejax.failure import Failure, highest_code
from daejax.model.model import Model, Values
from daejax.model.systems.initial import Diffuse, Estimated
from daejax.numerics.arrays import Matrix
from daejax.numerics.backend import is_numpy, map_lanes, xp
from daejax.numerics.integrate.problem import Linearization, State, TimeAndInput, linearise
from daejax.numerics.integrate.projection import project, transported
from daejax.numerics.kalman.initial_gls import Regression, recursive_least_squares
from daejax.numerics.kalman.mixture import Trust, trust_in
from daejax.numerics.kalman.sequential import Innovations
from daejax.numerics.kalman.smoother import backward_pass, propagate_adjoint, smoothed
from daejax.numerics.kalman.state_space import Belief, Observation
from daejax.numerics.taylor import shifted


class Start(NamedTuple):
    """The mean of an unknown first state, or `None` if the model gives it; and a failure."""

    x: Any
    failure: Any


def find_start(arguments: tuple[Any, ...], problem: Problem) -> Start:
    """An `Estimated` or `Diffuse` first state, at its estimate from the record."""
    if problem.starts(Estimated):
        return Start(*estimated_start(arguments, problem)[:2])
    if not problem.starts(Diffuse):
        return Start(None, xp.zeros((), int))
    x = xp.ones(problem.states)
    run = _filtered(problem, x)
    used = problem.record.seen & run.filtering.innovations.resolved
    return Start(
        (x + regress_start(run.filtering.innovations, used).beta) * used.any(), run.failure
    )


def _filtered(problem: Problem, x: Any, smooths: bool = False) -> Run:
    # On the host every run has the transitions, so that one program serves all the calls.
    transitions = problem.random and (smooths or is_numpy())
    program = partial(compiled_filter, columns=x is not None, transitions=transitions)
    return problem.run(program, x, columns=x is not None)


def moments(
    model: Model,
    values: Values,
    record: TimedSeries,
    options: Options,
    request: EstimateRequest,
    times: Times | None,
    weights: Float[Matrix, "signals variables"],
) -> Moments:
    """Estimates of `weights @ variables` and of the outputs, at the samples or at `times`."""

    def evaluate(given: Any, reversible: bool) -> tuple[Moments, Any]:
        problem = Problem.of(*given[0], reversible=reversible)
        found = _moments(problem, find_start(given[0], problem), request, *given[1:])
        return found, found.failure == 0

    given = (model, values, record, options), times, weights
    return (
        evaluate(given, False)
        if is_numpy()
        else in_every_mode(evaluate, given, needs_reverse_mode(model))
    )[0]


def _moments(
    problem: Problem, start: Start, request: EstimateRequest, times: Times | None, weights: Any
) -> Moments:
    count, (x, failure) = len(problem.record.dt), start
    grid, real, places = problem.record, np.ones(count, bool), slice(None)
    if times is not None:
        grid, real, places = _merged(problem.record, times)
        problem = replace(problem, record=grid)
    simulates = request.mode == EstimateMode.SIMULATE or request.steps >= count

    spread = states = priors = doubts = None
    if x is not None or not simulates or grid.gross is not None:
        run = _filtered(problem, x, smooths=request.mode == EstimateMode.SMOOTH)
        innovations, states = (
            run.filtering.innovations,
            State(run.filtering.filtered, run.algebraic),
        )
        failure = first_of(run.failure, failure, failure_of(innovations, grid.seen))
        used, trust = _used(problem, innovations)
        if trust is not None:
            rows = xp.argsort(~real, stable=True)[:count]
            doubts = xp.where(grid.seen, 1 - trust.sound, np.nan)[rows]
        priors = None if simulates or request.steps else run.priors
        if x is not None:
            spread = regress_start(innovations, used)
            spread = spread._replace(null_space=spread.null_space * used.any())
        if request.mode == EstimateMode.SMOOTH and problem.random:
            states = states._replace(belief=_smoothed(run, grid, trust))
        elif request.steps and not simulates and problem.random:
            program = partial(_ahead, steps=request.steps)
            states, late = problem.run(program, run.start, states, real)
            failure = first_of(failure, late)
    if simulates:
        run = _filtered(replace(problem, record=replace(grid, seen=xp.zeros_like(grid.seen))), x)
        states, failure = (
            State(run.filtering.filtered, run.algebraic),
            first_of(failure, run.failure),
        )

    assert states is not None
    priors = states.x if priors is None and problem.redundant else priors
    variables, outputs, noise = jax.tree.map(
        lambda each: each[places],
        on_device(_linearised, problem, states.x, states.algebraic, priors),
    )
    belief = jax.tree.map(lambda each: each[places], states.belief)
    mean, variance = _read(_combined(weights, variables), belief, spread)
    y_mean, y_variance = _read(outputs, belief, spread)
    # A function such as log may be undefined at some times. An equation with no solution may not.
    unsolved, lost = xp.isnan(variables.algebraic).any(), ~xp.isfinite(belief.mean).all()
    if problem.redundant:
        unsolved = unsolved | xp.isnan(variables.slope).all(axis=(1, 2)).any()
    failure = first_of(
        failure, highest_code({Failure.NO_SOLUTION: unsolved, Failure.BLOW_UP: lost})
    )
    structure = problem.model.structure
    white = ((weights != 0) & ~structure.finite(structure.variables)).any(axis=1)
    return Moments(
        mean, xp.sqrt(variance), y_mean, xp.sqrt(y_variance + noise), white, failure, doubts
    )


def innovations(model: Model, values: Values, record: TimedSeries, options: Options) -> Any:
    """Standardised, and NaN where there is none or the measurement is a gross error.

    With an unknown first state these are recursive residuals, linearised about its estimate.
    """
    problem = Problem.of(model, values, record, options)
    x, failure = find_start((model, values, record, options), problem)
    run = _filtered(problem, x)
    used = _used(problem, run.filtering.innovations)[0]
    rows = whitened(run.filtering.innovations, used).reshape(used.size, -1)
    errors = rows[:, 0]
    if rows.shape[1] > 1:
        fits = recursive_least_squares(rows[:, None], (rows[:, 1:] != 0).any(axis=0))
        spread = xp.einsum("ki,kij->kj", rows[:, 1:], fits.cov_factor[:-1])
        errors = errors + (rows[:, 1:] * fits.beta[:-1]).sum(axis=1)
        errors = errors / xp.sqrt(1 + (spread**2).sum(axis=1))
        used = used & (xp.diff(fits.rank) <= 0).reshape(used.shape)
    late = (np.arange(len(used)) >= options.burn_in)[:, None]
    sound = first_of(failure, run.failure) == 0
    return xp.where(used & late & sound, errors.reshape(used.shape), np.nan)


def _used(problem: Problem, innovations: Innovations) -> tuple[Any, Trust | None]:
    """The innovations that count, which gross errors do not; and how far each was trusted."""
    used, log_odds = problem.record.seen & innovations.resolved, problem.log_odds
    if log_odds is None:
        return used, None
    errors = xp.where(used, innovations.errors[..., 0], 0.0)
    trust = trust_in(errors, xp.where(used, innovations.variances, 1.0), log_odds)
    return used & (trust.sound >= 0.5), trust


def _merged(record: TimedSeries, times: Times) -> tuple[TimedSeries, Any, Any]:
    """The record with an empty sample at each time, which samples are real, and the times' rows."""
    count = len(record.dt)
    # One more at the very end lets the last sample keep the derivatives of its inputs.
    sample = xp.hstack([np.arange(count), times.sample, count - 1])
    offset = xp.hstack([np.zeros(count), xp.maximum(times.offset, 0.0), 0.0])
    order = xp.lexsort((offset, sample))
    sample, offset, real, place = sample[order], offset[order], order < count, xp.argsort(order)
    ends = xp.where(xp.append(real[1:], True), record.dt[sample], xp.roll(offset, -1))
    # After the record, the inputs keep their last values.
    after = (sample == count - 1) & ~real
    held = (
        record.forcing[sample] * (~after[:, None] | (np.arange(record.degree + 1) == 0))[..., None]
    )
    grid = replace(
        record,
        t=record.t[sample] + offset,
        dt=xp.maximum(ends - offset, 0.0),
        forcing=shifted(held, offset),
        y=record.y[sample],
        seen=record.seen[sample] & real[:, None],
        y_var=None if record.y_var is None else record.y_var[sample] * real[:, None],
        impulses=None if record.impulses is None else record.impulses[sample] * real[:, None],
        since=None if record.since is None else xp.where(real, record.since[sample], offset),
        restarts=None if record.restarts is None else real,
        gross=jax.tree.map(lambda each: each[sample], record.gross),
        first=xp.where(record.first > 0, record.first, offset.max()),
    )
    return grid, real, xp.where(times.offset > 0, place[count:-1], place[times.sample])


def _smoothed(run: Run, record: TimedSeries, trust: Trust | None) -> Belief:
    """The extended smoother: the linear one, on the linearisation that the filter made."""
    Phi = xp.roll(run.Phi, -1, axis=0)
    unused: Any = None
    adjoint = backward_pass(
        run.filtering, Observation(run.rows, unused, unused, record.seen), Phi, trust
    )
    return map_lanes(smoothed)(run.filtering.filtered, map_lanes(propagate_adjoint)(adjoint, Phi))


@partial(jax.jit, static_argnames="steps")
def _ahead(
    problem: Problem, start: State, known: State, real: Any, steps: int
) -> tuple[State, Array]:
    """Each pass carries the belief at every real sample on to the next."""
    flow = problem.dynamics().flow

    def at_sample(state: State, _: None, now: TimeAndInput, row: Any) -> tuple[State, None, State]:
        earlier, restarts = row
        return jax.tree.map(lambda a, b: jnp.where(restarts, a, b), earlier, state), None, state

    def one_further(carry: tuple[State, Array], _: None) -> tuple[Any, None]:
        states, failure = through_record(problem, flow, start, at_sample, (carry[0], real))
        return (states, first_of(carry[1], failure)), None

    return jax.lax.scan(one_further, (known, jnp.zeros((), int)), length=steps)[0]


@jax.jit
def _linearised(
    problem: Problem, x: Array, guess: Array, priors: Array | None
) -> tuple[Linearization, Linearization, Array]:
    """The variables and the outputs at each sample, and the variance of the outputs' errors.

    If the states are tied, `x` lies on a tangent at `priors`, and is first made consistent.
    """
    dynamics, record = problem.dynamics(), problem.record
    flow = dynamics.flow

    def at(x: Array, guess: Array, prior: Any, now: TimeAndInput) -> tuple[Any, Any, Array]:
        R = flow.sensor_noise(x, guess, now)
        tangent = None
        if flow.constraints is not None:
            state = State(Belief(jnp.column_stack([x, np.eye(len(x))]), None), guess)
            state = transported(flow.constraints, prior, state, now)
            mean = project(flow.constraints, state, now, problem.reversible).belief.mean
            x, tangent = mean[:, 0], mean[:, 1:]
        both = [linearise(each, x, guess, now) for each in (flow.variables, flow.outputs)]
        if tangent is not None:
            both = [each._replace(slope=each.slope @ tangent) for each in both]
        return *both, R if R.ndim == 1 else jnp.diag(R)  # pyright: ignore[reportReturnType]

    variables, outputs, noise = jax.vmap(at)(x, guess, priors, problem.instants)
    return variables, outputs, noise + (0.0 if record.y_var is None else record.y_var)


def _combined(weights: Any, variables: Linearization) -> Linearization:
    """`weights @ variables`. A variable that is undefined spoils only the rows that hold it."""
    table = xp.concatenate([variables.value[..., None], variables.slope], axis=-1)
    finite = xp.isfinite(table)
    table = xp.where((weights != 0) @ ~finite, np.nan, weights @ xp.where(finite, table, 0.0))
    return Linearization(table[..., 0], table[..., 1:], variables.algebraic)


def _read(signals: Linearization, belief: Belief, start: Regression | None) -> tuple[Any, Any]:
    """Means and variances. For a signal that the data leave open, they are NaN and infinite."""
    mean, C, _ = signals
    variance = 0 * mean
    if belief.cov is not None:
        variance = variance + xp.maximum(((C @ belief.cov) * C).sum(axis=-1), 0.0)
    if start is None:
        return mean, variance
    loads = C @ belief.mean[..., 1:]
    variance = variance + ((loads @ start.cov_factor) ** 2).sum(axis=-1)
    size = abs(C).max(axis=-1, keepdims=True) * abs(start.null_space).max(axis=0)
    open_ = (abs(loads @ start.null_space) > 1e-9 * size).any(axis=-1)
    return xp.where(open_, np.nan, mean), xp.where(open_, np.inf, variance)
