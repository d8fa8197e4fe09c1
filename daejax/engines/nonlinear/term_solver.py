"""The values of the nonlinear terms of a model from equations, at a state."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from daejax.engines.nonlinear.coefficients import Coefficients
from daejax.model.reduction.tearing import Tearing
from daejax.model.standard import Readout
from daejax.numerics.integrate.newton import find_root
from daejax.numerics.integrate.problem import TimeAndInput
from daejax.numerics.integrate.switching_functions import Source, Switched, SwitchedFunction


class Solution(NamedTuple):
    """What drives the linear part at a state.

    Attributes:
        forcing: The inputs, the tear variables and a constant 1, and then their derivatives.
        algebraic: What Newton's method found.
        switches: Gives the switching functions there, and the levels that they ask for.
    """

    forcing: Float[Array, "orders forcing"]
    algebraic: Float[Array, " unknowns"]
    switches: Callable[[], tuple[Array, Array]]


class TermSolver:
    """Finds the tear variables, explicitly where it can and by Newton's method elsewhere.

    Args:
        inputs: How many the model has.
        held: What they change with between two samples.

    Attributes:
        driving: A mask of the terms that are followed between the samples.
        stairs, owners: Those of the `Switches` of the terms that drive the state.
    """

    def __init__(
        self, coefficients: Coefficients, tearing: Tearing, inputs: int, held: Source
    ) -> None:
        assert coefficients.linear is not None and coefficients.terms is not None
        self.linear, self.values = coefficients.linear, coefficients.values
        self.terms, self.tearing, self.inputs = coefficients.terms.each, tearing, inputs
        self.outputs, self.orders = len(self.linear.R), tearing.orders()
        reaches = tearing.structure.outputs, tearing.structure.variables
        self.order = int(max(np.max(reach.inputs, initial=0) for reach in reaches))
        self.driving = self.needed_by(np.array([term.drives for term in self.terms], bool))
        self.functions = [self._switched(k, held) for k in range(len(self.terms))]
        counts = [len(each.stairs) for each in self.functions]
        self.first_switch = np.cumsum([0, *counts])
        self.stairs = np.array([flag for each in self.functions for flag in each.stairs], bool)
        self.owners = np.repeat(np.arange(1, len(counts) + 1), np.array(counts, int))

    def needed_by(self, terms: np.ndarray) -> np.ndarray:
        """A mask of these terms and of those that they need.

        The terms of Newton's method always count, so that it stays on one of several roots.
        """
        needed = terms.copy()
        needed[list(self.tearing.solved)] = True
        for k in (*self.tearing.solved, *reversed(self.tearing.explicit)):
            needed |= needed[k] & (self.orders[self._rows(k), self.inputs :] >= 0).any(axis=0)
        return needed

    def _rows(self, k: int) -> list[int]:
        """The signals that a term needs: its arguments, and for Newton's method its value."""
        value = [len(self.orders) - len(self.terms) + k] * (k in self.tearing.solved)
        return [self.outputs + j for j in self.terms[k].arguments] + value

    def _switched(self, k: int, held: Source) -> SwitchedFunction:
        term = self.terms[k]

        def function(u: Array, t: Array, *arguments: Array) -> Array:
            return term(dict(zip(term.arguments, arguments, strict=True)), u, t, self.values)

        own = [each if held else each & ~Source.INPUT for each in term.sources]
        sources = [each if self.driving[k] else Source.NONE for each in (held, Source.TIME, *own)]
        examples = [np.ones(self.inputs + 1), *[np.ones(())] * (1 + len(own))]
        return SwitchedFunction(function, examples, sources)

    def solve(
        self,
        x: Array,
        guess: Array,
        now: TimeAndInput,
        wanted: np.ndarray,
        noise: Array | None = None,
    ) -> Solution:
        """Solve at `x`, with the white noises at zero or at `noise`. It is NaN if there is no root.

        The terms that are not `wanted` stay zero, so they may be undefined.
        """
        readout, m, solved = self.linear.signals, self.inputs, self.tearing.solved
        known = self._known(now, wanted)
        rows = [i for k in np.flatnonzero(wanted).tolist() for i in self._rows(k)]
        low, high = min(rows, default=0), max(rows, default=-1) + 1
        part = Readout(readout.C[low:high], readout.D[:, low:high])
        read = read_signals if wanted is self.driving else read_where_defined
        base = read(part, self.orders[low:high], x, known)
        if noise is not None and self.linear.white is not None:
            base += (self.linear.white[low:high] * noise).sum(axis=1)

        def signal(i: int, torn: dict[int, Array]) -> Array:
            needed = (k for k in torn if self.orders[i, m + k] >= 0)
            return sum((readout.D[0, i, m + k] * torn[k] for k in needed), base[i - low])

        def evaluate(k: int, torn: dict[int, Array]) -> Switched:
            arguments = [signal(self.outputs + j, torn) for j in self.terms[k].arguments]
            return self._evaluate(k, arguments, now)

        def tear_variables(algebraic: Array) -> dict[int, Array]:
            torn = dict(zip(solved, algebraic, strict=True))
            for k in filter(wanted.__getitem__, self.tearing.explicit):
                torn[k] = evaluate(k, torn).value
            return torn

        first = len(self.orders) - len(self.terms)

        def sides(algebraic: Array) -> tuple[Array, Array]:
            torn = tear_variables(algebraic)
            asked = jnp.stack([signal(first + k, torn) for k in solved])
            return asked, jnp.stack([evaluate(k, torn).value for k in solved])

        assigned = [self.tearing.tear_variables[k] == first + k for k in solved]
        algebraic = find_root(sides, guess, assigned) if solved else guess
        torn = tear_variables(algebraic)

        def switches() -> tuple[Array, Array]:
            every = [evaluate(k, torn) for k, each in enumerate(self.functions) if each.stairs]
            return jnp.hstack([e.functions for e in every]), jnp.hstack([e.levels for e in every])

        row = jnp.stack([torn.get(j - m, known[0, j]) for j in range(known.shape[1])])
        return Solution(jnp.concatenate([row[None], known[1:]]), algebraic, switches)

    def _evaluate(self, k: int, arguments: list[Array], now: TimeAndInput) -> Switched:
        modes = now.modes and now.modes._replace(levels=now.modes.levels[self.first_switch[k] :])
        return self.functions[k]([now.forcing[0], now.t, *arguments], modes)

    def _known(self, now: TimeAndInput, wanted: np.ndarray) -> Array:
        """The forcing and its derivatives, with zero for each tear variable that has arguments."""

        def at(then: TimeAndInput) -> Array:
            torn = [
                self._evaluate(k, [], then).value if wanted[k] and not term.arguments else 0.0
                for k, term in enumerate(self.terms)
            ]
            return jnp.hstack([then.forcing[0, :-1], *torn, 1.0])

        derivative, rows = lambda delay: at(now.after(delay)), [at(now)]
        for _ in range(self.order):
            derivative = jax.jacfwd(derivative)
            rows.append(derivative(jnp.zeros(())))
        return jnp.stack(rows)


def read_signals(readout: Readout, orders: np.ndarray, x: Array, forcing: Array) -> Array:
    """`C x + sum_j D[j] f^(j)`, up to the highest derivative that `orders` has."""
    count = max(orders.max(initial=0), 0) + 1
    matrix = jnp.hstack([readout.C, *readout.D[:count]])
    return (matrix * jnp.hstack([x[: readout.C.shape[1]], *forcing[:count]])).sum(axis=1)


def read_where_defined(readout: Readout, orders: np.ndarray, x: Array, forcing: Array) -> Array:
    """The same, where a term that is undefined spoils only the signals that hold it."""
    count = max(orders.max(initial=0), 0) + 1
    shows, forcing = np.pad(orders >= 0, [(0, 0), (0, 1)]), forcing[:count, None]
    direct = readout.D[:count] * jnp.where(shows | jnp.isfinite(forcing), forcing, 0.0)
    return (readout.C * x[: readout.C.shape[1]]).sum(axis=1) + direct.sum(axis=(0, 2))
