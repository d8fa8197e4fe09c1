"""Laplace's approximation to the likelihood of a population, with its exact derivatives.

With `f(z) = cost(z) + z' z / 2` at its minimum, minus a member's marginal log-likelihood is

    T = f + log det(A) / 2,    A = I + s F s,

where `s` is the diagonal matrix of the deviations and `F` is Fisher's information on the links.
The minimum moves with any parameter `p` by `dz/dp = -H^-1 d(grad f)/dp`, where `H` is the exact
Hessian of `f`. That moves `log det(A)` too, and the derivatives include it.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from daejax.engines.base import Engine
from daejax.engines.nonlinear.derivatives import split_moving
from daejax.engines.pointwise import LogLikelihood
from daejax.inference.member_search import Modes, curvature, exact_curvature, find_modes
from daejax.inference.population import Population
from daejax.model.model import Values
from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, array_namespace


class Marginal(NamedTuple):
    """`T` of each member, with derivatives in `n = m + q` numbers.

    These are the coordinates of an `Expansion` at the typical values, and then the deviations.

    Attributes:
        information: Fisher's, in the model that is linear in the draws.
        shifts: The derivatives of the most probable draws.
        covariance: `A^-1`, that of the draws given the record and the population's values.
    """

    cost: Float[Matrix, " members"]
    gradient: Float[Matrix, "members n"]
    information: Float[Matrix, "members n n"]
    shifts: Float[Matrix, "members q n"]
    covariance: Float[Matrix, "members q q"]


@np.errstate(all="ignore")
def marginal(modes: Modes, deviations: Float[Matrix, " q"]) -> Marginal:
    """Laplace's approximation from the end of the searches. It is void where one has failed."""
    xp, found, z, s = array_namespace(modes, deviations), modes.expansion, modes.z, deviations
    (count, m), q = found.gradient.shape, len(s)
    A, rows = curvature(found, s), found.information[:, :q]
    inverse = linalg.inv(A)
    weights = inverse * s * s[:, None]

    bending = (weights[:, None] * found.information_slopes).sum(axis=(2, 3)) / 2
    in_links = found.gradient + bending
    in_deviations = z * in_links[:, :q] + (inverse * s * rows[..., :q]).sum(axis=2)
    pushes = s[:, None] * found.hessian
    own = np.eye(q) * found.gradient[:, None, :q] + pushes[..., :q] * z[:, None]
    shifts = -linalg.solve(exact_curvature(found, s), xp.concatenate([pushes, own], axis=2))
    in_draws = s * in_links[:, :q] + z
    gradient = xp.hstack([in_links, in_deviations]) + (in_draws[..., None] * shifts).sum(axis=1)

    # The last step changes `f` in the second order, and the determinant in the first.
    rest = (modes.step * (in_draws + s * bending[:, :q])).sum(axis=1) / 2
    cost = found.cost + ((z**2).sum(axis=1) + linalg.slogdet(A)[1]) / 2 + rest

    means = found.information - rows.mT @ weights @ rows
    spreads, none = 2 * means[:, :q, :q] ** 2 * s * s[:, None], xp.zeros((count, m, q))
    information = xp.block([[means, none], [none.mT, spreads]])
    return Marginal(cost, gradient, information, shifts, inverse)


def total(modes: Modes, cost: Any) -> LogLikelihood:
    """The sum over the members, from the `cost` of each."""
    value = array_namespace(modes, cost).where(modes.code == 0, -cost.sum(), -np.inf)
    return LogLikelihood(value, modes.code, modes.expansion.n_profiled.sum())


def traced_likelihood(population: Population, values: Values) -> LogLikelihood:
    """The same sum in JAX, with derivatives of every mode and order in all its arguments."""
    return _likelihood((population, values))


@eqx.filter_custom_jvp
def _likelihood(arguments: tuple[Population, Values]) -> LogLikelihood:
    population, values = arguments
    modes = find_modes(population, values, compiled=True)
    return total(modes, marginal(modes, population.effects.deviations(values)).cost)


@_likelihood.def_jvp
def _likelihood_rule(primals: Any, tangents: Any) -> tuple[LogLikelihood, Any]:
    """A product with the gradient can be transposed, whatever loops the engine holds."""
    flat, held, rebuild = split_moving(primals[0], tangents[0])

    def value(flat: Array) -> tuple[Array, LogLikelihood]:
        arguments = rebuild(flat, held)
        z, failure, n_profiled = _draws(arguments)
        found = jnp.where(failure == 0, -_member_costs(arguments, z)[0].sum(), -jnp.inf)
        return found, LogLikelihood(found, failure, n_profiled)

    gradient, whole = jax.jacfwd(value, has_aux=True)(flat)
    slope = jnp.where(whole.failure == 0, gradient, 0.0) @ ravel_pytree(tangents[0])[0]
    return whole, LogLikelihood(slope, None, None)


@eqx.filter_custom_jvp
def _draws(arguments: tuple[Population, Values]) -> tuple[Array, Array, Array]:
    modes = find_modes(*arguments, compiled=True)
    return modes.draws, modes.code, modes.expansion.n_profiled.sum()


@_draws.def_jvp
def _draws_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The gradient in `z` stays zero, so `dz = -H^-1 (d gradient)`."""
    z, *rest = _draws(primals[0])
    flat, held, rebuild = split_moving(primals[0], tangents[0])
    q = z.shape[1]

    def gradient(both: Array) -> Array:
        return _member_costs(rebuild(both[q:], held), z + both[:q])[1]

    second = jax.jacfwd(gradient)(jnp.append(jnp.zeros(q), flat))
    slopes = -linalg.solve(second[..., :q], second[..., q:])
    return (z, *rest), (slopes @ ravel_pytree(tangents[0])[0], None, None)


def _member_costs(arguments: tuple[Population, Values], z: Array) -> tuple[Array, Array]:
    """For each member at any draws: `T`, and the gradient of `f`."""
    population, values = arguments
    effects, measured, q = population.effects, population.measured(), population.effects.size

    def one(engine: Engine, values: Values, record: Any, row: Array) -> tuple[Array, Array]:
        s, z = effects.deviations(values), row[:q]
        member = population.member(engine, values, record, effects.drawn(values, z))
        cost, gradient, information = member.first_order()
        log_det = linalg.slogdet(np.eye(q) + information * s * s[:, None])[1]
        cost = cost + (z @ z + log_det) / 2
        return jnp.where(row[q] > 0, cost, 0.0), jnp.where(row[q] > 0, s * gradient, 0.0) + z

    return population.map(one, values, jnp.column_stack([z, measured]))
