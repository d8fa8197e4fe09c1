"""Compare the optimisers on the real records, from 20 starts up to 10 times off in each parameter.

    python benchmarks/optimizers.py

The records belong in ../shared/data beside the repository.
"""

import time
from pathlib import Path

import jax
import numpy as np

import daejax as dj

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"


def positive(**values):
    return {name: dj.Param(value, lower=0) for name, value in values.items()}


def problems():
    house = dj.read_data(
        DATA / "armadillo" / "armadillo_data_H2.csv", time="Time", inputs=["T_ext", "P_hea"],
        outputs=["T_int"], hold="foh", time_column_unit="s", time_unit="d", rows=":-1",
    )  # fmt: skip
    yield "armadillo", dj.load_model(ROOT / "examples" / "house.toml"), house
    level = dj.Model.from_equations(
        "der(x) = s * w", params=positive(s=30, r=100), noise=["w"], outputs={"value": "x"},
        output_std={"value": "r"}, initial=dj.Diffuse(),
    )  # fmt: skip
    yield "Nile", level, dj.read_data(DATA / "nile" / "Nile.csv", time="time", outputs=["value"])
    drug = dj.Model.from_equations(
        "der(gut) = -ka * gut\nder(body) = ka * gut - ke * body",
        params=positive(ke=0.1, ka=1.5, Cl=0.04, r=1), outputs={"conc": "body * ke / Cl"},
        output_std={"conc": "r"}, initial=dj.Known({"gut": 4.02}),
    )  # fmt: skip
    yield (
        "theophylline",
        drug,
        dj.read_data(
            DATA / "theoph" / "Theoph.csv", time="Time", outputs=["conc"], where={"Subject": 1}
        ),
    )


print(
    "| record | optimiser | reach the best | median steps | first fit | later fits |\n"
    + "|---" * 6
    + "|"
)
for label, model, data in problems():
    random = np.random.default_rng(0)
    bounded = {name: each.value for name, each in model.unknowns.items() if each.lower is not None}
    starts = [
        {name: value * 10 ** random.uniform(-1, 1) for name, value in bounded.items()}
        for _ in range(20)
    ]
    best = dj.fit(model, data).log_likelihood
    for optimizer in ("trust-region", "gauss-newton", "lbfgs", "bfgs"):
        jax.clear_caches()
        clock, results = [time.perf_counter()], []
        for start in starts:
            results.append(dj.fit(model, data, start=start, optimizer=optimizer))
            clock.append(time.perf_counter())
        reached = sum(each.converged and each.log_likelihood > best - 1e-6 for each in results)
        steps, seconds = np.median([each.n_steps for each in results]), np.diff(clock)
        print(
            f"| {label} | {optimizer} | {reached} of 20 | {steps:.0f} | "
            f"{seconds[0]:.1f} s | {1000 * np.median(seconds[1:]):.0f} ms |",
            flush=True,
        )
