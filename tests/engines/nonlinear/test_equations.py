"""Nonlinear DAEs from text, components and files, against their reductions by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import lambertw

import daejax as dj
from daejax import components as c
from tests.engines.nonlinear import oracle
from tests.frontends.responses import EXAMPLES

T = np.linspace(1, 4, 9)
U = np.sin(3 * T) + 1.5
Y = 1 + 0.3 * np.cos(2 * T)
DATA = dj.Data(T, Y, U, hold="foh")
SLOW = pytest.mark.slow


def u(t):
    return np.interp(t, T, U)


def by_hand(drift, gain, output=lambda x, t: x, x=1.0, P=0.01):
    def gains(t):
        return np.atleast_2d(gain(t) if callable(gain) else gain)

    return oracle.extended(
        drift, gains, output, lambda t: np.eye(1) * 0.04, np.atleast_1d(x), np.atleast_2d(P), T, Y
    )


def model(text, output="x", **options):
    defaults = {"params": {}, "noise": ["w"], "initial": dj.Known({"x": 1.0}, std={"x": 0.1})}
    return dj.Model.from_equations(
        text, inputs=["u"], outputs={"y": output}, output_std=0.2, **defaults | options
    )


@pytest.mark.parametrize(
    ("text", "output", "reduced"),
    [
        pytest.param(
            "(2 + sin(t)) * der(x) = u^2 - x + u * w",
            "x",
            (
                lambda x, t: (u(t) ** 2 - x) / (2 + np.sin(t)),
                lambda t: u(t) / (2 + np.sin(t)),
            ),
            id="inputs and time in gains",
        ),
        pytest.param(
            "der(x) = u - z + w; exp(z) = 1 + x^2",
            "z * x",
            (lambda x, t: u(t) - np.log(1 + x**2), 1.0, lambda x, t: x * np.log(1 + x**2)),
            id="a variable that only a term determines",
            marks=SLOW,
        ),
        pytest.param(
            "der(x) = u - z + w; z = sqrt(q); q = 1 + x^2 if x > -50 else log(-x)",
            "x + der(sin(2 * t))",
            (lambda x, t: u(t) - np.sqrt(1 + x**2), 1.0, lambda x, t: x + 2 * np.cos(2 * t)),
            id="a chain of terms, and the derivative of a source",
            marks=SLOW,
        ),
    ],
)
def test_equations_match_their_reduction(text, output, reduced):
    found = dj.log_likelihood(model(text, output), {}, DATA)
    assert_allclose(found, by_hand(*reduced).value, rtol=0, atol=1e-5)


@SLOW
def test_the_state_may_scale_coloured_noise():
    found = model("der(x) = u - x + x * w", noise={"w": dj.Spectrum([1.0], [2.0, 1.0])})
    wanted = by_hand(
        lambda x, t: np.array([u(t) - x[0] + x[0] * x[1], -x[1] / 2]),
        [[0.0], [0.5]],
        lambda x, t: x[:1],
        [1.0, 0.0],
        np.diag([0.01, 0.25]),
    )
    assert_allclose(dj.log_likelihood(found, {}, DATA), wanted.value, rtol=0, atol=1e-5)


@SLOW
def test_a_model_with_no_state_is_a_regression():
    found = dj.log_likelihood(model("x^3 = u", noise=[], initial=dj.Estimated()), {}, DATA)
    wanted = -0.5 * ((Y - np.cbrt(U)) ** 2 / 0.04 + np.log(2 * np.pi * 0.04)).sum()
    assert_allclose(found, wanted, rtol=1e-12)


def test_a_gear_between_inertias_with_friction():
    drive = c.Component(
        parts={
            "motor": c.TorqueSource("u"),
            "rotor": c.Inertia(0.5),
            "gear": c.Gear(2.0),
            "load": c.Inertia(1.0),
            "bearing": c.RotaryFriction(2.0, 0.7),
            "housing": c.Housing(),
            "gust": c.NoiseTorque(0.6),
        },
        connections=[
            ("motor.flange", "rotor.flange", "gear.a"),
            ("gear.b", "load.flange", "bearing.a", "gust.flange"),
            ("bearing.b", "housing.flange"),
        ],
    )
    # The speeds contradict the gear, so momentum is shared: (2 * 0.5 * 3 + 0) / 3 = 1.
    start = dj.Known({"rotor.w": 3.0}, std={"rotor.w": 0.3})
    with pytest.warns(UserWarning, match="The start of 'rotor.w' will not be as given"):
        geared = drive.model(inputs=["u"], outputs={"y": "load.w"}, output_std=0.2, initial=start)
    analysis = dj.analyze(geared)
    assert (analysis.index, analysis.n_states) == (2, 1)
    assert not analysis.finite_variance["gear.a.tau"]

    run = by_hand(lambda x, t: (2 * u(t) - 2 * np.tanh(x / 0.7)) / 3, 0.2)
    mean, std = (table[:, 0] for table in oracle.tables(run.filtered))
    found = dj.filter(geared, {}, DATA)
    assert_allclose(found["rotor.w"].mean, 2 * mean, atol=1e-5)
    assert_allclose(found["bearing.tau"].std, 2 / 0.7 / np.cosh(mean / 0.7) ** 2 * std, atol=1e-5)
    assert np.isinf(found["gear.a.tau"].std).all()


def test_the_current_of_a_diode_and_its_deviation_follow_lambert():
    rectifier = dj.load_model(EXAMPLES / "rectifier.toml")
    source = np.array([0.0, 12.0, 12.0, -12.0, 3.0, 9.0])
    data = dj.Data(5e-4 * np.arange(6), None, source)
    found = dj.simulate(rectifier, {}, data)
    R, Is, Vt = 100, 1e-9, 0.04
    w = lambertw(Is * R / Vt * np.exp((source - found["v"].mean + Is * R) / Vt)).real
    assert_allclose(found["i"].mean, Vt / R * w - Is, rtol=1e-9, atol=1e-16)
    assert_allclose(found["i"].std, w / (1 + w) / R * found["v"].std, rtol=1e-9, atol=1e-16)
    assert found["i"].std[2] > 1e-5


@pytest.mark.slow
def test_an_explicit_solver_steps_through_an_algebraic_loop():
    """With `i + i^3 = x`, the decay `x' = -i` has `log(i) + 1.5 i^2 + t` constant."""
    model = dj.Model.from_equations(
        "der(x) = -i\ni + i^3 = x", params={}, outputs=["x"], initial=dj.Known({"x": 2.0})
    )
    data = dj.Data(np.arange(4.0), None)
    i = dj.simulate(model, {}, data, method=dj.EKF(solver="tsit5", tolerance=1e-9))["i"].mean
    assert_allclose(np.log(i) + 1.5 * i**2 + data.t, 1.5, atol=1e-7)


def test_parts_and_modelica_give_nonlinear_models(tmp_path):
    pytest.importorskip("pymoca")
    (tmp_path / "m.mo").write_text(
        "model M Real x; equation der(x) = if x > 0 then -x * x else sin(time); end M;"
    )
    flattened = dj.Model.from_modelica(tmp_path / "m.mo", "M", outputs=["x"], output_std=1.0)
    (term,) = flattened.system.terms
    assert [term({0: x}, [], 0.5, {}) for x in (2.0, -1.0)] == pytest.approx([-4, np.sin(0.5)])

    for part, arguments, value in [
        (c.Diode(1.0, 2.0), [1.0], np.expm1(0.5)),
        (c.Friction(1.0, 2.0), [1.0], np.tanh(0.5)),
    ]:
        tear_variables = ("p", "n") if isinstance(part, c.Diode) else ("a", "b")
        store, fixed = (
            (c.Capacitor(1.0), c.Ground())
            if tear_variables[0] == "p"
            else (c.Spring(1.0), c.Wall())
        )
        ground = "fixed.p" if tear_variables[0] == "p" else "fixed.flange"
        whole = c.Component(
            parts={"part": part, "store": store, "fixed": fixed},
            connections=[
                (f"part.{tear_variables[0]}", f"store.{tear_variables[0]}"),
                (f"part.{tear_variables[1]}", f"store.{tear_variables[1]}", ground),
            ],
        ).model(outputs=["part.v"], output_std=1.0)
        (term,) = whole.system.terms
        assert term(arguments, [], 0.0, whole.params) == pytest.approx(value)
        assert dj.analyze(whole).n_states == 1


def test_a_linear_model_keeps_the_exact_path():
    assert model("der(x) = -exp(a) * x / 2 + u^1 + w", params={"a": 1.0}).nonlinear is None


@pytest.mark.parametrize(
    ("text", "options", "error", "message"),
    [
        ("der(x) = -x", {"output": "x * (1 + 0.1 * w)"}, dj.ModelError, "output_std"),
        ("der(x) = x * w", {"initial": dj.Diffuse()}, dj.ModelError, "linear in its state"),
        ("der(x) = -x + tanh(z); z = u + w", {}, dj.IllPosedError, r"'tanh\(z\)'.*Spectrum"),
        ("der(x) = -x^3 + w", {"initial": dj.Diffuse()}, dj.ModelError, "Use Estimated"),
        ("der(x) = w - x^3", {"initial": dj.Estimated(guess={"X": 1})}, dj.ModelError, "mean 'x'"),
        (
            "der(x) = w - z; z^3 = x",
            {"initial": dj.Known({"z": 1})},
            dj.ModelError,
            "cannot affect",
        ),
    ],
)
def test_refusals(text, options, error, message):
    with pytest.raises(error, match=message):
        model(text, **options)


def test_what_the_data_or_the_call_cannot_serve():
    cubic = model("der(x) = -x^3 + tanh(der(u)) + w", initial=dj.Estimated())
    with pytest.raises(dj.DataError, match="first derivative of the input 'u'"):
        dj.log_likelihood(cubic, {}, dj.Data(T, Y, U))
    with pytest.raises(dj.ModelError, match="needs a linear"):
        dj.log_likelihood(cubic, {}, DATA, method=dj.Kalman("square-root"))
    with pytest.raises(dj.ModelError, match="needs a linear"):
        dj.standard_form(cubic)
    with pytest.raises(dj.IllPosedError, match="'y' has infinite variance"):
        dj.log_likelihood(model("der(x) = -x^3 + w", "der(x)"), {}, DATA)


@SLOW
def test_diodes_in_series_start_from_rest():
    """Near zero, `exp(v) - 1` is all rounding, so Newton's steps never get small beside `v`."""
    diode = "1e-6 * (exp({0} / 0.04) - 1) - 0.7 * exp(-({0} + 5.1) / 0.03) + {0} / 1e8"
    clipper = dj.Model.from_equations(
        f"1e-4 * der(x) = (10 * sin(30 * t) - x) / 20 - i\ni = {diode.format('a')}\n"
        f"-i = {diode.format('(a - x)')}",
        params={},
        outputs=["x"],
        initial=dj.Known({"x": 0}),
    )

    def current(v):
        return 1e-6 * np.expm1(v / 0.04) - 0.7 * np.exp(-(v + 5.1) / 0.03) + v / 1e8

    def rate(t, x):
        a = brentq(lambda a: current(a) + current(a - x[0]), -8, 8, xtol=1e-14)
        return ((10 * np.sin(30 * t) - x - 20 * current(a)) / 20 / 1e-4).tolist()

    t = np.linspace(0, 0.06, 7)
    expected = solve_ivp(rate, t[[0, -1]], [0.0], "LSODA", t, rtol=1e-9, atol=1e-11).y[0]
    assert_allclose(dj.simulate(clipper, {}, dj.Data(t, None))["x"].mean, expected, atol=1e-4)
