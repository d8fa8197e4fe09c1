import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.io
import scipy.linalg

import daejax as dj
from daejax.numerics.pencil.balance import balance
from daejax.numerics.pencil.staircase import find_ranks
from daejax.numerics.pencil.weierstrass import decompose
from tests.models import GENERATOR, fixed, generator
from tests.oracles import RandomDAE


def split(E, F):
    units = balance(E, F, np.zeros((0, len(E))))
    E, F = units.pencil(E, F)
    ranks = find_ranks(E, F)
    return E, F, units, ranks, decompose(E, F, ranks)


@pytest.mark.parametrize("seed", range(25))
def test_random_pencils_in_wild_units_reach_the_weierstrass_form(seed):
    random, index, states = np.random.default_rng(seed), seed % 5, 1 + seed % 3
    N = scipy.linalg.block_diag(np.eye(index, k=1), np.eye(max(index - 1, 0), k=1))
    A, n = random.normal(size=(states, states)), states + len(N)
    P, Q = (np.linalg.qr(random.normal(size=(n, n)))[0] for _ in range(2))
    rows, columns = 10 ** random.uniform(-7, 7, (2, n))
    E, F = (
        rows[:, None] * (P @ scipy.linalg.block_diag(*blocks) @ Q) * columns
        for blocks in ((np.eye(states), N), (A, np.eye(len(N))))
    )
    E, F, units, ranks, form = split(E, F)
    assert (ranks.index, ranks.n_infinite, form.ranks_valid) == (index, len(N), True)
    np.testing.assert_allclose(
        form.P @ E @ form.Q, scipy.linalg.block_diag(np.eye(states), form.N), atol=1e-9
    )
    np.testing.assert_allclose(
        form.P @ F @ form.Q, scipy.linalg.block_diag(form.A, np.eye(len(N))), atol=1e-9
    )
    np.testing.assert_allclose(np.poly(units.rate * form.A), np.poly(A), atol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_rlc_ladders_in_si_units_have_their_order_and_their_response(seed):
    """Per section: L i' = v_before - v - R i, C v' = j, 0 = i - j - i_next. A source fixes v_0."""
    random, sections = np.random.default_rng(seed), 2 + seed % 3
    R, L, C = (10 ** random.uniform(*span, sections) for span in ((0, 4), (-9, -3), (-12, -6)))
    n = 3 * sections + 1
    E, F, G = np.zeros((n, n)), np.zeros((n, n)), np.eye(n)[0]
    F[0, 0] = -1
    for k in range(sections):
        i, j, v = 3 * k + 1, 3 * k + 2, 3 * k + 3
        E[i, i], F[i, [v - 3, v, i]] = L[k], (1, -1, -R[k])
        E[v, v], F[v, j], F[j, [i, j]] = C[k], 1, (1, -1)
        if k + 1 < sections:
            F[j, i + 3] = -1
    _, _, units, ranks, form = split(E, F)
    assert len(form.A) == 2 * sections
    s, d = 1j / np.sqrt(L * C).mean(), len(form.A)
    B, V = units.rate * form.P[:d] @ (units.rows * G), units.columns[-1] * form.Q[-1, :d]
    with mpmath.workdps(50):
        exact = mpmath.lu_solve(s * mpmath.matrix(E) - mpmath.matrix(F), mpmath.matrix(G))[n - 1]
    response = V @ np.linalg.solve(s * np.eye(d) - units.rate * form.A, B)
    np.testing.assert_allclose(response, complex(exact), rtol=1e-8)


def test_the_standard_form_has_the_response_of_the_truth():
    case, s = RandomDAE(0, index=3), 0.7j
    form, truth = dj.standard_form(case.model), case.truth(case.theta)
    got = form.C @ np.linalg.solve(s * np.eye(2) - form.A, form.B) + sum(
        D * s**j for j, D in enumerate(form.D)
    )
    z = truth.V @ np.linalg.solve(s * np.eye(2) - truth.A, truth.B) + sum(
        D * s**j for j, D in enumerate(truth.Dz)
    )
    np.testing.assert_allclose(got, truth.H @ z + truth.D, rtol=1e-11)
    np.testing.assert_allclose(dj.frequency_response(case.model, {}, [0.7])[0], got, rtol=1e-11)


def test_the_generator_has_exact_derivatives_over_fifteen_decades():
    model = generator()

    def through_the_pencil(logs):
        form = dj.standard_form(model, dict(zip(GENERATOR, jnp.exp(logs), strict=True)))
        return (
            jnp.log(-form.A[0, 0])
            + 2 * jnp.log(form.D[0, 0, 0])
            + 3 * jnp.log(-(form.C @ form.B)[0, 0])
        )

    def closed_form(logs):
        _, k, L, R1, R2 = jnp.exp(logs)
        pole, gain = (R1 + R2) / L, R2 * k / L
        return jnp.log(pole) + 2 * jnp.log(gain) + 3 * jnp.log(gain * pole)

    def orders(function):
        return jax.jit(
            lambda x: jax.vmap(lambda v: jax.jvp(jax.value_and_grad(function), (x,), (v,)))(
                np.eye(5)
            )
        )

    got, want = orders(through_the_pencil), orders(closed_form)
    for values in (list(GENERATOR.values()), [1e-6, 1e-2, 1e-9, 1e3, 1e6]):
        for a, b in zip(
            *(jax.tree.leaves(each(np.log(values))) for each in (got, want)), strict=True
        ):
            np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-8)


