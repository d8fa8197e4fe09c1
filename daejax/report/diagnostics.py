"""Whether a fitted model explains its data: if it does, its innovations are white and Gaussian."""

import textwrap
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from daejax.data.frequency import FrequencyData
from daejax.engines.base import Engine
from daejax.engines.options import whole_number
from daejax.errors import DataError, ModelError
from daejax.fitting.result import Fit
from daejax.inference.likelihood import (
    experiments,
    per_experiment_names,
    pointwise_work,
    values_for,
)
from daejax.inference.members import member_params
from daejax.inference.select_engine import for_filter, select_engine
from daejax.numerics.route import run_pass
from daejax.report import whiteness_tests
from daejax.report.spectral_residuals import Trial, examine_spectra, trials_of
from daejax.report.tables import aligned, printable
from daejax.report.whiteness_tests import Test

# The chance that a right model is found at fault, over all the tests together.
_FALSE_ALARM = 0.05
_FEWEST = 8


class Periodogram(NamedTuple):
    """A cumulated periodogram. That of white noise stays within `band` of a line."""

    frequency: np.ndarray
    cumulated: np.ndarray
    band: float


class Diagnostics(eqx.Module):
    """Tests on the standardised innovations. Dicts are by output, and `str()` ends in a verdict.

    For spectra, `t` holds the frequencies and the tests run along them. Each has two rows, for the
    real and the imaginary part, and `input_correlation` is NaN.

    Attributes:
        spectral: The outputs that are tested in frequency. Beside records in time, their names end
            in ` (spectrum)`.
        t, innovations: One row for each sample, experiment after experiment. An output's innovation
            is also conditioned on the outputs before it. It is NaN in a gap, in the burn-in, and
            where it served to fix an unknown first state.
        autocorrelation: Lags from 0 by outputs.
        input_correlation: Lags from 0 by outputs by inputs; the input comes first in time.
        ljung_box: Against autocorrelation.
        normality: Jarque and Bera's test, from `skewness` and `kurtosis`.
        whiteness: Kolmogorov and Smirnov's test on the cumulated periodogram.
        variance: The mean square, against 1.
        input_tests: By output and input: against a regression on the lags of the input.
    """

    t: np.ndarray
    innovations: np.ndarray
    autocorrelation: np.ndarray
    input_correlation: np.ndarray
    periodogram: dict[str, Periodogram]
    skewness: dict[str, float]
    kurtosis: dict[str, float]
    ljung_box: dict[str, Test]
    normality: dict[str, Test]
    whiteness: dict[str, Test]
    variance: dict[str, Test]
    input_tests: dict[str, dict[str, Test]]
    outputs: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    spectral: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def passed(self) -> bool:
        """Whether no test fails, at 5% for all of them together."""
        return not self._findings()

    @property
    def verdict(self) -> str:
        return " ".join(self._findings()) or (
            "The innovations look like white Gaussian noise of the right size"
            + (", unrelated to the inputs" if self.inputs else "")
            + ". These data show nothing that the model misses."
        )

    def __str__(self) -> str:
        rows = [("output", "test", "statistic", "p")]
        rows += [
            (name, label, f"{test.statistic:.4g}", f"{test.p_value:.4f}")
            for name, label, test, _ in self._tests()
        ]
        return "\n".join([*aligned(rows), "", textwrap.fill(printable(self.verdict), 88)])

    __repr__ = __str__

    def to_frame(self) -> Any:
        """The tests as a pandas table."""
        import pandas as pd

        rows = [(name, label, *test) for name, label, test, _ in self._tests()]
        return pd.DataFrame(rows, columns=["output", "test", "statistic", "p_value"]).set_index(
            ["output", "test"]
        )

    def plot(self, ax: Any = None) -> Any:
        """For each output, a row of four panels; `ax` has that shape. Returns the figure."""
        from daejax.report.plots.time import plot_diagnostics

        return plot_diagnostics(self, ax)

    def _tests(self) -> list[tuple[str, str, Test, str]]:
        """Each test, with what its failure would mean."""
        tests = []
        for name in self.outputs:
            of = f"The innovations of {name!r}"
            memory = (
                f"{of} are correlated in time: the model lacks dynamics. Add a state, or colour a "
                "noise."
            )
            tails = (
                f"{of} are not Gaussian (skewness {self.skewness[name]:.2f}, kurtosis "
                f"{self.kurtosis[name]:.2f}). For outliers, fit with outliers=0.02; else use "
                'errors="sandwich".'
            )
            size = (
                f"{of} have a mean square of {self.variance[name].statistic:.3g} where 1 is due, "
                "so the error bands have the wrong width. Let the fit estimate the noise levels."
            )
            colour = memory
            if name in self.spectral:
                memory = f"{of} are correlated between frequencies: the model lacks dynamics."
                colour = (
                    f"{of} change in size with frequency. If the response fits, give the data "
                    "relative=True, or the model another noise."
                )
            tests += [
                (
                    name,
                    f"Ljung-Box ({len(self.autocorrelation) - 1} lags)",
                    self.ljung_box[name],
                    memory,
                ),
                (name, "cumulated periodogram", self.whiteness[name], colour),
                (name, "normality", self.normality[name], tails),
                (name, "variance", self.variance[name], size),
            ]
            for source, test in self.input_tests[name].items():
                missed = (
                    f"{of} follow the input {source!r}: check how it enters, its delay and "
                    "the hold."
                )
                if name in self.spectral:
                    missed = (
                        f"{of} show that the model misses the response to the input {source!r}."
                    )
                tests.append((name, f"input {source}", test, missed))
        return tests

    def _findings(self) -> list[str]:
        tests = self._tests()
        return list(
            dict.fromkeys(
                text for *_, test, text in tests if test.p_value < _FALSE_ALARM / len(tests)
            )
        )


