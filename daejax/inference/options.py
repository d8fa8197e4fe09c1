"""The choices that shape a likelihood."""

import operator
from typing import Any

import equinox as eqx

from daejax.arrays import is_concrete
from daejax.errors import ModelError, listing, suggestion
from daejax.model.params import numbers

FORMS = ("auto", "sequential", "steady", "parallel", "square-root")


class Kalman(eqx.Module):
    """The exact filter of a linear model. Every form gives the same answer.

    Args:
        form: `"sequential"` scans the samples. `"steady"` runs a record that is mostly regular and
            complete as matrix products. `"parallel"` has logarithmic depth, for accelerators.
            `"square-root"` keeps twice the digits, and is the slowest. `"auto"` chooses among the
            first three by the record and the platform. Where the steady or the parallel form
            cannot vouch for its result, the scan takes over.
    """

    form: str = eqx.field(static=True, default="auto")

    def __check_init__(self) -> None:
        if self.form not in FORMS:
            raise ModelError(
                f"Unknown form {self.form!r}.{suggestion(self.form, FORMS)} "
                f"Choose from {listing(FORMS)}."
            )


class Options(eqx.Module):
    """`method`, `burn_in` and `huber`, checked."""

    method: Any
    burn_in: int = eqx.field(static=True)
    huber: Any

    def __init__(self, method: Any = None, burn_in: Any = 0, huber: Any = None) -> None:
        if not isinstance(method, Kalman | None):
            raise ModelError(f'method is {method!r}. Give None or dj.Kalman(form="...").')
        self.method = method or Kalman()
        self.burn_in = whole_number("burn_in", burn_in, least=0)
        self.huber = None if huber is None else numbers("huber", huber)
        if self.huber is not None and (self.huber.ndim or is_concrete(huber) and not huber > 0):
            raise ModelError(f"huber is {huber}. Give one positive threshold, such as 3.")


def whole_number(label: str, value: Any, least: int) -> int:
    """`value` as an `int`, or a `ModelError`."""
    try:
        if operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise ModelError(f"{label} is {value!r}. Give a plain whole number, {least} or more.")
