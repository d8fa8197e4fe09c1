"""The likelihood and the estimates of a `NonlinearSDE`, against the textbook's filter."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import norm

import daejax as dj
from tests.engines.nonlinear import oracle
from tests.models import slowly

RANDOM = np.random.default_rng(0)
T = 100 + np.cumsum(np.append(RANDOM.uniform(0.1, 0.6, 11), [0.0, 4.0, 0.3]))
U = RANDOM.normal(size=len(T))
U[11] = U[10]
Y = RANDOM.normal(size=(len(T), 2)) * 0.3
Y[[0, 4, 4, 7], [0, 0, 1, 1]] = np.nan
DATA = dj.Data(T, Y, U, hold="foh")
VALUES = {"a": 2.0, "bend": 1.0, "vary": 1.0, "s": 0.4, "r": 0.3}
MEAN, COV = np.array([0.5, -0.2]), np.array([[0.2, 0.05], [0.05, 0.1]])


def functions(p, xp):
    """A pendulum. With `bend` at 0 it is linear, and with `vary` at 0 time-invariant."""

    def drift(x, u, t):
        pull = x[0] + p["bend"] * (xp.sin(x[0]) - x[0])
        return xp.array([x[1], -p["a"] * pull - (1 + p["vary"] * xp.cos(2 * t)) * x[1] + u[0]])

    def diffusion(u, t):
        return xp.array([[0.0], [p["s"] * (1 + 0.5 * p["vary"] * xp.sin(t + u[0]))]])

    def output(x, u, t):
        return xp.array([x[0] + 0.3 * p["bend"] * x[0] ** 3, x[1] + 0.1 * u[0]])

    def R(u, t):
        return p["r"] ** 2 * xp.array([[1.0, 0.3], [0.3, 2 + p["vary"] * xp.cos(t)]])

    return {"drift": drift, "diffusion": diffusion, "output": output, "R": R}


PENDULUM = dj.Model(
    lambda p: dj.NonlinearSDE(**functions(p, jnp), initial=dj.Known(MEAN, COV)), VALUES
)


def textbook(t=T, y=Y, iterations=1, **changes):
    def with_inputs(function):
        return lambda *args: function(*args[:-1], [np.interp(args[-1], T, U)], args[-1])

    parts = map(with_inputs, functions(VALUES | changes, np).values())
    return oracle.extended(*parts, MEAN, COV, t, y, iterations)


def linear_pendulum(initial):
    def system(p):
        R = p["r"] ** 2 * jnp.array([[1, 0.3], [0.3, 2]])
        F, J = jnp.array([[0, 1], [-p["a"], -1]]), jnp.array([0, p["s"]])
        return dj.LinearDAE(F=F, G=[0, 1], J=J, H=np.eye(2), D=[0, 0.1], R=R, initial=initial)

    return dj.Model(system, {name: dj.Param(VALUES[name]) for name in ("a", "s", "r")})


LINEAR = {"bend": 0.0, "vary": 0.0}


@jax.jit
def value_and_gradient(params, tolerance=1e-6):
    method = dj.EKF(tolerance=tolerance)
    return jax.value_and_grad(lambda p: dj.log_likelihood(PENDULUM, p, DATA, method=method))(params)


@pytest.mark.parametrize(("a", "tolerance"), [(2.0, 1e-9), (1e6, 1e-6)], ids=["mild", "stiff"])
def test_a_linear_model_has_the_exact_likelihood_and_gradient(a, tolerance):
    """Explicit steps are as good as their tolerance. Those for a stiff model are exact here."""
    exact = functools.partial(dj.log_likelihood, linear_pendulum(dj.Known(MEAN, COV)), data=DATA)
    value, gradient = value_and_gradient(VALUES | LINEAR | {"a": a}, tolerance)
    wanted, slopes = jax.value_and_grad(exact)({"a": a, "s": 0.4, "r": 0.3})
    assert_allclose(value, wanted, rtol=0, atol=1e-8)
    for name, slope in slopes.items():
        assert_allclose(gradient[name], slope, rtol=1e-8)


@pytest.mark.parametrize("bend", [0.0, 1.0], ids=["time-varying", "nonlinear"])
def test_the_default_solves_the_moment_equations(bend):
    wanted = textbook(bend=bend).value
    assert_allclose(dj.log_likelihood(PENDULUM, {"bend": bend}, DATA), wanted, rtol=0, atol=1e-5)
    tight = dj.log_likelihood(PENDULUM, {"bend": bend}, DATA, method=dj.EKF(tolerance=1e-11))
    assert_allclose(tight, wanted, rtol=0, atol=1e-8)


def test_the_gradient_of_a_nonlinear_model():
    gradient = value_and_gradient(VALUES)[1]
    for name in ("a", "s"):
        up, down = (textbook(**{name: VALUES[name] + h}).value for h in (1e-4, -1e-4))
        assert_allclose(gradient[name], (up - down) / 2e-4, rtol=1e-4)


@pytest.mark.slow
def test_substeps_converge_at_fourth_order():
    """Without the long interval, and over several values, so that errors do not cancel."""
    y = np.where(np.arange(len(T))[:, None] < 12, Y, np.nan)
    data, wanted = DATA.replace(y=y), {a: textbook(y=y, a=a).value for a in (1.0, 2.0, 4.0)}

    def error(method):
        found = (dj.log_likelihood(PENDULUM, {"a": a}, data, method=method) for a in wanted)
        return abs(np.subtract(list(found), list(wanted.values()))).sum()

    coarse, fine = error(dj.EKF(substeps=8)), error(dj.EKF(substeps=16))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_the_iterated_filter():
    wanted = textbook(iterations=4).value
    assert abs(wanted - textbook().value) > 1e-2
    found = dj.log_likelihood(PENDULUM, {}, DATA, method=dj.EKF(iterations=4))
    assert_allclose(found, wanted, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "solver", ["tsit5", *map(slowly, ["bosh3", "dopri5", "dopri8", "kvaerno5"])]
)
def test_solvers_of_diffrax(solver):
    pytest.importorskip("diffrax")
    found = dj.log_likelihood(PENDULUM, {}, DATA, method=dj.EKF(solver=solver, tolerance=1e-9))
    assert_allclose(found, textbook().value, rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["tsit5", "kvaerno3"])
def test_gradients_through_diffrax(solver):
    method = dj.EKF(solver=solver, tolerance=1e-8)
    slope = jax.grad(lambda a: dj.log_likelihood(PENDULUM, {"a": a}, DATA, method=method))(2.0)
    assert_allclose(slope, value_and_gradient(VALUES)[1]["a"], rtol=1e-4)


AT = np.array([T[-1] + 0.7, T[3], T[2] + 0.05, T[2] + 0.02])


def with_empty_samples():
    t = np.append(T, AT[[0, 2, 3]])
    order = np.argsort(t, kind="stable")
    y = np.vstack([Y, np.full((3, 2), np.nan)])
    return t[order], y[order], np.searchsorted(t[order], AT)


def assert_estimates(found, beliefs):
    mean, std = oracle.tables(beliefs)
    assert_allclose(found.mean, mean, atol=1e-5)
    assert_allclose(found.std, std, atol=1e-5)


def test_smoothing_between_and_after_the_samples():
    t, y, places = with_empty_samples()
    beliefs = oracle.smoothed(textbook(t, y))
    assert_estimates(dj.smooth(PENDULUM, {}, DATA, at=AT), [beliefs[k] for k in places])


@pytest.mark.slow
def test_predictions_two_samples_ahead():
    index = np.arange(len(T))[:, None]
    beliefs = [
        textbook(T[:k], np.where(index < k - 2, Y, np.nan)[:k]).filtered[-1] for k in (1, 2, 6, 14)
    ]
    found = dj.predict(PENDULUM, {}, DATA, steps=2)
    assert_estimates(jax.tree.map(lambda x: x[np.array([0, 1, 5, 13])], found), beliefs)


@pytest.mark.slow
def test_filter_and_simulation():
    assert_estimates(dj.filter(PENDULUM, {}, DATA), textbook().filtered)
    assert_estimates(dj.simulate(PENDULUM, {}, DATA), textbook(y=Y * np.nan).filtered)


def both_kinds(initial):
    exact = linear_pendulum(initial)

    def system(p):
        return dj.NonlinearSDE(**functions(p | LINEAR, jnp), initial=initial)

    return exact, dj.Model(system, exact.unknowns)


@pytest.mark.parametrize(
    "initial",
    [
        dj.Estimated(2.0),
        pytest.param(dj.Stationary(), marks=pytest.mark.slow),
        pytest.param(dj.FirstStep(MEAN, 3.0), marks=pytest.mark.slow),
    ],
    ids=lambda initial: type(initial).__name__,
)
@pytest.mark.slow
def test_first_states_mean_what_they_do_for_a_linear_model(initial):
    """With steps that are exact for linear dynamics, so that only the first state can differ."""
    options = {"burn_in": 1, "huber": 1.0, "method": dj.EKF(substeps=1)}
    wanted, found = (dj.log_likelihood(each, {}, DATA, **options) for each in both_kinds(initial))
    assert_allclose(found, wanted, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_estimates_include_the_doubt_about_an_estimated_first_state():
    wanted, found = (dj.smooth(each, {}, DATA) for each in both_kinds(dj.Estimated()))
    for name in ("mean", "std", "y_mean", "y_std"):
        assert_allclose(getattr(found, name), getattr(wanted, name), atol=1e-7)


@pytest.mark.slow
def test_experiments_of_several_lengths_add_up():
    short = dj.Data(T[:5], Y[:5], U[:5], hold="foh", y_var=np.zeros((5, 2)))
    wanted = textbook().value + textbook(T[:5], Y[:5]).value
    assert_allclose(dj.log_likelihood(PENDULUM, {}, [DATA, short]), wanted, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_derivatives_of_every_mode_agree():
    def value(a):
        return dj.log_likelihood(PENDULUM, {"a": a}, DATA)

    up, down = (value_and_gradient(VALUES | {"a": 2 + h})[1]["a"] for h in (1e-3, -1e-3))
    assert_allclose(jax.jvp(value, (2.0,), (1.0,))[1], (up + down) / 2, rtol=1e-5)
    assert_allclose(jax.grad(jax.grad(value))(2.0), (up - down) / 2e-3, rtol=1e-4)
    assert_allclose(jax.vmap(value)(jnp.array([2.0, 50.0])), [value(2.0), value(50.0)], rtol=1e-9)


def robertson(x, k):
    flows = 0.04 * x[0], k[0] * x[1] * x[2], k[1] * x[1] ** 2
    return [flows[1] - flows[0], flows[0] - flows[1] - flows[2], flows[2]]


REACTION = dj.Model(
    lambda p: dj.NonlinearSDE(
        drift=lambda x, u, t: robertson(x, p["k"]),
        output=lambda x, u, t: x * jnp.array([1, 1e4, 1]),
        R=1e-4,
        initial=dj.Known([1.0, 0.0, 0.0]),
    ),
    {"k": np.array([1e4, 3e7])},
)


@pytest.mark.parametrize(
    ("k", "solver"),
    [
        ((1e2, 3e2), None),
        ((1e4, 3e7), None),
        pytest.param((1e4, 3e7), "kvaerno5", marks=pytest.mark.slow),
    ],
)
def test_without_process_noise_it_is_an_ode_fit_however_stiff(k, solver):
    t = np.append(0, np.logspace(-2, 5, 15))
    path = solve_ivp(
        lambda _, x: robertson(x, k), t[[0, -1]], [1, 0, 0], "Radau", t, rtol=1e-11, atol=1e-16
    )
    errors = np.random.default_rng(1).normal(size=(len(t), 3)) * 0.01
    data = dj.Data(t, path.y.T * [1, 1e4, 1] + errors)
    method = dj.EKF(solver=solver, tolerance=1e-8)
    found = dj.log_likelihood(REACTION, {"k": np.array(k)}, data, method=method)
    assert_allclose(found, norm.logpdf(errors, scale=0.01).sum(), rtol=0, atol=1e-4)


@pytest.mark.slow
def test_draws_have_the_law_of_the_equation_however_far_apart():
    """In a double well the stationary density is known, and far from Gaussian."""
    well = dj.Model(
        lambda p: dj.NonlinearSDE(
            drift=lambda x, u, t: x - x**3,
            diffusion=1.0,
            output=lambda x, u, t: x,
            initial=dj.Known(0.0),
        ),
        {},
    )
    y = dj.sample(well, {}, dj.Data(3.0 * np.arange(800), None), jax.random.key(0)).y[1:]
    x = np.linspace(-4, 4, 2001)
    density = np.exp(x**2 - x**4 / 2)
    for power in (2, 4):
        wanted = (x**power * density).sum() / density.sum()
        assert abs(np.mean(y**power) - wanted) < 3.5 * np.std(y**power) / np.sqrt(len(y))
