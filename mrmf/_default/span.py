"""Shrink the predictions outside the span of the fine rows."""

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
    axes: np.ndarray  # orthonormal rows
    slope: float  # of the fine rows on their predictions, outside the span: from 0 to 1
    errors: np.ndarray  # leave-one-out, of the predictions once they are shrunk

    def shrink(self, rows: WideRows) -> WideRows:
        shares = self.slope * np.eye(len(rows)), (1 - self.slope) * (rows @ self.axes.T)
        return product(np.hstack(shares), rows, self.axes)


def calibrate_outside(y: np.ndarray, errors: np.ndarray) -> Span | None:
    """How to shrink the part of the predictions that lies outside the span of the centred rows.

    With fewer runs than outputs, only a trend can predict there. That part may be real structure
    that the fine runs have yet to show, or the coarse model's noise. Each fine row in turn can
    tell, by its leave-one-out error, since it has a part outside the span of the others.
    """
    n, d = y.shape
    if n > min(d, SQUARE):
        return None
    squares, axes = principal_axes(lambda: [y], (n, d), n - 1)
    scores = y @ axes.T
    # Within the span, one direction is orthogonal to all the other rows, if this row adds one.
    duals = scores / squares
    adds = np.einsum("ij,ij->i", duals, scores) > 1 - 1 / n - np.sqrt(ROUNDING)
    duals *= adds[:, None] / (np.linalg.norm(duals, axis=1, keepdims=True) + ROUNDING)

    # In place, since each of these arrays is as large as the data.
    gain = n / (n - 1)  # from a centred row to the same less the mean of the others
    outside = gain * y
    outside -= errors  # so far, the whole of each prediction
    inside = outside @ axes.T
    inside -= duals * np.einsum("ij,ij->i", duals, inside)[:, None]
    outside -= inside @ axes
    size = np.vdot(outside, outside)
    if size <= ROUNDING * np.vdot(y, y) or (slope := gain * np.vdot(outside, y) / size) >= 1:
        return None
    slope = max(float(slope), 0)
    outside *= 1 - slope
    return Span(axes, slope, errors + outside)
