"""Finding where a switch acts within a step, and carrying derivatives and covariances across.

A step holds every switch on one branch, so its drift is smooth. The distances to the ends of the
branches, the guards, are interpolated over the step. If one turns negative, the step is cut to end
just past that root. A few further steps of Newton's length `-guard / rate` then end on it. Their
lengths carry derivatives, so the time of the event does, to any order. There the switch flips, and
the covariance passes through the saltation matrix `I + (f+ - f-) c_x / (c_x f- + c_t)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from daejax.numerics.integrate.problem import Modes, State, Switches, TimeAndInput
from daejax.numerics.kalman.state_space import Belief
from daejax.numerics.small_matrices import congruence, outer, product

_EPS = np.finfo(float).eps
# A root counts as reached in this last share of a step. So many Newton steps then end on it.
_WINDOW, _NEWTON_STEPS = 0.02, 4
# A root is bracketed on a grid of this many cells, that many times over.
_CELLS, _ZOOMS = 16, 3
# With more flips than this at one instant, over two for each switch, a switch chatters.
_FLIPS = 20
_SIDES = np.array([[-1.0], [1.0]])


class Probe(NamedTuple):
    """The drift and the switching functions at a point, with their slopes in the state.

    Attributes:
        jitter: How far relative errors of 1 in functions of time would move the drift.
        rates: Of the switching functions, along the flow.
        levels: Those that the conditions ask for.
        noise: The rounding in the switching functions.
    """

    drift: Float[Array, " n"]
    slope: Float[Array, "n n"]
    jitter: Float[Array, " n"]
    functions: Float[Array, " switches"]
    normals: Float[Array, "switches n"]
    rates: Float[Array, " switches"]
    levels: Float[Array, " switches"]
    noise: Float[Array, " switches"]


class Events(NamedTuple):
    """What the search for events remembers from one attempt to the next.

    Attributes:
        levels: The branches that are held. A NaN takes the branch of its condition.
        thawed: Whether to hold nothing, because a held branch is undefined past its end.
        unsettled: Whether a jump may have left some level wrong: a sample, or a flip.
        cut: The longest next step, to end at a root.
        due: For each switch that has reached a root, the change of its level.
        newton_steps: How many are left before the first of these flips.
        slack: For a switch that has just flipped, the guard below which it is still on its root.
        before, normal: `f-` and `c_x / (c_x f- + c_t)`, until the saltation is applied.
        flips, flipped_at: How many there were at the latest instant that had any, and its time.
    """

    levels: Float[Array, " switches"]
    thawed: Array
    unsettled: Array
    cut: Array
    due: Float[Array, " switches"]
    newton_steps: Int[Array, ""]
    slack: Float[Array, " switches"]
    before: Float[Array, " n"]
    normal: Float[Array, " n"]
    flips: Int[Array, ""]
    flipped_at: Array

    @staticmethod
    def at_start(switches: Switches, states: int) -> "Events":
        each, no, zero = jnp.zeros(len(switches.stairs)), jnp.array(False), jnp.zeros((), int)
        x, never = jnp.zeros(states), jnp.full((), np.inf, float)
        return Events(each + np.nan, no, no, never, each, zero, each - 1, x, x, zero, never)

    @property
    def homing(self) -> Array:
        """Whether the next step is one of Newton's."""
        return (self.due != 0).any()

    @property
    def chatters(self) -> Array:
        return self.flips > _FLIPS + 2 * len(self.levels)

    def hold(self, now: TimeAndInput) -> TimeAndInput:
        """The instant with the branches that a step from it holds."""
        return now._replace(modes=Modes(jnp.where(self.thawed, np.nan, self.levels), jnp.zeros(())))

    def after_jump(self) -> "Events":
        """For a state or an input that has jumped."""
        return self._replace(unsettled=jnp.array(True), slack=jnp.full_like(self.slack, -1.0))


