"""Condensed models against the staircase on their whole pencil, and against closed forms."""

import pickle
import warnings
from collections import Counter

import jax
import numpy as np
import pytest

import daejax as dj
from daejax import components as c
from daejax.engines.options import Options
from daejax.fitting.cost import build_objective
from daejax.fitting.dual_evaluator import DualEvaluator
from daejax.inference.likelihood import Likelihood
from tests.sparse_models import (
    chain_model,
    on_both_routes,
    random_dae,
    random_network,
    record,
    route,
)


def gradient(model, data):
    """Minus the log-likelihood and its gradient, on NumPy."""
    likelihood = Likelihood.of(model, data, Options())
    cost, _, theta = build_objective(model, data, likelihood, None, None)
    return np.append(*DualEvaluator(cost).gradient(theta))


def assert_close(found, expected, tolerance=1e-7):
    size = np.abs(np.where(np.isfinite(expected), expected, 0)).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * size)


def assert_same_verdicts(dense, sparse):
    expected, found = dj.analyze(dense), dj.analyze(sparse)
    for name in ("index", "n_states", "well_posed", "finite_variance", "input_derivatives"):
        assert getattr(found, name) == getattr(expected, name), name
    assert found.impulses == expected.impulses
    assert sparse.structure.variables.noises == dense.structure.variables.noises
    assert found.jumps["u"] == pytest.approx(expected.jumps["u"], rel=1e-7)
    start = dict.fromkeys(dense.variables, 1.0)
    assert_close(*(list(each.project(start, [0.5]).values()) for each in (found, expected)))


def compare(lines, options):
    """Check a model, and tell which way it went."""
    with warnings.catch_warnings(action="ignore"):
        dense, sparse = on_both_routes(lines, **options)
    if isinstance(dense, str) or isinstance(sparse, str):
        # The whole pencil may be too badly conditioned for the staircase where the rest is not.
        assert sparse == dense or "too close to singular" in dense
        return "refused"
    if not sparse.system.condensation:
        return "handed over"
    assert_same_verdicts(dense, sparse)
    found = dj.analyze(dense)
    if not found.well_posed or found.poles.real.max() > 10:
        return "verdicts"
    data = record(2, hold="cubic")
    assert_close(gradient(sparse, data), gradient(dense, data), 1e-6)
    if not isinstance(options["initial"], dj.Known):
        return "likelihood"
    estimates = [dj.smooth(model, {}, data) for model in (sparse, dense)]
    assert_close(*(each.mean for each in estimates), 1e-6)
    assert_close(*(each.std**2 for each in estimates), 1e-6)
    return f"index {min(found.index, 2)}"


CONDUCTORS = "{q} = {r} * ({a} - {b})"
RESISTORS = np.random.default_rng(0).uniform(0.5, 1.5, (3, 50)) / 50


def test_random_equations_agree_with_the_staircase():
    ways = Counter(compare(*random_dae(seed)) for seed in range(8))
    assert ways["index 1"] and ways["index 2"] and ways["likelihood"]


def test_random_networks_agree_with_the_staircase():
    assert [compare(*random_network(seed)) for seed in range(2)] == ["index 1"] * 2


@pytest.mark.slow
def test_many_more_agree_with_the_staircase():
    ways = Counter(compare(*random_dae(seed)) for seed in range(8, 70))
    ways += Counter(compare(*random_network(seed, 40)) for seed in range(2, 10))
    assert ways["handed over"] < 0.1 * ways.total() < ways["index 2"]


