"""Many independent fits, by one compiled program for each shape of record."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from daejax.data.time_series import Data
from daejax.engines.options import Options, whole_number
from daejax.errors import ModelError, listing
from daejax.fitting.accuracy_check import FINEST, as_refined
from daejax.fitting.cost import Cost, build_objective
from daejax.fitting.datasets import IndependentDatasets
from daejax.fitting.evaluator import ObjectiveEvaluator
from daejax.fitting.fit import Settings, evaluator_for, solve
from daejax.fitting.forward_evaluator import ForwardEvaluator
from daejax.fitting.progress import progress_line
from daejax.fitting.result import Fit
from daejax.fitting.robust_start import robust_start
from daejax.fitting.statistics import FitArrays
from daejax.inference.batches import Group, group_by_shape
from daejax.inference.devices import Placement
from daejax.inference.likelihood import Likelihood, experiments
from daejax.inference.random_effects import random_params
from daejax.inference.select_engine import for_filter
from daejax.model.model import Model
from daejax.model.systems.params import as_float_array
from daejax.numerics.arrays import array_namespace, is_concrete, is_staging, stack_trees
from daejax.numerics.optimize.transforms import BoundsTransform
from daejax.numerics.route import Work, fits_on_numpy
from daejax.spellings import FIT_KEYWORDS, advising

# On an accelerator a chunk holds about this many samples.
_SAMPLES = 2**18
# Up to this many nonlinear fits are searched on the host, with the one small program of `fit`.
_FEW = 200


@advising(FIT_KEYWORDS)
def fit_each(
    model: Model,
    datasets: Any,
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
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Fit:
    """One independent fit for each data set, as one `Fit` whose arrays have a leading axis.

    A record that cannot be fitted gets a status, and changes no other result. If one fit of a
    nonlinear model needs shorter steps, all take them, so that the result has one `method`.

    Args:
        datasets: A list of data sets of any lengths, or the batch that `jax.vmap(dj.sample)` gives.
        start: As for `fit`. A value with an extra leading axis gives each fit its own start.
        chunk: How many fits advance in lockstep, which bounds the memory. On a CPU the default is
            1, on as many threads as there are cores, so no fit waits for a slower one.
        devices: The devices that share the work; by default, all of this process. Each of several
            processes fits the records that it was given, and gets their results.

    The other arguments are those of `fit`.
    """
    options = Options(method, burn_in, huber, outliers)
    settings = Settings.of(optimizer, starts, max_steps, errors, options)
    datasets = experiments(model, _unbatched(datasets))
    if random := random_params(model):
        raise ModelError(
            f"The random effects in {listing(random)} describe how experiments differ, but "
            "fit_each and --each fit every experiment alone. Fit them together, with dj.fit(model, "
            "datasets), or leave random out of the model."
        )
    filtered = for_filter(model, options, datasets)
    if outliers is not None:
        shared = dict(start=start, prior=prior, method=method, burn_in=burn_in, devices=devices)
        plain = partial(fit_each, model, progress=progress, chunk=chunk, **shared)
        start = robust_start(plain, model, datasets, start)
    run = partial(_fit_all, filtered, datasets, prior, settings, progress, chunk, devices)
    numbers, cost = run(options, start)
    refinement = numbers.refinement.max()
    # The fits share one method. So where one needed shorter steps, all go on with those.
    while (
        filtered.nonlinear is not None and is_concrete(refinement) and numbers.refinement.max() > 1
    ):
        earlier = numbers.steps
        estimates = cost.layout.unflatten(numbers.estimate)
        numbers, _ = run(as_refined(options, refinement), estimates)
        numbers, more = replace(numbers, steps=numbers.steps + earlier), numbers.refinement.max()
        if (refinement := refinement * more) > FINEST:
            break
    if filtered.nonlinear is not None:
        options = as_refined(options, refinement)
        numbers = replace(numbers, refinement=0 * numbers.refinement + refinement)
    data = IndependentDatasets(tuple(datasets))
    return Fit(numbers, model, data, options, cost.layout, settings.errors, cost.prior)


def _fit_all(
    model: Model,
    datasets: list[Any],
    prior: Any,
    settings: Settings,
    progress: bool | None,
    chunk: int | None,
    devices: Sequence[Any] | None,
    options: Options,
    start: Mapping[str, Any] | None,
) -> tuple[FitArrays, Cost]:
    """The stacked numbers of the fits, and their cost without its data."""
    groups = [
        (engine, members, engine.prepare(model, [datasets[i] for i in members], options))
        for engine, members in group_by_shape(model, datasets)
    ]
    common, own = _starts(model, start, len(datasets))
    cost, transform, theta = build_objective(
        model, None, Likelihood(model.without_values(), (), options), common, prior
    )

    def job(engine: Any, record: Any, index: int) -> tuple[Cost, BoundsTransform, Any]:
        likelihood = Likelihood(cost.likelihood.model, (Group.of(engine, [record], [0]),), options)
        if own:
            return build_objective(
                model, None, likelihood, common | {name: own[name][index] for name in own}, prior
            )
        return Cost(likelihood, cost.known, cost.priors, cost.layout, cost.prior), transform, theta

    jobs = [
        [job(engine, record, i) for i, record in zip(members, records, strict=True)]
        for engine, members, records in groups
    ]
    if is_staging() or not is_concrete(cost, transform, theta, own, [group[2] for group in groups]):
        parts = [
            jax.lax.map(partial(_one, settings), stack_trees(each), batch_size=chunk)
            for each in jobs
        ]
    elif chunk is None and devices is None and _suit_the_host([j for each in jobs for j in each]):
        parts = _one_by_one(settings, [job for each in jobs for job in each], progress)
    else:
        lengths = [len(datasets[members[0]]) for _, members, _ in groups]
        local = Placement.of(devices).local or jax.local_devices()
        parts = _spread(settings, jobs, lengths, chunk, local, progress)
    order = np.argsort(np.concatenate([members for _, members, _ in groups]))
    gathered = jax.tree.map(lambda *each: array_namespace(each).concatenate(each)[order], *parts)
    return gathered, cost


def _suit_the_host(jobs: list[Any]) -> bool:
    """Whether these are too few fits to repay compiling their whole search."""
    cost, _, theta = jobs[0]
    if len(jobs) > _FEW or jax.default_backend() != "cpu":
        return False
    if cost.likelihood.model.nonlinear is not None:
        return ForwardEvaluator.serves(cost)
    return fits_on_numpy(Work.total(each[0].numpy_work() for each in jobs), len(theta))


def _one_by_one(settings: Settings, jobs: list[Any], progress: bool | None) -> list[FitArrays]:
    parts = []
    with progress_line(progress) as line:
        for cost, transform, theta in jobs:
            found = solve(evaluator_for(cost, transform, theta), transform, theta, settings)
            parts.append(stack_trees([found]))
            line.count(len(parts), len(jobs))
    return parts


def _unbatched(datasets: Any) -> Any:
    if not (isinstance(datasets, Data) and datasets.t.ndim == 2):
        return datasets
    arrays = jax.tree.map(lambda x: array_namespace(x).asarray(x), datasets)
    return [jax.tree.map(lambda x, i=i: x[i, ...], arrays) for i in range(len(datasets.t))]


def _starts(model: Model, start: Any, count: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The starting values that all fits share, and those with one entry for each."""
    if not isinstance(start, Mapping | None):
        raise ModelError(f"start must be a dict of values, not {type(start).__name__}.")
    given = {
        name: as_float_array(f"The start of {name!r}", value)
        for name, value in (start or {}).items()
    }
    shapes = {name: (count, *value.shape) for name, value in model.params.items()}
    own = {name: value for name, value in given.items() if value.shape == shapes.get(name)}
    return {name: value for name, value in given.items() if name not in own}, own


