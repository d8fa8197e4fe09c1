"""Inputs that act a dead time after their samples, with derivatives in that time.

A held input is a polynomial between its samples, its knots. So is the delayed input, whose knots
arrive between the rows of the record.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from daejax.engines.base import Times
from daejax.engines.prepare import PreparedSeries
from daejax.model.model import Model, Values
from daejax.numerics.arrays import Matrix, scatter_add, stop_gradient
from daejax.numerics.backend import xp
from daejax.numerics.discretize.time_invariant import LinearSDE, many_steps
from daejax.numerics.taylor import shifted


class DelayedInput(NamedTuple):
    """One input of a record, `lag` later.

    Attributes:
        pieces: Its derivatives at each knot, before the delay.
        impulses: The area of the impulse at each knot, or `None`.
    """

    t: Float[Matrix, " samples"]
    pieces: Float[Matrix, "samples orders 1"]
    impulses: Float[Matrix, " samples"] | None
    lag: Any

    @staticmethod
    def of(record: PreparedSeries, column: int, lag: Any) -> "DelayedInput":
        impulses = xp.asarray(record.impulses)[:, column] if column in record.impulsive else None
        pieces = xp.asarray(record.forcing)[..., column : column + 1]
        return DelayedInput(xp.asarray(record.t), pieces, impulses, lag)

    @property
    def _rounding(self) -> Matrix:
        return 4 * np.finfo(float).eps * abs(stop_gradient(self.t)).max()

    def latest_knot(self, times: Times) -> Int[Matrix, " times"]:
        """The last knot that has arrived at each time, or -1. A tie counts as arrived."""
        t, offset, lag = stop_gradient((self.t, times.offset, self.lag))
        found = xp.searchsorted(t, t[times.sample] + offset - lag + self._rounding, side="right")
        return xp.minimum(found - 1, times.sample)

    def since(self, knot: Matrix, times: Times) -> Float[Matrix, " times"]:
        """How long before each time its `knot` arrived."""
        elapsed = self.t[times.sample] - self.t[knot] + times.offset - self.lag
        return elapsed - xp.minimum(stop_gradient(elapsed), 0.0)

    def at(self, times: Times, knot: Any = None) -> Float[Matrix, "times orders 1"]:
        """The derivatives from the right. Outside the record the input keeps its nearest value."""
        knot = self.latest_knot(times) if knot is None else knot
        index = xp.maximum(knot, 0)
        outside = (knot < 0) | (knot == len(self.t) - 1)
        kept = ~outside[:, None] | (np.arange(self.pieces.shape[1]) == 0)
        return shifted(self.pieces[index] * kept[..., None], self.since(index, times))

    def changes(self) -> Float[Matrix, "samples orders"]:
        """What each knot adds to the derivatives that the piece before it would have there."""
        level = self.pieces * (np.arange(self.pieces.shape[1]) == 0)[:, None]
        before = xp.concatenate([level[:1], shifted(self.pieces[:-1], xp.diff(self.t))])
        return (xp.concatenate([self.pieces[:-1], level[-1:]]) - before)[..., 0]

    def arrivals(self) -> tuple[Int[Matrix, " samples"], Float[Matrix, " samples"]]:
        """For each knot, the first row at which it has arrived, and how long before that row.

        The row is the length of the record, and the time zero, for a knot that comes too late.
        """
        count = len(self.t)
        rows = xp.searchsorted(self.latest_knot(each_row(count)), xp.arange(count))
        since = self.since(xp.arange(count), Times(xp.minimum(rows, count - 1), xp.zeros(count)))
        return rows, xp.where(rows < count, since, 0.0)

    def responses(self, A: Matrix, b: Matrix, knots: Matrix, since: Matrix) -> Matrix:
        """What each of the `knots` has added to the state of `x' = A x + b u`, so long after it."""
        dynamics = LinearSDE(A, b[:, None], xp.zeros(A.shape))
        Phi, Gamma, _ = many_steps(dynamics, since, self.pieces.shape[1] - 1)
        if self.impulses is not None:
            return (Phi * b).sum(axis=-1) * self.impulses[knots][:, None]
        return (Gamma * self.changes()[knots][:, None]).sum(axis=-1)

    def jumps(self, A: Matrix, b: Matrix) -> Float[Matrix, "samples states"]:
        """For each row, the `responses` of the knots that arrived since the row before."""
        (rows, since), count = self.arrivals(), len(self.t)
        responses = self.responses(A, b, xp.arange(count), since)
        return scatter_add(np.zeros((len(A), count + 1)), rows, responses.T).T[:-1]


def each_row(count: int) -> Times:
    """The times of the rows themselves."""
    return Times(xp.arange(count), xp.zeros(count))


def delayed_inputs(model: Model, values: Values, record: PreparedSeries) -> list[DelayedInput]:
    """Each `delay(u, lag)` of a model, in the order of its columns."""
    if not (columns := model.instruments.delayed):
        return []
    lags = model.instruments.lags(values)
    return [DelayedInput.of(record, column, lags[j]) for j, column in enumerate(columns)]


def forcing_at(
    model: Model, values: Values, record: PreparedSeries, times: Times | None = None
) -> Float[Matrix, "times orders forcing"]:
    """The forcing with its dead times, at the rows or at `times`. After the end it is level."""
    forcing = record.forcing if times is None else shifted(held(record, times), times.offset)
    if not model.instruments.delayed:
        return forcing
    times = times or each_row(len(record.dt))
    return with_delayed(
        model, forcing, [e.at(times) for e in delayed_inputs(model, values, record)]
    )


def held(record: PreparedSeries, times: Times) -> Float[Matrix, "times orders forcing"]:
    """The forcing, with no dead time, at the sample before each time."""
    after = (times.sample == len(record.dt) - 1) & (times.offset > 0)
    kept = ~after[:, None] | (np.arange(record.degree + 1) == 0)
    return xp.asarray(record.forcing)[times.sample] * kept[..., None]


def with_delayed(model: Model, forcing: Matrix, columns: list[Matrix]) -> Matrix:
    """`forcing` with these derivatives in the columns of the model's delayed inputs."""
    first = len(model.inputs)
    return xp.concatenate(
        [forcing[..., :first], *columns, forcing[..., first + len(columns) :]], -1
    )
