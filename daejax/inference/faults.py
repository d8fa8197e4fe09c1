"""Why a likelihood cannot be computed. A trace cannot raise, so it returns one of these codes."""

import warnings
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from daejax.errors import DataError, ModelError


class Fault(IntEnum):
    """A cause ranks above its effects, so the largest code of several is the one to report."""

    NONE = 0
    OVERFLOW = 1
    UNSEEN = 2
    NO_NOISE = 3
    UNSTABLE = 4
    STRUCTURE = 5
    VALUES = 6
    DATA = 7


# These raise outside a trace. The others are a matter of the values at hand.
MISTAKES = (Fault.UNSEEN, Fault.NO_NOISE, Fault.UNSTABLE, Fault.DATA)

EXPLANATIONS = {
    Fault.OVERFLOW: (
        "The numbers overflow, or large terms cancel beyond the reach of 64-bit floats. Look for "
        "an unstable model, or a time constant that is nearly zero and should be 0."
    ),
    Fault.UNSEEN: (
        "Diffuse() needs data that determine every state, and these do not. Measure more, or "
        "use Estimated() or Known(...)."
    ),
    Fault.NO_NOISE: (
        "An output is predicted with zero variance, so the data have no density: no process noise "
        "and no measurement noise reach it. Give it measurement noise (R, or output_std). If it "
        "has some, then a far larger variance drowns it in rounding: use Diffuse() in place of a "
        'huge initial covariance, or method=dj.Kalman(form="square-root").'
    ),
    Fault.UNSTABLE: (
        "Stationary() needs a stable model, and so does a shaping filter, but a mode does not "
        "decay at these values. Use Estimated(), Diffuse() or Known(...), or other values."
    ),
    Fault.STRUCTURE: (
        "The model has another structure at these values: a state or a term vanishes or appears. "
        "Use model.fix(name=value) to make such a value part of the structure."
    ),
    Fault.VALUES: (
        "At these values the model holds NaN or infinity, or a covariance that is none. Look for "
        "a division by zero or a negative variance, and bound the parameter."
    ),
    Fault.DATA: "The data hold NaN in an input, infinity, or times that go back. Mend the record.",
}


def worst(conditions: dict[Fault, Any]) -> Array:
    """The highest fault whose condition holds."""
    return jnp.stack([jnp.where(on, int(fault), 0) for fault, on in conditions.items()]).max()


def refuse(code: Any) -> None:
    """Raise for any fault."""
    if fault := Fault(int(code)):
        raise (DataError if fault == Fault.DATA else ModelError)(EXPLANATIONS[fault])


def report(code: Any) -> None:
    """Raise for a mistake in the model, and warn of values at which it cannot be computed."""
    fault = Fault(int(code))
    if fault in MISTAKES:
        refuse(fault)
    if fault:
        warnings.warn(f"The log-likelihood is -inf. {EXPLANATIONS[fault]}", RuntimeWarning, 3)
