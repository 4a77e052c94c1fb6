"""The colours, panels and legends that the experiments' figures share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

Errors = Mapping[str, np.ndarray]  # by method, of shape (panels, trials)

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")
MARKERS = "os^DvPX*"
# An estimator has one colour and one marker in every picture. Those that share them never meet.
ESTIMATORS = {
    name: index
    for index, names in enumerate(
        (
            ("mrmf", "pilot-free default"),
            ("paper's MRMF", "Anderson"),
            ("our rule", "calibrated, identity reference", "LedoitWolf"),
            ("LEMF", "lemf", "Gaspari-Cohn"),
            ("EMF", "emf"),
            ("calibrated",),
            ("low-fidelity", "low-fidelity, interpolated"),
            ("high-fidelity",),
        )
    )
    for name in names
}

matplotlib.rcParams.update({"font.size": 9, "axes.spines.top": False, "axes.spines.right": False})


def panels(rows: int, columns: int, width: float = 3.7, height: float = 3.0) -> tuple[Figure, Any]:
    """Return a figure, and its axes as a flat array."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def label(method: str) -> str:
    """Return the name that the manual uses for a method of the tables."""
    names = {"low-fidelity": "coarse model alone", "high-fidelity": "fine runs alone"}
    return names.get(method, method)


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index], "marker": MARKERS[index], "markersize": 4}


def plain_ticks(axis: Axis, leading: Sequence[float] = (1, 2, 5)) -> None:
    """Label a logarithmic axis with ordinary numbers, such as 0.5, 1 and 2."""
    axis.set_major_locator(LogLocator(subs=leading))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def histograms(path: Path, titles: Sequence[str], panels_by_metric: Mapping[str, Errors]) -> None:
    """Save histograms of the methods' errors, with a panel for each metric and title."""
    figure, axes = panels(len(panels_by_metric), len(titles), height=3.1)
    for row_of_axes, (metric, errors) in zip(
        axes.reshape(-1, len(titles)), panels_by_metric.items(), strict=True
    ):
        for column, ax in enumerate(row_of_axes):
            _ridges(ax, {method: values[column] for method, values in errors.items()})
            ax.set_yticks(0.3 - np.arange(len(errors)), [label(m) * (not column) for m in errors])
            ax.set_xlabel(f"squared {metric} error")
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(title)
    figure.supxlabel(
        "Each histogram is scaled to its own peak, and a black line marks its median. "
        "An arrow gives the share of trials that lie further right, or are indefinite.",
        fontsize=9,
    )
    save(figure, path)


def _ridges(ax: Axes, errors: Mapping[str, np.ndarray]) -> None:
    pooled = np.concatenate(list(errors.values()))
    pooled = pooled[np.isfinite(pooled)]
    bins = np.geomspace(pooled.min(), min(pooled.max(), 1000 * np.median(pooled)), 61)
    for row, (method, values) in enumerate(errors.items()):
        colour = COLOURS[ESTIMATORS[method]]
        counts = np.histogram(values, bins)[0]
        heights = 0.85 * counts / (counts.max() or 1)
        ax.stairs(heights - row, bins, baseline=-row, fill=True, color=colour, alpha=0.6)
        ax.axhline(-row, color="0.85", linewidth=0.6, zorder=0)
        if np.median(values) <= bins[-1]:
            ax.vlines(np.median(values), -row, 0.85 - row, color="black", linewidth=1)
        if beyond := np.mean(values > bins[-1]):
            share = f"{beyond:.0%}" if beyond >= 0.01 else "<1%"
            ax.text(bins[-1], 0.45 - row, f"{share} →", ha="right", fontsize=8)
    ax.set(xscale="log", xlim=bins[[0, -1]], ylim=(0.9 - len(errors), 1))
    ax.tick_params(axis="y", length=0)
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def save(figure: Figure, path: Path, legend_from: Axes | None = None) -> None:
    if legend_from is not None:
        handles, labels = legend_from.get_legend_handles_labels()
        columns = min(len(labels), int(figure.get_figwidth() / 1.8))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(path, dpi=100)
