"""Trends: linear maps from coarse rows to fine ones, which need far fewer rows than slopes.

A regression on n rows can reach only n directions of the fine outputs. A trend reaches them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._base.factored import COMPONENTS
from .._base.linalg import ROUNDING, TINY, evenly
from .coarse import Coarse
from .settings import Settings
from .standardise import Standardised

FOLDS = 10  # the usual number for cross-validation. Fold k is rows k, k + 10, ...
_NEIGHBOURS = 6  # the corners of a cell in two dimensions, and two more for its curvature
_NEIGHBOUR_RIDGES = np.geomspace(1e-4, 1, 5)  # for each row: from nearly no shrinkage to half
_CANDIDATES = 4096  # the most coarse columns that are searched, so that time stays linear


@dataclass(frozen=True)
class Trend:
    """`x @ matrix` predicts y. If the matrix has many fitted entries, `folds` holds the errors that
    remain in the `checked` outputs when it is fitted again without each fold of the rows."""

    matrix: csr_array
    slopes_by_output: bool = False  # whether each output has fitted slopes of its own
    checked: np.ndarray | None = None
    folds: Sequence[np.ndarray] = ()


def fit_trends(
    y: np.ndarray, x: np.ndarray, fine: Standardised, coarse: Coarse, settings: Settings
) -> list[Trend]:
    """Those that apply to these centred, coupled rows, and last the zero trend."""
    # One row for each coarse level: the column of x that matches each column of y, or -1.
    matches = np.array([fine.matches[level] for level in coarse.levels])
    matches = np.where(matches < 0, -1, matches + coarse.starts[:, None])
    matched = (matches >= 0).any(axis=0)

    trends = []
    if settings.neighbours_trend and not matched.all():
        trends.append(_neighbours(y, x, coarse))
    if settings.same_units_trend and matched.any():
        slopes = np.where(matches >= 0, coarse.units[matches], 0) / fine.scale
        trends.append(Trend(_from_matches(y, x, matches, slopes)))
    if settings.own_units_trend and matched.any():
        # One pseudo-row keeps a column that hardly varied here from being blown up.
        seen = np.sqrt(np.mean(x * x, axis=0) + coarse.weights**2 / len(x))
        slopes = y.std(axis=0) / seen[matches]
        trends.append(Trend(_from_matches(y, x, matches, slopes), slopes_by_output=True))
    return [*trends, Trend(csr_array((x.shape[1], y.shape[1])))]


def _from_matches(
    y: np.ndarray, x: np.ndarray, matches: np.ndarray, slopes: np.ndarray
) -> csr_array:
    """Each output from its matches with the given slopes, times one fitted number per level."""
    slopes = slopes * (matches >= 0)
    columns = np.array([(x[:, own] * s).ravel() for own, s in zip(matches, slopes, strict=True)])
    sizes = np.linalg.norm(columns, axis=1) + TINY
    factors = np.linalg.lstsq(columns.T / sizes, y.ravel(), rcond=None)[0] / sizes
    return _sparse(np.maximum(matches, 0).T, slopes.T * factors, x.shape[1])


def _neighbours(y: np.ndarray, x: np.ndarray, coarse: Coarse) -> Trend:
    """Each output from the few coarse columns that follow it most closely. Between two grids this
    finds the interpolation, with no coordinates."""
    candidates, checked = evenly(x.shape[1], _CANDIDATES), evenly(y.shape[1], COMPONENTS)
    unit = x[:, candidates] / coarse.weights[candidates]

    def errors_when_fitted_on(rows: np.ndarray) -> np.ndarray:
        near, slopes = _local_fit(y[:, checked][rows], unit[rows], _NEIGHBOUR_RIDGES)
        errors = np.array(
            [y[:, checked] - unit @ _sparse(near, s, len(candidates)) for s in slopes]
        )
        return errors - errors[:, rows].mean(axis=1, keepdims=True)

    n = len(y)
    folds = [errors_when_fitted_on(np.arange(n) % FOLDS != k) for k in range(min(n, FOLDS))]
    held_out = sum(np.sum(fold[:, k::FOLDS] ** 2, axis=(1, 2)) for k, fold in enumerate(folds))
    best = np.argmin(held_out)

    pieces = np.array_split(y, 1 + y.shape[1] // COMPONENTS, axis=1)
    fits = [_local_fit(piece, unit, _NEIGHBOUR_RIDGES[[best]]) for piece in pieces]
    near = candidates[np.vstack([near for near, _ in fits])]
    slopes = np.vstack([slopes[0] for _, slopes in fits]) / coarse.weights[near]
    return Trend(_sparse(near, slopes, x.shape[1]), True, checked, [fold[best] for fold in folds])


def _local_fit(y: np.ndarray, x: np.ndarray, ridges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's neighbours, and for each ridge its slopes on them.

    A neighbour's weight falls to zero as it is about to be replaced, so a smooth field gets a
    smooth map.
    """
    y, x = y - y.mean(axis=0), x - x.mean(axis=0)
    y_unit, x_unit = (rows / (np.linalg.norm(rows, axis=0) + TINY) for rows in (y, x))
    distances = 1 + ROUNDING - np.minimum(np.abs(y_unit.T @ x_unit), 1)
    if x.shape[1] > _NEIGHBOURS:
        near = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, : _NEIGHBOURS + 1]
        distances = np.take_along_axis(distances, near, axis=1)
        near, weights = near[:, :-1], 1 + ROUNDING - distances[:, :-1] / distances[:, -1:]
        weights /= weights.max(axis=1, keepdims=True)
    else:
        near, weights = np.indices(distances.shape)[1], np.ones_like(distances)
    columns = x.T[near] * weights[:, :, None]
    penalties = len(y) * ridges[:, None, None, None] * np.eye(near.shape[1])
    slopes = np.linalg.solve(
        columns @ columns.swapaxes(1, 2) + penalties, (columns @ y.T[..., None])[None]
    )
    return near, slopes[..., 0] * weights


def _sparse(sources: np.ndarray, slopes: np.ndarray, width: int) -> csr_array:
    """The map that gives output j the slopes in row j, on the columns in row j of `sources`."""
    outputs = np.repeat(np.arange(len(sources)), sources.shape[1])
    return csr_array((slopes.ravel(), (sources.ravel(), outputs)), shape=(width, len(sources)))
