"""The filter for gross errors, against a scalar one written by hand."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import daejax as dj
from daejax import cli
from daejax.engines.gross_errors import plausible
from daejax.engines.options import Options
from daejax.inference.select_engine import for_filter

RANDOM, COUNT, SHARE = np.random.default_rng(0), 150, 0.03
T, SPOILED = 0.2 * np.arange(COUNT), [0, 40, 41, 90, 149]
TRUE = {"a": 0.5, "s": 0.4, "r": 0.05}


def model_of(initial, text="der(x) = a * (20 - x) + s * w"):
    params = {name: dj.Param(value, lower=0) for name, value in TRUE.items()}
    return dj.Model.from_equations(
        text, params=params, noise=["w"], outputs=["x"], output_std="r", initial=initial
    )


def record():
    x = [20.3]
    for step in RANDOM.normal(size=COUNT - 1):
        x.append(20 + np.exp(-0.1) * (x[-1] - 20) + 0.4 * np.sqrt(1 - np.exp(-0.2)) * step)
    y = x + 0.05 * RANDOM.normal(size=COUNT)
    y[SPOILED] += [979, 3, -4, 1.5, -2]
    y[[7, 100]] = np.nan
    return y


Y = record()
DATA = dj.Data(T, Y)


def by_hand(a, s, r, mean=20.0, variance=0.25):
    """The log-likelihood, the probabilities of outliers, and the smoothed means and deviations."""
    median, decay = np.nanmedian(Y), np.exp(-0.2 * a)
    gross = SHARE * scipy.stats.cauchy.pdf(Y, median, 1.4826 * np.nanmedian(abs(Y - median)))
    total, doubts, moments = 0.0, np.full(COUNT, np.nan), []
    for k, y in enumerate(Y):
        before = mean, variance
        if not np.isnan(y):
            sound = (1 - SHARE) * scipy.stats.norm.pdf(y, mean, np.sqrt(variance + r**2))
            total, g = total + np.log(sound + gross[k]), sound / (sound + gross[k])
            gain, doubts[k] = variance / (variance + r**2), 1 - g
            step = gain * (y - mean)
            mean, variance = mean + g * step, variance * (1 - g * gain) + g * (1 - g) * step**2
        moments.append((*before, mean, variance))
        mean = 20 + decay * (mean - 20)
        variance = decay**2 * variance + s**2 * (1 - decay**2) / (2 * a)
    smoothed = [moments[-1][2:]]
    for (*_, mean, variance), (ahead, spread, *_) in zip(
        moments[-2::-1], moments[::-1], strict=False
    ):
        gain, (later, left) = variance * decay / spread, smoothed[-1]
        smoothed.append((mean + gain * (later - ahead), variance + gain**2 * (left - spread)))
    means, variances = np.array(smoothed[::-1]).T
    return total, doubts, means, np.sqrt(variances)


KNOWN = dj.Known({"x": 20.0}, std=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["", "\nloss = x^2"])
def test_the_likelihood_and_the_estimates_are_those_by_hand(extra):
    model = model_of(KNOWN, "der(x) = a * (20 - x) + s * w" + extra)
    total, doubts, means, stds = by_hand(**TRUE)
    found = dj.smooth(model, {}, DATA, outliers=SHARE)
    assert_allclose(found.outlier_probability[:, 0], doubts, atol=1e-9)
    assert np.flatnonzero(doubts > 0.5).tolist() == SPOILED
    assert_allclose(found["x"].mean, means, rtol=1e-10)
    assert_allclose(found["x"].std, stds, rtol=1e-8)
    if extra:
        return assert_allclose(found["loss"].mean, means**2, rtol=1e-10)
    between = dj.simulate(model, {}, DATA, at=[0.1, 50.0], outliers=SHARE)
    assert_allclose(between.outlier_probability[:, 0], doubts, atol=1e-9)
    function = jax.value_and_grad(
        lambda r, data: dj.log_likelihood(model, {"r": r}, data, outliers=SHARE)
    )
    value, slope = jax.jit(function)(0.05, DATA)
    up, down = (by_hand(0.5, 0.4, 0.05 + step)[0] for step in (1e-6, -1e-6))
    assert value == pytest.approx(total, rel=1e-10)
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_a_fit_from_far_away_finds_the_maximum_and_counts_marks_and_saves_the_outliers(tmp_path):
    def cost(v):
        a, s, r = np.exp(v[:3])
        return -by_hand(a, s, r, v[3], s**2 * (1 - np.exp(-0.4 * a)) / (2 * a))[0]

    best = scipy.optimize.minimize(cost, [*np.log(list(TRUE.values())), 20.3], tol=1e-10)
    model, start = model_of(dj.Estimated()), {"a": 5.0, "s": 0.004, "r": 0.0005}
    result = dj.fit(model, DATA, outliers=SHARE, start=start)
    assert result.converged and result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert "Outliers 5 of 148" in result.summary()
    assert np.isnan(dj.diagnose(result).innovations[SPOILED]).all()
    panel = result.plot().axes[0]
    marked = [line.get_xdata() for line in panel.lines if line.get_label().startswith("outlier")]
    assert sorted(np.concatenate(marked)) == list(T[SPOILED]) and panel.get_ylim()[1] < 30

    result.save(tmp_path / "fit.json")
    loaded = dj.load_fit(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 2
    assert loaded.summary() == result.summary()
    assert dj.filter(loaded.model, loaded, DATA).outlier_probability[40, 0] > 0.99
    each = dj.fit_each(model, [DATA, DATA], outliers=SHARE, start=start)
    assert_allclose(each.log_likelihood, -best.fun, atol=1e-6)
    with pytest.raises(dj.ModelError, match="differ in outliers"):
        dj.compare({"robust": result, "plain": dj.fit(model, DATA)})


@pytest.mark.slow
def test_the_command_passes_outliers_on_to_the_estimates(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"t": T, "x": Y}).to_csv("record.csv", index=False)
    (tmp_path / "model.toml").write_text(
        'equations = "der(x) = a * (20 - x) + s * w"\nnoise = ["w"]\noutputs = ["x"]\n'
        "output_std = 0.05\n[params]\na = { value = 0.5, lower = 0 }\ns = 0.4\n"
    )
    flags = "--time t --outliers 0.03 --save fit.json"
    assert cli.run(f"fit model.toml record.csv {flags}".split()) == 0
    assert "Outliers 5 of 148" in capsys.readouterr().out
    assert cli.run(["smooth", "fit.json", "record.csv"]) == 0
    assert float(capsys.readouterr().out.splitlines()[1].split(",")[1]) < 22


def test_gross_errors_are_implausible_also_at_the_ends_and_beside_gaps():
    seen = ~np.isnan(Y[:, None])
    assert np.flatnonzero(seen & ~plausible(np.nan_to_num(Y)[:, None], seen)).tolist() == SPOILED


@pytest.mark.parametrize(
    ("initial", "data", "options", "message"),
    [
        (KNOWN, DATA, dict(outliers=2), "below 0.5"),
        (KNOWN, DATA, dict(outliers=0.02, huber=2), "Give one of them"),
        (KNOWN, DATA, dict(outliers=0.02, method=dj.Kalman("steady")), "Leave the form out"),
        (dj.Diffuse(), DATA, dict(outliers=0.02), r"Use outliers with dj.Estimated\(\)"),
        (KNOWN, dj.FrequencyData.from_time(dj.Data(T, T)), dict(outliers=0.02), "samples in time"),
    ],
)
def test_what_the_filter_cannot_do_is_refused(initial, data, options, message):
    with pytest.raises(dj.ModelError, match=message):
        dj.log_likelihood(model_of(initial), {}, data, **options)


@pytest.mark.parametrize("more", ["", "loss = a * x^2"])
def test_many_fits_of_spectra_are_refused_too(more):
    model = model_of(KNOWN, f"der(x) = a * (20 - x) + s * w\n{more}")
    with pytest.raises(dj.ModelError, match="samples in time"):
        dj.fit_each(model, [dj.FrequencyData.from_time(dj.Data(T, T))], outliers=0.02)


def test_a_model_with_derived_variables_is_built_once_for_its_parameters():
    model = model_of(KNOWN, "der(x) = a * (20 - x) + s * w\nloss = a * x^2")
    options = Options(None, outliers=SHARE)
    first = for_filter(model, options, [])
    assert first.nonlinear is not None and for_filter(model, options, []) is first
    assert for_filter(model.fix(a=2.0), options, []).params["a"] == 2
