"""First guesses at the fine rows: linear maps that need far fewer than one row for each slope.

A regression on n rows can reach only n directions of the fine outputs. A guess reaches them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._base.factored import COMPONENTS
from .._base.linalg import evenly
from .coarse import Coarse

FOLDS = 10  # fold k is rows k, k + 10, ...
_NEIGHBOURS = 6  # the corners of a cell in two dimensions, and two more for its curvature
_NEIGHBOUR_RIDGES = np.geomspace(1e-4, 1, 5)
_CANDIDATES = 4096  # the most coarse columns that are searched, so that time stays linear
# The error in a fitted map enters both the predictions and the residuals, in directions where the
# fine model may hardly vary. So, to be chosen for wide data, a map with slopes for each output must
# be better by this factor.
_HANDICAP = 1.25


@dataclass(frozen=True)
class Guess:
    """`x @ matrix` guesses y. If the matrix has many fitted entries, `trials` holds the errors that
    remain in the `checked` outputs when it is fitted again without each fold of the rows."""

    matrix: csr_array
    checked: np.ndarray | None = None
    trials: Sequence[np.ndarray] = ()
    handicap: float = 1.0


def guesses(
    y: np.ndarray, x: np.ndarray, coarse: Coarse, twins: np.ndarray, scale: np.ndarray
) -> list[Guess]:
    """Those that apply, and the guess of nothing.

    y and x are centred. `twins` has a row for each coarse level: the column of x that is the same
    output as each column of y, or -1. A fine output is its column of y times `scale`.
    """
    found = []
    if not (twins >= 0).any(axis=0).all():
        found.append(neighbours(y, x, coarse))
    if (twins >= 0).any():
        same_units = np.where(twins >= 0, coarse.units[twins], 0) / scale
        # One pseudo-row keeps a column that hardly varied here from being blown up.
        seen = np.sqrt(np.mean(x * x, axis=0) + coarse.weights**2 / len(x))
        found.append(Guess(twinned(y, x, twins, same_units)))
        found.append(Guess(twinned(y, x, twins, y.std(axis=0) / seen[twins]), handicap=_HANDICAP))
    return [*found, Guess(csr_array((x.shape[1], y.shape[1])))]


def twinned(y: np.ndarray, x: np.ndarray, twins: np.ndarray, slopes: np.ndarray) -> csr_array:
    """Each output from its twins with the given slopes, times one fitted number per level."""
    slopes = slopes * (twins >= 0)
    columns = np.array([(x[:, own] * s).ravel() for own, s in zip(twins, slopes, strict=True)])
    sizes = np.linalg.norm(columns, axis=1) + np.finfo(float).tiny
    factors = np.linalg.lstsq(columns.T / sizes, y.ravel(), rcond=None)[0] / sizes
    return _sparse(np.maximum(twins, 0).T, slopes.T * factors, x.shape[1])


def neighbours(y: np.ndarray, x: np.ndarray, coarse: Coarse) -> Guess:
    """Each output from the few coarse columns that follow it most closely. Between two grids this
    finds the interpolation, with no coordinates."""
    candidates, checked = evenly(x.shape[1], _CANDIDATES), evenly(y.shape[1], COMPONENTS)
    unit = x[:, candidates] / coarse.weights[candidates]

    def attempt(rows: np.ndarray) -> np.ndarray:
        near, slopes = _local_fit(y[:, checked][rows], unit[rows], _NEIGHBOUR_RIDGES)
        errors = np.array(
            [y[:, checked] - unit @ _sparse(near, s, len(candidates)) for s in slopes]
        )
        return errors - errors[:, rows].mean(axis=1, keepdims=True)

    n = len(y)
    trials = [attempt(np.arange(n) % FOLDS != k) for k in range(min(n, FOLDS))]
    best = np.argmin(sum(np.sum(t[:, k::FOLDS] ** 2, axis=(1, 2)) for k, t in enumerate(trials)))
    pieces = np.array_split(y, 1 + y.shape[1] // COMPONENTS, axis=1)
    fits = [_local_fit(piece, unit, _NEIGHBOUR_RIDGES[[best]]) for piece in pieces]
    near = candidates[np.vstack([near for near, _ in fits])]
    slopes = np.vstack([slopes[0] for _, slopes in fits]) / coarse.weights[near]
    return Guess(_sparse(near, slopes, x.shape[1]), checked, [t[best] for t in trials], _HANDICAP)


def _local_fit(y: np.ndarray, x: np.ndarray, ridges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's neighbours, and for each ridge its slopes on them.

    A neighbour's weight falls to zero as it is about to be replaced, so a smooth field gets a
    smooth map.
    """
    y, x = y - y.mean(axis=0), x - x.mean(axis=0)
    y_unit, x_unit = (t / (np.linalg.norm(t, axis=0) + np.finfo(float).tiny) for t in (y, x))
    distances = 1 + 1e-12 - np.abs(y_unit.T @ x_unit)
    if x.shape[1] > _NEIGHBOURS:
        near = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, : _NEIGHBOURS + 1]
        distances = np.take_along_axis(distances, near, axis=1)
        near, weights = near[:, :-1], 1 + 1e-12 - distances[:, :-1] / distances[:, -1:]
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
