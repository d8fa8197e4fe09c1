"""Which engine serves a model and a data set."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import equinox as eqx

from daejax.data.frequency import FrequencyData
from daejax.data.time_series import Data
from daejax.engines.base import Engine
from daejax.engines.linear.engine import LINEAR
from daejax.engines.nonlinear.engine import NONLINEAR
from daejax.engines.options import Options
from daejax.engines.spectral.engine import SPECTRAL
from daejax.errors import DataError, ModelError
from daejax.frontends.build import build
from daejax.model.model import Model, require_linear, require_point_sensors, with_fields
from daejax.model.reduction.generic_values import as_linear
from daejax.model.reduction.tearing import Tearing
from daejax.model.systems.initial import Diffuse
from daejax.model.systems.nonlinear_sde import Sizes
from daejax.numerics.arrays import is_concrete
from daejax.symbolic.lower import EquationSystem

# For each system that has derived variables, the model that was last built without them.
_NOT_DERIVED: WeakKeyDictionary[EquationSystem, Model] = WeakKeyDictionary()


def for_filter(model: Model, options: Options, datasets: list[Any]) -> Model:
    """The model as the filter of these options takes it.

    The update for outliers is not linear, so there a linear model counts as a nonlinear one that
    has no terms.

    Raises:
        ModelError: For outliers in spectra, with `Diffuse()`, or with correlated sensors.
    """
    if options.outliers is None:
        return model
    if any(isinstance(each, FrequencyData) for each in datasets):
        raise ModelError("outliers needs samples in time. For spectra, use huber.")
    if model.structure.correlated:
        raise ModelError(
            "outliers judges each measurement alone, so it needs independent sensors, and R is not "
            "diagonal. Make it so, or use huber."
        )
    if starts_diffuse(model):
        raise ModelError(
            "With Diffuse(), nothing can tell whether the first measurements are gross errors. "
            "Use outliers with dj.Estimated() or dj.Known(...)."
        )
    if isinstance(model.system, EquationSystem) and model.system.derived:
        return _with_nothing_derived(model, model.system)
    if model.nonlinear is not None:
        return model
    return with_fields(model, nonlinear=Tearing((), model.structure, (), (), False))


def starts_diffuse(model: Model) -> bool:
    """Whether the first state of a model of any kind is `Diffuse()`."""
    if isinstance(model.system, EquationSystem):
        return model.system.flat.start.kind == "diffuse"
    if isinstance(model.nonlinear, Sizes):
        return model.nonlinear.initial is Diffuse
    return isinstance(as_linear(model.generic_systems()[0]).initial, Diffuse)


def select_engine(model: Model, data: Any) -> Engine:
    """The engine for this model on this data set.

    Raises:
        DataError: If `data` is no data set.
        ModelError: For a nonlinear model on frequency data.
    """
    if isinstance(data, Data):
        return LINEAR if model.nonlinear is None else NONLINEAR
    if isinstance(data, FrequencyData):
        require_linear(model, "A fit in the frequency domain")
        require_point_sensors(model, "A fit in the frequency domain")
        return SPECTRAL
    raise DataError(
        f"data must be a dj.Data, a dj.FrequencyData or a list of them, not {type(data).__name__}. "
        "Build one with dj.Data(t, y, u), dj.Data.from_frame or dj.read_data."
    )


def _with_nothing_derived(model: Model, system: EquationSystem) -> Model:
    """The same equations, with the derived variables among the nonlinear terms.

    The structure depends on the parameters, so an earlier model serves only if they are the same.
    """
    concrete = is_concrete(model)
    earlier = _NOT_DERIVED.get(system) if concrete else None
    if earlier is not None and earlier.param_names == model.param_names:
        same = eqx.tree_equal(earlier.declared, model.declared)
        if is_concrete(same) and same:
            return earlier
    built = build(replace(system.flat.written or system.flat, derives=False), model.declarations)
    if concrete:
        _NOT_DERIVED[system] = built
    return built
