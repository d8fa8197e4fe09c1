"""Whittle's likelihood: at each frequency, `Y - G U` is complex Gaussian with the covariance `S`.

    log p = -sum_k [ e_k^H S_k^-1 e_k + log det(pi S_k) ]

For a sampled record, `G` and `S` are those of the exact step `x+ = Phi x + Gamma f + w`. With
`z = exp(i omega dt)` and `O = C (z - Phi)^-1`, its transform over `N` samples is, with no error,

    Y = (O Gamma + D) F + O W + V + z O (x_0 - x_N) / sqrt(N)

The last term is all that leakage is. Its real vector is unknown, and is maximised out.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from daejax.engines.dead_time import DelayedInput, each_row
from daejax.engines.options import Options
from daejax.engines.pointwise import LogLikelihood, PointwiseTerms
from daejax.engines.spectral.prepare import PreparedSpectra
from daejax.failure import Failure, highest_code
from daejax.model.frequency_response import response_work, responses, with_dead_times
from daejax.model.model import Model, Values
from daejax.model.reduction.equation_system import without_variables
from daejax.model.standard import StateSpace, reduce
from daejax.model.systems.linear_dae import is_covariance
from daejax.numerics.arrays import Matrix, stop_gradient
from daejax.numerics.backend import scan, xp
from daejax.numerics.discretize.time_invariant import LinearSDE, one_step
from daejax.numerics.kalman.initial_gls import huber_regression, regress
from daejax.numerics.pencil.resolvent import transfer
from daejax.numerics.pencil.staircase import Ranks
from daejax.numerics.route import Work
from daejax.numerics.small_matrices import pad_rows

# A conditional variance below this share of the unconditional one is rounding.
_RESOLVED = 1e-13
# A state whose effect on every output is below this, in balanced units, has none.
_DUST = 1e-13


class Prediction(NamedTuple):
    """What a model says of each row of some spectra.

    Attributes:
        process: The covariance of the process noise in the outputs, or `None` if there is none.
        transient: What each element of the unknown `x_0 - x_N` adds to the outputs.
        delayed: What the delayed inputs of a sampled record add to them, or `None`.
    """

    gain: Complex[Matrix, "rows outputs forcing"]
    process: Complex[Matrix, "rows outputs outputs"] | None
    R: Float[Matrix, "outputs outputs"]
    transient: Complex[Matrix, "rows outputs states"]
    regular: Bool[Matrix, " rows"]
    failure: Any
    delayed: Complex[Matrix, "rows outputs"] | None = None


class Solution(NamedTuple):
    """The likelihood's terms, and each output's error and `E|e|^2` regardless of the others."""

    terms: PointwiseTerms
    errors: Complex[Matrix, "rows trials outputs"]
    variances: Float[Matrix, "rows trials outputs"]


def outcome(
    model: Model, values: Values, record: PreparedSpectra, options: Options
) -> LogLikelihood:
    """The log-likelihood of a record."""
    return terms(model, values, record, options).outcome(options.huber)


def terms(
    model: Model, values: Values, record: PreparedSpectra, options: Options
) -> PointwiseTerms:
    """The same, frequency by frequency. Each output is conditioned on those before it."""
    return solve(model, values, record, options).terms


def scoring(
    model: Model, values: Values, record: PreparedSpectra, options: Options
) -> tuple[LogLikelihood, Matrix]:
    """The log-likelihood, with the residuals that give the information."""
    found = terms(model, values, record, options)
    return found.outcome(options.huber), found.residuals(options.huber)


def numpy_work(model: Model, record: PreparedSpectra, options: Options) -> Work:
    """What `outcome` takes on NumPy."""
    return Work.total([response_work(model, len(record.omega)), Work(1e-3, 2e-7 * record.y.size)])


def innovations(model: Model, values: Values, record: PreparedSpectra, options: Options) -> Matrix:
    """Rows by trials by outputs. The real and the imaginary parts each have variance 1."""
    found = terms(model, values, record, options)
    scaled = xp.where(found.used, found.errors / xp.sqrt(found.variances), xp.nan)
    return (scaled[:, ::2] + 1j * scaled[:, 1::2]).reshape(record.y.shape)


def solve(model: Model, values: Values, record: PreparedSpectra, options: Options) -> Solution:
    """Compare a record with a model, whose `values` the record's constants override."""
    predict = _continuous if record.dt is None else _sampled
    predicted = predict(model, values := values | record.constants, record)
    mean = (predicted.gain[:, None] * record.forcing[:, :, None]).sum(axis=-1)
    mean = mean if predicted.delayed is None else mean + predicted.delayed[:, None]
    seen = record.seen[:, ::2].reshape(mean.shape)
    columns = (record.y - mean)[..., None]
    if free := predicted.transient.shape[-1]:
        columns = xp.concatenate([columns, -predicted.transient[:, None]], axis=-1)
    covariance = _covariance(predicted, record, mean)
    variances = marginal = xp.diagonal(covariance.real, axis1=-2, axis2=-1)
    if len(model.outputs) > 1 and (predicted.process is not None or model.structure.correlated):
        columns, variances = _conditioned(columns, covariance, seen)

    parts = xp.stack([columns.real, columns.imag], axis=3).reshape(*record.seen.shape, 1 + free)
    halves = variances.reshape(len(mean), -1).repeat(2, axis=1) / 2
    used = record.seen & (halves > 0)
    parts, variances = xp.where(used[..., None], parts, 0.0), xp.where(used, halves, 1.0)
    beta, rank = _best_transient(parts / xp.sqrt(variances)[..., None], options.huber)
    errors = parts[..., 0] + (parts[..., 1:] * beta).sum(axis=-1)
    failure = highest_code(
        {
            Failure.DATA: ~xp.asarray(record.data_valid),
            Failure.VALUES: ~model.instruments.admits(values),
            Failure.POLE: (seen.any(axis=(1, 2)) & ~predicted.regular).any(),
            Failure.ZERO_INNOVATION_VARIANCE: (record.seen & (halves == 0)).any(),
            Failure.OVERFLOW: (used != record.seen).any(),
        }
    )
    found = PointwiseTerms(
        errors, variances, used, 0.0, xp.maximum(predicted.failure, failure), rank
    )
    transient = (predicted.transient * beta).sum(axis=-1)[:, None]
    return Solution(found, record.y - mean - transient, marginal)


