"""Fits with random effects, and all that takes such a fit."""

import json
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import daejax as dj
from daejax import cli
from tests.fitting.two_processes import figures_of_two_processes
from tests.populations import (
    anova,
    anova_log_likelihood,
    level_fit,
    level_model,
    levels,
    positive,
    slopes_of,
)

Y, DATA = levels(3)
MU, R, SD = anova(Y)
# The share of a member's own mean in its most probable value.
WEIGHT = SD**2 / (SD**2 + R**2 / 3)
OWN = MU + WEIGHT * (Y.mean(axis=1) - MU)
UNMEASURED = dj.Data([0.0, 1.0], None)


def exact(p):
    return anova_log_likelihood(Y, p["mu"], p["r"], p["sd(mu)"])


def test_the_analysis_of_variance():
    result = level_fit()
    assert result.status == "converged" and result.labels == ["mu", "r", "sd(mu)"]
    np.testing.assert_allclose(list(result.params.values()), [MU, R, SD], rtol=1e-6)
    assert result.log_likelihood == pytest.approx(exact(result.params), abs=1e-10)
    hessian = slopes_of(lambda p: slopes_of(exact, p, 1e-4), result.params, 1e-4)
    np.testing.assert_allclose(result.hessian, -hessian, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(result.individual["mu"], OWN, rtol=1e-6)
    np.testing.assert_allclose(
        result.individual_std_errors["mu"], [SD * (1 - WEIGHT) ** 0.5] * 4, 1e-6
    )
    assert result.shrinkage["mu"] == pytest.approx(1 - OWN.std() / SD, abs=1e-6)
    half = scipy.stats.t.ppf(0.975, 3) * Y.mean(axis=1).std() / 2
    np.testing.assert_allclose(result.confidence_intervals()["mu"], [MU - half, MU + half], 1e-5)
    assert f"Shrinkage   mu {1 - OWN.std() / SD:.0%}" in result.summary()


def test_a_member_with_no_measurement_adds_nothing_and_is_typical():
    result = dj.fit(level_model(), [DATA[0], UNMEASURED, *DATA[1:]], start=level_fit().params)
    assert result.log_likelihood == pytest.approx(level_fit().log_likelihood, abs=1e-10)
    np.testing.assert_allclose(result.individual["mu"], np.insert(OWN, 1, MU), rtol=1e-6)
    assert result.individual_std_errors["mu"][1] == pytest.approx(SD, 1e-6)
    assert result.shrinkage["mu"] == pytest.approx(level_fit().shrinkage["mu"], abs=1e-6)
    np.testing.assert_allclose(
        *(r.confidence_intervals()["mu"] for r in (result, level_fit())), 1e-5
    )


def test_a_deviation_of_zero_leaves_the_band_that_the_data_allow():
    y, data = levels(1, spread=0.0)
    result = dj.fit(level_model(dj.Param(2.0, random=positive(0.5)), 0.4).fix(mu=2.0), data)
    assert result.at_bound == ("sd(mu)",)
    # The curvature of the likelihood at zero gives the deviation of sd(mu).
    information, offsets = 3 / 0.4**2, y.mean(axis=1) - 2
    spread = 1 / (information - (information * offsets) ** 2).sum()
    variance = 1 / (information + 1 / spread)
    own, anyone = dj.smooth(result.model, result, [data[0], UNMEASURED])
    expected = variance + (variance * information * offsets[0]) ** 2
    np.testing.assert_allclose(own["x"].std ** 2, expected, rtol=1e-3)
    np.testing.assert_allclose(anyone["x"].std ** 2, spread, rtol=1e-3)


def test_an_unidentified_deviation_leaves_the_band_of_a_new_member_open():
    # With one sample of each member, only r^2 + sd(mu)^2 is determined.
    y, data = levels(3, members=8, samples=1)
    result = dj.fit(level_model(), data)
    assert result.unidentified == ("r", "sd(mu)")
    anyone = dj.smooth(result.model, result, UNMEASURED)
    assert np.isinf(anyone.std).all()
    np.testing.assert_allclose(anyone.y_std**2, y.var() * (1 + 1 / 8), rtol=1e-4)


def test_estimates_and_diagnostics_use_each_members_values():
    result = level_fit()

    def own(p, row):
        weight = p["sd(mu)"] ** 2 / (p["sd(mu)"] ** 2 + p["r"] ** 2 / 3)
        return p["mu"] + weight * (Y[row].mean() - p["mu"])

    *found, new = dj.smooth(result.model, result, [DATA[2], DATA[0], UNMEASURED])
    for each, row in zip(found, (2, 0), strict=True):
        slopes = slopes_of(lambda p, row=row: own(p, row), result.params)
        std = np.sqrt(SD**2 * (1 - WEIGHT) + slopes @ result.covariance @ slopes)
        np.testing.assert_allclose([each["x"].mean[0], each["x"].std[0]], [OWN[row], std], 1e-5)
    std = np.hypot(SD, result.std_errors["mu"])
    np.testing.assert_allclose([new["x"].mean[0], new["x"].std[0]], [MU, std], 1e-5)
    assert dj.simulate(result.model, result.params, DATA[0])["x"].mean[0] == pytest.approx(MU)
    innovations = dj.diagnose(result).innovations.reshape(Y.shape)
    np.testing.assert_allclose(innovations, (Y - OWN[:, None]) / R, atol=1e-5)


def test_the_plot_shows_own_and_typical_curves():
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure = level_fit().plot(plt.subplots(1, 2)[1])
    for row, panel in enumerate(figure.axes):
        data, own, typical = (line.get_ydata() for line in panel.lines)
        np.testing.assert_allclose([*data, own[5], typical[5]], [*Y[row], OWN[row], MU], 1e-6)
    plt.close(figure)


def test_a_saved_fit_keeps_its_population(tmp_path):
    result, path = level_fit(), tmp_path / "fit.json"
    result.save(path)
    loaded = dj.load_fit(path, data=DATA)
    assert json.loads(path.read_text())["version"] == 2
    assert (loaded.summary(), repr(loaded.model)) == (result.summary(), repr(result.model))
    for name in ("individual", "individual_std_errors"):
        np.testing.assert_array_equal(getattr(loaded, name)["mu"], getattr(result, name)["mu"])
    with pytest.raises(dj.ModelError, match="random effects in 'mu', but the model in none"):
        dj.load_fit(path, model=level_model(dj.Param(1.0)))
    document = json.loads(path.read_text())
    for key in document["population"]:
        damaged = document | {"population": document["population"] | {key: [[1]]}}
        path.write_text(json.dumps(damaged))
        with pytest.raises(dj.DataError, match="damaged"):
            dj.load_fit(path)


def test_a_known_typical_value_stays_random(tmp_path):
    result = dj.fit(level_model().fix(mu=1.5, r=R), DATA)
    sd = np.sqrt(((Y.mean(axis=1) - 1.5) ** 2).mean() - R**2 / 3)
    assert result.params == {"sd(mu)": pytest.approx(sd, 1e-6)}
    result.save(tmp_path / "fit.json")
    assert repr(dj.load_fit(tmp_path / "fit.json").model) == repr(result.model)
    found = dj.smooth(result.model, result, DATA[1])["x"].mean[0]
    assert found == pytest.approx(result.individual["mu"][1])


def test_likelihood_ratio_and_compare():
    joint = dj.fit(level_model(dj.Param(1.0)), DATA)
    gain = exact(level_fit().params) - scipy.stats.norm(MU, Y.std()).logpdf(Y).sum()
    assert dj.likelihood_ratio(joint, level_fit())[:2] == (pytest.approx(2 * gain), 1)
    table = dj.compare({"joint": joint, "random": level_fit()})
    assert table["joint"].delta_aic == pytest.approx(2 * gain - 2)
    assert joint.individual == joint.shrinkage == {}
    with pytest.raises(dj.ModelError, match=r"no estimate of 'sd\(mu\)'"):
        dj.smooth(level_model(), joint, DATA)


def test_a_deviation_of_zero_is_a_bound():
    y = Y - 0.9 * Y.mean(axis=1, keepdims=True)
    result = dj.fit(level_model(), [dj.Data(np.arange(3), each) for each in y])
    assert result.converged and result.at_bound == ("sd(mu)",)
    np.testing.assert_allclose([result.params["mu"], result.params["r"]], [y.mean(), y.std()], 1e-6)
    assert result.std_errors["mu"] == pytest.approx(y.std() / np.sqrt(y.size), 1e-5)
    assert "Shrinkage   mu 100%" in result.summary()


@pytest.mark.slow
def test_priors_profiles_sandwich_and_a_ridge():
    deviation = positive(0.5, prior=dj.Normal(0.3, 0.1))
    model = level_model(dj.Param(1.0, random=deviation))
    result = dj.fit(model, DATA, prior=lambda p: -((p["mu"] * p["sd(mu)"]) ** 2))

    def posterior(p):
        prior = scipy.stats.norm(0.3, 0.1).logpdf(p["sd(mu)"]) - (p["mu"] * p["sd(mu)"]) ** 2
        return exact(p) + prior

    assert result.converged and -result.objective == pytest.approx(posterior(result.params))
    assert abs(slopes_of(posterior, result.params)).max() < 1e-4

    for end in dj.profile(level_fit(), "sd(mu)").interval:
        best = scipy.optimize.minimize_scalar(
            lambda r, end=end: -anova_log_likelihood(Y, MU, r, end), bounds=(0.01, 5)
        )
        assert 2 * (best.fun + level_fit().log_likelihood) == pytest.approx(3.841459, 1e-5)

    robust, inverse = dj.fit(level_model(), DATA, errors="sandwich"), level_fit().covariance
    scores = np.array(
        [
            slopes_of(lambda p, y=y: anova_log_likelihood(y[None], *p.values()), robust.params)
            for y in Y
        ]
    )
    np.testing.assert_allclose(robust.covariance, inverse @ scores.T @ scores @ inverse, 1e-4, 1e-8)

    ridge = dj.fit(level_model(positive(1.0, random=positive(0.5)), c=positive(1.0)), DATA)
    assert ridge.converged and ridge.unidentified == ("mu", "c")


@pytest.mark.slow
def test_a_fit_under_jit():
    result = jax.jit(lambda data: dj.fit(level_model(), data))(DATA)
    np.testing.assert_allclose(result.individual["mu"], OWN, rtol=1e-6)
    hessian = slopes_of(lambda p: slopes_of(exact, p, 1e-4), jax.device_get(result.params), 1e-4)
    np.testing.assert_allclose(result.hessian, -hessian, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("mu", "text"),
    [
        (lambda: dj.Param(1.0, per_experiment=True, random=1), "both random and per_experiment"),
        (lambda: dj.Param(1.0, random=-1), r"'sd\(mu\)' is -1.0, which no deviation"),
        (lambda: dj.Param(1.0, random=np.nan), "no deviation"),
        (lambda: dj.Param(1.0, random=dj.Param(1, lower=-1)), "lower bound of 'sd"),
        (lambda: dj.Param(1.0, random=dj.Param(-1.0)), "outside its bounds"),
        (lambda: dj.Param(1.0, random=[1, 2]), "one for each element"),
        (lambda: dj.Param(1.0, random=dj.Param(1, random=1)), "itself random"),
        (lambda: dj.Param(1.0, random=True), "it is a deviation"),
        (lambda: dj.Param(1.0, random="wide"), "real number"),
    ],
)
def test_a_bad_declaration_is_named(mu, text):
    with pytest.raises(dj.ModelError, match=text):
        level_model(mu())


def test_a_bad_call_is_named():
    model = level_model()
    for alone in (DATA[0], DATA[:1], [DATA[0], UNMEASURED]):
        with pytest.raises(dj.DataError, match="only one experiment"):
            dj.fit(model, alone)
    with pytest.raises(dj.DataError, match="only one experiment"):
        jax.jit(lambda data: dj.fit(model, data))(DATA[0])
    with pytest.raises(dj.ModelError, match="fit every experiment alone"):
        dj.fit_each(model, DATA)
    with pytest.raises(dj.ModelError, match="per_experiment in 'r'"):
        dj.fit(level_model(r=positive(1.0, per_experiment=True)), DATA)
    with pytest.raises(dj.DataError, match="draws it at random"):
        dj.fit(model.fix(mu=1.0), [each.replace(constants={"mu": 2.0}) for each in DATA])
    with pytest.raises(dj.ModelError, match=r"Did you mean 'sd\(mu\)'"):
        dj.log_likelihood(model, {"sd(m)": 1.0}, DATA)
    with pytest.raises(dj.ModelError, match="own response"):
        level_fit().plot_bode()
    params = {"mu": dj.Param(1.0, random=0.5), "r": 0.5}
    gain = dj.Model.from_equations(
        "x = mu * u", params=params, inputs=["u"], outputs=["x"], output_std="r"
    )
    with pytest.raises(dj.ModelError, match="differ in 'mu'"):
        dj.fit(gain, [each.replace(u=np.ones(3)) for each in DATA[:2]]).to_scipy()


def test_a_member_whose_search_fails_is_named(tmp_path):
    model = dj.Model.from_equations(
        "x = mu**2 / c",
        params={"mu": dj.Param(1.0, random=1.0), "c": 1.0},
        outputs=["x"],
        output_std=0.4,
    )
    data = [each.replace(constants={"c": 1.0 * (i != 2)}) for i, each in enumerate(DATA)]
    with pytest.warns(RuntimeWarning, match=r"experiment 2 \(counting from 0\).*division by zero"):
        assert dj.log_likelihood(model, {}, data) == -np.inf
    result = dj.fit(model, data)
    assert not result.converged and "experiment 2 (counting" in result.status
    assert "experiment 2" in " ".join(result.summary().split())
    assert np.isnan(result.individual["mu"]).tolist() == [False, False, True, False]
    result.save(tmp_path / "fit.json")
    assert dj.load_fit(tmp_path / "fit.json").status == result.status
    # At mu = 0 the gradient vanishes, on a minimum of the likelihood.
    high = [each.replace(y=np.full(3, 2.0)) for each in data[:2]]
    with pytest.warns(RuntimeWarning, match="experiments 0, 1 .* no maximum"):
        assert dj.log_likelihood(model, {"mu": 0.0}, high) == -np.inf


THEOPHYLLINE = """
equations = '''
der(gut) = -ka * gut + Dose
der(c) = ka * ke / Cl * gut - ke * c
'''
inputs = ["Dose"]
outputs = { conc = "c + 0 * Wt" }
output_std = "s"
initial = "known"

[params]
Wt = 70
ke = { value = 0.1, lower = 0 }
ka = { value = 1.0, lower = 0, random = { value = 0.3, lower = 0 } }
Cl = { value = 0.04, lower = 0, random = { value = 0.3 } }
s = { value = 1.0, lower = 0 }
"""


@pytest.mark.slow
def test_theophylline_from_the_shell(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = np.loadtxt(real_data / "theoph" / "Theoph.csv", delimiter=",", skiprows=1)[:, 1:]
    table[:, 2] *= table[:, 3] == 0
    np.savetxt("long.csv", table, delimiter=",", header="Subject,Wt,Dose,Time,conc", comments="")
    Path("model.toml").write_text(THEOPHYLLINE)
    flags = "--time Time --experiment Subject --hold Dose=impulse --constants Wt --save fit.json"
    assert cli.run(["fit", "model.toml", "long.csv", *flags.split()]) == 0
    assert "Population of 12" in capsys.readouterr().out
    result = dj.load_fit("fit.json")
    ke, ka, Cl, s, sd_ka, sd_Cl = result.params.values()
    assert result.log_likelihood == pytest.approx(-176.992, abs=5e-4)
    np.testing.assert_allclose(np.log([ke, ka, Cl]), [-2.4656, 0.4821, -3.2304], atol=1e-4)
    np.testing.assert_allclose([sd_ka, sd_Cl, s], [0.656, 0.167, 0.708], atol=1e-3)

    assert cli.run(["simulate", "fit.json", "long.csv", "--variables", "c"]) == 0
    found = [float(line.split(",")[2]) for line in capsys.readouterr().out.splitlines()[1:]]
    ka, Cl = (result.individual[name][:, None] for name in ("ka", "Cl"))
    dose, t = table[::11, 2:3], table[:, 3].reshape(12, 11)
    curves = dose * ke * ka * (np.exp(-ke * t) - np.exp(-ka * t)) / (Cl * (ka - ke))
    np.testing.assert_allclose(found, curves.ravel(), atol=1e-6)


WORKER = """
from tests.populations import level_model, levels

own = [levels(3)[1][:3], levels(3)[1][3:]][rank]
result = dj.fit(level_model(), own, devices=jax.devices())
value = dj.log_likelihood(result.model, result.params, own, devices=jax.devices())
figures = [value, result.std_errors["mu"], result.shrinkage["mu"], *result.individual["mu"]]
"""


@pytest.mark.slow
def test_two_processes_with_two_devices_each():
    value, error = anova_log_likelihood(Y, MU, R, SD), Y.mean(axis=1).std() / 2
    for figures, own in zip(figures_of_two_processes(WORKER), (OWN[:3], OWN[3:]), strict=True):
        expected = [value, error, 1 - OWN.std() / SD, *own]
        np.testing.assert_allclose(figures, expected, rtol=1e-5)
