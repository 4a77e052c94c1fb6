"""Sum the averaged models into one predictor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.low_rank import (
    WideRows,
    product,
    row_space,
    stacked,
)
from .averaging import Detrended
from .kernels import KernelBasis, Ridge
from .standardise import Coarse


@dataclass(frozen=True)
class Predictor:
    """From centred rows of the coarse table to coordinates along the `loadings`: a trend,
    and the correction that the averaged models make to it."""

    trend: np.ndarray  # slopes on the table's columns
    slopes: np.ndarray  # the correction's
    curves: Sequence[tuple[KernelBasis, np.ndarray]]  # each kernel basis, with its coefficients
    axes: np.ndarray  # of the principal components, which the kernels read
    loadings: WideRows

    def correction(self, x: np.ndarray) -> np.ndarray:
        coordinates = x @ self.slopes
        for basis, coefficients in self.curves:
            coordinates[:, : coefficients.shape[1]] += basis.at(x @ self.axes.T) @ coefficients
        return coordinates


def sum_models(
    options: Sequence[Detrended], ridges: Sequence[Ridge], weights: np.ndarray, coarse: Coarse
) -> Predictor:
    """Sum the weighted models into one matrix of slopes, and one for each kernel basis."""
    directions = options[0].directions
    slopes: np.ndarray = np.zeros((len(coarse.axes), len(directions)))
    curves = []
    for k, ridge in enumerate(ridges):
        if weights[:, k].any():
            fits = [ridge.solve(o.targets, w) for o, w in zip(options, weights[:, k], strict=True)]
            slopes += np.sum([linear for linear, _ in fits], axis=0)
            if ridge.basis:
                curves.append((ridge.basis, np.sum([curved for _, curved in fits], axis=0)))
    # The limits measure the correction from the trend that is closest in each direction.
    closest = np.argmin([np.sum(option.targets**2, axis=0) for option in options], axis=0)
    trend = np.zeros_like(slopes)
    for index, (option, shares) in enumerate(zip(options, weights.sum(axis=(1, 2)), strict=True)):
        own = option.trend.slopes(coarse) @ directions.T
        trend += own * (closest == index)
        slopes += own * shares
    slopes -= trend

    # Beyond the directions, the trend predicts alone.
    loadings: WideRows = directions
    if len(directions) < directions.shape[1]:
        whole = options[0].trend.slopes(coarse)
        removal = np.hstack([np.eye(len(whole)), -(whole @ directions.T)])
        scores, further = row_space(product(removal, whole, directions))
        trend, loadings = np.hstack([trend, scores]), stacked(directions, further)
        slopes = np.pad(slopes, ((0, 0), (0, len(further))))
    return Predictor(coarse.axes.T @ trend, coarse.axes.T @ slopes, curves, coarse.axes, loadings)
