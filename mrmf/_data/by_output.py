"""Read what a caller gives for each fine output: a reference covariance, or weights for modes."""

import math
from typing import Any

import numpy as np

from .._base.labels import snapped
from .._base.linalg import symmetrize
from .._base.wording import listing
from .layout import Layout

_SLACK = 1e-5  # in correlations: forgives a matrix that was stored in single precision


def read_reference(reference: Any, layout: Layout) -> np.ndarray:
    """A matrix or a vector, for the layout's columns and in their order."""
    try:
        values: np.ndarray = np.ma.asarray(_in_order(reference, layout), float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "reference must be an array of numbers. For an earlier fit, pass fit.covariance."
        ) from error
    d = math.prod(layout.shape)
    if values.shape == (d, d):
        values = values[np.ix_(layout.cells, layout.cells)]
    elif values.shape in ((d,), layout.shape) or values.size == d == 1:
        values = values.ravel()[layout.cells]
    else:
        raise ValueError(
            f"reference has shape {values.shape}, but a fine run has {layout}. Pass a covariance "
            f"of shape {(d, d)}, or variances of shape {layout.shape}."
        )

    variances = values if values.ndim == 1 else values.diagonal()
    if (bad := ~(np.isfinite(variances) & (variances >= 0))).any():
        raise ValueError(
            f"reference has a negative, missing or infinite variance for "
            f"{listing(layout.labels(bad))}. Give every output a variance."
        )
    if values.ndim == 1:
        return values
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    unit = values / scale / scale[:, None]
    if not np.abs(unit - unit.T).max() < _SLACK or np.linalg.eigvalsh(unit)[0] < -_SLACK:
        raise ValueError(
            "reference is no covariance: it must be finite, symmetric and positive semidefinite. "
            "If only its variances are known, pass its diagonal."
        )
    return symmetrize(values)


def read_weights(weights: Any, layout: Layout, constant: np.ndarray) -> np.ndarray:
    """For the layout's columns. A `constant` one may have an infinite weight, which counts as 0."""
    try:
        values: np.ndarray = np.ma.asarray(_in_order(weights, layout), float).filled(np.nan)
        is_flat = values.shape == (math.prod(layout.shape),)
        values = values if is_flat else np.broadcast_to(values, layout.shape).ravel()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"weights must be numbers, one for each output, but a fine run has {layout}."
        ) from error
    values = layout.columns_of(values)
    values = np.where(constant & ~np.isfinite(values), 0, values)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise ValueError(
            f"weights is negative, missing or infinite for {listing(layout.labels(bad))}. Give "
            "every output a weight of 0 or more."
        )
    return values


def _in_order(given: Any, layout: Layout) -> Any:
    """Labelled outputs are matched by name or coordinate. One that is lacking becomes NaN."""
    if layout.grid and hasattr(given, "dims"):
        return layout.grid.flatten(given)
    if layout.names and hasattr(given, "reindex") and hasattr(given, "axes"):
        for axis in range(given.ndim):
            given = given.set_axis(
                list(snapped(given.axes[axis].tolist(), layout.names)), axis=axis
            )
            given = given.reindex(list(layout.names), axis=axis)
    return given
