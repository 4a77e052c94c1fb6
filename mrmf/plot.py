"""Pictures of estimates, designs and solvers.

Each function draws on `ax`, or on a new figure, and returns the axes. None calls ``show``.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from . import spd
from ._base import checks, linalg
from ._base.handles import core
from ._calibration import Calibration
from ._data import nested_groups, read_table
from ._fit import Fit
from ._planning import Plan
from ._regression import Regression

__all__ = [
    "cone",
    "convergence",
    "correlation",
    "cost_slice",
    "coupling",
    "ellipses",
    "modes",
    "penalty_selection",
]

# Okabe and Ito's colours, which stay apart for colour-blind readers. Line styles differ too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv"
_QUANTITIES = {
    "newton_step": "estimated distance to the minimiser",
    "gradient_norm": "gradient norm",
    "cost": "cost",
}


def ellipses(
    estimates: Mapping[str, Fit | ArrayLike],
    samples: Any = None,
    *,
    columns: Sequence[Any] = (0, 1),
    probability: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Covariance ellipses of several estimates, over the samples.

    Parameters
    ----------
    estimates : dict
        From label to `Fit` or matrix. All are centred on the first mean among the fits, or else on
        that of the samples.
    samples : array_like or DataFrame, shape (runs, d), optional
    columns : pair of int or names, default (0, 1)
        The two outputs to show.
    probability : float, default 0.9
        The mass of a Gaussian that an ellipse holds.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    matrices = {
        label: _matrices(value, label, ndim=2)
        for label, value in _labelled(estimates, "estimates").items()
    }
    fits = [value for value in estimates.values() if isinstance(value, Fit)]
    table = None if samples is None else read_table(samples, "samples")
    names = next((fit.names for fit in fits if fit.names), table.columns if table else None)
    pair = _column_pair(columns, names, min(map(len, matrices.values())))
    radius = np.sqrt(-2 * np.log1p(-checks.number(probability, "probability", 0, 1 - 1e-12)))
    ax = _axes(ax)
    centre: np.ndarray = np.zeros(2)
    if table:
        points = table.with_columns(names).values[:, pair]
        centre = np.nanmean(points, axis=0)
        ax.scatter(points[:, 0], points[:, 1], s=14, color="0.45", linewidths=0, label="samples")
    centre = next((fit.mean.ravel()[pair] for fit in fits if fit.mean is not None), centre)
    angles = np.linspace(0, 2 * np.pi, 200)
    for (label, matrix), style in zip(matrices.items(), _styles(), strict=False):
        values, vectors = np.linalg.eigh(matrix[np.ix_(pair, pair)])
        if values[0] < -1e-12 * values[1]:
            ax.plot([], [], label=f"{label} (indefinite: no ellipse)", **style)
            continue
        circle = radius * np.array([np.cos(angles), np.sin(angles)])
        ax.plot(*centre[:, None] + vectors * np.sqrt(np.abs(values)) @ circle, label=label, **style)
    labels = [str(names[i]) if names else f"output {i}" for i in pair]
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.legend()
    return ax


def cone(
    points: Mapping[str, Fit | ArrayLike] | None = None,
    *,
    geodesics: Mapping[str, Sequence[ArrayLike]] | None = None,
    paths: Mapping[str, Fit | ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The cone of 2 x 2 SPD matrices ``[[a, b], [b, c]]``, in three dimensions.

    Parameters
    ----------
    points : dict, optional
        From label to a `Fit`, a symmetric matrix or a stack. They may lie outside the cone.
    geodesics : dict, optional
        From label to the pair of matrices to join.
    paths : dict, optional
        From label to a stack of matrices, or to a `Fit`, whose iterates of level 0 are drawn.
    ax : Axes, optional
        Made with ``projection="3d"``.

    Returns
    -------
    Axes
    """
    steps = np.linspace(0, 1, 50)
    dots = {
        label: _matrices(value, label)
        for label, value in _labelled(points or {}, "points", 0).items()
    }
    lines = {label: spd.geodesic(a, b, steps) for label, (a, b) in (geodesics or {}).items()}
    for label, path in (paths or {}).items():
        lines[label] = _iterates(path)[:, 0] if isinstance(path, Fit) else _matrices(path, label)
    if any(stack.shape[-1] != 2 for stack in (*dots.values(), *lines.values())):
        raise ValueError("cone draws 2 x 2 matrices only. Take a block, such as matrix[:2, :2].")
    if ax is not None and ax.name != "3d":
        raise ValueError("ax must be three-dimensional: figure.add_subplot(projection='3d').")
    axes: Any = _axes(ax, projection="3d")

    top, styles = 0.0, _styles()
    for label, stack in [*lines.items(), *dots.items()]:
        a, b, _, c = stack.reshape(-1, 4).T
        style: dict[str, Any] = next(styles)
        if stack is dots.get(label):
            style |= {"linestyle": "", "marker": "o", "markersize": 7 if len(a) == 1 else 2.5}
        elif label in (paths or {}):
            style["marker"] = "." if len(a) < 40 else ""
        axes.plot((a - c) / 2, b, (a + c) / 2, label=label, **style)
        top = max(top, np.max(a + c) / 2)
    angle, height = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, 1.1 * top or 1, 5))
    axes.plot_wireframe(
        height * np.cos(angle),
        height * np.sin(angle),
        height,
        color="0.6",
        linewidth=0.5,
        cstride=4,
    )
    axes.set(xlabel="(a - c) / 2", ylabel="b", zlabel="(a + c) / 2")
    axes.set_box_aspect(None, zoom=0.88)
    axes.locator_params(nbins=5)
    axes.view_init(elev=14, azim=-65)
    if dots or lines:
        axes.legend(loc="upper left", fontsize="small")
    return axes


