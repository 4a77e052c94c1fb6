"""Step 2, continued. Trends are linear maps from coarse rows to fine ones, which few runs can fit.

A regression on n rows can reach only n directions of the fine outputs. A trend reaches them all,
since it predicts each output from only a few coarse columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.sparse import csc_array, vstack

from .._base.linalg import ROUNDING, TINY, evenly, some_outputs
from .._base.low_rank import LowRank, WideRows, product
from .matching import Match, from_sources, rescaled, unit_columns
from .standardise import Coarse, Standardised

_Columns = TypeVar("_Columns", np.ndarray, csc_array)

FOLDS = 10  # the usual number for cross-validation. Fold k is rows k, k + 10, ...
_NEIGHBOURS = 6  # the corners of a cell in two dimensions, and two more for its curvature
# The ridges that are tried, each to be multiplied by the number of rows. So few neighbours, fitted
# for so many outputs, need no extreme one.
_RIDGES = np.geomspace(1e-7, 30, 9)[3:-1]
_AT_ONCE = 200  # outputs, whose correlations with every candidate must fit in the cache
_CANDIDATES = 4096  # the most coarse columns that are searched, so that time stays linear


@dataclass(frozen=True)
class Trend:
    """A sparse linear map, whose `matrix` takes `filtered` coarse rows to predicted fine ones."""

    matrix: csc_array
    slopes_by_output: bool = False  # whether each output has fitted slopes of its own
    # If the slopes are many: the matrix for the `checked` outputs, fitted without each fold.
    folds: Sequence[csc_array] = ()
    # The filter keeps these shares of the principal components, and the last of what they miss.
    gains: np.ndarray | None = None

    def filtered(self, x: np.ndarray, coarse: Coarse) -> np.ndarray:
        """The centred coarse rows x, with each principal component multiplied by its gain."""
        if self.gains is None:
            return x
        last = self.gains[-1]
        return last * x + (x @ coarse.axes.T * (self.gains - last)) @ coarse.axes

    def slopes(self, coarse: Coarse) -> WideRows:
        """The trend's slopes on the principal components of the coarse table."""
        axes = coarse.axes if self.gains is None else self.gains[:, None] * coarse.axes
        return product(axes, self.matrix)

    def missed(self, coarse: Coarse) -> np.ndarray:
        """By output, the variance of the trend's predictions that the principal components miss."""
        gain = 1 if self.gains is None else self.gains[-1]
        return gain**2 * coarse.missed @ self.matrix.power(2)


def checked(columns: _Columns) -> _Columns:
    """The columns of those outputs that cross-validation looks at."""
    positions = some_outputs(columns.shape[1])
    return columns if len(positions) == columns.shape[1] else columns[:, positions]


def fit_trends(y: np.ndarray, x: np.ndarray, fine: Standardised, coarse: Coarse) -> list[Trend]:
    """Fit the trends that apply to these centred, coupled rows. The last is the zero trend."""
    matches = [fine.matches[level] for level in coarse.levels]
    trends = _from_matches(y, x, matches, fine.scale, coarse)
    known = np.any([match.matched & match.certain for match in matches], axis=0)
    if not known.all():
        errors = [np.sum((checked(y) - x @ checked(trend.matrix)) ** 2) for trend in trends]
        trends += _from_neighbours(y, x, coarse, min(errors, default=np.inf))
    return [*trends, Trend(csc_array((x.shape[1], y.shape[1])))]


def _from_matches(
    y: np.ndarray,
    x: np.ndarray,
    matches: Sequence[Match],
    scale: np.ndarray,
    coarse: Coarse,
) -> list[Trend]:
    """Two trends that predict each output from its matches, or none if nothing is matched.

    The first takes a match to have the output's units. The second gives it the output's spread.
    """
    if not any(match.matched.any() for match in matches):
        return []
    tables, same_units, fine_spread = [], [], []
    for match, start in zip(matches, coarse.starts, strict=True):
        columns = slice(start, start + match.matrix.shape[0])
        tables.append(x[:, columns])
        same_units.append(rescaled(match.matrix, coarse.units[columns], 1 / scale))
        overall = LowRank(
            product(coarse.axes[:, columns], same_units[-1]),
            coarse.variances,
            coarse.missed[columns] @ same_units[-1].power(2),
        )
        fine_spread.append(_with_fine_spread(y, tables[-1], overall.diagonal(), same_units[-1]))

    return [
        Trend(_stacked(y, tables, same_units)),
        Trend(_stacked(y, tables, fine_spread), slopes_by_output=True),
    ]


def _with_fine_spread(
    y: np.ndarray, x: np.ndarray, overall_variances: np.ndarray, matrix: csc_array
) -> csc_array:
    """The map `matrix`, rescaled so that each match has its output's spread in these rows.

    One pseudo-row, of its variance over all the coarse runs, keeps a match that hardly varied here
    from being blown up.
    """
    coupled_variances = np.mean((x @ matrix) ** 2, axis=0) + np.where(
        overall_variances > 0, overall_variances, 1
    ) / len(x)
    return rescaled(matrix, 1, y.std(axis=0) / np.sqrt(coupled_variances))


