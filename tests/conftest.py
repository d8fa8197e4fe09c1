from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of real records, which belong to others and are not in the repository."""
    if not REAL_DATA.is_dir():
        pytest.skip("the optional real records are not in ../shared/data")
    return REAL_DATA
