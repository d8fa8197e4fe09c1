"""Independent answers: random DAEs with a known standard form, and their dense joint Gaussian.

Nothing here decomposes a pencil or runs a filter.
"""

from math import factorial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.interpolate import CubicSpline

import daejax as dj


class Truth(NamedTuple):
    """x' = A x + B u + L w + b, z = V x + sum_j Dz[j] u^(j) + z0, x = T z;
    y = H z + D u + y0 + e.
    """

    A: np.ndarray
    B: np.ndarray
    L: np.ndarray
    b: np.ndarray
    V: np.ndarray
    Dz: list
    z0: np.ndarray
    T: np.ndarray
    H: np.ndarray
    D: np.ndarray
    y0: np.ndarray
    R: np.ndarray


def ode(A, L, H, R, B=None):
    """The `Truth` of a plain state-space model."""
    A, L, H, R = (np.atleast_2d(np.asarray(each, float)) for each in (A, L, H, R))
    n, p = len(A), len(H)
    B = np.zeros((n, 0)) if B is None else np.atleast_2d(B)
    m, I = B.shape[1], np.eye(n)
    zero = np.zeros
    return Truth(A, B, L, zero(n), I, [zero((n, m))], zero(n), I, H, zero((p, m)), zero(p), R)


class RandomDAE:
    """A Weierstrass form hidden behind dense transformations that depend on the parameters."""

    def __init__(self, seed, index, states=2, outputs=2, initial="known", correlated=True):
        random = np.random.default_rng(seed)
        self.index, self.states, self.kind, self.correlated = index, states, initial, correlated
        n = self.n = states + index + (index > 1)
        self.N = np.zeros((n - states, n - states))
        self.N[:index, :index] = np.eye(index, k=1)
        shapes = {
            "P": (n, n),
            "Q": (n, n),
            "A": (states, states),
            "G": (n, 1),
            "L": (states, states),
        }
        shapes |= {"H": (outputs, n), "D": (outputs, 1), "b": (n,), "y0": (outputs,)}
        shapes |= {"R": (outputs, outputs), "mean": (n,), "root": (n, n)}
        self.parts = {name: random.normal(size=(4, *shape)) for name, shape in shapes.items()}
        for name in "PQ":
            self.parts[name][0] = 2 * np.linalg.qr(self.parts[name][0])[0]
        self.parts["A"][0] = 0.5 * self.parts["A"][0] - 1.5 * np.eye(states)
        self.theta = random.uniform(-1, 1, 3)
        self.model = dj.Model(self.system, {"theta": dj.Param(self.theta)})

    def at(self, theta):
        m = {
            k: v[0] + 0.1 * sum(theta[i] * v[i + 1] for i in range(3))
            for k, v in self.parts.items()
        }
        R = 0.1 * m["R"] @ m["R"].T + 0.05 * np.eye(len(m["R"]))
        return m | {
            "R": R if self.correlated else R * np.eye(len(R)),
            "cov": m["root"] @ m["root"].T,
        }

    def initial(self, m):
        return {
            "known": dj.Known(m["mean"], m["cov"]),
            "first": dj.FirstStep(m["mean"], 2.0),
            "estimated": dj.Estimated(),
            "stationary": dj.Stationary(),
            "diffuse": dj.Diffuse(),
        }[self.kind]

    def system(self, p):
        m, s = self.at(p["theta"]), self.states
        finite, infinite = np.eye(self.n)[:, :s], np.eye(self.n)[:, s:]
        E = finite @ finite.T + infinite @ self.N @ infinite.T
        F = finite @ m["A"] @ finite.T + infinite @ infinite.T
        P, Q = m["P"], m["Q"]
        return dj.LinearDAE(
            E=P @ E @ Q, F=P @ F @ Q, G=P @ m["G"], J=P @ finite @ m["L"], bias=P @ m["b"],
            H=m["H"], D=m["D"], y_bias=m["y0"], R=m["R"], initial=self.initial(m),
        )  # fmt: skip

    def truth(self, theta):
        m, s = self.at(theta), self.states
        V, W = np.hsplit(np.linalg.inv(m["Q"]), [s])
        powers = [np.linalg.matrix_power(self.N, j) for j in range(max(self.index, 1))]
        Dz = [-W @ power @ m["G"][s:] for power in powers]
        return Truth(
            m["A"], m["G"][:s], m["L"], m["b"][:s], V, Dz, -W @ m["b"][s:], m["Q"][:s],
            m["H"], m["D"], m["y0"], m["R"],
        )  # fmt: skip

    def dense(self, theta, data, at=()):
        return Dense(self.truth(theta), self.initial(self.at(theta)), data, at)

    def data(self, seed, samples=12, regular=False, gaps=0.2):
        random = np.random.default_rng(seed)
        t = 0.3 * np.arange(samples) if regular else np.cumsum(random.uniform(0.1, 0.5, samples))
        y = random.normal(size=(samples, self.parts["H"].shape[1]))
        y[random.random(y.shape) < gaps] = np.nan
        hold = ["zoh", "zoh", "foh", "cubic", "cubic"][self.index]
        return dj.Data(t, y, np.sin(t) + 0.02 * random.normal(size=samples), hold=hold)


