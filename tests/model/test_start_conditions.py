"""Which values may be given with `solve=True`, as far as it shows without any data."""

import warnings

import numpy as np
import pytest

import daejax as dj
from tests.frontends.responses import assert_values
from tests.frontends.test_serialize import assert_survives_storage

TIED = "d = 5 - x; v = der(x); der(v) = der(d)"
BODIES = "der(v1) = f; der(v2) = -f; v1 = v2"


def model(text, initial, **options):
    first = text.split()[0].removeprefix("der(").rstrip(")")
    options = {"params": {}, "outputs": [first]} | options
    return dj.Model.from_equations(text, initial=initial, **options)


@pytest.mark.parametrize(
    ("text", "mean", "guess", "expected"),
    [
        (TIED, {"x": 3, "v": 0}, None, {"x": 3, "v": 0, "d": 2}),
        (TIED, {"d": 1, "der(v)": 7}, None, {"x": 4, "v": -7}),
        (TIED, {"v": 1}, {"d": 2}, {"x": 3, "v": 1}),
        (BODIES, {"v1": 1}, {"v2": 5}, {"v1": 1, "v2": 1}),
        (BODIES, {"v1": 2, "v2": 2, "f": 0}, None, {"v1": 2}),
        ("der(x) = 6 - 2*x; der(y) = x - y", {"der(x)": 0}, None, {"x": 3, "y": 0}),
        ("der(x) = 6 - 2*x; der(y) = x - y", {"der(der(y))": 1}, {"x": 1}, {"x": 1, "y": -2}),
        ("der(a) = b - a; der(b) = a - b", {"der(a)": 0, "der(b)": 0}, {"b": 4}, {"a": 4}),
        ("der(x) = 1e6*(1 - x); der(y) = 1e-3*(x - y)", {"der(x)": 0, "der(y)": 0}, None, {"y": 1}),
        ("der(x) = -x; q = 1e-12*x", {"q": 2e-12}, None, {"x": 2}),
    ],
)
def test_the_named_values_hold_and_the_equations_give_the_rest(text, mean, guess, expected):
    solved = model(text, dj.Known(mean, guess=guess, solve=True))
    assert_values(dj.analyze(solved).initial, expected)
    assert_survives_storage(solved)


@pytest.mark.parametrize("seed", range(10))
def test_any_independent_values_of_a_random_dae_give_its_state_back(seed):
    random = np.random.default_rng(seed)
    A, C, x = random.normal(size=(3, 3)), random.normal(size=(3, 3)), random.normal(size=3)
    units = 10.0 ** random.integers(-6, 6, 3)

    def row(weights):
        return " + ".join(f"{float(w)!r} * x{j}" for j, w in enumerate(weights))

    lines = [f"der(x{i}) = 1 + {row(A[i])}; z{i} = 2 + {row(units[i] * C[i])}" for i in range(3)]
    truth = {f"x{i}": x[i] for i in range(3)} | {f"z{i}": 2 + units[i] * C[i] @ x for i in range(3)}
    rates = {f"der(z{i})": units[i] * C[i] @ (A @ x + 1) for i in range(3)}
    mean = {str(name): (truth | rates)[name] for name in random.permutation([*truth, *rates])[:4]}
    found = dj.analyze(model("\n".join(lines), dj.Known(mean, solve=True))).initial
    np.testing.assert_allclose([found[name] for name in truth], list(truth.values()), rtol=1e-6)
    name = next(iter(mean))
    with pytest.raises(dj.ModelError, match="contradicts"):
        model("\n".join(lines), dj.Known(mean | {name: mean[name] * 1.1}, solve=True))


@pytest.mark.parametrize(
    ("text", "initial", "message"),
    [
        (BODIES, dj.Known({"v1": 1, "v2": 0}, solve=True), "'v2' contradicts.*start of 'v1'"),
        (BODIES, dj.Known({"f": 1}, solve=True), "'f' contradicts.*at any state"),
        (TIED, dj.FirstStep({"x": 3, "d": 0}, solve=True), "'x' contradicts.*start of 'd'"),
        ("der(x) = -x; y = x + u", dj.Known({"x": 1, "y": 1}, solve=True), "the input 'u'"),
        ("der(x) = -x; y = x^2", dj.Known({"x": 2, "y": 3}, solve=True), "'y' cannot.*of 'x'"),
        ("der(x) = u", dj.Known({"der(x)": 0}, solve=True), "'der\\(x\\)' cannot.*input 'u'"),
        ("der(x) = u", dj.Known({"u": 0}, solve=True), "comes from the data"),
        ("der(speed) = u", dj.Known({"der(sped)": 0}, solve=True), "Did you mean 'speed'"),
        (BODIES, dj.Known({"v1": 1}, std={"v2": 1}, solve=True), "'v2' cannot have a deviation"),
        (BODIES, dj.Known({}, solve="yes"), "true or false"),
    ],
)
def test_values_that_cannot_hold_are_named(text, initial, message):
    with pytest.raises(dj.ModelError, match=message):
        model(text, initial, inputs=["u"])


def test_matrices_have_no_names_to_solve_for():
    with pytest.raises(dj.ModelError, match="leave out solve"):
        dj.LinearDAE(F=-1.0, H=1.0, initial=dj.Known(1.0, solve=True))


def test_without_solve_a_value_that_moves_is_warned_of():
    with pytest.warns(
        UserWarning, match="start of 'v' will not.*leaves out 'd'.*solve=True"
    ) as caught:
        assert_values(dj.analyze(model(TIED, dj.Known({"x": 3, "v": 0}))).initial, {"v": 2})
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        model(BODIES, dj.Known({"v1": 1, "v2": 0}))
        model(BODIES, dj.Known({"v1": 0}))
        model(TIED, dj.Known({"x": 3, "v": 0, "d": 2}))
