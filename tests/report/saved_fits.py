"""What is behind the saved fits in `fixtures`."""

import numpy as np

import daejax as dj


def positive(**starts):
    return {name: dj.Param(start, lower=0) for name, start in starts.items()}


def cases():
    """For `fit-1-NAME.json`, of release 0.1.0: the model, its data, and the fit's options."""
    random, t = np.random.default_rng(0), 0.25 * np.arange(40)
    decays = [dj.Data(t, 1 + 2 * np.exp(-k * t) + 0.05 * random.normal(size=40)) for k in (1, 2)]
    linear = dj.Model.from_equations(
        "der(x) = b * c - a * x",
        params=positive(a=0.5, b=1.0, c=2.0, r=0.1),
        outputs=["x"],
        output_std="r",
    )
    nonlinear = dj.Model.from_equations(
        "der(x) = a * x * (1 - x / K)",
        params=positive(a=0.5, K=2.0, r=0.1),
        outputs=["x"],
        output_std="r",
        initial=dj.Known({"x": 0.2}),
    )
    growth = dj.Data(t, 3 / (1 + 14 * np.exp(-t)) + 0.05 * random.normal(size=40))
    lag = dj.Model.from_equations(
        "tau * der(x) = g * u - x",
        params=positive(tau=1.0, g=1.0, r=0.1),
        inputs=["u"],
        outputs=["x"],
        output_std="r",
    )
    omega, noise = np.geomspace(0.1, 10, 20), random.normal(size=(20, 2)) @ [0.02, 0.02j]
    response = dj.FrequencyData(omega, 2 / (1 + 0.5j * omega) + noise)
    overflowing = decays[0].replace(y=1e200 * (-1.0) ** np.arange(40))
    return {
        "linear": (linear, decays[0], {"huber": 3.0}),
        "nonlinear": (nonlinear, growth, {"method": dj.EKF(tolerance=1e-7)}),
        "frequency": (lag, response, {}),
        "batched": (linear.fix(c=1.0), [*decays, overflowing], {}),
    }


def records():
    """The data behind the files `fixtures/fit-2-NAME.json`, which release 0.2.0 wrote."""
    random, t = np.random.default_rng(0), 0.25 * np.arange(24)

    def noisy(y):
        return y + 0.05 * random.normal(size=len(t))

    spoiled = noisy(2 * np.exp(-t)) + 3 * np.isin(np.arange(24), [5, 14])
    averages = np.where(t > 0, noisy(np.exp(-t) + 1 - np.exp(-np.maximum(t - 1.4, 0))), np.nan)
    step_and_dose = np.column_stack([t >= 1, t == 0]).astype(float)
    return {
        "outliers": dj.Data(t, spoiled),
        "population": [dj.Data(t, noisy(2 * np.exp(-k * t))) for k in (0.6, 0.9, 1.2, 1.7)],
        "instruments": dj.Data(t, averages, step_and_dose, hold=["zoh", "impulse"]),
        "constraint": dj.Data(t, noisy(0.3 * np.cos(2 * t))),
        "modelica": dj.Data(t, noisy(2 - (1 + t) * np.exp(-t)), np.ones(24)),
    }
