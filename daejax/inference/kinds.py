"""Which code serves a model and a data set."""

from typing import Any

from daejax.data.frequency import FrequencyData
from daejax.data.record import Data
from daejax.errors import DataError
from daejax.inference import linear, linear_estimates, records
from daejax.inference.kind import Kind
from daejax.inference.spectral import SPECTRAL
from daejax.model.model import Model, require_linear
from daejax.nonlinear import draw, estimates, likelihood
from daejax.nonlinear import records as nonlinear_records

LINEAR = Kind(
    records.layout,
    records.lay_out,
    linear.outcome,
    linear.terms,
    linear_estimates.innovations,
    linear_estimates.moments,
    linear_estimates.draw,
)

NONLINEAR = Kind(
    records.layout,
    nonlinear_records.lay_out,
    likelihood.outcome,
    likelihood.terms,
    estimates.innovations,
    estimates.moments,
    draw.draw,
)


def kind_of(model: Model, data: Any) -> Kind:
    if isinstance(data, Data):
        return LINEAR if model.nonlinear is None else NONLINEAR
    if isinstance(data, FrequencyData):
        require_linear(model, "A fit in the frequency domain")
        return SPECTRAL
    raise DataError(
        f"data must be a dj.Data, a dj.FrequencyData or a list of them, not {type(data).__name__}. "
        "Build one with dj.Data(t, y, u), dj.Data.from_frame or dj.read_data."
    )
