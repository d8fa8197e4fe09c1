"""Which code serves a model and a data set."""

from typing import Any

from daejax.data.record import Data
from daejax.errors import DataError
from daejax.inference import linear, linear_estimates, records
from daejax.inference.kind import Kind
from daejax.model.model import Model

LINEAR = Kind(
    records.layout,
    records.lay_out,
    linear.outcome,
    linear.terms,
    linear_estimates.innovations,
    linear_estimates.moments,
    linear_estimates.draw,
)


def kind_of(model: Model, data: Any) -> Kind:
    if isinstance(data, Data):
        return LINEAR
    if type(data).__name__ == "FrequencyData":
        from daejax.inference.spectral import SPECTRAL

        return SPECTRAL
    raise DataError(
        f"data must be a dj.Data, a dj.FrequencyData or a list of them, not {type(data).__name__}. "
        "Build one with dj.Data(t, y, u), dj.Data.from_frame or dj.read_data."
    )
