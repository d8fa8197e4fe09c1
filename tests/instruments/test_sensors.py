"""Doses, tables, averages and sensor noise that follows the signal, against closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose

import daejax as dj

T = np.array([0.0, 0.5, 1.0, 1.0, 2.0, 3.5])
DOSES = np.array([2.0, 0.0, 0.0, 1.0, 0.0, 0.0])
LEVELS = 2 * np.exp(-0.7 * T) + (np.arange(6) > 2) * np.exp(-0.7 * (T - 1))


def model_of(text, outputs=("x",), output_std=0.1, initial=None, params=(), **others):
    return dj.Model.from_equations(
        text, params=dict(params), outputs=outputs, output_std=output_std,
        initial=initial or dj.Known({"x": 0.0}), **others,
    )  # fmt: skip


def test_a_row_sees_its_dose_and_a_repeated_time_sees_before_it():
    model = model_of("der(x) = q - 0.7 * x\nq = dose + 0 * heat", inputs=["dose", "heat"])
    u = np.column_stack([DOSES, T])
    frame = pd.DataFrame({"t": T, "heat": T, "dose": DOSES, "x": LEVELS})
    for data in (
        dj.Data(T, None, u, hold={"dose": "impulse"}),
        dj.Data(T, None, u, hold=["impulse", "foh"]),
        dj.Data.from_frame(
            frame, time="t", inputs=["heat", "dose"], outputs=["x"], hold={"dose": "impulse"}
        ),
    ):
        found = dj.simulate(model, {}, data)
        assert_allclose(found["x"].mean, LEVELS, rtol=1e-12)
        assert_allclose(found["q"].mean, 0, atol=1e-14)
    with pytest.raises(dj.DataError, match="'doze', which is not an input.*'dose'"):
        dj.simulate(model, {}, dj.Data(T, None, u, hold={"doze": "impulse"}))


def test_an_impulse_into_an_algebraic_equation_moves_the_state_by_what_it_drives():
    """A voltage impulse across an inductor and a resistor leaves the current area / L."""
    model = model_of("2 * der(x) = v\nv + 1.4 * x = u", inputs=["u"])
    found = dj.simulate(model, {}, dj.Data(T, None, DOSES, hold="impulse"))
    assert_allclose(found["x"].mean, LEVELS / 2, rtol=1e-12)
    assert_allclose(found["v"].mean, -0.7 * LEVELS, rtol=1e-12)


def test_each_input_needs_a_hold_that_has_its_derivatives():
    model = model_of("x = der(u) + v", inputs=["u", "v"], initial=dj.Estimated())
    u = np.column_stack([np.arange(6.0)] * 2)
    assert dj.simulate(model, {}, dj.Data(u[:, 0], None, u, hold=["foh", "zoh"]))["x"].mean[2] == 3
    with pytest.raises(dj.DataError, match="input 'u', which is zero between samples"):
        dj.simulate(model, {}, dj.Data(u[:, 0], None, u, hold=["zoh", "foh"]))


@pytest.mark.slow
def test_doses_in_a_nonlinear_model_and_one_that_has_no_meaning():
    data = dj.Data(T, None, DOSES, hold="impulse")
    first = 1 / (1 / 2 + T)
    wanted = np.where(np.arange(6) > 2, 1 / (1 / (first[2] + 1) + T - 1), first)
    functions = dj.Model(
        lambda p: dj.NonlinearSDE(
            drift=lambda x, u, t: u - x**2, output=lambda x, u, t: x, R=0.01,
            initial=dj.Known(np.zeros(1)),
        ),
        {},
        inputs=["u"],
    )  # fmt: skip
    for model in (model_of("der(x) = u - x^2", inputs=["u"]), functions):
        assert_allclose(dj.simulate(model, {}, data).y_mean[:, 0], wanted, rtol=1e-5)
    with pytest.raises(dj.ModelError, match="depend on the shape of the pulse"):
        dj.simulate(model_of("der(x) = (1 + x) * u", inputs=["u"]), {}, data)


def test_white_noise_has_an_average_and_the_analysis_offers_it():
    def measuring(output):
        return model_of("der(x) = -x\nq = 3 + 0.5 * w", {"y": output}, 0.0, noise=["w"])

    assert "mean(...)" in " ".join(str(dj.analyze(measuring("q"))).split())
    model, t, y = measuring("mean(q)"), np.array([0, 0.25, 1.25, 5.25]), [9.0, 3.5, 2.0, 3.1]
    assert dj.analyze(model).well_posed and model.outputs == ("y",)
    with pytest.warns(UserWarning, match="the first row has none, so the value there is left out"):
        found = dj.log_likelihood(model, {}, dj.Data(t, y))
    wanted = scipy.stats.norm.logpdf(y[1:], 3, 0.5 / np.sqrt(np.diff(t))).sum()
    assert found == pytest.approx(wanted, rel=1e-12)
    with pytest.raises(dj.IllPosedError, match=r"the average mean\(der\(q\)\)' has infinite"):
        dj.log_likelihood(measuring("mean(der(q))"), {}, dj.Data(t, [np.nan, *y[1:]]))


@pytest.mark.parametrize(
    "initial", [dj.Estimated(), dj.Diffuse(), dj.Stationary(), dj.FirstStep({"x": 1.0})]
)
def test_an_average_adds_nothing_to_the_first_state(initial):
    data = dj.Data(T, np.column_stack([LEVELS, np.nan * T]))
    plain, averaging = (
        model_of("der(x) = 1 - x + w", {"a": "x", "b": each}, initial=initial, noise=["w"])
        for each in ("x", "mean(x)")
    )
    wanted = float(dj.log_likelihood(plain, {}, data))
    assert dj.log_likelihood(averaging, {}, data) == pytest.approx(wanted, rel=1e-12)


@pytest.mark.slow
def test_the_average_of_a_switch_and_a_function_of_an_average():
    outputs = {"share": "mean(1 if x > c else 0)", "level": "log(mean(x))"}
    model = model_of("der(x) = -0.7 * x", outputs, initial=dj.Known({"x": 2.0}), params={"c": 1.0})
    t = np.array([0, 0.5, 2.0, 3.0])
    found = dj.simulate(model, {}, dj.Data(t, None)).y_mean
    assert np.isnan(found[0]).all()
    assert_allclose(found[1:, 0], [1, (np.log(2) / 0.7 - 0.5) / 1.5, 0], atol=1e-6)
    assert_allclose(
        found[1:, 1], np.log(-np.diff(2 * np.exp(-0.7 * t)) / 0.7 / np.diff(t)), atol=1e-5
    )


@pytest.mark.parametrize(
    ("text", "output", "std", "message"),
    [
        ("der(x) = u - mean(x)", "x", 0.1, "may stand only in an output"),
        ("der(x) = u - x", "mean(mean(x))", 0.1, "not inside another"),
        ("der(x) = u - x", "der(mean(x))", 0.1, "has no derivative"),
        ("der(x) = u - x", "mean(der(u))", 0.1, "derivative of the input 'u'"),
        ("der(x) = u - x", "x", "1 + abs(der(u))", r"cannot hold der\(\)"),
        ("der(x) = u - x", "delay(u, mean(1))", 0.1, r"changes with 'mean\(\)'"),
        ("der(x) = u - x", "x", "0.1 * abs(z)", "'z' is neither a variable"),
    ],
)
def test_a_sensor_with_no_meaning_is_refused(text, output, std, message):
    with pytest.raises(dj.ModelError, match=message):
        model_of(text, {"y": output}, std, inputs=["u"])


def test_spectra_refuse_averages_and_varying_noise():
    spectra = dj.FrequencyData([1.0, 2.0], [0.5 - 0.5j, 0.2 - 0.4j])
    for output, std, fault in (
        ("mean(x)", 0.1, "is an average"),
        ("x", "abs(u)", "noise that varies"),
    ):
        with pytest.raises(dj.ModelError, match=fault):
            dj.log_likelihood(
                model_of("der(x) = u - x", {"y": output}, std, inputs=["u"]), {}, spectra
            )


@pytest.mark.slow
def test_noise_that_follows_a_variable_takes_its_predicted_value():
    model = model_of(
        "der(x) = -0.7 * x + 0.3 * w", output_std="a + b * abs(x)", noise=["w"],
        initial=dj.Known({"x": 2.0}, std=0.2), params={"a": 0.05, "b": 0.1},
    )  # fmt: skip

    def by_hand(b):
        mean, variance, total = 2.0, 0.04, 0.0
        for y, decay in zip(LEVELS, np.exp(-0.7 * np.diff(T, append=9)), strict=True):
            spread = variance + (0.05 + b * abs(mean)) ** 2
            total += scipy.stats.norm.logpdf(y, mean, np.sqrt(spread))
            mean, variance = mean + variance / spread * (y - mean), variance - variance**2 / spread
            mean, variance = decay * mean, decay**2 * variance + 0.09 * (1 - decay**2) / 1.4
        return total

    data = dj.Data(T, LEVELS)
    value, slope = jax.value_and_grad(lambda b: dj.log_likelihood(model, {"b": b}, data))(0.1)
    assert value == pytest.approx(by_hand(0.1), rel=1e-10)
    assert slope == pytest.approx((by_hand(0.1 + 1e-6) - by_hand(0.1 - 1e-6)) / 2e-6, rel=1e-7)


XS = np.linspace(0, 1, 300)
YS = 3 + XS + 0.05 * np.sin(20 * XS)


def test_a_table_of_a_parameter_or_a_derived_variable_keeps_a_model_linear():
    model = model_of(
        "der(x) = -interp(c, xs, ys) * x\nv = interp(x, xs, ys)", initial=dj.Known({"x": 1.2}),
        params={"c": dj.Param(0.41), "xs": XS, "ys": YS},
    )  # fmt: skip
    x = 1.2 * np.exp(-np.interp(0.41, XS, YS) * T)
    assert model.nonlinear is None
    assert_allclose(dj.simulate(model, {}, dj.Data(T, None))["v"].mean, np.interp(x, XS, YS))
    result = dj.fit(model, dj.Data(T, x), start={"c": 0.39})
    assert result.converged and result.params["c"] == pytest.approx(0.41, abs=1e-5)


@pytest.mark.slow
def test_a_table_of_hundreds_of_points_drives_a_state():
    model = model_of("der(x) = interp(x, xs, ys) - 2.9", params={"xs": XS, "ys": YS})
    found = dj.simulate(model, {}, dj.Data(T, None))["x"].mean
    rates = np.append(YS, YS[-1]) - 2.9
    fine = np.linspace(0, found[-1], 2_000_001)
    times = scipy.integrate.cumulative_trapezoid(
        1 / np.interp(fine, [*XS, 9], rates), fine, initial=0
    )
    assert found[-1] > 1
    assert_allclose(np.interp(found, fine, times), T, atol=1e-5)


@pytest.mark.slow
def test_the_values_of_a_table_are_fitted_as_by_linear_regression(tmp_path):
    xs, t = np.linspace(0, 1, 12), np.linspace(0, 1, 150)
    y = np.interp(1 - t, XS, YS) + 0.01 * np.random.default_rng(0).normal(size=150)
    model = model_of(
        "der(x) = -1", {"v": "interp(x, xs, ys)"}, 0.01, dj.Known({"x": 1.0}),
        {"xs": xs, "ys": dj.Param(np.full(12, 3.0))},
    )  # fmt: skip
    result = dj.fit(model, dj.Data(t, y))
    hats = np.column_stack([np.interp(1 - t, xs, each) for each in np.eye(12)])
    assert_allclose(result.params["ys"], np.linalg.lstsq(hats, y)[0], rtol=1e-7)
    errors = 0.01 * np.sqrt(np.diag(np.linalg.inv(hats.T @ hats)))
    assert_allclose(result.std_errors["ys"], errors, rtol=1e-5)
    result.save(tmp_path / "fit.json")
    assert dj.load_fit(tmp_path / "fit.json").model.system == model.system


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"xs": [0, 2, 1], "ys": [1, 2, 3]}, r"must increase, but xs\[1\] is 2 and xs\[2\] is 1"),
        ({"xs": [0, 1, 2], "ys": [1, 2]}, r"shapes are \(3,\) and \(2,\)"),
        ({"xs": 1.0, "ys": 2.0}, "two flat arrays"),
        ({"xs": dj.Param([0.0, 1.0]), "ys": [1, 2]}, "must be known"),
    ],
)
def test_a_bad_table_is_named(params, message):
    with pytest.raises(dj.ModelError, match=message):
        model_of("der(x) = -interp(x, xs, ys)", params=params)


@pytest.mark.slow
def test_a_late_hammer_blow_and_a_table_move_a_constrained_pendulum_as_one_in_its_angle():
    params = {"g": 9.81, "lag": 0.13, "xs": [-1.0, 0.0, 1.0], "ys": [0.3, 0.0, -0.3]}
    cartesian = model_of(
        "der(x) = u; der(y) = v; der(u) = -f * x + delay(F, lag) + interp(u, xs, ys)\n"
        "der(v) = -f * y - g; x^2 + y^2 = 1",
        initial=dj.Known({"x": 0.0, "y": -1.0}), params=params, inputs=["F"],
    )  # fmt: skip
    angular = model_of(
        "der(a) = w; der(w) = cos(a) * (delay(F, lag) + interp(cos(a) * w, xs, ys)) - g * sin(a)",
        {"x": "sin(a)"}, initial=dj.Known({}), params=params, inputs=["F"],
    )  # fmt: skip
    data = dj.Data(0.1 * np.arange(20), None, 2.0 * np.isin(range(20), [1, 6]), hold="impulse")
    found, wanted = (dj.simulate(each, {}, data).y_mean for each in (cartesian, angular))
    assert abs(wanted).max() > 0.5
    assert_allclose(found, wanted, atol=1e-6)
