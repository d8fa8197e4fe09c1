"""Maximum-likelihood estimation for stochastic differential-algebraic equations, in JAX."""

from daejax.data.record import Data
from daejax.errors import DataError, IllPosedError, ModelError
from daejax.model.initial import Diffuse, Estimated, FirstStep, Known, Stationary
from daejax.model.model import Model
from daejax.model.params import Normal, Param
from daejax.model.standard import standard_form
from daejax.model.systems import LinearDAE, Spectrum
