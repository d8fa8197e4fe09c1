import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats

import daejax as dj
from daejax.fitting.dual_evaluator import DualEvaluator
from daejax.numerics.optimize.transforms import BoundsTransform
from tests.models import OU_TRUE, ou, ou_data, ou_pointwise, ou_system, slowly
from tests.oracles import derivatives

NAMES = ["a", "s", "r", "b"]


def closed_form(theta, data):
    return ou_pointwise(dict(zip(NAMES, theta, strict=True)), data)


def maximum(function, start):
    """By SciPy, with complex-step gradients."""

    def gradient(x):
        return np.array([function(x + 1e-20j * axis).imag * 1e20 for axis in np.eye(len(x))])

    rough = scipy.optimize.minimize(
        lambda x: -function(x),
        start,
        jac=lambda x: -gradient(x),
        bounds=[(1e-3, None)] * len(start),
    ).x
    return scipy.optimize.root(gradient, rough, tol=1e-12).x


@pytest.fixture(scope="module")
def data():
    return ou_data(0)


@pytest.fixture(scope="module")
def best(data):
    return maximum(lambda theta: closed_form(theta, data).sum(), list(OU_TRUE.values()))


@pytest.fixture(scope="module")
def result(data):
    return dj.fit(ou(), data)


def test_estimates_and_statistics_match_an_independent_fit(data, best, result):
    value = closed_form(best, data).sum()
    hessian = -derivatives(lambda theta: closed_form(theta, data).sum(), best, 0.005 * best)[1]
    covariance = np.linalg.inv(hessian)
    errors = np.sqrt(np.diag(covariance))
    assert list(result.params) == result.labels == NAMES and result.converged is True
    np.testing.assert_allclose(list(result.params.values()), best, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-5)
    np.testing.assert_allclose(result.correlation, covariance / np.outer(errors, errors), rtol=1e-5)
    np.testing.assert_allclose(
        list(result.p_values.values()), 2 * scipy.stats.t.sf(best / errors, 196), rtol=1e-3
    )
    np.testing.assert_allclose(list(result.gradient.values()) * errors, 0, atol=1e-5)
    assert result.log_det_hessian == pytest.approx(np.linalg.slogdet(hessian)[1], rel=1e-6)
    assert (result.aic, result.bic) == pytest.approx((8 - 2 * value, 4 * np.log(200) - 2 * value))
    half, intervals = (
        scipy.stats.t.ppf(0.95, 196) * errors * [[-1], [1]],
        result.confidence_intervals(0.9),
    )
    np.testing.assert_allclose(intervals["a"], best[0] * np.exp(half[:, 0] / best[0]), rtol=1e-5)
    np.testing.assert_allclose(intervals["b"], best[3] + half[:, 3], rtol=1e-5)


@pytest.mark.parametrize(
    "optimizer",
    ["lbfgs", slowly("bfgs"), "gauss-newton", slowly(optax.adam(0.05))],
    ids=lambda x: x if isinstance(x, str) else "adam",
)
def test_every_optimizer_reaches_the_optimum(data, best, optimizer):
    result = dj.fit(ou(), data, optimizer=optimizer, start={"a": 8.0, "r": 0.02})
    assert result.converged
    np.testing.assert_allclose(list(result.params.values()), best, rtol=1e-5)


def test_a_search_that_is_cut_short_says_so(data):
    result = dj.fit(ou(), data, max_steps=2)
    assert not result.converged and result.n_steps == 2 and "max_steps" in result.status
    assert np.isnan(list(result.std_errors.values())).all()
    assert "NOT CONVERGED" in result.summary()


def test_steps_into_what_cannot_be_computed_are_backed_out_of(data, result):
    """With no bounds, a step to a < 0 makes the stationary start fail."""
    model = dj.Model(
        ou_system(), {name: dj.Param(1.0) for name in NAMES} | {"c": 1.0}, variables=["x"]
    )
    for a in (1e-3, 30.0):
        found = dj.fit(model, data, start={"a": a})
        assert found.converged and found.log_likelihood == pytest.approx(
            result.log_likelihood, abs=1e-7
        )


