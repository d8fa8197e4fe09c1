"""Searches for a root that rounding, or a singular guess, must not bring to a halt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from daejax.numerics.integrate import events as ev
from daejax.numerics.integrate.newton import find_root
from daejax.numerics.integrate.problem import Switches


def test_a_root_where_the_function_is_all_rounding():
    root = find_root(lambda v: (jnp.exp(v / 0.04) - 1 + v / 100, jnp.full(1, 1e-70)), jnp.zeros(1))
    assert abs(root[0]) < 1e-16


def test_a_tiny_unknown_of_a_curved_function_keeps_its_digits():
    root = find_root(lambda q: (jnp.exp(q / 1e-19), jnp.full(1, 50.0)), jnp.zeros(1))
    assert_allclose(root, 1e-19 * np.log(50), rtol=1e-12)


def test_assigned_unknowns_leave_a_singular_guess_by_their_own_values():
    """The gain divides, so zero is no guess. A current of 1 is none either, for it overflows."""

    def sides(x):
        gain, current = x
        return x, jnp.stack(
            [2 + current, jnp.expm1(-1e5 * (current - 1e-5) * (1 - 2 * current)) / gain]
        )

    gain, current = find_root(sides, jnp.zeros(2), [True, True])
    assert_allclose(current, 1e-5 - np.log1p(2e-5) / 1e5, rtol=1e-8)
    assert gain == pytest.approx(2 + float(current))


@jax.jit
def cut_and_due(functions, rates, noise):
    """For a step of length 1 and a switch that is held above zero."""
    switches = Switches(None, np.array([False]), np.array([0]))
    events = ev.Events.at_start(switches, 1)._replace(levels=jnp.ones(1))
    ends = (
        ev.Probe(None, None, None, value[None], None, rate[None], None, noise[None])
        for value, rate in zip(functions, rates, strict=True)
    )
    return ev.look_for_root(events, switches, *ends, jnp.ones(()), ev.Scales(1.0, 1e-9, 1.0))


@pytest.mark.parametrize(
    ("functions", "rates", "noise", "cut", "due"),
    [
        ([1.0, -3.0], [-4.0, -4.0], 1e-15, 0.25, 0),
        ([1.0, -3.0], [0.0, 0.0], 0.0, 0.25, 0),  # In a branch that is not taken.
        ([0.0, -1e-18], [0.0, 0.0], 0.0, np.inf, 0),  # There, resting on its root.
        ([-0.9e-15, -0.9e-15], [-1e-18, -1e-18], 1e-15, np.inf, -1),  # Too short to move it.
    ],
)
def test_the_search_for_a_switch_makes_progress(functions, rates, noise, cut, due):
    found = cut_and_due(*map(np.array, (functions, rates, noise)))
    assert_allclose(np.hstack(found), [cut, due], atol=1e-3)
