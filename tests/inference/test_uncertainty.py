"""A `Fit` in place of `params`, against the delta method on closed forms."""

import jax
import numpy as np
import pytest

import daejax as dj
from tests.models import ou, ou_data

T = np.linspace(0, 4, 40)


def positive(**starts):
    return {name: dj.Param(start, lower=0) for name, start in starts.items()}


def ramp(equations, output="x", **params):
    """A model with no process noise that starts at zero, measured with a known deviation."""
    return dj.Model.from_equations(
        equations,
        params=params,
        inputs=["u"],
        outputs={"y": output},
        output_std=0.1,
        initial=dj.Known({}),
    )


def line(slope, seed=0, offset=0.0):
    noise = 0.1 * np.random.default_rng(seed).normal(size=len(T))
    return dj.Data(T, offset + slope * T + noise, np.ones(len(T)))


# Of the slope of a regression through the origin.
SLOPE_ERROR = 0.1 / np.sqrt(T @ T)


def ou_moments(p, data, known):
    """Of `x` given the samples `j` with `known(i, j)`, by conditioning the joint Gaussian."""
    t, y, u = (np.ravel(each) for each in (data.t, data.y, data.u))
    phi, mean = np.exp(-0.25 * p["a"]), [p["b"] * u[0] / p["a"]]
    for held in u[:-1]:
        mean.append(phi * mean[-1] + (1 - phi) * p["b"] / p["a"] * held)
    K, rows = p["s"] ** 2 / (2 * p["a"]) * np.exp(-p["a"] * abs(t - t[:, None])), []
    for i in range(len(t)):
        j = np.flatnonzero([known(i, j) for j in range(len(t))])
        gain = np.linalg.solve(K[np.ix_(j, j)] + p["r"] ** 2 * np.eye(len(j)), K[j, i])
        rows.append((mean[i] + gain @ (y - mean)[j], K[i, i] - gain @ K[j, i]))
    return np.transpose(rows)


@pytest.fixture(scope="module")
def result():
    return dj.fit(ou(), ou_data(0, 60))


@pytest.mark.parametrize(
    ("call", "known"),
    [
        (dj.filter, lambda i, j: j <= i),
        (dj.smooth, lambda i, j: True),
        (dj.predict, lambda i, j: j < i),
        (dj.simulate, lambda i, j: False),
    ],
)
def test_the_band_is_the_delta_method_on_the_joint_gaussian(result, call, known, compilations):
    p, data = result.params, result.data
    mean, variance = ou_moments(p, data, known)
    J = np.transpose([ou_moments(p | {n: p[n] + 1e-30j}, data, known)[0].imag * 1e30 for n in p])
    variance = variance + (J @ result.covariance * J).sum(axis=1)
    found = call(ou(), result, data)
    np.testing.assert_allclose(found["x"].mean, mean, atol=1e-10)
    np.testing.assert_allclose(found["x"].std, np.sqrt(variance), rtol=1e-6)
    np.testing.assert_allclose(found["y0"].std, np.sqrt(variance + p["r"] ** 2), rtol=1e-6)
    assert isinstance(found.std, jax.Array) and compilations == []


def test_a_robust_fit_with_a_burn_in_gives_its_sandwich_errors():
    model = ramp("der(x) = b * u", b=dj.Param(1.0))
    result = dj.fit(model, line(2), huber=1, burn_in=5)
    found = dj.smooth(model, result, line(2))["x"]
    want = np.outer([result.params["b"], result.std_errors["b"]], T)
    np.testing.assert_allclose(found[1:], want, rtol=1e-8)


def test_a_loaded_fit_gives_the_same_band(tmp_path):
    model = ramp("der(x) = b * u", b=dj.Param(1.0))
    dj.fit(model, line(2)).save(tmp_path / "fit.json")
    loaded = dj.load_fit(tmp_path / "fit.json")
    found = dj.predict(loaded.model, loaded, line(2), at=[10.0, 20.0], variables=[3.0])
    np.testing.assert_allclose(found.std[:, 0], 3 * SLOPE_ERROR * np.array([10, 20]), rtol=1e-8)


