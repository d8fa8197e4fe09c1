"""Why a likelihood cannot be computed. A trace cannot raise, so it returns one of these codes.

A failure of an integration also has a time. Its code holds the failure in the highest bits and that
time below them, so it passes through every maximum, batch and saved fit as the one integer it is.
"""

import warnings
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from daejax.errors import DataError, ModelError


class Failure(IntEnum):
    """A cause ranks above its effects, so the largest code of several is the one to report."""

    NONE = 0
    OVERFLOW = 1
    UNOBSERVABLE = 2
    ZERO_INNOVATION_VARIANCE = 3
    UNSTABLE = 4
    POLE = 5
    START_CONDITIONS = 6
    STRUCTURE = 7
    VALUES = 8
    DATA = 9
    NO_START = 10
    TOO_MANY_STEPS = 11
    BLOW_UP = 12
    NO_SOLUTION = 13
    CHATTER = 14
    STIFF = 15  # Asks for the program that also has a stiff method, and never reaches a user.
    IMPULSE = 16


# These raise outside a trace. The others are a matter of the values at hand.
MISTAKES = (
    Failure.UNOBSERVABLE,
    Failure.ZERO_INNOVATION_VARIANCE,
    Failure.UNSTABLE,
    Failure.POLE,
    Failure.DATA,
    Failure.IMPULSE,
)

# The bits of a code that hold the leading bits of a time: all that the failures leave.
_TIME_BITS = 63 - max(Failure).bit_length()
# Where a switch chatters, the last of them hold the number of its term, which is below this.
_TERMS = 256

EXPLANATIONS = {
    Failure.OVERFLOW: (
        "The numbers overflow, or large terms cancel beyond the reach of 64-bit floats. Look for "
        "an unstable model, a time constant that is nearly zero and should be 0, or an output that "
        "is measured where it is undefined, as log(0) is."
    ),
    Failure.UNOBSERVABLE: (
        "Diffuse() needs data that determine every state, and these do not. Measure more, or "
        "use Estimated() or Known(...)."
    ),
    Failure.ZERO_INNOVATION_VARIANCE: (
        "An output is predicted with zero variance, so the data have no density: no process noise "
        "and no measurement noise reach it. Give it measurement noise (R, or output_std). If it "
        "has some, then a far larger variance drowns it in rounding: use Diffuse() in place of a "
        'huge initial covariance, or method=dj.Kalman(form="square-root").'
    ),
    Failure.UNSTABLE: (
        "Stationary() needs a stable model, and so does a shaping filter, but a mode does not "
        "decay at these values. Use Estimated(), Diffuse() or Known(...), or other values."
    ),
    Failure.POLE: (
        "A frequency of the data lies on a pole of the model, where the response is infinite: 0 "
        "for an integrator or a series capacitor, or an undamped resonance. Leave that frequency "
        "out, or start from values with some damping."
    ),
    Failure.START_CONDITIONS: (
        "No first state was found at which the values of the start hold. They may contradict each "
        "other at these parameters, or leave a state undetermined. In a nonlinear model, a "
        "guess=... may help."
    ),
    Failure.STRUCTURE: (
        "The model has another structure at these values: a state or a term vanishes or appears. "
        "Use model.fix(name=value) to make such a value part of the structure."
    ),
    Failure.VALUES: (
        "At these values the model holds NaN or infinity, or a covariance that is none. Look for "
        "a division by zero, a negative variance or a negative dead time, and bound the parameter."
    ),
    Failure.DATA: (
        "The data hold NaN in an input or a spectrum, infinity, or times that go back. Mend the "
        "record."
    ),
    Failure.NO_START: (
        "The search for the first state did not converge. Tell it where to begin, as in "
        "Estimated(guess=...) or Stationary(guess=...), or use Known(...) or FirstStep(...)."
    ),
    Failure.TOO_MANY_STEPS: (
        "The integration ran out of steps. Allow more, with method=dj.EKF(max_steps=...). If the "
        "model is stiff, leave the solver at its default. If a switch acts ever more often, smooth "
        "it, as in tanh(v / v0) for sign(v). A fast sine of the time takes steps in every period, "
        "also after it has died away: stop it, as in sin(w * min(t, end))."
    ),
    Failure.BLOW_UP: (
        "The solution blows up, or leaves the domain of a function such as sqrt or log. Look for "
        "an unstable model or a wrong first state, or guard it, as in sqrt(max(x, 1e-12))."
    ),
    Failure.NO_SOLUTION: (
        "Newton's method finds no solution of the algebraic equations. They may have none there, "
        "or a singular Jacobian. At the first sample, give the initial state a guess=... for them."
    ),
    Failure.CHATTER: (
        "A switch chatters: each branch drives the solution back into the other, so the "
        "integration ran out of steps. Smooth the switch, as in tanh(v / v0) for sign(v), or "
        "(1 + tanh((a - x) / w)) / 2 for 1 if x < a else 0."
    ),
    Failure.IMPULSE: (
        'An input with hold="impulse" enters a nonlinear function, or has a gain that the impulse '
        "itself changes, as in der(x) = x * dose. The result would depend on the shape of the "
        'pulse. Let the input enter linearly, or give a short pulse with hold="zoh".'
    ),
    Failure.STIFF: "The model is too stiff for explicit steps.",
}


