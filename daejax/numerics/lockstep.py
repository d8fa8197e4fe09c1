"""Many runs of one NumPy kernel in lockstep: what `jax.vmap` does, with nothing to compile.

A `Lockstep` array stands for one array in each run, and a kernel sees the shape of one. So Python's
cost for each operation is paid once for all the runs. It may be a part of a `Dual`. A function
with no rule here is called once for each run. A conversion to a plain array raises `TypeError`, so
the runs never mix by accident, and a decision on which they differ raises `Divergence`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from daejax.numerics.dual import Dual

_ALL = slice(None)
# Up to this many terms in each sum, `einsum` multiplies matrices faster than the library does.
_SMALL = 8


class Divergence(Exception):
    """The runs take different branches. Its argument has the decision of each."""


def _reduction(name: str) -> Any:
    def reduce(self: "Lockstep", axis: Any = None, **options: Any) -> "Lockstep":
        axis = tuple(range(self.ndim)) if axis is None else _shifted(axis)
        return Lockstep(getattr(self.runs, name)(axis=axis, **options))

    return reduce


def _method(name: str) -> Any:
    return lambda *args, **options: _each_run(getattr(np.ndarray, name), args, options)


class Lockstep(NDArrayOperatorsMixin):
    """`runs[..., i]` is the array of run `i`."""

    __slots__ = ("ndim", "runs", "shape")

    def __init__(self, runs: np.ndarray) -> None:
        self.runs, self.shape, self.ndim = runs, runs.shape[:-1], runs.ndim - 1

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("A plain array would hold only one of the runs.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if options and options.get("out", (None,))[0] is inputs[0]:
            del options["out"]  # As in JAX, `a += b` makes a new array.
        if Dual in map(type, inputs) or method != "__call__" or options:
            return NotImplemented
        if ufunc.signature is None and ufunc.nout == 1:
            return Lockstep(ufunc(*map(_spread, inputs)))
        return _matmul(*inputs) if ufunc is np.matmul else _each_run(ufunc, inputs, {})

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if Dual in types:
            return NotImplemented
        if function in _RULES:
            return _RULES[function](*args, **options)
        return _each_run(function, args, options)

    def __getitem__(self, key: Any) -> "Lockstep":
        key = key if type(key) is tuple else (key,)
        if Lockstep in map(type, key):
            return _each_run(lambda x, key: x[key], (self, key), {})
        return Lockstep(self.runs[(*key, _ALL)])

    def __len__(self) -> int:
        return len(self.runs[..., 0])

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(_agreed(self.runs.astype(bool)))

    def __int__(self) -> int:
        return int(_agreed(self.runs.astype(int)))

    def __index__(self) -> int:
        if self.ndim:  # As an integer, an array of one index would lose its axis.
            raise TypeError("Only a scalar is an index.")
        return _agreed(self.runs).__index__()

    # The commonest operators skip NumPy's dispatch.
    def __add__(self, other: Any) -> Any:
        return NotImplemented if type(other) is Dual else Lockstep(self.runs + _spread(other))

    def __mul__(self, other: Any) -> Any:
        return NotImplemented if type(other) is Dual else Lockstep(self.runs * _spread(other))

    __radd__, __rmul__ = __add__, __mul__

    dtype = property(lambda self: self.runs.dtype)
    size = property(lambda self: self.runs[..., 0].size)
    real = property(lambda self: Lockstep(self.runs.real))
    imag = property(lambda self: Lockstep(self.runs.imag))
    T = property(lambda self: self.transpose(*range(self.ndim)[::-1]))
    mT = property(lambda self: self.swapaxes(-1, -2))

    def conj(self) -> "Lockstep":
        return Lockstep(self.runs.conj())

    def astype(self, dtype: Any) -> "Lockstep":
        return Lockstep(self.runs.astype(dtype))

    def reshape(self, *shape: Any) -> "Lockstep":
        shape = self.runs[..., 0].reshape(*shape).shape
        return Lockstep(self.runs.reshape(*shape, self.runs.shape[-1]))

    def ravel(self) -> "Lockstep":
        return self.reshape(self.size)

    def transpose(self, *axes: int) -> "Lockstep":
        return Lockstep(self.runs.transpose(*_shifted(axes), -1))

    def swapaxes(self, first: int, second: int) -> "Lockstep":
        return Lockstep(self.runs.swapaxes(_shifted(first), _shifted(second)))

    def repeat(self, repeats: int, axis: int) -> "Lockstep":
        return Lockstep(self.runs.repeat(repeats, _shifted(axis)))

    sum, max, min, all, any = map(_reduction, ("sum", "max", "min", "all", "any"))
    round, clip, view, argmax, argmin = map(_method, ("round", "clip", "view", "argmax", "argmin"))


def in_lockstep(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each row of a tree of arrays, as one tree of arrays with a leading axis.

    The runs part where they decide differently. If the function does what they cannot do together,
    it is called for each alone.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count == 1:
        alone = function(jax.tree.map(lambda x: x[0, ...], rows))
        return jax.tree.map(lambda x: np.asarray(x)[None], alone)
    try:
        together = function(jax.tree.map(_joined, rows))
        return jax.tree.map(lambda x: np.moveaxis(_of_all(x, count), -1, 0), together)
    except Divergence as divergence:
        decisions = divergence.args[0]
    except (TypeError, AttributeError):
        decisions = np.arange(count)
    parts = [np.flatnonzero(decisions == each) for each in np.unique(decisions)]
    found = [in_lockstep(function, jax.tree.map(lambda x, p=p: x[p], rows)) for p in parts]
    order = np.argsort(np.concatenate(parts))
    return jax.tree.map(lambda *each: np.concatenate(each)[order], *found)


def _joined(rows: np.ndarray) -> Any:
    """What is the same in all the runs stays a plain array."""
    same = (rows == rows[0]).all()
    return rows[0, ...] if same else Lockstep(np.ascontiguousarray(np.moveaxis(rows, 0, -1)))


def _spread(x: Any) -> Any:
    """An operand that broadcasts against `runs`."""
    if type(x) is Lockstep:
        return x.runs
    return x if isinstance(x, float | int) else np.asarray(x)[..., None]


def _of_all(x: Any, count: int) -> np.ndarray:
    return x.runs if type(x) is Lockstep else np.asarray(x)[..., None].repeat(count, -1)


def _count(arrays: Sequence[Any]) -> int:
    return next(x.runs.shape[-1] for x in arrays if type(x) is Lockstep)


def _shifted(axis: Any) -> Any:
    """The axes of `runs` that stand for these axes of one run."""
    return tuple([a - (a < 0) for a in axis]) if type(axis) is tuple else axis - (axis < 0)


def _agreed(runs: np.ndarray) -> Any:
    decisions = runs.reshape(runs.shape[-1])
    if (decisions != decisions[0]).any():
        raise Divergence(decisions)
    return decisions[0]


def _each_run(function: Callable[..., Any], args: Any, options: Any) -> Any:
    leaves, structure = jax.tree.flatten((args, options))
    found = []
    for i in range(_count(leaves)):
        own = structure.unflatten([x.runs[..., i] if type(x) is Lockstep else x for x in leaves])
        try:
            found.append(function(*own[0], **own[1]))
        except np.linalg.LinAlgError:
            # The caller would take this for a failure of all the runs.
            raise Divergence(np.arange(_count(leaves)) == i) from None
    if len({tuple(map(np.shape, jax.tree.leaves(each))) for each in found}) > 1:
        raise TypeError("The results of the runs differ in shape.")
    return jax.tree.map(lambda *each: Lockstep(np.stack(each, axis=-1)), *found)


def _matmul(a: Any, b: Any) -> Lockstep:
    if min(a.ndim, b.ndim) > 1 and a.shape[-1] > _SMALL:
        stacks = (np.moveaxis(_spread(x), -1, -3) for x in (a, b))
        return Lockstep(np.moveaxis(np.matmul(*map(np.ascontiguousarray, stacks)), -3, -1))
    rows, columns = "...i" * (a.ndim > 1) or "...", "k" * (b.ndim > 1)
    return _einsum(f"{rows}j,...j{columns}->{rows}{columns}", a, b)


def _einsum(formula: str, *operands: Any) -> Lockstep:
    inputs, output = formula.split("->")
    labels = (
        each + "Z" * (type(x) is Lockstep)
        for each, x in zip(inputs.split(","), operands, strict=True)
    )
    arrays = (x.runs if type(x) is Lockstep else x for x in operands)
    return Lockstep(np.einsum(f"{','.join(labels)}->{output}Z", *arrays))


def _joining(function: Callable[..., Any]) -> Callable[..., Lockstep]:
    def rule(arrays: Sequence[Any], axis: int = 0) -> Lockstep:
        count = _count(arrays)
        return Lockstep(function([_of_all(each, count) for each in arrays], _shifted(axis)))

    return rule


def _broadcast_to(a: Lockstep, shape: Sequence[int]) -> Lockstep:
    return Lockstep(np.broadcast_to(a.runs, (*shape, a.runs.shape[-1])))


_RULES: dict[Any, Callable[..., Any]] = {
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a: a.size,
    np.zeros_like: lambda a: np.zeros(a.shape, a.dtype),
    np.ones_like: lambda a: np.ones(a.shape, a.dtype),
    np.where: lambda condition, a, b: Lockstep(np.where(*map(_spread, (condition, a, b)))),
    np.einsum: _einsum,
    np.concatenate: _joining(np.concatenate),
    np.stack: _joining(np.stack),
    np.broadcast_to: _broadcast_to,
    np.moveaxis: lambda a, old, new: Lockstep(np.moveaxis(a.runs, _shifted(old), _shifted(new))),
    np.split: lambda a, places, axis=0: [*map(Lockstep, np.split(a.runs, places, _shifted(axis)))],
    np.ravel: Lockstep.ravel,
}
