"""Experiments sorted into a few shapes, so that little compiled code serves any number of them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from daejax.engines.base import Engine
from daejax.inference.devices import AXIS
from daejax.inference.select_engine import select_engine
from daejax.model.model import Model, Values
from daejax.numerics.arrays import array_namespace, is_concrete, is_staging, stack_trees
from daejax.numerics.backend import is_numpy, xp

# Padding a record to this length costs less than compiling for another shape.
_SHORT = 256
# The covariances of a linear model do not depend on these fields of a record.
_SIGNALS = ("y", "forcing")
# With more numbers than this in a group, its gradient recomputes each experiment in turn.
_STORED = 2**18


class Group(eqx.Module):
    """The records of experiments that have one shape.

    Attributes:
        shared, stacked: Their leaves: those that all have in common, and the others.
        members: Where each stands in the user's list.
        together: Whether only the signals differ, so that all share the work on covariances.
        mesh: The devices that `stacked` is spread over, with repeats to make their shares equal.
    """

    shared: Any
    stacked: Any
    members: Any
    engine: Engine = eqx.field(static=True)
    together: bool = eqx.field(static=True, default=False)
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @staticmethod
    def of(
        engine: Engine, records: Sequence[Any], members: Sequence[int], mesh: Mesh | None = None
    ) -> "Group":
        if len(records) == 1:
            return Group(records[0], None, np.array(members), engine)
        records = [records[i] for i in _evened(len(records), mesh)]
        stacked = stack_trees(records)
        fixed = jax.tree.map_with_path(lambda path, _: path[0].name not in _SIGNALS, stacked)
        settings = jax.tree.leaves(eqx.filter(stacked, fixed))
        together = is_concrete(settings) and all((x == x[0]).all() for x in settings)
        shared, stacked = (
            eqx.filter(records[0], together and fixed),
            eqx.filter(stacked, together and fixed, inverse=True),
        )
        if mesh is not None and is_concrete(stacked) and not is_staging():
            stacked = jax.device_put(stacked, NamedSharding(mesh, PartitionSpec(AXIS)))
        return Group(shared, stacked, np.array(members), engine, together, mesh)

    def map(
        self, function: Callable[[Values, Any], Any], shared: Values, per_experiment: Values
    ) -> Any:
        """`function(values, record)` for each member, along a leading axis."""
        count = len(self.members)
        per_experiment = {
            name: value[self.members][_evened(count, self.mesh)]
            for name, value in per_experiment.items()
        }
        if self.stacked is None:
            values = shared | {name: value[0] for name, value in per_experiment.items()}
            return jax.tree.map(lambda x: xp.asarray(x)[None], function(values, self.shared))

        def share(common: tuple[Values, Any], each: tuple[Values, Any]) -> Any:
            def one(each: tuple[Values, Any]) -> Any:
                return function(common[0] | each[0], eqx.combine(common[1], each[1]))

            if is_numpy():
                return stack_trees(one(_member(each, i)) for i in range(count))
            if (self.together and not per_experiment) or jax.default_backend() != "cpu":
                return jax.vmap(one)(each)
            large = sum(x.size for x in jax.tree.leaves(each)) > _STORED
            return jax.lax.map(jax.checkpoint(one) if large else one, each)

        spread, run = PartitionSpec(AXIS), share
        if self.mesh is not None:
            specs = {"in_specs": (PartitionSpec(), spread), "out_specs": spread}
            run = jax.shard_map(share, mesh=self.mesh, check_vma=False, **specs)
        return jax.tree.map(
            lambda x: x[:count], run((shared, self.shared), (per_experiment, self.stacked))
        )

    def record(self, index: int) -> Any:
        """That of one member. All have the same shapes."""
        if self.stacked is None:
            return self.shared
        return eqx.combine(self.shared, _member(self.stacked, index))

    def observations(self, burn_in: int) -> Any:
        count = len(self.members)
        if self.shared.seen is not None:
            return self.shared.seen[burn_in:].sum() * count
        seen = self.stacked.seen
        return array_namespace(seen).asarray(seen)[:count, burn_in:].sum()


def group_by_shape(model: Model, datasets: Sequence[Any]) -> list[tuple[Engine, list[int]]]:
    """Sort data sets into a few groups, each as its engine and its indices, the longest first.

    Padding to the longest of its group at most doubles a long record.
    """
    engines = [select_engine(model, data) for data in datasets]
    latest: dict[Any, list[int]] = {}
    groups = []
    for i in sorted(range(len(datasets)), key=lambda i: -len(datasets[i])):
        key = engines[i], engines[i].shape_key(model, datasets[i])
        if key not in latest or len(datasets[latest[key][0]]) > max(2 * len(datasets[i]), _SHORT):
            latest[key] = []
            groups.append((engines[i], latest[key]))
        latest[key].append(i)
    return groups


def _member(stacked: Any, index: int) -> Any:
    return jax.tree.map(lambda x: x[index, ...], stacked)


def _evened(count: int, mesh: Mesh | None) -> np.ndarray:
    """`range(count)`, with its last entry repeated up to a multiple of the devices."""
    return np.minimum(np.arange(count + -count % (1 if mesh is None else mesh.size)), count - 1)