@pytest.mark.parametrize(
    ("gain", "starts"),
    [
        ("b * c", positive(b=1.0, c=3.0)),
        ("b * c^2 / d", positive(b=1e-6, c=3e3, d=2.0)),
        ("b + c", {"b": dj.Param(0.0), "c": dj.Param(5.0)}),
    ],
)
def test_only_what_depends_on_a_ridge_has_no_band(gain, starts):
    model = ramp(f"der(x) = ({gain}) * u\nhidden = c * x", **starts)
    found = dj.smooth(model, dj.fit(model, line(2)), line(2))
    np.testing.assert_allclose(found["x"].std, SLOPE_ERROR * T, rtol=1e-4, atol=1e-12)
    assert np.isinf(found["hidden"].std[1:]).all() and found["hidden"].std[0] == 0


def test_a_gain_that_was_never_excited_opens_the_forecast_alone():
    model = ramp("der(x) = b + g * u", b=dj.Param(1.0), g=dj.Param(0.0))
    result = dj.fit(model, line(2).replace(u=0 * T))
    std = dj.simulate(model, result, dj.Data(T, None, 1.0 * (T[19] < T)))["x"].std
    np.testing.assert_allclose(std[:21], SLOPE_ERROR * T[:21], rtol=1e-8)
    assert np.isinf(std[21:]).all()


