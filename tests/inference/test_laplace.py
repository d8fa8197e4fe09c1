"""The likelihood of a population and its derivatives, against independent answers."""

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

import daejax as dj
from daejax import components as c
from tests.populations import (
    LOG,
    anova_log_likelihood,
    laplace,
    level_model,
    levels,
    positive,
    slopes_of,
)


def gradient_at_start(model, data, **options):
    """That of the log-likelihood, as a fit computes it."""
    from daejax.engines.options import Options
    from daejax.fitting.cost import build_objective
    from daejax.fitting.fit import evaluator_for
    from daejax.inference.likelihood import Likelihood

    likelihood = Likelihood.of(model, data, Options(**options))
    cost, transform, theta = build_objective(model, data, likelihood, None, None)
    return -evaluator_for(cost, transform, theta).gradient(theta)[1]


@pytest.mark.parametrize(
    ("seed", "start"), list(enumerate(["known", "known", "estimated", "diffuse"]))
)
def test_linear_effects_give_the_dense_gaussian(seed, start):
    random = np.random.default_rng(seed)
    a, s, r, b, c, sd_b, sd_c = random.uniform(0.3, 1.5, 7)
    s *= seed > 0
    initial = {"known": dj.Known({"x": 0.5}), "estimated": dj.Estimated(), "diffuse": dj.Diffuse()}
    model = dj.Model.from_equations(
        "der(x) = -a * x + b * gain + s * w",
        params=dict(a=a, s=s, gain=1.0, b=dj.Param(b, random=sd_b), c=dj.Param(c, random=sd_c)),
        noise=["w"],
        outputs={"y": "x + c"},
        output_std=r,
        initial=initial[start],
    )
    data, expected = [dj.Data([0.0, 1.0], [np.nan] * 2, constants={"gain": 1.0})], 0.0
    for samples in (4, 7, 5):
        t, gain = np.cumsum(np.append(0, random.uniform(0.1, 1, samples - 1))), random.normal()
        y = np.where(np.arange(samples) == 2, np.nan, random.normal(size=samples))
        data.append(dj.Data(t, y, constants={"gain": gain}))
        t, y = t[~np.isnan(y)], y[~np.isnan(y)]
        decay, rise = np.exp(-a * t), gain * (1 - np.exp(-a * t)) / a
        noise = s**2 / (2 * a) * (np.exp(-a * abs(t - t[:, None])) - np.outer(decay, decay))
        noise += r**2 * np.eye(len(t))
        if start == "estimated":  # It has the variance that one interval gathers.
            noise += s**2 / (2 * a) * (1 - decay[1] ** 2) * np.outer(decay, decay)
        cov = noise + sd_b**2 * np.outer(rise, rise) + sd_c**2
        errors, weights = y - b * rise - c, np.linalg.solve(cov, decay)
        x0 = 0.5 if start == "known" else weights @ errors / (weights @ decay)
        expected += scipy.stats.multivariate_normal(x0 * decay, cov).logpdf(errors)
        if start == "diffuse":
            expected += np.log(2 * np.pi / (weights @ decay)) / 2
        if start == "estimated":  # The first state is at its best for each draw.
            expected += np.log(decay @ np.linalg.solve(noise, decay) / (weights @ decay)) / 2
    assert dj.log_likelihood(model, {}, data) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("shared", [True, False])
def test_the_elements_of_an_array_draw_independently(shared):
    deviations = 0.7 if shared else np.array([0.7, 0.2])
    model = dj.Model.from_equations(
        "x = c[0]\nz = c[1]",
        params={"c": dj.Param([1.0, 2.0], random=positive(deviations))},
        outputs=["x", "z"],
        output_std=0.3,
    )
    y = np.random.default_rng(0).normal(size=(3, 4, 2))
    data = [dj.Data(np.arange(4), each) for each in y]

    def expected(p):
        sd = p["first"], p.get("second", p["first"])
        return sum(anova_log_likelihood(y[..., j], p["ab"[j]], 0.3, sd[j]) for j in (0, 1))

    params = dict(a=1.0, b=2.0, first=0.7) | ({} if shared else {"second": 0.2})
    assert dj.log_likelihood(model, {}, data) == pytest.approx(expected(params), abs=1e-9)
    np.testing.assert_allclose(gradient_at_start(model, data), slopes_of(expected, params), 1e-7)


START = {"a": 0.8, "b": 0.4, "r": 0.3, "s": 0.5, "sd(a)": 0.4, "sd(b)": 0.8, "sd(r)": 0.3}
LINKS = [
    LOG,
    (lambda b: scipy.special.logit((b + 1) / 3), lambda w: 3 / (1 + np.exp(-w)) - 1),
    (lambda r: -np.log(2 - r), lambda w: 2 - np.exp(-w)),
]


