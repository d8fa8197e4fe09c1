"""No batch of factorisations is so large that jaxlib would spread it over its threads."""

import math
import re
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import daejax as dj
from daejax.numerics import lapack_batches, linalg

pytestmark = pytest.mark.skipif(not lapack_batches.CAN_HANG, reason="this jaxlib spreads no batch")
RANDOM = np.random.default_rng(0)
ROOTS = RANDOM.normal(size=(40, 111, 6, 6))
A, B = ROOTS @ ROOTS.mT + np.eye(6), RANDOM.normal(size=(40, 111, 6, 2))


def spread_calls(function, *args):
    """The calls of LAPACK on several matrices that reach jaxlib's threshold, by its estimates."""
    text, found = jax.jit(function).lower(*args).as_text(), []
    calls = re.findall(r"custom_call @lapack_(\w+)_ffi\(.*? : \((.*?)\) ->", text)
    assert calls
    for name, operands in calls:
        shapes = re.findall(r"tensor<((?:\d+x)*)", operands)
        *batch, m, n = map(int, shapes[name.endswith("trsm")].split("x")[:-1])
        factor = {"getrf": 1, "trsm": 1, "potrf": 1, "geqrf": 2, "orgqr": 4}.get(name[1:], 10)
        work = factor * (3 if name[0] == "z" else 1) * m * n * (m if "trsm" in name else min(m, n))
        if math.prod(batch) > 1 and math.prod(batch) * work >= 200_000:
            found.append((name, *batch))
    return found


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda a, b: linalg.inv(a), lambda a, b: jnp.linalg.inv(a)),
        (linalg.solve, jnp.linalg.solve),
        (linalg.solve_lower, partial(jax.scipy.linalg.solve_triangular, lower=True)),
        (lambda a, b: linalg.cholesky(a), lambda a, b: jnp.linalg.cholesky(a)),
        (lambda a, b: linalg.slogdet(a)[1], lambda a, b: jnp.linalg.slogdet(a)[1]),
        (lambda a, b: linalg.qr_triangle(b), lambda a, b: jnp.linalg.qr(b, mode="r")),
        (lambda a, b: linalg.pinv(b, 1e-9), lambda a, b: jnp.linalg.pinv(b, 1e-9)),
    ],
)
def test_values_and_gradients_are_those_of_jax(ours, theirs):
    def both(function):
        return jax.value_and_grad(lambda a, b: jnp.sin(function(a, b)).sum(), (0, 1))

    many = jax.vmap(both(ours))
    assert spread_calls(many, A, B) == [] and spread_calls(jax.vmap(both(theirs)), A, B)
    found, expected = jax.jit(many)(A, B), jax.jit(both(theirs))(A[-1], B[-1])
    for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(own[-1], other, rtol=1e-10, atol=1e-11)


def test_second_derivatives_of_a_batch():
    def hessian(solve, a):
        return jax.hessian(lambda p: (solve(a + jnp.diag(p), B[0, 0] * p[0]) ** 2).sum())(
            B[1, 1, :, 0] ** 2
        )

    many = jax.vmap(partial(hessian, linalg.solve))
    assert spread_calls(many, A[:, 0]) == []
    expected = jax.jit(partial(hessian, jnp.linalg.solve))(A[-1, 0])
    assert_allclose(jax.jit(many)(A[:, 0])[-1], expected, rtol=1e-10)


def test_many_right_hand_sides_share_one_factorisation():
    many, sides = jax.jit(jax.vmap(linalg.solve_lower, (None, 0))), B.reshape(-1, 6, 2)
    assert "while" not in many.lower(A[0, 0], sides).as_text()
    assert_allclose(many(A[0, 0], sides), np.linalg.solve(np.tril(A[0, 0]), sides), atol=1e-12)


def test_the_loops_of_a_long_record_are_solved_in_small_batches():
    diodes = "\n".join(f"v{k} + exp(v{k}) = x + v{(k + 1) % 6} / 2" for k in range(6))
    model = dj.Model.from_equations(
        f"der(x) = -v0\n{diodes}", params={}, outputs=["v3"], initial=dj.Known({"x": 2.0})
    )
    data = dj.Data(0.01 * np.arange(3000), None)
    assert spread_calls(lambda: dj.simulate(model, {}, data).mean) == []


def test_every_factorisation_goes_through_one_module():
    direct = r"(?:jnp|xp|lax|jax\.scipy|\))\.linalg\.(?!norm|block_diag)"
    files = Path(dj.__file__).parent.rglob("*.py")
    assert [file.name for file in files if re.search(direct, file.read_text())] == ["linalg.py"]
