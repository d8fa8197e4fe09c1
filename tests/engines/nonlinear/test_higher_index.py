"""Nonlinear and time-varying constraints of any index, against models in free coordinates."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import daejax as dj
from daejax import components as c
from tests.engines.nonlinear.pendulums import (
    ANGLE,
    CARTESIAN,
    TRUE,
    cartesian,
    coordinates,
    double_cartesian,
    double_in_angles,
    double_record,
    in_angle,
    record,
    unknown,
)
from tests.engines.nonlinear.standard_problems import assert_reaches_its_end_values
from tests.models import slowly

HANGING = dj.Known(coordinates(1.0, 0.0))


def model(text, mean, params=None, **options):
    options = {"outputs": {"out": next(iter(mean))}, "output_std": 0.1} | options
    options.setdefault("initial", dj.Known(mean))
    return dj.Model.from_equations(text, params=params or {}, **options)


def swing(t, angle=1.0, speed=0.0, d=0.1):
    """The angle and the speed of the pendulum without noise."""

    def rates(_, x):
        return x[1], -9.81 * np.sin(x[0]) - d * x[1]

    return solve_ivp(rates, t[[0, -1]], [angle, speed], "DOP853", t, rtol=1e-11, atol=1e-12).y


@pytest.mark.parametrize("name", ["pendulum", slowly("caraxis")])
def test_standard_problems_reach_four_digits_as_they_are_written(name, real_data, tmp_path):
    assert_reaches_its_end_values(name, real_data, tmp_path, rtol=1e-4)


def test_the_analysis_of_a_pendulum():
    pendulum = cartesian(HANGING)
    analysis = dj.analyze(pendulum)
    assert (analysis.index, analysis.n_states, analysis.well_posed) == (3, 2, True)
    assert {place[:6]: n for place, n in analysis.differentiated.items()} == {
        "line 2": 1,
        "line 3": 1,
        "line 6": 2,
    }
    assert [name for name, finite in analysis.finite_variance.items() if not finite] == ["lam"]
    text = " ".join(str(analysis).split())
    assert "y ^ 2 = 1') twice" in text and "'w1' a Spectrum of relative degree 1" in text
    assert dj.analyze(in_angle(dj.Estimated())).differentiated == {}
    assert pickle.loads(pickle.dumps(pendulum.system)) == pendulum.system
    assert dj.analyze(pendulum, {"s": 0}).finite_variance["lam"]
    with pytest.raises(dj.IllPosedError, match="'lam' has infinite variance"):
        dj.log_likelihood(cartesian(HANGING, outputs=["x", "lam"]), {}, record(0.0, 3)[0])


def test_noise_in_a_constraint_needs_the_filter_that_the_message_names():
    text = CARTESIAN.replace("= 1", "= 1 + e")
    for spectrum in (None, dj.Spectrum([1], [1, 1])):
        with pytest.raises(dj.IllPosedError, match="'e' in line 6.*relative degree 2 or more"):
            cartesian(HANGING, text, noise=dict(w1=None, w2=None, e=spectrum))
    noise = dict(w1=None, w2=None, e=dj.Spectrum([1], [1, 2, 1]))
    assert dj.analyze(cartesian(HANGING, text, noise=noise)).well_posed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + t*z = sin(t); der(x) + t*der(z) + 3*z = 0", "structure misleads.*line 1"),
        ("der(x) = z; der(y) = q; x^2 + y^2 = 1; (x^2 + y^2)^2 = 1", "structure misleads"),
        ("der(x) = z; x^3 + abs(x) = t", r"'abs\(x\)' in it has a jump or a kink"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(dj.ModelError, match=message):
        model(text, {"x": 0}, initial=dj.Estimated())


def test_mistakes_in_the_start():
    with pytest.raises(dj.ModelError, match="Diffuse"):
        cartesian(dj.Diffuse())
    with pytest.raises(dj.ModelError, match="'lam', which cannot affect the state"):
        cartesian(dj.Known({"lam": 1}))
    with pytest.raises(dj.ModelError, match="'x', 'y' contradict each other: they break line 6"):
        cartesian(dj.Known({"x": 0.6, "y": 0.6}, solve=True))
    with pytest.warns(UserWarning, match="start of 'x' will not be as given.*'y'.*solve=True"):
        cartesian(dj.Known({"x": 0.6}))
    with pytest.warns(UserWarning, match="start of 'u' will not be as given.*'v'"):
        cartesian(dj.Known({"x": 0.6, "y": -0.8, "u": 1}))


def test_a_known_zero_can_raise_the_index():
    text = (
        CARTESIAN.replace("= 1", "= 1 + give * lam").replace("s * w1", "0").replace("s * w2", "0")
    )
    params = dict(g=9.81, d=0.1, r=0.1)
    rigid = cartesian(HANGING, text, params=params | {"give": 0}, noise=[])
    soft = cartesian(HANGING, text, params=params | {"give": 0.01}, noise=[])
    assert [dj.analyze(each).n_states for each in (rigid, soft)] == [2, 4]
    for built, value in ((soft, 0.0), (rigid, 0.01)):
        with pytest.raises(dj.ModelError, match="build (it|the model) again"):
            built.fix(give=value)


@pytest.mark.slow
def test_the_remedy_for_a_misleading_structure_gives_the_solution():
    mended = model("p = x + t*z; p = sin(t); der(p) + 2*z = 0", {"z": 0}, initial=dj.Estimated())
    t = np.linspace(0, 3, 7)
    assert_allclose(dj.simulate(mended, {}, dj.Data(t, None))["z"].mean, -np.cos(t) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["known", "estimated"])
def test_a_noisy_pendulum_is_fitted_as_in_its_angle(start):
    for speed in (0.0, 9.0) if start == "known" else (9.0,):
        data, angles = record(speed, 60)
        assert (np.ptp(angles) > 4 * np.pi) == (speed > 0)
        # Parameters keep the start out of the program, which both speeds then share.
        first = {f"{name}0": value for name, value in coordinates(1.0, speed).items()}
        if start == "known":
            ours = cartesian(dj.Known({n[0]: n for n in first}), params=unknown(TRUE) | first)
            theirs = in_angle(dj.Known(dict(a=1, b="b0")), params=unknown(TRUE) | {"b0": speed})
        else:
            ours, theirs = cartesian(dj.Estimated()), in_angle(dj.Estimated())
        assert_fits_agree(dj.fit(ours, data), dj.fit(theirs, data))


def assert_fits_agree(ours, theirs):
    assert ours.converged and theirs.converged
    for name, error in theirs.std_errors.items():
        assert abs(ours.params[name] - theirs.params[name]) < 0.05 * error, name
        assert ours.std_errors[name] == pytest.approx(error, rel=0.05)
    counts = [each.aic / 2 + each.log_likelihood for each in (ours, theirs)]
    assert counts[0] == pytest.approx(counts[1])
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=0.2)


@pytest.mark.slow
def test_a_double_pendulum_is_fitted_as_in_its_angles():
    data = double_record(50)
    assert_fits_agree(dj.fit(double_cartesian(), data), dj.fit(double_in_angles(), data))


@pytest.mark.slow
def test_the_estimates_of_a_whirling_pendulum_and_of_its_rod():
    noise = dict.fromkeys(["w1", "w2"], dj.Spectrum([1], [0.05, 1]))
    ours = cartesian(dj.Known(coordinates(1.0, 9.0)), noise=noise)
    text = ANGLE.replace("w1", "(w1 * cos(a) + w2 * sin(a))") + (
        "x = sin(a); y = -cos(a); u = b * cos(a); v = b * sin(a)\n"
        "lam = b^2 + g * cos(a) + s * (w1 * sin(a) - w2 * cos(a))"
    )
    theirs = in_angle(dj.Known(dict(a=1, b=9)), text, noise=noise)
    data = record(9.0, 30)[0]
    for estimate in (dj.filter, dj.smooth, dj.predict, dj.simulate):
        found, expected = (estimate(each, {}, data) for each in (ours, theirs))
        x, y, u, v = (found[name].mean for name in "xyuv")
        assert_allclose([x * x + y * y - 1, x * u + y * v], 0, atol=1e-12)
        for name in ("x", "u", "lam"):
            typical = np.median(expected[name].std)
            assert_allclose(found[name].mean, expected[name].mean, atol=0.1 * typical)
            assert_allclose(found[name].std, expected[name].std, rtol=0.02, atol=0.02 * typical)


@pytest.mark.slow
def test_derivatives_are_those_of_the_likelihood():
    text, data = CARTESIAN.replace("= 1", "= L^2"), record(0.0, 20)[0]
    start = dj.Known({"x": 0.9, "y": -0.5, "u": 0.1, "v": 0.1}, std=0.05)
    pendulum = cartesian(start, text, params=unknown(TRUE | {"L": 1.0}))

    def value(p):
        changed = dict(L=p[0], g=p[1])
        return dj.log_likelihood(pendulum, changed, data, method=dj.EKF(tolerance=1e-10))

    point = np.array([1.01, 9.7])
    differences = [(value(point + h) - value(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(jax.grad(value)(point), differences, rtol=1e-5)


@pytest.mark.slow
def test_samples_stay_on_the_constraint_and_follow_ito():
    """The impulses move only `x`, so `y` is a Brownian motion, whatever the curvature."""
    text = "der(x) = lam; der(y) = w; x = y^2"
    parabola = model(text, {"x": 1, "y": 1}, noise=["w"], outputs=["x", "y"], output_std=0.0)
    t = 0.25 * np.arange(2001)
    x, y = np.asarray(dj.sample(parabola, {}, dj.Data(t, None), jax.random.key(0)).y).T
    assert_allclose(x, y * y, rtol=1e-9, atol=1e-12)
    steps = np.diff(y) / 0.5
    assert abs(steps.std() - 1) < 0.05 and abs((steps * np.sign(y[:-1])).mean()) < 0.07


def test_starts_on_an_ellipse():
    text = CARTESIAN.replace("x^2 +", "x^2 / 4 +").replace("-lam * x", "-lam * x / 4")

    def first(initial):
        found = dj.simulate(cartesian(initial, text), {}, dj.Data([0.0, 0.01], None))
        return (np.array([getattr(found[n], what)[0] for n in "xyuv"]) for what in ("mean", "std"))

    mean, _ = first(dj.Known({"x": 3, "y": -2, "u": 1, "v": 0}))
    angles = np.linspace(-np.pi, 0, 2_000_001)
    points = np.column_stack([2 * np.cos(angles), np.sin(angles)])
    nearest = points[np.argmin(((points - [3, -2]) ** 2).sum(axis=1))]
    tangent = np.array([-nearest[1], nearest[0] / 4])
    assert_allclose(mean, [*nearest, *tangent * tangent[0] / (tangent @ tangent)], atol=1e-5)

    solved = dj.Known({"x": 1.2, "der(x)": 1}, std={"x": 0.1}, guess={"y": -1}, solve=True)
    mean, std = first(solved)
    slope = 1.2 / 4 / 0.8
    assert_allclose(mean, [1.2, -0.8, 1, slope], rtol=1e-10)
    assert_allclose(std[:3], [0.1, 0.1 * slope, 0], atol=1e-8)

    mean, std = first(dj.Stationary(guess={"x": 0.1, "y": -1}))
    assert_allclose(mean, [0, -1, 0, 0], atol=1e-10)
    assert_allclose(std, np.sqrt(0.3**2 / 0.2) * np.array([2 / 9.81**0.5, 0, 1, 0]), atol=1e-7)


@pytest.mark.slow
def test_a_step_keeps_what_the_impulse_cannot_change():
    """As in equation (3.1) of Barton and Galán, `a + 2 b` is continuous: here a Brownian motion."""
    text = "der(a) = lam + w; der(b) = -lam / 2; a^3 + a + b = u"
    stepped = model(text, {"a": 0, "b": 0}, inputs=["u"], noise=["w"])
    assert "the input 'u' makes the state jump" in " ".join(str(dj.analyze(stepped)).split())
    t, a = np.arange(5.0), np.array([0, 1, 1, 2, -1])
    found = dj.simulate(stepped, {}, dj.Data(t, None, a**3 + a / 2))
    assert_allclose([found["a"].mean, found["b"].mean], [a, -a / 2], atol=1e-12)
    assert_allclose(found["a"].std, np.sqrt(t) / (6 * a * a + 1), atol=1e-9)


def test_a_large_step_stays_on_its_branch():
    crank, u = model("der(x) = z; sin(x) = u", {"x": 0}, inputs=["u"]), [0, 0.99, -0.99, 0.999, 0]
    found = dj.simulate(crank, {}, dj.Data(np.arange(5.0), None, u))
    assert_allclose(found["x"].mean, np.arcsin(u), atol=1e-12)


@pytest.mark.slow
def test_a_switch_a_loop_and_a_rod_of_random_length():
    """The drag `f` is `d * u`, but only Newton's method can tell."""
    gravity, data = "g * (1 if x > 0.2 else 1.5)", record(0.0, 15)[0]
    noise = dict(w1=None, e=dj.Spectrum([0.01], [1, 2, 1]))
    text = f"""
    der(x) = u; der(u) = -lam * x - f + s * w1
    der(y) = v; der(v) = -lam * y - d * v - {gravity}
    f^3 + f = (d * u)^3 + d * u
    x^2 + y^2 = (1 + e)^2
    """
    polar = f"""
    der(a) = b; q = 1 + e; x = q * sin(a); y = -q * cos(a)
    q * der(b) = -2 * der(q) * b - {gravity} * sin(a) - d * q * b + s * cos(a) * w1
    """
    ours = cartesian(HANGING, text, noise=noise)
    theirs = in_angle(dj.Known({"a": 1}), polar, noise=noise, outputs=["x", "y"])
    found, expected = (dj.simulate(each, {}, data)["x"] for each in (ours, theirs))
    assert np.ptp(np.sign(found.mean - 0.2)) == 2
    assert_allclose([found.mean, found.std], [expected.mean, expected.std], atol=1e-5)


