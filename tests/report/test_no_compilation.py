"""Reports on a small linear fit start at once: they compile nothing and skip slow imports."""

import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
import scipy.stats

import daejax as dj
from daejax import cli
from daejax.report.kolmogorov import kolmogorov_tail
from daejax.report.plots.response_bands import views
from tests.frequency_models import cell_fit
from tests.models import ou_data

matplotlib.use("agg")
import matplotlib.pyplot as plt  # noqa: E402

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL = Path(__file__).parents[1] / "fixtures" / "model-1.toml"


@pytest.fixture(autouse=True)
def nothing_compiled_yet():
    """A program that an earlier test compiled would not be counted."""
    jax.clear_caches()
    yield
    plt.close("all")


@pytest.mark.parametrize("domain", ["time", "spectra", "sweep"])
def test_diagnose_and_every_plot(domain, compilations):
    data = ou_data(0, 64)
    data = dj.FrequencyData.from_time(data) if domain == "spectra" else data
    result = cell_fit() if domain == "sweep" else dj.fit(dj.load_model(MODEL), data)
    for each in (result, dj.diagnose(result)):
        assert str(each) and each.plot().axes
    assert result.plot_bode().axes and result.plot_nyquist().axes
    if domain == "time":
        assert dj.smooth(result.model, result, data).plot().axes
        held = dj.fit(result.model.fix(s=0.4, r=0.15, b=1.3), data)
        assert dj.profile(held, "a").plot().axes
    assert compilations == []


def test_the_command(tmp_path, monkeypatch, compilations):
    monkeypatch.chdir(tmp_path)
    model, data = str(EXAMPLES / "house.toml"), str(EXAMPLES / "house.csv")
    assert cli.run(["fit", model, data, "--save", "f.json", "--diagnose", "--plot", "f.png"]) == 0
    assert cli.run(["smooth", "f.json", data, "--parameter-uncertainty", "--plot", "s.png"]) == 0
    assert cli.run(["smooth", "f.json", data]) == 0
    sweep = [str(EXAMPLES / name) for name in ("cell.toml", "cell.csv")]
    assert cli.run(["fit", *sweep, "--diagnose", "--plot", "c.png"]) == 0
    assert compilations == []


def test_compiled_response_bands_are_the_same(request):
    ((want, _),) = views(cell_fit())
    request.getfixturevalue("compiled")
    ((found, _),) = views(cell_fit())
    np.testing.assert_allclose(found.covariance, want.covariance, rtol=1e-8, atol=1e-15)


def test_diagnose_does_not_import_scipy_stats():
    code = """
import sys, numpy as np
from daejax.report.whiteness_tests import cumulated_periodogram
cumulated_periodogram(np.sin(np.arange(50.0) ** 2))
assert "scipy.stats" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("n", [1, 2, 3, 10, 57, 140, 141, 1000, 5000, 5001, 100_000])
def test_kolmogorovs_distribution_is_scipys(n):
    """Above 140 samples SciPy itself approximates, to five digits."""
    distances = np.append(np.linspace(0.05, 3, 25) / np.sqrt(n), [0, 0.5 / n, 1 / n, 0.5, 1])
    found = [kolmogorov_tail(each, n) for each in distances]
    want = scipy.stats.kstwo.sf(distances, n)
    np.testing.assert_allclose(found, want, rtol=1e-8 if n <= 140 else 1e-4, atol=1e-300)
