"""A step of a stiff mean by Di Marzo's Rosenbrock method Rodas5, of orders 5 and 4.

With the Jacobian `A` at the start, stage `i` solves

    (I - h gamma A) k_i = gamma (h f(x + sum a_ij k_j, t + c_i h) + sum C_ij k_j + h^2 d_i f_t).

The method is stiffly accurate: its last stage is the last increment, and the error estimate.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from daejax.numerics import linalg
from daejax.numerics.integrate.problem import Attempt, SDEFunctions, State, TimeAndInput
from daejax.numerics.kalman.state_space import Belief
from daejax.numerics.small_matrices import product

ERROR_ORDERS = 5, 5

# fmt: off
_GAMMA = 0.19
_NODES = np.array([0, 0.38, 0.3878509998321533, 0.483971893787384, 0.457047700881958, 1, 1, 1])
_D = np.array([0.19, -0.18230792253337146, -0.3192318321868749, 0.3449828624725343,
               -0.37741756439208984, 0, 0, 0])
_LAST = [-14.09640773051259, 6.925207756232704, -41.47510893210728, 2.343771018586405,
         24.13215229196062]
_A = [
    [],
    [2.0],
    [3.040894194418781, 1.041747909077569],
    [2.576417536461461, 1.62208306077664, -0.9089668560264532],
    [2.760842080225597, 1.446624659844071, -0.3036980084553738, 0.2877498600325443],
    _LAST,
    [*_LAST, 1],
    [*_LAST, 1, 1],
]
_C = [
    [],
    [-10.31323885133993],
    [-21.04823117650003, -7.234992135176716],
    [32.22751541853323, -4.943732386540191, 19.44922031041879],
    [-20.69865579590063, -8.816374604402768, 1.260436877740897, -0.7495647613787146],
    [-46.22004352711257, -17.49534862857472, -289.6389582892057, 93.60855400400906,
     318.3822534212147],
    [34.20013733472935, -14.1553540271769, 57.823356409884, 25.83362985412365,
     1.408950972071624, -6.551835421242162],
    [42.57076742291101, -13.80770672017997, 93.98938432427124, 18.77919633714503,
     -31.5835918722337, -6.685968952921985, -5.810979938412932],
]
# fmt: on
# What each stage adds to the two sums of every stage.
_WEIGHTS = np.array([[row + [0] * (8 - len(row)) for row in rows] for rows in (_A, _C)]).T


def rosenbrock_step(flow: SDEFunctions, state: State, now: TimeAndInput, h: Array) -> Attempt:
    """One step of length `h`, for a state with no covariance and no sensitivities."""
    x = state.x

    def drift(both: Array) -> tuple[Array, Array]:
        return flow.drift(both[:-1], state.algebraic, now.after(both[-1]))

    slopes, guess = jax.jacfwd(drift, has_aux=True)(jnp.append(x, 0.0))
    solver = _GAMMA * _inverse(np.eye(len(x)) - h * _GAMMA * slopes[:, :-1])
    trend = h * h * slopes[:, -1]

    def stage(carry: tuple[Array, Array, Array], row: Any) -> tuple[Any, None]:
        (sums, _, guess), (index, node, d, weights) = carry, row
        move, earlier = jax.lax.dynamic_index_in_dim(sums, index, keepdims=False)
        rates, algebraic = flow.drift(x + move, guess, now.after(node * h))
        k = (solver * (h * rates + earlier + d * trend)).sum(axis=1)
        return (sums + weights[..., None] * k, k, jax.lax.stop_gradient(algebraic)), None

    start = jnp.zeros((len(_NODES), 2, len(x))), jnp.zeros(len(x)), jax.lax.stop_gradient(guess)
    rows = np.arange(len(_NODES), dtype=np.uint32), _NODES, _D, _WEIGHTS
    (sums, last, algebraic), _ = jax.lax.scan(stage, start, rows)
    end = Belief((x + sums[-1, 0] + last)[:, None], None)
    return Attempt(State(end, algebraic), abs(last), None)


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    return 1 / matrix if len(matrix) == 1 else linalg.inv(matrix)


@_inverse.defjvp
def _inverse_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Two products, which cost far less than differentiating the factorisation."""
    inverse = _inverse(primals[0])
    return inverse, -product(product(inverse, tangents[0]), inverse)
