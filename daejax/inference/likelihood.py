"""The log-likelihood of one experiment or of many."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from daejax.engines.base import Engine
from daejax.engines.options import Kalman, Options
from daejax.engines.pointwise import LogLikelihood, PointwiseTerms
from daejax.errors import DataError, ModelError
from daejax.failure import MISTAKES, Failure, cause, raise_or_warn
from daejax.inference.batches import Group, group_by_shape
from daejax.inference.devices import Placement
from daejax.inference.laplace import marginal, total, traced_likelihood
from daejax.inference.member_search import explain_members, find_modes
from daejax.inference.population import Population, check_population
from daejax.inference.random_effects import RandomEffects
from daejax.inference.select_engine import for_filter
from daejax.model.model import Model, Values, require_model
from daejax.model.systems.params import deviation_values
from daejax.numerics.arrays import Matrix, array_namespace, is_concrete, is_staging
from daejax.numerics.backend import barrier, xp
from daejax.numerics.guards import zero_derivative_unless_finite
from daejax.numerics.route import NEVER, NO_WORK, Work, fits_on_numpy, run_pass

# Beside a plain fit of one record, random effects take about this many times the calls for a group
# in lockstep, the calls for a member alone, and the arithmetic for a member.
_LOCKSTEP, _ALONE, _ARITHMETIC = 7.0, 4.0, 15.0
# From this many samples on, NumPy filters in blocks, which cannot run in lockstep.
_LONG = 24


class Likelihood(eqx.Module):
    """A model and its data, checked and laid out: a function of the values, on either backend.

    Attributes:
        per_experiment: The parameters whose values have a leading axis over the experiments.
        effects: The random effects, if there are any. The values then hold their deviations too.
    """

    model: Model
    groups: tuple[Group, ...]
    options: Options
    per_experiment: tuple[str, ...] = eqx.field(static=True, default=())
    placement: Placement = eqx.field(static=True, default=Placement())
    effects: RandomEffects | None = None

    @staticmethod
    def of(model: Model, data: Any, options: Options, devices: Any = None) -> "Likelihood":
        datasets, placement = experiments(model, data), Placement.of(devices)
        model = for_filter(model, options, datasets)
        if (effects := RandomEffects.of(model)) is not None:
            check_population(model, datasets)
        groups = []
        for engine, members in group_by_shape(model, datasets):
            records = engine.prepare(model, [datasets[i] for i in members], options)
            groups.append(Group.of(engine, records, members, placement.mesh))
        per_experiment = per_experiment_names(model, data)
        if placement.processes > 1 and per_experiment_names(model, datasets):
            raise ModelError(
                "A parameter that is per_experiment needs all the experiments in one process. "
                "Pass devices=jax.local_devices(), or give its values as constants of the data."
            )
        bare = model.without_values()
        return Likelihood(bare, tuple(groups), options, per_experiment, placement, effects)

    @property
    def population(self) -> Population:
        """The same as a `Population`, for a model that has random effects."""
        assert self.effects is not None
        return Population(self.model, self.groups, self.options, self.effects)

    def compiles_members(self) -> bool:
        """Whether the searches for random effects are too much work for NumPy."""
        if self.numpy_work() == NEVER:
            return True
        # A user's own function cannot run in lockstep.
        together, works = getattr(self.model.system, "runs_on_numpy", False), []
        for group in self.groups:
            record, count = group.record(0), len(group.members)
            one = group.engine.numpy_work(self.model, record, self.options)
            calls = _LOCKSTEP if together and len(record.seen) < _LONG else _ALONE * count
            works.append(Work(calls * one.calls, _ARITHMETIC * count * one.arithmetic))
        return not fits_on_numpy(Work.total(works), len(self.population.effects.moving.labels))

    def __call__(self, values: Values) -> LogLikelihood:
        """The sum over this process's experiments. Its value is `-inf` if there is a failure."""
        if self.effects is not None:
            return traced_likelihood(self.population, values)
        return _total(self._each("outcome", values))

    def scoring(self, values: Values) -> tuple[LogLikelihood, Matrix]:
        """The same on NumPy, and residuals whose Jacobian `J` gives the information `J' J`."""
        residuals = []

        def score(engine: Engine, values: Values, record: Any) -> LogLikelihood:
            assert engine.scoring is not None
            outcome, each = engine.scoring(self.model, values, record, self.options)
            residuals.append(each)  # Their lengths differ, so they cannot be stacked.
            return outcome

        return _total(self._map(score, values)), xp.concatenate(residuals)

    def numpy_work(self) -> Work:
        """What one evaluation takes on NumPy."""
        if self.placement.local or not is_concrete(self):
            return NEVER
        works = []
        for group in self.groups:
            one = group.engine.numpy_work(self.model, group.record(0), self.options)
            works += [one] * len(group.members)
        return Work.total(works)

    def terms(self, values: Values) -> list[PointwiseTerms]:
        """Sample by sample: for each group, with a leading axis over its members."""
        return self._each("terms", values)

    def observations(self) -> Any:
        """How many numbers the likelihood is the density of."""
        counts = [group.observations(self.options.burn_in) for group in self.groups]
        return self.placement.total(sum(counts))

    def _each(self, name: str, values: Values) -> list[Any]:
        def evaluate(engine: Engine, values: Values, record: Any) -> Any:
            return getattr(engine, name)(self.model, values, record, self.options)

        return self._map(evaluate, values)

    def _map(self, function: Callable[[Engine, Values, Any], Any], values: Values) -> list[Any]:
        if self.effects is not None:
            raise ModelError(
                'With random effects, optimizer="gauss-newton", errors="sandwich" and huber work '
                "only outside jax.jit and jax.vmap, with priors that have forward derivatives. "
                "Call dj.fit directly, or leave these out."
            )
        per_experiment = {name: values[name] for name in self.per_experiment}
        return [
            group.map(partial(function, group.engine), values, per_experiment)
            for group in barrier(self.groups)
        ]


