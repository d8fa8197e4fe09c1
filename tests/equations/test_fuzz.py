"""Whatever the text, the outcome is a model or a `ModelError`."""

import random
import re
from collections import Counter

import pytest

import daejax as dj
from daejax.equations.toml import load_model
from tests.equations.responses import EXAMPLES

pytestmark = pytest.mark.filterwarnings("error")

PIECES = [
    *"()[]{}=+-*/^,.;#'\"\\<>\n\t\0 é²",
    "der",
    "der(",
    "t",
    "if",
    "else",
    "not",
    "0",
    "1e308",
]
PIECES += ["nan", "inf", "true", "[]", "{}", '""', "[[1]]", "{ value = 1 }", "1979-05-27", "-1"]


def mutations(text, count):
    """Copies of a text in which a few words or signs are replaced, added or removed."""
    rng, words = random.Random(0), re.findall(r'"\w+"|\d[\w.]*|\w+|\s+|.', text)
    for _ in range(count):
        changed = list(words)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(changed))
            changed[at : at + rng.randint(0, 2)] = [rng.choice(rng.choice([PIECES, words, [""]]))]
        yield "".join(changed)


def assert_built_or_refused(build, texts):
    outcomes = Counter()
    for text in texts:
        try:
            build(text)
        except dj.ModelError:
            outcomes["refused"] += 1
        except Exception as error:
            error.add_note(repr(text))
            raise
        else:
            outcomes["built"] += 1
    assert outcomes["built"] and outcomes["refused"]


def test_damaged_equations():
    def build(text):
        params = {"a": dj.Param(2.0), "b": [1.0, 0.0]}
        dj.Model.from_equations(text, params=params, inputs=["u"], noise=["w"], outputs=["x"])

    text = "a*der(der(x)) = -sqrt(b[0])*x + z/2 + w\nz = u - der(x)*a^2 + 1\n"
    assert_built_or_refused(build, mutations(text, 400))


def test_damaged_model_files(tmp_path):
    def build(text):
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        load_model(tmp_path / "model.toml")

    text = (EXAMPLES / "house.toml").read_text(encoding="utf-8").partition("W.\n")[2]
    assert_built_or_refused(build, mutations(text, 300))
