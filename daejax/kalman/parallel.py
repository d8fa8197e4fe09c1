"""The Kalman filter as an associative scan, logarithmic in depth (Sarkka and Garcia-Fernandez).

An element describes a stretch of samples as a function of the state `x` before it: the belief at
its end, `N(A x + b, P)`, and what its measurements say about `x`, `exp(eta' x - x' J x / 2)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from daejax.kalman.problem import Belief, Look, Move, Samples, System, each_move, looks
from daejax.kalman.sequential import Trace, predict, update
from daejax.kalman.small import congruence, product, symmetric


class Element(NamedTuple):
    A: Float[Array, "*batch n n"]
    b: Float[Array, "*batch n columns"]
    P: Float[Array, "*batch n n"]
    eta: Float[Array, "*batch n columns"]
    J: Float[Array, "*batch n n"]


def element(Phi: Array, belief: Belief, look: Look) -> tuple[Element, Bool[Array, ""]]:
    """The element of one sample whose state is `Phi x` plus a draw from `belief`.

    It exists if the measurements have a density given `x`, which the second result tells.
    """
    columns = belief.mean.shape[1]
    (errors, variances, resolved), _, (mean, P) = update(
        Belief(jnp.hstack([belief.mean, Phi]), belief.cov), look
    )
    used = look.seen & resolved
    weights = jnp.where(used, 1 / jnp.where(used, variances, 1.0), 0.0)
    gram = product(errors[:, columns:].T * weights, errors)
    found = Element(mean[:, columns:], mean[:, :columns], P, -gram[:, :columns], gram[:, columns:])
    return found, (used == look.seen).all()


def join(first: Element, second: Element) -> Element:
    """The element of two stretches in a row."""
    n = len(first.A)
    right = jnp.hstack([first.A, first.P, first.b + product(first.P, second.eta)])
    solved = jnp.linalg.solve(jnp.eye(n) + product(first.P, second.J), right)
    A, P, b = jnp.split(solved, [n, 2 * n], axis=1)
    return Element(
        A=product(second.A, A),
        b=product(second.A, b) + second.b,
        P=congruence(second.A, P) + second.P,
        eta=product(A.T, second.eta - product(second.J, first.b)) + first.eta,
        J=symmetric(product(A.T, product(second.J, first.A))) + first.J,
    )


def run(system: System, samples: Samples, start: Belief) -> tuple[Trace, Bool[Array, ""]]:
    """Filter a record, and say whether every element existed."""
    look, move = looks(system, samples), each_move(system, samples.dt, samples.forcing)
    look = look._replace(rows=jnp.broadcast_to(look.rows, (len(look.y), *system.C.shape)))

    def arrivals(beliefs: Belief, move: Move) -> Belief:
        moved = jax.vmap(predict)(beliefs, move)
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), start, moved)

    nothing = jax.tree.map(lambda x: jnp.zeros((len(look.y), *x.shape)), start)
    Phi = jnp.concatenate([jnp.zeros_like(move.Phi[:1]), move.Phi[:-1]])
    elements, exist = jax.vmap(element)(Phi, arrivals(nothing, move), look)
    joined = _prefixes(elements)
    before = arrivals(Belief(joined.b, joined.P), move)
    variances = jnp.diagonal(before.cov, axis1=1, axis2=2)
    spent = (Phi**2 * jnp.roll(variances, 1, axis=0)[:, None]).sum(axis=2)
    trace = jax.vmap(lambda *each: update(*each[:2], spent=each[2]))(before, look, spent)
    return trace, exist.all()


def _prefixes(elements: Element) -> Element:
    """Hillis and Steele's scan. It does more work than a tree, but compiles one `join`."""
    count = len(elements.A)
    index = jnp.arange(count)

    @jax.checkpoint
    def level(elements: Element, shift: Array) -> tuple[Element, None]:
        earlier = jax.tree.map(lambda x: x[jnp.maximum(index - shift, 0)], elements)
        # A complete prefix no longer depends on the state before it, so joining leaves it as it is.
        return jax.vmap(join)(earlier, elements), None

    return jax.lax.scan(level, elements, 2 ** jnp.arange((count - 1).bit_length()))[0]
