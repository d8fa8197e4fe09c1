import json
from pathlib import Path

import numpy as np
import pytest

import daejax as dj
from tests.models import ou, ou_data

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
