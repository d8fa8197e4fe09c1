"""The forms of the filter agree, and each fast one knows when to give way."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import daejax as dj
from daejax.engines.linear import likelihood
from daejax.engines.linear.filter_problem import set_up
from daejax.engines.options import Options
from daejax.engines.prepare import prepare
from daejax.numerics.kalman import parallel, sequential
from daejax.numerics.kalman.covariance import Plain
from tests.models import fixed, ou, ou_data, ou_pointwise, slowly
from tests.oracles import Dense, RandomDAE, derivatives, ode


@partial(jax.jit, static_argnums=3)
def _steady(model, values, record, burn_in):
    plan = record.steady_mask, record.irregular_samples
    return likelihood._by_steady_state(set_up(model, values, record), record, plan, burn_in)[:2]


def steady_alone(model, params, data, burn_in=0):
    """The steady form with no fallback: its value, and whether it vouches for it."""
    (record,) = prepare(model, [data], Options(dj.Kalman("steady"), burn_in))
    outcome, trusted = _steady(model.without_values(), model.values(params), record, burn_in)
    return outcome.value, bool(trusted)


@pytest.fixture
def no_fallback(monkeypatch):
    """Where a fast form gives way to the scan, the result is NaN."""
    scan = sequential.run

    def spoiled(*problem):
        return jax.tree.map(lambda x: x * np.nan if x.dtype == float else x, scan(*problem))

    monkeypatch.setattr(sequential, "run", spoiled)
    jax.clear_caches()
    yield
    jax.clear_caches()


def by_route(route, model, data, form):
    def value():
        return dj.log_likelihood(model, {}, data, method=dj.Kalman(form))

    return jax.jit(value)() if route == "jax" else value()


def second_order(model, name, data, form):
    def function(theta):
        return dj.log_likelihood(model, {name: theta}, data, method=dj.Kalman(form))

    return jax.jit(lambda x, v: jax.jvp(jax.value_and_grad(function), (x,), (v,)))


def with_gaps(data):
    """Missing cells and rows, also first and last; dropped rows; and a repeated time."""
    rows = np.r_[0:20, 23:41, 40:70]
    y = np.array(data.y)[rows]
    y[[0, 9, 10, 31, 32, 33, -1]], y[[5, 50], 0], y[64, 1] = np.nan, np.nan, np.nan
    return dj.Data(data.t[rows], y, data.u[rows], hold=data.hold)


@pytest.mark.parametrize(
    ("initial", "gaps", "burn_in"),
    [("known", False, 0), ("estimated", False, 0), ("diffuse", True, 0), slowly("first", True, 3)],
)
def test_the_steady_form_is_exact(initial, gaps, burn_in):
    case = RandomDAE(3, index=1, initial=initial, correlated=gaps)
    data = case.data(0, samples=70, regular=True, gaps=0)
    data = with_gaps(data) if gaps else data
    dense = case.dense(case.theta, data)
    value, trusted = steady_alone(case.model, {}, data, burn_in)
    assert trusted
    head = dense.log_likelihood(burn_in) if burn_in else 0.0
    assert value == pytest.approx(dense.log_likelihood() - head, rel=1e-11)


@pytest.mark.parametrize("form", ["steady", "parallel", "square-root"])
@pytest.mark.slow
def test_each_form_has_the_derivatives_of_the_dense_gaussian(form, request):
    if form != "square-root":
        request.getfixturevalue("no_fallback")
    case = RandomDAE(4, index=0, initial="estimated", correlated=False)
    data = case.data(0, samples=36, regular=True, gaps=0.03)
    direction = np.array([0.6, -0.3, 0.7])
    (value, _), (slope, product) = second_order(case.model, "theta", data, form)(
        case.theta, direction
    )
    first, second = derivatives(
        lambda x: case.dense(case.theta + x * direction, data).log_likelihood(), [0.0]
    )
    assert value == pytest.approx(case.dense(case.theta, data).log_likelihood(), rel=1e-11)
    assert slope == pytest.approx(first[0], rel=1e-8)
    assert product @ direction == pytest.approx(second[0, 0], rel=1e-6)


@pytest.mark.parametrize("route", ["numpy", "jax"])
def test_the_parallel_form_is_exact(route, no_fallback):
    case = RandomDAE(4, index=0, initial="diffuse")
    data = case.data(0, samples=21)
    value = by_route(route, case.model, data, "parallel")
    assert value == pytest.approx(case.dense(case.theta, data).log_likelihood(), rel=1e-11)


@pytest.mark.parametrize("samples", [1, slowly(2), 1000])
@pytest.mark.parametrize("route", ["numpy", "jax"])
def test_the_parallel_form_joins_any_number_of_blocks(samples, route, no_fallback):
    data = ou_data(0, samples=samples)
    value = by_route(route, ou(), data, "parallel")
    assert value == pytest.approx(ou_pointwise(ou().params, data).sum(), rel=1e-12)


def test_no_loop_of_the_parallel_form_is_longer_than_the_logarithm():
    (record,) = prepare(
        ou(), [dj.Data(np.arange(2.0**16), np.zeros(2**16), np.zeros(2**16))], Options()
    )
    setup = jax.eval_shape(lambda: set_up(ou(), ou().params, record))
    program = jax.make_jaxpr(parallel.run)(setup.system, setup.samples, setup.start)
    assert sorted(map(int, re.findall(r"\blength=(\d+)", str(program)))) == [12, 17, 17]


def test_a_long_record_takes_the_steady_form_and_survives_a_large_offset():
    data = ou_data(0, samples=8200)
    assert prepare(ou(), [data], Options())[0].irregular_samples is not None
    far = data.replace(y=data.y + 1e5)
    for each in (data, far):
        value, trusted = steady_alone(ou(), {}, each)
        assert trusted
        assert value == pytest.approx(ou_pointwise(ou().params, each).sum(), rel=1e-12)


def scalar_system(p):
    a, s, r, spread = p["theta"]
    return dj.LinearDAE(F=a, J=s, H=1.0, R=r**2, initial=dj.Known(0.3, spread**2))


@pytest.mark.slow
def test_the_steady_form_gives_way_with_finite_and_right_derivatives():
    model = dj.Model(scalar_system, {"theta": dj.Param(np.ones(4))})
    data = dj.Data(0.1 * np.arange(40), np.random.default_rng(0).normal(size=40))
    compiled, direction = (
        second_order(model, "theta", data, "steady"),
        np.array([0.5, 0.0, 0.0, 0.0]),
    )

    def dense(theta):
        return Dense(
            ode(theta[0], theta[1], 1, theta[2] ** 2), dj.Known([0.3], [[theta[3] ** 2]]), data
        ).log_likelihood()

    cases = {
        (-1.0, 1.0, 0.0, 1.0): True,  # an exact sensor
        (-1.0, 0.0, 0.5, 1.0): True,  # no process noise
        (0.5, 0.0, 0.5, 1.0): False,  # a noise-free unstable mode
        (0.0, 0.0, 0.5, 1.0): False,  # a noise-free constant
        (-1.0, 1.0, 1e-5, 0.0): False,  # a start far more certain than the steady state
    }
    for theta, vouches in cases.items():
        theta = np.array(theta)
        assert steady_alone(model, {"theta": theta}, data)[1] == vouches
        (value, gradient), (slope, product) = compiled(theta, direction)
        first, second = derivatives(lambda x, theta=theta: dense(theta + x * direction), [0.0])
        assert np.isfinite([gradient, product]).all()
        assert value == pytest.approx(dense(theta), rel=1e-10)
        if theta[2] != 1e-5:  # There the value is -1e9, which drowns the differences.
            assert (slope, product @ direction) == pytest.approx((first[0], second[0, 0]), rel=1e-6)


def test_long_irregular_records_are_filtered_in_chunks(monkeypatch):
    monkeypatch.setattr(sequential, "_STORED", 10)
    monkeypatch.setattr(sequential, "_CHUNK", 64)
    data = ou_data(0, samples=150)
    data = data.replace(t=data.t + np.random.default_rng(0).uniform(0, 0.2, 150))
    value, gradient = jax.value_and_grad(lambda a: dj.log_likelihood(ou(), {"a": a}, data))(30.0)
    want = ou_pointwise(ou().params | {"a": 30 + 1e-20j}, data).sum()
    assert (value, gradient) == pytest.approx((want.real, want.imag * 1e20), rel=1e-10)


def test_the_square_root_keeps_digits_that_the_plain_form_loses():
    """Two sensors that nearly repeat each other, far more exact than the first belief."""
    H, R = np.array([[1, 1], [1, 1 + 1e-7]]), 1e-13
    y = np.array([[1.0, 1.0 + 3e-7], [1.0 + 2e-7, 1.0], [1.0 - 1e-7, 1.0 + 1e-7]])
    model = fixed(F=np.zeros((2, 2)), H=H, R=R, initial=dj.Known(0.0, 1.0))
    with mpmath.workdps(60):
        rows, values = mpmath.matrix(np.tile(H, (3, 1))), mpmath.matrix(y.ravel())
        cov = rows * rows.T + R * mpmath.eye(6)
        want = float(
            -(mpmath.log(mpmath.det(2 * mpmath.pi * cov)) + (values.T * cov**-1 * values)[0]) / 2
        )
    data = dj.Data([0, 1, 2], y)
    assert dj.log_likelihood(model, {}, data, method=dj.Kalman("square-root")) == pytest.approx(
        want, abs=1e-7
    )
    assert abs(jax.jit(lambda: dj.log_likelihood(model, {}, data))() - want) > 1e-4


@pytest.mark.parametrize("form", ["sequential", "square-root"])
@pytest.mark.slow
def test_derivatives_at_deficient_rank(form):
    """E = diag(p, p, 0, 0), a first covariance of zero, and a state that no noise reaches."""

    def system(p):
        mass, s, r = p["theta"]
        F = np.array([[-1.0, 1, 0, 0], [0, -2, 0, 0], [1, 0, -1, 0], [0, 1, 0, -1]])
        return dj.LinearDAE(
            E=mass * np.diag([1.0, 1, 0, 0]), F=F, J=s * np.eye(4)[0], H=[0, 0, 1, 1], R=r**2,
            initial=dj.Known([1.0, 2, 0, 0]),
        )  # fmt: skip

    def dense(theta):
        truth = ode(
            np.array([[-1, 1], [0, -2]]) / theta[0],
            [[theta[1] / theta[0]], [0]],
            [1, 1],
            theta[2] ** 2,
        )
        return Dense(truth, dj.Known([1.0, 2]), data).log_likelihood()

    theta, data = np.array([1.5, 0.8, 0.6]), dj.Data(0.5 * np.arange(6), np.cos(np.arange(6)))
    compiled = second_order(dj.Model(system, {"theta": dj.Param(theta)}), "theta", data, form)
    gradient, hessian = derivatives(dense, theta, step=0.005)
    for axis, column in zip(np.eye(3), hessian, strict=True):
        (_, got), (_, product) = compiled(theta, axis)
        np.testing.assert_allclose(got, gradient, rtol=1e-9)
        np.testing.assert_allclose(product, column, rtol=1e-6)


def test_covariances_of_an_unstable_model_with_an_exact_sensor_stay_covariances():
    model = fixed(
        F=[[0.5, 1], [0, 0.2]], J=np.eye(2), H=[1, 0], R=1e-12, initial=dj.Known(0.0, 1.0)
    )
    (record,) = prepare(model, [dj.Data(0.1 * np.arange(10_000), np.zeros(10_000))], Options())

    def covariances(record):
        setup = set_up(model, {}, record)
        V = setup.reduced.decomposition.V
        return (
            V @ sequential.run(setup.system, setup.samples, setup.start, Plain).filtered.cov @ V.T
        )

    P = jax.jit(covariances)(record)
    assert jnp.array_equal(P, P.mT)
    assert np.linalg.eigvalsh(P).min() >= 0
    np.testing.assert_allclose(P[:, 0, 0], 1e-12, rtol=1e-3)