def _stacked(y: np.ndarray, tables: Sequence[np.ndarray], maps: Sequence[csc_array]) -> csc_array:
    """The levels' maps joined into one, each times a single factor that least squares gives."""
    columns = np.array([(x @ matrix).ravel() for x, matrix in zip(tables, maps, strict=True)])
    sizes = np.linalg.norm(columns, axis=1) + TINY
    factors = np.linalg.lstsq(columns.T / sizes, y.ravel(), rcond=None)[0] / sizes
    scaled = [matrix * factor for matrix, factor in zip(maps, factors, strict=True)]
    return vstack(scaled, format="csc") if len(scaled) > 1 else scaled[0]


def _from_neighbours(y: np.ndarray, x: np.ndarray, coarse: Coarse, to_beat: float) -> list[Trend]:
    """The trend that predicts each output from the few coarse columns that follow it best.

    Between irregular meshes this finds the interpolation, with no coordinates. The list is empty
    unless its cross-validated error is below `to_beat`.
    """
    candidates, n = evenly(x.shape[1], _CANDIDATES), len(y)
    unit_x, checked_y = x[:, candidates] / coarse.weights[candidates], checked(y)

    def as_matrix(near: np.ndarray, slopes: np.ndarray) -> csc_array:
        return from_sources(candidates[near], slopes / coarse.weights[candidates[near]], x.shape[1])

    # Choose the ridge by cross-validation, on some of the outputs.
    fits, errors = [], np.zeros(len(_RIDGES))
    for k in range(min(n, FOLDS)):
        kept = np.arange(n) % FOLDS != k
        near, slopes = _local_fit(checked_y[kept], unit_x[kept], _RIDGES)
        held_y, held_x = (rows[~kept] - rows[kept].mean(axis=0) for rows in (checked_y, unit_x))
        predictions = np.einsum("ijk,rjk->rij", held_x[:, near], slopes)
        errors += np.sum((held_y - predictions) ** 2, axis=(1, 2))
        fits.append((near, slopes))
    best = errors.argmin()
    if errors[best] >= to_beat:
        return []
    folds = [as_matrix(near, slopes[best]) for near, slopes in fits]

    # Fit all the outputs with that ridge.
    pieces = np.array_split(y, 1 + y.shape[1] // _AT_ONCE, axis=1)
    fits = [_local_fit(piece, unit_x, _RIDGES[[best]]) for piece in pieces]
    near, slopes = np.vstack([near for near, _ in fits]), np.vstack([s[0] for _, s in fits])
    return [Trend(as_matrix(near, slopes), slopes_by_output=True, folds=folds)]


def _local_fit(y: np.ndarray, x: np.ndarray, ridges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each output's neighbours in x, and for each ridge its slopes on them.

    The neighbours are the columns that correlate most with it. A neighbour's weight falls to zero
    as it is about to be replaced, so a smooth field gets a smooth map.
    """
    y, x = y - y.mean(axis=0), x - x.mean(axis=0)
    y_unit, x_unit = unit_columns(y), unit_columns(x)
    distances = 1 + ROUNDING - np.minimum(np.abs(y_unit.T @ x_unit), 1)
    if x.shape[1] > _NEIGHBOURS:
        near = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, : _NEIGHBOURS + 1]
        distances = np.take_along_axis(distances, near, axis=1)
        near = near[:, :-1].copy()  # a view would keep every candidate's rank alive
        weights = 1 + ROUNDING - distances[:, :-1] / distances[:, -1:]
        weights /= weights.max(axis=1, keepdims=True)
    else:
        near, weights = np.indices(distances.shape)[1], np.ones_like(distances)

    # One small ridge regression for each ridge and output, on its weighted neighbours.
    columns = x.T[near] * weights[:, :, None]
    penalties = len(y) * ridges[:, None, None, None] * np.eye(near.shape[1])
    slopes = np.linalg.solve(
        columns @ columns.swapaxes(1, 2) + penalties, (columns @ y.T[..., None])[None]
    )
    return near, slopes[..., 0] * weights


def denoised(trend: Trend, y: np.ndarray, x: np.ndarray, coarse: Coarse) -> Trend:
    """The trend with the Wiener filter of least squared error, if any filter lowers that error.

    Noise that a trend passes on would enter the estimate twice: in the predictions, and with the
    other sign in the residuals. It lies mostly in the minor principal components.

    A component of variance v gets the gain 1 - b min(s / v, 1). The noise level s is tried at the
    variances of components about a factor 1.4 apart in rank, and b, from 0 to 1, is fitted to the
    centred rows y and x.
    """
    ranks = np.unique(np.sqrt(2) ** np.arange(2 * np.log2(len(coarse.variances) or 1)) // 1)
    if not len(ranks) or not trend.matrix.nnz:
        return trend
    noise = np.minimum(coarse.variances[ranks.astype(int), None] / coarse.variances, 1)
    predicted, slopes = x @ checked(trend.matrix), coarse.axes @ checked(trend.matrix)
    from_noise = predicted - (x @ coarse.axes.T * (1 - noise[:, None])) @ slopes
    crosses = np.einsum("sij,ij->s", from_noise, predicted - checked(y))
    squares = np.einsum("sij,sij->s", from_noise, from_noise)

    # For each noise level, b is the slope of the trend's errors on what the noise predicts.
    removed = np.clip(crosses / (squares + TINY), 0, 1)
    savings = 2 * removed * crosses - removed**2 * squares
    best = savings.argmax()
    return replace(trend, gains=1 - removed[best] * noise[best]) if savings[best] > 0 else trend