PIVOT = """
der(der(x)) = -lam * (x - p) + s * w
3 * der(der(y)) = -lam * y - 9
(x - p)^2 + y^2 = 1
"""


@pytest.mark.slow
def test_a_pivot_that_changes_its_speed_strikes_the_bob():
    """In the angle, the momentum `b` is continuous. The masses differ, so the kick is oblique."""
    angle = """
    (cos(a)^2 + 3 * sin(a)^2) * speed = b - rate * cos(a)
    der(a) = speed
    der(b) = (2 * speed * cos(a) - rate) * speed * sin(a) - 9 * sin(a) + s * cos(a) * w
    """
    t = 0.2 * np.arange(25)
    p = np.append([0, 0], 0.1 * np.random.default_rng(0).normal(size=23))
    options = dict(params={"s": 0.1}, noise=["w"])
    ours = model(PIVOT, {"x": np.sin(1), "y": -np.cos(1)}, inputs=["p"], **options)
    theirs = model(angle, {"a": 1}, inputs=["rate"], outputs={"y": "-cos(a)"}, **options)
    found = dj.simulate(ours, {}, dj.Data(t, None, p, hold="foh"))["y"]
    expected = dj.simulate(theirs, {}, dj.Data(t, None, np.append(np.diff(p) / 0.2, 0)))
    a = expected["a"]
    assert_allclose(found.mean, -np.cos(a.mean), atol=1e-5)
    assert_allclose(found.std, abs(np.sin(a.mean)) * a.std, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "hold", "message"),
    [
        ("der(x) + b * der(a) = 0; a = p; b = q", "zoh", "first derivative of the input 'p'"),
        ("der(x) + b * der(a) = 0; a = p; b = q", "foh", "t = 1 there is a step in the input 'p'"),
        ("der(x) + x * der(p^2) = q", "zoh", "first derivative of the input 'p'"),
        ("der(x) + q * der(a) = 0; a^3 + a = p", "zoh", "'q'. At the same time"),
        ("der(x) = a * lam + q; der(a) = x * lam; sinh(a) = p", "zoh", "changes during the jump"),
        ("der(x) = lam^2 + q; der(a) = lam; sinh(a) = p", "zoh", "changes during the jump"),
        (PIVOT.replace("s * w", "q"), "zoh", 'derivative of an impulse.*hold="foh"'),
    ],
)
def test_an_ambiguous_step_is_refused(text, hold, message):
    """The first is equation (4.12) of Barton and Galán."""
    ambiguous = model(text, {"x": 0}, inputs=["p", "q"], initial=dj.Estimated())
    steps = np.array([[0.0, 0.0, 1.0, 1.0]] * 2).T
    with pytest.raises(dj.DataError, match=message) as error:
        dj.simulate(ambiguous, {}, dj.Data([0.0, 1, 1, 2], None, steps, hold=hold))
    assert "ambiguous" in str(error.value)


