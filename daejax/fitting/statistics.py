"""The arrays that a fit ends with, and the statistics that follow from them."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy  # Its parts load when they are first used.
from jaxtyping import Float

from daejax.errors import ModelError
from daejax.fitting.individuals import Individuals
from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, array_namespace
from daejax.numerics.optimize.flat_directions import Identifiability
from daejax.numerics.optimize.transforms import BoundsTransform


class FitArrays(eqx.Module):
    """The arrays of a fit, over the flat vector of unknowns. A batch adds a leading axis to each.

    Attributes:
        inverse: The covariance where it exists; a generalised inverse where it does not.
        null: Columns that span the directions which the data do not fix. The rest are zero.
        roles, code, failure: An `Identifiability` for each unknown, the `Status`, and the
            `Failure` of a bad start.
        n_profiled: How many initial values were maximised out.
        starts: The objective that each start reached.
        integration_error, integration_shift: What steps of half the length change, in the
            log-likelihood and in standard errors of the estimates. Zero for a linear model.
        refinement: How many times shorter than at first the steps ended up.
        individuals: The members of a population, if the model has random effects.
    """

    estimate: Float[Matrix, "*batch k"]
    lower: Float[Matrix, "*batch k"]
    upper: Float[Matrix, "*batch k"]
    gradient: Float[Matrix, "*batch k"]
    hessian: Float[Matrix, "*batch k k"]
    inverse: Float[Matrix, "*batch k k"]
    null: Float[Matrix, "*batch k k"]
    roles: Any
    code: Any
    failure: Any
    steps: Any
    log_likelihood: Any
    objective: Any
    observations: Any
    n_profiled: Any
    starts: Any
    integration_error: Any
    integration_shift: Any
    refinement: Any
    individuals: Individuals | None = None

    @property
    def flat_directions(self) -> Float[Matrix, "*batch k k"]:
        """`null` if the fit was judged to have a ridge, and otherwise zero."""
        on_ridge = (self.roles == Identifiability.CONFOUNDED).any(axis=-1)
        return array_namespace(self).where(on_ridge[..., None, None], self.null, 0.0)

    @property
    def n_identified(self) -> Any:
        """The unknowns, less one for each direction in which the likelihood is flat.

        One that ends at a bound or runs off still counts, since the data chose that value for it.
        """
        xp = array_namespace(self)
        ridges = (self.flat_directions != 0).any(axis=-2).sum(axis=-1)
        return (xp.asarray(self.roles) != Identifiability.NO_EFFECT).sum(axis=-1) - ridges

    @property
    def n_params(self) -> Any:
        return array_namespace(self).asarray(self.n_profiled)[()] + self.n_identified

    @property
    def degrees_of_freedom(self) -> Any:
        return array_namespace(self).asarray(self.observations)[()] - self.n_params

    @property
    def covariance(self) -> Float[Matrix, "*batch k k"]:
        xp, good = array_namespace(self), self.roles == Identifiability.DETERMINED
        lost = (self.roles > Identifiability.AT_BOUND)[..., None] & np.eye(
            good.shape[-1], dtype=bool
        )
        return xp.where(
            good[..., None] & good[..., None, :], self.inverse, xp.where(lost, np.inf, np.nan)
        )

    @property
    def std_errors(self) -> Float[Matrix, "*batch k"]:
        xp = array_namespace(self)
        with np.errstate(all="ignore"):
            return xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def correlation(self) -> Float[Matrix, "*batch k k"]:
        errors = self.std_errors
        with np.errstate(all="ignore"):
            return self.covariance / errors[..., None] / errors[..., None, :]

    @property
    def t_values(self) -> Float[Matrix, "*batch k"]:
        xp, errors = array_namespace(self), self.std_errors
        with np.errstate(all="ignore"):
            return xp.asarray(self.estimate) / xp.where(errors < np.inf, errors, np.nan)

    @property
    def p_values(self) -> Float[Matrix, "*batch k"]:
        special = scipy.special if array_namespace(self) is np else jax.scipy.special
        freedom = self._freedom
        with np.errstate(all="ignore"):
            return special.betainc(freedom / 2, 0.5, freedom / (freedom + self.t_values**2))

    @property
    def log_det_hessian(self) -> Any:
        xp, determined = (
            array_namespace(self),
            (self.roles == Identifiability.DETERMINED).all(axis=-1),
        )
        with np.errstate(all="ignore"):
            sign, value = linalg.slogdet(self.hessian)
        return xp.where((sign > 0) & determined, value, np.nan)[()]

    def interval(self, level: float) -> list[np.ndarray]:
        """The lower and the upper confidence limits, symmetric in the logarithm or logit."""
        check_level(level)
        theta, lower, upper = map(np.asarray, (self.estimate, self.lower, self.upper))
        transform = BoundsTransform(lower, upper, np.ones_like(theta), np.zeros(theta.shape, bool))
        with np.errstate(all="ignore"):
            quantile = scipy.special.stdtrit(self._freedom, (1 + level) / 2)
            half = quantile * np.asarray(self.std_errors)
            step, limits = half / transform.derivatives(theta)[0], []
            for side, bound in ((-1, lower), (1, upper)):
                limit = np.where(
                    transform.bounded, transform.move(theta, side * step), theta + side * half
                )
                limits.append(np.where(np.isinf(half), bound, limit))
        return limits

    @property
    def _freedom(self) -> Any:
        xp = array_namespace(self)
        freedom = xp.asarray(self.degrees_of_freedom)[..., None]
        if (members := self.individuals) is not None:
            fewer = xp.minimum(freedom, xp.asarray(members.n_measured)[..., None] - 1)
            freedom = xp.where(members.between, fewer, freedom)
        return xp.where(freedom > 0, freedom, np.nan)


def check_level(level: float) -> None:
    """Raise a `ModelError` unless `level` is a probability."""
    if not 0 < level < 1:
        raise ModelError(f"level is {level}. Give a probability, such as 0.95.")
