"""Estimates of a model's variables, in the user's terms, and new data drawn from it."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from daejax.data.time_series import Data
from daejax.engines.base import Engine, EstimateMode, EstimateRequest, Moments, Times
from daejax.engines.options import Options, whole_number
from daejax.engines.prepare import has_average, since_last
from daejax.errors import DataError, IllPosedError, ModelError, listing
from daejax.failure import raise_if_failed
from daejax.inference.likelihood import (
    experiments,
    per_experiment_names,
    pointwise_work,
    population_values,
    values_for,
)
from daejax.inference.members import member_uncertainties
from daejax.inference.population import check_population
from daejax.inference.random_effects import RandomEffects, random_params
from daejax.inference.select_engine import for_filter, select_engine
from daejax.inference.signals import Estimates, select_signals
from daejax.inference.uncertainty import Fitted, Uncertainty, map_fits, propagate
from daejax.model.model import Model, Values, require_model
from daejax.numerics.arrays import array_namespace, as_floats, is_concrete
from daejax.numerics.backend import barrier, xp
from daejax.numerics.route import NEVER, NO_WORK, Work, run_pass
from daejax.spellings import ESTIMATE_KEYWORDS, advising

Params = Mapping[str, Any] | None

# One compilation takes about as long as this many of the longest passes that NumPy is given.
_PASSES_PER_COMPILATION = 12
# Folded into a key, this gives the key of the random effects. No engine counts so far.
_EFFECTS = 2**31 - 1


@advising(ESTIMATE_KEYWORDS)
def filter(
    model: Model,
    params: Params | Fitted,
    data: Any,
    *,
    at: Any = None,
    variables: Any = None,
    method: Any = None,
    outliers: Any = None,
) -> Any:
    """Estimate the variables from the samples up to each time.

    The same arguments serve `smooth`, `predict` and `simulate`. An `Estimated` first state comes
    from the whole record, and its uncertainty is included.

    Args:
        params: Values by name, which are taken as known. Or a `Fit`: the deviations then include
            the uncertainty of its estimates, to first order, and its filter settings apply.
            With random effects, values are those of a typical member. A `Fit` gives each data
            set its own most probable values, from its whole record, and includes their errors.
        data: A `Data`; or a list, for a list of results. A batch of fits takes one for each fit,
            as a list or as one batched `Data`.
        at: Other times, between or after the samples. After them the input keeps its last value.
        variables: A list of names, or a matrix `M` for the combinations `M z`.
        method, outliers: As for `log_likelihood`. They override those of a fit.

    Returns:
        `Estimates`. Inside a trace they are NaN where a call outside it would raise.

    Raises:
        IllPosedError: If an output, or something in `variables`, has infinite variance.
        DataError: For a time before the first sample.
        ModelError: For a fit that has no covariance, or no estimate of some unknown of `model`.
            In a batch, a fit with no covariance gets NaN deviations and a warning.
    """
    return _estimate(
        EstimateRequest(EstimateMode.FILTER), model, params, data, at, variables, method, outliers
    )


@advising(ESTIMATE_KEYWORDS)
def smooth(
    model: Model,
    params: Params | Fitted,
    data: Any,
    *,
    at: Any = None,
    variables: Any = None,
    method: Any = None,
    outliers: Any = None,
) -> Any:
    """Estimate the variables from all the samples. The arguments are those of `filter`."""
    return _estimate(
        EstimateRequest(EstimateMode.SMOOTH), model, params, data, at, variables, method, outliers
    )


@advising(ESTIMATE_KEYWORDS)
def predict(
    model: Model,
    params: Params | Fitted,
    data: Any,
    *,
    steps: int = 1,
    at: Any = None,
    variables: Any = None,
    method: Any = None,
    outliers: Any = None,
) -> Any:
    """Estimate the variables from the samples that lie `steps` or more before each.

    A time between two samples counts as the later one. The other arguments are those of `filter`.
    """
    request = EstimateRequest(EstimateMode.PREDICT, whole_number("steps", steps, least=1))
    return _estimate(request, model, params, data, at, variables, method, outliers)


@advising(ESTIMATE_KEYWORDS)
def simulate(
    model: Model,
    params: Params | Fitted,
    data: Any,
    *,
    at: Any = None,
    variables: Any = None,
    method: Any = None,
    outliers: Any = None,
) -> Any:
    """The variables from the inputs alone, with no updates. The arguments are those of `filter`.

    An `Estimated` first state is zero if the data have no outputs.
    """
    return _estimate(
        EstimateRequest(EstimateMode.SIMULATE), model, params, data, at, variables, method, outliers
    )


def sample(model: Model, params: Params, data: Any, key: Any, *, method: Any = None) -> Any:
    """Draw new outputs, with no gaps, at the times and inputs of `data`, or of each in a list.

    An `Estimated` or `Diffuse` first state lies at its estimate from `data`, or at zero if that has
    no outputs. `key` is a JAX random key. Each data set is a new member of the population, and
    draws its own value of every random parameter.
    """
    if not isinstance(key, jax.Array | np.ndarray):
        raise ModelError(f"key is {key!r}. Give a JAX random key, such as jax.random.key(0).")
    several, options, drawn = isinstance(data, list | tuple), Options(method), []
    for i, (engine, values, each) in enumerate(_each(model, params, data)):
        record = engine.prepare(model, [each], options)[0]
        own_key = jax.random.fold_in(key, i) if several else key
        values = values | _new_member(model, params, each, own_key)
        # Compiled, a linear model draws the same numbers for a key at any length.
        work = NO_WORK if engine.compiles_itself else NEVER
        y, failure = run_pass(
            _draw, work, engine, model.without_values(), values, record, options, own_key
        )
        if is_concrete(failure):
            raise_if_failed(failure, model)
        names = each.outputs if len(each.outputs or ()) == y.shape[1] else None
        names = model.outputs if model.names.outputs_given else names
        drawn.append(
            each.replace(y=y, y_var=None if each.y_var is None else record.y_var, outputs=names)
        )
    return drawn if several else drawn[0]


def _new_member(model: Model, params: Params, data: Data, key: Any) -> Values:
    """One draw of the random parameters, if there are any."""
    if (effects := RandomEffects.of(model)) is None:
        return {}
    check_population(model, [data])
    values = population_values(model, params, data)
    if is_concrete(admitted := effects.admits(values)) and not admitted:
        raise ModelError(
            "A typical value lies outside its bounds, or a deviation is negative. Change params."
        )
    z = jax.random.normal(jax.random.fold_in(key, _EFFECTS), (effects.size,))
    drawn = effects.drawn(values, array_namespace(z).asarray(z))
    return effects.random.unflatten(array_namespace(drawn).where(admitted, drawn, np.nan))


def _each(model: Model, params: Params, data: Any) -> Iterator[tuple[Engine, Values, Data]]:
    """Each experiment with its own values."""
    datasets = experiments(model, data)
    values, own = values_for(model, params, data), per_experiment_names(model, data)
    for i, each in enumerate(datasets):
        engine = select_engine(model, each)
        if engine.moments is None:
            raise DataError("This needs samples in time. Pass a dj.Data with times and inputs.")
        yield engine, values | {name: values[name][i] for name in own}, each


def _estimate(
    request: EstimateRequest,
    model: Model,
    params: Params | Fitted,
    data: Any,
    at: Any,
    variables: Any,
    method: Any,
    outliers: Any,
) -> Any:
    """Sort out what stands for the parameters: values, one fit, or a batch of fits."""
    run = partial(_estimate_each, request, model, at, variables)
    if not isinstance(params, Fitted):
        return run(Options(method, outliers=outliers), params, data)
    fitted = params.uncertainty()
    fitted.check(model)

    def run_fit(fitted: Uncertainty, data: Any, fits: int = 1) -> Any:
        options = fitted.options
        if method is not None:
            options = eqx.tree_at(lambda each: each.method, options, Options(method).method)
        if outliers is not None:
            options = Options(options.method, options.burn_in, outliers=outliers)
        return run(options, fitted.params, data, fitted, fits)

    return map_fits(run_fit, fitted, data) if fitted.estimate.ndim > 1 else run_fit(fitted, data)


def _estimate_each(
    request: EstimateRequest,
    model: Model,
    at: Any,
    variables: Any,
    options: Options,
    params: Params,
    data: Any,
    fitted: Uncertainty | None = None,
    fits: int = 1,
) -> Any:
    """The estimates for each experiment. `fits` is how many such calls the caller will make."""
    require_model(model)
    results, members, model = [], None, for_filter(model, options, experiments(model, data))
    if fitted is not None and random_params(model):
        members = member_uncertainties(model, fitted, data, options)
    for i, (engine, values, each) in enumerate(_each(model, params, data)):
        names, weights, infinite = select_signals(model, variables)
        record = engine.prepare(model, [each], options)[0]
        t, times = (each.t, None) if at is None else _times(each, at)
        bare, rest = model.without_values(), (record, options, times, weights, infinite)
        work = pointwise_work(engine, bare, record)
        if fitted is None:
            found = run_pass(_moments, work, engine, request, bare, values, *rest)
        else:
            if members is not None:
                own, calls = members[i], fits * len(members)
            else:
                several, calls = isinstance(data, list | tuple), fits
                own = fitted.of_experiment(i, model) if several else fitted
            repeats = max(calls * (1 + 2 * len(own.estimate)) / _PASSES_PER_COMPILATION, 1)
            work = Work(work.calls * repeats, work.arithmetic * repeats)
            moments = partial(run_pass, _moments, work, engine, request, bare)
            found = propagate(moments, values, rest, own)
        if is_concrete(found.failure):
            raise_if_failed(found.failure, model)
            if variables is not None and np.any(found.white):
                reached = listing(np.array(names)[np.asarray(found.white)].tolist())
                choice = "in which it cancels" if model.nonlinear is None else "of other variables"
                raise IllPosedError(
                    f"White noise reaches {reached}, so the variance is infinite. Choose a "
                    f"combination {choice}, or give the noise a Spectrum; dj.analyze(model) tells "
                    "which."
                )
        measured = array_namespace(record.y).where(record.seen, record.y, np.nan)
        tables = found.mean, found.std, found.y_mean, found.y_std
        results.append(
            Estimates(t, *tables, each.t, measured, names, model.outputs, found.outlier_probability)
        )
    return results if isinstance(data, list | tuple) else results[0]


@partial(jax.jit, static_argnums=(0, 1))
def _moments(
    engine: Engine,
    request: EstimateRequest,
    model: Model,
    values: Values,
    record: Any,
    options: Options,
    times: Times | None,
    weights: Array,
    infinite: Array,
) -> Moments:
    assert engine.moments is not None
    record = barrier(record)
    found = engine.moments(model, values, record, options, request, times, weights)
    white = found.white | infinite
    valid = (found.failure == 0) & (True if times is None else (times.offset >= 0)[:, None])
    tables = (
        xp.where(white, xp.nan, found.mean),
        xp.where(white, xp.inf, found.std),
        *found[2:4],
    )
    mean, std, y_mean, y_std = (xp.where(valid, table, xp.nan) for table in tables)
    if model.instruments.averages:
        since = since_last(record.dt)
        if times is not None:
            since = xp.where(times.offset > 0, times.offset, since[times.sample])
        y_mean, y_std = (xp.where(has_average(model, since), x, xp.nan) for x in (y_mean, y_std))
    doubts = jax.tree.map(
        lambda x: xp.where(found.failure == 0, x, xp.nan), found.outlier_probability
    )
    return Moments(mean, std, y_mean, y_std, white, found.failure, doubts)


@partial(jax.jit, static_argnums=0)
def _draw(
    engine: Engine, model: Model, values: Values, record: Any, options: Options, key: Array
) -> tuple[Array, Array]:
    assert engine.draw is not None
    y, failure = engine.draw(model, values, barrier(record), options, key)
    if model.instruments.averages:
        y = xp.where(has_average(model, since_last(record.dt)), y, xp.nan)
    return xp.where(failure == 0, y, xp.nan), failure


def _times(data: Data, at: Any) -> tuple[Any, Times]:
    try:
        at = as_floats(at)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"at must hold times as numbers, in the unit of data.t ({error})."
        ) from None
    at = at.reshape(1) if at.ndim == 0 else at
    if at.ndim != 1 or not len(at) or (is_concrete(at) and not np.isfinite(at).all()):
        raise DataError("at must be a flat list of finite times, with at least one.")
    ns = array_namespace(at, data.t)
    t = ns.asarray(data.t)
    rounding = 2 * np.finfo(float).eps * abs(at)
    sample = ns.maximum(ns.searchsorted(t, at + rounding, side="right") - 1, 0)
    offset = ns.where(abs(at - t[sample]) <= rounding, 0.0, at - t[sample])
    if ns is np and (offset < 0).any():
        raise DataError(
            f"The time {at.min():.15g} lies before the record, which starts at {t[0]:.15g}. To "
            "estimate there, begin the data earlier, with inputs and with NaN for the outputs."
        )
    return at, Times(sample, offset)
