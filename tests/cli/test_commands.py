import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import daejax as dj
from daejax import cli
from daejax.cli.commands import _inert
from tests.models import ou, ou_data

ROOT = Path(__file__).parents[2]
MODEL = ROOT / "tests" / "fixtures" / "model-1.toml"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["one.csv", "=two.csv"]):
        data = ou_data(seed)
        np.savetxt(name, np.c_[data.y, data.t, data.u], delimiter=",", header="y,t,u", comments="")
    return lambda *words: (cli.run([str(word) for word in words]), *capsys.readouterr())


@pytest.mark.slow
def test_the_demo_runs_in_a_new_process_and_fills_the_cache(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    done = subprocess.run(
        [sys.executable, "-m", "daejax", "demo"], capture_output=True, text=True,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
    )  # fmt: skip
    assert (done.returncode, done.stderr) == (0, "")
    assert all(abs(float(line.split()[-1])) < 3 for line in done.stdout.splitlines()[-4:])
    assert any((tmp_path / "daejax").iterdir())


def test_the_armadillo_from_its_files(run, real_data):
    record = real_data / "armadillo" / "armadillo_data_H2.csv"
    status, out, err = run("fit", ROOT / "examples" / "house.toml", record, "--rows", ":-1")
    assert (status, err) == (0, "") and "331.057569" in out and "169.597" in out and "7.505" in out


def test_fit_then_estimate_from_the_saved_fit_alone(run):
    status, out, _ = run(
        "fit", MODEL, "one.csv", "--save", "fit.json", "--plot", "fit.png", "--diagnose"
    )
    assert status == 0 and "Ljung-Box" in out and Path("fit.png").stat().st_size > 5000
    status, out, err = run("smooth", "fit.json", "one.csv", "=two.csv")
    rows = list(csv.reader(io.StringIO(out)))
    assert (status, err, rows[0]) == (0, "", ["experiment", "t", "x", "x std", "y", "y std"])
    assert rows[-1][0] == "'=two.csv"
    want = dj.smooth(ou(), dj.fit(ou(), ou_data(0)).params, ou_data(0))
    np.testing.assert_allclose(
        np.array(rows[1:201])[:, 2:4].astype(float), np.c_[want.mean, want.std], rtol=1e-6
    )


def test_a_simulation_needs_no_outputs(run):
    Path("plan.csv").write_text("t,heat\n0,2\n1,2\n")
    status, out, err = run("simulate", MODEL, "plan.csv", "--inputs", "u=heat", "--at", "9")
    assert status == 0 and "without measured outputs" in err
    np.testing.assert_allclose(
        np.array(out.splitlines()[1].split(","), float)[:3], [9, 2, 0.5 / np.sqrt(2)]
    )


@pytest.mark.slow
def test_one_fit_for_each_file(run):
    status, out, _ = run("fit", MODEL, "one.csv", "=two.csv", "--each", "--save", "fits.json")
    assert status == 0 and "== one.csv" in out and "== =two.csv" in out
    assert dj.load_fit("fits.json")[1].params == pytest.approx(
        dj.fit(ou(), ou_data(1)).params, rel=1e-6
    )


def test_a_fit_that_does_not_converge_exits_with_1(run):
    status, out, _ = run("fit", MODEL, "one.csv", "--max-steps", "1")
    assert status == 1 and "NOT CONVERGED" in out


def test_check(run):
    status, out, _ = run("check", ROOT / "examples" / "generator.toml")
    assert status == 0 and "1 state, index 3" in out and "'u1' has infinite variance" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["check", "absent.toml"], "absent.toml"),
        (["fit", MODEL, "absent.csv"], "absent.csv"),
        (["fit", MODEL, "one.csv", "--time", "T2"], "no column 'T2'"),
        (["fit", MODEL, "one.csv", "--start", "q=1"], "no parameter 'q'"),
        (["fit", MODEL, "one.csv", "--save", "one.csv"], "another name"),
        (["fit", MODEL, "one.csv", "--save", "absent/fit.json"], "folder that exists"),
        (["fit", MODEL, "one.csv", "--plot", "fit.doc"], ".png"),
        (["smooth", "one.csv", "one.csv"], "not a saved fit"),
        (["smooth", MODEL, "one.csv", "--variables", "z"], "no variable 'z'"),
    ],
)
def test_a_mistake_is_one_message_and_status_2(run, words, message):
    status, out, err = run(*words)
    assert (status, out) == (2, "") and message in err and err.count("daejax: error") == 1


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@SUM(A1)", " =a", "\t=a", "a;=b"])
def test_no_cell_can_become_a_formula(text):
    assert not any(part.strip().startswith(tuple("=+-@")) for part in _inert(text).split(";"))