def _continuous(model: Model, values: Values, record: PreparedSpectra) -> Prediction:
    system = jax.tree.map(xp.asarray, without_variables(model.system, values))
    gain, noises, regular = responses(system, model.structure.ranks, _frequencies(record))
    gain = with_dead_times(model, values, gain, _frequencies(record))
    process = _outer(noises, noises) if noises.size else None
    matrices = system.E, system.F, system.G, system.J, system.H, system.D, system.R
    finite = xp.isfinite(xp.concatenate([each.ravel() for each in matrices])).all()
    diagonal = model.structure.correlated or (xp.diag(xp.diag(system.R)) == system.R).all()
    failure = highest_code(
        {
            Failure.VALUES: ~(finite & is_covariance(stop_gradient(system.R))),
            Failure.STRUCTURE: ~xp.asarray(diagonal),
        }
    )
    return Prediction(gain, process, system.R, gain[..., :0], regular, failure)


def _sampled(model: Model, values: Values, record: PreparedSpectra) -> Prediction:
    reduced = reduce(model, values)
    failure = highest_code(
        {Failure.VALUES: ~reduced.valid, Failure.STRUCTURE: ~reduced.structure_valid}
    )
    (C, D), R = reduced.outputs, xp.asarray(reduced.system.R)
    states, orders, rows = len(reduced.A), record.degree + 1, len(record.omega)
    D = xp.pad(D[:orders], [(0, max(orders - len(D), 0)), (0, 0), (0, 0)]).swapaxes(0, 1)
    O, regular, process = xp.zeros((rows, len(C), 0), complex), xp.ones(rows, bool), None
    Phi, Gamma, turn = reduced.A, xp.zeros((0, *D.shape[1:])), xp.zeros(rows)
    if states:
        dynamics = LinearSDE(reduced.A, reduced.B, reduced.L @ reduced.L.T)
        Phi, Gamma, Q = one_step(dynamics, record.dt, orders - 1)
        Gamma = Gamma.reshape(states, orders, -1)
        identity, turn = xp.eye(states), xp.expm1(1j * _frequencies(record) * record.dt)
        O, regular = transfer(identity, Phi - identity, identity, C, turn, Ranks((), ()))
        process = _outer(O @ Q, O) if reduced.L.size else None
        failure = xp.maximum(failure, highest_code({Failure.OVERFLOW: ~xp.isfinite(Phi).all()}))
    gains = xp.tensordot(O, Gamma, axes=1) + D
    # The last column of the forcing is a constant, which shows only in the mean.
    own, B = gains[..., : len(model.inputs)], reduced.B[:, : len(model.inputs)]
    if any(record.impulsive):
        struck = (O @ (Phi @ B) + C @ B)[:, :, None] * np.eye(orders, 1)
        own = xp.where(np.array(record.impulsive), struck, own)
    size = abs(stop_gradient(O))
    observable = (size > _DUST * size.max(axis=-1, keepdims=True, initial=0.0)).any(axis=(0, 1))
    return Prediction(
        own.reshape(rows, len(C), record.forcing.shape[-1]),
        process,
        R,
        (1 + turn)[:, None, None] * O * observable,
        regular | (failure > 0),
        failure,
        _delayed(model, values, record, reduced, O, gains) if record.series is not None else None,
    )