def diagnose(result: Fit, *, data: Any = None, lags: int | None = None) -> Diagnostics:
    """Test the innovations of a fit. With random effects, each member has its own values.

    Args:
        data: Other data than those that were fitted, for validation.
        lags: How many lags the correlations cover, in samples or frequencies. By default a tenth
            of the innovations, and between 1 and 20.
    """
    result = result.single()
    model, data = result.sources(data)
    if not np.isfinite(result.objective):
        raise ModelError(f"This fit has nothing to diagnose: it is {result.status}")
    datasets, members = (
        experiments(model, data),
        member_params(model, result.params, data, result.options),
    )
    own = per_experiment_names(model, data)
    model = for_filter(model, result.options, datasets)
    times, errors, inputs, trials = [], [], [], []
    for i, each in enumerate(datasets):
        engine = select_engine(model, each)
        record = engine.prepare(model, [each], result.options)[0]
        values = values_for(model, members[i], data)
        mine = values | {name: values[name][i] for name in own}
        arguments = model.without_values(), mine, record, result.options
        work = pointwise_work(engine, arguments[0], record)
        found = np.asarray(run_pass(_innovations, work, engine, *arguments))
        if isinstance(each, FrequencyData):
            trials += trials_of(record, found, len(model.inputs))
            continue
        times.append(each.t)
        errors.append(found)
        held = np.asarray(record.forcing)[:, 0, : len(model.inputs)]
        inputs.append(held if record.impulses is None else held + np.asarray(record.impulses))
    if not times:
        return _examine_trials(trials, model.outputs, model.inputs, lags)
    timed = examine(np.concatenate(times), errors, inputs, model.outputs, model.inputs, lags)
    if not trials:
        return timed
    names = tuple(f"{name} (spectrum)" for name in model.outputs)
    return _joined(
        timed, _examine_trials(trials, names, model.inputs, len(timed.autocorrelation) - 1)
    )


