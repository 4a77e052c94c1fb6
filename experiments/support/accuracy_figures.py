"""The pictures of accuracy.py."""

import itertools
from pathlib import Path

import numpy as np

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
    methods = [
        method
        for method in dict.fromkeys(row["method"] for row in rows)
        if method != "high-fidelity"
    ]
    figure, axes = figures.panels(1, 4, width=2.75, height=3.9)
    for ax, name in zip(axes, sources.NAMES, strict=True):
        for i, budget in enumerate(budgets):
            found = {r["method"]: r for r in rows if (r["problem"], r["budget"]) == (name, budget)}
            ratio, error = np.array(
                [[found[m]["intrinsic ratio"], found[m]["intrinsic se"]] for m in methods]
            ).T
            y, inside = np.arange(len(methods)) + 0.25 * (i - (len(budgets) - 1) / 2), ratio < 30
            ax.errorbar(
                ratio[inside],
                y[inside],
                xerr=error[inside],
                linestyle="",
                label=f"budget of {budget} fine runs",
                **figures.style(i),
            )
            ax.plot(
                np.full((~inside).sum(), 40),
                y[~inside],
                ">",
                color=figures.COLOURS[i],
                fillstyle="none",
                markersize=4,
            )
        ax.plot(
            [], [], "k>", fillstyle="none", markersize=4, label="off the scale, or not definite"
        )
        ax.axvline(1, color="black", linewidth=0.8)
        helped = (
            len(methods) - sum("pilot" in method for method in methods) - 0.5,
            len(methods) - 0.5,
        )
        ax.axhspan(*helped, color="#F0E442", alpha=0.25, lw=0, label="given 1,000 free pilot runs")
        ax.set(title=name, xscale="log", xlim=(0.005, 55), ylim=(len(methods) - 0.5, -0.5))
        ax.set_yticks(range(len(methods)), methods if ax is axes[0] else [""] * len(methods))
        ax.grid(axis="y", color="0.92")
        ax.set_xlabel("error / that of fine runs alone")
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
                ax.hlines(y, x, worst, style["color"], label="mrmf, up to its worst draw")
                ax.plot(x, y, linestyle="", label=label, zorder=3, **style)
            else:
                ax.plot(x, np.add(y, 0.25), linestyle="", fillstyle="none", label=label, **style)
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set(xscale="log", xlim=(0.005, 1.3 * LARGEST), ylim=(len(problems) - 0.4, -0.5))
        ax.set_xticks([0.01, 0.1, 1, LARGEST], ["0.01", "0.1", "1", f"{LARGEST} or more"])
        ax.set_yticks(range(len(problems)), [name * (n == sizes[0]) for name in problems])
        for row in range(0, len(problems), 2):
            ax.axhspan(row - 0.4, row + 0.6, color="0.95", linewidth=0, zorder=0)
        ax.set(title=f"{n} fine runs", xlabel=f"{MEASURES[measure]} error over that of np.cov")
    figures.save(figure, path, axes[0])
