"""What a fit minimises: minus the log-likelihood and the log-prior, with its derivatives."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Float

from daejax.engines.options import Options
from daejax.engines.pointwise import LogLikelihood
from daejax.errors import ModelError
from daejax.inference.likelihood import Likelihood, population_values
from daejax.model.model import Model, Values
from daejax.model.systems.packed_values import PackedValues, omitting, with_vector
from daejax.model.systems.params import Foreign, Param, deviations_of
from daejax.numerics.arrays import Matrix
from daejax.numerics.backend import xp
from daejax.numerics.optimize.transforms import BoundsTransform, ParameterVector
from daejax.numerics.route import NEVER, Work
from daejax.numerics.user_function import UserFunction


class Cost(eqx.Module):
    """A function of the vector of unknowns, in the user's units. It is `inf` at a failure."""

    likelihood: Likelihood
    known: Values
    priors: dict[str, Any]
    layout: ParameterVector = eqx.field(static=True)
    prior: Callable[[Values], Any] | None = eqx.field(static=True)

    def __call__(self, theta: Float[Matrix, " k"]) -> tuple[Matrix, LogLikelihood]:
        outcome = self.likelihood(self.values(theta))
        cost = -outcome.value - self.log_prior(theta)
        return xp.where(xp.isfinite(cost), cost, xp.inf), outcome

    def values(self, theta: Matrix) -> Values:
        if isinstance(self.known, PackedValues):
            return with_vector(self.known, *self.layout, theta)
        return self.known | self.layout.unflatten(theta)

    @property
    def has_prior(self) -> bool:
        return bool(self.priors) or self.prior is not None

    @property
    def priors_run_on_numpy(self) -> bool:
        """Whether every prior has derivatives in forward mode, which dual numbers need."""
        functions = self.prior, *(each.log_prob for each in self.priors.values())
        return all(getattr(each, "has_forward_mode", True) for each in functions)

    def with_options(self, options: Options) -> "Cost":
        """The same cost under other settings of the filter."""
        return eqx.tree_at(lambda cost: cost.likelihood.options, self, options)

    def numpy_work(self) -> Work:
        """What one evaluation takes on NumPy."""
        plain = self.priors_run_on_numpy and self.likelihood.effects is None
        return self.likelihood.numpy_work() if plain else NEVER

    def log_prior(self, theta: Matrix) -> Matrix:
        values = self.values(theta)
        densities = [prior.log_prob(values[name]) for name, prior in self.priors.items()]
        densities += [] if self.prior is None else [self.prior(dict(values))]
        total = sum((xp.sum(each) for each in densities), xp.zeros(()))
        # Each process adds its share, so that their sum counts the prior once.
        return total / self.likelihood.placement.processes


def unknowns_of(model: Model) -> dict[str, Param]:
    """All that a fit estimates: the model's unknowns, and then the unknown deviations."""
    deviations = deviations_of(model.declarations)
    return model.unknowns | {n: each for n, each in deviations.items() if isinstance(each, Param)}


def build_objective(
    model: Model, data: Any, likelihood: Likelihood, start: Mapping[str, Any] | None, prior: Any
) -> tuple[Cost, BoundsTransform, Any]:
    """The cost of a fit, the transform that removes its bounds, and its starting vector.

    Raises:
        ModelError: If `start` names a known parameter or leaves the bounds, or for a bad prior.
    """
    if prior is not None and not callable(prior):
        raise ModelError(
            "prior must be a function from params to a log-density. A prior on one parameter "
            "goes into its dj.Param(value, prior=dj.Normal(mean, std))."
        )
    values, unknowns = population_values(model, start, data), unknowns_of(model)
    for name in start or ():
        if name not in unknowns:
            fixing = f"{name}=..." if name.isidentifier() else f"**{{{name!r}: ...}}"
            raise ModelError(
                f"start names {name!r}, which is known. Change it with model.fix({fixing}), or "
                "make it a dj.Param."
            )
        unknowns[name].check(name, values[name])
    layout = ParameterVector(tuple(unknowns), tuple(values[name].shape for name in unknowns))
    lower, upper = (
        layout.flatten({name: each.bounds()[side] for name, each in unknowns.items()})
        for side in (0, 1)
    )
    theta = layout.flatten(values)
    transform = BoundsTransform.around(theta, lower, upper)
    known = omitting(values, unknowns)
    priors = {name: each.prior for name, each in unknowns.items() if each.prior is not None}
    for name, each in priors.items():
        if isinstance(each, Foreign):
            priors[name] = Foreign(UserFunction(each.log_prob, values[name]))
    density = None if prior is None else UserFunction(prior, dict(values))
    return Cost(likelihood, known, priors, layout, density), transform, transform.inside(theta)
