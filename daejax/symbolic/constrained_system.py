"""The `system` of a model whose nonlinear or time-varying constraints must be differentiated."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from daejax.errors import ModelError, listing
from daejax.model.reduction.higher_index import HigherIndex, NoiseOrder
from daejax.model.reduction.tearing import ConstrainedDAE
from daejax.symbolic.coefficients import scalars
from daejax.symbolic.expressions import TIME, Expr, derivative_of, evaluate
from daejax.symbolic.first_order import spelling_of
from daejax.symbolic.flat import ByVariable, FlatModel
from daejax.symbolic.index_checks import SystemJacobian, input_steps
from daejax.symbolic.index_reduction import ReducedEquations, Signature, reduce_index
from daejax.symbolic.lower import EquationSystem

# A constraint holds if it is off by less than this share of what its coordinates contribute.
_HOLDS = 1e-7


class ConstrainedSystem(EquationSystem):
    """An `EquationSystem` with its index reduced.

    Its value for some parameters gives the structure. The filter takes the `equations`.

    Args:
        values: Of the parameters. The checks are made at these and near them.
        known: The parameters that are not estimated.

    Attributes:
        parameters: The names of the scalars that the model holds.
        zeros: Those of them that are known to be zero, and change the structure by that.

    Raises:
        ModelError: If the structure misleads, or a switch would be differentiated.
    """

    condenses = False

    def __init__(
        self,
        flat: FlatModel,
        values: Mapping[str, np.ndarray],
        known: Collection[str],
        chosen: tuple[int, ...] = (),
    ) -> None:
        super().__init__(flat, chosen)
        self._arguments = values, known
        self.parameters = tuple(sorted({n for _, n in flat.mentions()} - flat.signals - {TIME}))
        self._values: dict[str, Any] = {
            str(name): value if np.ndim(value) else float(value)
            for name, value in scalars(self.parameters, values).items()
        }
        vanishing = {n for n, value in self._values.items() if not np.ndim(value) and value == 0}
        fixed = {name for name in vanishing if {name, name.rpartition("[")[0]} & set(known)}
        try:
            self.zeros, self.signature = self._regular_signature(fixed)
            equations = reduce_index(self.signature, vanishing)
            if equations is None:
                raise ModelError(_misleads(self.signature, []))
            steps = input_steps(self._jacobian(self.signature, self.zeros), equations)
        except RecursionError:
            raise ModelError(
                "The constraints of this model form too long a chain to be differentiated. Split "
                "the model, or choose coordinates that meet some of them, such as angles."
            ) from None
        self.equations: ReducedEquations = equations
        self.zeros |= self._silencing(fixed)
        pairs = zip(self.signature.places, self.signature.c, strict=True)
        differentiated = tuple((str(place), count) for place, count in pairs if count)
        self.facts = HigherIndex(
            equations.n_states, equations.coordinates, steps, self._noise_orders(), differentiated
        )
        self._choices = self.zeros, frozenset(vanishing), self.facts

    __hash__ = EquationSystem.__hash__

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, ConstrainedSystem) and self._choices == other._choices
        return alike and super().__eq__(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return ConstrainedSystem, (self.flat, *self._arguments, self.chosen)

    def __call__(self, params: Mapping[str, Any]) -> ConstrainedDAE:
        return ConstrainedDAE.of(super().__call__(params), self.facts)

    @property
    def carriers(self) -> list[str]:
        """The names whose initial values count."""
        own = set(self.equations.coordinates) - self.equations.dependent
        return [spelling_of(name) for name in self.equations.coordinates if name in own]

    def by_coordinate(self, table: ByVariable) -> dict[str, Expr]:
        """A table of the initial state, by coordinate. One value stands for every carrier."""
        given = dict(table) if isinstance(table, tuple) else dict.fromkeys(self.carriers, table)
        coordinates = self.equations.coordinates
        return {
            name: given[spelling_of(name)] for name in coordinates if spelling_of(name) in given
        }

    def broken_by(self, start: Mapping[str, Expr]) -> dict[int, bool]:
        """The constraints that these values of coordinates may break, and whether they surely do.

        A constraint that holds anything else is judged where that is zero, and never surely.
        """
        algebra, broken = self.signature.algebra, {}
        for k, (residual, *_) in enumerate(self.equations.constraints):
            others = algebra.names(residual) - set(self._values) - set(start)
            own = algebra.names(residual).intersection(start)
            known: dict[Expr, Any] = {**self._values, **dict.fromkeys(others, 0.0)}
            with np.errstate(all="ignore"):
                known |= {name: evaluate(start[name], known, np) for name in own}
                parts = (evaluate(algebra.partial(residual, n), known, np) * known[n] for n in own)
                holds = abs(evaluate(residual, known, np)) <= _HOLDS * sum(map(abs, parts))
            if not holds or any(derivative_of(name)[0] in self.flat.inputs for name in others):
                broken[k] = not others
        return broken

    def _jacobian(self, signature: Signature, zeros: Collection[str]) -> SystemJacobian:
        """At values near the model's. Only the `zeros` stay zero."""
        random, start = np.random.default_rng(0), self.flat.start
        values = {
            name: 0.0
            if name in zeros
            else (value + (not np.any(value))) * random.uniform(0.97, 1.03)
            for name, value in self._values.items()
        }
        tables = (table for table in (start.guess, start.mean) if isinstance(table, tuple))
        with np.errstate(all="ignore"):
            near = {n: evaluate(e, {**self._values}, np) for table in tables for n, e in table}
        return SystemJacobian(signature, values, {n: v for n, v in near.items() if v})

    def _regular_signature(self, zeros: set[str]) -> tuple[frozenset[str], Signature]:
        """The signature with as few terms dropped as give a regular Jacobian, and their zeros."""

        def is_regular(signature: Signature) -> bool:
            return bool(signature.c) and not self._jacobian(signature, zeros).dependent_rows()

        if is_regular(signature := Signature(self.flat)):
            return frozenset(), signature
        if not is_regular(signature := Signature(self.flat, zeros)):
            rows = self._jacobian(signature, zeros).dependent_rows() if signature.c else []
            raise ModelError(_misleads(signature, rows))
        needed = frozenset(zeros)
        for name in sorted(zeros):
            if is_regular(other := Signature(self.flat, needed - {name})):
                needed, signature = needed - {name}, other
        return needed, signature

    def _noise_orders(self) -> tuple[NoiseOrder, ...]:
        signature = self.signature
        held = [signature.orders_in(residual) for residual in signature.residuals]
        orders = []
        for name in self.flat.noise_names:
            uses = [(each[name] + signature.c[i], i) for i, each in enumerate(held) if name in each]
            order, i = max(uses, default=(0, 0))
            orders.append(NoiseOrder(order, name, str(signature.places[i])))
        return tuple(orders)

    def _silencing(self, zeros: set[str]) -> set[str]:
        """The zeros that keep white noise out of an output."""
        algebra, outputs = self.signature.algebra, self.equations.outputs
        white = algebra.names(*outputs) & {each.name for each in self.flat.noises if not each.den}
        return {
            name
            for name in zeros
            if white - algebra.names(*map(algebra.substituting({name: 0.0}), outputs))
        }


def _misleads(signature: Signature, rows: list[int]) -> str:
    places = ", ".join(str(signature.places[i]) for i in rows[:6]) or "its equations"
    held = signature.orders_in(*(signature.residuals[i] for i in rows))
    variables = [name for name in signature.flat.variables if name in held]
    return (
        "The model has nonlinear or time-varying constraints, and its structure misleads: "
        f"differentiated as their pattern asks, {places} still depend on each other"
        + (f", and do not determine {listing(variables, 8)}" if variables else "")
        + ". If one of them is redundant, remove it. Otherwise subtract one, or its derivative, "
        "from another so that the terms which cancel are gone, or give a combination that they "
        "share a variable of its own."
    )