def bounded_effects(seed):
    """A model with each kind of bound and a random noise level, its data, and the answer."""
    p, t = START, np.array([0.0, 0.4, 1.0, 1.3, 2.5])
    model = dj.Model.from_equations(
        "der(x) = -a * x + b + s * w",
        params={
            "a": positive(p["a"], random=positive(p["sd(a)"])),
            "b": dj.Param(p["b"], -1, 2, random=positive(p["sd(b)"])),
            "r": dj.Param(p["r"], upper=2, random=positive(p["sd(r)"])),
            "s": positive(p["s"]),
        },
        noise=["w"],
        outputs=["x"],
        output_std="sqrt(0.05 + r**2)",
        initial=dj.Known({"x": 2.0}),
    )
    records = 2 * np.exp(-t) + 0.6 * np.random.default_rng(seed).normal(size=(2, len(t)))

    def innovations(y, s, a, b, r):
        mean, variance, found = 2.0, 0.0, []
        for value, phi in zip(y, np.exp(-a * np.diff(t, append=t[-1])), strict=True):
            total = variance + 0.05 + r**2
            found.append((value - mean, total))
            mean, variance = (
                mean + variance / total * (value - mean),
                variance - variance**2 / total,
            )
            mean = phi * mean + (1 - phi) * b / a
            variance = phi**2 * variance + s**2 * (1 - phi**2) / (2 * a)
        return np.array(found).T

    def expected(p):
        effects = [p[n] for n in "abr"], [p[f"sd({n})"] for n in "abr"], LINKS
        return sum(
            laplace(lambda *v, y=y: innovations(y, p["s"], *v), *effects)[0] for y in records
        )

    return model, [dj.Data(t, y) for y in records], expected


@pytest.mark.parametrize("seed", [0, 1])
def test_bounded_effects_and_the_gradient_through_their_optimum(seed):
    model, data, expected = bounded_effects(seed)
    assert dj.log_likelihood(model, {}, data) == pytest.approx(expected(START), abs=1e-9)
    np.testing.assert_allclose(gradient_at_start(model, data), slopes_of(expected, START), 2e-6)


@pytest.mark.slow
def test_the_compiled_program_gives_the_same(compiled):
    model, data, expected = bounded_effects(0)
    assert dj.log_likelihood(model, {}, data) == pytest.approx(expected(START), abs=1e-9)
    np.testing.assert_allclose(gradient_at_start(model, data), slopes_of(expected, START), 2e-6)


@pytest.mark.slow
def test_the_extended_filter_with_process_noise_gives_the_same():
    linear, data, expected = bounded_effects(0)

    def system(p):
        return dj.NonlinearSDE(
            drift=lambda x, u, t: -p["a"] * x + p["b"] + 1e-30 * x**2,
            output=lambda x, u, t: x,
            diffusion=p["s"],
            R=0.05 + p["r"] ** 2,
            initial=dj.Known(np.array([2.0])),
        )

    model, method = dj.Model(system, linear.unknowns, variables=["x"]), dj.EKF(tolerance=1e-9)
    found = dj.log_likelihood(model, {}, data, method=method)
    assert model.nonlinear is not None and found == pytest.approx(expected(START), abs=1e-8)
    gradient = gradient_at_start(model, data, method=method)
    np.testing.assert_allclose(gradient, slopes_of(expected, START), 2e-6)


@pytest.mark.slow
def test_hessian_vmap_and_objective():
    y, data = levels(1)
    model, start = level_model(positive(1.5, random=positive(0.5))), [1.5, 0.5, 0.5]
    names = "mu", "r", "sd(mu)"

    def expected(p):
        def innovations(row, mu):
            return row - mu, np.full(3, p["r"] ** 2)

        effects = [p["mu"]], [p["sd(mu)"]], [LOG]
        return sum(laplace(lambda mu, row=row: innovations(row, mu), *effects)[0] for row in y)

    def value(theta):
        return dj.log_likelihood(model, dict(zip(names, theta, strict=True)), data)

    params = dict(zip(names, start, strict=True))
    hessian = slopes_of(lambda p: slopes_of(expected, p, 1e-4), params, 1e-4)
    np.testing.assert_allclose(jax.hessian(value)(np.array(start)), hessian, rtol=1e-5)
    found = jax.vmap(value)(np.array([start, [1.5, 0.5, -0.5]]))
    np.testing.assert_allclose(found, [expected(params), -np.inf], rtol=1e-11)
    objective = dj.objective(model, data)
    assert objective(objective.x0) == pytest.approx(-expected(params), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("estimated", [False, True])
def test_a_nonlinear_model(estimated):
    t, random = np.linspace(0, 4, 8), np.random.default_rng(0)
    rates = 0.5 * np.exp(0.3 * random.normal(size=(5, 1)))
    records = 1 / (1 / 3 + rates * t) + 0.1 * random.normal(size=(5, len(t)))
    model = dj.Model.from_equations(
        "der(x) = -k * x**2",
        params={"k": positive(1.0, random=positive(0.5)), "r": positive(0.2)},
        outputs=["x"],
        output_std="r",
        initial=dj.Estimated() if estimated else dj.Known({"x": 3.0}),
    )

    def members(p):
        def innovations(y, k, x0=3.0):
            return y - 1 / (1 / x0 + k * t), np.full(len(t), p["r"] ** 2)

        effects = [p["k"]], [p["sd(k)"]], [LOG], [3.0] * estimated
        return [laplace(lambda *v, y=y: innovations(y, *v), *effects) for y in records]

    def expected(p):
        return sum(each[0] for each in members(p))

    result = dj.fit(model, [dj.Data(t, y) for y in records], method=dj.EKF(tolerance=1e-10))
    assert result.status == "converged" and result.n_params == 3 + 5 * estimated
    assert result.log_likelihood == pytest.approx(expected(result.params), abs=1e-6)
    errors = np.array(list(result.std_errors.values()))
    assert abs(slopes_of(expected, result.params) * errors).max() < 1e-5
    hessian = slopes_of(lambda p: slopes_of(expected, p, 1e-4), result.params, 1e-4)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)
    own = [each[1][0] for each in members(result.params)]
    np.testing.assert_allclose(result.individual["k"], own, rtol=1e-6)


