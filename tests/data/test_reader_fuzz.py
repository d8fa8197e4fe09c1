import contextlib
import random

import numpy as np
import pytest

from daejax.data.tables import text
from daejax.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SEEDS = [
    "t,u,y\n0,1.5,2\n1,2.5,\n2,3.5,4e1\n3,4.5,5\n",
    'Title\r\n"t";"u";"y"\r\ns;V;K\r\n0;1,5;2\r\n1;2,5;3\r\n2;3,5;4\r\n',
    "t u y\n0 1.5 2\n1 2.5 NaN\n2 3.5 4\n",
    "t,u,y\n2024-03-30 12:00:00,1,2\n2024-03-31 12:00:00,2,3\n2024-04-01 12:00:00,3,4\n",
    "t\tu\ty\n13/01/2024 1:00 PM +01:00\t1\t2\n14/01/2024 2:00 PM +01:00\t2\t3\n",
]
PIECES = [*",;\t \n\r\"'#%.-+:/e0159TZ\0é²٣", "NaN", "inf", "True", "9" * 25, "1e999", "\n\n", "t"]
OPTIONS = [
    *[{}] * 6,
    *({"time": None}, {"time": None, "dt": "u"}, {"time": 0, "outputs": [2], "inputs": []}),
    *({"time": ["t", "u"]}, {"experiment": "u"}, {"where": {"u": 1}}, {"fill": "linear"}),
    *({"header": 2}, {"header": False}, {"skip_rows": [2]}, {"decimal": ","}, {"sort": True}),
    *({"timezone": "Europe/Berlin"}, {"date_format": "excel"}, {"origin": "2024-01-01"}),
]


def mutants(seed, count):
    rng = random.Random(seed)
    for _ in range(count):
        content = rng.choice(SEEDS)
        for _ in range(rng.randint(1, 3)):
            k = rng.randrange(len(content) + 1)
            content = content[:k] + rng.choice([*PIECES, ""]) + content[k + rng.randrange(3) :]
        yield content, {"inputs": ["u"]} | rng.choice(OPTIONS)


def outcome(read, content, options):
    """Every number that is read, or `None` for a refusal. Any other error fails the test."""
    with contextlib.suppress(DataError):
        result = read(content, **options)
        records = result if isinstance(result, list) else [result]
        return np.vstack([np.column_stack([data.t, data.u, data.y]) for data in records])


def test_damaged_text_is_refused_or_read_alike_by_both_parsers(read, monkeypatch):
    cases = list(mutants(seed=0, count=300))
    fast = [outcome(read, *case) for case in cases]
    monkeypatch.setattr(text, "read_regular", lambda *_: None)
    for case, numbers in zip(cases, fast, strict=True):
        np.testing.assert_array_equal(outcome(read, *case), numbers, err_msg=repr(case))
    assert sum(numbers is not None for numbers in fast) > 20
