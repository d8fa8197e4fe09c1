"""Each member's own values, given its record and the values of its population."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from daejax.engines.options import Options
from daejax.errors import ModelError
from daejax.inference.laplace import marginal
from daejax.inference.likelihood import Likelihood, experiments, population_values
from daejax.inference.member_search import Modes, curvature, explain_members, find_modes
from daejax.inference.random_effects import RandomEffects
from daejax.inference.uncertainty import Uncertainty
from daejax.model.model import Model, Values
from daejax.model.systems.params import deviation_name
from daejax.numerics import linalg
from daejax.numerics.arrays import Matrix, array_namespace, is_concrete
from daejax.numerics.optimize.transforms import ParameterVector


def member_params(
    model: Model, params: Mapping[str, Any], data: Any, options: Options
) -> list[Values]:
    """For each data set, `params` with its most probable values in place of the typical ones.

    Without random effects each gets `params` as they are.

    Raises:
        ModelError: If the search of a member fails. In a trace its values are NaN.
    """
    if (effects := RandomEffects.of(model)) is None:
        return [dict(params)] * len(experiments(model, data))
    values, modes = _search(model, params, data, options)
    return [
        {**params, **effects.random.unflatten(row)} for row in own_values(effects, values, modes)
    ]


def member_uncertainties(
    model: Model, fitted: Uncertainty, data: Any, options: Options
) -> list[Uncertainty]:
    """For each data set, the uncertainty of its own values and of the other unknowns.

    It adds that of the draws, given the population's values, to what those values' own uncertainty
    causes. A deviation at its bound counts as lying one deviation of its own above it. It fails
    as `member_params` does.
    """
    effects = RandomEffects.of(model)
    assert effects is not None
    values, modes = _search(model, fitted.params, data, options)
    xp, s = array_namespace(values, modes, fitted), effects.deviations(values)
    found, own = marginal(modes, s), own_values(effects, values, modes)
    jacobian = coordinates_jacobian(effects, values, fitted.layout)
    q, m, slopes = effects.size, len(effects.moving.labels), effects.slope(own)
    links = (
        jacobian[:q] + modes.draws[..., None] * jacobian[m:] + s[:, None] * found.shifts @ jacobian
    )
    wide = s + xp.maximum(jacobian[m:] @ fitted.off_bound, 0.0)
    given, along_flat = _errors_of_links(modes, s, wide, jacobian[m:] @ fitted.flat)
    chosen = _selection(effects, fitted.layout)[:m]
    places, estimated = chosen.argmax(axis=1), chosen.any(axis=1)

    def of_others(vector: Any) -> Any:
        return vector[places[q:]]

    def of_member(i: int) -> Uncertainty:
        G = xp.vstack([slopes[i][:, None] * links[i], chosen[q:]])
        draws = np.eye(m, q) * slopes[i]
        covariance = G @ fitted.covariance @ G.T + draws @ given[i] @ draws.T
        scale = xp.where(estimated[:q], jacobian[:q] @ fitted.scale, wide) * slopes[i]
        return replace(
            fitted,
            estimate=xp.append(own[i], of_others(fitted.estimate)),
            lower=xp.append(effects.lower, of_others(fitted.lower)),
            upper=xp.append(effects.upper, of_others(fitted.upper)),
            covariance=covariance,
            flat=G @ fitted.flat,
            scale=xp.append(xp.where(scale > 0, scale, 1.0), of_others(fitted.scale)),
            inward=xp.append(np.zeros(q), of_others(fitted.inward)),
            layout=effects.moving,
            flat_covariance=draws @ along_flat[i] @ draws.T,
        )

    return [of_member(i) for i in range(len(own))]


def own_values(effects: RandomEffects, values: Values, modes: Modes) -> Float[Matrix, "members q"]:
    """The most probable values of each member; NaN where its search has failed."""
    drawn = effects.drawn(values, modes.draws)
    return array_namespace(drawn, modes).where(modes.failure[:, None] == 0, drawn, np.nan)


def coordinates_jacobian(
    effects: RandomEffects, values: Values, layout: ParameterVector
) -> Float[Matrix, "n k"]:
    """The derivatives of the coordinates of a `Marginal` in the unknowns of a fit."""
    chosen, slope = _selection(effects, layout), effects.slope(effects.random.flatten(values))
    xp = array_namespace(slope)
    slopes = xp.append(slope, np.ones(len(chosen) - len(slope)))
    with np.errstate(all="ignore"):
        return xp.where(chosen > 0, 1 / slopes[:, None], 0.0)


def _errors_of_links(
    modes: Modes, s: Any, wide: Any, changes: Float[Matrix, "q directions"]
) -> tuple[Float[Matrix, "members q q"], Float[Matrix, "members directions q q"]]:
    """The mean square errors of the links that were found with the deviations `s`, if `wide` hold.

    They are the covariance given the record, and the square of how far the mode would move. The
    second result has the derivatives of that covariance along `changes` of the deviations.
    """
    xp = array_namespace(modes, s, wide, changes)
    divisor = xp.where(wide > 0, wide, 1.0)
    spread = wide[:, None] * linalg.inv(curvature(modes.expansion, wide))
    move = (
        spread @ (wide * modes.expansion.gradient[:, : len(s)] + modes.z * s / divisor)[..., None]
    )
    slopes = 2 * xp.einsum("mij,jd,mkj->mdik", spread, changes / divisor[:, None], spread)
    return spread * wide + move @ move.mT, slopes


def _selection(effects: RandomEffects, layout: ParameterVector) -> Float[np.ndarray, "n k"]:
    """A one for the unknown that each of those coordinates stands for, if it is one."""
    every = np.arange(len(layout.labels))
    known = dict.fromkeys([*effects.random.names, *map(deviation_name, effects.random.names)], -1)
    places = known | layout.unflatten(every)
    return 1.0 * (
        np.append(effects.moving.flatten(places), effects.deviations(places))[:, None] == every
    )


def _search(
    model: Model, params: Mapping[str, Any], data: Any, options: Options
) -> tuple[Values, Modes]:
    likelihood, values = Likelihood.of(model, data, options), population_values(model, params, data)
    modes = find_modes(likelihood.population, values, likelihood.compiles_members())
    if is_concrete(modes) and modes.failure.any():
        raise ModelError(explain_members(modes.failure, model))
    return values, modes
