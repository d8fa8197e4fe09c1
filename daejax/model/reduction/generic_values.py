"""A model's function, evaluated on the host at generic values, from which its structure follows."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from daejax.errors import ModelError, suggestion
from daejax.model.reduction.tearing import NonlinearDAE, Tearing, find_tearing, linearised
from daejax.model.systems.checks import check_values, is_finite
from daejax.model.systems.linear_dae import LinearDAE
from daejax.model.systems.nonlinear_sde import (
    NonlinearSDE,
    Sizes,
    find_sizes,
    placeholder_linear_dae,
)
from daejax.model.systems.params import Param, Values
from daejax.numerics.arrays import is_concrete
from daejax.numerics.backend import on_numpy
from daejax.numerics.user_function import UserFunction

Given = tuple[int | None, int | None]
"""How many variables and inputs the user named."""
_PROBES = 3


class _Outline(eqx.Module):
    """What can leave a trace of a `NonlinearSDE`, whose functions cannot."""

    linear: LinearDAE
    sizes: Sizes = eqx.field(static=True)


def evaluate_at_generic_values(
    system: Callable[[Values], Any], declared: Mapping[str, Any], given: Given = (None, None)
) -> list[Any]:
    """The system at a few seeded values near those of the unknowns, with NumPy leaves.

    Known parameters keep their values, so a known zero shows and a start at zero does not.

    Raises:
        ModelError: If the system is not finite at any of them.
    """
    random, probes = np.random.default_rng(0), []
    varies = any(isinstance(each, Param) or not is_concrete(each) for each in declared.values())
    # Where the function is undefined around the start, close in on it.
    for spread in (0.3, 1e-3):
        for _ in range(_PROBES if varies else 1):
            values = {name: _generic(each, spread, random) for name, each in declared.items()}
            probes.append(evaluate(system, values, given))
        if finite := [each for each in probes if is_finite(each)]:
            return finite
    check_values(getattr(probes[0], "linear", probes[0]), ())
    return probes


def sample_values(declared: Mapping[str, Any]) -> list[Values]:
    """Seeded values near those of the unknowns, ever closer, and last the model's own."""
    random = np.random.default_rng(0)
    varies = any(isinstance(each, Param) or not is_concrete(each) for each in declared.values())
    return [
        {name: _generic(each, spread, random) for name, each in declared.items()}
        for spread in ((0.3, 1e-3, 0.0) if varies else (0.0,))
    ]


def distant_values(declared: Mapping[str, Any]) -> list[Values]:
    """Where a fit might go: all unknowns a hundred times larger, then smaller, then either."""
    unknown = {n: each for n, each in declared.items() if isinstance(each, Param)}
    unknown = {n: each for n, each in unknown.items() if is_concrete(each)}
    if not unknown:
        return []
    random = np.random.default_rng(0)
    own = {name: _generic(each, 1e-3, random) for name, each in declared.items()}
    samples = []
    for powers in (2.0, -2.0, *random.uniform(-2, 2, (2, len(unknown)))):
        factors = np.broadcast_to(10.0**powers, len(unknown))
        moved = dict(own)
        for (name, each), factor in zip(unknown.items(), factors, strict=True):
            (lower, upper), value = each.bounds(), own[name] * factor
            moved[name] = np.where((lower < value) & (value < upper), value, own[name])
        samples.append(moved)
    return samples


def is_correlated(system: Callable[[Values], Any], params: Values, probes: list[Any]) -> bool:
    """Whether `R` is more than a diagonal, also if known values are overridden."""
    if isinstance(probes[0], _Outline):
        return probes[0].sizes.correlated
    if isinstance(probes[0], NonlinearDAE) or len(probes[0].R) < 2:
        return False
    random = np.random.default_rng(0)
    values = {name: random.uniform(0.2, 0.8, each.shape) for name, each in params.items()}
    matrices = [each.R for each in (*probes, evaluate(system, values))]
    return any((np.diag(np.diag(R)) != R).any() for R in matrices)


def read_now(system: Any, values: Values, given: Given) -> Any:
    """A user's function as a `UserFunction`. A system from equations reads nothing, and stays.

    Raises:
        ModelError: If the function asks for a missing parameter, or returns no system.
    """
    if getattr(system, "runs_on_numpy", False):
        return system
    try:
        return UserFunction(system, values, partial(_as_arrays, given))
    except KeyError as error:
        raise ModelError(
            f"The system asks for {error}, which is not in params."
            f"{suggestion(error.args[0], values)} Add it, as a number or a dj.Param."
        ) from error


def evaluate(system: Callable[[Values], Any], values: Values, given: Given = (None, None)) -> Any:
    """`system(values)` for concrete values, with NumPy leaves, even while a caller is traced."""
    if not isinstance(system, UserFunction):
        system = read_now(system, values, given)
    values = jax.tree.map(np.asarray, values)
    if isinstance(system, UserFunction) and not system.has_forward_mode:
        with jax.core.eval_context():
            return jax.tree.map(np.asarray, _call(system, values, given))
    with on_numpy():
        return jax.tree.map(np.asarray, system(values))


@partial(jax.jit, static_argnums=(0, 2))
def _call(system: Callable[[Values], Any], values: Values, given: Given) -> Any:
    result = system(values)
    if isinstance(result, NonlinearSDE):
        sizes = find_sizes(result, *given)
        return _Outline(placeholder_linear_dae(result, sizes), sizes)
    return result


def _as_arrays(given: Given, result: Any) -> Any:
    """A system with each function in it called, so that a trace sees all that they read."""
    if isinstance(result, LinearDAE | NonlinearDAE):
        return result
    if not isinstance(result, NonlinearSDE):
        raise ModelError(
            f"system must return a dj.LinearDAE or a dj.NonlinearSDE, not {type(result).__name__}."
        )
    sizes = find_sizes(result, *given)
    x, u, t = jnp.ones(sizes.states), jnp.ones(sizes.inputs), jnp.ones(())
    gains = result.gains(u, t, sizes.states, x) if callable(result.diffusion) else result.diffusion
    R = result.R(u, t) if callable(result.R) else result.R
    signals = result.drift(x, u, t), result.output(x, u, t)
    return signals, gains, R, placeholder_linear_dae(result, sizes)


def as_linear(probe: Any) -> LinearDAE:
    """A linear system with the structure of one that `evaluate` returned, linear or not."""
    return linearised(probe) if isinstance(probe, NonlinearDAE) else getattr(probe, "linear", probe)


def find_nonlinear(probes: list[Any], variables: Sequence[str]) -> Sizes | Tearing | None:
    """What is static about a nonlinear system; `None` for a linear one."""
    if isinstance(probes[0], LinearDAE):
        return None
    return probes[0].sizes if isinstance(probes[0], _Outline) else find_tearing(probes, variables)


def _generic(entry: Any, spread: float, random: np.random.Generator) -> np.ndarray:
    """A known value as it is; any other moved at random, inside its bounds."""
    if not isinstance(entry, Param):
        if is_concrete(entry):
            return np.asarray(entry)
        entry = Param(np.ones(entry.shape))
    value = np.asarray(entry.value) if is_concrete(entry.value) else np.ones(entry.value.shape)
    lower, upper = entry.bounds() if is_concrete(entry.bounds()) else (-np.inf, np.inf)
    value = np.clip(value, lower, upper)
    share = spread * random.uniform(0.2, 1.0, value.shape)
    size = np.where(value == 0, 1.0, abs(value))
    up, down = np.minimum(size, upper - value), np.minimum(size, value - lower)
    return value + share * np.where(up >= down, up, -down)