def _total(outcomes: Sequence[LogLikelihood]) -> LogLikelihood:
    value = sum(each.value.sum() for each in outcomes)
    failure = xp.stack([each.failure.max() for each in outcomes]).max()
    failure = xp.maximum(failure, xp.where(xp.isfinite(value), 0, int(Failure.OVERFLOW)))
    n_profiled = sum(each.n_profiled.sum() for each in outcomes)
    return LogLikelihood(xp.where(failure == 0, value, -xp.inf), failure, n_profiled)


def pointwise_work(engine: Engine, model: Model, record: Any) -> Work:
    """What estimates or innovations take on NumPy: at most about one step for each sample."""
    if not is_concrete(record):
        return NEVER
    if engine.compiles_itself:
        return NO_WORK
    return engine.numpy_work(model, record, Options(Kalman("sequential")))


def experiments(model: Model, data: Any) -> list[Any]:
    """`data`, which is one data set or several, as a list.

    Raises:
        ModelError, DataError: If `model` is no model, or the list is empty.
    """
    require_model(model)
    datasets = list(data) if isinstance(data, list | tuple) else [data]
    if not datasets:
        raise DataError("The list of experiments is empty. Give at least one dj.Data.")
    return datasets


def per_experiment_names(model: Model, data: Any) -> tuple[str, ...]:
    """The parameters that have one value for each experiment of `data`, if that is a list."""
    several = isinstance(data, list | tuple)
    return tuple(name for name, each in model.unknowns.items() if several and each.per_experiment)


def values_for(model: Model, params: Mapping[str, Any] | None, data: Any) -> Values:
    """Every parameter's value: from `params`, or else the model's own.

    For a list of data sets, each `per_experiment` parameter gets a leading axis over them.

    Raises:
        ModelError: For an unknown name or a wrong shape.
    """
    values = model.values(params, len(data) if isinstance(data, list | tuple) else None)
    for name in per_experiment_names(model, data):
        shape = len(data), *model.params[name].shape
        values[name] = array_namespace(values[name]).broadcast_to(values[name], shape)
    return values


def population_values(model: Model, params: Mapping[str, Any] | None, data: Any) -> Values:
    """`values_for`, and the deviation of each random parameter as `"sd(name)"`."""
    return values_for(model, params, data) | deviation_values(model.declarations, params)


def log_likelihood(
    model: Model,
    params: Mapping[str, Any] | None,
    data: Any,
    *,
    method: Any = None,
    burn_in: int = 0,
    huber: Any = None,
    outliers: Any = None,
    devices: Sequence[Any] | None = None,
) -> Float[Array, ""]:
    """The log-density of the measured outputs, with all its constants.

    It works under `jit`, `vmap`, `grad`, `jvp`, `hessian` and their compositions. Random effects
    are integrated out by Laplace's approximation.

    Args:
        params: Values by name. Those left out are the model's.
        data: A data set, or a list of independent experiments.
        method: A `Kalman` with the form of the filter, or an `EKF`. `None` chooses.
        burn_in: Condition on this many samples at the start of each experiment.
        huber: A threshold `c`. Beyond `c^2`, a sample's squared innovation `v` counts as
            `c (2 sqrt(v) - c)`.
        outliers: The probability that a measurement is a gross error, such as 0.02. The filter
            weighs each by how likely it is to be one. It needs samples in time.
        devices: JAX devices to spread a list of experiments over. If they belong to several
            processes, each passes its own experiments and gets the sum over all.

    Returns:
        A scalar. Where it cannot be computed it is `-inf`, with derivatives of zero; outside a
        trace a warning says why.

    Raises:
        IllPosedError: If an output has infinite variance.
        ModelError: Outside a trace, if the data have no density or the initial state none.
        DataError: If the data do not suit the model.
    """
    likelihood = Likelihood.of(model, data, Options(method, burn_in, huber, outliers), devices)
    values = population_values(model, params, data)
    if likelihood.effects is not None and is_concrete(likelihood, values) and not is_staging():
        return _of_population(likelihood, values, model)
    direct = devices is None and all(group.engine.compiles_itself for group in likelihood.groups)
    outcome = run_pass(
        _evaluate, NO_WORK if direct else likelihood.numpy_work(), likelihood, values
    )
    likelihood.placement.require_host(traced=not is_concrete(outcome))
    value, failure, _ = likelihood.placement.total(outcome)
    if is_concrete(value, failure):
        raise_or_warn(failure, model)
    return value


def _of_population(likelihood: Likelihood, values: Values, model: Model) -> Float[Array, ""]:
    """On the host, with the program of a fit, and with the names of the members that fail."""
    population, values = likelihood.population, jax.tree.map(np.asarray, values)
    modes = find_modes(population, values, likelihood.compiles_members())
    costs = marginal(modes, population.effects.deviations(values)).cost
    value, failure, _ = likelihood.placement.total(total(modes, costs))
    if not modes.failure.any() or not population.effects.admits(values):
        raise_or_warn(failure, model)
    elif cause(modes.code) in MISTAKES:
        raise ModelError(explain_members(modes.failure, model))
    else:
        text = f"The log-likelihood is -inf. {explain_members(modes.failure, model)}"
        warnings.warn(text, RuntimeWarning, 3)
    return jax.device_put(value)


@jax.jit
def _evaluate(likelihood: Likelihood, values: Values) -> LogLikelihood:
    return zero_derivative_unless_finite(Likelihood.__call__, likelihood, values)