def _delayed(
    model: Model,
    values: Values,
    record: PreparedSpectra,
    reduced: StateSpace,
    O: Complex[Matrix, "rows outputs states"],
    gains: Complex[Matrix, "rows outputs orders forcing"],
) -> Complex[Matrix, "rows outputs"]:
    """A dead time is no circular shift of the record. So it is applied before the transform."""
    series, lags, total = xp.asarray(record.series), model.instruments.lags(values), 0.0
    count, t = len(series), record.dt * np.arange(len(series))
    bins = xp.round(record.omega * record.dt * count / (2 * np.pi)).astype(int)

    def spectrum(signal: Matrix) -> Matrix:
        centred = signal - signal.sum(axis=0) / count
        return xp.fft.rfft(centred, axis=0)[bins] / np.sqrt(count)

    for j, source in enumerate(model.instruments.delayed):
        pieces, pulsed = series[..., source : source + 1], record.impulsive[source]
        impulses = pieces[:, 0, 0] if pulsed else None
        delayed, column = (
            DelayedInput(t, pieces * (not pulsed), impulses, lags[j]),
            len(model.inputs) + j,
        )
        held = spectrum(delayed.at(each_row(count))[..., 0])
        total = total + (gains[..., column] * held[:, None]).sum(axis=-1)
        if len(reduced.A):
            jumps = pad_rows(delayed.jumps(reduced.A, reduced.B[:, column])[1:], 1)
            total = total + (O * spectrum(jumps)[:, None]).sum(axis=-1)
    return total


def _frequencies(record: PreparedSpectra) -> Matrix:
    """A row that is left out may lie on a pole, so it borrows the frequency of one that is not."""
    seen, omega = record.seen.any(axis=1), xp.asarray(record.omega)
    return xp.where(seen, omega, omega[seen.argmax()])


def _outer(a: Matrix, b: Matrix) -> Matrix:
    """`a @ b^H` at each frequency."""
    return (a[:, :, None] * b[:, None].conj()).sum(axis=-1)


def _covariance(predicted: Prediction, record: PreparedSpectra, mean: Matrix) -> Matrix:
    """Rows by trials by outputs by outputs."""
    outputs = mean.shape[-1]
    covariance = xp.broadcast_to(predicted.R, (*mean.shape, outputs))
    if record.relative:
        covariance = covariance * (abs(mean)[..., None] * abs(mean)[..., None, :])
    if predicted.process is not None:
        covariance = covariance + predicted.process[:, None]
    if record.y_var is not None:
        covariance = covariance + record.y_var[..., None] * np.eye(outputs)
    if record.weights is not None:
        spread = 1 / xp.sqrt(record.weights)
        covariance = covariance * (spread[..., None] * spread[..., None, :])
    return covariance


def _conditioned(columns: Matrix, covariance: Matrix, seen: Matrix) -> tuple[Matrix, Matrix]:
    """Each output given those before it that were seen, and its variance: 0 if it has none left."""
    index = xp.arange(seen.shape[-1])
    floors = _RESOLVED * xp.diagonal(covariance.real, axis1=-2, axis2=-1)

    def condition(state: tuple[Matrix, Matrix], j: Matrix) -> tuple[tuple[Matrix, Matrix], Matrix]:
        columns, covariance = state
        variance = covariance[..., j, j].real
        lost = variance <= floors[..., j]
        informs = (seen[..., j] & ~lost)[..., None]
        gain = covariance[..., j] / xp.where(informs, variance[..., None], 1.0)
        gain = xp.where(informs & (index > j), gain, 0.0)[..., None]
        columns, covariance = (each - gain * each[..., j, :][..., None, :] for each in state)
        return (columns, covariance), xp.where(lost, 0.0, variance)

    (columns, _), variances = scan(condition, (columns, covariance + 0j), index)
    return columns, xp.moveaxis(variances, 0, -1)


def _best_transient(rows: Float[Matrix, "rows cells columns"], huber: Any) -> tuple[Matrix, Matrix]:
    """The `beta` that minimises the loss of `rows @ [1, beta]`, and how much of it the data fix."""
    free = rows.shape[-1] - 1
    if free == 0:
        return xp.zeros(0), xp.array(0)
    found = regress(rows.reshape(-1, 1 + free), xp.ones(free, bool))
    return found.beta if huber is None else huber_regression(rows, found, huber), found.rank
