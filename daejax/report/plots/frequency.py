"""Bode and Nyquist plots of a fit, with pointwise 95% bands. Each function returns its figure."""

from itertools import islice
from typing import Any

import numpy as np

from daejax.errors import ModelError
from daejax.fitting.result import Fit
from daejax.report.plots.axes import Z95, label, legend, panels
from daejax.report.plots.response_bands import View, views

# A picture shows at most this many experiments.
_MOST = 8

Pair = tuple[int, int]


def plot_bode(fit: Fit, ax: Any, omega: Any, hertz: bool) -> Any:
    """A column for each input; for each output, a row of magnitudes above a row of phases."""
    shown, names = _shown(fit, omega)
    outputs, inputs = (1 + each for each in max(names))
    figure, axes = panels(ax, 2 * outputs, inputs, (max(7 / inputs, 4), 2.4), sharex=True)
    for (row, column), name in names.items():
        _bode(axes[2 * row, column], axes[2 * row + 1, column], shown, (row, column), hertz)
        label(axes[2 * row, column], y=f"magnitude, {name}")
    for panel in axes[-1]:
        label(panel, x=_frequency_label(hertz))
    legend(axes[0, 0])
    return figure


def plot_nyquist(fit: Fit, ax: Any, omega: Any, minus_imag: bool) -> Any:
    """A row for each output and a column for each input."""
    shown, names = _shown(fit, omega)
    outputs, inputs = (1 + each for each in max(names))
    figure, axes = panels(ax, outputs, inputs, (5.5, 4))
    for pair, name in names.items():
        _nyquist(axes[pair], shown, pair, name, minus_imag)
    legend(axes[0, 0])
    return figure


def plot_spectra(fit: Fit, ax: Any) -> Any:
    """For each output and input, a row of magnitude, phase and the complex plane."""
    if not fit.sources()[0].inputs:
        return _plot_power(fit, ax)
    shown, names = _shown(fit, None)
    figure, axes = panels(ax, len(names), 3, (4.2, 3.3))
    for (pair, name), (magnitude, phase, plane) in zip(names.items(), axes, strict=True):
        _bode(magnitude, phase, shown, pair, hertz=False)
        label(magnitude, x=_frequency_label(False), y=f"magnitude, {name}")
        label(phase, x=_frequency_label(False))
        # What stays in the right half-plane may be an impedance, and is drawn as one.
        passive = all((np.real(curve.response[:, *pair]) > 0).all() for curve, _ in shown if curve)
        _nyquist(plane, shown, pair, name, minus_imag=passive)
    legend(axes[0, 0])
    return figure


def _plot_power(fit: Fit, ax: Any) -> Any:
    """With no input there is no response: the periodogram beside the spectrum of the noise."""
    outputs = fit.sources()[0].outputs
    figure, axes = panels(ax, len(outputs), 1, (7, 3), sharex=True)
    spectra = [measured for _, measured in islice(views(fit), _MOST) if measured]
    for j, (name, panel) in enumerate(zip(outputs, axes[:, 0], strict=True)):
        for k, (omega, _, power, expected) in enumerate(spectra):
            mean = expected[:, j]
            panel.loglog(omega, power[:, j], **_dots(k, len(spectra), len(omega)))
            panel.loglog(omega, mean, **_line(k))
            panel.fill_between(omega, -np.log(0.975) * mean, -np.log(0.025) * mean, **_shade(k))
        label(panel, y=f"power of {name}")
    label(axes[-1, 0], x=_frequency_label(False))
    legend(axes[0, 0])
    return figure


def _shown(fit: Fit, omega: Any) -> tuple[list[View], dict[Pair, str]]:
    shown, (model, _) = list(islice(views(fit, omega), _MOST)), fit.sources(data=())
    if not model.inputs:
        raise ModelError("The model has no input, so it has no response to draw. Use .plot().")
    pairs = np.ndindex(len(model.outputs), len(model.inputs))
    return shown, {(i, j): f"{model.inputs[j]} → {model.outputs[i]}" for i, j in pairs}


def _bode(magnitude: Any, phase: Any, shown: list[View], pair: Pair, hertz: bool) -> None:
    scale, reference = 1 / (2 * np.pi) if hertz else 1.0, (np.ones(1), np.zeros(1))
    for k, (curve, measured) in enumerate(shown):
        if curve:
            x, response = scale * curve.omega, curve.response[:, *pair]
            size, angle = np.where(response == 0, np.nan, abs(response)), np.angle(response)
            angle[np.isfinite(angle)] = np.unwrap(angle[np.isfinite(angle)])
            radial = np.exp(1j * np.angle(curve.response))
            along, across = (Z95 * curve.deviation(radial * turn)[:, *pair] for turn in (1, 1j))
            factor, spread = np.exp(np.minimum(along / size, 5)), np.minimum(across / size, np.pi)
            magnitude.plot(x, size, **_line(k))
            magnitude.fill_between(x, size / factor, size * factor, **_shade(k))
            phase.plot(x, np.degrees(angle), **_line(k))
            phase.fill_between(x, *np.degrees([angle - spread, angle + spread]), **_shade(k))
            reference = curve.omega, np.nan_to_num(angle)
        if measured:
            x, response = scale * measured.omega, measured.response[:, *pair]
            # Each phase is drawn on the turn that is nearest to the model's.
            near = np.interp(measured.omega, *reference)
            angle = near + np.angle(response * np.exp(-1j * near))
            magnitude.plot(x, abs(response), **_dots(k, len(shown), len(x)))
            phase.plot(x, np.degrees(angle), **_dots(k, len(shown), len(x)))
    magnitude.set(xscale="log")
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in magnitude.lines):
        magnitude.set(yscale="log")
    phase.set(xscale="log")
    label(phase, y="phase in degrees")


def _nyquist(panel: Any, shown: list[View], pair: Pair, name: str, minus_imag: bool) -> None:
    """The band is the interval across the curve. A shift along it does not show in this plane."""
    sign = -1 if minus_imag else 1
    for k, (curve, measured) in enumerate(shown):
        if curve:
            normal = 1j * np.exp(1j * np.angle(np.gradient(curve.response, axis=0)))
            half = np.nan_to_num(Z95 * curve.deviation(normal) * normal)[:, *pair]
            response = curve.response[:, *pair]
            outline = np.append(response + half, (response - half)[::-1])
            panel.plot(np.real(response), sign * np.imag(response), **_line(k))
            panel.fill(np.real(outline), sign * np.imag(outline), **_shade(k))
        if measured:
            points = measured.response[:, *pair]
            panel.plot(np.real(points), sign * np.imag(points), **_dots(k, len(shown), len(points)))
    panel.set_aspect("equal", adjustable="datalim")
    label(panel, x=f"real part, {name}", y="minus " * minus_imag + "imaginary part")


def _frequency_label(hertz: bool) -> str:
    return "cycles per time unit" if hertz else "radians per time unit"


def _line(k: int) -> dict[str, Any]:
    return {"color": f"C{k}", "lw": 1.2, "zorder": 3, "label": None if k else "model"}


def _shade(k: int) -> dict[str, Any]:
    return {
        "color": f"C{k}",
        "alpha": 0.3,
        "lw": 0,
        "zorder": 2,
        "label": None if k else "95% band",
    }


def _dots(k: int, experiments: int, points: int) -> dict[str, Any]:
    style = {"ls": "", "marker": ".", "ms": 5 if points < 150 else 2, "zorder": 1}
    return style | {"color": f"C{k}" if experiments > 1 else "0.3", "label": None if k else "data"}
