"""Compare the optimisers on the real records that have linear models, from far starts.

    python benchmarks/optimizers.py [OPTIMISER ...]

Each start is up to 100 times off in each positive parameter. A run of them all rewrites the table.
The exit status is 1 unless the default is as reliable as the others, and takes the least time.
"""

import sys
from functools import partial

import jax
import numpy as np
from figures import HERE, RECORDS, Targets, publish, seconds_of, store

import daejax as dj

jax.config.update("jax_enable_x64", True)

STARTS, DEFAULT = 6, "gauss-newton"


def positive(**values):
    return {name: dj.Param(value, lower=0) for name, value in values.items()}


def problems():
    house = dj.read_data(
        RECORDS / "armadillo" / "armadillo_data_H2.csv", time="Time", inputs=["T_ext", "P_hea"],
        outputs=["T_int"], hold="foh", time_column_unit="s", time_unit="d", rows=":-1",
    )  # fmt: skip
    yield (
        "The Armadillo Box house (LOCIE)",
        dj.load_model(HERE.parent / "examples" / "house.toml"),
        house,
    )
    level = dj.Model.from_equations(
        "der(x) = s * w", params=positive(s=30, r=100), noise=["w"], outputs={"value": "x"},
        output_std={"value": "r"}, initial=dj.Diffuse(),
    )  # fmt: skip
    flows = dj.read_data(RECORDS / "nile" / "Nile.csv", time="time", outputs=["value"])
    yield "The Nile at Aswan (Cobb)", level, flows
    drug = dj.Model.from_equations(
        "der(gut) = -ka * gut\nder(body) = ka * gut - ke * body",
        params=positive(ke=0.1, ka=1.5, Cl=0.04, r=1), outputs={"conc": "body * ke / Cl"},
        output_std={"conc": "r"}, initial=dj.Known({"gut": 4.02}),
    )  # fmt: skip
    yield (
        "Theophylline (Upton)",
        drug,
        dj.read_data(
            RECORDS / "theoph" / "Theoph.csv", time="Time", outputs=["conc"], where={"Subject": 1}
        ),
    )
    sweep = dj.read_frequency_data(RECORDS / "eis" / "Circuit1_EIS_1.z")
    cell = dj.Model.from_equations(
        "C1 * der(v) = i - v / R1", params=positive(R0=30, R1=50, C1=1e-5, r=0.2), inputs=["i"],
        outputs={"u": "v + R0 * i"}, output_std="r",
    )  # fmt: skip
    yield "An impedance sweep (impedance.py)", cell, sweep
    room = dj.Model.from_equations(
        "Ci * der(x) = Ph - (x - Ta) / Ria + Ci * s * w", inputs=["Ph", "Ta"], noise=["w"],
        params=positive(Ci=400, Ria=0.6, s=0.1), outputs={"Ti": "x"}, output_std=0.01,
    )  # fmt: skip
    path = RECORDS / "darkgreybox" / "demo_data.csv"
    hours = dj.read_data(path, time=0, time_unit="h", inputs=["Ph", "Ta"], outputs=["Ti"])
    yield "A heated building (Zagoni)", room, hours
    ground = dj.Model.from_equations(
        "C * der(x) = P - (x - T0) / R + C * s * w", inputs=["P"], noise=["w"],
        params=positive(C=5e4, R=2e-3, s=0.02, r=0.005) | {"T0": 11.7}, outputs={"Tf": "x"},
        output_std="r",
    )  # fmt: skip
    test = dj.read_data(
        RECORDS / "borehole" / "Linz.csv", time="t", time_column_unit="s", time_unit="h",
        inputs=["P"], outputs=["Tf"],
    )  # fmt: skip
    yield "A borehole in Linz (pyTRT)", ground, test


def compare(model, data, optimizers):
    """For each optimiser: the fits that reach the best, their median steps, and all the seconds."""
    random, best = np.random.default_rng(0), dj.fit(model, data).log_likelihood
    bounded = {name: each.value for name, each in model.unknowns.items() if each.lower is not None}
    runs = {name: [] for name in optimizers}
    for _ in range(STARTS):
        start = {name: value * 10 ** random.uniform(-2, 2) for name, value in bounded.items()}
        for name in optimizers:
            result, seconds = seconds_of(partial(dj.fit, model, data, start=start, optimizer=name))
            reached = result.converged and result.log_likelihood > best - 1e-6
            runs[name].append((reached, result.n_steps, seconds))
    tables = (np.array(each, float).T for each in runs.values())
    return [(reached.sum(), np.median(steps), seconds.sum()) for reached, steps, seconds in tables]


if __name__ == "__main__":
    names, targets = [DEFAULT, *(sys.argv[1:] or ["trust-region", "lbfgs", "bfgs"])], Targets()
    found = {label: compare(model, data, names) for label, model, data in problems()}
    rows = [
        [label, *(f"{n:.0f} of {STARTS}, {steps:.0f} steps, {t:.1f} s" for n, steps, t in each)]
        for label, each in found.items()
    ]
    if not sys.argv[1:]:
        stored = store("optimizers", rows)
        rows = [[row[0], version, *row[1:]] for version, each in stored.items() for row in each]
        rows.sort(key=lambda row: list(found).index(row[0]))
        publish("optimizers", ["record", "JAX", *(f"`{name}`" for name in names)], rows)
    reached, _, seconds = np.sum(list(found.values()), axis=0).T
    targets.check(reached[0] == reached.max(), f"fits that reach the best: {reached}")
    targets.check(seconds[0] == seconds.min(), f"seconds: {seconds.round(1)}")
    targets.exit()