def test_a_chain_is_that_of_its_summed_resistors():
    long, short = chain_model(RESISTORS), chain_model(RESISTORS.sum(axis=1, keepdims=True))
    assert len(long.structure.carries_state) == 4 and not short.system.condensation
    data, omega = record(2), [0.0, 0.7, 30.0]
    assert_close(gradient(long, data), gradient(short, data), 1e-11)
    assert_close(*(dj.frequency_response(each, {}, omega) for each in (long, short)), 1e-11)

    # The temperature along a wall is linear in the resistance.
    share = RESISTORS[1, :17].sum() / RESISTORS[1].sum()
    mix = [{"T1": 1 - share, "T2": share}.get(name, 0.0) for name in short.variables]
    expected = dj.smooth(short, {}, data, variables=np.array(mix), at=[0.3, 2.5])["M0"]
    for variables in (None, ["T1_17"]):
        found = dj.smooth(long, {}, data, variables=variables, at=[0.3, 2.5])["T1_17"]
        assert_close(found[1:], expected[1:], 1e-10)

    copy = pickle.loads(pickle.dumps(long))
    assert copy.system == long.system == chain_model(RESISTORS).system
    assert dj.log_likelihood(copy, {}, data) == dj.log_likelihood(long, {}, data)


@pytest.mark.parametrize("initial", [dj.Estimated(), dj.Diffuse()])
def test_times_are_read_in_blocks(monkeypatch, initial):
    model, data = chain_model(RESISTORS, initial=initial), record(2)
    whole = dj.filter(model, {}, data)
    monkeypatch.setattr("daejax.engines.linear.signals._BLOCK", 5 * 3 * len(model.variables))
    blocks = dj.filter(model, {}, data)
    assert_close([blocks.mean, blocks.std], [whole.mean, whole.std], 1e-12)


def test_a_start_may_name_an_eliminated_variable():
    given = {"T0_20": 2.0, "q0": 1.0, "T2_5": -1.0}
    model = chain_model(RESISTORS, initial=dj.Known(given, solve=True))
    found = dj.simulate(model, {}, record(2), variables=list(given))
    assert_close(found.mean[0], list(given.values()), 1e-11)


def test_a_pivot_that_vanishes_is_replaced():
    """With one conductance of zero, no heat passes its wall."""
    values, data = 1 / RESISTORS, record(2)
    model = chain_model(values, CONDUCTORS)
    with route("dense"):
        dense = chain_model(values, CONDUCTORS)
    for k in (0, 7, 8):
        params = {"R": np.where(np.arange(50) == k, [[0.0], [1.0], [1.0]], 1.0) * values}
        found, expected = (dj.smooth(each, params, data) for each in (model, dense))
        assert_close([found.mean, found.std**2], [expected.mean, expected.std**2], 1e-9)


def test_values_that_make_the_model_singular_are_refused():
    """Between two conductances of zero the temperatures float. Resistances may also sum to zero."""
    floating, cancelling = 1 / RESISTORS, RESISTORS.copy()
    floating[0, [7, 20]] = 0.0
    cancelling[1] -= cancelling[1].mean()
    for model, values in (
        (chain_model(1 / RESISTORS, CONDUCTORS), floating),
        (chain_model(RESISTORS), cancelling),
    ):
        with pytest.warns(match="another structure"):
            assert dj.log_likelihood(model, {"R": values}, record(2)) == -np.inf
        with pytest.raises(dj.ModelError, match="another structure"):
            dj.smooth(model, {"R": values}, record(2))
        with pytest.raises(dj.ModelError, match="singular at these values"):
            dj.frequency_response(model, {"R": values}, [1.0])


def test_a_known_zero_changes_the_index():
    values = RESISTORS * [[0.0], [1.0], [1.0]]
    with pytest.warns(match="will not be as given"):
        model = chain_model(RESISTORS).fix(R=values), chain_model(values)
    for each in map(dj.analyze, model):
        assert (each.index, each.n_states, each.finite_variance["q0"]) == (2, 2, False)


def test_noise_cancels_in_a_balanced_bridge_whatever_its_unit():
    arms = [f"a{k + 1} = 0.9 * a{k}" for k in range(60)] + [
        f"b{k + 1} = k * b{k}" for k in range(60)
    ]
    arms = [line.replace("0.9 * ", "k * 3 * 0.1 / 0.3 * ") for line in arms]
    lines = ["der(x) = -x + d", "a0 = x + 1e-25 * w", "b0 = 2 * x + 1e-25 * w", "d = a60 - b60"]
    model = dj.Model.from_equations(
        lines + arms, params={"k": dj.Param(1.01)}, noise=["w"], outputs=["d"], output_std=1.0
    )
    finite = dj.analyze(model).finite_variance
    assert model.system.condensation and {name for name in finite if finite[name]} == {"x", "d"}


