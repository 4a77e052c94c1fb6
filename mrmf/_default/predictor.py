"""Step 2, continued. Sum the weighted models into one function of the coarse rows."""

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
    """A map from centred rows x of the coarse table to centred fine rows.

    Before any limit, the prediction is ``(x @ trend + correction(x)) @ loadings``. The two terms
    are kept apart because the limits clip only the correction.
    """

    trend: np.ndarray  # the trend's slopes on the table's columns
    slopes: np.ndarray  # those of the correction's linear part
    curves: Sequence[tuple[KernelBasis, np.ndarray]]  # each kernel basis, with its coefficients
    axes: np.ndarray  # of the table's principal components, which the kernels read
    loadings: WideRows  # directions in the standardised fine outputs, as rows

    def correction(self, x: np.ndarray) -> np.ndarray:
        """What the averaged models add to the trend at these rows, along the loadings."""
        coordinates = x @ self.slopes
        for basis, coefficients in self.curves:
            coordinates[:, : coefficients.shape[1]] += basis.at(x @ self.axes.T) @ coefficients
        return coordinates


def sum_models(
    options: Sequence[Detrended], ridges: Sequence[Ridge], weights: np.ndarray, coarse: Coarse
) -> Predictor:
    """Sum all the models, each times its weight, into one predictor.

    A model is one of the trends in `options`, plus a fit by one of the kernels in `ridges`. The
    `weights` are indexed by trend, kernel, ridge and direction.
    """
    directions = options[0].directions
    slopes, curves = _sum_kernel_fits(options, ridges, weights, coarse)

    # Every trend adds its share to the slopes. The limits measure the correction from the trend
    # that is closest to the fine rows in each direction, so that one is then set apart.
    closest = np.argmin([np.sum(option.targets**2, axis=0) for option in options], axis=0)
    trend_shares = weights.sum(axis=(1, 2))
    trend = np.zeros_like(slopes)
    for index, option in enumerate(options):
        trend_slopes = option.trend.slopes(coarse) @ directions.T
        trend += trend_slopes * (closest == index)
        slopes += trend_slopes * trend_shares[index]
    slopes -= trend

    # The directions of wide data do not span the outputs. Beyond them, the trend predicts alone.
    loadings: WideRows = directions
    if len(directions) < directions.shape[1]:
        further_trend, further_loadings = _trend_beyond_directions(options[0], coarse)
        trend, loadings = np.hstack([trend, further_trend]), stacked(directions, further_loadings)
        slopes = np.pad(slopes, ((0, 0), (0, len(further_loadings))))

    # So far the slopes are on the principal components. The predictor reads the table's columns.
    return Predictor(coarse.axes.T @ trend, coarse.axes.T @ slopes, curves, coarse.axes, loadings)


def _sum_kernel_fits(
    options: Sequence[Detrended], ridges: Sequence[Ridge], weights: np.ndarray, coarse: Coarse
) -> tuple[np.ndarray, list[tuple[KernelBasis, np.ndarray]]]:
    """The weighted sum of the kernel regressions: its slopes on the components, and its curves."""
    slopes: np.ndarray = np.zeros((len(coarse.axes), len(options[0].directions)))
    curves = []
    for kernel, ridge in enumerate(ridges):
        if weights[:, kernel].any():
            fits = [
                ridge.solve(option.targets, ridge_weights)
                for option, ridge_weights in zip(options, weights[:, kernel], strict=True)
            ]
            slopes += np.sum([linear for linear, _ in fits], axis=0)
            if ridge.basis:
                curves.append((ridge.basis, np.sum([curved for _, curved in fits], axis=0)))
    return slopes, curves


def _trend_beyond_directions(option: Detrended, coarse: Coarse) -> tuple[np.ndarray, WideRows]:
    """The part of a trend that is orthogonal to its directions, as slopes times loadings.

    With the trend's slopes T and the directions D, that part is T - T D' D. It is written as
    [I, -T D'] times T stacked on D, so that a large field never forms it.
    """
    slopes, directions = option.trend.slopes(coarse), option.directions
    removal = np.hstack([np.eye(len(slopes)), -(slopes @ directions.T)])
    return row_space(product(removal, slopes, directions))
