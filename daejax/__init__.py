"""Maximum-likelihood estimation for stochastic differential-algebraic equations, in JAX."""

import typing

from daejax import components
from daejax.data.frequency import FrequencyData
from daejax.data.time_series import Data
from daejax.engines.options import EKF, Kalman
from daejax.errors import DataError, IllPosedError, ModelError
from daejax.fitting.comparison import compare, likelihood_ratio
from daejax.fitting.fit import fit
from daejax.fitting.fit_each import fit_each
from daejax.fitting.objective import objective
from daejax.fitting.profile import profile
from daejax.fitting.result import Fit
from daejax.frontends.toml import load_model
from daejax.inference.estimates import filter, predict, sample, simulate, smooth
from daejax.inference.likelihood import log_likelihood
from daejax.inference.signals import Estimates
from daejax.model.analysis import analyze
from daejax.model.frequency_response import frequency_response
from daejax.model.model import Model
from daejax.model.standard import standard_form
from daejax.model.systems.initial import Diffuse, Estimated, FirstStep, Known, Stationary
from daejax.model.systems.linear_dae import LinearDAE, Spectrum
from daejax.model.systems.nonlinear_sde import NonlinearSDE
from daejax.model.systems.params import Normal, Param
from daejax.readers.frequency import read_frequency_data
from daejax.readers.time_series import read_data
from daejax.report.diagnostics import diagnose
from daejax.report.storage import load_fit
from daejax.spellings import PACKAGE, no_attribute

__all__ = [
    "Data",
    "DataError",
    "Diffuse",
    "EKF",
    "Estimated",
    "Estimates",
    "FirstStep",
    "Fit",
    "FrequencyData",
    "IllPosedError",
    "Kalman",
    "Known",
    "LinearDAE",
    "Model",
    "ModelError",
    "NonlinearSDE",
    "Normal",
    "Param",
    "Spectrum",
    "Stationary",
    "analyze",
    "compare",
    "components",
    "diagnose",
    "filter",
    "fit",
    "fit_each",
    "frequency_response",
    "likelihood_ratio",
    "load_fit",
    "load_model",
    "log_likelihood",
    "objective",
    "predict",
    "profile",
    "read_data",
    "read_frequency_data",
    "sample",
    "simulate",
    "smooth",
    "standard_form",
]

if typing.TYPE_CHECKING:
    __version__: str
else:  # A type checker would take `__getattr__` to mean that every name exists.

    def __getattr__(name: str) -> str:
        if name == "__version__":
            from importlib.metadata import version  # Slow to import.

            return version("daejax")
        raise no_attribute("module 'daejax'", name, PACKAGE, __all__)
