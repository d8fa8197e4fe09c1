"""Dead times: their fits, their spectra, and what is refused."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import daejax as dj
from tests.instruments.oracle import RandomPlant

TRUE = {"K": 2.0, "tau": 3.0, "lag": 4.3, "r": 0.05}
T = np.arange(200.0)
U = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 20), 10)


def plant(text="tau * der(x) = K * delay(u, lag) - x", **starts):
    return dj.Model.from_equations(
        text,
        params={name: dj.Param(value, lower=0) for name, value in (TRUE | starts).items()},
        inputs=["u"],
        outputs=["x"],
        output_std="r",
        initial=dj.Known({"x": 0.0}),
    )


def response(K, tau, lag, r=None):
    """A sum of step responses. Before the record the input has its first value."""
    since = np.maximum(T[:, None] - np.r_[0, T[1:] + lag], 0)
    return -K * np.expm1(-since / tau) @ np.r_[U[0], np.diff(U)]


DATA = dj.Data(T, response(**TRUE) + 0.05 * np.random.default_rng(1).normal(size=200), U)


@pytest.mark.parametrize("start", [1.3, 7.3, 7.0])
def test_a_dead_time_is_found_from_a_time_constant_away(start, tmp_path):
    best = least_squares(lambda v: response(*v) - DATA.y[:, 0], [2, 3, 4.3], xtol=1e-14)
    result = dj.fit(plant(lag=start, K=1.0, tau=2.0, r=0.3), DATA)
    assert result.converged
    assert_allclose([result.params[name] for name in ("K", "tau", "lag")], best.x, rtol=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))) * result.params["r"]
    assert_allclose([result.std_errors[name] for name in ("K", "tau", "lag")], errors, rtol=0.02)
    assert dj.diagnose(result).inputs == ("u",)
    result.save(tmp_path / "fit.json")
    assert dj.load_fit(tmp_path / "fit.json").model.system == result.model.system


def test_an_optimum_on_a_kink_converges_with_the_errors_of_its_flatter_side():
    y = response(2, 3, 4.0) + 0.05 * np.random.default_rng(5).normal(size=200)
    result = dj.fit(plant(lag=4.2), dj.Data(T, y, U))
    assert result.converged and result.params["lag"] == pytest.approx(4, abs=1e-7)

    def regression(lag):
        return least_squares(lambda v: response(*v, lag) - y, [2, 3], xtol=1e-14)

    assert regression(4.0).cost < min(regression(3.999).cost, regression(4.001).cost)
    assert_allclose([result.params["K"], result.params["tau"]], regression(4.0).x, rtol=1e-6)
    errors = []
    for side in (-1e-3, 1e-3):
        costs = [regression(4 + k * side).cost for k in (1, 2, 3)]
        errors.append(result.params["r"] * abs(side) / np.sqrt(np.diff(costs, 2)[0]))
    assert result.std_errors["lag"] == pytest.approx(max(errors), rel=0.01)


@pytest.mark.parametrize("lag", [0.0, 0.3, 0.6, 0.9, 50.0])
def test_a_whole_number_of_samples_shifts_the_column(lag):
    t, u = 1e3 + 0.3 * np.arange(30), np.random.default_rng(0).normal(size=30)
    moved = u[np.maximum(np.arange(30) - round(lag / 0.3), 0)]
    delayed, plain = (
        dj.Model.from_equations(
            f"der(x) = {f} - x", params={}, inputs=["u"], outputs={"y": f"x + {f}"},
            initial=dj.Stationary(), output_std=1.0,
        )
        for f in (f"delay(u, {lag})", "u")
    )  # fmt: skip
    found = dj.simulate(delayed, {}, dj.Data(t, None, u))
    assert_allclose(
        found.y_mean, dj.simulate(plain, {}, dj.Data(t, None, moved)).y_mean, atol=1e-10
    )


def test_a_sum_of_inputs_and_a_connector_can_be_delayed():
    text = "v = 2 * u\nq = v\ntau * der(x) = K * delay(delay(q, 1), lag - 1) / 2 - x"
    assert_allclose(dj.simulate(plant(text), {}, DATA)["x"].mean, response(**TRUE), atol=1e-10)


def test_a_modelica_block_delays_the_input_that_is_connected_to_it(tmp_path):
    (tmp_path / "plant.mo").write_text("""
        block Dead input Real u; output Real y; parameter Real T;
        equation y = delay(u, T, 9);
        end Dead;
        model Plant
          input Real u; Dead dead(T = 4.3); Real x(start = 0, fixed = true);
        equation
          dead.u = u; 3 * der(x) = 2 * dead.y - x;
        end Plant;""")
    model = dj.Model.from_modelica(tmp_path / "plant.mo", "Plant", outputs=["x"], output_std=0.05)
    assert_allclose(dj.simulate(model, {}, DATA)["x"].mean, response(**TRUE), atol=1e-10)


def test_the_frequency_response_turns_with_the_dead_time():
    omega = np.geomspace(0.02, 1.0, 25)
    wanted = 2 * np.exp(-4.3j * omega) / (3j * omega + 1)
    assert_allclose(dj.frequency_response(plant(), {}, omega)[:, 0, 0], wanted, rtol=1e-12)
    noise = 1e-4 * np.random.default_rng(0).normal(size=(25, 2)) @ [1, 1j]
    result = dj.fit(plant(lag=3.5, tau=2.0), dj.FrequencyData(omega, wanted + noise))
    assert result.converged and result.params["lag"] == pytest.approx(4.3, abs=2e-3)


@pytest.mark.parametrize("holds", [("zoh", "foh"), ("impulse", "cubic")])
def test_the_spectra_of_a_record_without_noise_leave_no_error(holds):
    case = RandomPlant(0, holds, delayed=True)
    blank = case.data(samples=41, regular=True)
    exact = blank.replace(y=case.joint(blank).y_mean.reshape(-1, 2))
    zero = blank.replace(y=np.zeros((41, 2)), u=np.zeros((41, 2)))
    found, wanted, other = (
        float(dj.log_likelihood(case.model, params, dj.FrequencyData.from_time(data)))
        for params, data in (({}, exact), ({}, zero), ({"lag": case.theta["lag"] + 0.01}, exact))
    )
    assert found == pytest.approx(wanted, abs=1e-9) and other < wanted - 1e-3


@pytest.mark.slow
def test_a_nonlinear_model_has_the_gradient_in_a_dead_time_that_falls_on_the_samples():
    model = plant("tau * der(x) = K * delay(u, lag)^3 - x + (0 if t < 1e9 else x^2)")

    def by_hand(lag):
        return -0.5 * (((response(2, 3, lag) - np.asarray(DATA.y)[:, 0]) / 0.05) ** 2).sum()

    for lag in (4.0, 4.4):
        found = jax.grad(lambda x: dj.log_likelihood(model, {"lag": x}, DATA))(lag)
        from_below = (3 * by_hand(lag) - 4 * by_hand(lag - 1e-5) + by_hand(lag - 2e-5)) / 2e-5
        assert found == pytest.approx(from_below, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tau * der(x) = K * u - delay(x, lag)", "Only inputs can be delayed, and 'x' is none"),
        ("tau * der(x) = K * delay(sin(t), lag) + u", r"sin\(t - lag\)"),
        ("tau * der(x) = K * delay(u, lag * x)", "changes with 'x'"),
        ("tau * der(x) = K * delay(u, der(lag))", r"changes with 'der\(\)'"),
        ("tau * der(x) = K * delay(u, -lag)", r"'delay\(u, -lag\)' is -4.3.*lower=0"),
    ],
)
def test_a_dead_time_with_no_meaning_is_refused(text, message):
    with pytest.raises(dj.ModelError, match=message):
        plant(text)


def test_a_negative_value_is_named_and_has_no_likelihood():
    with pytest.raises(dj.ModelError, match="dead time of 'delay.* is -1"):
        dj.log_likelihood(plant(), {"lag": -1.0}, DATA)
    with pytest.warns(RuntimeWarning, match="negative dead time"):
        known = plant().fix(lag=1.0)
        assert dj.log_likelihood(known, {}, DATA.replace(constants={"lag": -1.0})) == -np.inf
    with pytest.raises(dj.ModelError, match="cannot hold a dead time"):
        dj.standard_form(plant())
