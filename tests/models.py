"""Models that several tests use. Sharing one object shares its compiled programs."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import daejax as dj

HOUSE_START = dict(Ro=1e-2, Ri=1e-3, Cw=100, Ci=10, sw=0.3, sv=0.01)


def house_system(p):
    """Variables Tw, Ti, q_in, q_out; inputs T_ext, P_hea."""
    return dj.LinearDAE(
        E=jnp.diag(jnp.array([p["Cw"], p["Ci"], 0, 0])),
        F=jnp.array([[0, 0, 1, -1], [0, 0, -1, 0], [-1, 1, -p["Ri"], 0], [1, 0, 0, -p["Ro"]]]),
        G=[[0, 0], [0, 1], [0, 0], [-1, 0]],
        J=jnp.array([p["Cw"] * p["sw"], 0, 0, 0]),
        H=[0, 1, 0, 0],
        R=p["sv"] ** 2,
        initial=dj.Known(jnp.array([p["x0"], 26.7, 0, 0]), std=[0.1, 0.1, 0, 0]),
    )


@cache
def house():
    params = {name: dj.Param(start, lower=0) for name, start in HOUSE_START.items()}
    return dj.Model(
        house_system, params | {"x0": dj.Param(25.0)}, variables=["Tw", "Ti", "q_in", "q_out"]
    )


def armadillo(folder):
    table = np.loadtxt(folder / "armadillo" / "armadillo_data_H2.csv", delimiter=",", skiprows=1)[
        :-1
    ]
    return dj.Data(table[:, 0] / 86400, table[:, 4], table[:, 1:3], hold="foh")


@cache
def ou(initial=dj.Stationary):
    """x' = -a x + b c u + s w, y = x + r e, with c known."""
    params = {name: dj.Param(start, lower=0) for name, start in dict(a=1.0, s=0.5, r=0.2).items()}
    return dj.Model(ou_system(initial), params | {"b": dj.Param(1.0), "c": 1.0}, variables=["x"])


@cache
def ou_system(initial=dj.Stationary):
    return lambda p: dj.LinearDAE(
        F=-p["a"], G=p["b"] * p["c"], J=p["s"], H=1.0, R=p["r"] ** 2, initial=initial()
    )


OU_TRUE = dict(a=0.7, s=0.4, r=0.15, b=1.3)


def ou_data(seed, samples=200, **changes):
    """Drawn by the closed-form recursion, from the stationary distribution."""
    p, random, dt = OU_TRUE | changes, np.random.default_rng(seed), 0.25
    u = np.repeat(random.choice([-1.0, 1.0], samples // 10 + 1), 10)[:samples]
    phi, spread = np.exp(-p["a"] * dt), p["s"] / np.sqrt(2 * p["a"])
    x = [p["b"] * u[0] / p["a"] + spread * random.normal()]
    for held in u[:-1]:
        drive = (1 - phi) * p["b"] * held / p["a"]
        x.append(phi * x[-1] + drive + spread * np.sqrt(1 - phi**2) * random.normal())
    return dj.Data(dt * np.arange(samples), x + p["r"] * random.normal(size=samples), u)


def ou_pointwise(p, data, xp=np):
    """The log-density of each sample under `ou()`, by the scalar recursion in closed form."""
    t, y, u = np.asarray(data.t), np.asarray(data.y)[:, 0], np.asarray(data.u)[:, 0]
    a, gain, stationary = p["a"], p["b"] / p["a"], p["s"] ** 2 / (2 * p["a"])
    mean, variance, terms = gain * u[0], stationary, []
    for value, held, dt in zip(y, u, np.append(np.diff(t), 0), strict=True):
        total = variance + p["r"] ** 2
        terms.append(-0.5 * (xp.log(2 * np.pi * total) + (value - mean) ** 2 / total))
        mean, variance = mean + variance / total * (value - mean), variance * p["r"] ** 2 / total
        phi = xp.exp(-a * dt)
        mean = phi * mean + (1 - phi) * gain * held
        variance = phi**2 * variance + stationary * (1 - phi**2)
    return xp.stack(terms)


GENERATOR_VARIABLES = ["M1", "M2", "omega", "theta", "I", "u1", "u2", "u3", "u4"]
GENERATOR = dict(J=0.5, k=2.0, L=1.2, R1=1.0, R2=3.0)


@cache
def generator_system(measured="u4", noise_degree=None):
    """The report's generator. Noise of the relative degree `noise_degree` joins the angle."""

    def system(p):
        M1, M2, omega, theta, I, u1, u2, u3, u4 = rows = np.eye(9)
        zero = 0 * M1
        E = [zero, theta, p["J"] * omega, zero, zero, p["L"] * I, zero, zero, zero]
        F = [-theta, omega, M1 + M2, p["k"] * I - M2, p["k"] * omega - u1, u2]
        F += [p["R1"] * I - u3, p["R2"] * I - u4, u2 + u3 + u4 - u1]
        lags = dj.Spectrum([1.0], np.poly([-2.0] * noise_degree)) if noise_degree else None
        return dj.LinearDAE(
            E=jnp.stack(E), F=jnp.stack(F), G=rows[0], H=rows[GENERATOR_VARIABLES.index(measured)],
            J=None if noise_degree is None else rows[0],
            noise=None if noise_degree is None else [lags],
            R=0.05**2, initial=dj.Known(0.0),
        )  # fmt: skip

    return system


def generator(measured="u4", noise_degree=None, **known):
    params = {name: dj.Param(value, lower=0) for name, value in GENERATOR.items()} | known
    system = generator_system(measured, noise_degree)
    return dj.Model(
        system, params, variables=GENERATOR_VARIABLES, inputs=["angle"], outputs=[measured]
    )


@cache
def bodies(measured=0, filtered=False):
    """v1' = f + w1, v2' = -f + w2, 0 = v1 - v2, from v1 = 1 and v2 = 0."""

    def system(p):
        return dj.LinearDAE(
            E=np.diag([1.0, 1, 0]), F=[[0, 0, 1], [0, 0, -1], [1, -1, 0]], J=np.eye(3, 2),
            H=np.eye(3)[measured], R=0.01, initial=dj.Known([1.0, 0, 0]),
            noise=[dj.Spectrum([1], [0.5, 1])] * 2 if filtered else None,
        )  # fmt: skip

    names = ["v1", "v2", "f"]
    return dj.Model(system, {}, variables=names, outputs=[names[measured]], noises=["w1", "w2"])


def fixed(**matrices):
    """A model with no parameters."""
    return dj.Model(lambda p: dj.LinearDAE(**matrices), {})


def slowly(*values, **options):
    """A case of a test that runs only with `-m slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)
