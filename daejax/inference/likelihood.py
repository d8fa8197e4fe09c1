"""The log-likelihood of one experiment or of many."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from daejax.arrays import is_concrete, namespace
from daejax.errors import DataError
from daejax.inference.faults import Fault, report
from daejax.inference.kind import Kind
from daejax.inference.kinds import kind_of
from daejax.inference.options import Options
from daejax.inference.terms import Outcome, Terms
from daejax.model.model import Model, Values, require_model

# Padding a record to this length costs less than compiling for another shape.
_SHORT = 256


class Group(eqx.Module):
    """Experiments of one shape, so that one piece of compiled code serves them all.

    Attributes:
        shared, stacked: The leaves of their records: those that are equal in all, and the others.
        members: Where each stands in the user's list.
        together: Whether only inputs and outputs differ, so that all share the covariances.
    """

    shared: Any
    stacked: Any
    members: Any
    kind: Kind = eqx.field(static=True)
    together: bool = eqx.field(static=True)

    @staticmethod
    def of(kind: Kind, records: Sequence[Any], members: Sequence[int]) -> "Group":
        if len(records) == 1:
            return Group(records[0], None, np.array(members), kind, False)
        stacked = jax.tree.map(lambda *each: namespace(each).stack(each), *records)

        def is_shared(path: Any, x: Any) -> bool:
            signal = path[0].name in ("y", "forcing")
            return not signal and is_concrete(x) and bool((x == x[0]).all())

        same = jax.tree.map_with_path(is_shared, stacked)
        signals = [path[0].name in ("y", "forcing") for path, _ in jax.tree.leaves_with_path(same)]
        if not all(a or b for a, b in zip(signals, jax.tree.leaves(same), strict=True)):
            return Group(
                jax.tree.map(lambda _: None, stacked), stacked, np.array(members), kind, False
            )
        shared, stacked = eqx.filter(records[0], same), eqx.filter(stacked, same, inverse=True)
        return Group(shared, stacked, np.array(members), kind, True)

    def map(self, function: Callable[[Values, Any], Any], own: Values) -> Any:
        """`function(own values, record)` for each member, along a leading axis."""
        own = {name: value[self.members] for name, value in own.items()}
        if self.stacked is None:
            result = function({name: value[0] for name, value in own.items()}, self.shared)
            return jax.tree.map(lambda x: jnp.asarray(x)[None], result)

        def one(each: tuple[Values, Any]) -> Any:
            return function(each[0], eqx.combine(self.shared, each[1]))

        if (self.together and not own) or jax.default_backend() != "cpu":
            return jax.vmap(one)((own, self.stacked))
        return jax.lax.map(jax.checkpoint(one), (own, self.stacked))


class Likelihood(eqx.Module):
    """A model and its data, checked and laid out: a function of the values, meant to be traced.

    Attributes:
        own: The parameters whose values have a leading axis, with one entry for each experiment.
    """

    model: Model
    groups: tuple[Group, ...]
    options: Options
    own: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(model: Model, data: Any, options: Options) -> "Likelihood":
        datasets = experiments(model, data)
        groups = tuple(
            Group.of(kind, kind.lay_out(model, [datasets[i] for i in members], options), members)
            for kind, members in group_by_shape(model, datasets)
        )
        own = [name for name, each in model.unknowns.items() if each.per_experiment]
        several = isinstance(data, list | tuple)
        return Likelihood(model.bare(), groups, options, tuple(own) if several else ())

    def __call__(self, values: Values) -> Outcome:
        """The sum over the experiments. Its value is `-inf` if there is a fault."""
        outcomes = self._each("outcome", values)
        value = sum(each.value.sum() for each in outcomes)
        fault = jnp.stack([each.fault.max() for each in outcomes]).max()
        fault = jnp.maximum(fault, jnp.where(jnp.isfinite(value), 0, int(Fault.OVERFLOW)))
        absorbed = sum(each.absorbed.sum() for each in outcomes)
        return Outcome(jnp.where(fault == 0, value, -jnp.inf), fault, absorbed)

    def terms(self, values: Values) -> list[Terms]:
        """Sample by sample: for each group, with a leading axis over its members."""
        return self._each("terms", values)

    def observations(self) -> Any:
        """How many numbers the likelihood is the density of."""
        total = 0
        for group in self.groups:
            shared = group.shared.seen is not None
            seen = (group.shared if shared else group.stacked).seen[..., self.options.burn_in :, :]
            total += seen.sum() * (len(group.members) if shared else 1)
        return total

    def _each(self, function: str, values: Values) -> list[Any]:
        own = {name: values[name] for name in self.own}

        def over(group: Group) -> Any:
            evaluate = getattr(group.kind, function)
            return group.map(
                lambda own, record: evaluate(self.model, values | own, record, self.options), own
            )

        # Without the barrier, XLA would spend seconds on folding data that a caller closed over.
        return [over(group) for group in jax.lax.optimization_barrier(self.groups)]


def experiments(model: Model, data: Any) -> list[Any]:
    """`data` as a list of data sets that is not empty."""
    require_model(model)
    datasets = list(data) if isinstance(data, list | tuple) else [data]
    if not datasets:
        raise DataError("The list of experiments is empty. Give at least one dj.Data.")
    return datasets


def group_by_shape(model: Model, datasets: Sequence[Any]) -> list[tuple[Kind, list[int]]]:
    """Sort data sets into a few groups, in which padding at most doubles a long record."""
    kinds = [kind_of(model, data) for data in datasets]
    latest: dict[Any, list[int]] = {}
    groups = []
    for i in sorted(range(len(datasets)), key=lambda i: -len(datasets[i])):
        key = kinds[i], kinds[i].layout(datasets[i])
        if key not in latest or len(datasets[latest[key][0]]) > max(2 * len(datasets[i]), _SHORT):
            latest[key] = []
            groups.append((kinds[i], latest[key]))
        latest[key].append(i)
    return groups


def values_for(model: Model, params: Mapping[str, Any] | None, data: Any) -> Values:
    """The model's values under `params`, with one for each experiment where a parameter has that."""
    if not isinstance(data, list | tuple):
        return model.values(params)
    values = model.values(params, len(data))
    for name, each in model.unknowns.items():
        if each.per_experiment:
            shape = len(data), *each.value.shape
            values[name] = namespace(values[name]).broadcast_to(values[name], shape)
    return values


