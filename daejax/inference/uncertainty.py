"""The uncertainty of fitted parameters, carried to estimates of the variables to first order.

By the law of total variance, an estimate with mean `m(theta)` and variance `v(theta)` has the
variance `v + J C J'`, where `J = dm / dtheta` and `C` is the covariance of the parameters. `J`
comes from central differences, which serve every engine with the program that it already has.

A noise level of zero has no effect of the first order, although the data may allow a good deal of
noise. So for each unknown at a bound, the estimate is also computed one deviation off the bound.
What `v` gains there is added, and so is the square of the change of `m` that `J` leaves out.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from daejax.data.time_series import Data
from daejax.engines.base import Moments
from daejax.engines.options import Options
from daejax.errors import DataError, ModelError, listing
from daejax.model.model import Model, Values, require_model
from daejax.model.systems.params import Param, deviations_of
from daejax.numerics.arrays import Matrix, array_namespace, is_concrete, is_staging, stack_trees
from daejax.numerics.optimize.transforms import ParameterVector

# A difference steps this share of a parameter's `scale`, and at most this share of the way to a
# bound. That is long enough for the error of an integration not to show.
_STEP, _ROOM = 1e-2, 1e-3
# An estimate depends on a flat direction if more than this share of its sensitivity lies along it.
_DEPENDS = 1e-3
# A change by less than this share of an estimate's size is rounding.
_ROUNDING = 1e-9


class Uncertainty(eqx.Module):
    """What estimates need from a fit, over its vector of unknowns. A batch has a leading axis.

    Attributes:
        covariance: Right for every function of the unknowns that is constant along `flat`. It
            is NaN if the fit did not reach an optimum.
        flat: Columns that span the directions which the data do not determine, with unit length
            when divided by `scale`. The other columns are zero.
        scale: A change of each unknown that matters: its standard error with the others held, or
            its size if it has none.
        inward: For an unknown at a bound, the sign of a step off it. Otherwise 0.
        flat_covariance: For a member of a population, how much `covariance` changes along each
            column of `flat`, with the deviations of the random effects.
    """

    estimate: Float[Matrix, "*batch k"]
    lower: Float[Matrix, "*batch k"]
    upper: Float[Matrix, "*batch k"]
    covariance: Float[Matrix, "*batch k k"]
    flat: Float[Matrix, "*batch k directions"]
    scale: Float[Matrix, "*batch k"]
    inward: Float[Matrix, "*batch k"]
    options: Options
    layout: ParameterVector = eqx.field(static=True)
    flat_covariance: Float[Matrix, "directions k k"] | None = None

    @property
    def params(self) -> Values:
        """The estimates by name."""
        return self.layout.unflatten(self.estimate)

    @property
    def off_bound(self) -> Float[Matrix, " k"]:
        """For an unknown at a bound, a step of one deviation away from it. Otherwise 0."""
        xp = array_namespace(self)
        variances = xp.nan_to_num(xp.diagonal(self.covariance))
        return self.inward * xp.sqrt(xp.maximum(variances, 0.0))

    def check(self, model: Model) -> None:
        """Raise a `ModelError` unless this gives a band under `model`. A batch only warns."""
        require_model(model)
        deviations = deviations_of(model.declarations).items()
        unknowns = [*model.unknowns, *(name for name, sd in deviations if isinstance(sd, Param))]
        if missing := [name for name in unknowns if name not in self.layout.names]:
            raise ModelError(
                f"The fit has no estimate of {listing(missing)}, which this model leaves unknown. "
                "Pass the model that was fitted, result.model."
            )
        if not is_concrete(self) or not (failed := np.isnan(self.covariance).any((-2, -1))).any():
            return
        if not failed.ndim:
            raise ModelError(
                "The fit did not converge, so its parameters have no covariance; result.status "
                "says why. To take them as known all the same, pass result.params."
            )
        warnings.warn(
            f"The fits {listing(np.flatnonzero(failed).tolist())} did not converge, so their "
            "deviations are NaN. See result.status.",
            stacklevel=5,
        )

    def of_experiment(self, index: int, model: Model) -> "Uncertainty":
        """The marginal over the unknowns of one experiment in a joint fit."""
        every = self.layout.unflatten(np.arange(len(self.estimate)))
        own = {
            name: each[index] if each.ndim > np.ndim(model.params[name]) else each
            for name, each in every.items()
        }
        layout = ParameterVector(self.layout.names, tuple(map(np.shape, own.values())))
        used = layout.flatten(own).astype(int)
        vectors = "estimate", "lower", "upper", "flat", "scale", "inward"
        return replace(
            self,
            **{name: getattr(self, name)[used] for name in vectors},
            covariance=self.covariance[np.ix_(used, used)],
            layout=layout,
        )

    def steps(self) -> tuple[Float[Matrix, " k"], Float[Matrix, " k"]]:
        """How far to move each unknown up and down for a difference, within its bounds."""
        xp, theta = array_namespace(self), self.estimate
        above, below = self.upper - theta, theta - self.lower
        room = xp.where(self.inward == 0, xp.minimum(above, below), xp.maximum(above, below))
        step = xp.maximum(_STEP * self.scale, 1e-8 * abs(theta))
        # A difference to one side is only of first order, so it takes a shorter step.
        step = xp.minimum(step * xp.where(self.inward == 0, 1, _STEP), _ROOM * room)
        return step * (self.inward >= 0), step * (self.inward <= 0)


@runtime_checkable
class Fitted(Protocol):
    """A `Fit`, as far as estimates know it."""

    def uncertainty(self) -> Uncertainty: ...


def map_fits(
    function: Callable[[Uncertainty, Any, int], Any], batch: Uncertainty, data: Any
) -> Any:
    """`function(fit, its data, number of fits)` over a batch of fits.

    Returns:
        A list for a list of data sets. For batched data, one result with a leading axis.

    Raises:
        DataError: Unless there is one data set for each fit.
    """
    count, listed = len(batch.estimate), isinstance(data, list | tuple)
    shapes = {
        each.t.shape[:-1] if isinstance(each, Data) else () for each in (data if listed else [data])
    }

    def pick(tree: Any, i: int) -> Any:
        return jax.tree.map(lambda x: array_namespace(x).asarray(x)[i, ...], tree)

    if batch.estimate.ndim == 2 and listed and len(data) == count and shapes == {()}:
        return [function(pick(batch, i), each, count) for i, each in enumerate(data)]
    if batch.estimate.ndim > 2 or shapes != {(count,)}:
        raise DataError(
            f"This is a batch of {count} fits. Give one data set for each, in the same order, or "
            "pick one fit with result[i]."
        )
    if is_staging() or not is_concrete(batch, data):
        return jax.vmap(lambda fit, own: function(fit, own, count))(batch, data)
    return jax.device_put(
        stack_trees(function(pick(batch, i), pick(data, i), count) for i in range(count))
    )


def propagate(
    moments: Callable[..., Moments], values: Values, arguments: Sequence[Any], fitted: Uncertainty
) -> Moments:
    """`moments(values, *arguments)`, with deviations that include the uncertainty of a fit.

    For `k` unknowns it makes `1 + 2 k` calls, with the estimates and with each of them moved.

    Returns:
        The same means. A deviation is infinite where the estimate changes along a flat direction
        or cannot be computed beside the estimates, and NaN if the fit has no covariance.
    """
    xp, (up, down) = array_namespace(fitted), fitted.steps()
    axes, at_bound = np.eye(len(up)), fitted.inward != 0
    # At a bound the difference takes one side, which leaves a call for the deviation off it.
    first = xp.where(at_bound, up - down, up)
    second = xp.where(at_bound, fitted.off_bound, -down)
    shifts = xp.vstack([np.zeros(len(up)), axes * first, axes * second])

    def at(theta: Matrix) -> Moments:
        return moments(values | fitted.layout.unflatten(theta), *arguments)

    points = fitted.estimate + shifts
    if is_concrete(points, values, arguments) and not is_staging():
        every = stack_trees(map(at, points))
    else:
        every = jax.lax.map(at, points)
    widths = xp.where(at_bound, first, first - second) / fitted.scale
    std = _total_std(every.mean, every.std, widths, fitted)
    y_std = _total_std(every.y_mean, every.y_std, widths, fitted)
    found = jax.tree.map(lambda x: x[0], every)._replace(std=std, y_std=y_std)
    return jax.device_put(found) if is_concrete(found) else found


@np.errstate(all="ignore")
def _total_std(
    means: Float[Matrix, "points times signals"],
    stds: Float[Matrix, "points times signals"],
    widths: Float[Matrix, " k"],
    fitted: Uncertainty,
) -> Float[Matrix, "times signals"]:
    """From the tables at the estimates, then the first step in each unknown, then the second."""
    xp, k = array_namespace(means, fitted), len(widths)
    covariance = fitted.covariance / fitted.scale / fitted.scale[:, None]
    flat = fitted.flat / fitted.scale[:, None]

    at_bound = fitted.inward != 0

    def moved(tables: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The three kinds of table, with the unknowns along a last axis."""
        last = xp.moveaxis(tables, 0, -1)
        return last[..., :1], last[..., 1 : 1 + k], last[..., 1 + k :]

    def slopes(tables: Matrix) -> Float[Matrix, "times signals k"]:
        centre, first, second = moved(tables)
        return (first - xp.where(at_bound, centre, second)) / widths

    J, (mean, _, mean_off), (std, _, std_off) = slopes(means), moved(means), moved(stds)
    bend = mean_off - mean - J * fitted.off_bound / fitted.scale
    beyond = xp.where(at_bound, xp.maximum(std_off**2 - std**2, 0.0) + bend**2, 0.0).sum(axis=-1)
    variance = stds[0] ** 2 + xp.maximum((J @ covariance * J).sum(axis=-1), 0.0) + beyond
    undetermined = ~xp.isfinite(J).all(axis=-1) | ~xp.isfinite(beyond)
    if not is_concrete(flat) or flat.any():
        size = xp.nan_to_num(abs(means[0]) + stds[0], posinf=0.0).max(axis=0)
        # An unknown noise level may leave the mean alone, and still leave the band open.
        undetermined |= _changes_along(flat, J, _ROUNDING * size)
        floor = _ROUNDING * (variance + _DEPENDS * size**2)
        drawn = 0.0
        if fitted.flat_covariance is not None:
            own, floor = J / fitted.scale, floor + _DEPENDS * variance
            drawn = xp.einsum("tsi,dij,tsj->tsd", own, fitted.flat_covariance, own)
        undetermined |= _changes_along(flat, slopes(stds**2), floor, drawn)
    std = xp.where(undetermined & ~xp.isnan(stds[0]), np.inf, xp.sqrt(variance))
    return xp.where(xp.isnan(covariance).any(), np.nan, std)


def _changes_along(
    flat: Float[Matrix, "k directions"],
    slopes: Float[Matrix, "times signals k"],
    floor: Any,
    besides: Any = 0.0,
) -> Matrix:
    """Where the slope along the flat directions is more than the errors of both can explain.

    `besides` is a further part of that slope, for each direction.
    """
    xp = array_namespace(flat, slopes)
    whole = xp.nan_to_num(xp.linalg.norm(slopes, axis=-1))
    doubt = _DEPENDS * (whole + _DEPENDS * whole.max(axis=0)) + floor
    return xp.linalg.norm(slopes @ flat + besides, axis=-1) > doubt
