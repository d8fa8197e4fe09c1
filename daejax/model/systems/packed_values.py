"""The values of thousands of scalar parameters, as a dict that is a pytree of a few arrays.

XLA takes minutes over a program with thousands of arguments, as a large network's would have.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from daejax.model.systems.params import Values

# Up to this many scalars stay apart.
_FEW = 200
_BRANCHES = 32


class _Places(dict[str, tuple[int, int]]):
    """The vector and the position of each packed name. It is static, so it has a hash."""

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return len(self)


@jax.tree_util.register_pytree_node_class
class PackedValues(Mapping[str, Any], dict):  # pyright: ignore
    """Values by name. Those in `places` are elements of `vectors`, unless they were set later."""

    def __init__(self, places: _Places, vectors: tuple[Any, ...], loose: Mapping[str, Any]) -> None:
        dict.__init__(self, loose)
        self.places, self.vectors = places, vectors

    def place_of(self, name: str) -> tuple[int, int] | None:
        """The vector that holds a value, and its position there; `None` if it is not packed."""
        return None if dict.__contains__(self, name) else self.places.get(name)

    def __getitem__(self, name: str) -> Any:
        if place := self.place_of(name):
            return self.vectors[place[0]][place[1], ...]
        return dict.__getitem__(self, name)

    def __contains__(self, name: object) -> bool:
        return name in self.places or dict.__contains__(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.places | self._loose)

    def __len__(self) -> int:
        return len(self.places | self._loose)

    def __or__(self, other: Any) -> Any:
        return PackedValues(self.places, self.vectors, self._loose | dict(other))

    def __ror__(self, other: Any) -> Any:
        return self | {name: value for name, value in other.items() if name not in self}

    def __reduce__(self) -> tuple[Any, ...]:
        return PackedValues, (self.places, self.vectors, self._loose)

    @property
    def _loose(self) -> dict[str, Any]:
        return dict(dict.items(self))

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Places]:
        return (self.vectors, self._loose), self.places

    @classmethod
    def tree_unflatten(cls, places: _Places, children: tuple[Any, ...]) -> "PackedValues":
        return cls(places, *children)


def packed(values: Values) -> Values:
    """The same values, packed if there are many scalars: the concrete ones, and the traced ones."""
    return values if len(values) <= _FEW else _pack(values)


def _pack(values: Values) -> PackedValues:
    plain, traced, loose = {}, {}, {}
    for name, value in values.items():
        is_scalar = isinstance(value, np.ndarray | np.generic | jax.Array) and not value.ndim
        (loose if not is_scalar else traced if isinstance(value, Tracer) else plain)[name] = value
    vectors: list[Any] = [np.array([*plain.values()], float)]
    if len(traced) > _FEW:
        vectors.append(_stacked([*traced.values()]))
    else:
        loose, traced = loose | traced, {}
    places = {name: (k, j) for k, each in enumerate((plain, traced)) for j, name in enumerate(each)}
    return PackedValues(_Places(places), tuple(vectors), loose)


def omitting(values: Values, names: Collection[str]) -> Values:
    """The values of all other names, packed if these are."""
    rest = {name: value for name, value in values.items() if name not in names}
    return _pack(rest) if isinstance(values, PackedValues) else rest


def with_vector(
    values: PackedValues, names: Sequence[str], shapes: Sequence[tuple[int, ...]], vector: Any
) -> Values:
    """Packed values, and further ones of these shapes that lie end to end in a flat vector."""
    places, loose, start = _Places(values.places), dict(dict.items(values)), 0
    for name, shape in zip(names, shapes, strict=True):
        if shape:
            loose[name] = vector[start : start + math.prod(shape)].reshape(shape)
        else:
            places[name] = len(values.vectors), start
        start += math.prod(shape)
    return PackedValues(places, (*values.vectors, vector), loose)


def _stacked(parts: list[Any]) -> jax.Array:
    """Scalars as a padded vector. In a tree of stacks, XLA compiles a few kernels for all."""
    while len(parts) > 1:
        parts = parts + [jnp.zeros_like(parts[0])] * (-len(parts) % _BRANCHES)
        groups = [jnp.stack(parts[k : k + _BRANCHES]) for k in range(0, len(parts), _BRANCHES)]
        # JAX 0.10 fuses across a barrier, but not across the scatter that is a gather's transpose.
        parts = jax.lax.optimization_barrier([each[np.arange(_BRANCHES)] for each in groups])
    return parts[0].ravel()
