"""Where an integration stops: at the rows of a record, and at the knots of its delayed inputs.

At a stop, impulses move the state. After a row, the integrals for the averages start again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from daejax.engines.base import Times
from daejax.engines.dead_time import DelayedInput, delayed_inputs, with_delayed
from daejax.engines.nonlinear.dynamics import Problem
from daejax.failure import Failure, highest_code
from daejax.numerics.integrate.loop import TimeGrid, Visit, integrate
from daejax.numerics.integrate.problem import SDEFunctions, State, TimeAndInput, linearise
from daejax.numerics.integrate.projection import moved
from daejax.numerics.taylor import shifted

# A knot on a row is kept this share of the interval away, so that its time has a derivative.
_APART = 1e-11
# An impulse has a meaning if its gain is the same, to this share, before and after it.
_SAME = 1e-8


class Stop(NamedTuple):
    """What happens at a stop. `None` stands for what the model and the record do not have.

    Attributes:
        is_row: Whether it is a row of the record.
        impulses: Their areas, for each column of the forcing.
        restarts: Whether the averages start again.
    """

    is_row: Bool[Array, "*stops"] | None
    impulses: Float[Array, "*stops forcing"] | None
    restarts: Bool[Array, "*stops"] | None


class Stops(NamedTuple):
    """All the stops, in order.

    Attributes:
        rows: For each stop, the row at or before it.
        places: For each row, its stop.
    """

    grid: TimeGrid
    each: Stop
    rows: Int[Array, " stops"] | slice
    places: Int[Array, " samples"] | slice


def stops_of(problem: Problem) -> Stops:
    """The stops of a problem's record. Their times have derivatives in the dead times."""
    record, instants, impulses = problem.record, problem.instants, problem.record.impulses
    if impulses is not None:
        impulses = jnp.pad(impulses, [(0, 0), (0, instants.forcing.shape[-1] - impulses.shape[1])])
    grid = TimeGrid(instants, jnp.asarray(record.dt), jnp.asarray(record.first))
    plain = Stops(grid, Stop(None, impulses, record.restarts), slice(None), slice(None))
    delayed = delayed_inputs(problem.model, problem.coefficients.values, record)
    return _with_knots(problem, plain, delayed) if delayed else plain


def _with_knots(problem: Problem, plain: Stops, delayed: list[DelayedInput]) -> Stops:
    (instants, dt, first), count = plain.grid, len(plain.grid.dt)
    own = jnp.arange(count), jnp.zeros(count)
    row, since = (
        jnp.concatenate(each) for each in zip(own, *(d.arrivals() for d in delayed), strict=True)
    )
    kind, knot = np.divmod(np.arange(len(row)), count)
    order = jnp.lexsort((knot, kind == 0, -jax.lax.stop_gradient(since), row))
    row, since, kind, knot = (jnp.asarray(each)[order] for each in (row, since, kind, knot))

    is_row, inside = kind == 0, (kind > 0) & (row > 0) & (row < count)
    sample = jnp.where(is_row, row, jnp.maximum(row - 1, 0))
    times = Times(sample, jnp.where(inside, dt[sample] - since, 0.0))
    goes_on = jnp.append(sample[1:] == sample[:-1], False)
    lengths = jnp.where(goes_on, jnp.roll(times.offset, -1), dt[sample]) - times.offset
    least = _APART * dt[sample] * (row > 0)
    lengths += jax.lax.stop_gradient(jnp.maximum(least - lengths, 0.0))

    columns = [each.at(times, jnp.cumsum(kind == j) - 1) for j, each in enumerate(delayed, 1)]
    forcing = with_delayed(problem.model, shifted(instants.forcing[sample], times.offset), columns)
    impulses, restarts = plain.each[1:]
    if impulses is not None:
        impulses = impulses[sample] * is_row[:, None]
        for j, each in enumerate(delayed):
            if each.impulses is not None:
                areas = jnp.where((kind == j + 1) & (row < count), each.impulses[knot], 0.0)
                impulses = impulses.at[:, len(problem.model.inputs) + j].set(areas)
    return Stops(
        TimeGrid(TimeAndInput(instants.t[sample] + times.offset, forcing), lengths, first),
        Stop(
            is_row, impulses, None if restarts is None else jnp.asarray(restarts)[sample] & is_row
        ),
        sample,
        jnp.argsort(order)[:count],
    )


def through_record(
    problem: Problem,
    flow: SDEFunctions,
    start: State,
    at_sample: Visit,
    table: Any,
    memory: Any = None,
) -> tuple[Any, Array]:
    """`integrate` over a problem's record, with `at_sample` and the `table` for its rows alone."""
    stops, averages = stops_of(problem), problem.model.instruments.averages
    if all(each is None for each in stops.each):
        return integrate(flow, problem.stepper, stops.grid, start, at_sample, table, memory)

    def visit(state: State, memory: Any, now: TimeAndInput, row: Any) -> tuple[State, Any, Any]:
        own, stop = row
        state, ambiguous = struck(flow, state, now, stop)
        *after, report = at_sample(state, memory, now, own)
        if stop.is_row is not None:
            after = jax.tree.map(lambda a, b: jnp.where(stop.is_row, a, b), after, [state, memory])
        return restarted(after[0], stop, averages), after[1], (report, 1.0 * ambiguous)

    table = jax.tree.map(lambda x: jnp.asarray(x)[stops.rows], table), stops.each
    (reports, ambiguous), failure = integrate(
        flow, problem.stepper, stops.grid, start, visit, table, memory
    )
    return jax.tree.map(lambda x: x[stops.places], reports), with_ambiguous(failure, ambiguous)


def struck(flow: SDEFunctions, state: State, now: TimeAndInput, stop: Stop) -> tuple[State, Array]:
    """The state after the impulses of a stop, and whether their result depends on their shape."""
    if (areas := stop.impulses) is None:
        return state, jnp.array(False)
    direction = jnp.zeros(now.forcing.shape).at[0].set(areas)

    def jump(x: Array, guess: Array, now: TimeAndInput) -> tuple[Array, Array]:
        def drift(forcing: Array) -> Array:
            return flow.drift(x, guess, now._replace(forcing=forcing))[0]

        return jnp.where(areas.any(), jax.jvp(drift, (now.forcing,), (direction,))[1], 0.0), guess

    step, slope, _ = linearise(jump, state.x, state.algebraic, now)
    higher = now._replace(forcing=now.forcing + direction)
    before, after = jax.lax.stop_gradient((step, jump(state.x + step, state.algebraic, higher)[0]))
    allowed = _SAME * (abs(before) + abs(after) + 1e-4 * abs(before).max())
    ambiguous = (abs(after - before) > allowed).any()
    return moved(state, state.x + step, jnp.eye(len(step)) + slope), ambiguous


def restarted(state: State, stop: Stop, averages: int) -> State:
    """The state with its last `averages` elements at zero, if they start again at this stop."""
    if stop.restarts is None:
        return state
    mean, cov = state.belief
    kept = ~stop.restarts | (np.arange(len(mean)) < len(mean) - averages)
    cov = None if cov is None else cov * (kept & kept[:, None])
    return state._replace(belief=state.belief._make((mean * kept[:, None], cov)))


def with_ambiguous(failure: Array, ambiguous: Array) -> Array:
    """The failure of an integration, or else that of an impulse at any of its stops."""
    return jnp.where(failure != 0, failure, highest_code({Failure.IMPULSE: (ambiguous > 0).any()}))
