"""Whether the state has one well-defined value after each step in the inputs of a record."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from daejax.data.holds import HOLD_DEGREES
from daejax.data.time_series import Data
from daejax.engines.match_columns import columns, with_delayed_columns, with_named_inputs
from daejax.engines.prepare import PreparedSeries
from daejax.errors import DataError
from daejax.model.messages import derivative_name, derivative_sources, stepping
from daejax.model.model import Model
from daejax.model.reduction.higher_index import HigherIndex
from daejax.model.reduction.tearing import Tearing
from daejax.numerics.arrays import Matrix, array_namespace, is_concrete
from daejax.numerics.taylor import shifted

# A step is rounding below this share of the largest value.
_ROUNDING = 1e-9
_AMBIGUOUS = (
    "The state after such a step is ambiguous: it would depend on how the step is made, as it does "
    "for der(x) + b * der(a) = 0 when a and b step together."
)


def check_steps(model: Model, data: Data, record: PreparedSeries) -> Any:
    """Whether the steps in a record have a meaning. It is true unless the data are traced.

    Raises:
        DataError: For concrete data with a step whose result is ambiguous, or a hold that lacks a
            derivative which a nonlinear term needs.
    """
    if not isinstance(tearing := model.nonlinear, Tearing) or not model.inputs:
        return True
    if tearing.higher_index is not None:
        return _check_constraints(model, tearing.higher_index, data, record)
    orders = _orders_in_terms(model, tearing)
    if (excess := orders - _degrees(model, data, len(orders))).max() > 0:
        j = excess.argmax()
        raise DataError(
            f"A nonlinear term depends on the {derivative_name(orders[j])} of the input "
            f"{model.names.inputs[j]!r}, which is zero between samples with this hold, "
            f'and an impulse at them. {_AMBIGUOUS} Use hold="foh" or hold="cubic", or '
            "u_derivatives up to that order."
        )
    if orders.max() <= 0:
        return True
    impulsive = np.arange(data.degree + 1)[:, None] < orders
    faults = _steps(data, record) & impulsive & (record.dt[:-1] == 0)[:, None, None]
    if is_concrete(faults) and faults.any():
        raise DataError(
            f"{_first(model, data, faults)}, which sends an impulse through a nonlinear term. "
            f"{_AMBIGUOUS} Spread the step over a short interval."
        )
    return ~faults.any()


def _degrees(model: Model, data: Data, count: int) -> np.ndarray:
    """Of the polynomial that each of the system's `count` inputs follows between the samples."""
    data = with_named_inputs(model, data)
    inputs = with_delayed_columns(model, columns("inputs", model, data.inputs, data.u.shape[1]))
    degrees = [len(data.u_derivatives) or HOLD_DEGREES[data.holds[j]] for j in inputs]
    return np.pad(degrees, (0, count - len(degrees)))


def _orders_in_terms(model: Model, tearing: Tearing) -> np.ndarray:
    """For each input, its highest derivative in an argument of a term; -1 for none."""
    m, highest = (
        len(model.names.inputs),
        tearing.orders()[len(model.names.outputs) :].max(axis=0, initial=-1),
    )
    orders = highest[:m].copy()
    for term, order in zip(getattr(model.system, "terms", ()), highest[m:], strict=False):
        orders[list(term.inputs)] = np.maximum(orders[list(term.inputs)], order)
    return orders


def _check_constraints(model: Model, facts: HigherIndex, data: Data, record: PreparedSeries) -> Any:
    moving, undefined, steering = (
        np.array(
            [[k in getattr(each, kind) for each in facts.steps] for k in range(data.degree + 1)]
        )
        for kind in ("moving", "undefined", "steering")
    )
    sources = [*range(len(model.inputs)), *model.instruments.delayed]
    for j in np.flatnonzero((moving | undefined | steering).any(axis=0)).tolist():
        if sources[j] in record.impulsive:
            raise DataError(
                f'The input {model.names.inputs[j]!r} has hold="impulse", but the constraints need '
                f"its derivative, or move the state when it steps. {_AMBIGUOUS} Give a short pulse "
                'with hold="foh".'
            )
    if not (undefined.any() or steering.any()):
        return True
    steps = _steps(data, record)
    struck = (steps & moving).any(axis=(1, 2))[:, None, None]
    faults = steps & (undefined | (steering & struck))
    if is_concrete(faults) and faults.any():
        _, order, j = np.argwhere(faults)[0]
        cause = (
            "The constraints turn that into the derivative of an impulse, or into an impulse whose "
            "effect changes during the jump."
            if undefined[order, j]
            else "At the same time another step sends an impulse whose effect depends on it."
        )
        smooth = 1 + max((*facts.steps[j].undefined, order))
        raise DataError(
            f"{_first(model, data, faults)}. {cause} {_AMBIGUOUS} Use {derivative_sources(smooth)} "
            f"up to the {derivative_name(smooth)}, and give a repeated time the same input."
        )
    return ~faults.any()


def _steps(data: Data, record: PreparedSeries) -> Bool[Matrix, "intervals orders inputs"]:
    """Where an input or a derivative of it does not go on from its value before a sample."""
    xp = array_namespace(record.forcing, record.dt, data.t)
    u, dt, orders = record.forcing[..., :-1], record.dt[:-1, None], range(record.degree + 1)
    rates = xp.concatenate([u[:, 1:], 0 * u[:, :1]], axis=1)
    instant = 8 * np.finfo(float).eps * abs(xp.asarray(data.t)).max()
    slack = _ROUNDING * abs(u).max(axis=0) + instant * abs(rates).max(axis=0)
    if record.degree:
        # A high derivative that should be zero holds the rounding of the lower ones.
        span = xp.where(record.first > 0, record.first, 1.0) ** np.array(orders)[:, None]
        slack = slack + 1e-3 * _ROUNDING * abs(u[:, 0]).max(axis=0) / span
    if data.u_derivatives:
        # Given derivatives predict the next sample only as far as a Taylor series does.
        missed = abs(xp.diff(rates, axis=0)) * dt[..., None]
        slack = slack + missed.max(axis=0, initial=0.0) * (dt[..., None] > 0)
    return abs(u[1:] - shifted(u[:-1], record.dt[:-1])) > slack


def _first(model: Model, data: Data, faults: Any) -> str:
    sample, order, j = np.argwhere(faults)[0]
    where = stepping(model.names.inputs[j], order)
    return f"At t = {data.t[sample + 1]:.12g} there is a step in {where}"
