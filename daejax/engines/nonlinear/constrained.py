"""The flow of a model whose index was reduced, from the expressions that this left.

The state is the coordinates, and then the states of the shaping filters.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from daejax.model.model import Model, Values
from daejax.model.reduction.shaping_filters import keeps_order, realise
from daejax.model.systems.initial import Estimated, FirstStep, Known, Solved, Stationary
from daejax.model.systems.linear_dae import Spectrum, is_covariance
from daejax.numerics.arrays import Matrix
from daejax.numerics.integrate.gauss_newton import follow_to_root
from daejax.numerics.integrate.newton import find_root
from daejax.numerics.integrate.problem import (
    Constraints,
    SDEFunctions,
    Signals,
    State,
    Switches,
    TimeAndInput,
)
from daejax.numerics.integrate.projection import inverse_of_definite, moved
from daejax.numerics.integrate.switching_functions import Source, SwitchedFunction
from daejax.numerics.small_matrices import product
from daejax.symbolic.coefficients import scalars
from daejax.symbolic.conditions import start_conditions
from daejax.symbolic.constrained_system import ConstrainedSystem, spelling_of
from daejax.symbolic.expressions import TIME, Expr, derivative_of
from daejax.symbolic.flat import ByVariable
from daejax.symbolic.index_reduction import impulse_symbol
from daejax.symbolic.lift_nonlinear import guarded_value

# What a move counts in the metric of the projection if it changes no normal.
_FLAT = 1e-4

START_CLASSES = {
    "estimated": Estimated,
    "first_step": FirstStep,
    "known": Known,
    "stationary": Stationary,
}


def has_random_state(system: ConstrainedSystem) -> bool:
    """Whether there is noise, or a start that may be uncertain."""
    return bool(system.flat.noises) or has_uncertain_start(system)


def has_uncertain_start(system: ConstrainedSystem) -> bool:
    """Whether the start was given a deviation or a covariance."""
    start = system.flat.start
    deviations = [std for _, std in start.std] if isinstance(start.std, tuple) else [start.std]
    return bool(start.cov or any(std != 0 for std in deviations))


class ConstrainedFlow:
    """The functions of a model with a `ConstrainedSystem`, at some values. They run on JAX only.

    Args:
        held: What the inputs change with between two samples.

    Attributes:
        filters: The shaping filters.
        own: How many coordinates there are.
        keeps_structure: Whether the values are of the kind for which the index was reduced.
    """

    def __init__(self, model: Model, values: Values, held: Source) -> None:
        assert isinstance(system := model.system, ConstrainedSystem)
        self.system, self.equations, flat = system, system.equations, system.flat
        self._values = scalars(system.parameters, jax.tree.map(jnp.asarray, values))
        spectra = tuple(
            Spectrum(self._constants(each.num), self._constants(each.den)) if each.den else None
            for each in flat.noises
        )
        orders = model.structure.filters
        self.filters = realise(spectra, orders)
        kept = [keeps_order(s, order) for s, order in zip(spectra, orders, strict=True) if s]
        kept += [self._values[name] == 0 for name in sorted(system.zeros)]
        self.keeps_structure = jnp.array([True, *kept]).all()

        self.own = len(self.equations.coordinates)
        self._size = max(self.own + len(self.filters.A), 1)
        self._top = [each.equation for each in self.equations.constraints if each.stage == 1]
        self._calm, self._no_impulse = np.zeros(len(flat.noises)), np.zeros(len(self._top))
        self._held = held

    def functions(self, orders: int) -> SDEFunctions:
        """The flow, for inputs that come with so many `orders` of derivatives."""
        implicit, inputs = len(self.equations.implicit), len(self.system.flat.inputs)
        examples = np.ones(self._size), np.ones(implicit), np.ones((orders, inputs + 1))
        self._rates = SwitchedFunction(
            self._rates_and_terms,
            (*examples, np.ones(()), self._calm, self._no_impulse),
            (Source.STATE, Source.STATE, self._held, Source.TIME, Source.NONE, Source.NONE),
        )
        stairs = np.array(self._rates.stairs, bool)
        switches = Switches(self._with_switches, stairs, np.zeros(len(stairs), int))
        variances = self._constants(each.std for each in self.system.flat.outputs) ** 2
        return SDEFunctions(
            lambda x, guess, now: self._drift(x, guess, now, self._calm, self._no_impulse),
            self._signals(self.equations.outputs),
            self._signals(self.equations.variables),
            self._intensity,
            lambda _: variances,
            switches if len(stairs) else None,
            self._constraints() if self.equations.constraints else None,
        )

    def initial(self) -> Any:
        """The initial state, in the coordinates."""
        system, start = self.system, self.system.flat.start
        scale, guess = self._constants([start.scale])[0], self._by_coordinate(start.guess)
        if start.solve:
            conditions = start_conditions(system.flat, system.reduced)
            cov = self._covariance([each.name for each in conditions], None)
            cov, scale = (cov, None) if start.kind == "known" else (None, scale)
            guess = self._by_coordinate(start.guess, start.mean)
            values = self._constants(conditions.values())
            return Solved(values, cov, scale, guess, tuple(conditions), system.chosen)
        if start.kind in ("estimated", "stationary"):
            guess = None if start.guess == () else guess
            return Estimated(scale, guess) if start.kind == "estimated" else Stationary(guess)
        mean = jnp.where(self.is_dependent[: self.own], guess, self._by_coordinate(start.mean))
        if start.kind == "first_step":
            return FirstStep(mean, scale)
        names = list(map(spelling_of, self.equations.coordinates))
        return Known(mean, self._covariance(names, system.carriers))

    def is_valid(self, initial: Any) -> Array:
        """Whether the values and the initial state are finite, and its covariance is one."""
        numbers = jax.tree.leaves((list(self._values.values()), initial, self.filters))
        valid = jnp.isfinite(jnp.concatenate([jnp.ravel(each) for each in numbers])).all()
        if self.system.flat.start.cov:
            valid &= is_covariance(jax.lax.stop_gradient(initial.cov))
        return valid if (scale := getattr(initial, "scale", None)) is None else valid & (scale >= 0)

    def guess(self) -> Array:
        """Of the unknowns of Newton's method."""
        start = self.system.flat.start
        tables = (start.guess, start.mean) if start.solve else (start.guess,)
        given = {n: e for table in tables if isinstance(table, tuple) for n, e in table}
        other = 0.0 if isinstance(start.guess, tuple) else start.guess
        return self._constants(given.get(name, other) for name in self.equations.implicit)

    @property
    def is_dependent(self) -> np.ndarray:
        """For each state, whether it is a coordinate that only follows from the others."""
        flags = [name in self.equations.dependent for name in self.equations.coordinates]
        return np.array(flags + [False] * (self._size - self.own))

    def nearest(self, x: Array, now: TimeAndInput) -> Array:
        """The consistent state nearest to `x`, stage by stage; NaN if none is found.

        Linear constraints of the last stage are met by an impulse, as in a linear model.
        """
        names, dependent = self.system.signature.algebra.names, self.equations.dependent
        jumps = np.array(
            [
                each.stage == 1 and each.linear and dependent.isdisjoint(names(each.residual))
                for each in self.equations.constraints
            ]
        )
        counts = 1.0 * ~self.is_dependent
        pushes = counts[:, None] * self._pushes(x, self.guess(), now) if jumps.any() else 0.0

        def directions(y: Array) -> Array:
            return jnp.where(jumps, pushes, self._normals(y, now))

        return self._meet_constraints(x, now, directions, counts)

    def _transfer(self, state: State, now: TimeAndInput) -> State:
        """The state after the impulses that restore the constraints at the inputs of `now`."""

        def jump(x: Array) -> tuple[Array, Array]:
            along = self._along_impulses(x, state.algebraic, now)
            after = self._meet_constraints(x, now, lambda _: along, np.ones(len(x)))
            return after, after

        if state.belief.cov is None and state.belief.mean.shape[1] == 1:
            return moved(state, jump(state.x)[0], jnp.eye(len(state.x)))
        slope, x = jax.jacfwd(jump, has_aux=True)(state.x)
        return moved(state, x, slope)

    def _meet_constraints(
        self, x: Array, now: TimeAndInput, directions: Any, counts: np.ndarray
    ) -> Array:
        """The consistent `y` for which `counts * (y - x)` is a combination of `directions(y)`."""
        n, sizes = len(x), jax.lax.stop_gradient(abs(directions(x)).max(axis=0))
        sizes = jnp.where(sizes > 0, sizes, 1.0)

        def residuals(both: Array) -> Array:
            y, multipliers = both[:n], both[n:] / sizes
            balance = counts * (y - x) + (directions(y) * multipliers).sum(axis=1)
            return jnp.append(balance, self._residuals(y, now))

        return follow_to_root(residuals, jnp.pad(x, (0, len(sizes))))[:n]

    def _constraints(self) -> Constraints:
        steps = any(each.moving for each in self.system.facts.steps)
        constraints, stages, mobility = (
            self.equations.constraints,
            self.equations.stages,
            self._mobility(),
        )
        turns = any(stages[k] > each.stage for each in constraints for _, k in each.curvature)
        curvatures = {
            (j, i, k): e
            for i, each in enumerate(constraints)
            for (j, k), e in each.curvature.items()
        }

        def turning(x: Array, now: TimeAndInput) -> Array:
            shape = self._size, len(constraints), self._size
            table = _scattered(shape, curvatures, lambda exprs: self._of_state(exprs, x, now))
            return (mobility @ table.reshape(self._size, -1)).reshape(shape)

        return Constraints(
            len(constraints),
            self._residuals,
            self._normals,
            lambda x, _, now: product(mobility, self._normals(x, now)),
            self._along_impulses,
            self._transfer if steps else None,
            turning if turns else None,
        )

    def _mobility(self) -> Float[Matrix, "n n"]:
        """The inverse of the metric in which the filter projects.

        A move counts by how much it changes the normals, so the projection is as linear as it can
        be. In a chain of rods it then changes each length and no angle, and the filter is that in
        the angles to second order. A curvature that varies only marks the coordinates it bends.
        """
        signature, metric = self.system.signature, _FLAT * np.eye(self._size)
        for *_, curvature in self.equations.constraints:
            if any(map(signature.varies, signature.algebra.names(*curvature.values()))):
                curvature = {(j, j): 1.0 for j, _ in curvature}
            matrix = _scattered(metric.shape, curvature, self._constants)
            size = (matrix * matrix).sum()
            metric = metric + matrix @ matrix.T / (size + (size == 0))
        return (
            np.linalg.inv(metric) if isinstance(metric, np.ndarray) else inverse_of_definite(metric)
        )

    def _of_state(self, exprs: Sequence[Expr], x: Array, now: TimeAndInput) -> Array:
        return self._evaluate(exprs, x, (), now.forcing, now.t, self._calm, self._no_impulse)

    def _residuals(self, x: Array, now: TimeAndInput) -> Array:
        return self._of_state([each.residual for each in self.equations.constraints], x, now)

    def _normals(self, x: Array, now: TimeAndInput) -> Float[Array, "n constraints"]:
        constraints = self.equations.constraints
        entries = {
            (j, i): e for i, each in enumerate(constraints) for j, e in enumerate(each.normal)
        }
        shape = self._size, len(constraints)
        return jnp.asarray(_scattered(shape, entries, lambda exprs: self._of_state(exprs, x, now)))

    def _pushes(self, x: Array, guess: Array, now: TimeAndInput) -> Float[Array, "n constraints"]:
        """How an impulse in each constraint of the last stage moves the state; 0 for the rest."""
        gains = jax.jacfwd(lambda each: self._drift(x, guess, now, self._calm, each)[0])
        earlier = len(self.equations.constraints) - len(self._top)
        return jnp.pad(gains(jnp.asarray(self._no_impulse)), [(0, 0), (earlier, 0)])

    def _along_impulses(self, x: Array, guess: Array, now: TimeAndInput) -> Array:
        last = np.array([each.stage == 1 for each in self.equations.constraints])
        return jnp.where(last, self._pushes(x, guess, now), self._normals(x, now))

    def _rates_and_terms(
        self, x: Array, z: Array, forcing: Array, t: Array, white: Array, impulses: Array
    ) -> Array:
        """The drift, and then the terms of the implicit equations."""
        equations, filters = self.equations, self.filters
        terms = [term for each in equations.implicit.values() for term in each]
        found = self._evaluate([*equations.rates, *terms], x, z, forcing, t, white, impulses)
        if self._size == self.own:
            return found
        shaping = filters.A @ x[self.own :] + filters.B @ white if len(filters.A) else -x
        return jnp.concatenate([found[: self.own], shaping, found[self.own :]])

    def _solve(self, x: Array, guess: Array, now: TimeAndInput, *sources: Array) -> Array:
        """The implicit unknowns, for these white noises and impulses."""
        if not (counts := [len(terms) for terms in self.equations.implicit.values()]):
            return guess
        owners = np.repeat(np.eye(len(counts), dtype=bool), counts, axis=1)

        def sides(z: Array) -> tuple[Array, Array]:
            terms = self._rates((x, z, now.forcing, now.t, *sources), now.modes).value[self._size :]
            # The size of the terms stands on both sides, so that the search knows their rounding.
            terms = jnp.where(owners, terms, 0.0)
            gross = jax.lax.stop_gradient(abs(terms).sum(axis=1))
            return terms.sum(axis=1) + gross, gross

        return find_root(sides, guess)

    def _drift(
        self, x: Array, guess: Array, now: TimeAndInput, white: Any, impulses: Any
    ) -> tuple[Array, Array]:
        z = self._solve(x, guess, now, white, impulses)
        found = self._rates((x, z, now.forcing, now.t, white, impulses), now.modes)
        return found.value[: self._size], z

    def _with_switches(self, x: Array, guess: Array, now: TimeAndInput) -> tuple[Any, Any, Any]:
        calm: Any = self._calm, self._no_impulse
        z = self._solve(x, guess, now, *calm)
        found = self._rates((x, z, now.forcing, now.t, *calm), now.modes)
        return found.value[: self._size], found.functions, found.levels

    def _intensity(self, x: Array, guess: Array, now: TimeAndInput) -> Array:
        if not len(self._calm):
            return jnp.zeros((len(x), len(x)))
        gains = jax.jacfwd(lambda white: self._drift(x, guess, now, white, self._no_impulse)[0])
        matrix = gains(jnp.asarray(self._calm))
        return product(matrix, matrix.T)

    def _signals(self, exprs: Sequence[Expr]) -> Signals:
        def evaluate(x: Array, guess: Array, now: TimeAndInput) -> tuple[Array, Array]:
            calm: Any = self._calm, self._no_impulse
            z = self._solve(x, guess, now, *calm)
            return self._evaluate(exprs, x, z, now.forcing, now.t, *calm), z

        return evaluate

    def _evaluate(
        self,
        exprs: Sequence[Expr],
        x: Array,
        z: Any,
        forcing: Array,
        t: Array,
        white: Any,
        impulses: Any,
    ) -> Array:
        flat, equations = self.system.flat, self.equations
        places = {name: (x, k) for k, name in enumerate(equations.coordinates)}
        places |= {name: (z, k) for k, name in enumerate(equations.implicit)}
        places |= {impulse_symbol(i): (impulses, k) for k, i in enumerate(self._top)}
        known: dict[Any, Any] = {**self._values, TIME: t}
        for symbol in sorted(self.system.signature.algebra.names(*exprs) - set(known)):
            name, order = derivative_of(symbol)
            if symbol in places:
                known[symbol] = places[symbol][0][places[symbol][1]]
            elif name in flat.inputs:
                known[symbol] = (
                    forcing[order, flat.inputs.index(name)] if order < len(forcing) else 0.0
                )
            else:
                known[symbol] = self._noise(flat.noise_names.index(name), order, x, white)
        return jnp.array([guarded_value(each, known) for each in exprs], float)

    def _noise(self, column: int, order: int, x: Array, white: Array) -> Array:
        """A derivative of a noise. That of its relative degree holds white noise."""
        if not self.system.flat.noises[column].den:
            return white[column] if order == 0 else jnp.zeros(())
        A, B, C, D = self.filters
        row, direct = C[column], D[column]
        for _ in range(order):
            row, direct = row @ A, row @ B
        return (row * x[self.own : self.own + len(A)]).sum() + direct[column] * white[column]

    def _constants(self, exprs: Iterable[Expr]) -> Array:
        known = dict(self._values)
        return jnp.array([guarded_value(each, known) for each in exprs], float)

    def _by_coordinate(self, *tables: ByVariable) -> Array:
        """The last of the tables that names each coordinate gives its value; else it is zero."""
        given = {n: e for table in tables for n, e in self.system.by_coordinate(table).items()}
        return self._constants(given.get(name, 0.0) for name in self.equations.coordinates)

    def _covariance(self, names: list[str], everywhere: list[str] | None) -> Array:
        """That of the start, over these names. One `std` stands for all, or for `everywhere`."""
        start = self.system.flat.start
        if start.cov:
            entries = {pair: value for a, b, value in start.cov for pair in ((a, b), (b, a))}
            flat = self._constants(entries.get((a, b), 0.0) for a in names for b in names)
            return flat.reshape(len(names), len(names))
        std = start.std
        std = dict(std) if isinstance(std, tuple) else dict.fromkeys(everywhere or names, std)
        return jnp.diag(self._constants(std.get(name, 0.0) for name in names) ** 2)


def _scattered(
    shape: tuple[int, ...], entries: Mapping[Any, Expr], evaluate: Callable[[list[Expr]], Array]
) -> Matrix:
    """An array with these entries, and zeros elsewhere. It is NumPy's if they are all numbers."""
    numbers, places, distinct = np.zeros(shape), np.full(shape, -1), dict[Expr, int]()
    for index, expr in entries.items():
        if isinstance(expr, float):
            numbers[index] = expr
        else:
            places[index] = distinct.setdefault(expr, len(distinct))
    if not distinct:
        return numbers
    return jnp.where(places < 0, numbers, evaluate(list(distinct))[np.maximum(places, 0)])