def examine(
    t: np.ndarray,
    errors: list[np.ndarray],
    signals: list[np.ndarray],
    outputs: tuple[str, ...],
    inputs: tuple[str, ...],
    lags: int | None,
) -> Diagnostics:
    """The diagnostics of the innovations and inputs of some experiments."""
    tested, lags = _testable(errors, lags)
    outputs, errors = tuple(outputs[j] for j in tested), [each[:, tested] for each in errors]

    def joined(tables: list[np.ndarray]) -> np.ndarray:
        """With a gap before each experiment, so that no lag reaches into another."""
        return np.concatenate(
            [np.pad(x, [(lags, 0), (0, 0)], constant_values=np.nan) for x in tables]
        ).T

    series, sources = joined(errors), joined(signals)
    serial = [whiteness_tests.autocorrelation(each, lags) for each in series]
    crossed = [
        [whiteness_tests.cross_correlation(each, u, lags) for u in sources] for each in series
    ]
    shapes = [whiteness_tests.normality(each) for each in series]
    spectra = [whiteness_tests.cumulated_periodogram(each) for each in series]

    def by_output(items: Any) -> dict[str, Any]:
        return dict(zip(outputs, items, strict=True))

    correlations = np.array([[each[0] for each in row] for row in crossed])
    return Diagnostics(
        t=t,
        innovations=np.concatenate(errors),
        autocorrelation=np.array([each[0] for each in serial]).T,
        input_correlation=correlations.reshape(len(outputs), len(inputs), lags + 1).transpose(
            2, 0, 1
        ),
        periodogram=by_output(Periodogram(*each[:3]) for each in spectra),
        skewness=by_output(each[0] for each in shapes),
        kurtosis=by_output(each[1] for each in shapes),
        ljung_box=by_output(each[1] for each in serial),
        normality=by_output(each[2] for each in shapes),
        whiteness=by_output(each[3] for each in spectra),
        variance=by_output(whiteness_tests.unit_variance(each) for each in series),
        input_tests=by_output(
            {u: each[1] for u, each in zip(inputs, row, strict=True)} for row in crossed
        ),
        outputs=outputs,
        inputs=inputs,
    )


def _testable(errors: list[np.ndarray], lags: int | None) -> tuple[np.ndarray, int]:
    """The outputs that have enough innovations, and the number of lags."""
    counts = np.isfinite(np.concatenate(errors)).sum(axis=0)
    if counts.max() < _FEWEST:
        raise DataError(
            f"Only {counts.max()} innovations are left to test. It takes {_FEWEST} or more."
        )
    tested = np.flatnonzero(counts >= _FEWEST)
    usual = int(np.clip(counts[tested].min() // 10, 1, 20))
    return tested, usual if lags is None else whole_number("lags", lags, least=1)


def _examine_trials(
    trials: list[Trial], outputs: tuple[str, ...], inputs: tuple[str, ...], lags: int | None
) -> Diagnostics:
    tested, lags = _testable([each.errors for each in trials], lags)
    found = {outputs[j]: examine_spectra(trials, j, lags) for j in tested}
    errors = np.concatenate([each.errors[:, tested] for each in trials])
    scalars = ("skewness", "kurtosis", "ljung_box", "normality", "whiteness", "variance")
    return Diagnostics(
        t=np.concatenate([each.omega for each in trials]).repeat(2),
        innovations=np.stack([np.real(errors), np.imag(errors)], axis=1).reshape(-1, len(tested)),
        autocorrelation=np.column_stack([each.autocorrelation for each in found.values()]),
        input_correlation=np.full((lags + 1, len(tested), len(inputs)), np.nan),
        periodogram={name: Periodogram(*each.periodogram) for name, each in found.items()},
        input_tests={
            name: dict(zip(inputs, each.input_tests, strict=True)) for name, each in found.items()
        },
        **{key: {name: getattr(each, key) for name, each in found.items()} for key in scalars},
        outputs=tuple(found),
        inputs=inputs,
        spectral=tuple(found),
    )


def _joined(timed: Diagnostics, spectral: Diagnostics) -> Diagnostics:
    """The outputs of both, side by side."""
    pairs = {f.name: (getattr(timed, f.name), getattr(spectral, f.name)) for f in fields(timed)}
    innovations = np.full(np.add(timed.innovations.shape, spectral.innovations.shape), np.nan)
    rows, outputs = timed.innovations.shape
    innovations[:rows, :outputs], innovations[rows:, outputs:] = pairs["innovations"]
    return Diagnostics(
        t=np.concatenate(pairs["t"]),
        innovations=innovations,
        autocorrelation=np.hstack(pairs["autocorrelation"]),
        input_correlation=np.hstack(pairs["input_correlation"]),
        **{name: a | b for name, (a, b) in pairs.items() if isinstance(a, dict)},
        outputs=timed.outputs + spectral.outputs,
        inputs=timed.inputs,
        spectral=spectral.outputs,
    )


@partial(jax.jit, static_argnums=0)
def _innovations(engine: Engine, *arguments: Any) -> Any:
    return engine.innovations(*arguments)
