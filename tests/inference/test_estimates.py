from functools import partial

import jax
import numpy as np
import pytest

import daejax as dj
from tests.models import GENERATOR, bodies, fixed, generator, ou, ou_data, slowly
from tests.oracles import Dense, RandomDAE, ode

T = np.linspace(0, 2, 9)


def assert_matches(found, dense, points, samples):
    for row, (point, known) in enumerate(zip(points, samples, strict=True)):
        got = found.mean[row], found.std[row], found.y_mean[row], found.y_std[row]
        np.testing.assert_allclose(
            np.hstack(got), np.hstack(dense.estimate(point, known)), rtol=1e-8, atol=1e-8
        )


@pytest.mark.parametrize(
    ("call", "known", "index", "initial"),
    [
        (dj.filter, lambda k: k + 1, 3, "estimated"),
        (dj.smooth, lambda k: 12, 3, "known"),
        slowly(dj.smooth, lambda k: 12, 1, "diffuse"),
        (partial(dj.predict, steps=5), lambda k: k - 4, 2, "first"),
        (dj.simulate, lambda k: 0, 0, "estimated"),
    ],
    ids=["filter", "smooth", "smooth diffuse", "predict", "simulate"],
)
def test_estimates_at_the_samples_match_the_dense_gaussian(call, known, index, initial):
    case = RandomDAE(index, index, initial=initial, correlated=index % 2 == 1)
    data = case.data(1)
    assert_matches(
        call(case.model, {}, data), case.dense(case.theta, data), range(12), map(known, range(12))
    )


@pytest.mark.parametrize(
    ("call", "known", "initial"),
    [
        slowly(dj.filter, [6, 8, 12, 5], "diffuse"),
        (dj.smooth, [12] * 4, "estimated"),
        slowly(partial(dj.predict, steps=2), [5, 6, 11, 4], "stationary"),
    ],
    ids=["filter", "smooth", "predict"],
)
def test_estimates_at_other_times_match_the_dense_gaussian(call, known, initial):
    case = RandomDAE(6, index=2, initial=initial, correlated=False)
    data = case.data(2)
    at = np.array([data.t[5] + 0.03, data.t[7], data.t[-1] + 0.4, data.t[4] + 0.01])
    found = jax.jit(lambda data, at: call(case.model, {}, data, at=at))(data, at)
    assert_matches(found, case.dense(case.theta, data, at), range(12, 16), known)


def test_the_smoother_survives_singular_and_huge_covariances():
    def system(p):
        return dj.LinearDAE(
            F=[[0, 1], [0, 0]],
            J=[p["s"], 0],
            H=[1, 0],
            R=p["r"] ** 2,
            initial=dj.Known([0, 1], std=p["std"]),
        )

    model, data = dj.Model(system, dict(s=1.0, r=1.0, std=np.ones(2))), dj.Data(T, np.sin(T))
    for s, r, std, initial in [
        (0.5, 0.0, [1.0, 0.0], dj.Known([0, 1], np.diag([1.0, 0]))),
        (0.0, 0.1, [0.0, 0.0], dj.Known([0, 1])),
        (0.5, 0.1, [1e6, 1e6], dj.Diffuse()),
    ]:
        dense = Dense(ode([[0, 1], [0, 0]], [[s], [0]], [1, 0], r**2), initial, data)
        found = dj.smooth(model, dict(s=s, r=r, std=np.array(std)), data)
        with np.errstate(invalid="ignore"):
            mean, deviation = np.nan_to_num([dense.estimate(k, 9)[:2] for k in range(9)]).swapaxes(
                0, 1
            )
        np.testing.assert_allclose(found.mean, mean, atol=1e-9)
        np.testing.assert_allclose(found.std**2, deviation**2, atol=1e-9)


def test_a_diffuse_filter_knows_nothing_until_the_data_tell():
    model = fixed(F=[[0, 1], [0, 0]], J=[0, 1], H=[1, 0], R=0.04, initial=dj.Diffuse())
    found = dj.filter(model, {}, dj.Data(T, T))
    np.testing.assert_allclose(found.std[0], [0.2, np.inf])
    np.testing.assert_allclose(found.mean[:2], [[0, np.nan], [0.25, 1]], atol=1e-12)


