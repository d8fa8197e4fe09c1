"""Maximum-likelihood estimation for stochastic differential-algebraic equations, in JAX."""

from daejax import components
from daejax.data.files import read_data
from daejax.data.frequency import FrequencyData
from daejax.data.frequency_files import read_frequency_data
from daejax.data.record import Data
from daejax.equations.toml import load_model
from daejax.errors import DataError, IllPosedError, ModelError
from daejax.fitting.comparison import likelihood_ratio
from daejax.fitting.each import fit_each
from daejax.fitting.fit import fit
from daejax.fitting.objective import objective
from daejax.fitting.profile import profile
from daejax.fitting.result import Fit
from daejax.inference.estimates import Estimates, filter, predict, sample, simulate, smooth
from daejax.inference.likelihood import log_likelihood
from daejax.inference.options import EKF, Kalman
from daejax.model.analysis import analyze
from daejax.model.initial import Diffuse, Estimated, FirstStep, Known, Stationary
from daejax.model.model import Model
from daejax.model.params import Normal, Param
from daejax.model.response import frequency_response
from daejax.model.sde import NonlinearSDE
from daejax.model.standard import standard_form
from daejax.model.systems import LinearDAE, Spectrum
from daejax.report.diagnostics import diagnose
from daejax.report.storage import load_fit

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
