"""What every layer needs to know about arrays: their precision, and whether they are traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def require_x64() -> None:
    """Raise unless JAX computes in 64 bits. Rank decisions and likelihoods need the digits."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "daejax needs 64-bit floats. Add this line before you create any array:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def is_concrete(*trees: Any) -> bool:
    """Whether every leaf has a value now, rather than being traced by a transformation."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, which spares a compilation per operation; else `jax.numpy`."""
    return np if is_concrete(trees) else jnp


def as_floats(value: Any) -> Any:
    """A float64 array: from NumPy if the value is concrete, from JAX if it is traced.

    Raises `TypeError` or `ValueError` for text, dates, complex numbers and ragged lists.
    The masked cells of a masked array become NaN.
    """
    if isinstance(value, np.ma.MaskedArray):
        value = value.astype(float).filled(np.nan)
    array = namespace(value).asarray(value)
    if array.dtype.kind not in "biufO" or value is None:
        raise TypeError(f"expected real numbers, not {array.dtype.name if array.ndim else value!r}")
    return array.astype(float)
