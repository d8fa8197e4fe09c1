"""Models that several tests use. Sharing one object shares its compiled programs."""

from functools import cache

import jax.numpy as jnp
import numpy as np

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