def test_starts_on_a_bound_or_on_a_saddle_move_off(data, result):
    model = dj.Model(
        ou_system(),
        ou().unknowns | {"s": dj.Param(0.0), "r": dj.Param(0.0, lower=0), "c": 1.0},
        variables=["x"],
    )
    found = dj.fit(model, data, start={"b": 0.0})
    assert found.converged and found.log_likelihood == pytest.approx(
        result.log_likelihood, abs=1e-7
    )


def test_the_fit_does_not_depend_on_units(data, result):
    for unit in (1e-8, 1e9):
        start = {"s": 0.5 * unit, "r": 0.2 * unit, "b": 0.0}
        found = dj.fit(ou(), data.replace(y=unit * data.y), start=start)
        scale = np.array([1, unit, unit, unit])
        assert found.converged and not found.unidentified
        assert found.log_likelihood + 200 * np.log(unit) == pytest.approx(
            result.log_likelihood, abs=1e-6
        )
        np.testing.assert_allclose(
            found.covariance / np.outer(scale, scale), result.covariance, rtol=1e-4
        )


def test_the_fit_does_not_depend_on_the_basis_or_the_scale_of_a_variable(data, result):
    def system(p):
        """The state and an algebraic copy of it, mixed by P and Q."""
        P, Q = p["P"], p["Q"]
        return dj.LinearDAE(
            E=P @ np.diag([1.0, 0]) @ Q, F=P @ jnp.array([[0, -p["a"]], [1, -1]]) @ Q,
            G=p["b"] * P[:, 0], J=p["s"] * P[:, 0], H=Q[1], R=p["r"] ** 2, initial=dj.Stationary(),
        )  # fmt: skip

    I, mixed = np.eye(2), np.random.default_rng(0).normal(size=(2, 2, 2))
    for P, Q in [(I, np.diag([1e12, 1])), (I, np.diag([1e-12, 1])), mixed]:
        found = dj.fit(dj.Model(system, ou().unknowns | {"P": P, "Q": Q}), data)
        assert found.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-8)
        assert found.params == pytest.approx(result.params, rel=1e-6)
        assert found.std_errors == pytest.approx(result.std_errors, rel=1e-5)


def test_new_data_and_new_starts_compile_nothing(compiled, compilations):
    model = dj.Model(ou_system(), ou().unknowns | {"c": 1.0})
    dj.fit(model, ou_data(0))
    compilations.clear()
    assert all(
        dj.fit(model, ou_data(seed), start={"a": 0.1 * seed}).converged for seed in range(1, 21)
    )
    assert not compilations


@pytest.mark.slow
def test_fit_works_under_jit_and_vmap(data, result):
    batch = jax.tree.map(lambda *each: jnp.stack(each), data, ou_data(1), data)
    batch = jax.tree.map(lambda x: x.at[2, 5].set(jnp.inf), batch)
    found = jax.jit(jax.vmap(lambda each: dj.fit(ou(), each)))(batch)
    assert found.converged.tolist() == [True, True, False]
    assert "cannot be computed" in found.status[2]
    for i, alone in enumerate([result, dj.fit(ou(), ou_data(1))]):
        assert found[i].params == pytest.approx(alone.params, rel=1e-6)
        assert found[i].std_errors == pytest.approx(alone.std_errors, rel=1e-5)


def test_priors_on_one_parameter_and_on_several(data):
    class Exponential:
        def log_prob(self, value):
            return -5 * value

    def correlated(p):
        return -((p["a"] - p["b"]) ** 2) / 0.02

    priors = {
        "a": dj.Param(1.0, lower=0, prior=dj.Normal(0.5, 0.1)),
        "s": dj.Param(0.5, lower=0, prior=Exponential()),
    }
    result = dj.fit(
        dj.Model(ou_system(), ou().unknowns | priors | {"c": 1.0}), data, prior=correlated
    )

    def posterior(theta):
        a, s, _, b = theta
        return closed_form(theta, data).sum() - (a - 0.5) ** 2 / 0.02 - 5 * s - (a - b) ** 2 / 0.02

    want = maximum(posterior, list(OU_TRUE.values()))
    np.testing.assert_allclose(list(result.params.values()), want, rtol=1e-6)
    assert result.log_likelihood == pytest.approx(closed_form(want, data).sum(), abs=1e-5)
    assert "a posteriori" in result.summary()


