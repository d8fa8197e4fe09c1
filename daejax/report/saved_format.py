"""The keys and words of a saved fit. They are fixed, whatever the code calls the same things."""

from typing import Any, NamedTuple

from daejax.failure import Failure
from daejax.numerics.optimize.flat_directions import Identifiability
from daejax.numerics.optimize.minimize import Status

FORMAT, VERSIONS = "daejax fit", (1, 2)

ROLES = {
    "determined": Identifiability.DETERMINED,
    "at_bound": Identifiability.AT_BOUND,
    "tangled": Identifiability.CONFOUNDED,
    "no_effect": Identifiability.NO_EFFECT,
    "runs_off": Identifiability.DIVERGES,
}

STATUSES = {
    "converged": Status.CONVERGED,
    "step_limit": Status.STEP_LIMIT,
    "stalled": Status.STALLED,
    "saddle": Status.SADDLE,
    "runs_off": Status.DIVERGES,
    "bad_start": Status.BAD_START,
    "not_smooth": Status.NOT_SMOOTH,
    "no_data": Status.NO_DATA,
}

FAILURES = {
    "none": Failure.NONE,
    "overflow": Failure.OVERFLOW,
    "unseen": Failure.UNOBSERVABLE,
    "no_noise": Failure.ZERO_INNOVATION_VARIANCE,
    "unstable": Failure.UNSTABLE,
    "pole": Failure.POLE,
    "structure": Failure.STRUCTURE,
    "values": Failure.VALUES,
    "data": Failure.DATA,
    "no_start": Failure.NO_START,
    "too_many_steps": Failure.TOO_MANY_STEPS,
    "blow_up": Failure.BLOW_UP,
    "no_solution": Failure.NO_SOLUTION,
    "start_conditions": Failure.START_CONDITIONS,
    "chatter": Failure.CHATTER,
    "stiff": Failure.STIFF,
    "impulse": Failure.IMPULSE,
}

FAILURES_OF_VERSION_2 = frozenset({"start_conditions", "chatter", "stiff", "impulse"})
HOLDS_OF_VERSION_1 = ("zoh", "foh", "cubic")


class StoredArray(NamedTuple):
    """One entry under `"numbers"`.

    Attributes:
        field: The attribute of the fit's arrays that holds it.
        axes: How many of its axes run over the unknowns.
        content: `float`, `int` for a count, or the table of the words that it may hold.
    """

    field: str
    axes: int = 0
    content: Any = float


ARRAYS = {
    "estimate": StoredArray("estimate", 1),
    "lower": StoredArray("lower", 1),
    "upper": StoredArray("upper", 1),
    "gradient": StoredArray("gradient", 1),
    "hessian": StoredArray("hessian", 2),
    "inverse": StoredArray("inverse", 2),
    "null": StoredArray("null", 2),
    "roles": StoredArray("roles", 1, ROLES),
    "code": StoredArray("code", 0, STATUSES),
    "fault": StoredArray("failure", 0, FAILURES),
    "steps": StoredArray("steps", 0, int),
    "log_likelihood": StoredArray("log_likelihood"),
    "objective": StoredArray("objective"),
    "observations": StoredArray("observations", 0, int),
    "absorbed": StoredArray("n_profiled", 0, int),
    "starts": StoredArray("starts"),
    "integration_error": StoredArray("integration_error"),
    "integration_shift": StoredArray("integration_shift"),
    "refinement": StoredArray("refinement"),
}

EKF_SETTINGS = ("substeps", "iterations", "solver", "tolerance", "max_steps")
"""The arguments of `EKF` that are stored, each under its own name."""