def input_at(data, time):
    """[u, u', ...] at any time from the first sample on."""
    t, u = np.asarray(data.t), np.asarray(data.u)
    k = np.searchsorted(t, time, side="right") - 1
    if time > t[-1]:
        return np.array([u[-1]] + [0 * u[-1]] * data.degree)
    if data.hold == "cubic":
        knots, rows = np.unique(t, return_index=True)
        return np.array([CubicSpline(knots, u[rows])(time, j) for j in range(4)])
    table = [u[k], *(np.asarray(each)[k] for each in data.u_derivatives)]
    if data.hold == "foh":
        j = min(k, len(t) - 2)
        table.append((u[j + 1] - u[j]) / (t[j + 1] - t[j]))
    shift = [(time - t[k]) ** j / factorial(j) for j in range(len(table))]
    return np.array(
        [sum(a * b for a, b in zip(table[j:], shift, strict=False)) for j in range(len(table))]
    )


def van_loan(A, L, dt):
    n = len(A)
    block = scipy.linalg.expm(np.block([[-A, L @ L.T], [np.zeros((n, n)), A.T]]) * dt / 64)
    Phi, Q = block[n:, n:].T, block[n:, n:].T @ block[:n, n:]
    for _ in range(6):
        Phi, Q = Phi @ Phi, Phi @ Q @ Phi.T + Q
    return Phi, Q


def forced(truth, derivatives, dt):
    """The response from rest to a polynomial input and the bias."""
    n, m = truth.B.shape
    size = n + derivatives.size + 1
    matrix = np.zeros((size, size))
    matrix[:n, :n], matrix[:n, n : n + m], matrix[:n, -1] = truth.A, truth.B, truth.b
    matrix[n:-1, n:-1] = np.eye(derivatives.size, k=m)
    return scipy.linalg.expm(matrix * dt)[:n] @ np.r_[np.zeros(n), derivatives.ravel(), 1.0]


