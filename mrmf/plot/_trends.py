"""The picture of a geodesic regression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from .._base.handles import core
from .._base.labels import Names, positions
from .._base.linalg import apply, congruence, evenly
from .._base.messages import listing
from .._geodesic import GeodesicFit, as_dates
from ._common import MARKERS, axes_or_new, styles

_GRID = 50  # points on a curve
_MOST_VARIANCES = 4  # shown by default; more bands hide each other
_MOST_POINTS = 1000  # of the data, for each entry


def trend(
    fit: GeodesicFit,
    *,
    entries: Sequence[tuple[Any, Any]] | None = None,
    covariate: Any = 0,
    probability: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Entries of the fine matrices against a covariate, with the fit and its confidence band.

    Any other covariates are held at their centre, and each matrix is moved there along the fit. The
    band is for the fitted curve, so most of the data lie outside it.

    Parameters
    ----------
    fit : GeodesicFit
    entries : sequence of pairs, optional
        The row and column of each entry, by label or by position. By default they are the first
        four variances. Variances alone get a logarithmic axis.
    covariate : label or int, default 0
        The covariate on the horizontal axis.
    probability : float, default 0.9
        The coverage of the band at each point.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> x, rng = np.linspace(10, 30, 20), np.random.default_rng(0)
    >>> matrices = [np.cov(rng.normal(0, [1, t / 10], (30, 2)).T) for t in x]
    >>> ax = mrmf.plot.trend(mrmf.geodesic_regression(x, matrices))
    """
    if not isinstance(fit, GeodesicFit) or not len(fit.centre):
        raise ValueError("fit must be a result of mrmf.geodesic_regression that has a covariate.")
    model, _, covariates, fine, outputs, _ = core(fit)
    column = _position(covariate, covariates.names, len(fit.centre), "covariate")
    rows, columns = _entries(entries, outputs, len(fit.intercept))

    def along(values: np.ndarray) -> np.ndarray:
        """Standardised rows with these values of the covariate, and the others at their centre."""
        table = np.tile(model.standardisation.centre, (len(values), 1))
        table[:, column] = values
        return model.standardisation.apply(table)

    values = covariates.values[:, column]
    grid = np.linspace(values.min(), values.max(), _GRID)
    places = along(grid)
    curves = model.at(places)[:, rows, columns]
    low, high = fit.interval(lambda draw: core(draw).at(places)[:, rows, columns], probability)

    shown = evenly(len(fine), _MOST_POINTS)
    standardised = model.standardisation.apply(covariates.values[shown])
    residuals = model.curve.residuals(standardised, fine[shown])
    moved = congruence(model.curve.frames(along(values[shown])), apply(np.exp, residuals))
    points = model.in_units(moved)[:, rows, columns]

    ax, names = axes_or_new(ax), outputs or [f"output {i}" for i in range(len(fit.intercept))]
    on_axis = as_dates if covariates.are_dates[column] else np.asarray
    for k, (i, j, style) in enumerate(zip(rows, columns, styles(), strict=False)):
        label = f"variance of {names[i]}" if i == j else f"covariance of {names[i]} and {names[j]}"
        colour, marker = style["color"], MARKERS[k % len(MARKERS)]
        ax.scatter(on_axis(values[shown]), points[:, k], 12, color=colour, marker=marker, alpha=0.5)
        ax.fill_between(on_axis(grid), low[:, k], high[:, k], color=colour, alpha=0.2, linewidth=0)
        ax.plot(on_axis(grid), curves[:, k], label=label, **style)
    if rows == columns:
        ax.set_yscale("log")
    if covariates.are_dates[column]:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_xlabel(str(covariates.names[column]) if covariates.names else covariates.title(column))
    ax.set_ylabel(f"data, fit and {100 * probability:g}% band")
    ax.legend()
    return ax


def _entries(entries: Any, outputs: Names | None, d: int) -> tuple[list[int], list[int]]:
    """The positions of the entries' rows, and those of their columns."""
    if entries is None:
        diagonal = list(range(min(d, _MOST_VARIANCES)))
        return diagonal, diagonal
    pairs = list(entries) if np.iterable(entries) else []
    if not pairs or not all(isinstance(p, tuple | list) and len(p) == 2 for p in pairs):
        raise ValueError("entries must be a list of pairs, such as [(0, 0), (0, 1)].")
    rows, columns = ([_position(pair[k], outputs, d, "output") for pair in pairs] for k in (0, 1))
    return rows, columns


def _position(key: Any, labels: Names | None, count: int, noun: str) -> int:
    """The position that a label stands for. A number that is no label is a position itself."""
    if labels and (place := positions(labels, [key])[0]) >= 0:
        return int(place)
    if isinstance(key, int | np.integer) and 0 <= key < count:
        return int(key)
    raise ValueError(
        f"The fit has no {noun} {key!r}. Choose from {listing(labels or range(count))}."
    )
