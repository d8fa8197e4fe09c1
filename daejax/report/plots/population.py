"""The picture of a fit with random effects."""

import math
from typing import Any

import jax
import numpy as np

from daejax.data.time_series import Data
from daejax.errors import ModelError
from daejax.fitting.result import Fit
from daejax.inference.estimates import simulate
from daejax.inference.likelihood import experiments
from daejax.inference.members import member_params
from daejax.report.plots.axes import label, legend, panels

# Without axes, the picture has at most this many panels, in rows of the second number.
_PANELS, _COLUMNS = 12, 4
# A curve is drawn through the samples, and through this many even times if they are fewer.
_POINTS = 200


def plot_population(fit: Fit, ax: Any) -> Any:
    """For the first members: the record, and simulations with its own and the typical values.

    Args:
        ax: Axes with one panel for each output of each member that is to be shown.

    Raises:
        ModelError: For spectra, or a fit that could not be computed.
    """
    fit = fit.single()
    model, data = fit.sources()
    datasets, outputs = experiments(model, data), len(model.outputs)
    if not all(isinstance(each, Data) for each in datasets):
        raise ModelError(
            "The picture of a population needs records in time. For spectra, use "
            "dj.frequency_response with result.params and a row of result.individual."
        )
    if not np.isfinite(fit.objective):
        raise ModelError(f"This fit has nothing to draw: it is {fit.status}")
    shown = min(max((_PANELS if ax is None else np.size(ax)) // outputs, 1), len(datasets))
    columns = min(shown, _COLUMNS) if ax is None else np.atleast_2d(ax).shape[-1]
    rows = math.ceil(shown / columns) * outputs
    figure, axes = panels(ax, rows, columns, (2.7, 2.1), sharey="row")
    # A loaded fit may have been given its data in another order than that of `individual`.
    members = member_params(model, fit.params, datasets, fit.options)
    for i in range(axes.size // outputs):
        own_axes = axes[i // columns * outputs :, i % columns][:outputs]
        if i >= shown:
            for panel in own_axes:
                panel.set_axis_off()
            continue
        t = np.asarray(datasets[i].t)
        at = np.union1d(t, np.linspace(t[0], t[-1], _POINTS)) if len(t) < _POINTS else None
        own, typical = jax.device_get(
            [
                simulate(model, params, datasets[i], at=at, **fit.options.for_estimates)
                for params in (members[i], fit.params)
            ]
        )
        for j, panel in enumerate(own_axes):
            panel.plot(t, own.measured[:, j], ".", color="0.2", ms=4, zorder=3, label="data")
            panel.plot(own.t, own.y_mean[:, j], color="C0", lw=1.4, label="own")
            panel.plot(own.t, typical.y_mean[:, j], "--", color="C1", lw=1.2, label="typical")
            label(
                panel,
                x="time" if i + columns >= shown and j == outputs - 1 else None,
                y=None if i % columns else model.outputs[j],
                title=None if j else f"experiment {i + 1} of {len(datasets)}",
            )
    if ax is None:
        entries = axes[0, 0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper right", ncols=3, frameon=False)
    else:
        legend(axes[0, 0])
    return figure