class Dense:
    """The joint Gaussian of the outputs, and of the variables at the samples and then `at`."""

    def __init__(self, truth, initial, data, at=()):
        t, n = np.asarray(data.t), len(truth.A)
        times = np.r_[t, at]
        self.truth, self.initial, self.samples = truth, initial, len(t)
        steps = np.diff(t)
        first = van_loan(truth.A, truth.L, steps[steps > 0][0] if steps.any() else 0.0)[1]
        self.free = isinstance(initial, dj.Estimated | dj.Diffuse)
        if isinstance(initial, dj.Stationary):
            mean = -np.linalg.solve(truth.A, truth.B @ np.asarray(data.u[0]) + truth.b)
            cov = scipy.linalg.solve_continuous_lyapunov(truth.A, -truth.L @ truth.L.T)
        else:
            mean = np.zeros(n) if self.free else truth.T @ np.asarray(initial.mean, float)
            cov = getattr(initial, "scale", 0.0) * first
            if getattr(initial, "cov", None) is not None:
                cov = truth.T @ initial.cov @ truth.T.T
        means, loads, covs = np.zeros((len(times), n)), np.zeros((len(times), n, n)), {}
        now, load, row = t[0], np.eye(n), {}
        for k in np.argsort(times, kind="stable"):
            Phi, Q = van_loan(truth.A, truth.L, times[k] - now)
            held = input_at(data, now if now < t[-1] else np.inf)
            mean, load = Phi @ mean + forced(truth, held, times[k] - now), Phi @ load
            cov, now = Phi @ cov @ Phi.T + Q, times[k]
            row = {j: Phi @ block for j, block in row.items()} | {k: cov}
            means[k], loads[k] = mean, load
            covs |= {(k, j): block for j, block in row.items()}
            covs |= {(j, k): block.T for j, block in row.items()}
        count = range(len(times))
        inputs = [input_at(data, time) for time in times]
        for k in range(len(t)):
            inputs[k][0] = data.u[k]
        direct = [sum(D @ each for D, each in zip(truth.Dz, u, strict=False)) for u in inputs]
        self.z_mean = means @ truth.V.T + np.array(direct) + truth.z0
        self.y_mean = (
            self.z_mean @ truth.H.T + np.array([truth.D @ u[0] for u in inputs]) + truth.y0
        )
        self.x_cov = np.block([[covs[i, j] for j in count] for i in count])
        self.x_load = loads.reshape(len(times) * n, n)
        y = np.asarray(data.y).ravel()
        self.seen = np.flatnonzero(~np.isnan(y))
        self.reads = np.kron(np.eye(len(t), len(times)), truth.H @ truth.V)
        self.cov = self.reads @ self.x_cov @ self.reads.T + np.kron(np.eye(len(t)), truth.R)
        if data.y_var is not None:
            self.cov += np.diag(np.asarray(data.y_var).ravel())
        self.error = y - self.y_mean[: len(t)].ravel()

    def before(self, samples):
        return self.seen[self.seen < samples * len(self.truth.H)]

    def regression(self, cells):
        X, inverse = (
            (self.reads @ self.x_load)[cells],
            np.linalg.inv(self.cov[np.ix_(cells, cells)]),
        )
        information = X.T @ inverse @ X
        return np.linalg.solve(information, X.T @ inverse @ self.error[cells]), information

    def log_likelihood(self, samples=None):
        cells = self.before(self.samples if samples is None else samples)
        cov, error, extra = self.cov[np.ix_(cells, cells)], self.error[cells], 0.0
        if self.free:
            beta, information = self.regression(cells)
            error = error - (self.reads @ self.x_load)[cells] @ beta
            if isinstance(self.initial, dj.Diffuse):
                extra = np.linalg.slogdet(
                    information @ self.truth.T @ self.truth.T.T / (2 * np.pi)
                )[1]
        log_det = np.linalg.slogdet(2 * np.pi * cov)[1]
        return -0.5 * (log_det + error @ np.linalg.solve(cov, error) + extra)

    def estimate(self, point, samples):
        """Mean and deviation of z and of y at one point, given so many samples."""
        cells, n, (V, H) = (
            self.before(max(samples, 0)),
            len(self.truth.A),
            (self.truth.V, self.truth.H),
        )
        block = slice(point * n, (point + 1) * n)
        cross = (self.x_cov @ self.reads.T)[block][:, cells]
        gain = cross @ np.linalg.inv(self.cov[np.ix_(cells, cells)])
        shift, cov = gain @ self.error[cells], self.x_cov[block, block] - gain @ cross.T
        if self.free:
            causal = isinstance(self.initial, dj.Diffuse)
            beta, information = self.regression(cells if causal else self.seen)
            load = self.x_load[block] - gain @ (self.reads @ self.x_load)[cells]
            shift, cov = shift + load @ beta, cov + load @ np.linalg.solve(information, load.T)
        z_cov = V @ cov @ V.T
        y_std = np.sqrt(np.diag(H @ z_cov @ H.T + self.truth.R))
        z, y = self.z_mean[point] + V @ shift, self.y_mean[point] + H @ V @ shift
        return z, np.sqrt(np.diag(z_cov)), y, y_std


def derivatives(function, x, step=0.02):
    """The gradient and the Hessian by central differences of eighth order."""
    first = np.array([1 / 280, -4 / 105, 1 / 5, -4 / 5, 0, 4 / 5, -1 / 5, 4 / 105, -1 / 280])
    second = np.array(
        [-1 / 560, 8 / 315, -1 / 5, 8 / 5, -205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560]
    )
    x, axes = np.asarray(x, float), np.diag(step * np.ones(len(x)))

    def along(direction):
        return np.array([function(x + k * direction) for k in range(-4, 5)])

    lines, sizes = [along(axis) for axis in axes], np.diag(axes)
    hessian = np.diag([second @ line for line in lines])
    for i, j in zip(*np.triu_indices(len(x), 1), strict=True):
        both = second @ along(axes[i] + axes[j])
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    return np.array([first @ line for line in lines]) / sizes, hessian / np.outer(sizes, sizes)