def slicot(folder, name):
    lines = (folder / "slicot" / f"{name}.dat").read_text().splitlines()
    n = int(lines[1].split()[0])
    F, E = np.array(" ".join(lines[2:]).split()[: 2 * n * n], float).reshape(2, n, n)
    return dj.analyze(fixed(E=E, F=F, H=np.ones(n)))


def test_slicot_pencils(real_data):
    first, second = slicot(real_data, "TG01ND"), slicot(real_data, "AG08BD")
    assert (first.index, second.index, second.n_states) == (1, 3, 0)
    np.testing.assert_allclose(np.sort(first.poles), [-3.6375, 0, 0.1375], atol=5e-5)


@pytest.mark.slow
def test_the_constrained_chain_of_1201_variables(real_data):
    file = scipy.io.loadmat(real_data / "msd_index3" / "g600.mat")
    E, F, H, projector = (
        scipy.sparse.coo_array(file[name]).toarray() for name in ("E", "A", "C", "Pr")
    )
    found = dj.analyze(fixed(E=E, F=F, H=H))
    assert (found.index, found.n_states) == (3, 1198)
    z = np.random.default_rng(0).normal(size=1201)
    np.testing.assert_allclose(list(found.project(z).values()), projector @ z, atol=1e-9)


def test_a_pattern_that_is_singular_shows_through_rounding():
    """Four rows hold only three of the algebraic variables, so they constrain the state."""
    random, E = np.random.default_rng(0), np.diag(np.arange(8) == 0).astype(float)
    for _ in range(40):
        F = random.normal(size=(8, 8))
        F[1:5, 1:5] = 0
        order = np.append(0, 1 + random.permutation(7))
        assert find_ranks(E, F[order][:, np.append(0, 1 + random.permutation(7))]).index == 2


def test_a_value_of_zero_that_makes_the_pattern_singular_is_no_valid_structure():
    """The same pattern, reached by a parameter after the ranks were decided for index 1."""
    random, E = np.random.default_rng(0), np.diag(np.arange(8) == 0).astype(float)
    for _ in range(40):
        generic = random.normal(size=(8, 8))
        special = generic.copy()
        special[1:5, 1:5] = 0
        order = np.ix_(*(np.append(0, 1 + random.permutation(7)) for _ in range(2)))
        ranks = find_ranks(E, generic[order])
        assert decompose(E, generic[order], ranks).ranks_valid
        assert not decompose(E, special[order], ranks).ranks_valid
