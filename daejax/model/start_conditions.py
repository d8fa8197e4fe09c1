"""Which values fix the first state, and which follow from others. Decided once, on the host.

Every variable is a linear function of the state, the inputs and a constant, and so is each of its
derivatives. A value fixes one more state if its row of that function is independent of those
before it. Otherwise it follows from them, and either agrees or contradicts. A nonlinear model is
judged by its linearisation at generic slopes, in which the offset of each term is one more input.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from daejax.errors import ModelError, listing
from daejax.model.model import Model, with_fields
from daejax.model.reduction.decomposition import Decomposition
from daejax.model.reduction.generic_values import as_linear
from daejax.model.reduction.structure import regular_decompositions
from daejax.model.systems.initial import Condition, Solved

# Shares of the largest entry that a row could have. Below the first, what is left of a row is
# rounding. Below the second, two values agree.
_DEPENDENT, _AGREES = 1e-12, 1e-9


class _Generic(NamedTuple):
    """A model at generic values. `forcing` has columns for inputs, nonlinear terms and the bias."""

    initial: Any
    Z: np.ndarray
    forcing: np.ndarray
    parts: Decomposition


def _at_generic_values(model: Model) -> _Generic:
    probes = model.generic_systems()
    systems = [as_linear(each) for each in probes]
    system, parts = regular_decompositions(systems, model.structure.ranks)[0]
    probe = next(p for p, each in zip(probes, systems, strict=True) if each is system)
    linear = getattr(probe, "linear", probe)
    own, n = len(linear.F), len(system.F)
    forcing = np.column_stack([system.G, np.eye(n)[:, own:], np.pad(linear.bias, (0, n - own))])
    return _Generic(linear.initial, system.Z, forcing, parts)


class FreeStates:
    """The states of a model that no condition has fixed yet.

    Attributes:
        count: How many are left.
        taken: The conditions that fixed the others.
        initial: The model's initial state, at the generic values that decide all this.
    """

    def __init__(self, model: Model) -> None:
        self._generic = _at_generic_values(model)
        self.initial = self._generic.initial
        self._inputs, self._states = model.names.inputs, model.structure.n_states
        self.count, self.taken = self._states, list[Condition]()
        # Orthonormal rows, and the same as combinations of the rows that were taken.
        self._basis = np.zeros((self._states, self._states))
        self._mix = np.zeros((self._states, self._states))
        self._rows: list[np.ndarray] = []
        self._values: list[float] = []

        # In balanced units, and with each column of the forcing at size 1.
        scaling, form, terms, _ = self._generic.parts
        forcing = scaling.rows[:, None] * self._generic.forcing
        sizes = abs(forcing).max(axis=0)
        forcing, self._bias = forcing / np.where(sizes > 0, sizes, 1.0), sizes[-1]
        # A variable that is itself a state is free of rounding, however large the gains of others.
        V = form.Q[:, : self._states]
        is_state = (V == 1).any(axis=1) & (np.count_nonzero(V, axis=1) == 1)
        self._sizes = np.where(is_state, 1.0, abs(V).max(initial=1))
        self._direct, self._drive = terms @ forcing, form.P[: self._states] @ forcing

    def take(self, condition: Condition, value: float = 0.0) -> bool:
        """Fix one more state by `condition`. Returns false if it follows from those taken."""
        if not self.count:
            return False
        row, forced, unit = self._row(condition)
        rest, weights = self._split(row)
        if (size := np.linalg.norm(rest)) <= _DEPENDENT * (1 + abs(weights).sum()):
            return False
        k = len(self.taken)
        self._basis[k], self._mix[k, :k], self._mix[k, k] = rest / size, -weights / size, 1 / size
        self._rows.append(forced)
        self._values.append(value / unit)
        self.taken.append(condition)
        self.count -= 1
        return True

    def sources(self, condition: Condition) -> list[str]:
        """The names of the conditions from which one that was not taken follows."""
        weights = abs(self._split(self._row(condition)[0])[1])
        used = weights > max(_AGREES * weights.max(initial=0), _DEPENDENT)
        return [each.name for each, counts in zip(self.taken, used, strict=True) if counts]

    def require_agreement(self, condition: Condition, value: float) -> None:
        """Raise unless a condition that was not taken has this value, whatever the data."""
        row, forced, unit = self._row(condition)
        weights = self._split(row)[1]
        depth = max(map(len, [forced, *self._rows]))
        rows = np.array([_padded(each, depth) for each in (*self._rows, forced)])
        left = np.tensordot(np.append(-weights, 1.0), rows, 1)
        tolerance = _AGREES * (1 + abs(weights).sum()) * max(1, abs(self._direct).max(initial=0))
        varies = (abs(left[:, :-1]) > tolerance).any(axis=0)
        implied = weights @ self._values + left[0, -1] * self._bias
        gross = abs(weights) @ np.abs(self._values) + abs(value / unit)
        dust = _DEPENDENT * np.abs(self._values).max(initial=0) + 1e-3 * tolerance * self._bias
        if not varies.any() and abs(implied - value / unit) <= _AGREES * gross + dust:
            return
        sources = self.sources(condition)
        causes = [f"the start of {listing(sources)}"] * bool(sources)
        if inputs := [name for name, on in zip(self._inputs, varies, strict=False) if on]:
            causes.append(f"the input {listing(inputs)}")
        cause = f" from {' and '.join(causes)}" if causes else " at any state"
        raise ModelError(
            f"The start of {condition.name!r} "
            + ("cannot be given" if varies.any() else "contradicts the rest")
            + f": the equations determine it{cause}. Leave "
            + ("one of these values out." if sources else "it out.")
        )

    def _row(self, condition: Condition) -> tuple[np.ndarray, np.ndarray, float]:
        """The gains from the state, and from each derivative of the forcing, in units of `unit`."""
        scaling, form, _, _ = self._generic.parts
        V = form.Q[:, : self._states]
        weights = self._generic.Z[condition.variable] * scaling.columns
        unit = (abs(weights) @ self._sizes) or 1.0
        row, forced = weights @ V / unit, weights @ self._direct / unit
        fastest = abs(form.A).max(initial=1)
        for _ in range(condition.order):
            forced = np.vstack([row @ self._drive, forced]) / fastest
            row, unit = row @ form.A / fastest, unit * fastest * scaling.rate
        return row, _padded(forced, 1), float(unit)

    def _split(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is left of a row beside those taken, and its weights on them. By Gram-Schmidt."""
        k = len(self.taken)
        basis, along = self._basis[:k], np.zeros(k)
        for _ in range(2):
            along += (part := basis @ row)
            row = row - part @ basis
        return row, along @ self._mix[:k, :k]


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    return np.pad(rows, [(0, max(count - len(rows), 0)), (0, 0)])


