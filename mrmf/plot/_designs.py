"""Pictures of a design: which runs are coupled, and how its penalty was chosen."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from .._base import checks
from .._calibration import Calibration
from .._data import nested_groups
from .._fit import Fit
from .._planning import Plan
from .._regression import Regression
from ._common import COLOURS, axes_or_new


def penalty_selection(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """Plot the mean minimum Mahalanobis term against the penalty weight.

    Lines mark its target and the weight that was chosen.

    Parameters
    ----------
    calibration : Calibration
    ax : Axes, optional

    Returns
    -------
    Axes

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", section 5.1.1.

    Examples
    --------
    >>> import mrmf
    >>> pilot = mrmf.datasets.gaussian(d=2).draw((500, 500), rng=0)
    >>> calibration = mrmf.calibrate(*pilot, sizes=(15, 300), rng=0, penalties=[0.1, 1])
    >>> ax = mrmf.plot.penalty_selection(calibration)
    """
    ax, weights = axes_or_new(ax), calibration.penalties
    curve = weights, calibration.mahalanobis, calibration.mahalanobis_error
    ax.errorbar(*curve, color=COLOURS[0], marker=".", label="mean and standard error")
    ax.axhline(calibration.target, color="black", linestyle="--", label="expected minimum")
    ax.axvline(calibration.penalty, color=COLOURS[1], linestyle=":", label="chosen weight")
    ax.set(xlabel=r"penalty weight $\lambda$", ylabel="Mahalanobis term at the minimiser")
    if calibration.mahalanobis.max() > 10 * calibration.target:
        ax.set_yscale("log")
    if weights[0] > 0:
        ax.set_xscale("log")
    ax.legend()
    return ax


def coupling(
    design: Fit | Plan | Calibration | Regression | Sequence[Mapping[int, Any]],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw which levels share inputs, with a row for each group and a column for each level.

    Parameters
    ----------
    design : Fit, Plan, Calibration, Regression, or the `groups` of `estimate`
        Cells show the number of runs where that is known.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import mrmf
    >>> plan = mrmf.allocate(costs=[1, 0.01], budget=100, correlations=[1, 0.8])
    >>> ax = mrmf.plot.coupling(plan)
    """
    rows = _coupling_rows(design)
    count = 1 + max(max(levels) for levels, _ in rows)
    ax = axes_or_new(ax)
    filled = [[level in levels for level in range(count)] for levels, _ in rows]
    colours = ListedColormap(["0.94", COLOURS[0]])
    ax.pcolormesh(np.array(filled), cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=3)
    for row, (levels, runs) in enumerate(rows):
        for level in levels:
            text = f"$S_{{{level}}}$" if runs is None else f"{runs:,}"
            ax.text(level + 0.5, row + 0.5, text, color="white", ha="center", va="center")
    ax.set_xticks(np.arange(count) + 0.5, map(str, range(count)))
    ax.set_yticks(np.arange(len(rows)) + 0.5, map(str, range(len(rows))))
    ax.set(xlabel="level (0 is the finest)", ylabel="group of shared inputs", ylim=(len(rows), 0))
    return ax


def _coupling_rows(design: Any) -> Sequence[tuple[tuple[int, ...], int | None]]:
    """The levels of each group, with its number of runs or None if that is not known."""
    if isinstance(design, Plan):
        return list(nested_groups(design.sizes).items())
    if isinstance(design, Fit | Calibration) and design.groups:
        return list(design.groups.items())
    if isinstance(design, Fit) and design.regression is None:
        raise ValueError(
            "This fit does not know its groups of runs: it was made from matrices, and a saved fit "
            "loses its regression. Pass the regression, or the fit as it was before it was saved."
        )
    if isinstance(design, Fit | Regression):
        regression: Any = design.regression if isinstance(design, Fit) else design
        return [(levels, None) for levels in regression.noise.levels]
    groups = checks.group_levels(design, "design")
    return [(levels, len(design[i][levels[0]])) for i, levels in enumerate(groups)]
