import json

import jax
import numpy as np
import pytest

import daejax as dj
from daejax.frontends.serialize import describe, rebuild
from tests.frontends.responses import S, assert_values, matrices, solve

VERSION_1 = {
    "version": 1,
    "equations": ["der(x) = -a * x + u + w"],
    "variables": ["x"],
    "inputs": ["u"],
    "noises": [{"name": "w", "num": ["2"], "den": ["a", "1"]}],
    "outputs": [{"name": "y", "value": "3 * x", "std": "0.5"}],
    "initial": {"kind": "known", "mean": {"x": "a"}},
}


def assert_survives_storage(model):
    stored = json.loads(json.dumps(describe(model), sort_keys=True, allow_nan=False))
    again = rebuild(stored, model.params | model.unknowns)
    assert (again.names, again.structure) == (model.names, model.structure)
    jax.tree.map(np.testing.assert_array_equal, matrices(again), matrices(model))


def test_the_first_format_stays_readable():
    lag = rebuild(VERSION_1, {"a": dj.Param(4.0)})
    assert_values(solve(lag, "u"), {"y": 3 / (S + 4)})
    dae = matrices(lag)
    assert (dae.R, dae.initial.mean, dae.noise[0].den.tolist()) == (0.25, 4, [4, 1])
    assert describe(lag) == VERSION_1


@pytest.mark.parametrize(
    "initial",
    [
        dj.Estimated("a[0]"),
        dj.FirstStep({"der(x)": -1 / 3}, scale=2),
        dj.Known("a[1]", std=0.1),
        dj.Known({}, {"x": {"x": 2, "der(x)": "a[0]"}, "der(x)": {"der(x)": 3}}),
        dj.Stationary(),
        dj.Diffuse(),
    ],
)
def test_a_model_survives_storage_to_the_last_bit(initial):
    model = dj.Model.from_equations(
        "der(der(x)) = -(a[0] - -a[1])^-2 * x / (3*pi) - (z - w) + u; z = der(x) - 1e-7",
        params={"a": dj.Param([0.1, 0.7])},
        inputs=["u"],
        noise=["w"],
        outputs={"second": "z", "first": "x - u"},
        output_std={"first": "a[1] / 7"},
        initial=initial,
    )
    assert_survives_storage(model)


def test_a_model_from_a_function_has_no_description():
    assert describe(dj.Model(lambda p: dj.LinearDAE(F=-p["a"], H=1.0), {"a": 1.0})) is None


@pytest.mark.parametrize("key", VERSION_1)
@pytest.mark.parametrize("junk", [None, 7.5, "x", [None], [[]], [{"name": []}], {"x": {}}])
def test_a_damaged_description_is_refused(key, junk):
    with pytest.raises(dj.ModelError, match="the stored model"):
        rebuild(VERSION_1 | {key: junk}, {"a": 1.0})


@pytest.mark.parametrize("description", [None, [], {}, {**VERSION_1, "code": "1"}])
def test_something_else_than_a_description_is_refused(description):
    with pytest.raises(dj.ModelError, match="the stored model"):
        rebuild(description, {"a": 1.0})


@pytest.mark.parametrize(
    ("text", "initial", "version"),
    [
        ("der(x) = -x^3 + w", dj.Estimated(), 1),
        ("der(x) = -x + w; z = x^2", dj.Estimated(), 1),
        ("der(x) = -x + w; z = x^2", dj.Diffuse(), 2),
        ("der(x) = -x + x * w", dj.Estimated(), 2),
        ("der(x) = z; x = q^3; der(q) = v; der(v) = w - v", dj.Estimated(), 2),
    ],
)
def test_what_the_first_release_cannot_build_has_a_newer_version(text, initial, version):
    model = dj.Model.from_equations(text, params={}, noise=["w"], outputs=["x"], initial=initial)
    assert describe(model)["version"] == version
