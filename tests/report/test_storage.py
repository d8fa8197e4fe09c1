import json
from pathlib import Path

import numpy as np
import pytest

import daejax as dj
from daejax.failure import Failure
from daejax.frontends.serialize import describe
from daejax.frontends.toml import data_options
from daejax.numerics.optimize.flat_directions import Identifiability
from daejax.numerics.optimize.minimize import Status
from daejax.report import saved_format
from daejax.report.storage import save_fit
from tests.models import ou, ou_data
from tests.report.saved_fits import cases, records

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture(scope="module")
def result():
    return dj.fit(ou(), ou_data(0))


def test_a_fit_comes_back_whole(result, tmp_path):
    result.save(path := tmp_path / "fit.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = dj.load_fit(path)
    assert loaded.summary() == result.summary() and loaded.params == result.params
    np.testing.assert_array_equal(loaded.covariance, result.covariance)
    with pytest.raises(dj.ModelError, match="model=..."):
        dj.diagnose(loaded)
    with pytest.raises(dj.DataError, match="not the data that were fitted"):
        dj.load_fit(path, data=ou_data(1))
    whole = dj.load_fit(path, model=ou(), data=ou_data(0))
    assert dj.profile(whole, "a").interval == dj.profile(result, "a").interval


def test_a_failed_fit_comes_back_with_its_status(tmp_path):
    failed = dj.fit(ou(), ou_data(0).replace(y=np.full(200, 1e200)))
    failed.save(tmp_path / "fit.json")
    loaded = dj.load_fit(tmp_path / "fit.json")
    assert (loaded.status, loaded.log_likelihood) == (failed.status, -np.inf)


def test_a_fit_of_format_1_opens_and_carries_its_model():
    loaded = dj.load_fit(FIXTURES / "fit-1.json")
    plain = dj.fit(ou(), ou_data(0))
    assert loaded.params == pytest.approx(plain.params, rel=1e-6)
    assert loaded.std_errors == pytest.approx(plain.std_errors, rel=1e-5)
    assert loaded.converged and loaded.bic == pytest.approx(plain.bic)
    for model in (loaded.model, dj.load_model(FIXTURES / "model-1.toml")):
        assert dj.log_likelihood(model, loaded.params, ou_data(0)) == pytest.approx(
            plain.log_likelihood
        )


@pytest.mark.parametrize("name", ["linear", "nonlinear", "frequency", "batched"])
def test_the_fits_of_the_first_release_open_whole(name, tmp_path):
    """Saved again, they lose nothing; and their models give the likelihood that was stored."""
    path, (_, data, options) = FIXTURES / f"fit-1-{name}.json", cases()[name]
    loaded = dj.load_fit(path, data=data)
    loaded.save(tmp_path / "again.json")
    stored, again = (json.loads(each.read_text()) for each in (path, tmp_path / "again.json"))
    for key in ("unknowns", "fault_time", "errors", "params"):
        assert again[key] == stored[key]
    for key in ("numbers", "options"):
        assert again[key].items() >= stored[key].items()
    if name == "batched":
        assert loaded.converged.tolist() == [True, True, False] and "overflow" in loaded.status[2]
        loaded, data = loaded[1], data[1]
    assert loaded.converged and loaded.unidentified == (("b", "c") if name == "linear" else ())
    value = dj.log_likelihood(loaded.model, loaded.params, data, **options)
    assert value == pytest.approx(loaded.log_likelihood, abs=1e-4 if name == "nonlinear" else 1e-9)


SECOND_RELEASE = {
    "outliers": {"a": 1.00595, "r": 0.0409939},
    "population": {"a": 1.03993, "r": 0.050092, "sd(a)": 0.397603},
    "instruments": {"a": 0.971506, "lag": 0.3431, "r": 0.0589228},
    "modelica": {"tau": 1.03499},
    "constraint": {"g": 4.06856},
}


@pytest.mark.parametrize("name", SECOND_RELEASE)
def test_the_fits_of_the_second_release_open_whole(name, tmp_path):
    loaded = dj.load_fit(path := FIXTURES / f"fit-2-{name}.json")
    assert loaded.converged and loaded.params == pytest.approx(SECOND_RELEASE[name], rel=1e-5)
    assert ("Outliers 2 of 24" in loaded.summary()) == (name == "outliers")
    if name == "population":
        assert loaded.individual["a"] == pytest.approx([0.6, 0.9, 1.2, 1.7], rel=0.06)
    loaded.save(tmp_path / "again.json")
    stored, again = (json.loads(each.read_text()) for each in (path, tmp_path / "again.json"))
    assert again == stored and stored["version"] == 2


@pytest.mark.parametrize(
    "name",
    [
        "instruments",
        "modelica",
        "population",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("outliers", "constraint")),
    ],
)
def test_the_models_of_the_second_release_give_the_stored_likelihood(name):
    loaded = dj.load_fit(FIXTURES / f"fit-2-{name}.json", data=(data := records()[name]))
    value = dj.log_likelihood(loaded.model, loaded.params, data, outliers=loaded.options.outliers)
    assert value == pytest.approx(loaded.log_likelihood, abs=1e-4 if name == "constraint" else 1e-7)


def test_a_model_file_of_the_second_release_opens():
    path = FIXTURES / "model-2-instruments.toml"
    model, saved = dj.load_model(path), dj.load_fit(FIXTURES / "fit-2-instruments.json")
    assert describe(model) == describe(saved.model)
    assert model.declarations["a"].random.value == 0.3
    assert data_options(path) == {"time": "t", "hold": ["zoh", "impulse"], "max_bytes": 1e6}


def test_a_model_file_of_the_second_release_opens_its_modelica_model():
    pytest.importorskip("pymoca")
    model = dj.load_model(FIXTURES / "model-2-modelica.toml")
    assert describe(model) == describe(dj.load_fit(FIXTURES / "fit-2-modelica.json").model)


@pytest.mark.parametrize(
    ("hold", "version"), [("cubic", 1), ("impulse", 2), (["foh"], 2), ({"u": "foh"}, 2)]
)
def test_a_hold_that_the_first_release_lacks_raises_the_version(hold, version, tmp_path):
    save_fit(dj.load_fit(FIXTURES / "fit-1.json"), path := tmp_path / "fit.json", {"hold": hold})
    assert json.loads(path.read_text())["version"] == version


def test_every_code_has_a_word_in_the_saved_format():
    assert set(saved_format.ROLES.values()) == set(Identifiability)
    assert set(saved_format.STATUSES.values()) == set(Status)
    assert set(saved_format.FAILURES.values()) == set(Failure)
    assert len(saved_format.FAILURES.keys() - saved_format.FAILURES_OF_VERSION_2) == 13


def test_other_files_are_told_from_a_saved_fit(tmp_path):
    text = (FIXTURES / "fit-1.json").read_text()
    for content, message in [
        (text[:200], "cut short"),
        ("[" * 10**5, "not a saved fit"),
        (text.replace('"version": 1', '"version": 99', 1), "Upgrade"),
    ]:
        (tmp_path / "fit.json").write_text(content)
        with pytest.raises(dj.DataError, match=message):
            dj.load_fit(tmp_path / "fit.json")
