"""Maximum-likelihood estimation for stochastic differential-algebraic equations, in JAX."""

from daejax.data.record import Data
from daejax.errors import DataError, IllPosedError, ModelError
from daejax.model.initial import Diffuse, Estimated, FirstStep, Known, Stationary
from daejax.model.model import Model
from daejax.model.params import Normal, Param
from daejax.model.standard import standard_form
from daejax.model.systems import LinearDAE, Spectrum
from daejax.inference.likelihood import log_likelihood
from daejax.inference.options import Kalman
from daejax.model.analysis import analyze
from daejax.model.response import frequency_response
from daejax.fitting.fit import fit
from daejax.fitting.objective import objective
from daejax.fitting.result import Fit
from daejax.data.files import read_data
from daejax.equations.toml import load_model
