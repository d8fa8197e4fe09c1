"""Fit the two-state house with standard errors, and print its log-likelihood. speed.py times this.

    python benchmarks/first_call.py plain | daejax [CACHE FOLDER]

It uses the armadillo record, which belongs in ../shared/data beside the repository.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

ROOT = Path(__file__).resolve().parents[1]
RECORD = ROOT.parent / "shared" / "data" / "armadillo" / "armadillo_data_H2.csv"


def with_daejax(t, y, u):
    import daejax as dj

    result = dj.fit(dj.load_model(ROOT / "examples" / "house.toml"), dj.Data(t, y, u, hold="foh"))
    return result.log_likelihood, list(result.std_errors.values())


def plain(t, y, u):
    """What one would write by hand: expm, a scan, optax's L-BFGS and jax.hessian."""
    import optax

    dt, slopes = t[1] - t[0], np.diff(u, axis=0, append=u[-1:]) / (t[1] - t[0])

    def cost(x):
        Ro, Ri, Cw, Ci, sw, sv = jnp.exp(x[:6])
        A = jnp.array([[-(1 / Ro + 1 / Ri) / Cw, 1 / (Ri * Cw)], [1 / (Ri * Ci), -1 / (Ri * Ci)]])
        B, noise = jnp.diag(jnp.array([1 / (Ro * Cw), 1 / Ci])), jnp.diag(jnp.array([sw**2, 0]))
        held = jnp.asarray(np.eye(6, k=2)).at[:2, :4].set(jnp.hstack([A, B]))
        Phi, Gamma = jnp.split(jax.scipy.linalg.expm(held * dt)[:2], [2], axis=1)
        Q = jax.scipy.linalg.expm(jnp.block([[A, noise], [0 * A, -A.T]]) * dt)[:2, 2:] @ Phi.T

        def step(belief, sample):
            (mean, P), (value, forcing) = belief, sample
            error, variance = value - mean[1], P[1, 1] + sv**2
            gain = P[1] / variance
            mean, P = mean + gain * error, P - jnp.outer(gain, P[1])
            term = 0.5 * (jnp.log(2 * np.pi * variance) + error**2 / variance)
            return (Phi @ mean + Gamma @ forcing, Phi @ P @ Phi.T + Q), term

        start = jnp.array([x[6], 26.7]), 0.01 * jnp.eye(2)
        return jax.lax.scan(step, start, (y, np.hstack([u, slopes])))[1].sum()

    optimizer = optax.lbfgs()

    @jax.jit
    def advance(x, state):
        value, grad = optax.value_and_grad_from_state(cost)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=cost)
        return x + updates, state, value, abs(grad).max()

    x = jnp.asarray(np.append(np.log([1e-2, 1e-3, 100, 10, 0.3, 0.01]), 25.0))
    state = jax.tree.map(lambda leaf: np.asarray(leaf), optimizer.init(x))
    for _ in range(500):
        x, state, value, slope = advance(x, state)
        if slope < 1e-4:
            break
    return -value, np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(cost))(x))))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", sys.argv[2] if sys.argv[2:] else None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    table = np.loadtxt(RECORD, delimiter=",", skiprows=1)[:-1]
    fit = plain if sys.argv[1] == "plain" else with_daejax
    value, errors = fit(table[:, 0] / 86400, table[:, 4], table[:, 1:3])
    assert np.isfinite(errors).all()
    print(float(value))
