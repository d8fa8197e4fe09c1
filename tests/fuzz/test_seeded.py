"""A parser reads a file or raises an error of ours. `python -m tests.fuzz` is the long version."""

import json
import random

import pytest

from tests.fuzz.targets import FIXTURES, TARGETS, saved_fits

COUNTS = {"equations": 300, "toml": 300, "modelica": 150, "library": 40, "fits": 300}


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_files_are_read_or_refused(name, tmp_path):
    target, rng = TARGETS[name], random.Random(0)
    seeds = target.seeds()
    damaged = (target.mutate(rng, rng.choice(seeds)) for _ in range(COUNTS.get(name, 100)))
    assert {target.accepts(content, tmp_path) for content in damaged} == {True, False}


@pytest.mark.parametrize("name", ["equations", "toml", "modelica", "library", "fits"])
def test_the_files_that_fuzzing_starts_from_are_sound(name, tmp_path):
    assert all(TARGETS[name].accepts(content, tmp_path) for content in TARGETS[name].seeds())


CONFOUNDED = {"roles": ["tangled"] * 4, "null": [[1.0, 0, 0, 0]] * 4}


@pytest.mark.parametrize(
    ("numbers", "is_read"),
    [
        ({"starts": 2}, False),
        ({"observations": -1}, False),
        ({"observations": 0}, True),
        ({"estimate": [1e308] * 4}, True),
        ({"inverse": [[1e308] * 4, *[[1e-320] * 4] * 3]}, True),
        (CONFOUNDED | {"null": [["nan"] * 4] * 4}, True),
        (CONFOUNDED | {"estimate": [1e-320, "inf", 1, 1]}, True),
    ],
)
def test_a_saved_fit_with_odd_numbers_is_refused_or_can_be_shown(numbers, is_read, tmp_path):
    document = json.loads(saved_fits()[1])
    document["numbers"] |= numbers
    assert TARGETS["fits"].accepts(json.dumps(document).encode(), tmp_path) == is_read


@pytest.mark.parametrize(
    ("flagged", "outliers", "observations", "is_read"),
    [(2, None, 24, False), (10**400, 0.05, 24, False), (-1, 0.05, 24, False), (0, 0.05, 0, True)],
    ids=["no outliers", "too many", "negative", "no observations"],
)
def test_the_flagged_are_some_of_the_observations(
    flagged, outliers, observations, is_read, tmp_path
):
    document = json.loads((FIXTURES / "fit-2-outliers.json").read_bytes()) | {"flagged": flagged}
    document["options"]["outliers"], document["numbers"]["observations"] = outliers, observations
    assert TARGETS["fits"].accepts(json.dumps(document).encode(), tmp_path) == is_read


def test_half_a_surrogate_pair_is_no_name(tmp_path):
    document = json.loads(saved_fits()[1])
    document["unknowns"][0]["name"] = "\ud800"
    assert not TARGETS["fits"].accepts(json.dumps(document).encode(), tmp_path)
