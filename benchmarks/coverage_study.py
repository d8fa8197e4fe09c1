"""Do 95% intervals hold the truth 95% of the time?

    python benchmarks/coverage_study.py [RECORDS]

A run of all the records rewrites its table in docs/benchmarks.md. The exit status is 1 unless the
intervals of the parameters, and the smoother's bands both at the true parameters and given the fit,
each cover 93 to 97%.
"""

import sys

import jax
import numpy as np
import scipy.linalg
from figures import publish, store

import daejax as dj

jax.config.update("jax_enable_x64", True)

TRUE = {"C1": 1.0, "C2": 3.0, "R1": 0.5, "R2": 1.0, "s": 0.2, "r": 0.05}
RECORDS, SAMPLES, STEP = 1000, 1000, 0.25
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


def main(count=RECORDS):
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
    known = jax.jit(lambda *each: jax.lax.map(smooth_at, each, batch_size=50))
    stacked = jax.tree.map(lambda *each: np.stack(each), *datasets)
    bands = {
        "at the true parameters": known({k: np.full(count, v) for k, v in TRUE.items()}, stacked),
        "given the fit": dj.smooth(MODEL, results, stacked),
        "with the estimates taken as known": known(results.params, stacked),
    }
    shares = {"The six parameters": list(coverage.values())}
    for label, estimates in bands.items():
        found = {name: held(estimates[name], truth) for name, truth in variables.items()}
        print(f"  Smoothed {label}:", "  ".join(f"{k} {v:.1%}" for k, v in found.items()))
        shares[f"The four smoothed variables, {label}"] = list(found.values())

    judged = [each for label, each in shares.items() if not label.endswith("as known")]
    covered = all(0.93 <= share <= 0.97 for share in np.concatenate(judged))
    if count == RECORDS:
        stored = store("coverage", {label: span(each) for label, each in shares.items()})
        rows = [(label, *(each[label] for each in stored.values())) for label in shares]
        publish("coverage", ["95% intervals for", *(f"JAX {each}" for each in stored)], rows)
    print(f"Coverage {'holds' if covered else 'FAILS'}.")
    return 0 if covered else 1


def span(shares):
    return f"{100 * min(shares):.1f} to {max(shares):.1%}"


def smooth_at(params_and_data):
    return dj.smooth(MODEL, *params_and_data)


def held(signal, truth):
    """The share of the true values that lie within the 95% bands. A missing band holds none."""
    mean, std = np.asarray(signal.mean), np.asarray(signal.std)
    return ((abs(mean - truth) < 1.959964 * std) & np.isfinite(std)).mean()


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