def test_sandwich_errors_match_independent_scores(data, best, result):
    scores = np.array([closed_form(best + 1e-20j * axis, data).imag * 1e20 for axis in np.eye(4)])
    want = result.covariance @ scores @ scores.T @ result.covariance
    np.testing.assert_allclose(dj.fit(ou(), data, errors="sandwich").covariance, want, rtol=1e-5)


def test_huber_resists_outliers_also_in_an_estimated_start():
    def system(p):
        return dj.LinearDAE(F=-p["a"], H=1.0, R=0.01)

    t = np.linspace(0, 3, 40)
    y = 2 * np.exp(-0.7 * t) + 0.1 * np.random.default_rng(0).normal(size=40)
    y[[0, 9]] += 8

    def loss(x):
        size = abs(y - x[1] * np.exp(-x[0] * t)) / 0.1
        return np.where(size < 2, size**2, 4 * size - 4).sum() / 2

    want = scipy.optimize.minimize(
        loss, [0.7, 2], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-13}
    ).x
    result = dj.fit(dj.Model(system, {"a": dj.Param(1.0)}), dj.Data(t, y), huber=2)
    assert (result.errors, result.n_params) == ("sandwich", 2)
    assert result.params["a"] == pytest.approx(want[0], rel=1e-6)
    assert 1 / result.hessian[0, 0] == pytest.approx(
        np.linalg.inv(derivatives(loss, want, 1e-4)[1])[0, 0], rel=1e-5
    )


def test_parameters_per_experiment_beside_shared_ones():
    datasets = [ou_data(0, 120, b=1.0), ou_data(1, 200, b=3.0)]
    model = dj.Model(
        ou_system(), ou().unknowns | {"b": dj.Param(1.0, per_experiment=True), "c": 1.0}
    )
    result = dj.fit(model, datasets)

    def joint(theta):
        return sum(
            closed_form([*theta[:3], b], each).sum()
            for b, each in zip(theta[3:], datasets, strict=True)
        )

    assert result.labels == ["a", "s", "r", "b[0]", "b[1]"]
    np.testing.assert_allclose(
        np.hstack(list(result.params.values())), maximum(joint, [0.7, 0.4, 0.15, 1, 3]), rtol=1e-6
    )


def test_several_starts_keep_the_best(data):
    alone, several = (dj.fit(ou(), data, max_steps=2, starts=count) for count in (1, 4))
    reached = several.numbers.starts
    assert len(set(reached)) == 4 and reached[0] == alone.objective
    assert several.objective == reached.min() and "1 of 4 starts" in several.summary()


def test_the_objective_is_minus_the_log_likelihood(data):
    objective = dj.objective(ou(), data)
    x = objective.x0 + 0.3
    assert objective(x) == pytest.approx(
        -ou_pointwise(jax.device_get(objective.to_params(x)), data).sum()
    )


@pytest.mark.slow
def test_the_objective_is_the_cost_in_unconstrained_coordinates(data):
    bounds = {"a": dj.Param(1.0, lower=0.1, upper=3), "r": dj.Param(0.2, upper=1)}
    objective = dj.objective(dj.Model(ou_system(), ou().unknowns | bounds | {"c": 1.0}), data)
    x = objective.x0 + np.array([0.7, -1.2, 0.1, 0.5])
    params = objective.to_params(x)
    jacobian = jax.jacfwd(lambda x: jnp.stack(list(objective.to_params(x).values())))(x)
    assert objective.to_params(objective.x0) == pytest.approx(dict(a=1.0, s=0.5, r=0.2, b=1.0))
    assert jax.jit(objective)(x) == pytest.approx(
        -ou_pointwise(jax.device_get(params), data).sum(), rel=1e-11
    )
    assert objective.log_density(x) == pytest.approx(
        np.linalg.slogdet(jacobian)[1] - float(objective(x)), rel=1e-11
    )


