"""The linear stochastic DAE, as the user writes it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from daejax.errors import ModelError
from daejax.model.systems.initial import (
    Diffuse,
    Estimated,
    FirstStep,
    Initial,
    Known,
    Solved,
    Stationary,
)
from daejax.model.systems.params import as_float_array
from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, array_namespace, is_concrete, require_x64


class Spectrum(eqx.Module):
    """Coloured noise `w = num(s) / den(s) v` with `v` white. The highest power comes first.

    The filter must be stable and proper, and starts stationary. Its relative degree is the number
    of times that `w` can be differentiated before white noise shows.
    """

    num: Any
    den: Any


class LinearDAE(eqx.Module):
    """`E z' = F z + G u + J w + bias`, sampled as `y = H z + D u + y_bias + e` with `e ~ N(0, R)`.

    `E=None` is the identity, and other omitted terms are zero. `R` is a covariance, which may be
    singular; a number or a vector stands for a diagonal. Each `w` is white with unit intensity,
    unless its entry in `noise` is a `Spectrum`. If `Z` is given, the variables that are named and
    estimated are `Z z` rather than `z`.

    A vector stands for one column of `G` or `J`, or for one row of `H`.

    Raises:
        ModelError: If the shapes disagree.
    """

    E: Float[Matrix, "n n"]
    F: Float[Matrix, "n n"]
    G: Float[Matrix, "n inputs"]
    J: Float[Matrix, "n noises"]
    H: Float[Matrix, "outputs n"]
    D: Float[Matrix, "outputs inputs"]
    R: Float[Matrix, "outputs outputs"]
    Z: Float[Matrix, "variables n"]
    bias: Float[Matrix, " n"]
    y_bias: Float[Matrix, " outputs"]
    noise: tuple[Spectrum | None, ...]
    initial: Initial

    def __init__(
        self,
        *,
        E: Any = None,
        F: Any,
        G: Any = None,
        J: Any = None,
        H: Any,
        D: Any = None,
        R: Any = None,
        bias: Any = None,
        y_bias: Any = None,
        noise: Any = None,
        initial: Any = Estimated(),  # noqa: B008 (immutable)
        Z: Any = None,
    ) -> None:
        require_x64()
        F = as_float_array("F", F)
        n = len(F) if F.ndim else 1
        if n == 0:
            raise ModelError("F is empty. A model needs at least one equation.")
        self.F = _shaped("F", F, (n, n), "one equation for each variable")
        self.E = np.eye(n) if E is None else _shaped("E", E, (n, n), "like F")
        self.H = _shaped("H", H, (None, n), "one column for each variable")
        self.Z = np.eye(n) if Z is None else _shaped("Z", Z, (None, n), "a column per variable")
        self.J = _shaped("J", J, (n, None), "one row for each equation")
        p = len(self.H)
        if G is None and D is not None:
            G = np.zeros((n, _shaped("D", D, (p, None), "one row for each output").shape[1]))
        self.G = _shaped("G", G, (n, None), "one row for each equation")
        self.D = _shaped("D", D, (p, self.G.shape[1]), "outputs by inputs")
        self.R = as_covariance("R", R, p, "outputs by outputs")
        self.bias = _vector("bias", bias, n, "one for each equation")
        self.y_bias = _vector("y_bias", y_bias, p, "one for each output")
        self.noise = _spectra(noise, self.J.shape[1])
        self.initial = _initial(initial, n)


def _shaped(label: str, value: Any, shape: tuple[int | None, ...], meaning: str) -> Any:
    """`value` as an array of `shape`, in which `None` is any size."""
    if value is None:
        return np.zeros([size or 0 for size in shape])
    array = as_float_array(label, value)
    given = array.shape
    if array.ndim < len(shape):
        as_row = shape[0] == 1 or (shape[0] is None and array.size == shape[1])
        array = array.reshape((1, -1) if as_row else (-1, 1))
    if array.ndim != len(shape) or any(
        wanted not in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ModelError(f"{label} has shape {given}, but must have shape ({wanted}): {meaning}.")
    return array


def _vector(label: str, value: Any, size: int, meaning: str) -> Any:
    array = as_float_array(label, 0.0 if value is None else value)
    return _shaped(label, array * np.ones(size) if array.ndim == 0 else array, (size,), meaning)


def as_covariance(label: str, value: Any, size: int, meaning: str) -> Any:
    """`value` as a square matrix, where a number or a vector stands for a diagonal."""
    array = as_float_array(label, 0.0 if value is None else value)
    if array.shape in ((), (size,)):
        return array * np.eye(size)
    return _shaped(label, array, (size, size), meaning)


def _spectra(noise: Any, count: int) -> tuple[Spectrum | None, ...]:
    if noise is None:
        return (None,) * count
    noise = [noise] if isinstance(noise, Spectrum) else noise
    if not isinstance(noise, Sequence) or len(noise) != count:
        raise ModelError(
            f"noise must be a list with one entry for each of the {count} columns of J: "
            "None for white noise, or a Spectrum."
        )
    return tuple(None if each is None else _spectrum(each, j) for j, each in enumerate(noise))


def _spectrum(spectrum: Any, column: int) -> Spectrum:
    if not isinstance(spectrum, Spectrum):
        raise ModelError(f"noise[{column}] is {spectrum!r}. Give None or dj.Spectrum(num, den).")
    num = as_float_array(f"The numerator of noise[{column}]", spectrum.num)
    den = as_float_array(f"The denominator of noise[{column}]", spectrum.den)
    if max(num.ndim, den.ndim) > 1 or min(num.size, den.size) == 0:
        raise ModelError(f"The Spectrum of noise[{column}] takes two flat lists of coefficients.")
    return Spectrum(num.reshape(-1), den.reshape(-1))


def _initial(initial: Any, n: int) -> Initial:
    """The same initial state with arrays for fields, and `std` folded into `cov`."""
    if not isinstance(initial, Initial):
        raise ModelError(
            f"initial is {initial!r}. Give dj.Estimated(), dj.FirstStep(mean), dj.Known(mean), "
            "dj.Stationary() or dj.Diffuse()."
        )
    if isinstance(initial, Diffuse | Solved):
        return initial
    if getattr(initial, "solve", False):
        raise ModelError(
            "solve=True takes values by name, so it needs a model from equations, components or "
            "Modelica. Here the mean has an entry for every variable: give a consistent one, and "
            "leave out solve."
        )
    each = "one for each variable"
    guess = None if initial.guess is None else _vector("The guess", initial.guess, n, each)
    if isinstance(initial, Known):
        cov = initial.cov
        if initial.std is not None:
            if cov is not None:
                raise ModelError("Known takes cov or std, not both.")
            cov = _vector("The initial std", initial.std, n, each) ** 2
        cov = as_covariance("The initial covariance", cov, n, "variables by variables")
        return Known(_vector("The initial mean", initial.mean, n, each), cov, guess=guess)
    if isinstance(initial, Estimated | FirstStep):
        scale = _shaped("The initial scale", initial.scale, (), "one number")
        if isinstance(initial, Estimated):
            return Estimated(scale, guess)
        return FirstStep(_vector("The initial mean", initial.mean, n, each), scale, guess)
    return Stationary(guess)


def covariances(system: LinearDAE) -> dict[str, Any]:
    """The matrices of a system that must be covariances, by the names that messages use."""
    named = {"R": system.R}
    if (cov := getattr(system.initial, "cov", None)) is not None and cov.ndim == 2:
        named["The initial covariance"] = cov
    if (scale := getattr(system.initial, "scale", None)) is not None:
        named["The initial scale"] = scale.reshape(1, 1)
    return named


def is_covariance(matrix: Float[Matrix, "n n"]) -> Any:
    """Whether a matrix is symmetric and has no negative eigenvalue, up to rounding."""
    xp = array_namespace(matrix)
    variances = xp.diag(matrix)
    size = xp.sqrt(abs(variances))
    bound = size[:, None] * size
    plausible = (variances >= 0).all() & (abs(matrix) <= bound * (1 + 1e-9)).all()
    plausible &= (abs(matrix - matrix.T) <= 1e-9 * bound).all()
    if len(matrix) <= 2 or (is_concrete(matrix) and not plausible):
        return plausible
    correlation = matrix / xp.where(bound > 0, bound, 1.0)
    if xp is np:
        return np.linalg.eigvalsh(correlation)[0] > -1e-9
    factor = linalg.cholesky(correlation + 1e-9 * jnp.eye(len(matrix)))
    return plausible & jnp.isfinite(factor[-1, -1])
