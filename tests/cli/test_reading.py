"""What the command reads: data files under its flags, and its cache of compiled programs."""

import gzip
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import daejax as dj
from daejax import cli
from daejax.cli.arguments import parser
from daejax.cli.data_flags import options_of, to_keep

MODEL = """equations = ["der(x) = -x + w"]
noise = ["w"]
outputs = { y = "x" }
output_std = 0.1
[data]
time = "t"
"""


@pytest.fixture
def smooth(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(MODEL)
    rows = "".join(f"{k},{'abc'[k]},1,{'x' * 2000}\n" for k in range(3))
    Path("record.gz").write_bytes(gzip.compress(f"t,run,y,note\n{rows}".encode()))
    return lambda *flags: (
        cli.run(["smooth", "model.toml", "record.gz", *flags]),
        *capsys.readouterr(),
    )


def test_the_flag_raises_the_limit_of_a_model_file(smooth):
    Path("model.toml").write_text(MODEL + "max_bytes = 1000\n")
    status, _, err = smooth()
    assert status == 2 and "limit of 1,000 bytes" in err and "--max-bytes" in err
    status, out, err = smooth("--max-bytes", "1e7")
    assert (status, len(out.splitlines()), err) == (0, 4, "")


def test_a_saved_fit_does_not_raise_the_limit_for_other_files():
    assert to_keep({"time": "t", "max_bytes": 1e12}) == {"time": "t"}


def test_where_keeps_each_value_that_is_given_for_a_column(smooth):
    _, out, _ = smooth("--where", "run=a", "--where", "run=c")
    assert [line.split(",")[0] for line in out.splitlines()] == ["t", "0.0", "2.0"]


@pytest.mark.slow
def test_an_entry_of_the_cache_that_was_cut_short_is_replaced(smooth, tmp_path):
    # A small linear model would run on NumPy, and compile nothing.
    Path("model.toml").write_text(MODEL.replace("-x + w", "-x^3 + w"))
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}

    def run():
        done = subprocess.run(
            [sys.executable, "-m", "daejax", "filter", "model.toml", "record.gz"],
            capture_output=True, text=True, env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        )  # fmt: skip
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    out = run()
    largest = max((tmp_path / "daejax").iterdir(), key=lambda entry: entry.stat().st_size)
    size = largest.stat().st_size
    os.truncate(largest, size // 2)
    assert run() == out
    assert largest.stat().st_size > 0.9 * size


@pytest.mark.parametrize(
    ("words", "stored", "hold"),
    [
        ("--hold impulse", {"hold": "foh"}, "impulse"),
        ("--hold a=impulse", {}, {"a": "impulse", "b": "zoh"}),
        ("--hold a=impulse", {"hold": ["zoh", "foh"]}, {"a": "impulse", "b": "foh"}),
        (
            "--hold a=cubic",
            {"inputs": ["b", "a"], "hold": ["impulse", "foh"]},
            {"a": "cubic", "b": "impulse"},
        ),
        ("--inputs=b,a", {"hold": ["impulse", "foh"]}, {"a": "impulse", "b": "foh"}),
        ("--hold a=cubic", {"hold": ["foh"] * 3}, ["foh"] * 3),
        ("--hold foh --hold b=impulse", {}, {"a": "foh", "b": "impulse"}),
        ("--hold a=cubic,b=foh", {}, {"a": "cubic", "b": "foh"}),
    ],
)
def test_each_input_may_have_its_own_hold(words, stored, hold):
    arguments = parser().parse_args(["fit", *words.split(), "model.toml", "data.csv"])
    model = SimpleNamespace(inputs=("a", "b"), outputs=("y",))
    assert options_of(model, stored, arguments)["hold"] == hold


def test_stored_variances_stay_with_their_outputs_when_a_flag_maps_a_column():
    arguments = parser().parse_args(["fit", "model.toml", "data.csv", "--outputs", "y=level"])
    model = SimpleNamespace(inputs=(), outputs=("y", "z"))
    options = options_of(model, {"outputs": ["z", "y"], "y_var": [1.0, 2.0]}, arguments)
    assert options["outputs"] == {"y": "level", "z": "z"}
    assert options["y_var"] == {"z": 1.0, "y": 2.0}


def test_stored_derivatives_stay_with_their_inputs_when_a_flag_reorders_them(tmp_path):
    (path := tmp_path / "data.csv").write_text("t,a,b,da,db,y\n0,1,2,3,4,0\n1,1,2,3,4,0\n")
    arguments = parser().parse_args(["fit", "model.toml", "data.csv", "--inputs=b,a"])
    model = SimpleNamespace(inputs=("a", "b"), outputs=("y",))
    options = options_of(model, {"time": "t", "u_derivatives": [["da", "db"]]}, arguments)
    data = dj.read_data(path, **options)
    assert dict(zip(data.inputs, data.u_derivatives[0][0], strict=True)) == {"a": 3, "b": 4}