def test_lost_digits_are_noticed():
    """Conductances of 1e14 beside 1 cancel in the equations of a node."""
    options = {"params": {"R": np.ones((3, 4))}, "inputs": ["u"], "outputs": ["x"]}
    lines = ["der(x) = u - q0", "q0 = R[0,0] * (x - a)", "q1 = R[0,1] * (a - b)"]
    lines += ["q2 = R[0,2] * (b - c)", "q3 = R[0,3] * c", "q4 = R[1,0] * a", "q5 = R[1,1] * b"]
    lines += ["q6 = R[1,2] * (a - c)", "q0 = q1 + q4 + q6", "q1 = q2 + q5", "q2 + q6 = q3"]
    with route("sparse"):
        model = dj.Model.from_equations(lines, **options)
    values = np.ones((3, 4))
    values[0, 1] = 1e14
    # Then `a` and `b` are one node, with the conductance 2 + 2 / 3 to the ground.
    assert_close(dj.frequency_response(model, {"R": values}, [0.0]), [[[1 + 3 / 8]]], 1e-9)


@pytest.mark.slow
def test_pivots_suit_values_far_from_the_start():
    """Solving a leaky line from one end is stable at a small leak, and hopeless at a large one."""
    lines = ["der(T0) = u - q0", *(f"R * q{k} = T{k} - T{k + 1}" for k in range(80)), "q80 = 0"]
    lines += [f"q{k} - q{k + 1} = g * T{k + 1}" for k in range(80)]
    params = {"R": dj.Param(1.0), "g": dj.Param(0.01)}
    model = dj.Model.from_equations(lines, params=params, inputs=["u"], outputs=["T0"])
    assert model.system.condensation
    found = jax.jit(lambda p: dj.frequency_response(model, p, [0.0]))({"R": 10.0, "g": 2.0})
    # The line is as good as endless, so its resistance solves Z = R + 1 / (g + 1 / Z).
    assert_close(found, [[[5 + np.sqrt(25 + 10 / 2)]]], 1e-10)


def test_a_large_singular_model_is_explained():
    values = np.ones((2, 1600))
    values[1, [7, 9]] = 0.0
    with pytest.raises(dj.ModelError, match=r"singular.*'T1_8', 'T1_9'\. .*line 16(10|12)"):
        chain_model(values, CONDUCTORS)


def wall(resistances):
    """A heated capacity behind thermal resistors in series, each with a parameter of its own."""
    parts = {"heat": c.HeatSource("u"), "noise": c.NoiseHeat(0.3), "out": c.TemperatureSource(0.0)}
    parts["mass"] = c.HeatCapacity(dj.Param(2.0, lower=0))
    parts |= {f"r{k}": c.ThermalResistor(each) for k, each in enumerate(resistances)}
    connections = [("heat.port", "noise.port", "mass.port", "r0.a")]
    connections += [(f"r{k - 1}.b", f"r{k}.a") for k in range(1, len(resistances))]
    connections += [(f"r{len(resistances) - 1}.b", "out.port")]
    network = c.Component(parts=parts, connections=connections)
    return network.model(inputs=["u"], outputs=["mass.T"], output_std=0.1, initial=dj.Stationary())


