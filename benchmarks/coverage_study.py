"""Do 95% intervals hold the truth 95% of the time, and does Huber's threshold resist outliers?

    python benchmarks/coverage_study.py [RECORDS]

The smoother takes the parameters as known, so its bands are judged at the true ones; the coverage
at the fitted ones is shown beside that. The exit status is 1 if a coverage lies outside 93 to 97%,
or unless the robust procedure has every parameter within 10% and the plain fit has not.
"""

import sys

import jax
import numpy as np
import scipy.linalg

import daejax as dj

jax.config.update("jax_enable_x64", True)

TRUE = {"C1": 1.0, "C2": 3.0, "R1": 0.5, "R2": 1.0, "s": 0.2, "r": 0.05}
SAMPLES, STEP = 1000, 0.25
MODEL = dj.Model.from_equations(
    """
    C1 * der(T1) = u - q1 + s * w1
    C2 * der(T2) = q1 - q2 + s * w2
    R1 * q1 = T1 - T2
    R2 * q2 = T2
    """,
    params={name: dj.Param(1.5 * value, lower=0) for name, value in TRUE.items()},
    inputs=["u"],
    noise=["w1", "w2"],
    outputs={"y": "T1"},
    output_std={"y": "r"},
    initial=dj.Known({}, std={"T1": 0.3, "T2": 0.3}),
)


def simulate(count, random):
    """The inputs, the outputs and the true variables, by SciPy's exponential."""
    C1, C2, R1, R2, s, r = TRUE.values()
    A = np.array([[-1 / R1, 1 / R1], [1 / R1, -1 / R1 - 1 / R2]]) / [[C1], [C2]]
    Phi = scipy.linalg.expm(A * STEP)
    Gamma = np.linalg.solve(A, Phi - np.eye(2))[:, 0] / C1
    P = scipy.linalg.solve_continuous_lyapunov(A, -(np.diag([s / C1, s / C2]) ** 2))
    root = np.linalg.cholesky(P - Phi @ P @ Phi.T)
    u = np.repeat(random.choice([-1.0, 1.0], (SAMPLES // 20, count)), 20, axis=0)
    x = [0.3 * random.normal(size=(count, 2))]
    for held in u[:-1]:
        x.append(x[-1] @ Phi.T + np.outer(held, Gamma) + random.normal(size=(count, 2)) @ root.T)
    T1, T2 = np.transpose(x)
    return (
        u.T,
        T1 + r * random.normal(size=T1.shape),
        {"T1": T1, "T2": T2, "q1": (T1 - T2) / R1, "q2": T2 / R2},
    )


def main(count=1000):
    random, t = np.random.default_rng(0), STEP * np.arange(SAMPLES)
    u, y, variables = simulate(count, random)
    datasets = [dj.Data(t, *each) for each in zip(y, u, strict=True)]
    results = dj.fit_each(MODEL, datasets)
    print(
        f"{count} records of {SAMPLES} samples on {jax.devices()[0].device_kind}; "
        f"{results.converged.sum()} fits converged"
    )
    intervals = results.confidence_intervals()
    coverage = {
        name: ((intervals[name][0] < true) & (true < intervals[name][1])).mean()
        for name, true in TRUE.items()
    }
    for name, share in coverage.items():
        print(f"  {name:3} {share:.1%}")
    at_truth = [dj.smooth(MODEL, TRUE, each) for each in datasets]
    at_fit = [dj.smooth(MODEL, each.params, each.data) for each in results]
    for name, truth in variables.items():
        coverage[name], fitted = (held(each, name, truth) for each in (at_truth, at_fit))
        print(f"  {name:3} {coverage[name]:.1%} smoothed; {fitted:.1%} at the fitted parameters")

    covered = all(0.93 <= share <= 0.97 for share in coverage.values())
    return 0 if resists(t, y[:200], u[:200], random) and covered else 1


def resists(t, y, u, random):
    signs = (random.random(y.shape) < 0.02) * random.choice([-1, 1], y.shape)
    spoiled = [dj.Data(t, *each) for each in zip(y + 100 * TRUE["r"] * signs, u, strict=True)]
    fits = {"plain": dj.fit_each(MODEL, spoiled), "huber": dj.fit_each(MODEL, spoiled, huber=1.5)}
    fits["then dropped"] = dj.fit_each(MODEL, [without_outliers(each) for each in fits["huber"]])
    print("With 2% outliers of 100 deviations, the root mean square of the relative error:")
    worst = {}
    for label, found in fits.items():
        errors = {
            k: np.sqrt(((found.params[k] / true - 1) ** 2).mean()) for k, true in TRUE.items()
        }
        worst[label] = max(errors.values())
        print(f"  {label:12}", "  ".join(f"{name} {error:.1%}" for name, error in errors.items()))
    return worst["then dropped"] < 0.1 < worst["plain"]


def without_outliers(result):
    data, ahead = result.data, dj.predict(MODEL, result.params, result.data)
    return data.replace(y=np.where(abs(data.y - ahead.y_mean) > 4 * ahead.y_std, np.nan, data.y))


def held(estimates, name, truth):
    """The share of the true values that lie within the 95% bands."""
    mean, std = np.array([each[name][1:] for each in estimates]).swapaxes(0, 1)
    return (abs(mean - truth) < 1.959964 * std).mean()


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
