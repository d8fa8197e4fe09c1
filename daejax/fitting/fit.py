"""Maximum likelihood, or maximum a posteriori."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from daejax.engines.options import Options, whole_number
from daejax.errors import DataError, ModelError, listing
from daejax.failure import MISTAKES, raise_if_failed
from daejax.fitting.accuracy_check import as_refined, refit_until_accurate
from daejax.fitting.cost import Cost, build_objective
from daejax.fitting.evaluator import ObjectiveEvaluator
from daejax.fitting.forward_evaluator import ForwardEvaluator
from daejax.fitting.individuals import Individuals
from daejax.fitting.population_evaluator import PopulationEvaluator
from daejax.fitting.progress import progress_line
from daejax.fitting.result import Fit
from daejax.fitting.robust_start import robust_start
from daejax.fitting.statistics import FitArrays
from daejax.inference.likelihood import Likelihood
from daejax.inference.member_search import explain_members, find_modes
from daejax.model.model import Model
from daejax.numerics.arrays import is_concrete, is_staging, stack_trees
from daejax.numerics.optimize.external import check_optimizer
from daejax.numerics.optimize.kinks import settle_on_kinks
from daejax.numerics.optimize.minimize import Found, Status, search
from daejax.numerics.optimize.transforms import BoundsTransform
from daejax.spellings import FIT_KEYWORDS, advising

# Further starts lie up to this far from the first in the unbounded coordinates: a factor of 10.
_SCATTER = np.log(10.0)


class Settings(NamedTuple):
    """How to search, checked. Compiled programs are keyed on it."""

    optimizer: Any
    starts: int
    max_steps: int
    errors: str

    @staticmethod
    def of(
        optimizer: Any, starts: Any, max_steps: Any, errors: Any, options: Options
    ) -> "Settings":
        optimizer = check_optimizer(optimizer)
        if errors not in (None, "hessian", "sandwich"):
            raise ModelError(f'errors is {errors!r}. Choose "hessian" or "sandwich".')
        usual = 1000 if isinstance(optimizer, str) else 5000
        return Settings(
            optimizer,
            whole_number("starts", starts, least=1),
            whole_number("max_steps", usual if max_steps is None else max_steps, least=0),
            errors or ("hessian" if options.huber is None else "sandwich"),
        )


@advising(FIT_KEYWORDS)
def fit(
    model: Model,
    data: Any,
    *,
    start: Mapping[str, Any] | None = None,
    optimizer: Any = None,
    prior: Callable[[dict[str, Any]], Any] | None = None,
    starts: int = 1,
    method: Any = None,
    burn_in: int = 0,
    huber: Any = None,
    outliers: Any = None,
    errors: str | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> Fit:
    """Estimate the model's unknowns. It works under `jit` and `vmap` too.

    Args:
        data: A data set, or a list of independent experiments that share the parameters.
            Each draws its own value of a parameter that is `random`.
        start: Starting values by name, in place of the model's.
        optimizer: `"gauss-newton"`, `"trust-region"`, `"lbfgs"`, `"bfgs"`, or any optax
            transformation. Newton steps finish the work of the last three once they are near.
            By default, whichever of the first two is quicker to start.
        prior: A function from `params` to a log-density, added to the priors of each `Param`.
        starts: The number of searches. The others begin up to 10 times off the first, and the best
            result is kept.
        method, burn_in, huber, outliers, devices: As for `log_likelihood`.
        errors: `"hessian"`, or `"sandwich"`, which stay right if the noise is not Gaussian and
            are the default with `huber`.
        max_steps: The most steps from each start: 1,000, or 5,000 for a transformation.
        progress: Whether to show progress on standard error. By default, if it is a terminal.

    Returns:
        A `Fit`. If the search fails, `.converged` is false and `.status` says why.
        A nonlinear model is checked at the optimum with steps of half the length. If that shows
        an error, adaptive steps are refined; where they cannot be, `.status` says so.

    Raises:
        ModelError, IllPosedError, DataError: As `log_likelihood` does at the start.
    """
    options = Options(method, burn_in, huber, outliers)
    settings = Settings.of(optimizer, starts, max_steps, errors, options)
    likelihood = Likelihood.of(model, data, options, devices)
    own_optimizer = settings.optimizer in ("auto", "trust-region", "gauss-newton")
    if likelihood.placement.processes > 1 and not own_optimizer:
        raise ModelError('Over several processes, use optimizer="trust-region" or "gauss-newton".')
    if is_concrete(count := likelihood.observations()) and count == 0:
        raise DataError(
            "There is nothing to fit: no output was measured, or burn_in drops them all."
        )
    if likelihood.effects is not None:
        _require_several(likelihood)
    if outliers is not None:
        shared = dict(start=start, prior=prior, method=method, burn_in=burn_in, devices=devices)
        start = robust_start(partial(fit, model, progress=progress, **shared), model, data, start)
    cost, transform, theta = build_objective(model, data, likelihood, start, prior)
    with progress_line(progress) as line:
        evaluator = evaluator_for(cost, transform, theta, watch=line.cost)
        numbers = solve(evaluator, transform, theta, settings)
        if likelihood.effects is not None:
            numbers = replace(numbers, individuals=_individuals(evaluator, numbers))
    if is_concrete(numbers) and numbers.failure in MISTAKES:
        if numbers.individuals is not None and numbers.individuals.failure.any():
            raise ModelError(explain_members(numbers.individuals.failure, model))
        raise_if_failed(numbers.failure)
    if likelihood.model.nonlinear is not None:
        options = as_refined(options, numbers.refinement)
    return Fit(numbers, model, data, options, cost.layout, settings.errors, cost.prior)


def evaluator_for(
    cost: Cost, transform: BoundsTransform, theta: Any, watch: Callable[[float], None] | None = None
) -> Any:
    """The `Evaluator` that suits a cost, inside a trace or outside."""
    eager = is_concrete(cost, transform, theta) and not is_staging()
    if cost.likelihood.effects is not None:
        if eager and cost.priors_run_on_numpy:
            return PopulationEvaluator(cost, transform, watch)
    elif eager and cost.likelihood.model.nonlinear is not None and ForwardEvaluator.serves(cost):
        return ForwardEvaluator(cost, transform, watch)
    return ObjectiveEvaluator.of(cost, transform, theta, watch=watch)


def solve(evaluator: Any, transform: BoundsTransform, theta: Any, settings: Settings) -> FitArrays:
    """The numbers of a fit. For a nonlinear model, that includes a check of the integration."""
    if evaluator.cost.likelihood.model.nonlinear is None:
        return _best(evaluator, transform, theta, settings)
    numbers = refit_until_accurate(
        lambda evaluator, theta: _best(evaluator, transform, theta, settings), evaluator, theta
    )
    if any((each == numbers.estimate).all() for each in getattr(evaluator, "misled", ())):
        warnings.warn(
            "The fit found a better first state than a search from the model's guess does, so "
            "log_likelihood, diagnose and the estimates will not agree with it. Give a guess "
            "near the first state, as in dj.Estimated(guess=...).",
            RuntimeWarning,
            3,
        )
    return numbers


def _require_several(likelihood: Likelihood) -> None:
    measured = likelihood.population.measured()
    if likelihood.placement.total(measured.sum() if is_concrete(measured) else len(measured)) < 2:
        raise DataError(
            f"The random effects in {listing(likelihood.population.effects.random.names)} describe "
            "how experiments differ, but only one experiment has measurements. Give a list of "
            "several, or split a long table with experiment=COLUMN. To fit one alone, leave "
            "random out of the model."
        )


def _individuals(evaluator: Any, numbers: FitArrays) -> Individuals:
    """The members at the estimates, under the steps of integration that the fit ended with."""
    cost = evaluator.cost
    options, values = cost.likelihood.options, cost.values(numbers.estimate)
    if cost.likelihood.model.nonlinear is not None:
        options = as_refined(options, numbers.refinement)
    if not isinstance(evaluator, PopulationEvaluator):
        modes = find_modes(replace(cost.likelihood.population, options=options), values, True)
        return Individuals.of(cost.likelihood, values, modes, cost.layout)
    evaluator = evaluator.with_options(options)
    end = evaluator.visit(numbers.estimate)
    found = Individuals.of(cost.likelihood, values, end.modes, cost.layout)
    if missed := evaluator.missed(end).tolist():
        warnings.warn(
            f"The fit found better values for the experiments {listing(missed)} (counting from 0) "
            "than a search from the typical values does, so log_likelihood, diagnose and the "
            "estimates will not agree with it. Their likelihoods have several peaks: bound the "
            "random parameters, or use result.individual as params.",
            RuntimeWarning,
            4,
        )
    stopped = numbers.code in (Status.STALLED, Status.NOT_SMOOTH) and evaluator.failures
    return replace(found, failure=evaluator.failures[0]) if stopped else found


def _lags(cost: Cost) -> np.ndarray:
    """The unknowns that alone set a dead time. The cost has a kink where that meets a sample."""
    labels = [label.replace(" ", "") for label in cost.layout.labels]
    own = [each.intersection(labels) for each in cost.likelihood.model.instruments.lag_parameters]
    shared = set().union(*(each for each in own if len(each) > 1))
    return np.isin(labels, sorted(set().union(*own) - shared))


def _best(evaluator: Any, transform: BoundsTransform, theta: Any, settings: Settings) -> FitArrays:
    """Search from each start, and gather the numbers of the best result."""
    xp = evaluator.xp

    def from_offset(offset: Any) -> Found:
        start = xp.where(offset == 0, theta, transform.move(theta, offset))
        steps = 0
        scoring = settings.optimizer in ("auto", "gauss-newton")
        if scoring and isinstance(evaluator, ForwardEvaluator):
            start, steps = evaluator.approach(transform, start, settings.max_steps)
        found = search(evaluator, transform, start, settings.optimizer, settings.max_steps - steps)
        if (
            not evaluator.traced
            and found.status == Status.STALLED
            and (lags := _lags(evaluator.cost)).any()
        ):
            rest = partial(search, evaluator, optimizer="auto", max_steps=settings.max_steps)
            found = settle_on_kinks(evaluator, transform, found, lags, rest)
        return found._replace(steps=found.steps + steps)

    offsets = np.random.default_rng(0).uniform(-_SCATTER, _SCATTER, (settings.starts, len(theta)))
    offsets[0] = 0.0
    if evaluator.traced:
        every = jax.lax.map(from_offset, offsets)
    else:
        every = stack_trees(map(from_offset, offsets))
    # Among results that are equally good, prefer one that converged.
    best = xp.argmin(every.point.cost + 1e-4 * (every.status != Status.CONVERGED))
    point, optimality, status, steps = jax.tree.map(lambda x: x[best, ...], every)

    status = xp.where(evaluator.observations > 0, status, int(Status.NO_DATA))
    inverse = optimality.inverse
    if settings.errors == "sandwich" and len(theta):
        inverse = inverse @ evaluator.score_outer_product(point.theta) @ inverse
    optimal = (status == Status.CONVERGED) | ((status == Status.DIVERGES) & ~optimality.saddle)
    return FitArrays(
        estimate=point.theta,
        lower=transform.lower,
        upper=transform.upper,
        gradient=point.gradient,
        hessian=point.hessian,
        inverse=xp.where(optimal, inverse, np.nan),
        null=optimality.null,
        roles=xp.where(optimal | (status == Status.DIVERGES), optimality.roles, 0),
        code=status,
        failure=point.details.failure,
        steps=steps,
        log_likelihood=point.details.value,
        objective=point.cost,
        observations=xp.asarray(evaluator.observations),
        n_profiled=point.details.n_profiled,
        starts=every.point.cost,
        integration_error=xp.zeros(()),
        integration_shift=xp.zeros(()),
        refinement=xp.ones(()),
    )