def probe(switches: Switches, state: State, now: TimeAndInput) -> Probe:
    """Evaluate at a state, with the branches that `now` holds."""
    x, n = state.x, len(state.x)
    assert now.modes is not None
    levels = now.modes.levels

    def evaluate(shift: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        then = now.after(shift[n])._replace(modes=Modes(levels, shift[n + 1]))
        found = switches.evaluate(x + shift[:n], state.algebraic, then)
        return found[:2], found

    (slopes, normals), (drift, functions, wanted) = jax.jacfwd(evaluate, has_aux=True)(
        jnp.zeros(n + 2)
    )
    rates = (normals[:, :n] * drift).sum(axis=1) + normals[:, n]
    noise = 100 * _EPS * (abs(normals[:, :n] * x).sum(axis=1) + abs(normals[:, n + 1]))
    slopes, noise = jax.lax.stop_gradient((slopes, noise))
    return Probe(
        drift, slopes[:, :n], abs(slopes[:, -1]), functions, normals[:, :n], rates, wanted, noise
    )


def resolution(t: Array, step: Array) -> Array:
    """Times closer than this are one instant, where steps are about this long."""
    return jax.lax.stop_gradient(jnp.maximum(1e-9 * step, 8 * _EPS * abs(t)))


def settle(events: Events, switches: Switches, here: Probe, instant: Array) -> tuple[Events, Array]:
    """The levels for a step from here, and whether `here` was found with wrong ones.

    A switch on its root keeps its level, whatever rounding says. So its event counts exactly once.
    """
    here = jax.lax.stop_gradient(here)
    levels = jnp.where(jnp.isnan(events.levels), here.levels, events.levels)
    distance = abs(_guards(switches, levels, here.functions)).min(axis=0)
    on_root = (distance <= abs(here.rates) * instant + here.noise) & (here.rates != 0)
    on_root |= distance <= events.slack
    wrong = ((abs(here.levels - levels) > 0) & ~on_root).any() | ~jnp.isfinite(here.drift).all()
    stale = events.unsettled & ~events.homing & wrong
    levels = jnp.where(stale & ~on_root, np.nan, levels)
    return events._replace(levels=levels, unsettled=events.unsettled & events.homing), stale


def saltation(events: Events, state: State, here: Probe, ready: Array) -> tuple[Events, State]:
    """Pass the covariance and the sensitivities through the last event, once it is `ready`."""
    mean, cov = state.belief
    if cov is None and mean.shape[1] == 1:
        return events, state
    jump = jnp.where(ready & jnp.isfinite(here.drift), here.drift - events.before, 0.0)
    matrix = np.eye(len(mean)) + outer(jump, events.normal)
    belief = Belief(
        jnp.hstack([mean[:, :1], product(matrix, mean[:, 1:])]),
        None if cov is None else congruence(matrix, cov),
    )
    normal = jnp.where(ready, 0.0, events.normal)
    return events._replace(normal=normal), State(belief, state.algebraic)


def newton_step(events: Events, here: Probe, switches: Switches, scales: "Scales") -> Array:
    """The length of the step to the root that is due, with its derivatives."""
    j = jnp.argmax(events.due != 0)
    root = jnp.where(jnp.asarray(switches.stairs)[j], events.levels[j] + (events.due[j] > 0), 0.0)
    rate, gap = jax.lax.stop_gradient(here.rates[j]), root - here.functions[j]
    usable = events.homing & (abs(gap) < 2.5 * _WINDOW * scales.step * abs(rate))
    length = jnp.where(usable, gap, 0.0) / jnp.where(usable, rate, 1.0)
    # Past the root a thawed drift is that of the wrong branch. And backwards, fast modes grow.
    plain = jax.lax.stop_gradient(length)
    return length - plain + jnp.maximum(plain - events.thawed * scales.instant, -1 / scales.rate)


class Scales(NamedTuple):
    """The usual length of a step, its `resolution`, and the fastest rate of the drift."""

    step: Array
    instant: Array
    rate: Array


def look_for_root(
    events: Events, switches: Switches, start: Probe, end: Probe, h: Array, scales: Scales
) -> tuple[Array, Array]:
    """For an accurate step: its length if cut at the first root, and the changes that are due.

    The length is infinite if the step stands, because it has no root or ends just past the first.
    """
    (g0, r0), (g1, r1) = (
        (_guards(switches, events.levels, each.functions), -_SIDES * each.rates)
        for each in (start, end)
    )
    floor = jnp.minimum(g0, -start.noise)
    # In a branch that is not taken a guard has no rate. If it rests on its root, it may cross by
    # rounding at no time that could be found. `settle` mends its level once it matters.
    idle = (r0 == 0) & (r1 == 0)
    g1 = jnp.where(idle & (g0 <= 0), g0, g1)
    # A step that is cut at the floor may be too short to move the state, so half way down counts.
    crossed = (g1 < floor) | ((g1 < floor / 2) & (r1 < 0))
    # Such a guard is taken as straight, and so is one with no finite rate, as under a root at zero.
    bend0, bend1 = (jnp.where(jnp.isfinite(r) & ~idle, h * r - (g1 - g0), 0.0) for r in (r0, r1))
    low, width, found = jnp.zeros(()), 1.0, crossed.any()
    for zoom in range(_ZOOMS):
        width /= _CELLS
        s = (low + width * np.arange(1, _CELLS + 1))[:, None, None]
        cubic = (g0 - floor) + s * (g1 - g0) + s * (1 - s) * ((1 - s) * bend0 - s * bend1)
        below = (cubic < 0).any(axis=(1, 2))
        found = found | below.any() if zoom == 0 else found
        low += width * jnp.where(below.any(), jnp.argmax(below), _CELLS - 1)

    brief = h <= 2 * scales.instant
    reached = crossed.any() & (
        brief | ((1 - low) * h <= jnp.minimum(_WINDOW * h, 0.2 / scales.rate))
    )
    length = jnp.minimum(low + width, 0.99) * h
    # A stiff model cannot step back far, so it closes in from before the root.
    length *= jnp.where(length * scales.rate < 5, 1.0, 0.95)
    cut = jnp.where(found & ~reached & ~brief, jnp.maximum(length, scales.instant), np.inf)

    ago = jnp.where(r1 < 0, g1 / r1, jnp.where(crossed, 0.0, -np.inf))
    ago = jnp.where(jnp.isnan(ago), -np.inf, ago)
    first = jnp.where(crossed, ago, -np.inf).max()
    due = reached & (abs(ago - first) <= scales.instant)
    return cut, (due * _SIDES).sum(axis=0)


def flip(events: Events, switches: Switches, here: Probe, elapsed: Array, scales: Scales) -> Events:
    """After one of Newton's steps from `here`. The last of them changes the level."""
    j = jnp.argmax(events.due != 0)
    done = events.homing & (events.newton_steps + 1 >= _NEWTON_STEPS)
    mine = done & (np.arange(len(events.due)) == j)
    plain = jax.lax.stop_gradient(here)
    distance = abs(_guards(switches, events.levels, plain.functions)).min(axis=0)
    slack = 2 * (distance + abs(plain.rates) * scales.instant + plain.noise)
    first = done & (events.normal == 0).all() & (abs(plain.rates[j]) > 0)
    normal = jnp.where(first, here.normals[j], 0.0) / jnp.where(first, here.rates[j], 1.0)
    again = abs(elapsed - events.flipped_at) <= 100 * scales.instant
    return events._replace(
        levels=events.levels + mine * events.due,
        thawed=events.thawed & ~done,
        unsettled=events.unsettled | done,
        due=jnp.where(mine, 0.0, events.due),
        newton_steps=jnp.where(done, 0, events.newton_steps + events.homing),
        slack=jnp.where(mine, slack, events.slack),
        before=jnp.where(first, here.drift, events.before),
        normal=events.normal + normal,
        flips=jnp.where(done, again * events.flips + 1, events.flips),
        flipped_at=jnp.where(done & ~again, jax.lax.stop_gradient(elapsed), events.flipped_at),
    )


def _guards(switches: Switches, levels: Array, functions: Array) -> Float[Array, "2 switches"]:
    """How far each switching function is above the lower end of its branch, and below the upper."""
    lower = jnp.where(switches.stairs, levels, jnp.where(levels > 0, 0.0, -np.inf))
    upper = jnp.where(switches.stairs, levels + 1, jnp.where(levels > 0, np.inf, 0.0))
    return jnp.stack([functions - lower, upper - functions]) + 0 * levels