@pytest.mark.parametrize("seed", range(5))
def test_charts_stay_inside_their_bounds_and_have_their_derivatives(seed):
    random = np.random.default_rng(seed)
    lower, upper = (
        np.array([0, -np.inf, -1, -np.inf, -1e30]),
        np.array([np.inf, 5, 2, np.inf, np.inf]),
    )
    theta, step = random.uniform(0.1, 1.9, 5), random.normal(size=5) * [3, 3, 3, 3, 1e-30]
    chart = BoundsTransform.around(theta, lower, upper)
    for far in (-500, 500):
        assert ((lower <= chart.move(theta, far)) & (chart.move(theta, far) <= upper)).all()
    np.testing.assert_allclose(chart.move(chart.move(theta, step), -step), theta, rtol=1e-10)
    for i in range(4):
        first, second = derivatives(lambda x, i=i: chart.move(theta, x[0])[i], [0.0])
        np.testing.assert_allclose(
            np.array(chart.derivatives(theta))[:, i],
            [first[0], second[0, 0]],
            rtol=1e-8,
            atol=1e-10,
        )


def test_progress_goes_to_standard_error_and_ctrl_c_gets_through(data, capsys, monkeypatch):
    dj.fit(ou(), data)
    assert capsys.readouterr() == ("", "")
    calls, run = [], DualEvaluator.scoring

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(DualEvaluator, "scoring", interrupted)
    with pytest.raises(KeyboardInterrupt):
        dj.fit(ou(), data, progress=True)
    out, err = capsys.readouterr()
    assert not out and "fitting: evaluation 1" in err and err.endswith("\r")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(start={"a": -1.0}), "outside its bounds"),
        (dict(start={"c": 1.0}), "model.fix"),
        (dict(optimizer="lbgfs"), "Did you mean 'lbfgs'"),
        (dict(starts=0), "starts"),
        (dict(huber=-1), "huber"),
        (dict(method="kalman"), "dj.Kalman"),
        (dict(prior=dj.Normal(0, 1)), "function"),
        (dict(burn_in=200), "nothing to fit"),
    ],
)
def test_mistakes_in_the_call_raise(data, arguments, message):
    with pytest.raises((dj.ModelError, dj.DataError), match=message):
        dj.fit(ou(), data, **arguments)


def test_profile_intervals_match_an_independent_profile(data, result):
    found = dj.profile(result, "a")
    assert found.converged.all() and found.interval[0] < result.params["a"] < found.interval[1]
    for a in found.interval:
        rest = maximum(lambda x, a=a: closed_form([a, *x], data).sum(), [0.4, 0.15, 1.3])
        deviance = 2 * (result.log_likelihood - closed_form([a, *rest], data).sum())
        assert deviance == pytest.approx(scipy.stats.chi2.ppf(0.95, 1), abs=1e-4)
    with pytest.raises(dj.ModelError, match="no unknown 'c'"):
        dj.profile(result, "c")


def test_the_likelihood_ratio(data, result):
    small = dj.fit(ou().fix(a=0.5), data)
    rest = maximum(lambda x: closed_form([0.5, *x], data).sum(), [0.4, 0.15, 1.3])
    statistic = 2 * (result.log_likelihood - closed_form([0.5, *rest], data).sum())
    assert dj.likelihood_ratio(small, result) == pytest.approx(
        (statistic, 1, scipy.stats.chi2.sf(statistic, 1)), rel=1e-6
    )
    with pytest.raises(dj.ModelError, match="smaller model first"):
        dj.likelihood_ratio(result, small)
    with pytest.raises(dj.DataError, match="different data"):
        dj.likelihood_ratio(small, dj.fit(ou(), ou_data(1)))
