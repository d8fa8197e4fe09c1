"""What the extended filter is given: functions of the state, and a stretch of time to cross."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from daejax.numerics.kalman.state_space import Belief
from daejax.numerics.taylor import shifted


class Modes(NamedTuple):
    """The branch that each switch of the drift is held on during a step.

    Attributes:
        levels: 0 or 1 for a comparison, and the whole part for a `floor`. NaN holds nothing.
        jitter: Zero. The derivative in it shows how rounding in functions of time moves the drift.
    """

    levels: Float[Array, "*batch switches"]
    jitter: Float[Array, "*batch"]


class TimeAndInput(NamedTuple):
    """A time, with the inputs and a constant 1 there, and then their derivatives.

    With no `modes`, every switch takes the branch that its condition says.
    """

    t: Float[Array, "*batch"]
    forcing: Float[Array, "*batch orders forcing"]
    modes: Modes | None = None

    def after(self, delay: Array) -> "TimeAndInput":
        """A later instant of the same interval."""
        return TimeAndInput(self.t + delay, shifted(self.forcing, delay), self.modes)


Signals = Callable[[Array, Array, TimeAndInput], tuple[Array, Array]]
"""From the state and a guess of the algebraic unknowns, to some signals and those unknowns."""


class Switches(NamedTuple):
    """The places where a drift changes its formula.

    Attributes:
        evaluate: With the arguments of the drift: the drift, the switching functions, and the
            levels that their conditions ask for.
        stairs: Whether each switch acts at every whole value of its function, or only at zero.
        owners: The number, from 1, of the term that holds each switch; 0 if it has none.
    """

    evaluate: Callable[[Array, Array, TimeAndInput], tuple[Array, Array, Array]]
    stairs: Bool[np.ndarray, " switches"]
    owners: Int[np.ndarray, " switches"]


class Constraints(NamedTuple):
    """Equations that the state has to meet, and that its drift keeps if it does.

    Attributes:
        size: How many there are.
        residuals: From the state and the instant. The constraints on positions come before those on
            speeds.
        normals: A column for each constraint: its gradient in the states that are moved to meet it.
            For a constraint on speeds those are the speeds.
        directions: With the arguments of the drift, the columns along which they are moved.
        impulses: The same, along the impulses by which the equations themselves would move them.
        transfer: The state after the steps that the inputs make at a sample; `None` if they cannot
            move it.
        turning: The Jacobian of the `directions` in the state, along a last axis; `None` unless
            those of some states turn as others move, as those of speeds do.
    """

    size: int
    residuals: Callable[[Array, TimeAndInput], Array]
    normals: Callable[[Array, TimeAndInput], Array]
    directions: Callable[[Array, Array, TimeAndInput], Array]
    impulses: Callable[[Array, Array, TimeAndInput], Array]
    transfer: Callable[["State", TimeAndInput], "State"] | None
    turning: Callable[[Array, TimeAndInput], Array] | None


class SDEFunctions(NamedTuple):
    """`x' = drift + noise`, sampled as `y = outputs + e`.

    Attributes:
        intensity: Of the white noise, with the arguments of `drift`.
        R: The covariance of `e`; a vector if its elements are independent.
        variances: What the state adds to that vector, with the arguments of `drift`.
    """

    drift: Signals
    outputs: Signals
    variables: Signals
    intensity: Callable[[Array, Array, TimeAndInput], Array]
    R: Callable[[TimeAndInput], Array]
    switches: Switches | None = None
    constraints: Constraints | None = None
    variances: Callable[[Array, Array, TimeAndInput], Array] | None = None

    def sensor_noise(self, x: Array, guess: Array, now: TimeAndInput) -> Array:
        """`R`, with the part that follows the state."""
        return (
            self.R(now) if self.variances is None else self.R(now) + self.variances(x, guess, now)
        )

    def after_steps(self, state: "State", now: TimeAndInput) -> "State":
        """The state once the inputs have taken their values at a sample."""
        transfer = self.constraints and self.constraints.transfer
        return transfer(state, now) if transfer else state


class State(NamedTuple):
    """A belief, and the algebraic unknowns that were last found.

    The first column of the mean is the state. Any others are sensitivities, which follow the
    linearised dynamics. The covariance is `None` if nothing about the state is random.
    """

    belief: Belief
    algebraic: Float[Array, "*batch unknowns"]

    @property
    def x(self) -> Float[Array, "*batch n"]:
        return self.belief.mean[..., 0]


class Attempt(NamedTuple):
    """One step: where it ends, and estimates of the errors that it made."""

    state: State
    mean_error: Float[Array, " n"]
    cov_error: Float[Array, "n n"] | None


class Linearization(NamedTuple):
    """Signals at a state, their Jacobian by that state, and the algebraic unknowns there."""

    value: Float[Array, "*batch signals"]
    slope: Float[Array, "*batch signals n"]
    algebraic: Float[Array, "*batch unknowns"]


def linearise(signals: Signals, x: Array, guess: Array, now: TimeAndInput) -> Linearization:
    """Evaluate at `x`, solving for the algebraic unknowns from `guess`. They get no gradient."""

    def both(x: Array) -> tuple[Array, tuple[Array, Array]]:
        found = signals(x, guess, now)
        return found[0], found

    slope, (value, algebraic) = jax.jacfwd(both, has_aux=True)(x)
    return Linearization(value, slope, jax.lax.stop_gradient(algebraic))


def fastest_rate(slope: Float[Array, "n n"]) -> Array:
    """About the largest modulus of an eigenvalue. Unlike a norm, no change of units alters it."""
    return jnp.sqrt(abs(slope * slope.T)).sum(axis=1).max()


def moment_table(belief: Belief) -> Float[Array, "n width"]:
    """The columns of the mean, and then those of the covariance."""
    return belief.mean if belief.cov is None else jnp.hstack([belief.mean, belief.cov])


def moment_rates(
    flow: SDEFunctions, table: Array, columns: int, guess: Array, now: TimeAndInput
) -> tuple[Array, Array]:
    """The derivative of a `moment_table`, by `x' = f` and `P' = A P + P A' + W`.

    The mean has so many `columns`. Also returns the algebraic unknowns.
    """
    x = table[:, 0]
    if table.shape[1] == 1:
        drift, algebraic = flow.drift(x, guess, now)
        return drift[:, None], jax.lax.stop_gradient(algebraic)

    def along(column: Array) -> tuple[Array, Array, Array]:
        return jax.jvp(lambda x: flow.drift(x, guess, now), (x,), (column,), has_aux=True)

    drift, moved, algebraic = jax.vmap(along, 1, (None, 1, None))(table[:, 1:])
    algebraic = jax.lax.stop_gradient(algebraic)
    parts = [drift, moved[:, : columns - 1]]
    if table.shape[1] > columns:
        spread = moved[:, columns - 1 :]
        parts.append(spread + spread.T + flow.intensity(x, algebraic, now))
    return jnp.column_stack(parts), algebraic


def attempt_from_tables(end: Array, error: Array, columns: int, algebraic: Array) -> Attempt:
    """A step from the `moment_table` at its end, and the error of that."""
    random = end.shape[1] > columns
    belief = Belief(end[:, :columns], end[:, columns:] if random else None)
    cov_error = abs(error[:, columns:]) if random else None
    return Attempt(State(belief, algebraic), abs(error[:, 0]), cov_error)
