"""The pictures of accuracy.py."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from . import common, figures, sources

MEASURES = {"Frobenius": "Frobenius", "intrinsic": "floored intrinsic"}
WIDE_METHODS = {  # and their labels
    "mrmf": "mrmf",
    "Anderson": "linear regression",
    "LedoitWolf": "Ledoit-Wolf",
    "Gaspari-Cohn": "tapered np.cov",
    "low-fidelity": "coarse model alone",
    "low-fidelity, interpolated": None,
}
LARGEST = 10  # the largest ratio of errors that is drawn to scale


def narrow(path: Path, rows: list[common.Row], budgets: tuple[int, ...]) -> None:
    """A row of panels for each measure, and a column for each problem."""
    methods = list(dict.fromkeys(r["method"] for r in rows if r["method"] != "high-fidelity"))
    first_with_pilot = min(i for i, method in enumerate(methods) if "pilot" in method)
    figure, axes = figures.panels(2, len(sources.NAMES), width=2.75, height=3.5)
    for ax, (measure, name) in zip(axes, itertools.product(MEASURES, sources.NAMES), strict=True):
        for i, budget in enumerate(budgets):
            found = {r["method"]: r for r in rows if (r["problem"], r["budget"]) == (name, budget)}
            x = np.minimum([found[method][f"{measure} ratio"] for method in methods], LARGEST)
            y = np.arange(len(methods)) + 0.25 * (i - (len(budgets) - 1) / 2)
            ax.plot(x, y, linestyle="", label=f"budget of {budget} fine runs", **figures.style(i))
        shaded = first_with_pilot - 0.5, len(methods) - 0.5
        ax.axhspan(*shaded, color="#F0E442", alpha=0.25, lw=0, label="given 1,000 free pilot runs")
        _ratio_axis(ax, f"{measure} error over that of np.cov")
        ax.set(title=name, ylim=(len(methods) - 0.5, -0.5))
        ax.set_yticks(range(len(methods)), [m * (name == sources.NAMES[0]) for m in methods])
        ax.grid(axis="y", color="0.92")
    figures.save(figure, path, axes[0])


def wide(path: Path, rows: list[common.Row]) -> None:
    """A row of panels for each measure, and a column for each number of fine runs."""
    problems = list(dict.fromkeys(row["problem"] for row in rows))
    sizes = sorted({row["fine runs"] for row in rows})
    figure, axes = figures.panels(2, len(sizes), width=max(3.5, 8 / len(sizes)), height=3.9)
    for ax, (measure, n) in zip(axes, itertools.product(MEASURES, sizes), strict=True):
        for method, label in WIDE_METHODS.items():
            found = [row for row in rows if (row["fine runs"], row["method"]) == (n, method)]
            x = np.minimum([row[f"{measure} ratio"] for row in found], LARGEST)
            y = [problems.index(row["problem"]) for row in found]
            style = figures.style(figures.ESTIMATORS[method]) | {"markersize": 6}
            if method == "mrmf":
                worst = np.minimum([row[f"worst {measure}"] for row in found], LARGEST)
                ax.hlines(y, x, worst, style["color"])
                ax.plot(x, y, linestyle="", label=label, zorder=3, **style)
            else:
                ax.plot(x, np.add(y, 0.25), linestyle="", fillstyle="none", label=label, **style)
        _ratio_axis(ax, f"{MEASURES[measure]} error over that of np.cov")
        ax.set(title=f"{n} fine runs", ylim=(len(problems) - 0.4, -0.5))
        ax.set_yticks(range(len(problems)), [name * (n == sizes[0]) for name in problems])
        for row in range(0, len(problems), 2):
            ax.axhspan(row - 0.4, row + 0.6, color="0.95", linewidth=0, zorder=0)
    figures.save(figure, path, axes[0])


def _ratio_axis(ax: Axes, label: str) -> None:
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.004, 1.3 * LARGEST), xlabel=label)
    ax.set_xticks([0.01, 0.1, 1, LARGEST], ["0.01", "0.1", "1", f"≥ {LARGEST}"])
    ax.set_xticks([], minor=True)