def test_infinite_variance_is_marked_or_refused_and_finite_combinations_work():
    data = dj.Data(T, None)
    found = dj.simulate(bodies(), {}, data)
    np.testing.assert_allclose(found["v1"].mean, 0.5)
    np.testing.assert_allclose(found["v2"].std, np.sqrt(T / 2), atol=1e-12)
    assert np.isinf(found["f"].std).all() and np.isnan(found["f"].mean).all()
    with pytest.raises(dj.IllPosedError, match="'f' has infinite variance"):
        dj.simulate(bodies(), {}, data, variables=["v1", "f"])

    model = fixed(
        E=np.diag([1, 0, 0]),
        F=[[-1, 0, 0], [1, -1, 0], [2, 0, -1]],
        J=[[1, 0], [0, 1], [0, -1]],
        H=[1, 0, 0],
        initial=dj.Stationary(),
    )
    np.testing.assert_allclose(
        dj.simulate(model, {}, data, variables=[[0, 1, 1]]).std, 3 / np.sqrt(2)
    )
    with pytest.raises(dj.IllPosedError, match="White noise reaches 'M0'"):
        dj.simulate(model, {}, data, variables=[[0, 1, -1]])


def test_a_step_that_is_differentiated_into_an_impulse_moves_the_state():
    found = dj.simulate(generator(), {}, dj.Data(T, None, 1.0 * (T >= 1)))
    _, k, L, R1, R2 = GENERATOR.values()
    np.testing.assert_allclose(
        found["I"].mean, (T >= 1) * k / L * np.exp(-(R1 + R2) / L * (T - 1)), atol=1e-12
    )
    np.testing.assert_allclose(found["omega"].mean, 0, atol=1e-12)


def test_a_held_input_feeds_through_with_its_own_value_at_the_last_sample_too():
    model = fixed(F=-1.0, G=0.0, H=1.0, D=2.0, initial=dj.Known(0.0))
    found = dj.simulate(model, {}, dj.Data(T, None, T**2))
    np.testing.assert_allclose(found.y_mean[:, 0], 2 * T**2, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("call", ["filter", "smooth", "predict", "simulate", "sample"])
def test_estimates_and_draws_work_under_jit_and_vmap(call):
    def find(a, data):
        if call == "sample":
            return dj.sample(ou(), {"a": a}, data, jax.random.key(0)).y
        found = getattr(dj, call)(ou(), {"a": a}, data, at=a * np.array([0.1, 3, 9]))
        return found.mean, found.std, found.y_mean, found.y_std

    rates, records = np.array([0.8, 1.3]), [ou_data(0, 20), ou_data(1, 20)]
    found = jax.jit(jax.vmap(find))(rates, jax.tree.map(lambda *x: np.stack(x), *records))
    for k, each in enumerate(records):
        np.testing.assert_allclose(np.array(found)[..., k, :, :], find(rates[k], each), rtol=1e-10)


def test_draws_have_the_dense_mean_and_covariance():
    case = RandomDAE(8, index=2)
    data = case.data(0, samples=4, gaps=0).replace(y_var=[0.5, 0.1])
    keys = jax.random.split(jax.random.key(0), 40_000)
    drawn = jax.vmap(lambda key: dj.sample(case.model, {}, data, key))(keys).y.reshape(
        len(keys), -1
    )
    dense = case.dense(case.theta, data)
    scores = np.linalg.solve(np.linalg.cholesky(dense.cov), (drawn - dense.y_mean.ravel()).T)
    np.testing.assert_allclose(scores.mean(axis=1), 0, atol=4 / 200)
    np.testing.assert_allclose(np.cov(scores), np.eye(8), atol=6 / 200)


def test_lists_frames_and_mistakes():
    data = ou_data(0)
    first, second = dj.smooth(ou(), {}, [data, ou_data(1)])
    frame = first.to_frame()
    assert list(frame) == ["x", "x std", "y0", "y0 std"]
    np.testing.assert_array_equal(frame["x std"], first["x"].std)
    assert not np.allclose(first.mean, second.mean)
    for call in (lambda: first["X"], lambda: dj.smooth(ou(), {}, data, variables=["X"])):
        with pytest.raises(dj.ModelError, match="no variable 'X'. Did you mean 'x'"):
            call()
    with pytest.raises(dj.DataError, match="before the record, which starts at 0"):
        dj.smooth(ou(), {}, data, at=[-1.0])
    with pytest.raises(dj.ModelError, match="steps"):
        dj.predict(ou(), {}, data, steps=0)
