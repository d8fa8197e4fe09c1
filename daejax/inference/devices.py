"""Experiments spread over the devices of one process, and over several processes.

Within a process they are sharded, and one program runs on all its devices. Each process compiles
for its own records, which may be of any number and length, and the host adds up the results.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from daejax.engines.pointwise import LogLikelihood
from daejax.errors import ModelError

AXIS = "experiments"


class Placement(NamedTuple):
    """The devices that this process uses, and how many processes take part."""

    local: tuple[Any, ...] = ()
    processes: int = 1

    @staticmethod
    def of(devices: Sequence[Any] | None) -> "Placement":
        if devices is None:
            return Placement()
        listed = isinstance(devices, list | tuple)
        if not listed or not all(hasattr(each, "process_index") for each in devices):
            raise ModelError("devices must be a list of JAX devices, such as jax.devices().")
        local = tuple(each for each in devices if each.process_index == jax.process_index())
        processes = len({each.process_index for each in devices})
        if not local or processes not in (1, jax.process_count()):
            raise ModelError(
                "devices must hold devices of this process alone, or of every process. Pass "
                "jax.local_devices() or jax.devices()."
            )
        return Placement(local, processes)

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.local), (AXIS,)) if self.local else None

    def total(self, tree: Any) -> Any:
        """The sum over the processes of each array; of a `LogLikelihood`'s failure, the worst."""
        if self.processes == 1:
            return tree
        from jax.experimental.multihost_utils import process_allgather

        def add(each: Any) -> Any:
            if isinstance(each, LogLikelihood):
                return LogLikelihood(add(each.value), np.max(each.failure), add(each.n_profiled))
            return np.asarray(each.sum(axis=0))

        gathered = process_allgather(jax.tree.map(np.asarray, tree))
        return jax.tree.map(add, gathered, is_leaf=lambda each: isinstance(each, LogLikelihood))

    def require_host(self, traced: bool) -> None:
        if traced and self.processes > 1:
            raise ModelError(
                "The sum over several processes is taken on the host. Call this outside jax.jit, "
                "jax.grad and jax.vmap, or pass devices=jax.local_devices()."
            )
