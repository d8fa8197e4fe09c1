"""Axes to draw on, and labels that show the user's names as they are."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from daejax.errors import ModelError
from daejax.files import FilePath, replacing

# The half-width of a 95% band, in standard deviations.
Z95 = 1.959964


def panels(
    ax: Any, rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Any, Any]:
    """The figure and a grid of axes: the user's `ax`, or new ones of `size` inches each."""
    if ax is not None:
        axes = np.array(ax, dtype=object)
        if axes.size != rows * columns:
            raise ModelError(
                f"This picture has {rows} by {columns} panels, but ax holds {axes.size}. Pass the "
                f"axes of plt.subplots({rows}, {columns})."
            )
        return axes.flat[0].figure, axes.reshape(rows, columns)
    inches = size[0] * columns, size[1] * rows + 0.5
    return _pyplot().subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", **shared
    )


def label(panel: Any, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    for text, write in ((x, panel.set_xlabel), (y, panel.set_ylabel), (title, panel.set_title)):
        if text is not None:
            write(text, parse_math=False, usetex=False, fontsize="medium")


def legend(panel: Any, above: bool = True, others: Iterable[Any] = ()) -> None:
    """By default in one line above the panel, where it hides no data. It serves `others` too."""
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 5, "frameon": False}
    place = place if above and not panel.get_title() else {}
    entries = {
        text: handle
        for each in (panel, *others)
        for handle, text in zip(*each.get_legend_handles_labels(), strict=True)
    }
    for text in panel.legend(entries.values(), entries, fontsize="small", **place).get_texts():
        text.set(parse_math=False, usetex=False)


def check_picture(path: FilePath) -> None:
    """Raise unless a picture can be written under this name."""
    formats = _pyplot().FigureCanvasBase.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats:
        raise ModelError(
            f"Cannot tell the format of {os.fspath(path)!r}. End it in .png, .pdf or .svg."
        )


def save_picture(figure: Any, path: FilePath) -> None:
    """Write a figure in the format of the path's suffix, whole or not at all, and close it."""
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)
    _pyplot().close(figure)


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            'Plots need matplotlib. In the daejax folder, run: pip install ".[plot]"'
        ) from None
    return plt
