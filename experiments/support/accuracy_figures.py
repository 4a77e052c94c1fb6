"""The pictures of accuracy.py."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from . import common, figures

# The methods that are drawn, and their labels. The tables have further ones.
NARROW_RIVALS = {
    "Anderson": "linear regression",
    "lemf": "LEMF",
    "emf": "EMF",
    "low-fidelity": "coarse model alone",
}
WIDE_RIVALS = {
    "Anderson": "linear regression",
    "LedoitWolf": "Ledoit-Wolf",
    "Gaspari-Cohn": "tapered np.cov",
    "low-fidelity": "coarse model alone",
    "low-fidelity, interpolated": None,
}
LARGEST = 10  # the largest ratio of errors that is drawn to scale
INFINITE = 50  # where an infinite ratio is drawn, in a column of its own


def narrow(path: Path, rows: list[common.Row]) -> None:
    """Save the narrow problems' errors, with a panel for each measure and a line for each case."""
    cases = [row | {"case": f"{row['problem']}, budget {row['budget']}"} for row in rows]
    figure, axes = figures.panels(1, 2, width=4.8, height=3.8)
    for ax, measure in zip(axes, ("Frobenius", "intrinsic"), strict=True):
        _panel(ax, cases, measure, NARROW_RIVALS)
    axes[1].tick_params(labelleft=False)
    figures.save(figure, path, axes[0])


def wide(path: Path, rows: list[common.Row]) -> None:
    """Save the wide problems' errors, with a panel for each measure and number of fine runs."""
    sizes = sorted({row["fine runs"] for row in rows})
    figure, axes = figures.panels(2, len(sizes), width=max(3.5, 8 / len(sizes)), height=3.9)
    panels = itertools.product(("Frobenius", "intrinsic"), sizes)
    for ax, (measure, n) in zip(axes, panels, strict=True):
        cases = [row | {"case": row["problem"]} for row in rows if row["fine runs"] == n]
        _panel(ax, cases, measure, WIDE_RIVALS)
        ax.set_title(f"{n} fine runs")
        ax.tick_params(labelleft=n == sizes[0])
    figures.save(figure, path, axes[0])


def _panel(
    ax: Axes, rows: list[common.Row], measure: str, rivals: Mapping[str, str | None]
) -> None:
    cases = list(dict.fromkeys(row["case"] for row in rows))

    def positions(method: str, column: str) -> tuple[np.ndarray, np.ndarray]:
        of_method = [row for row in rows if row["method"] == method]
        ratios = np.array([row[column] for row in of_method])
        x = np.where(np.isinf(ratios), INFINITE, np.minimum(ratios, LARGEST))
        return x, np.array([cases.index(row["case"]) for row in of_method])

    x, y = positions("mrmf", f"{measure} ratio")
    ax.plot(x, y, label="mrmf", zorder=3, **_markers("mrmf"))
    worst = positions("mrmf", f"worst {measure}")[0]
    ax.hlines(y, x, worst, _markers("mrmf")["color"], label="up to mrmf's worst draw")
    largest = 0.0
    for method, label in rivals.items():
        x, y = positions(method, f"{measure} ratio")
        ax.plot(x, y + 0.25, fillstyle="none", label=label, **_markers(method))
        largest = x.max(initial=largest)
    ax.axvline(1, color="black", linewidth=0.8, label="np.cov")

    ticks = {0.01: "0.01", 0.1: "0.1", 1: "1", LARGEST: f"≥ {LARGEST}"}
    if largest == INFINITE:
        ticks[INFINITE] = "infinite"
        ax.axvspan(2 * LARGEST, 2.5 * LARGEST, color="white", zorder=5, clip_on=False, ymin=-0.01)
    ax.set(xscale="log", xlim=(0.004, 1.5 * max(ticks)), ylim=(len(cases) - 0.4, -0.5))
    ax.set_xlabel(f"{measure} error over that of np.cov")
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set_xticks([], minor=True)
    ax.set_yticks(range(len(cases)), cases)
    for line in range(0, len(cases), 2):
        ax.axhspan(line - 0.4, line + 0.6, color="0.95", linewidth=0, zorder=0)


def _markers(method: str) -> dict[str, Any]:
    return figures.style(figures.ESTIMATORS[method]) | {"markersize": 6, "linestyle": ""}
