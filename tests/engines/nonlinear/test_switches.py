"""Pulses, schedules and thresholds against closed forms, wherever the samples fall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import daejax as dj


def model(text, start, output="x", **params):
    return dj.Model.from_equations(
        text, params=params, outputs={"y": output}, output_std=0.1, initial=dj.Known(start)
    )


def assert_matches(built, closed_form, t, params, step=1e-6):
    """The log-likelihood and its gradient. The data lie off the curve, so that both feel it."""
    y = closed_form(t, **params) + 0.1 * np.cos(np.arange(len(t)))

    def exact(**changes):
        return norm.logpdf(y, closed_form(t, **params | changes), 0.1).sum()

    value, gradient = jax.value_and_grad(dj.log_likelihood, 1)(built, params, dj.Data(t, y))
    assert_allclose(value, exact(), rtol=1e-5)
    for name, x in params.items():
        # From the right, since the likelihood has a kink where an edge lies on a sample.
        slope = np.dot([-3, 4, -1], [exact(**{name: x + i * step}) for i in range(3)]) / (2 * step)
        assert_allclose(gradient[name], slope, rtol=1e-4, atol=1e-4, err_msg=name)


def times(seed, end, count=12):
    return np.sort(np.append([0, end], np.random.default_rng(seed).uniform(0, end, count - 2)))


def step_response(t, k, onset):
    return -np.expm1(-k * np.maximum(t - onset, 0)) / k


def pulses(t, k, a, first, width, period):
    onsets = first + period * np.arange(40)[:, None]
    gained = step_response(t, k, onsets) - step_response(t, k, onsets + width)
    return 10 * np.exp(-k * t) + a * gained.sum(axis=0)


PULSES = dict(k=0.05, a=3.0, first=100.0, width=1.0, period=1000.0)
TRAIN = model(
    "der(x) = -k*x + (a if t >= first and mod(t - first, period) < width else 0)",
    {"x": 10},
    **PULSES,
)


@pytest.mark.parametrize(
    ("changes", "t"),
    [
        ({}, 12.0 * np.arange(12)),
        ({}, 10.0 * np.arange(12)),
        ({"first": 3.3, "period": 7.1, "width": 0.02, "a": 50.0}, times(0, 130)),
        ({"first": 4.0, "period": 8.0, "width": 2.0}, 2.0 * np.arange(12)),
        ({"first": 3.3, "period": 7.1, "k": 30.0, "width": 4.0, "a": 30.0}, times(1, 130)),
    ],
    ids=["between two samples", "from a sample", "narrow", "edges on samples", "stiff"],
)
def test_pulses(changes, t):
    assert_matches(TRAIN, pulses, t, PULSES | changes, step=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        "3 if t >= 100 and t < 101 else 0",
        "1.5 * (tanh((t - 100) / 0.01) - tanh((t - 101) / 0.01))",
        "bump",
        pytest.param("30 * max(0, 1 - abs(t - 100.5) / 0.1)", marks=pytest.mark.slow),
        pytest.param("3 * (floor(t / 100) - ceil(t / 101) + 1)", marks=pytest.mark.slow),
    ],
)
def test_a_pulse_of_any_shape_is_not_stepped_over(term):
    text = f"der(x) = -0.05*x + ({term}); s = (t - 100.5) / 0.01; bump = 169.2569 * exp(-s^2)"
    found = dj.simulate(model(text, {"x": 10}), {}, dj.Data(6.0 * np.arange(18), None))
    # All have the area 3 around t = 100.5. Their widths differ, which shows from 1e-4 on.
    spread = {"3 ": 1 / 12, "1.": 1 / 12 + np.pi**2 / 12e4, "bu": 5e-5, "30": 0.01 / 6}[term[:2]]
    wanted = 10 * np.exp(-5.1) + 3 * np.exp(-0.075) * (1 + 0.05**2 * spread / 2)
    assert_allclose(found["x"].mean[-1], wanted, rtol=1e-5)


def test_the_switches_of_a_function_are_located_too():
    def system(p):
        def drift(x, u, t):
            on = (t >= p["first"]) & ((t - p["first"]) % p["period"] < p["width"])
            return -p["k"] * x + jnp.where(on, p["a"], 0.0)

        return dj.NonlinearSDE(
            drift=drift, output=lambda x, u, t: x, R=0.01, initial=dj.Known(10.0)
        )

    params = PULSES | {"first": 3.3, "period": 17.1}
    assert_matches(dj.Model(system, PULSES), pulses, times(2, 130), params, step=1e-7)


def test_a_source_that_rises_from_exactly_zero():
    rising = model("der(x) = -0.5*x + 1 + tanh((t - 3.2)/0.1)", {"x": 0})
    found = dj.simulate(rising, {}, dj.Data(np.arange(7.0), None))["x"].mean

    def source(s, end):
        return np.exp(-0.5 * (end - s)) * 2 / (1 + np.exp(-20 * (s - 3.2)))

    wanted = [quad(source, 0, end, (end,), epsabs=1e-14)[0] for end in range(7)]
    assert_allclose(found, wanted, rtol=1e-5, atol=1e-12)


def thermostat(t, k, power, limit):
    """From 0 the room warms at `power`, and from `limit` on at half of it."""
    reached = -np.log1p(-k * limit / power) / k
    return power * (step_response(t, k, 0) - step_response(t, k, reached) / 2)


THERMOSTAT = dict(k=0.3, power=6.0, limit=7.0)
HEATING = "der(x) = -k*x + (power if x < limit else power / 2)"


@pytest.mark.parametrize("seed", range(3))
def test_a_threshold_in_the_state(seed):
    built = model(HEATING, {"x": 0}, **THERMOSTAT)
    assert_matches(built, thermostat, times(seed, 9), THERMOSTAT, step=1e-7)


def test_a_tank_that_fills_and_stays_full():
    built = model(
        "der(x) = q if x < full else 0; der(z) = q if x >= full else 0",
        {"x": 0, "z": 0},
        "x + 2 * z",
        q=0.7,
        full=2.0,
    )

    def closed_form(t, q, full):
        return np.minimum(q * t, full) + 2 * np.maximum(q * t - full, 0)

    assert_matches(built, closed_form, times(0, 9), dict(q=0.7, full=2.0))


def test_a_tank_that_runs_dry_under_a_root():
    built = model("der(x) = -k * sqrt(max(x, 0))", {"x": 4}, k=0.9)
    assert_matches(built, lambda t, k: np.maximum(2 - k * t / 2, 0) ** 2, times(1, 9), {"k": 0.9})


def test_a_threshold_that_is_only_grazed_within_one_step():
    """The height `v t - t^2 / 2` is above `top` for a short while, and `z` counts that time."""
    built = model(
        "der(h) = v; der(v) = -1; der(z) = 1 if h > top else 0", {"h": 0, "v": 4}, "z", top=7.9
    )

    def closed_form(t, top):
        return 2 * np.sqrt(16 - 2 * top) * (t > 0)

    assert_matches(built, closed_form, np.array([0, 11.0]), {"top": 7.9}, step=1e-8)


def test_the_covariance_passes_through_a_threshold():
    """An uncertain start shifts the time of the switch, which halves the slope from then on."""
    built = dj.Model.from_equations(
        "der(x) = 2 if x < 3 else 1", params={}, outputs=["x"], initial=dj.Known({"x": 0}, std=0.1)
    )
    found = dj.simulate(built, {}, dj.Data([0, 1, 4.0], None))["x"]
    assert_allclose(found.mean, [0, 2, 5.5], rtol=1e-9)
    assert_allclose(found.std, [0.1, 0.1, 0.05], rtol=1e-9)


@pytest.mark.slow
def test_second_derivatives_follow_an_event():
    t = times(0, 9)
    y = thermostat(t, **THERMOSTAT) + 0.1
    built = model(HEATING, {"x": 0}, **THERMOSTAT)
    found = jax.hessian(lambda x: dj.log_likelihood(built, {"limit": x}, dj.Data(t, y)))(7.0)
    values = [norm.logpdf(y, thermostat(t, 0.3, 6, 7 + h), 0.1).sum() for h in (-1e-3, 0, 1e-3)]
    assert_allclose(found, np.diff(values, 2)[0] / 1e-6, rtol=1e-4)


def test_an_unknown_onset_is_fitted_with_its_error():
    t = np.arange(0, 20, 0.5)

    def curve(v):
        return np.exp(-v[0] * t) + v[1] * step_response(t, v[0], v[2])

    y = curve([0.4, 2.0, 6.3]) + 0.1 * np.random.default_rng(0).normal(size=len(t))
    starts = {"k": dj.Param(0.3, lower=0), "a": dj.Param(1.5), "t_on": dj.Param(5.0)}
    built = model("der(x) = -k*x + (a if t > t_on else 0)", {"x": 1}, **starts)
    result = dj.fit(built, dj.Data(t, y))
    best = scipy.optimize.least_squares(lambda v: curve(v) - y, [0.4, 2, 6.3], xtol=1e-15).x

    def cost(v):
        return 50 * ((curve(v) - y) ** 2).sum()

    h = 1e-4 * np.eye(3)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * cost(best + i * a + j * b) for i, j in signs) / 4e-8 for b in h] for a in h
    ]
    assert result.status == "converged"
    assert_allclose(list(result.params.values()), best, rtol=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert_allclose(list(result.std_errors.values()), errors, rtol=1e-4)


def test_rows_with_no_measurement_change_nothing():
    """With noise, a schedule, a smooth bump and a threshold, at seeded times and values."""
    built = dj.Model.from_equations(
        """
        der(x) = -x + (2 if mod(t, period) < duty else 0) + exp(-((t - 5) / 0.05)^2) + 0.2 * w
        der(z) = x - z + (0.3 if x > limit else 0)
        """,
        params=dict(period=3.0, duty=1.0, limit=0.8),
        noise=["w"],
        outputs=["z"],
        output_std=0.1,
        initial=dj.Known({"x": 0.1, "z": 0}, std=0.1),
    )
    for seed in range(10):
        random = np.random.default_rng(seed)
        params = dict(zip(built.params, random.uniform([1, 0.1, 0.3], [4, 1, 1]), strict=True))
        t, y = times(seed, 12, 8), random.uniform(0, 1, 8)
        # Repeats of the last time give both records one shape, and so one program.
        more = [np.full(20, 12.0), np.append(random.uniform(0, 12, 19), params["duty"])]
        values = []
        for extra in more:
            order = np.argsort(np.append(t, extra), kind="stable")
            data = dj.Data(np.append(t, extra)[order], np.append(y, extra * np.nan)[order])
            values.append(dj.log_likelihood(built, params, data))
        assert_allclose(*values, rtol=1e-5)


@pytest.mark.slow
def test_a_loop_that_would_have_to_jump_is_named_with_a_remedy():
    """With a gain of 2 the trigger flips where its input passes 1/2."""
    trigger, data = "max(min(2 * (v + t - 1), 1), -1)", dj.Data(np.arange(0, 3, 0.2), None)
    start = dj.Known({"x": 0}, guess={"v": -1})
    ideal = dj.Model.from_equations(
        f"der(x) = v\nv = {trigger}", params={}, outputs=["x"], initial=start
    )
    with pytest.raises(dj.ModelError, match=r"t = 1\.5.*positive feedback.*short lag"):
        dj.simulate(ideal, {}, data)
    lagged = model(f"der(x) = v\n1e-6 * der(v) = {trigger} - v", {"x": 0, "v": -1})
    assert_allclose(dj.simulate(lagged, {}, data)["x"].mean, abs(data.t - 1.5) - 1.5, atol=1e-4)


def test_a_switch_that_chatters_names_its_equation_and_a_remedy():
    def room(heater):
        return model(f"der(z) = -z^3\nder(x) = -0.3*x + 6 * ({heater})", {"x": 0, "z": 1})

    data = dj.Data(np.arange(5.0), np.zeros(5))
    message = r"t = 1\.4359.*'1 if x < 7 else 0' of line 2.*chatters.*tanh"
    with pytest.raises(dj.ModelError, match=message):
        dj.simulate(room("1 if x < 7 else 0"), {}, data)
    smooth = dj.simulate(room("(1 + tanh((7 - x) / 0.01)) / 2"), {}, data)
    assert smooth["x"].mean[-1] == pytest.approx(7, abs=0.01)


@pytest.mark.slow
def test_a_fast_sine_that_has_died_away_is_named_with_a_remedy():
    def rung(time):
        return model(f"der(x) = 1e6 * exp(-1e5 * t) * sin(1e6 * {time})", {"x": 0})

    data = dj.Data(np.arange(2.0), None)
    with pytest.raises(dj.ModelError, match=r"fast sine.*min\(t, end\)"):
        dj.simulate(rung("t"), {}, data)
    assert_allclose(dj.simulate(rung("min(t, 3e-4)"), {}, data)["x"].mean[1], 1 / 1.01, rtol=1e-4)