def test_a_noise_level_with_no_effect_opens_the_band_that_it_sets():
    model = dj.Model.from_equations(
        "der(x) = b * u\nder(z) = -z + s * w",
        params=positive(b=1.0, s=1.0),
        inputs=["u"],
        noise=["w"],
        outputs={"y": "x"},
        output_std=0.1,
        initial=dj.Known({}),
    )
    found = dj.smooth(model, dj.fit(model, line(2)), line(2))
    assert np.isinf(found["z"].std[1:]).all()
    np.testing.assert_allclose(found["x"].std, SLOPE_ERROR * T, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_band_of_a_parameter_at_a_bound_ends_where_its_profile_does(sign):
    offset = dj.Param(sign, **{"lower" if sign > 0 else "upper": 0})
    model = ramp("der(x) = b * u\nz = d * u", "x + z", b=dj.Param(1.0), d=offset)
    data = line(2, offset=-0.05 * sign)
    result = dj.fit(model, data)
    assert result.at_bound == ("d",)
    # The profile is the parabola of the regression with a free offset, which peaks out of bounds.
    (_, free), cov = np.polyfit(T, np.ravel(data.y), 1, w=np.full(len(T), 10), cov="unscaled")
    end = np.sqrt(free**2 + 1.959964**2 * cov[1, 1]) - abs(free)
    np.testing.assert_allclose(1.959964 * dj.smooth(model, result, data)["z"].std, end, rtol=1e-5)


def test_a_noise_level_of_zero_leaves_the_band_that_the_data_allow():
    model = dj.Model.from_equations(
        "der(x) = s * w",
        params=positive(s=0.1),
        noise=["w"],
        outputs=["x"],
        output_std=0.1,
        initial=dj.Known({}),
    )
    data = dj.Data(T, y := 0.1 * np.random.default_rng(1).normal(size=len(T)))
    result = dj.fit(model, data)
    assert result.at_bound == ("s",)
    # The curvature of the likelihood at zero gives the deviation of s. If s were that large, the
    # error of the estimate 0 would have the mean and the variance of the joint Gaussian.
    walk = np.minimum(T, T[:, None])
    K = walk / (np.trace(walk) / 0.1**2 - y @ walk @ y / 0.1**4)
    gain = K @ np.linalg.inv(K + 0.1**2 * np.eye(len(T)))
    expected = np.sqrt(np.diag(K - gain @ K) + (gain @ y) ** 2)
    np.testing.assert_allclose(dj.smooth(model, result, data)["x"].std, expected, 1e-2, 1e-9)


def test_each_experiment_has_the_uncertainty_of_its_own_value():
    model = ramp("der(x) = b * u", b=dj.Param(1.0, per_experiment=True))
    data = [line(2), line(3, seed=1).replace(u=np.full(len(T), 2.0), y_var=np.full(len(T), 0.03))]
    result = dj.fit(model, data)
    for found, factor in zip(dj.smooth(model, result, data), (1, 2), strict=True):
        np.testing.assert_allclose(found["x"].std, factor * SLOPE_ERROR * T, rtol=1e-7)
    with pytest.raises(dj.ModelError, match="pass all the experiments"):
        dj.smooth(model, result, data[0])


def test_a_fit_with_no_covariance_or_of_another_model_is_refused(result):
    with pytest.raises(dj.ModelError, match="did not converge.*pass result.params"):
        dj.smooth(ou(), dj.fit(ou(), result.data, max_steps=1), result.data)
    with pytest.raises(dj.ModelError, match="no estimate of 'r'"):
        dj.smooth(ou(), dj.fit(ou().fix(r=0.15), result.data), result.data)


def test_a_fit_with_no_unknowns_adds_nothing():
    model = ramp("der(x) = 2 * u")
    assert not np.any(dj.smooth(model, dj.fit(model, line(2)), line(2)).std)


@pytest.mark.slow
def test_batches_and_traces():
    model, records = ramp("der(x) = b * u", b=dj.Param(1.0)), [line(2), line(3, seed=1)]
    batch, stacked = dj.fit_each(model, records), jax.tree.map(lambda *x: np.stack(x), *records)

    def smooth(fit, data):
        return dj.smooth(model, fit, data)["x"][1:]

    want = [np.outer(batch.params["b"], T), [SLOPE_ERROR * T] * 2]
    for found in (
        smooth(batch, stacked),
        jax.jit(smooth)(batch, stacked),
        jax.jit(jax.vmap(lambda data: smooth(dj.fit(model, data), data)))(stacked),
        np.swapaxes([each["x"][1:] for each in dj.smooth(model, batch, records)], 0, 1),
        np.swapaxes([jax.jit(smooth)(each, each.data) for each in batch], 0, 1),
    ):
        np.testing.assert_allclose(found, want, rtol=1e-6, atol=1e-12)
    with pytest.raises(dj.DataError, match="batch of 2 fits"):
        dj.smooth(model, batch, records[0])

    records[1] = records[1].replace(y=np.full(len(T), np.nan))
    with pytest.warns(UserWarning, match="fits 1 did not converge"):
        good, bad = dj.smooth(model, dj.fit_each(model, records), records)
    assert np.isnan(bad.std).all() and np.isfinite(good.std).all()


@pytest.mark.slow
def test_a_nonlinear_band_and_the_fits_own_filter():
    """`x = 1 / (1 + k t)`. One long step per sample shows in the means."""
    model = dj.Model.from_equations(
        "der(x) = -k * x^2",
        params=positive(k=1.0),
        outputs=["x"],
        output_std=0.01,
        initial=dj.Known({"x": 1}),
    )
    data = dj.Data(T, 1 / (1 + 3 * T) + 0.01 * np.random.default_rng(0).normal(size=len(T)))
    result = dj.fit(model, data, method=dj.EKF(substeps=1))
    k, coarse = result.params["k"], dj.smooth(model, result.params, data, method=dj.EKF(substeps=1))
    np.testing.assert_allclose(dj.smooth(model, result, data).mean, coarse.mean, rtol=1e-12)
    fine = dj.smooth(model, result, data, method=dj.EKF())["x"]
    assert np.abs(fine.mean - coarse["x"].mean).max() > 1e-6
    np.testing.assert_allclose(fine.std, T / (1 + k * T) ** 2 * result.std_errors["k"], rtol=1e-3)