def choose_conditions(model: Model) -> Model:
    """The model with the conditions of its `Solved` start chosen. Any other is returned as it is.

    Raises:
        ModelError: If given values contradict each other, or one that follows from others has a
            deviation of its own.
    """
    if not getattr(model.system, "solves_start", False):
        return model
    free, chosen = FreeStates(model), []
    initial, constrained = free.initial, getattr(model.nonlinear, "higher_index", None)
    assert isinstance(initial, Solved)
    for k, (condition, value) in enumerate(zip(initial.conditions, initial.values, strict=True)):
        if free.take(condition, value):
            chosen.append(k)
            continue
        # Generic slopes cannot tell whether values meet a nonlinear constraint.
        if condition.given and not constrained:
            free.require_agreement(condition, value)
        if condition.uncertain:
            raise ModelError(
                f"The start of {condition.name!r} cannot have a deviation of its own: it follows "
                f"from the equations and the start of {listing(free.sources(condition))}. Give "
                "the deviation to those."
            )
    if free.count:
        raise ModelError(
            f"The start leaves {free.count} of the states free, as far as 64-bit floats can tell. "
            "Give values to variables that are differentiated, or leave out solve=True."
        )
    system: Any = model.system
    return with_fields(model, system=system.choosing(tuple(chosen)))


def moved_by_omission(model: Model, given: Collection[int]) -> tuple[list[int], list[int]]:
    """The given columns of a projected mean that move, and the omitted columns that move them."""
    initial, _, forcing, parts = _at_generic_values(model)
    columns, given = parts.scaling.columns, sorted(given)
    mean = np.pad(initial.mean, (0, len(columns) - len(initial.mean)))
    projector = parts.V[given] @ parts.T
    landed = projector @ mean + (parts.direct[0] @ forcing[:, -1])[given]
    gross = abs(projector) @ abs(mean) + abs(mean / columns).max() * columns[given]
    moves = abs(landed - mean[given]) > _AGREES * gross
    moves |= parts.has_feedthrough(np.eye(len(columns))[given], forcing[:, :-1])[0].any(axis=1)
    pulls = (abs(projector * columns / columns[given, None]) > _AGREES) & moves[:, None]
    pulls[:, given] = False
    return np.array(given)[pulls.any(axis=1)].tolist(), np.flatnonzero(pulls.any(axis=0)).tolist()
