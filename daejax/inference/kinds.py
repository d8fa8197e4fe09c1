"""Which code serves a model and a data set. A new kind of either is entered here."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from daejax.data.record import Data
from daejax.errors import DataError
from daejax.inference import linear, records
from daejax.inference.options import Options
from daejax.inference.terms import Outcome, Terms
from daejax.model.model import Model, Values


class Kind(NamedTuple):
    """The functions that give the likelihood of one kind of experiment.

    Attributes:
        layout: What data sets must share to be padded to one shape.
        lay_out: Such data sets as records of one shape. Each has a `seen` mask, samples by cells.
        outcome, terms: The log-likelihood of a record: whole, and sample by sample.
    """

    layout: Callable[[Any], Hashable]
    lay_out: Callable[[Model, Sequence[Any], Options], list[Any]]
    outcome: Callable[[Model, Values, Any, Options], Outcome]
    terms: Callable[[Model, Values, Any, Options], Terms]


def _time_layout(data: Data) -> Hashable:
    return data.degree, tuple(sorted(data.constants))


LINEAR = Kind(_time_layout, records.lay_out, linear.outcome, linear.terms)


def kind_of(model: Model, data: Any) -> Kind:
    if isinstance(data, Data):
        return LINEAR
    raise DataError(
        f"data must be a dj.Data or a list of them, not {type(data).__name__}. "
        "Build one with dj.Data(t, y, u), dj.Data.from_frame or dj.read_data."
    )
