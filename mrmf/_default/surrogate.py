"""Step 2. Fit a surrogate, which predicts fine rows from coarse ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.factored import principal_axes
from .._base.linalg import ROUNDING, TINY
from .._data import Design
from .averaging import Detrended, averaged_errors, candidates, model_weights
from .coarse import Coarse, Tables
from .kernels import KernelBasis, Ridge, decompose
from .settings import Settings
from .standardise import Rows, Standardised
from .trends import fit_trends

# A prediction may lie further out than any fine run only as far as a linear fit has earned: by
# this over the share of variance that the best one leaves unexplained.
_REACH = 0.15
_BATCH = 512  # rows that are predicted together, so that their kernels stay in the cache


@dataclass(frozen=True)
class Predictor:
    """From the coarse table's rows to coordinates along the `loadings`, which are orthonormal."""

    slopes: np.ndarray  # on the table's columns
    axes: np.ndarray  # of its principal components
    curves: Sequence[tuple[KernelBasis, np.ndarray]]  # each basis, with its coefficients
    loadings: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        coordinates = x @ self.slopes
        if self.curves:
            scores = x @ self.axes.T
            for basis, coefficients in self.curves:
                coordinates[:, : coefficients.shape[1]] += basis.at(scores) @ coefficients
        return coordinates


@dataclass(frozen=True)
class Surrogate:
    """It predicts ``mean + (predictor(x) - origin) @ predictor.loadings``, up to the `limit`."""

    coarse: Coarse
    predictor: Predictor
    mean: np.ndarray  # of the coupled fine rows
    origin: np.ndarray  # the predictor's mean over them
    limit: float  # on a prediction's distance from the mean
    missed: np.ndarray  # by output, the trend's variance beyond the coarse principal components
    residuals: np.ndarray  # leave-one-out; with no prediction they would be the centred rows
    unexplained: float  # their sum of squares over that of the centred rows


def fit_surrogate(
    rows: Rows, levels: tuple[int, ...], fine: Standardised, tables: Tables, settings: Settings
) -> Surrogate:
    """From these `levels`, which every group of the `rows` must have."""
    coarse = tables[levels]
    y = np.vstack(list(rows.values()))
    x = np.vstack([block for g in rows for block in coarse.blocks(tables.design.exactly(*g))])
    n, mean = len(y), y.mean(axis=0)
    y -= mean
    order = np.argsort(np.einsum("ij,ij->i", y, y))  # so that the order given has no say
    y, x, total = y[order], x[order], float(np.vdot(y, y)) + TINY

    centred = x - x.mean(axis=0)
    trends = fit_trends(y, centred, fine, coarse, settings)
    ridges = [decompose(kernel, x @ coarse.axes.T, coarse.variances) for kernel in settings.kernels]
    options = candidates(y, centred, coarse, trends, ridges, fine.narrow)
    weights = model_weights(options, ridges, total)
    predictor = _predictor(options, ridges, weights, coarse)

    errors = averaged_errors(options, ridges, weights)[np.argsort(order)]
    residuals = (errors - errors.mean(axis=0)) * (1 - 1 / n)
    limit = _limit(y, options, ridges) if settings.limit_predictions else np.inf
    return Surrogate(
        coarse=coarse,
        predictor=predictor,
        mean=mean,
        origin=predictor(x).mean(axis=0),
        limit=limit,
        missed=_missed(options, weights, coarse),
        residuals=residuals,
        unexplained=float(np.vdot(residuals, residuals)) / total,
    )


def predict(surrogate: Surrogate, part: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In batches: the coordinates of the centred predictions for these inputs, and the factor by
    which the limit shortened each."""
    for block in surrogate.coarse.blocks(part):
        for start in range(0, len(block), _BATCH):
            coordinates = surrogate.predictor(block[start : start + _BATCH]) - surrogate.origin
            overshoots = np.maximum(np.linalg.norm(coordinates, axis=1) / surrogate.limit, 1)
            yield coordinates / overshoots[:, None], overshoots


def _predictor(
    options: Sequence[Detrended], ridges: Sequence[Ridge], weights: np.ndarray, coarse: Coarse
) -> Predictor:
    """Sum the weighted models into one matrix of slopes, and one for each kernel basis."""
    directions = options[0].directions
    slopes, curves = np.zeros((len(coarse.axes), len(directions))), []
    for k, ridge in enumerate(ridges):
        if weights[:, k].any():
            fits = [ridge.solve(o.targets, w) for o, w in zip(options, weights[:, k], strict=True)]
            slopes += np.sum([linear for linear, _ in fits], axis=0)
            if ridge.basis:
                curves.append((ridge.basis, np.sum([curved for _, curved in fits], axis=0)))
    for option, shares in zip(options, weights.sum(axis=(1, 2)), strict=True):
        slopes += coarse.axes @ (option.trend.matrix @ directions.T) * shares

    # Beyond the directions, the trend predicts alone.
    loadings = directions
    if len(directions) < directions.shape[1]:
        beyond = coarse.axes @ options[0].trend.matrix
        beyond -= beyond @ directions.T @ directions
        further = principal_axes(lambda: [beyond], (len(beyond), beyond.shape[1]), len(beyond))[1]
        slopes, loadings = np.hstack([slopes, beyond @ further.T]), np.vstack([directions, further])
    return Predictor(coarse.axes.T @ slopes, coarse.axes, curves, loadings)


def _missed(options: Sequence[Detrended], weights: np.ndarray, coarse: Coarse) -> np.ndarray:
    shares = weights.sum(axis=(1, 2)).mean(axis=1) if weights.size else [1]
    variances = [coarse.missed @ option.trend.matrix.power(2) for option in options]
    return np.asarray(shares) @ np.array(variances)


def _limit(y: np.ndarray, options: Sequence[Detrended], ridges: Sequence[Ridge]) -> float:
    linear = np.array([ridge.basis is None for ridge in ridges])
    error = min(option.totals[linear].min() for option in options) * (1 - 1 / len(y)) ** 2
    unexplained = error / (np.vdot(y, y) + TINY) + ROUNDING
    return float(max(_REACH / unexplained, 1) * np.linalg.norm(y, axis=1).max()) + ROUNDING