def test_a_fit_from_hundreds_of_components():
    known = np.linspace(0.5, 1.5, 220) / 220
    long, short = wall([dj.Param(0.5), *known]), wall([dj.Param(0.5), known.sum()])
    data = dj.sample(short, {}, record(1, samples=60), jax.random.key(0))
    found, expected = (
        dj.fit(each, data, prior=lambda p: -(p["r0.R"] ** 2)) for each in (long, short)
    )
    assert found.params == pytest.approx(expected.params, rel=1e-6)
    assert found.std_errors == pytest.approx(expected.std_errors, rel=1e-6)
    changed = dj.log_likelihood(long, {"r5.R": known[4] + 1}, data.replace(constants={"r6.R": 0.0}))
    assert_close(changed, dj.log_likelihood(short, {"r1.R": known.sum() + 1 - known[5]}, data))


@pytest.mark.slow
def test_traced_derivatives_in_hundreds_of_parameters():
    values, data = np.linspace(0.5, 1.5, 220) / 220, record(1)
    long, short = wall([dj.Param(each) for each in values]), wall([dj.Param(values.sum())])
    slope = gradient(short, data)[-1]
    found = jax.jit(jax.grad(lambda p: -dj.log_likelihood(long, p, data)))(long.params)
    assert_close([found[f"r{k}.R"] for k in range(220)], np.full(220, slope), 1e-9)
    objective = dj.objective(long, data)
    scales = jax.jacfwd(objective.to_params)(objective.x0)["r7.R"]
    assert_close(jax.grad(objective)(objective.x0)[8], slope * scales[8], 1e-9)


@pytest.mark.slow
def test_a_trace_is_right_or_refuses():
    values, data = 1 / RESISTORS, record(2)
    model, short = chain_model(values, CONDUCTORS), chain_model(np.ones((3, 1)))
    batch = np.stack([values * np.where(np.arange(50) == k, 0, 1) for k in (-1, 6, 7, 8, 9)])
    found = jax.jit(jax.vmap(lambda R: dj.log_likelihood(model, {"R": R}, data)))(batch)
    expected = np.array([dj.log_likelihood(model, {"R": R}, data) for R in batch])
    assert np.isfinite(found[0]) and np.isfinite(expected).all()
    assert_close(np.where(found == -np.inf, expected, found), expected, 1e-10)

    summed = {"R": RESISTORS.sum(axis=1, keepdims=True)}
    found = jax.jit(lambda R: dj.smooth(model, {"R": R}, data, variables=["q1"]).std)(values)
    assert_close(found, dj.smooth(short, summed, data, variables=["q1"]).std, 1e-9)


@pytest.mark.slow
def test_a_nonlinear_model_beyond_the_dense_limit():
    """A radiating wall, and an equation with two solutions of which a guess picks one."""

    def model(resistors):
        lines = ["der(x) = u - q + w", f"q = a * T{resistors}^3 + T{resistors}", "T0 = x"]
        lines += [f"q / {resistors} = T{k} - T{k + 1}" for k in range(resistors)]
        lines += [f"m = T{resistors // 2} + 0.1 * u", "z^2 = 4 + m^2"]
        return dj.Model.from_equations(
            lines,
            params={"a": dj.Param(0.5)},
            inputs=["u"],
            noise=["w"],
            outputs=["m"],
            output_std=0.5,
            initial=dj.Known({"x": 1.0}, std=0.3, guess={"z": -1.0}),
        )

    long, short, data = model(3200), model(2), record(1)
    assert len(long.structure.carries_state) < 15
    found, expected = (
        dj.filter(each, {}, data, variables=["q", "z", "m"]) for each in (long, short)
    )
    assert_close([found.mean, found.std], [expected.mean, expected.std], 1e-6)
    assert (found["z"].mean < 0).all()


def test_an_output_that_holds_no_state_reveals_none_through_its_rounding():
    """The staircase leaves gains of 1e-17 where the elimination has exact zeros."""
    data, (lines, options) = record(2, hold="cubic"), random_dae(797)
    dense, sparse = (dj.log_likelihood(m, {}, data) for m in on_both_routes(lines, **options))
    assert_close(dense, sparse, 1e-10)
    lines, options = random_dae(503)
    for model in on_both_routes(lines, **options):
        with pytest.raises(dj.ModelError, match="needs data that determine every state"):
            dj.log_likelihood(model, {}, data)
