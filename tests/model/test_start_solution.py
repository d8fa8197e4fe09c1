"""Starts with `solve=True` in the filters, against closed forms and starts worked out by hand."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import daejax as dj
from daejax.frontends.serialize import describe

FIXTURES = Path(__file__).parents[1] / "fixtures"
T = np.linspace(0.5, 2.5, 9)
U = 2 + T
DATA = dj.Data(T, 1 + np.sin(T), U, hold="foh")
PARAMS = {"a": dj.Param(0.8), "b": dj.Param(0.3)}


def model(text, initial, noise=()):
    options = {"inputs": ["u"], "outputs": ["x"], "output_std": 0.3, "noise": noise}
    return dj.Model.from_equations(text, params=PARAMS, initial=initial, **options)


LAG = "der(x) = u - a*x + b*w; d = 2*x + u"
# At the first sample u = 2.5 and der(u) = 1.
EQUIVALENT = [
    (dj.Known({"der(x)": "b"}, solve=True), dj.Known({"x": "(2.5 - b)/a"})),
    (dj.FirstStep({"der(d)": 0}, 2, solve=True), dj.FirstStep({"x": "3/a"}, 2)),
    (dj.Known({"d": "a"}, std={"d": "b"}, solve=True), dj.Known("(a - 2.5)/2", std="b/2")),
    (dj.Known({}, {"d": {"d": 4}}, guess={"d": 4.5}, solve=True), dj.Known(1.0, std=1.0)),
]


@pytest.mark.parametrize(("solved", "by_hand"), EQUIVALENT)
def test_a_linear_start_gives_the_likelihood_and_the_fit_of_its_solution(solved, by_hand):
    models = [model(LAG, each, ["w"]) for each in (solved, by_hand)]
    assert_allclose(*(dj.log_likelihood(each, {}, DATA) for each in models), rtol=1e-11)
    fits = [dj.fit(each, DATA) for each in models]
    assert_allclose(fits[0].log_likelihood, fits[1].log_likelihood, rtol=1e-8)
    assert_allclose(fits[0].params["a"], fits[1].params["a"], rtol=1e-4)


def gradient(model):
    return jax.jit(jax.value_and_grad(lambda p: dj.log_likelihood(model, p, DATA)))(model.params)


@pytest.mark.slow
def test_a_linear_start_has_the_gradient_of_its_solution_when_compiled():
    found, expected = (gradient(model(LAG, each, ["w"])) for each in EQUIVALENT[0])
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), found, expected)


def test_the_start_of_tied_states_does_not_jump():
    text, start = "d = 5 - x; v = der(x); der(v) = der(d)", dj.Known({"x": 3, "v": 0}, solve=True)
    tied = dj.Model.from_equations(text, params={}, outputs=["x"], initial=start)
    found = dj.simulate(tied, {}, dj.Data(T, np.full(9, np.nan)))
    assert_allclose([found["x"].mean, found["v"].mean], [[3] * 9, [0] * 9], atol=1e-12)


def test_fixing_a_value_that_removes_a_state_chooses_the_conditions_again():
    lags = model("der(x) = a*(z - x); b*der(z) = u - z", dj.Known({"x": 1}, solve=True))
    found = dj.simulate(lags.fix(b=0.0), {}, DATA)
    assert_allclose([found["x"].mean[0], found["z"].mean[0]], [1, 2.5])


def test_values_that_come_to_contradict_give_no_number():
    start = dj.Known({"x": "c", "z": 2}, solve=True)
    options = {"params": {"c": 1.0}, "inputs": ["u"], "outputs": ["x"], "output_std": 1}
    twice = dj.Model.from_equations("der(x) = u; z = 2*x", initial=start, **options)
    assert np.isfinite(dj.log_likelihood(twice, {}, DATA))
    with pytest.warns(RuntimeWarning, match="first state"):
        assert dj.log_likelihood(twice, {"c": 3.0}, DATA) == -np.inf


@pytest.mark.slow
def test_a_nonlinear_start_has_the_likelihood_and_the_gradient_of_its_solution():
    text = "der(x) = u - a*x^2 + b*w; der(z) = x - z; q = exp(z)"
    solved = dj.Known({"der(x)": "b", "q": "a"}, std={"q": 0.2}, guess={"x": -1}, solve=True)
    by_hand = dj.Known({"x": "-sqrt((2.5 - b)/a)", "z": "log(a)"}, std={"z": "0.2/a"})
    data = dj.Data(T[0] + (T - T[0]) / 20, -1 - T / 5, U, hold="foh")
    options = {"inputs": ["u"], "outputs": ["x", "z"], "output_std": 0.3, "noise": ["w"]}
    data = data.replace(y=np.column_stack([data.y, 0.1 * T]))

    def found(initial):
        both = dj.Model.from_equations(text, params=PARAMS, initial=initial, **options)
        return jax.value_and_grad(lambda p: dj.log_likelihood(both, p, data))(both.params)

    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), found(solved), found(by_hand))


def test_a_solved_start_stays_readable_in_a_model_file_and_a_saved_fit():
    written = dj.load_model(FIXTURES / "model-2.toml")
    assert dj.analyze(written).initial["x"] == pytest.approx(3 / 2)
    path = FIXTURES / "fit-2-solved.json"
    saved = dj.load_fit(path)
    assert describe(saved.model) == describe(written) == json.loads(path.read_text())["model"]
    assert_allclose(dj.log_likelihood(saved.model, saved.params, DATA), saved.log_likelihood)
