import re

import jax.numpy as jnp
import numpy as np
import pytest

import daejax as dj
from tests.models import HOUSE_START, armadillo, house

BEST = 331.057569


def test_armadillo(real_data):
    result = dj.fit(house(), armadillo(real_data))
    estimates = [0.01759349, 0.001984242, 169.5971, 18.94635, 0.521344, 0.0343250, 26.59454]
    errors = [8.979e-4, 7.062e-5, 7.505, 0.7471, 0.04605, 2.187e-3, 0.1277]
    assert result.converged and result.status == "converged" and not result.unidentified
    assert result.log_likelihood == pytest.approx(BEST, abs=1e-6)
    np.testing.assert_allclose(list(result.params.values()), estimates, rtol=2e-6)
    np.testing.assert_allclose(list(result.std_errors.values()), errors, rtol=4e-4)


@pytest.mark.slow
def test_armadillo_from_starts_ten_times_off(real_data):
    random, data = np.random.default_rng(0), armadillo(real_data)
    starts = [
        {k: v * 10 ** random.uniform(-1, 1) for k, v in HOUSE_START.items()} for _ in range(20)
    ]
    reached = [dj.fit(house(), data, start=start).log_likelihood for start in starts]
    assert np.isclose(reached, BEST, rtol=0, atol=1e-6).sum() >= 18


@pytest.mark.parametrize("name", HOUSE_START)
@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_armadillo_from_a_start_a_thousand_times_off(real_data, name, factor):
    result = dj.fit(house(), armadillo(real_data), start={name: factor * HOUSE_START[name]})
    assert result.log_likelihood == pytest.approx(BEST, abs=1e-6) or not result.converged


def test_nile_and_its_published_diagnostics():
    from statsmodels.datasets import nile

    def level(p):
        return dj.LinearDAE(F=0.0, J=jnp.sqrt(p["q"]), H=1.0, R=p["r"], initial=dj.Diffuse())

    table = nile.load().data
    model = dj.Model(level, {"r": dj.Param(1.0, lower=0), "q": dj.Param(1.0, lower=0)})
    result = dj.fit(model, dj.Data(table["year"], table["volume"]))
    assert result.params == pytest.approx({"r": 15098.5, "q": 1469.2}, abs=0.05)
    assert result.log_likelihood == pytest.approx(-632.5456, abs=5e-5)
    found = dj.diagnose(result, lags=9)
    figures = (
        found.ljung_box["y0"].statistic,
        found.normality["y0"].statistic,
        found.skewness["y0"],
        found.kurtosis["y0"],
    )
    assert figures == pytest.approx((8.84, 0.05, -0.03, 3.09), abs=0.005)
    assert found.passed and "nothing that the model misses" in found.verdict


def test_theophylline_for_all_twelve_subjects(real_data):
    def system(p):
        ke, ka, clearance = jnp.exp(p["logs"])
        return dj.LinearDAE(
            F=jnp.array([[-ka, 0], [ka, -ke]]), H=jnp.array([0, ke / clearance]), R=p["r"] ** 2,
            initial=dj.Known(jnp.array([p["dose"], 0])),
        )  # fmt: skip

    model = dj.Model(
        system, {"logs": dj.Param([-2.5, 0.5, -3.0]), "r": dj.Param(1.0, lower=0), "dose": 1.0}
    )
    table = np.loadtxt(real_data / "theoph" / "Theoph.csv", delimiter=",", skiprows=1).reshape(
        12, 11, 6
    )
    subjects = [dj.Data(rows[:, 4], rows[:, 5], constants={"dose": rows[0, 3]}) for rows in table]
    results = dj.fit_each(model, subjects)
    text = (real_data / "theoph" / "SOURCE.md").read_text()
    published = np.array(re.findall(r"^\|\d+\|(.+)\|(.+)\|(.+)\|$", text, re.MULTILINE), float)
    assert results.converged.all()
    np.testing.assert_allclose(results.params["logs"][0], [-2.91961, 0.57516, -3.91586], atol=1e-5)
    np.testing.assert_allclose(results.params["logs"], published, atol=0.005)


@pytest.mark.slow
def test_bfgs_goes_on_after_a_failed_line_search(real_data):
    """From here `jax.scipy` ends on a point with no sensor noise, and reports another's value."""
    start = dict(ke=1.7909396718478328, ka=67.16044547766344, Cl=0.10680783067437834)
    drug = dj.Model.from_equations(
        "der(gut) = -ka * gut\nder(body) = ka * gut - ke * body",
        params={k: dj.Param(v, lower=0) for k, v in (start | {"r": 8.279159394670351}).items()},
        outputs={"conc": "body * ke / Cl"},
        output_std="r",
        initial=dj.Known({"gut": 4.02}),
    )
    path = real_data / "theoph" / "Theoph.csv"
    data = dj.read_data(path, time="Time", outputs=["conc"], where={"Subject": 1})
    result = dj.fit(drug, data, optimizer="bfgs")
    assert result.converged
    rates = sorted([result.params["ke"], result.params["ka"]])
    np.testing.assert_allclose(np.log(rates), [-2.91961, 0.57516], atol=1e-4)