def test_a_mechanism_that_locks_fails_at_that_time():
    crank = model("der(x) = z; sin(x) = t / 2", {"x": 0})
    found = dj.simulate(crank, {}, dj.Data([0.0, 1.0, 1.9], None))
    assert_allclose(found["z"].mean, (4 - np.array([0, 1, 1.9]) ** 2) ** -0.5, rtol=1e-9)
    with pytest.raises(dj.ModelError, match=r"fails at t = (2|1\.9999).*mechanism locks"):
        dj.simulate(crank, {}, dj.Data([0.0, 1.0, 3.0], None))
    with pytest.raises(dj.ModelError, match=r"fails at t = (1|0\.9999).*singular Jacobian"):
        dj.simulate(model("der(x) = z; x^2 = (1 - t)^2", {"x": 1}), {}, dj.Data([0.0, 1, 2], None))


def random_dae(random, n=4):
    """Sparse equations with small whole coefficients, so that some cancel each other."""
    E, F = (random.integers(-1, 3, (n, n)) * (random.random((n, n)) < p) for p in (0.3, 0.45))
    rows = [
        [f"{e} * der(x{j})" for j, e in enumerate(E[i]) if e]
        + [f"{f} * x{j}" for j, f in enumerate(F[i]) if f]
        for i in range(n)
    ]
    return "\n".join(" + ".join([*row, "0"]) + f" = {i + 1} * p" for i, row in enumerate(rows))


