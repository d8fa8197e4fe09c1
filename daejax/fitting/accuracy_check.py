"""A fit's check of its own integration: the same optimum under steps of half the length."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from daejax.engines.nonlinear.prepare import method_of
from daejax.engines.options import Options
from daejax.fitting.evaluator import ObjectiveEvaluator
from daejax.fitting.forward_evaluator import ForwardEvaluator
from daejax.fitting.population_evaluator import PopulationEvaluator
from daejax.numerics.arrays import array_namespace, is_concrete
from daejax.numerics.control_flow import loop
from daejax.numerics.integrate.step_size import refined
from daejax.numerics.optimize.minimize import Status

# Less than this, in log-likelihood and in standard errors, changes no conclusion.
NEGLIGIBLE = 0.02
FINEST = 8


def refit_until_accurate(search: Callable[[Any, Any], Any], evaluator: Any, theta: Any) -> Any:
    """The `FitArrays` of a search, repeated with shorter steps while their error shows."""
    xp = evaluator.xp
    adapts = method_of(evaluator.cost.likelihood.options).substeps is None

    def round_(theta: Any, refinement: Any, steps: Any) -> Any:
        found = search(_with(evaluator, refinement, False), theta)
        cost, gradient = _with(evaluator, refinement, True).gradient(found.estimate)
        with np.errstate(invalid="ignore"):
            change = xp.where(found.roles == 0, gradient - found.gradient, 0.0)
            error, shift = (
                abs(cost - found.objective),
                xp.sqrt(abs(change @ found.inverse @ change)),
            )
        news = found.steps + steps, error, shift, refinement
        return eqx.tree_at(_checks, found, tuple(xp.asarray(each) for each in news))

    def too_coarse(found: Any) -> Any:
        ended = (found.code == Status.CONVERGED) | (found.code == Status.STALLED)
        mendable = ended & (found.integration_error < np.inf) & (found.refinement < FINEST)
        return (found.refinement < 1) | (adapts & mendable & is_inaccurate(found))

    def again(found: Any) -> Any:
        return round_(found.estimate, 2 * found.refinement, found.steps)

    if not evaluator.traced:
        return loop(False, too_coarse, again, round_(theta, np.ones(()), 0))
    # A trace holds the search once, so its loop starts from a blank of the right shapes.
    shapes = eqx.filter_eval_shape(round_, xp.asarray(theta), xp.ones(()), xp.zeros((), int))
    blank = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), shapes)
    blank = eqx.tree_at(lambda n: (n.estimate, n.refinement), blank, (theta, xp.full((), 0.5)))
    return loop(True, too_coarse, again, blank)


def is_inaccurate(numbers: Any) -> Any:
    """Whether steps of half the length change a fit's `FitArrays` by enough to matter."""
    return (numbers.integration_error > NEGLIGIBLE) | (numbers.integration_shift > NEGLIGIBLE)


def as_refined(options: Options, refinement: Any) -> Options:
    """The options of a nonlinear fit, with the tolerance at which steps are that much shorter."""
    if is_concrete(refinement) and refinement == 1:
        return options
    method = method_of(options)
    xp = array_namespace(method.tolerance, refinement)
    tolerance = xp.asarray(xp.maximum(refined(method.tolerance, refinement), 1e-14))
    return options.with_method(eqx.tree_at(lambda each: each.tolerance, method, tolerance))


def _checks(numbers: Any) -> tuple[Any, ...]:
    return numbers.steps, numbers.integration_error, numbers.integration_shift, numbers.refinement


def _with(evaluator: Any, refinement: Any, halved: bool) -> Any:
    """At the tolerance of a refinement; and, for the check, with every step halved."""
    options = as_refined(evaluator.cost.likelihood.options, refinement)
    options = eqx.tree_at(lambda each: each.refinement, options, np.asarray(1.0 + halved))
    if isinstance(evaluator, ForwardEvaluator | PopulationEvaluator):
        return evaluator.with_options(options)
    cost = evaluator.cost.with_options(options.with_method(method_of(options)))
    return ObjectiveEvaluator(cost, evaluator.traced, evaluator.watch)
