"""The frequency response, straight from the equations."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from daejax.arrays import is_concrete
from daejax.errors import ModelError
from daejax.model.model import Model, Values, require_model
from daejax.model.params import numbers
from daejax.pencil.balance import balance


def frequency_response(
    model: Model, params: Mapping[str, Any] | None, omega: Any
) -> Complex[Array, "frequencies outputs inputs"]:
    """`H (i omega E - F)^-1 G + D`, with `omega` in radians per time unit.

    The model may be improper or ill-posed, since neither noise nor a hold enters.

    Raises:
        ModelError: For a frequency that is not finite or lies on a pole. Inside a trace the
            response there is not finite.
    """
    require_model(model)
    omega = numbers("omega", omega)
    if omega.ndim > 1 or (is_concrete(omega) and not np.isfinite(omega).all()):
        raise ModelError("omega must be a flat list of finite frequencies.")
    omega = omega.reshape(-1)
    response = _response(model.bare(), model.values(params), omega)
    if is_concrete(response) and (bad := ~np.isfinite(response).all(axis=(1, 2))).any():
        raise ModelError(
            f"The response is not finite at omega = {omega[bad.argmax()]}: the model has a pole "
            "there, or its equations are singular at these values. Leave that frequency out."
        )
    return response


@jax.jit
def _response(model: Model, values: Values, omega: Array) -> Array:
    system = jax.tree.map(jnp.asarray, model.system(values))
    units = balance(system.E, system.F, system.H)
    E, F = units.pencil(system.E, system.F)
    G, H = units.rows[:, None] * system.G + 0j, system.H * units.columns

    def at(frequency: Array) -> Array:
        return H @ jnp.linalg.solve(1j * frequency / units.rate * E - F, G) + system.D

    return jax.lax.map(at, omega, batch_size=max(2**20 // len(E) ** 2, 1))
