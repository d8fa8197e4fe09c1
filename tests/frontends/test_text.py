import math
import pickle

import jax
import numpy as np
import pytest

import daejax as dj
from tests.frontends.responses import S, assert_values, equilibrium, matrices, solve, start


def model(text, params=None, **options):
    options = {"inputs": ["u"], "outputs": {"y": "x"}} | options
    return dj.Model.from_equations(text, params=params or {}, **options)


m, d, k = 2.0, 0.3, 5.0


@pytest.mark.parametrize(
    "text",
    [
        "m * der(der(x)) + d * der(x) + k * x = u",
        "0 = u - der(m * der(x) + d * x) - x * k",
        "der(v) = (u - d*v - k*x) / m; v = der(x)",
        "der(p) + k*x = u - d*p/m; der(2*x + m) = 2*p*m^-1",
        "(der(der(x)) - u/m) * sqrt(m^2) = -(d*der(x) + exp(log(k))*x^1)",
        "m*der(der(x)) + (k*x if k > d else d*x) + d*der(x) = u",
    ],
)
def test_any_implicit_form_gives_the_same_oscillator(text):
    oscillator = model(text, {"m": dj.Param(m), "d": d, "k": k})
    assert oscillator.structure.n_states == 2
    assert_values(solve(oscillator, "u"), {"y": 1 / (m * S**2 + d * S + k)})
    assert_values(solve(oscillator, "u", {"m": 7.0}), {"y": 1 / (7 * S**2 + d * S + k)})


def test_names_that_mean_something_elsewhere_are_ordinary():
    text = "τ * der(I) = -lambda * I + in; E = S * I; exp = e * pi * E"
    params = {"τ": 2.0, "lambda": 3.0, "S": 4.0, "e": 5.0}
    found = solve(model(text, params, inputs=["in"], outputs=["exp"]), "in")
    assert_values(found, {"I": 1 / (2 * S + 3), "exp": 20 * math.pi / (2 * S + 3)})


def test_inputs_and_noises_may_be_differentiated_and_outputs_are_expressions():
    lead = model(
        "der(x) + x = 2*der(u) + der(w) + 3*v",
        {"g": 4.0},
        noise={"w": dj.Spectrum([1], [1, 2, 1]), "v": None},
        outputs={"rate": "der(x)", "mixed": "g*x - 5*u + w"},
    )
    assert lead.variables == ("x",)
    assert_values(solve(lead, "u"), {"rate": 2 * S**2 / (S + 1), "mixed": 8 * S / (S + 1) - 5})
    assert_values(solve(lead, "w"), {"x": S / (S + 1), "mixed": 4 * S / (S + 1) + 1})
    assert_values(solve(lead, "v"), {"x": 3 / (S + 1)})


def test_constant_terms_become_biases():
    offset = model("der(x) = b - 2*(x - 3) + u; z = x + 1", {"b": 4.0}, outputs={"y": "z - b/8"})
    assert_values(equilibrium(offset), {"x": 5, "z": 6, "y": 5.5})


def test_elements_of_array_parameters():
    arrays = model("der(x) = -A[1, 0]*x + b[1]*u", {"A": [[1, 2], [3, 4]], "b": dj.Param([5, 6])})
    assert_values(solve(arrays, "u"), {"x": 6 / (S + 3)})


def test_sensor_noise_spectra_and_the_start_follow_their_parameters():
    pair = model(
        "der(der(x)) = -x + u + w; der(z) = x - z",
        {"r": 0.1, "tau": 2.0, "x0": 3.0},
        noise={"w": dj.Spectrum("2*r", ["tau^2", "tau", 1])},
        outputs=["x", "z"],
        output_std={"z": "3*r"},
        initial=dj.Known({"x": "x0", "der( x )": 7}, std={"z": "x0/2"}),
    )
    dae = matrices(pair, {"r": 0.5, "tau": 3.0, "x0": 4.0})
    np.testing.assert_array_equal(dae.R, np.diag([0, 2.25]))
    assert (dae.noise[0].num.tolist(), dae.noise[0].den.tolist()) == ([1], [9, 3, 1])
    assert pair.system.reduced.variables == ("x", "z", "der(x)")
    np.testing.assert_array_equal(dae.initial.mean, [4, 0, 7])
    np.testing.assert_array_equal(dae.initial.cov, np.diag([0, 4, 0]))


