"""Fits of nonlinear models, and all that follows from one."""

import json
import sys

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import daejax as dj
from daejax import components as c
from daejax.numerics import compile_notice
from tests.frontends.responses import EXAMPLES

FIXTURES = EXAMPLES.parent / "tests" / "fixtures"
T = np.array([0, 0.3, 1, 2, 3.5, 5, 8, 12.0])
ERROR = 1e-3


def logistic(rate, start, t=T):
    return 1 / (1 + (1 / start - 1) * np.exp(-rate * t))


Y = logistic(0.8, 0.05) + ERROR * np.random.default_rng(0).normal(size=len(T))
DATA = dj.Data(T, Y)


def growth(initial, **known):
    return dj.Model.from_equations(
        "der(x) = rate * x * (1 - x)",
        params={"rate": dj.Param(0.5)} | known,
        outputs=["x"],
        output_std=ERROR,
        initial=initial,
    )


GROWTH = growth(dj.Known({"x": "x0"}), x0=0.05)
COARSE = dj.EKF(tolerance=1e-2)


def least_squares(y=Y):
    def residuals(rate):
        return (logistic(rate, 0.05) - y) / ERROR

    return scipy.optimize.least_squares(residuals, 0.8, xtol=1e-14).x[0]


def test_a_fit_refines_steps_that_are_too_long(tmp_path):
    result = dj.fit(GROWTH, DATA, method=COARSE)
    assert result.status == "converged"
    assert result.options.method.tolerance < COARSE.tolerance
    assert abs(result.params["rate"] - least_squares()) < 0.03 * result.std_errors["rate"]

    result.save(tmp_path / "fit.json")
    loaded = dj.load_fit(tmp_path / "fit.json")
    assert loaded.model.system == GROWTH.system
    assert loaded.options.method.tolerance == result.options.method.tolerance
    assert loaded.summary() == result.summary()


def test_a_start_that_blows_up_is_told_with_its_time(tmp_path):
    """From 0.05, `x' = rate x (1 - x)` stays finite; from -1 it ends at `log(2) / rate`."""
    result = dj.fit(GROWTH.fix(x0=-1.0), DATA, method=COARSE)
    assert not result.converged
    assert result.log_likelihood == -np.inf
    assert "t = 1.3" in result.status and "blows up" in result.status
    result.save(tmp_path / "fit.json")
    assert dj.load_fit(tmp_path / "fit.json").status == result.status


def test_a_fit_says_when_its_substeps_are_too_few():
    result = dj.fit(GROWTH, DATA, method=dj.EKF(substeps=1))
    assert result.status.startswith("converged, but the integration")
    assert "substeps" in result.summary()
    assert result.integration_error > 0.1


def test_an_estimated_first_state_is_maximised_out_exactly():
    def cost(v):
        return 0.5 * (((logistic(*v) - Y) / ERROR) ** 2).sum()

    best = scipy.optimize.least_squares(lambda v: logistic(*v) - Y, [0.8, 0.05], xtol=1e-15).x
    steps = np.diag(1e-4 * best)
    hessian = [
        [
            (cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b))
            / (4 * a.sum() * b.sum())
            for b in steps
        ]
        for a in steps
    ]
    result = dj.fit(growth(dj.Estimated()), DATA, method=dj.EKF(tolerance=1e-9))
    assert result.converged and result.n_params == 2
    assert_allclose(result.params["rate"], best[0], rtol=1e-6)
    assert_allclose(result.std_errors["rate"], np.sqrt(np.linalg.inv(hessian)[0, 0]), rtol=1e-5)


@pytest.mark.slow
def test_batches_profiles_and_gauss_newton():
    other = logistic(1.3, 0.05)
    batch = dj.fit_each(GROWTH, [DATA, dj.Data(T, other)], method=COARSE)
    assert list(batch.status) == ["converged"] * 2
    misses = batch.params["rate"] - np.array([least_squares(), 1.3])
    assert (abs(misses) < 0.03 * batch.std_errors["rate"]).all()

    again = dj.log_likelihood(GROWTH, batch[0].params, DATA, method=batch.options.method)
    assert batch.options.method.tolerance < COARSE.tolerance
    assert_allclose(again, batch.log_likelihood[0], rtol=1e-12)

    result = dj.fit(GROWTH, DATA, optimizer="gauss-newton")
    assert_allclose(result.params["rate"], least_squares(), rtol=1e-5)
    half_width = np.diff(dj.profile(result, "rate").interval)[0] / 2
    assert half_width == pytest.approx(1.96 * result.std_errors["rate"], rel=0.01)


@pytest.mark.slow
def test_a_rectifier_recovers_its_parameters():
    rectifier, t = dj.load_model(EXAMPLES / "rectifier.toml"), 1e-3 * np.arange(400)
    source = dj.Data(t, None, 3 * np.sin(200 * t) * (1 + 0.5 * np.sin(37 * t)), hold="foh")
    data = dj.sample(rectifier, {}, source, jax.random.key(0))
    result = dj.fit(rectifier, data, start={"R": 300, "C": 4e-6, "Vt": 0.025, "s": 2, "r": 0.03})
    assert result.status == "converged"
    for name, estimate in result.params.items():
        true, error = rectifier.params[name], result.std_errors[name]
        assert abs(estimate - true) < 3 * error < true
    assert dj.diagnose(result).passed