def linear_and_reduced(seed, count):
    """Random linear models, each with a twin that a constraint sends the structural way."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        text = random_dae(random)
        options = dict(inputs=["p"], outputs=["x0", "x1", "x2", "x3"], initial=dj.Estimated())
        try:
            linear = model(text, {"x0": 0}, **options)
        except dj.ModelError:
            continue
        assert linear.nonlinear is None
        try:
            yield linear, model(text + "\nsinh(a) = t; der(a) = b", {"x0": 0}, **options)
        except dj.ModelError as error:
            assert "structure misleads" in str(error)
            yield linear, None


def test_on_random_linear_equations_the_structure_gives_the_states_of_the_staircase():
    pairs = list(linear_and_reduced(0, 60))
    agreed = [(linear, reduced) for linear, reduced in pairs if reduced is not None]
    assert len(agreed) > 20 and max(dj.analyze(each).index for each, _ in agreed) >= 3
    for linear, reduced in agreed:
        assert reduced.system.equations.n_states == dj.analyze(linear).n_states


@pytest.mark.slow
def test_on_random_linear_equations_the_structure_gives_the_likelihood_of_the_staircase():
    random, t = np.random.default_rng(0), 0.1 * np.arange(12)
    derivatives = [np.full(12, 2.0) * (k == 2) + 2 * t * (k == 1) for k in (1, 2, 3)]
    data = dj.Data(t, random.normal(size=(12, 4)), t * t, u_derivatives=derivatives)
    pairs = [pair for pair in linear_and_reduced(1, 60) if pair[1] and pair[0].structure.n_states]
    linear, reduced = max(pairs, key=lambda pair: dj.analyze(pair[0]).index)
    assert dj.analyze(linear).index >= 2
    assert_allclose(*(dj.log_likelihood(each, {}, data) for each in (reduced, linear)), 1e-6)


@pytest.mark.slow
def test_a_pendulum_from_modelica_is_fitted_and_saved(tmp_path):
    pytest.importorskip("pymoca")
    (tmp_path / "m.mo").write_text(
        """model M
          parameter Real g = 9;
          Real x(start = sin(1), fixed = true), y(start = -1), u(fixed = true), v, f;
        equation
          der(x) = u; der(y) = v; der(u) = -f * x; der(v) = -f * y - g; x^2 + y^2 = 1;
        end M;"""
    )
    options = dict(params={"g": dj.Param(9.5)}, outputs=["x"], output_std=0.01)
    pendulum = dj.Model.from_modelica(tmp_path / "m.mo", "M", **options)
    t = 0.1 * np.arange(20)
    angle, speed = swing(t, d=0.0)
    data = dj.Data(t, np.sin(angle))
    dj.fit(pendulum, data).save(tmp_path / "fit.json")
    result = dj.load_fit(tmp_path / "fit.json")
    assert result.params["g"] == pytest.approx(9.81, rel=1e-5)
    force = dj.simulate(result.model, result.params, data)["f"].mean
    assert_allclose(force, speed**2 + 9.81 * np.cos(angle), rtol=1e-4)


def test_a_rod_between_parts():
    """Two masses on rails at a right angle, which a rod joins, turn as a pendulum swings."""
    rod = c.Component(
        "der(x) = a.v; der(y) = b.v; x^2 + y^2 = 1; a.f = lam * x; b.f = lam * y + g",
        params={"g": 9.81},
        ports={"a": c.TRANSLATIONAL, "b": c.TRANSLATIONAL},
    )
    whole = c.Component(
        parts={"rod": rod, "across": c.Mass(1.0), "up": c.Mass(1.0)},
        connections=[("rod.a", "across.flange"), ("rod.b", "up.flange")],
    )
    start = dj.Known({"rod.x": np.sin(1)}, guess={"rod.y": -1}, solve=True)
    t = np.linspace(0, 3, 7)
    found = dj.simulate(whole.model(outputs=["rod.y"], initial=start), {}, dj.Data(t, None))
    assert_allclose(found["rod.x"].mean, np.sin(swing(t, d=0.0)[0]), atol=2e-5)