def test_a_full_initial_covariance_and_one_value_for_all():
    text = "der(x) = z; der(z) = u - q; q = x + z"
    cov = {"x": {"x": 1}, "z": {"x": 0.5, "z": 2}}
    dense = model(text, initial=dj.Known(3.0, cov))
    np.testing.assert_array_equal(matrices(dense).initial.cov[:2, :2], [[1, 0.5], [0.5, 2]])
    assert_values(start(dense), {"x": 3, "z": 3})
    first_step = matrices(model(text, initial=dj.FirstStep({"z": 2}, scale=9))).initial
    assert (first_step.mean.tolist(), first_step.scale) == ([0, 2, 0], 9)


def test_aliases_leave_the_pencil_and_are_still_reported():
    text = "der(x) = -c + u + zero; a = -x; 2*b = a; c + 3*b = 0; 0 = zero; q = g*b"
    chain = model(text, {"g": 4.0})
    assert chain.system.reduced.variables == ("x", "q")
    x = 1 / (S + 1.5)
    expected = {"x": x, "a": -x, "b": -x / 2, "c": 1.5 * x, "zero": 0, "q": -2 * x}
    assert_values(solve(chain, "u"), expected)


def test_differentiated_aliases_stay_so_that_a_start_is_shared_between_them():
    with pytest.warns(UserWarning, match="leaves out 'z'"):
        bodies = model("der(x) = f + u; der(z) = -f; x = z", initial=dj.Known({"x": 1}))
    assert bodies.system.reduced.variables == ("x", "f", "z")
    assert (bodies.structure.ranks.index, bodies.structure.n_states) == (2, 1)


@pytest.mark.parametrize("seed", range(12))
def test_random_equations_full_of_aliases_match_their_matrices(seed):
    rng, n = np.random.default_rng(seed), 14
    E, F, G = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    for i in range(n):
        F[i, i] = -rng.uniform(1, 2)
        kind = rng.choice(["state", "sum", "alias", "zero"], p=[0.2, 0.2, 0.55, 0.05])
        others = rng.choice(np.delete(np.arange(n), i), 3, replace=False)
        if kind == "alias":
            F[i, others[0]] = rng.normal()
        elif kind != "zero":
            F[i, others], G[i] = rng.normal(size=3), rng.normal()
            E[i, [i, others[0]]] = rng.normal(size=2) * (kind == "state")
    lines = [
        " + ".join(f"{E[i, j]} * der(x{j}) - {F[i, j]} * x{j}" for j in range(n)) + f" = {G[i]} * u"
        for i in rng.permutation(n)
    ]
    scrambled = model(lines, outputs={"y": "x0 - 2*x1"})
    z = np.linalg.solve(S * E - F, G)
    assert len(scrambled.system.reduced.variables) < n
    assert_values(solve(scrambled, "u"), {f"x{j}": z[j] for j in range(n)} | {"y": z[0] - 2 * z[1]})


def test_equal_equations_share_compiled_programs():
    first = model("der(x) = -a*x + u", {"a": 1.0})
    again = model("\n  der( x ) = -a * x + u  # the same", {"a": 2.0})
    assert first.system == again.system == pickle.loads(pickle.dumps(first.system))
    assert hash(first.system) == hash(again.system)
    assert jax.tree.structure(first) == jax.tree.structure(again)
    assert first.system != model("der(x) = -a*x - u", {"a": 1.0}).system
    assert first.system != model("der(x) = -a*x + u", {"a": 1.0}, output_std=0.1).system


def test_the_traced_program_does_not_grow_with_the_equations():
    def operations(n):
        lines = ["x0 = u", *(f"C*der(x{i + 1}) = (x{i} - x{i + 1})/R" for i in range(n))]
        chain = model(lines, {"R": 1.0, "C": 2.0}, outputs=["x1"])
        return len(jax.make_jaxpr(chain.system)(chain.params).eqns)

    assert operations(40) == operations(2) < 40


def test_coefficients_have_their_derivatives_also_at_zero():
    square = model("der(x) = -(1 + a^2 + sin(a)) * x + u", {"a": dj.Param(0.0)})
    second = jax.jit(jax.hessian(lambda a: square.system({"a": a}).F[0, 0]))
    assert second(0.0) == -2


def test_a_model_can_be_built_inside_a_trace():
    pole = jax.jit(lambda a: (m := model("der(x) = -a*x + u", {"a": a})).system(m.params).F[0, 0])
    assert pole(3.0) == -3


