"""Read a covariance, or its variances, that a caller knows from theory or an earlier study."""

import math
from typing import Any

import numpy as np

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


def _in_order(reference: Any, layout: Layout) -> Any:
    """Labelled outputs are matched by name or coordinate. One that is lacking becomes NaN."""
    if layout.grid and not layout.grid.is_dataset and hasattr(reference, "dims"):
        run = layout.grid.label(np.zeros(math.prod(layout.shape)), [])
        if set(run.dims) == set(reference.dims):
            return reference.transpose(*run.dims).reindex_like(run)
    elif layout.names and hasattr(reference, "reindex") and hasattr(reference, "axes"):
        for axis in range(reference.ndim):
            reference = reference.reindex(list(layout.names), axis=axis)
    return reference
