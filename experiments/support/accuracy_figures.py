"""The pictures of accuracy.py."""

from pathlib import Path

import numpy as np

from . import common, figures, sources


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
