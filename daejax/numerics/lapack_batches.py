"""Keeps batches of factorisations small, where large ones can hang.

jaxlib 0.10.0 to 0.11.0 spreads a batch of LAPACK calls over the CPU's thread pool, and blocks a
thread of that pool until they end. With one such batch on each thread, none ever does. So there a
factorisation is a primitive of our own, which `jax.vmap` turns into a loop over small batches.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from daejax.numerics.arrays import is_concrete

Result = TypeVar("Result")

CAN_HANG = jaxlib.version.__version__.startswith(("0.10.", "0.11.0"))
# jaxlib spreads a batch from this many operations on, by its own estimate.
_SPREAD = 200_000

# Its first operand is the matrix. `work` bounds jaxlib's estimate for any one call in `jaxpr`, and
# `stacked` says whether such a call has several matrices.
_factorise = Primitive("factorise")
_factorise.multiple_results = True


def in_small_batches(function: Callable[..., Result], a: Any, *others: Any) -> Result:
    """`function(a, *others)`, which factorises `a`. Leading axes broadcast, as in `solve`."""
    if not CAN_HANG or is_concrete(a, others) or jax.default_backend() != "cpu":
        return function(a, *others)
    if a.ndim > 2:
        batch = jnp.broadcast_shapes(*(x.shape[:-2] for x in (a, *others)))
        stacks = (jnp.broadcast_to(x, batch + x.shape[-2:]) for x in (a, *others))
        return jax.vmap(partial(in_small_batches, function))(*stacks)
    widest = max(max(x.shape) * math.prod(x.shape[:-2]) for x in (a, *others))
    work = (30 if any(map(jnp.iscomplexobj, (a, *others))) else 10) * a.size * widest
    return _bind(function, (a, *others), work=max(work, 1), stacked=False)


def _bind(function: Callable[..., Any], args: Sequence[Any], **size: Any) -> Any:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.structure(shapes).unflatten(_factorise.bind(*args, jaxpr=jaxpr, **size))


def _evaluate(*args: Any, jaxpr: Any, **_: Any) -> Any:
    return jaxpr_as_fun(jaxpr)(*args)


def _varying(jaxpr: Any, args: Sequence[Any], places: Sequence[int]) -> Callable[..., Any]:
    """The function of the arguments in these places, with the others as given."""

    def function(*own: Any) -> Any:
        merged = dict(enumerate(args)) | dict(zip(places, own, strict=True))
        return _evaluate(*merged.values(), jaxpr=jaxpr)

    return function


def _batch(
    args: Sequence[Any], axes: Sequence[Any], jaxpr: Any, work: int, stacked: bool
) -> tuple[Any, list[int]]:
    places = [k for k, axis in enumerate(axes) if axis is not None]
    args = [x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(args, axes, strict=True)]
    count, stacked = len(args[places[0]]), stacked or 0 in places
    # Many right-hand sides for one matrix make one call, which is never spread.
    piece = min(count, max((_SPREAD - 1) // work, 1)) if stacked else count

    def mapped(*args: Any) -> Any:
        function, rows = _varying(jaxpr, args, places), [args[k] for k in places]
        if piece == count:
            return jax.vmap(function)(*rows)
        return jax.lax.map(lambda row: function(*row), rows, batch_size=piece)

    found = _bind(mapped, args, work=work * max(piece, 1), stacked=stacked)
    return found, [0] * len(found)


def _jvp(
    args: Sequence[Any], tangents: Sequence[Any], jaxpr: Any, **size: Any
) -> tuple[Any, list[Any]]:
    places, count = [k for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)], len(args)
    smooth = [jnp.issubdtype(each.dtype, jnp.inexact) for each in jaxpr.out_avals]

    def pushed(*both: Any) -> list[Any]:
        function, point = _varying(jaxpr, both[:count], places), [both[k] for k in places]
        found = jax.jvp(function, point, list(both[count:]))[1]
        return [each for each, is_smooth in zip(found, smooth, strict=True) if is_smooth]

    changes = iter(_bind(pushed, [*args, *(tangents[k] for k in places)], **size))
    return _factorise.bind(*args, jaxpr=jaxpr, **size), [
        next(changes) if is_smooth else ad.Zero(aval.to_tangent_aval())
        for aval, is_smooth in zip(jaxpr.out_avals, smooth, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *args: Any, jaxpr: Any, **size: Any) -> list[Any]:
    places = [k for k, x in enumerate(args) if ad.is_undefined_primal(x)]
    point = [ad.zeros_like_aval(x.aval) if k in places else x for k, x in enumerate(args)]

    def pulled(*both: Any) -> Any:
        function = _varying(jaxpr, both[: len(args)], places)
        return jax.vjp(function, *(both[k] for k in places))[1](list(both[len(args) :]))

    found = iter(_bind(pulled, [*point, *map(ad.instantiate_zeros, cotangents)], **size))
    return [next(found) if k in places else None for k in range(len(args))]


if CAN_HANG:
    _factorise.def_impl(_evaluate)
    _factorise.def_abstract_eval(lambda *_, jaxpr, **size: jaxpr.out_avals)
    mlir.register_lowering(_factorise, mlir.lower_fun(_evaluate))
    batching.primitive_batchers[_factorise] = _batch
    ad.primitive_jvps[_factorise] = _jvp
    ad.primitive_transposes[_factorise] = _transpose
