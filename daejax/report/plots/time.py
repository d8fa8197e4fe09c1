"""Pictures of estimates, fits, diagnostics and profiles. Each function returns its figure."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy  # Its parts load when they are first used.

from daejax.data.frequency import FrequencyData
from daejax.errors import ModelError
from daejax.fitting.profile import Profile
from daejax.fitting.result import Fit
from daejax.inference.estimates import predict, simulate
from daejax.inference.likelihood import experiments
from daejax.inference.signals import Estimates, Signal
from daejax.report.diagnostics import Diagnostics
from daejax.report.plots.axes import Z95, label, legend, panels
from daejax.report.plots.frequency import plot_spectra

# Without names, a picture shows the outputs and at most this many variables, or experiments.
_MOST = 8
# Outliers are drawn up to this share of the range of the other measurements beyond it.
_MARGIN = 0.25


def plot_estimates(estimates: Estimates, names: Sequence[str] | str | None, ax: Any) -> Any:
    """A panel for each name; by default for the outputs and the first variables with a band."""
    if np.ndim(estimates.t) != 1:
        raise ModelError(
            "These estimates are a batch. Pick one with jax.tree.map(lambda x: x[i], ...)."
        )
    estimates = jax.device_get(estimates)  # JAX would compile a program for each slice.
    if names is None:
        finite = np.isfinite(estimates.std).any(axis=0)
        shown = [name for name, each in zip(estimates.variables, finite, strict=True) if each]
        names = list(dict.fromkeys([*estimates.outputs, *shown[:_MOST]]))
        names = names[:1] if ax is not None and np.size(ax) == 1 else names
    names = [names] if isinstance(names, str) else names
    signals = [estimates[name] for name in names]
    figure, axes = panels(ax, len(names), 1, (8, 2.1), sharex=True)
    for panel, name, signal in zip(axes[:, 0], names, signals, strict=True):
        if name in estimates.outputs:
            _data(panel, estimates, estimates.outputs.index(name))
        _band(panel, signal, "mean", "C0")
        label(panel, y=name)
    label(axes[-1, 0], x="time")
    legend(axes[0, 0], others=axes[1:, 0])
    return figure


def plot_fit(fit: Fit, ax: Any) -> Any:
    """For each output: the data, the one-step prediction, and the simulation from the inputs.

    The band includes the uncertainty of the parameters, if the fit has a covariance.
    """
    fit = fit.single()
    model, data = fit.sources()
    if any(isinstance(each, FrequencyData) for each in experiments(model, data)):
        return plot_spectra(fit, ax)
    params = fit if np.isfinite(fit.numbers.inverse).all() else fit.params
    predicted = predict(model, params, data, **fit.options.for_estimates)
    simulated = simulate(model, fit.params, data, **fit.options.for_estimates)
    if isinstance(predicted, Estimates):
        predicted, simulated = [predicted], [simulated]
    columns = min(len(predicted), _MOST // 2)
    figure, axes = panels(ax, len(model.outputs), columns, (max(8 / columns, 3.5), 3), sharex="col")
    for (row, column), panel in np.ndenumerate(axes):
        ahead, free = jax.device_get((predicted[column], simulated[column]))
        _data(panel, ahead, row)
        if np.isfinite(free.y_mean[:, row]).any():
            panel.plot(free.t, free.y_mean[:, row], color="C1", lw=1.2, label="simulation")
        _band(
            panel,
            Signal(ahead.t, ahead.y_mean[:, row], ahead.y_std[:, row]),
            "one step ahead",
            "C0",
        )
        title = (
            f"experiment {column + 1} of {len(predicted)}"
            if len(predicted) > 1 and not row
            else None
        )
        label(panel, x="time" if row == len(axes) - 1 else None, y=model.outputs[row], title=title)
    legend(axes[0, 0])
    return figure


def plot_diagnostics(found: Diagnostics, ax: Any) -> Any:
    """A figure with a row of four panels for each output, drawn in `ax` if that is given."""
    figure, axes = panels(ax, len(found.outputs), 4, (3.4, 2.8))
    for j, (name, (series, serial, spectrum, quantiles)) in enumerate(
        zip(found.outputs, axes, strict=True)
    ):
        errors, spectral = found.innovations[:, j], name in found.spectral
        seen = np.sort(errors[np.isfinite(errors)])
        ordered = spectral or (np.diff(found.t) >= 0).all()
        series.plot(found.t if ordered else np.arange(len(errors)), errors, ".", ms=3)
        series.axhspan(-Z95, Z95, color="0.9", zorder=0)
        label(series, x="time" if ordered else "sample", y=name, title="standardised innovations")

        lags, limit = np.arange(len(found.autocorrelation)), Z95 / np.sqrt(len(seen))
        serial.axhspan(-limit, limit, color="0.9", zorder=0)
        serial.bar(lags[1:], found.autocorrelation[1:, j], width=0.4, label="with itself")
        for k, source in enumerate(() if spectral else found.inputs):
            serial.plot(
                lags,
                found.input_correlation[:, j, k],
                f"C{k % 9 + 1}.-",
                lw=0.8,
                label=f"with {source}",
            )
        serial.locator_params(axis="x", integer=True)
        label(serial, x="lag in samples", title="correlation")
        legend(serial, above=False)

        frequency, curve, band = found.periodogram[name]
        line = np.arange(1, len(curve) + 1) / len(curve)
        spectrum.fill_between(frequency, line - band, line + band, color="0.9")
        spectrum.plot(frequency, curve)
        spectrum.set_ylim(0, 1)
        label(spectrum, x="cycles per sample", title="cumulated periodogram")

        if spectral:
            label(serial, x="lag in frequencies")
            for panel in (series, spectrum):
                panel.set_xscale("log")
                label(panel, x="radians per time unit")

        normal = scipy.special.ndtri((np.arange(len(seen)) + 0.5) / len(seen))
        quantiles.plot(normal, normal, color="0.7")
        quantiles.plot(normal, seen, ".", ms=3)
        label(quantiles, x="normal quantile", title="quantiles")
    return figure


def plot_profile(profile: Profile, ax: Any) -> Any:
    """A figure of the deviance, with its threshold and the interval, in `ax` if that is given."""
    figure, ((panel,),) = panels(ax, 1, 1, (6, 3.6))
    values, deviance = profile.values, profile.deviance
    panel.plot(values, deviance, ".-")
    panel.axhline(profile.threshold, color="0.4", ls="--", lw=1, label="threshold")
    ends = np.clip(profile.interval, values[0], values[-1])
    panel.axvspan(*ends, color="0.9", zorder=0, label=f"{100 * profile.level:g}% interval")
    if values[0] > 0 and values[-1] > 100 * profile.estimate:
        panel.set_xscale("log")
    panel.set_ylim(min(deviance.min(), 0) - 0.2, 1.7 * profile.threshold)
    label(panel, x=profile.name, y="deviance")
    legend(panel)
    return figure


def _data(panel: Any, estimates: Estimates, column: int) -> None:
    t, measured, doubts = (
        estimates.measured_t,
        estimates.measured[:, column],
        estimates.outlier_probability,
    )
    flagged = np.zeros(len(t), bool) if doubts is None else doubts[:, column] > 0.5
    if np.isfinite(sound := np.where(flagged, np.nan, measured)).any():
        panel.plot(t, sound, ".", color="0.2", ms=2.5, zorder=3, label="data")
    if flagged.any() and np.isfinite(sound).any():
        # A sentinel such as 999 would flatten all else, so it is drawn at the edge.
        low, high = np.nanmin(sound), np.nanmax(sound)
        low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        style = {"color": "C3", "ms": 5, "zorder": 4, "ls": ""}
        for marker, chosen, name in (
            ("x", (low <= measured) & (measured <= high), "outlier"),
            ("^", measured > high, "outlier, higher"),
            ("v", measured < low, "outlier, lower"),
        ):
            if (shown := flagged & chosen).any():
                heights = np.clip(measured[shown], low, high)
                panel.plot(t[shown], heights, marker=marker, label=name, **style)


def _band(panel: Any, signal: Signal, name: str, colour: str) -> None:
    order = np.argsort(signal.t, kind="stable")
    t, mean, std = (np.asarray(each)[order] for each in signal)
    panel.plot(t, mean, color=colour, lw=1.2, label=name)
    panel.fill_between(
        t, mean - Z95 * std, mean + Z95 * std, color=colour, alpha=0.25, lw=0, label="95% band"
    )
    # A band that is left out would look like a narrow one.
    if (unbounded := np.isinf(std) & np.isfinite(mean)).any():
        style = {"color": colour, "alpha": 0.1, "lw": 0, "hatch": "//", "label": "not determined"}
        panel.fill_between(t, 0, 1, unbounded, transform=panel.get_xaxis_transform(), **style)