def _spread(
    settings: Settings,
    jobs: list[list[Any]],
    lengths: list[int],
    chunk: int | None,
    devices: Sequence[Any],
    progress: bool | None,
) -> list[FitArrays]:
    """Run the jobs in chunks on a pool of threads, in order of their groups."""
    on_cpu, chunks = devices[0].platform == "cpu", []
    for group, length in zip(jobs, lengths, strict=True):
        usual = 1 if on_cpu else max(_SAMPLES // length, 1)
        size = min(usual if chunk is None else whole_number("chunk", chunk, least=1), len(group))
        chunks += [(group[i : i + size], size) for i in range(0, len(group), size)]

    def run(index: int) -> FitArrays:
        members, size = chunks[index]
        # A short last chunk repeats a job, so that it needs no program of its own.
        batch = stack_trees(members + members[-1:] * (size - len(members)))
        with jax.enable_x64(True), jax.default_device(devices[index % len(devices)]):
            found = _chunk(settings, batch)
        return jax.tree.map(lambda x: np.asarray(x)[: len(members)], found)

    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    pool, parts, done = ThreadPoolExecutor(max(cores if on_cpu else 1, len(devices))), [], 0
    try:
        with progress_line(progress) as line:
            for part in pool.map(run, range(len(chunks))):
                parts.append(part)
                done += len(part.code)
                line.count(done, sum(map(len, jobs)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return parts


def _one(settings: Settings, job: tuple[Cost, BoundsTransform, Any]) -> FitArrays:
    cost, transform, theta = job
    return solve(ObjectiveEvaluator(cost, traced=True), transform, theta, settings)


@partial(jax.jit, static_argnums=0)
def _chunk(settings: Settings, jobs: tuple[Cost, BoundsTransform, Any]) -> FitArrays:
    one = partial(_one, settings)
    return jax.lax.map(one, jobs) if len(jobs[2]) == 1 else jax.vmap(one)(jobs)
