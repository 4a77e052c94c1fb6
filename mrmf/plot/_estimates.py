"""Pictures of an estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._base import checks
from .._base.handles import core
from .._base.labels import in_one_order
from .._data import read_table
from .._fit import Fit, interval_bytes
from ._common import COLOURS, as_matrices, axes_or_new, by_label, styles

_LABELLED = 30  # the most outputs that are marked and named one by one
_BYTES_OF_A_PIXEL = 100  # in the copies that matplotlib makes of an image, to colour and draw it
# The value that would be drawn black. It is far beyond any half-width, so that text stays legible.
_BLACK = 2.5


def ellipses(
    estimates: Mapping[str, Fit | ArrayLike],
    samples: Any = None,
    *,
    columns: Sequence[Any] = (0, 1),
    probability: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw the covariance ellipses of several estimates, over the samples.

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

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> hi, lo = mrmf.datasets.gaussian(d=3, noise=0.1).draw((15, 300), rng=0)
    >>> ax = mrmf.plot.ellipses({"mrmf": mrmf.estimate(hi, lo), "np.cov": np.cov(hi.T)}, hi)
    """
    given = by_label(estimates, "estimates")
    fits = [value for value in given.values() if isinstance(value, Fit)]
    table = None if samples is None else read_table(samples, "samples")
    names = next((fit.names for fit in fits if fit.names), table.layout.names if table else None)
    given, names = in_one_order(given, names)
    matrices = {
        label: value.operator if isinstance(value, Fit) else as_matrices(value, label, ndim=2)
        for label, value in given.items()
    }
    pair = _column_pair(columns, names, min(matrix.shape[0] for matrix in matrices.values()))
    radius = np.sqrt(-2 * np.log1p(-checks.number(probability, "probability", 0, 1 - 1e-12)))
    ax = axes_or_new(ax)
    centre: np.ndarray = np.zeros(2)
    if table:
        points = table.arranged(replace(table.layout, names=names)).cells(slice(None))[:, pair]
        centre = np.nanmean(points, axis=0)
        ax.scatter(points[:, 0], points[:, 1], s=14, color="0.45", linewidths=0, label="samples")
    centre = next((fit.mean.ravel()[pair] for fit in fits if fit.mean is not None), centre)
    angles = np.linspace(0, 2 * np.pi, 200)
    for (label, matrix), style in zip(matrices.items(), styles(), strict=False):
        picks = 1.0 * (np.arange(matrix.shape[0])[:, None] == pair)  # so that no matrix is formed
        values, vectors = np.linalg.eigh(np.nan_to_num((matrix @ picks)[pair]))
        if values[0] < -1e-12 * values[1]:
            ax.plot([], [], label=f"{label} (indefinite: no ellipse)", **style)
            continue
        circle = radius * np.array([np.cos(angles), np.sin(angles)])
        ax.plot(*centre[:, None] + vectors * np.sqrt(np.abs(values)) @ circle, label=label, **style)
    labels = [str(names[i]) if names else f"output {i}" for i in pair]
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.legend()
    return ax