LAG = "der(x) = -a*x + u"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("der(x) = -a*x + z + u", {}, "1 equation for 2 variables.*No equation is left for 'z'"),
        ("der(x) = a - q_out; q_ot = x", {}, "'q_out'.*Is 'q_ot' another spelling"),
        ("der(x) = -\xb5*x", {"params": {"\u03bc": 1}}, "looks like .* but is another name"),
        (LAG, {"outputs": ["2*x"]}, "An expression goes in a dict"),
        (f"{LAG}\nz = x\nz = 2*u", {}, r"One too many is line 3 \('z = 2 \* u'\)"),
        (f"{LAG}\na = 2", {}, "no variable in line 2"),
        (f"{LAG}\nx = 1\np = q", {}, "No equation is left for 'p'.*One too many is line 2"),
        ("der(x) = -a*flow; flow = x; z = flwo", {}, "'flwo'.*Did you mean 'flow'"),
        ("der(x) = -gian*x", {"params": {"gain": 1}}, "'gian'.*Did you mean 'gain'"),
        ("dx/dt = -a*x + u", {}, r"Write dx/dt as der\(x\)"),
        ("der(x) = -x + u", {}, "never uses the parameter 'a'"),
        (LAG, {"noise": ["w"]}, "never uses the noise 'w'"),
        (f"{LAG}\np + q = x\n2*p + 2*q = u", {}, "do not determine 'p', 'q'.*line 2.*line 3"),
        (f"{LAG}\nb*z = x", {"params": {"a": 1, "b": 0}}, "determine 'z'.*known value of zero"),
        ("der(x) = -x/a", {"params": {"a": 0}}, "line 1 .*not finite at a = 0"),
        ("der(x) = -a*x/0", {}, "divided by zero"),
        ("der(x) = -a*x*sqrt(-1)", {}, "not a finite number"),
        (LAG, {"params": {"a": [1, 2]}}, r"Write 'a\[0\]'"),
        ("der(x) = -a[2]*x", {"params": {"a": [1, 2]}}, "count from 0"),
        (LAG, {"params": {"a": "1"}}, "parameter 'a' must be a real number"),
        (LAG, {"params": {"a": 1, "u": 1}}, "'u' is both an input and a parameter"),
        (LAG, {"params": {"a": 1, "t": 1}}, "reserved"),
        (LAG, {"inputs": ["u", "u"]}, "repeats 'u'"),
        (LAG, {"inputs": {"u"}}, "must be a list"),
        (LAG, {"outputs": {"y": "X"}}, "output 'y'.*Did you mean 'x'"),
        (LAG, {"outputs": {}}, "must name what is measured"),
        (LAG, {"output_std": {"x": 1}}, "'x', which is not an output"),
        (LAG, {"initial": dj.Known({"x": "a*u"})}, "'u' changes with time"),
        (LAG, {"output_std": -1}, "cannot be negative"),
        (LAG, {"output_std": dj.Param(1.0)}, "Put this value in params"),
        (f"{LAG} + w", {"noise": {"w": 0.1}}, "multiply it by its level"),
        (f"{LAG}; z = x + u", {"initial": dj.Known({"z": 1})}, "cannot affect the state.*: 'x'"),
        (f"{LAG}; der(z) = q; z = u", {"initial": dj.Known({"z": 1})}, "cannot affect the state"),
        (LAG, {"initial": dj.Known({}, std={"xx": 1})}, "not a variable. Did you mean 'x'"),
        (LAG, {"initial": dj.Known([1.0])}, "dict by variable"),
        (LAG, {"initial": dj.Diffuse}, "initial must be one of"),
        ("# nothing", {}, "no equations"),
        (None, {}, "must be text"),
    ],
)
def test_a_mistake_is_reported_in_the_users_terms(text, options, message):
    with pytest.raises(dj.ModelError, match=message):
        model(text, **{"params": {"a": 1.0}} | options)


def test_too_many_variables_are_refused_before_any_matrix_is_made():
    with pytest.raises(dj.ModelError, match="the limit is 3,000"):
        model([f"der(x{i}) = u" for i in range(3001)], outputs=["x0"])


@pytest.mark.parametrize("count", [1, 101])
def test_a_coefficient_has_the_gradient_of_the_branch_that_is_taken(count):
    """More than 100 coefficients are evaluated in groups."""
    terms = (
        f"(interp(a, xs, xs) / (R * {k}) if R > 0 else a * {k}) * x" for k in range(1, count + 1)
    )
    params = {"a": 1.0, "R": 0.0, "xs": np.arange(3.0)}
    system = model(f"der(x) = u + {' + '.join(terms)}", params).system
    gradient = jax.jit(jax.grad(lambda a, R: system(params | {"a": a, "R": R}).F[0, 0]))
    assert gradient(1.5, 0.0) == pytest.approx(count * (count + 1) / 2)
    assert gradient(1.5, 2.0) == pytest.approx((0.5 / np.arange(1, count + 1)).sum())