def log_likelihood(
    model: Model,
    params: Mapping[str, Any] | None,
    data: Any,
    *,
    method: Any = None,
    burn_in: int = 0,
    huber: Any = None,
) -> Float[Array, ""]:
    """The log-density of the measured outputs, with all its constants.

    It works under `jit`, `vmap`, `grad`, `jvp`, `hessian` and their compositions.

    Args:
        params: Values by name. Those left out are the model's.
        data: A data set, or a list of independent experiments.
        method: A `Kalman` with the form of the filter, or an `EKF`. `None` chooses.
        burn_in: Condition on this many samples at the start of each experiment.
        huber: A threshold `c`. Beyond `c^2`, a sample's squared innovation `v` counts as
            `c (2 sqrt(v) - c)`.

    Returns:
        A scalar. It is `-inf` where it cannot be computed; outside a trace a warning says why.

    Raises:
        IllPosedError: If an output has infinite variance.
        ModelError: Outside a trace, if the data have no density or the initial state none.
        DataError: If the data do not suit the model.
    """
    likelihood = Likelihood.of(model, data, Options(method, burn_in, huber))
    values = values_for(model, params, data)
    value, fault, _ = _evaluate(likelihood, values)
    if is_concrete(value, fault):
        report(fault)
    return value


_evaluate = jax.jit(Likelihood.__call__)