_LOCKS = (
    " The constraints may also have no solution there, or a singular Jacobian, as where a "
    "mechanism locks or an input asks for a position out of its reach."
)
# What to add for a model whose constraints are differentiated.
_WITH_CONSTRAINTS = {
    Failure.TOO_MANY_STEPS: _LOCKS,
    Failure.BLOW_UP: _LOCKS,
    Failure.NO_SOLUTION: _LOCKS,
    Failure.START_CONDITIONS: (
        " Without solve=True, the mean must have a nearest state that meets the constraints, which "
        "the centre of a circle has not."
    ),
    Failure.STRUCTURE: (
        " Where a zero changes what is differentiated, build the model again with the value in "
        "params."
    ),
    Failure.DATA: " Or a step in an input is ambiguous: call outside jit to see which.",
}
# What to add for a switch that chatters in an algebraic loop.
_IN_A_LOOP = (
    " This switch is in an algebraic loop. With positive feedback, as in a Schmitt trigger, the "
    "solution would have to jump to another branch, which daejax does not support. Then give the "
    "loop a short lag, as in tau * der(v) = f(v) - v for v = f(v)."
)


def highest_code(conditions: dict[Failure, Any]) -> Any:
    """The highest failure whose condition holds, or 0. In NumPy unless a condition is traced."""
    xp = jnp if any(isinstance(on, Tracer) for on in conditions.values()) else np
    return xp.stack([xp.where(on, int(failure), 0) for failure, on in conditions.items()]).max()


def with_time(failure: Any, t: Any, term: Any = 0) -> Array:
    """The code of a failure at the time `t`; zero for no failure. Meant to be traced.

    `term` is the number, from 1, of the term whose switch chatters; 0 if it is not known.
    """
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(jnp.asarray(t, float)), jnp.uint64)
    low = (bits >> 64 - _TIME_BITS).astype(int)
    named = low - low % _TERMS + jnp.where(term < _TERMS, term, 0)
    code = jnp.asarray(failure, int) << _TIME_BITS | jnp.where(
        failure == int(Failure.CHATTER), named, low
    )
    return jnp.where(failure == 0, 0, code)


def cause(code: Any) -> Failure:
    """The failure in a concrete code."""
    return Failure(int(code) >> _TIME_BITS or int(code))


def term_of(code: Any) -> int:
    """The number, from 1, of the term whose switch chatters; else 0."""
    return int(code) % _TERMS if int(code) >> _TIME_BITS == Failure.CHATTER else 0


def time_of(code: Any) -> float:
    """The time in a concrete code; NaN for a failure that has none."""
    bits = np.uint64(int(code) % 2**_TIME_BITS - term_of(code) << 64 - _TIME_BITS)
    return np.nan if int(code) == cause(code) else float(bits.view(np.float64))


def code_of(failure: int, t: float, term: int = 0) -> int:
    """The code with this `cause`, this `time_of` and this `term_of`."""
    if np.isnan(t) or not failure:
        return int(failure)
    low = int(np.float64(t).view(np.uint64)) >> 64 - _TIME_BITS
    if failure == Failure.CHATTER:
        low += int(term) % _TERMS - low % _TERMS
    return int(failure) << _TIME_BITS | low


def explanation(code: Any, model: Any = None) -> str:
    """A failure in words, with its time if it has one. Given the `Model`, it names a term."""
    terms = getattr(getattr(model, "system", None), "terms", ())
    where = f", in {terms[term_of(code) - 1]}" if 0 < term_of(code) <= len(terms) else ""
    digits = 11 if cause(code) == Failure.CHATTER else 12
    when = "" if np.isnan(t := time_of(code)) else f"It fails at t = {t:.{digits}g}{where}. "
    text, tearing = when + EXPLANATIONS[cause(code)], getattr(model, "nonlinear", None)
    if getattr(tearing, "higher_index", None) is not None:
        return text + _WITH_CONSTRAINTS.get(cause(code), "")
    return text + _IN_A_LOOP * (term_of(code) - 1 in getattr(tearing, "solved", ()))


def raise_if_failed(code: Any, model: Any = None) -> None:
    """Raise `DataError` or `ModelError` for any failure."""
    if failure := cause(code):
        raise (DataError if failure == Failure.DATA else ModelError)(explanation(code, model))


def raise_or_warn(code: Any, model: Any = None) -> None:
    """Raise for a mistake in the model, and warn of values at which it cannot be computed."""
    failure = cause(code)
    if failure in MISTAKES:
        raise_if_failed(failure)
    if failure:
        text = f"The log-likelihood is -inf. {explanation(code, model)}"
        warnings.warn(text, RuntimeWarning, 3)
