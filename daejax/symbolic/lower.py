"""The `system` of a model from equations: its matrices as a function of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from daejax.model.reduction.structure import ranks_of
from daejax.model.reduction.tearing import NonlinearDAE
from daejax.model.systems.checks import is_finite
from daejax.model.systems.initial import Diffuse, Estimated, FirstStep, Known, Solved, Stationary
from daejax.model.systems.linear_dae import LinearDAE, Spectrum
from daejax.symbolic import layout, limits
from daejax.symbolic.coefficients import Arrays, Layout, scalars
from daejax.symbolic.condensation import Condensation, SparseRows, condense
from daejax.symbolic.conditions import start_conditions
from daejax.symbolic.derived import split_derived
from daejax.symbolic.derived_values import DerivedVariables
from daejax.symbolic.first_order import reduce
from daejax.symbolic.flat import Equation, FlatModel
from daejax.symbolic.lift_nonlinear import lift

# Fewer algebraic variables than this cost less in dense algebra than their elimination does.
CONDENSED_FROM = 100
# Up to this size, a fit on the whole pencil is better than one that may meet unsuitable pivots.
_AFFORDABLE = 1000


class EquationSystem:
    """Maps a dict of parameter values to the `LinearDAE` or `NonlinearDAE` of a flat model.

    Two systems of equal flat models are equal, so they share compiled code.

    Args:
        chosen: For a start with `solve=True`, the conditions that fix the states.

    Attributes:
        linear, terms: The linear model that is left without the derived variables and the
            nonlinear terms, and those terms.
        derived: The variables that are computed from a linear model's estimates, or `None`.
        reduced: The rows of `linear`. In a large model the differentiated variables come first, so
            that they keep their columns in the condensed pencil.
        is_large: Whether `condensed` may shrink the pencil.
        condensation: What it did so by, or `None`.
    """

    runs_on_numpy = True
    """It reads nothing but its argument, which may hold NumPy arrays or dual numbers."""

    reads_packed = True
    """Its argument may be a `PackedValues`, which it reads without taking it apart."""

    condenses = True
    """Whether a nonlinear model may be condensed: not once its equations are differentiated."""

    def __init__(self, flat: FlatModel, chosen: tuple[int, ...] = ()) -> None:
        self.flat, self.chosen, self.instruments = flat, chosen, flat.instruments
        core, definitions = split_derived(flat)
        self.derived = DerivedVariables(definitions, core.variables) if definitions else None
        self.linear, self.terms = lift(core)
        self.reduced = reduce(self.linear)
        variables, states = self.reduced.variables, self.reduced.differentiated
        if self.terms:
            # A nonlinear model is always compiled, where pivots cannot be replaced. So it is
            # condensed only if it must be.
            self.is_large = self.condenses and len(variables) > limits.PENCIL_VARIABLES
        else:
            self.is_large = _is_worth(len(variables) - len(states), len(variables))
        if self.is_large:
            ordered = sorted(variables, key=lambda name: name not in states)
            self.reduced = replace(self.reduced, variables=tuple(ordered))
        self.condensation: Condensation | None = None
        self._hash, self._reported = hash(flat), len(flat.variables)
        self.solves_start = flat.start.solve
        self._conditions = start_conditions(flat, self.reduced) if self.solves_start else {}
        self._arrays = None if self.is_large else self._lay_out()

    def choosing(self, chosen: tuple[int, ...]) -> Self:
        """The same system, with other conditions to fix its first state."""
        return self._changed(chosen=chosen)

    def with_arguments(self) -> Self:
        """The same system, in whose `Z` the arguments of derived variables follow the variables."""
        return self._changed(_reported=len(self.linear.variables))

    def condensed(
        self, samples: Sequence[Mapping[str, Any]], distant: Sequence[Mapping[str, Any]] = ()
    ) -> Self:
        """The same system with as small a pencil as is safe at these values of the parameters.

        The whole pencil stays if the elimination is inaccurate, or might change a verdict on rank.
        So it does for a singular model, whose fault it shows best, and for one of moderate size
        whose pivots do not suit the `distant` values too.

        Raises:
            ModelError: If the pencil is too large for dense algebra.
        """
        whole, size = self._changed(condensation=None), len(self.reduced.variables)
        found = condense(SparseRows(self.linear, self.reduced, self._guessed()), samples, distant)
        if found and found.misses and size <= _AFFORDABLE:
            found = None
        if found and _is_worth(size - len(found.variables), size):
            system = self._changed(condensation=found)
            system._arrays = system._lay_out()
            daes = (system.without_variables(values) for values in samples)
            ranks = next(filter(None, (ranks_of(each) for each in daes if is_finite(each))), None)
            # Then only `E` is asked for its rank, and that is exact.
            only_states = len(found.rows) == len(self.reduced.differentiated)
            if self.terms:
                is_safe = found.is_precise
            elif ranks is None:
                is_safe = size > limits.PENCIL_VARIABLES
            else:
                is_safe = found.is_precise or (only_states and ranks.algebraic is not None)
            if is_safe:
                return system
        whole._arrays = whole._lay_out()
        return whole

    @property
    def sources(self) -> tuple[Equation | None, ...]:
        """The equation behind each row of the pencil, or `None` if it defines a helper variable."""
        if not self.condensation:
            return self.reduced.sources
        kept = [self.reduced.sources[i] for i in self.condensation.rows]
        return (*kept, *[None] * (len(self.condensation.variables) - len(kept)))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, EquationSystem) and self._key == other._key)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"condensation": self.condensation, "_arrays": self._arrays}
        return EquationSystem, (self.flat, self.chosen), state if self.condensation else None

    def __repr__(self) -> str:
        return f"<{len(self.flat.equations)} equations>"

    def __call__(self, params: Mapping[str, Any]) -> Any:
        linear = self._linear(params, with_variables=True)
        if not self.terms:
            return linear
        values = scalars((name for term in self.terms for name in term.parameters()), params)
        return NonlinearDAE(linear, values, self.terms, len(self.flat.outputs))

    def without_variables(self, params: Mapping[str, Any]) -> LinearDAE:
        """A linear model's system, in which `Z` has no rows if that saves work."""
        return self._linear(params, with_variables=self.solves_start)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.flat, self.chosen, self._reported, self.condensation and self.condensation.key

    def _guessed(self) -> list[str]:
        """The columns whose guess may choose among the solutions of a nonlinear model."""
        start, reduced = self.flat.start, self.reduced
        column = {name: j for j, name in enumerate(reduced.variables)}
        tables = (start.guess, start.mean) if start.solve else (start.guess,)
        entries = (
            each for table in tables for each in layout.guesses(table, column, reduced.aliases)
        )
        return [reduced.variables[j] for (j,), _, _ in entries] if self.terms else []

    def _changed(self, **attributes: Any) -> Self:
        system = object.__new__(type(self))
        vars(system).update(vars(self), **attributes)
        return system

    def _lay_out(self) -> Arrays:
        flat, reduced, condensation = self.linear, self.reduced, self.condensation
        columns = condensation.variables if condensation else reduced.variables
        limits.require_pencil_size(len(columns))
        column = {name: j for j, name in enumerate(columns)}
        rows = [reduced.rows[i] for i in condensation.rows] if condensation else reduced.rows
        E = (len(column),) * 2, layout.coefficients(rows, column, 1.0, order=1)
        arrays: Layout = {"E": E}
        arrays |= {} if condensation else dict(layout.matrices(flat, reduced))
        arrays |= dict(layout.statistics(flat, reduced, column))
        if self.solves_start:
            arrays |= layout.condition_arrays(flat.start, self._conditions)
        return Arrays(arrays)

    def _linear(self, params: Mapping[str, Any], with_variables: bool) -> LinearDAE:
        self._arrays = self._arrays or self._lay_out()
        arrays = self._arrays(params)
        if self.condensation:
            arrays = arrays | self.condensation(params, with_variables)
        if self.derived:
            arrays = arrays | {"Z": arrays["Z"][: self._reported]}
        spectra = [
            Spectrum(arrays[f"num {j}"], arrays[f"den {j}"]) if noise.den else None
            for j, noise in enumerate(self.flat.noises)
        ]
        return LinearDAE(
            **{name: arrays[name] for name in ("E", "F", "G", "H", "Z")},
            **{name: arrays.get(name) for name in ("J", "D", "R", "bias", "y_bias")},
            noise=spectra if any(noise.den for noise in self.flat.noises) else None,
            initial=self._initial(arrays),
        )

    def _initial(self, arrays: dict[str, Any]) -> Any:
        guess, conditions = arrays.get("guess"), tuple(self._conditions)
        match self.flat.start.kind:
            case "first_step" if self.solves_start:
                values, scale = arrays["values"], arrays["scale"]
                return Solved(values, None, scale, guess, conditions, self.chosen)
            case "known" if self.solves_start:
                cov = arrays["cov"] if "cov" in arrays else arrays["std"] ** 2
                return Solved(arrays["values"], cov, None, guess, conditions, self.chosen)
            case "estimated":
                return Estimated(arrays["scale"], guess)
            case "first_step":
                return FirstStep(arrays["mean"], arrays["scale"], guess)
            case "known":
                return Known(arrays["mean"], arrays.get("cov"), arrays.get("std"), guess)
            case "stationary":
                return Stationary(guess)
            case _:
                return Diffuse()


def _is_worth(eliminated: int, size: int) -> bool:
    """Whether to take so many variables out of a pencil."""
    return eliminated >= max(CONDENSED_FROM, size / 2) or size > limits.PENCIL_VARIABLES
