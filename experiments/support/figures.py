"""One look for every figure."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
MARKERS = "os^DvPX*"

matplotlib.rcParams.update({"font.size": 9, "axes.spines.top": False, "axes.spines.right": False})


def panels(rows: int, columns: int, width: float = 3.7, height: float = 3.0) -> tuple[Figure, Any]:
    """A figure, and its axes as a flat array."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index], "marker": MARKERS[index], "markersize": 4}


def histograms(ax: Axes, errors: dict[str, np.ndarray], xlabel: str) -> None:
    """Outlines on a logarithmic axis. Infinite errors are left out, and tall spikes cut off."""
    finite = {label: values[np.isfinite(values)] for label, values in errors.items()}
    low, high = np.quantile(np.concatenate(list(finite.values())), [0.0005, 0.9995])
    bins = np.geomspace(low, high, 60)
    peaks = []
    for colour, (label, values) in zip(COLOURS, finite.items(), strict=False):
        counts = np.histogram(values, bins)[0]
        ax.stairs(counts, bins, color=colour, label=label, linewidth=1.3)
        peaks.append(counts.max())
    ax.set(xscale="log", xlabel=xlabel, ylabel="trials", ylim=(0, 2 * np.median(peaks)))
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def save(figure: Figure, path: Path, legend_from: Axes | None = None) -> None:
    if legend_from is not None:
        handles, labels = legend_from.get_legend_handles_labels()
        columns = min(len(labels), int(figure.get_figwidth() / 1.8))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(path, dpi=100)
