"""Fit the cascaded tanks on their estimation record, and simulate the validation record.

    python benchmarks/tanks.py path/to/dataBenchmark.csv

The data are those of Schoukens, Mattsson, Wigren and Noel. Their model is two tanks that drain by
Bernoulli's law. Here each also overflows, and a share of the upper overflow reaches the lower tank.
The upper level is not measured, so its unit is chosen to put its rim at 10.
"""

import argparse
import time

import jax
import numpy as np

import daejax as dj

EQUATIONS = """
der(upper) = k4 * u - k1 * sqrt(max(upper, 0)) - spill + s1 * w1
der(lower) = k2 * sqrt(max(upper, 0)) + share * spill - k3 * sqrt(max(lower, 0)) - waste + s2 * w2
spill = weir * max(upper - 10, 0)^2
waste = weir * max(lower + offset - 10, 0)^2
"""


def tanks(noise):
    def positive(value):
        return dj.Param(value, lower=0)

    params = {name: positive(0.05) for name in ("k1", "k2", "k3", "k4")}
    params |= {"share": positive(0.5), "offset": dj.Param(0.0), "weir": 1.0, "r": positive(0.05)}
    params |= {"upper0": positive(5.0), "lower0": positive(5.0)}
    params |= {name: positive(0.02) if noise else 0.0 for name in ("s1", "s2")}
    return dj.Model.from_equations(
        EQUATIONS,
        params=params,
        inputs=["u"],
        noise=["w1", "w2"],
        outputs={"y": "lower + offset"},
        output_std="r",
        initial=dj.Known({"upper": "upper0", "lower": "lower0"}),
    )


def rms(estimates, data):
    return np.sqrt(np.mean((estimates.y_mean - data.y) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="dataBenchmark.csv of the cascaded tanks benchmark")
    path = parser.parse_args().path
    jax.config.update("jax_enable_x64", True)
    estimation, validation = (
        dj.read_data(path, dt=4.0, inputs={"u": f"u{part}"}, outputs={"y": f"y{part}"})
        for part in ("Est", "Val")
    )
    for title, noise in (("No process noise", False), ("With process noise", True)):
        model, began = tanks(noise), time.perf_counter()
        result = dj.fit(model, estimation)
        print(f"{title}: fitted in {time.perf_counter() - began:.0f} s\n{result.summary()}")
        for name, data in (("estimation", estimation), ("validation", validation)):
            simulated, predicted = (
                rms(each(model, result.params, data), data) for each in (dj.simulate, dj.predict)
            )
            print(f"RMS on {name}: simulation {simulated:.3f} V, one step ahead {predicted:.3f} V")
        print(flush=True)


if __name__ == "__main__":
    main()