def correlation(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw a fit's correlations below the diagonal, and their uncertainty above it.

    The uncertainty is half the width of a 90% interval.

    Fits without error bars show the correlations on both sides. Numbers are printed up to d = 12.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import mrmf
    >>> fit = mrmf.estimate(*mrmf.datasets.gaussian(d=3, noise=0.1).draw((15, 300), rng=0))
    >>> ax = mrmf.plot.correlation(fit)
    """
    d = _checked(fit).operator.shape[0]
    per_entry = _BYTES_OF_A_PIXEL + (interval_bytes(1) / 2 if core(fit) is not None else 0)
    checks.check_memory(
        per_entry * d * d,
        f"A picture of {d:,} x {d:,} correlations",
        "Use mrmf.plot.std or mrmf.plot.modes, or estimate fewer outputs.",
    )
    values = np.ma.masked_invalid(_correlations(fit))
    above = np.triu(np.ones((d, d), dtype=bool), 1) & (core(fit) is not None)
    ax = axes_or_new(ax)
    image = ax.imshow(np.ma.masked_where(above, values), cmap="RdBu_r", vmin=-1, vmax=1)
    grey = " (grey: half the 90% interval)" * bool(above.any())
    ax.figure.colorbar(image, ax=ax, label=f"correlation{grey}")
    if above.any():
        low, high = fit.interval(lambda draw: _correlations(draw)[above])
        values[above] = np.ma.masked_invalid((high - low) / 2)
        ax.imshow(np.ma.masked_where(~above, values), cmap="Greys", vmin=0, vmax=_BLACK)
    if d <= 12:
        for i, j in np.argwhere(~np.ma.getmaskarray(values)):
            dark = not above[i, j] and abs(values[i, j]) > 0.6
            text = "±" * int(above[i, j]) + f"{values[i, j]:.2f}".replace("0.", ".")
            colour, size = "white" if dark else "black", min(10, 85 / d)
            ax.text(j, i, text, ha="center", va="center", fontsize=size, color=colour)
    if d <= _LABELLED:
        _name_outputs(ax, fit, d)
        ax.set_yticks(range(d), [str(name) for name in fit.names or range(d)])
    ax.set(xlabel="output", ylabel="output")
    return ax


def std(fit: Fit, probability: float = 0.9, *, ax: Axes | None = None) -> Axes:
    """Plot a fit's standard deviations, with their intervals.

    Runs with one axis give a curve in a band. Fields give three images: the low end, the estimate
    and the high end. A field with more than two axes is cut through the middle of its first ones.

    Parameters
    ----------
    fit : Fit
        One without error bars shows the estimate alone.
    probability : float, default 0.9
        For each output by itself.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import mrmf
    >>> ax = mrmf.plot.std(mrmf.estimate(*mrmf.datasets.heat().draw((40, 1000), rng=0)))
    """
    shown, interval = {"estimate": _checked(fit).std}, ""
    if core(fit) is not None:
        low, high = fit.interval(lambda draw: draw.std, probability)
        shown, interval = {"low end": low, **shown, "high end": high}, f"{probability:.0%} interval"
    ax, unit = axes_or_new(ax), "standard deviation"
    if fit.std.ndim > 1:
        fields = np.array(list(shown.values()))
        bands = colormaps["viridis"].resampled(10)  # their edges show where the images differ
        _side_by_side(ax, fields, list(shown), unit, cmap=bands, vmin=0, vmax=np.nanmax(fields))
        ax.set_xlabel(interval)
        return ax
    outputs, few = np.arange(fit.std.size), fit.std.size <= _LABELLED
    ax.plot(fit.std, "o" if few else "-", color=COLOURS[0], markersize=4, label="estimate")
    if interval:
        band = ax.vlines if few else ax.fill_between
        band(outputs, low, high, color=COLOURS[0], alpha=0.3, linewidth=7 * few, label=interval)
    if few:
        _name_outputs(ax, fit, len(outputs))
    ax.set(xlabel="output", ylabel=unit, ylim=(0, None))
    ax.legend()
    return ax


def modes(fit: Fit, k: int = 3, *, ax: Axes | None = None) -> Axes:
    """Plot a fit's leading modes, the patterns in which its outputs vary most.

    Each is scaled to one standard deviation, and labelled with its share of the variance.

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

    Examples
    --------
    >>> import mrmf
    >>> fit = mrmf.estimate(*mrmf.datasets.plume((16, 8)).draw((20, 500), rng=0))
    >>> ax = mrmf.plot.modes(fit, k=2)
    """
    outputs = int(np.count_nonzero(~np.isnan(_checked(fit).std))) or 1
    variances, patterns = fit.modes(min(checks.integer(k, "k", 1), outputs))
    total = np.nansum(fit.std**2) or 1
    labels = [f"mode {i}: {variance / total:.0%}" for i, variance in enumerate(variances, start=1)]
    patterns = (patterns.T * np.sqrt(np.maximum(variances, 0))).T
    ax, unit = axes_or_new(ax), "change for one standard deviation"
    if patterns.ndim == 2:
        few = patterns.shape[1] <= _LABELLED
        for pattern, label, style in zip(patterns, labels, styles(), strict=False):
            ax.plot(pattern, marker="o" if few else "", markersize=4, label=label, **style)
        if few:
            _name_outputs(ax, fit, patterns.shape[1])
        ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        ax.set(xlabel="output", ylabel=unit)
        ax.legend(title="share of the variance")
        return ax

    limit = np.nanmax(np.abs(patterns))
    _side_by_side(ax, patterns, labels, unit, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set_xlabel("share of the variance")
    return ax


def _checked(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise ValueError("fit must be a Fit, such as the result of mrmf.estimate.")
    return fit


def _correlations(fit: Fit) -> np.ndarray:
    """A fit's correlation matrix, with NaN where an output does not vary."""
    variances = fit.covariance.diagonal()
    deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
    return fit.covariance / deviations / deviations[:, None]


def _name_outputs(ax: Axes, fit: Fit, d: int) -> None:
    """Label the horizontal axis with the outputs' names, or else their numbers."""
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if fit.names else {}
    ax.set_xticks(range(d), [str(name) for name in fit.names or range(d)], **slant)


def _side_by_side(ax: Axes, fields: np.ndarray, labels: list[str], unit: str, **look: Any) -> None:
    """Draw fields as images in a row, on one axes and with one colour bar."""
    while fields.ndim > 3:
        fields = fields[:, fields.shape[1] // 2]
    height, width = fields.shape[1:]
    lefts = 1.08 * width * np.arange(len(fields))
    for field, left in zip(fields, lefts, strict=True):
        image = ax.imshow(field, extent=(left, left + width, height, 0), **look)
    ax.set(xlim=(0, lefts[-1] + width), yticks=[], frame_on=False)
    ax.set_xticks(lefts + width / 2, labels)
    ax.tick_params(length=0)
    ax.figure.colorbar(image, ax=ax, label=unit, location="top", shrink=0.6)


def _column_pair(columns: Sequence[Any], names: tuple[Any, ...] | None, d: int) -> list[int]:
    """The positions of the two outputs that `columns` gives by name or by number."""
    pair = [names.index(column) if names and column in names else column for column in columns]
    if len(pair) != 2 or not all(isinstance(i, int | np.integer) and 0 <= i < d for i in pair):
        raise ValueError(f"columns must be two of {list(names or range(d))}, not {columns}.")
    return pair
