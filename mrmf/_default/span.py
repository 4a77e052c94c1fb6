"""Step 2, continued. Shrink the part of the predictions that is outside the span of the fine rows.

With fewer runs than outputs, only a trend can predict there. That part may be real structure that
the fine runs have yet to show, or the coarse model's noise. Leaving each row out tells which.
"""

from dataclasses import dataclass

import numpy as np

from .._base.linalg import ROUNDING
from .._base.low_rank import (
    SQUARE,
    WideRows,
    principal_axes,
    product,
)


@dataclass(frozen=True)
class Span:
    """The span of the centred fine rows, and the shrinkage of predictions outside it."""

    axes: np.ndarray  # orthonormal rows that span it
    slope: float  # of the fine rows on their predictions, outside the span: from 0 to 1
    errors: np.ndarray  # the leave-one-out errors of the predictions, once they are shrunk

    def shrink(self, rows: WideRows) -> WideRows:
        """The rows, with their part outside the span multiplied by the slope s.

        With P the projection on the span, that is s rows + (1 - s) rows P.
        """
        shares = self.slope * np.eye(len(rows)), (1 - self.slope) * (rows @ self.axes.T)
        return product(np.hstack(shares), rows, self.axes)


def calibrate_outside(y: np.ndarray, errors: np.ndarray) -> Span | None:
    """Find how to shrink the predictions outside the span of y, or return None if they need not be.

    y holds the centred fine rows, and `errors` their leave-one-out errors. Each row has a part
    outside the span of the others, and so has its leave-one-out prediction. The shrinkage is the
    least-squares slope of the first on the second, if that is below 1.
    """
    n, d = y.shape
    if n > min(d, SQUARE):  # the rows span every direction, or are too many to decompose
        return None
    squares, axes = principal_axes(lambda: [y], (n, d), n - 1)
    added = _added_directions(y @ axes.T, squares)

    # A centred row, times n / (n - 1), is that row less the mean of the others. The arithmetic is
    # in place, since each of these arrays is as large as the data.
    recentring = n / (n - 1)
    predictions = recentring * y
    predictions -= errors

    # The span of the other rows is that of all the rows, less the direction that this row adds.
    inside = predictions @ axes.T
    inside -= added * np.einsum("ij,ij->i", added, inside)[:, None]
    outside = np.subtract(predictions, inside @ axes, out=predictions)

    outside_squares = np.vdot(outside, outside)
    if outside_squares <= ROUNDING * np.vdot(y, y):
        return None
    slope = max(float(recentring * np.vdot(outside, y) / outside_squares), 0)
    if slope >= 1:
        return None
    outside *= 1 - slope  # what the shrinkage takes from a prediction, it adds to the error
    return Span(axes, slope, errors + outside)


def _added_directions(scores: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """For each row, the unit vector that it adds to the span of the others, or zeros if none.

    `scores` are the centred rows along their principal axes, and `squares` are the sums of squares
    along those. A row adds a direction if its leverage is 1 - 1/n, the most that a centred row can
    have. Its row of the pseudo-inverse is then orthogonal to every difference of the other rows.
    """
    duals = scores / squares
    leverages = np.einsum("ij,ij->i", duals, scores)
    adds_one = leverages > 1 - 1 / len(scores) - np.sqrt(ROUNDING)
    duals *= adds_one[:, None] / (np.linalg.norm(duals, axis=1, keepdims=True) + ROUNDING)
    return duals