@pytest.mark.slow
def test_a_body_that_radiates_into_space_is_fitted_under_its_prior():
    def cooling(G):
        return (600.0**-3 + 3 * G * T / 2) ** (-1 / 3)

    y = cooling(1e-9) + np.random.default_rng(0).normal(size=len(T))
    glow = c.Radiation(dj.Param(3e-9, lower=0, prior=dj.Normal(1.02e-9, 1e-11)))
    body = c.Component(
        parts=dict(body=c.HeatCapacity(2.0), glow=glow, space=c.TemperatureSource(0.0)),
        connections=[("body.port", "glow.a"), ("glow.b", "space.port")],
    ).model(outputs={"T": "body.T"}, output_std=1.0, initial=dj.Known({"body.T": 600}))
    want = scipy.optimize.least_squares(
        lambda G: np.append(cooling(1e-9 * G) - y, (G - 1.02) / 0.01), 1.0, xtol=1e-14
    )
    result = dj.fit(body, dj.Data(T, y))
    assert result.converged
    assert_allclose(result.params["glow.G"], 1e-9 * want.x[0], rtol=1e-5)
    # Least squares leaves out the curvature of the residuals.
    assert_allclose(result.std_errors["glow.G"], 1e-9 / np.linalg.norm(want.jac), rtol=1e-2)


@pytest.mark.slow
def test_the_positioning_system_agrees_with_least_squares(real_data):
    path = real_data / "emps" / "DATA_EMPS.mat"
    data = dj.read_data(path, time="t", outputs="qm", inputs="vir", constants=["gtau"])
    starts = {"M": 60.0, "Fv": 100.0, "Fc": 10.0, "s": 0.1, "r": 1e-7}
    params = {name: dj.Param(start, lower=0) for name, start in starts.items()}
    axis = dj.Model.from_equations(
        "M * der(v) + Fv * v + Fc * tanh(v / 0.001) + offset = gtau * vir + s * w; der(qm) = v",
        params=params | {"offset": dj.Param(0.0), "gtau": 1.0},
        inputs=["vir"],
        noise=["w"],
        outputs=["qm"],
        output_std="r",
        initial=dj.Known({"qm": data.y[0, 0]}, std={"qm": 1e-4, "v": 0.01}),
    )
    result = dj.fit(axis, data)
    assert result.status == "converged"
    found = [result.params[name] for name in ("M", "Fv", "Fc", "offset")]
    assert_allclose(found, [95.1, 203.5, 20.4, -3.16], rtol=0.02)


def test_one_program_serves_a_fit_and_its_profile_and_two_more_all_the_estimates(compilations):
    model = dj.Model.from_equations(
        "der(x) = rate * x * (1 - x) + 0.002 * w",
        params={"rate": dj.Param(0.5)},
        noise=["w"],
        outputs=["x"],
        output_std=ERROR,
    )
    t = np.linspace(0, 10, 40)
    data = dj.Data(t, logistic(0.8, 0.05, t) + ERROR * np.random.default_rng(1).normal(size=40))
    result = dj.fit(model, data)
    dj.profile(result, "rate")
    dj.fit(model, data.replace(y=np.asarray(data.y) * 0.999), start={"rate": 0.7})
    assert result.converged and len(compilations) == 1
    dj.diagnose(result)
    for estimate in (dj.smooth, dj.filter, dj.simulate):
        estimate(model, result.params, data)
    assert len(compilations) == 3


@pytest.mark.slow
def test_experiments_have_their_own_first_states_and_a_ridge_is_named():
    model = dj.Model.from_equations(
        "der(x) = b * c * x * (1 - x); der(unseen) = -unseen",
        params={"b": dj.Param(0.5, lower=0), "c": dj.Param(1.0, lower=0)},
        outputs=["x"],
        output_std=ERROR,
    )
    other = logistic(0.8, 0.3)
    best = scipy.optimize.least_squares(
        lambda v: np.append(logistic(v[0], v[1]) - Y, logistic(v[0], v[2]) - other),
        [0.8, 0.05, 0.3],
    )
    result = dj.fit(model, [DATA, dj.Data(T, other)], errors="sandwich")
    assert result.converged and result.unidentified == ("b", "c")
    assert result.numbers.n_profiled == 2
    assert_allclose(result.params["b"] * result.params["c"], best.x[0], rtol=1e-5)


@pytest.mark.slow
def test_a_traced_fit_and_an_outside_optimiser_agree_with_the_host():
    wanted = dj.fit(GROWTH, DATA)
    traced = jax.jit(lambda data: dj.fit(GROWTH, data))(DATA)
    for found in (traced, dj.fit(GROWTH, DATA, optimizer="lbfgs")):
        assert found.converged
        assert_allclose(found.params["rate"], wanted.params["rate"], rtol=1e-6)
        assert_allclose(found.std_errors["rate"], wanted.std_errors["rate"], rtol=1e-4)


def test_a_fit_that_chatters_is_saved_with_its_term(tmp_path):
    model = dj.Model.from_equations(
        "der(x) = -rate * sign(x)",
        params={"rate": dj.Param(0.5)},
        outputs=["x"],
        output_std=ERROR,
        initial=dj.Known({"x": 1.0}),
    )
    result = dj.fit(model, DATA)
    result.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 2
    for each in (result, *map(dj.load_fit, (tmp_path / "fit.json", FIXTURES / "fit-2.json"))):
        assert "t = 2, in the term 'sign(x)' of line 1" in each.status and "chatters" in each.status


def test_a_terminal_is_told_of_compiling(monkeypatch, capsys):
    monkeypatch.setattr(compile_notice, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    told = []
    for count, progress in ((5, None), (5, None), (4, False)):
        dj.fit(GROWTH, dj.Data(T[:count], Y[:count]), progress=progress)
        told.append(compile_notice.TEXT in capsys.readouterr().err)
    assert told == [True, False, False]