def cost_slice(fits: Sequence[Fit] | Mapping[str, Fit], *, ax: Axes | None = None) -> Axes:
    """A plane slice of the cost through a minimiser, with each solver's iterates projected on it.

    The plane is the one, in the tangent space at the first fit, that lies nearest the iterates.

    Parameters
    ----------
    fits : sequence or dict of Fit
        Solutions of one regression, such as the two of a `cross_check`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    labelled = _solved(fits)
    first = next(iter(labelled.values()))
    regression = first.regression
    if regression is None or any(fit.regression is not regression for fit in labelled.values()):
        raise ValueError("fits must all be solutions of one Regression.")
    free = core(regression).terms.free
    factors, whiteners = linalg.factor_pair(_iterates(first)[-1, free])
    tracks = {
        label: linalg.vec(
            linalg.logm(linalg.congruence(whiteners, _iterates(fit)[:, free]))
        ).reshape(len(fit.history), -1)
        for label, fit in labelled.items()
    }
    every = np.vstack(list(tracks.values()))
    if every.shape[1] < 2:
        raise ValueError(
            "The regression has one unknown, so it has no plane to slice. Plot its cost."
        )
    plane = np.linalg.svd(every.T @ every)[2][:2]
    seen = every @ plane.T
    margin = np.maximum(0.35 * np.ptp(seen, axis=0), max(0.1 * np.ptp(seen), 0.02))
    grid = np.stack(
        np.meshgrid(*np.linspace(seen.min(axis=0) - margin, seen.max(axis=0) + margin, 35).T),
        axis=-1,
    )
    tangents = linalg.unvec((grid @ plane).reshape(35 * 35, len(free), -1))
    points = linalg.congruence(factors, linalg.apply(np.exp, tangents))
    objective = core(regression)
    costs = np.reshape([objective.cost(objective.pack(point)) for point in points], (35, 35))

    ax = _axes(ax)
    levels = np.unique(np.quantile(costs, np.linspace(0, 1, 13) ** 2))
    filled = ax.contourf(
        *grid.transpose(2, 0, 1),
        costs,
        levels,
        colors=plt.get_cmap("Greys")(np.linspace(0, 0.55, len(levels) - 1)),
    )
    ax.figure.colorbar(filled, ax=ax, label="cost", format="%.4g")
    for (label, track), style, marker in zip(
        tracks.items(), _styles(), itertools.cycle(_MARKERS), strict=False
    ):
        ax.plot(*plane @ track.T, marker=marker, markersize=4, label=label, **style)
    ax.plot(0, 0, "k*", markersize=11, label="minimiser")
    ax.set(
        xlabel="first direction (intrinsic distance)",
        ylabel="second direction (intrinsic distance)",
    )
    ax.legend()
    return ax


def convergence(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    *,
    quantity: str = "newton_step",
    against: str = "iteration",
    ax: Axes | None = None,
) -> Axes:
    """Convergence histories.

    Parameters
    ----------
    fits : Fit, or a sequence or dict of them
    quantity : {"newton_step", "gradient_norm", "cost"}, default "newton_step"
    against : {"iteration", "seconds"}, default "iteration"
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    checks.choice(quantity, "quantity", _QUANTITIES)
    checks.choice(against, "against", ("iteration", "seconds"))
    labelled, ax = _solved(fits), _axes(ax)
    for (label, fit), style in zip(labelled.items(), _styles(), strict=False):
        x = (
            [step.seconds for step in fit.history]
            if against == "seconds"
            else range(len(fit.history))
        )
        y = [getattr(step, quantity) for step in fit.history]
        ax.plot(x, y, marker="." if len(y) < 40 else "", label=label, **style)
    ax.set(
        xlabel=against,
        ylabel=_QUANTITIES[quantity],
        yscale="linear" if quantity == "cost" else "log",
    )
    if against == "iteration":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def penalty_selection(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """The mean minimum Mahalanobis term against the penalty weight, with its target and the choice.

    Parameters
    ----------
    calibration : Calibration
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    ax, weights = _axes(ax), calibration.penalties
    ax.errorbar(
        weights,
        calibration.mahalanobis,
        calibration.mahalanobis_error,
        color=_COLOURS[0],
        marker=".",
        label="mean and standard error",
    )
    ax.axhline(calibration.target, color="black", linestyle="--", label="expected minimum")
    ax.axvline(calibration.penalty, color=_COLOURS[1], linestyle=":", label="chosen weight")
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
    """The table of which levels share inputs: a row for each group, a column for each level.

    Parameters
    ----------
    design : Fit, Plan, Calibration, Regression, or the `groups` of `estimate`
        Cells show the number of runs where that is known.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    rows = _coupling_rows(design)
    count = 1 + max(max(levels) for levels, _ in rows)
    ax = _axes(ax)
    filled = [[level in levels for level in range(count)] for levels, _ in rows]
    ax.pcolormesh(
        np.array(filled),
        cmap=ListedColormap(["0.94", _COLOURS[0]]),
        vmin=0,
        vmax=1,
        edgecolors="white",
        linewidth=3,
    )
    for row, (levels, runs) in enumerate(rows):
        for level in levels:
            text = f"$S_{{{level}}}$" if runs is None else f"{runs:,}"
            ax.text(level + 0.5, row + 0.5, text, color="white", ha="center", va="center")
    ax.set_xticks(np.arange(count) + 0.5, map(str, range(count)))
    ax.set_yticks(np.arange(len(rows)) + 0.5, map(str, range(len(rows))))
    ax.set(xlabel="level (0 is the finest)", ylabel="group of shared inputs", ylim=(len(rows), 0))
    return ax


def correlation(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """A fit's correlation matrix below the diagonal, and its standard errors above.

    The errors are those of the covariance, rescaled as they would be for Gaussian rows. Fits
    without error bars show the correlations on both sides. Numbers are printed up to d = 12.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    deviations = np.sqrt(np.maximum(fit.covariance.diagonal(), 0))
    scales, d = np.ma.masked_equal(np.outer(deviations, deviations), 0), len(deviations)
    values, above = fit.covariance / scales, np.triu(np.ones((d, d), dtype=bool), 1)
    above &= core(fit) is not None
    ax = _axes(ax)
    image = ax.imshow(np.ma.masked_where(above, values), cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(
        image, ax=ax, label="correlation" + " (grey: standard error)" * bool(above.any())
    )
    if above.any():
        errors = fit.standard_errors() / scales * np.abs(1 - values**2) / np.sqrt(1 + values**2)
        ax.imshow(np.ma.masked_where(~above, errors), cmap="Greys", vmin=0, vmax=0.6)
        values = np.ma.where(above, errors, values)
    if d <= 12:
        for i, j in np.argwhere(scales.filled(0)):
            dark = abs(values[i, j]) > (0.35 if above[i, j] else 0.6)
            text = "±" * int(above[i, j]) + f"{values[i, j]:.2f}"
            ax.text(
                j,
                i,
                text,
                ha="center",
                va="center",
                fontsize=min(10, 70 / d),
                color="white" if dark else "black",
            )
    if d <= 30:
        labels = [str(name) for name in fit.names or range(d)]
        ax.set_xticks(
            range(d), labels, rotation=45 if fit.names else 0, ha="right" if fit.names else "center"
        )
        ax.set_yticks(range(d), labels)
    ax.set(xlabel="output", ylabel="output")
    return ax


def modes(fit: Fit, k: int = 3, *, ax: Axes | None = None) -> Axes:
    """A fit's leading modes, each scaled to one standard deviation and labelled with its share of
    the variance.

    Runs with one axis give curves, and fields give images side by side. A field with more than two
    axes is cut through the middle of its first ones.

    Parameters
    ----------
    fit : Fit
    k : int, default 3
        The number of modes. At most as many are drawn as there are outputs.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not isinstance(fit, Fit):
        raise ValueError("fit must be a Fit, such as the result of mrmf.estimate.")
    variances, patterns = fit.modes(min(checks.integer(k, "k", 1), fit.operator.shape[0]))
    total = np.nansum(fit.std**2) or 1
    labels = [f"mode {i}: {variance / total:.0%}" for i, variance in enumerate(variances, start=1)]
    patterns = (patterns.T * np.sqrt(np.maximum(variances, 0))).T
    while patterns.ndim > 3:
        patterns = patterns[:, patterns.shape[1] // 2]
    ax, unit = _axes(ax), "change for one standard deviation"
    if patterns.ndim == 2:
        few = patterns.shape[1] <= 30
        for pattern, label, style in zip(patterns, labels, _styles(), strict=False):
            ax.plot(pattern, marker="o" if few else "", markersize=4, label=label, **style)
        if few:
            names = [str(name) for name in fit.names or range(patterns.shape[1])]
            ax.set_xticks(range(len(names)), names, rotation=45 if fit.names else 0)
        ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        ax.set(xlabel="output", ylabel=unit)
        ax.legend(title="share of the variance")
        return ax

    (height, width), limit = patterns.shape[1:], np.abs(patterns).max()
    lefts = 1.08 * width * np.arange(len(patterns))
    for pattern, left in zip(patterns, lefts, strict=True):
        extent = (left, left + width, height, 0)
        image = ax.imshow(pattern, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent)
    ax.set(xlim=(0, lefts[-1] + width), yticks=[], xlabel="share of the variance", frame_on=False)
    ax.set_xticks(lefts + width / 2, labels)
    ax.tick_params(length=0)
    ax.figure.colorbar(image, ax=ax, label=unit, location="top", shrink=0.6)
    return ax


def _axes(ax: Axes | None, **options: Any) -> Axes:
    return plt.figure(layout="constrained").add_subplot(**options) if ax is None else ax


def _styles() -> Iterator[dict[str, Any]]:
    for colour, line in zip(itertools.cycle(_COLOURS), itertools.cycle(_LINES)):
        yield {"color": colour, "linestyle": line}


def _labelled(values: Any, name: str, least: int = 1) -> Mapping[str, Any]:
    if not isinstance(values, Mapping) or len(values) < least:
        raise ValueError(f"{name} must be a dict from label to value, such as {{'mrmf': fit}}.")
    return values


def _matrices(value: Fit | ArrayLike, label: str, ndim: int | None = None) -> np.ndarray:
    return checks.symmetric(
        value.covariance if isinstance(value, Fit) else value, repr(label), ndim=ndim
    )


def _column_pair(columns: Sequence[Any], names: tuple[Any, ...] | None, d: int) -> list[int]:
    pair = [names.index(column) if names and column in names else column for column in columns]
    if len(pair) != 2 or not all(isinstance(i, int | np.integer) and 0 <= i < d for i in pair):
        raise ValueError(f"columns must be two of {list(names or range(d))}, not {columns}.")
    return pair


def _solved(fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> Mapping[str, Fit]:
    if not isinstance(fits, Mapping):
        listed = [fits] if isinstance(fits, Fit) else fits
        solvers = [str(fit.solver) for fit in listed]
        fits = {
            name if solvers.count(name) == 1 else f"{name} {i}": listed[i]
            for i, name in enumerate(solvers)
        }
    if not fits or not all(fit.history for fit in fits.values()):
        raise ValueError("fits must come from a solver: a closed form has no iterates.")
    return fits


def _iterates(fit: Fit) -> np.ndarray:
    """Shape (iterates, levels, d, d)."""
    points = [step.point for step in fit.history if step.point is not None]
    if fit.regression is None or not points:
        raise ValueError("The fit kept no iterates: it has a closed form, or more than 50 outputs.")
    return np.array([fit.regression.unpack(point) for point in points])


def _coupling_rows(design: Any) -> Sequence[tuple[tuple[int, ...], int | None]]:
    if isinstance(design, Plan):
        return list(nested_groups(design.sizes).items())
    if isinstance(design, Fit | Calibration) and design.groups:
        return list(design.groups.items())
    if isinstance(design, Fit | Regression):
        regression: Any = design.regression if isinstance(design, Fit) else design
        return [(levels, None) for levels in regression.noise.levels]
    groups = checks.group_levels(design, "design")
    return [(levels, len(design[i][levels[0]])) for i, levels in enumerate(groups)]