def test_a_deviation_of_zero_gives_the_joint_likelihood():
    data = levels(0)[1]
    joint = float(dj.log_likelihood(level_model(dj.Param(1.0)), {}, data))
    assert dj.log_likelihood(level_model(), {"sd(mu)": 0.0}, data) == pytest.approx(joint, 1e-13)
    with pytest.warns(RuntimeWarning, match="negative variance"):
        assert dj.log_likelihood(level_model(), {"sd(mu)": -1.0}, data) == -np.inf


def test_spectra_have_random_effects_too():
    """A static gain at three frequencies: the real parts form a one-way table."""
    model = dj.Model.from_equations(
        "x = g * u",
        params={"g": dj.Param(2.0, random=0.7)},
        inputs=["u"],
        outputs=["x"],
        output_std=0.4,
    )
    plain, y = model.fix(**{"sd(g)": 0.0}), levels(2)[0]
    data = [dj.FrequencyData([1.0, 2.0, 3.0], row + 0.1j) for row in y]
    gain = dj.log_likelihood(model, {}, data) - dj.log_likelihood(plain, {}, data)
    # The joint likelihood is quadratic in the gain, and its curvature tells the variance.
    around = [dj.log_likelihood(plain, {"g": g}, data) for g in (1.0, 2.0, 3.0)]
    r = np.sqrt(y.size / -np.diff(around, 2)[0])
    expected = anova_log_likelihood(y, 2.0, r, 0.7) - anova_log_likelihood(y, 2.0, r, 0.0)
    assert gain == pytest.approx(expected, abs=1e-9)


def test_sample_draws_new_members():
    model = level_model(dj.Param(0.2, 0, 1, random=0.5), r=1e-9)
    drawn = dj.sample(model, {"sd(mu)": 0.8}, [dj.Data([0.0, 1.0], None)] * 150, jax.random.key(0))
    y = np.array([each.y[:, 0] for each in drawn])
    np.testing.assert_allclose(y[:, 0], y[:, 1], atol=1e-7)
    z = (scipy.special.logit(y[:, 0]) - scipy.special.logit(0.2)) / 0.8
    assert scipy.stats.kstest(z, "norm").pvalue > 0.01 and 0.85 < z.std() < 1.15


def test_short_records_run_in_lockstep(monkeypatch):
    from daejax.inference.expansion import Member

    model, data, _ = bounded_effects(0)
    calls, expansion = [], Member.expansion
    monkeypatch.setattr(Member, "expansion", lambda self: calls.append(0) or expansion(self))
    dj.log_likelihood(model, {}, data)
    few = len(calls)
    dj.log_likelihood(model, {}, data * 4)
    assert len(calls) - few < 2 * few


def test_a_part_may_be_random():
    parts = dict(source=c.CurrentSource(1.0), load=c.Resistor(dj.Param(2.0, random=0.7)))
    model = c.Component(
        parts=parts | {"ground": c.Ground()},
        connections=[("source.n", "load.p"), ("load.n", "source.p", "ground.p")],
    ).model(outputs={"v": "load.v"}, output_std=0.4)
    y, data = levels(3)
    found = dj.log_likelihood(model, {"sd(load.R)": 0.9}, data)
    assert found == pytest.approx(anova_log_likelihood(y, 2.0, 0.4, 0.9), abs=1e-9)


def test_a_rule_for_reverse_mode_alone_is_refused():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    params = {"a": positive(1.0, random=0.3)}
    model = dj.Model(lambda p: dj.LinearDAE(F=-square(p["a"]), H=1.0, R=0.1), params)
    with pytest.raises(dj.ModelError, match="custom_jvp"):
        dj.log_likelihood(model, {}, levels(3)[1])
