"""Read what a caller gives for each fine output: a reference covariance, or weights for modes."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from .._base.checks import is_positive_definite
from .._base.labels import axis_labels, is_pandas, positions
from .._base.linalg import symmetrize
from .._base.low_rank import LARGEST_DENSE
from .._base.messages import listing, warn
from .containers import real_numbers, without_units
from .layout import Layout
from .run_dimension import is_gridded

_SLACK = 1e-5  # in correlations and in weights: forgives numbers made in single precision


def read_reference(reference: Any, layout: Layout) -> np.ndarray:
    """Return a checked reference covariance, or its variances, in the layout's columns."""
    d = math.prod(layout.shape)
    if d > LARGEST_DENSE and getattr(reference, "shape", None) == (d, d):
        raise ValueError(
            f"reference is a {d:,} x {d:,} matrix, and the limit is {LARGEST_DENSE:,} outputs, "
            "since its time grows as their cube. Pass its diagonal, or fewer outputs."
        )
    squared_units = layout.units and f"({layout.units}) ** 2"
    reference, units = without_units(reference, squared_units)
    if squared_units and units and units != squared_units:
        raise ValueError(f"reference is in {units}, but must be in the square of {layout.units}.")
    values = _by_cell(reference, layout, "reference")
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
    correlations = values / scale / scale[:, None]
    is_symmetric = np.abs(correlations - correlations.T).max() < _SLACK
    if not (
        is_symmetric and is_positive_definite(correlations + _SLACK * np.eye(len(correlations)), 0)
    ):
        raise ValueError(
            "reference is no covariance: it must be finite, symmetric and positive semidefinite. "
            "If only its variances are known, pass its diagonal."
        )
    return symmetrize(values)


def read_weights(weights: Any, layout: Layout, constant: np.ndarray) -> np.ndarray:
    """Return a checked weight for each of the layout's columns, as `Fit.modes` needs.

    `constant` marks the outputs that do not vary. Their weights may be infinite, as those of ``1 /
    fit.std**2`` are, and then count as 0.
    """
    values = _by_cell(weights, layout, "weights")
    try:
        is_flat = values.shape == (math.prod(layout.shape),)
        values = values if is_flat else np.broadcast_to(values, layout.shape).ravel()
    except ValueError as error:
        raise ValueError(
            f"weights must be numbers, one for each output, but a fine run has {layout}."
        ) from error
    values = layout.columns_of(values)
    values = np.where(constant & ~np.isfinite(values), 0, values)
    least = -_SLACK * values[np.isfinite(values)].max(initial=0)
    if (bad := ~(np.isfinite(values) & (values >= least))).any():
        raise ValueError(
            f"weights is negative, missing or infinite for {listing(layout.labels(bad))}. Give "
            "every output a weight of 0 or more."
        )
    return np.maximum(values, 0)


def _by_cell(given: Any, layout: Layout, name: str) -> np.ndarray:
    """Return `given` as an array of floats, in the order of the layout's cells.

    Labelled values are matched by name or coordinate, and an output that they lack gets NaN. If the
    labels do not match at all, the values are read by position, with a warning.
    """
    if layout.grid and (is_gridded(given) or is_pandas(given)):
        for field in _as_fields(given):
            if (flat := layout.grid.flatten(field, name)) is not None:
                return flat
    if isinstance(given, str | Mapping) or hasattr(type(given), "covariance"):
        raise ValueError(f"{name} must be an array of numbers. For a fit, pass fit.covariance.")
    is_text = isinstance(given, np.ndarray | list | tuple) and np.asarray(given).dtype.kind == "U"
    values = np.array(given, float) if is_text else real_numbers(given, name)
    values = np.ma.filled(values.astype(float, copy=False), np.nan)
    rows, columns = axis_labels(given)
    labels = columns or rows
    # An output that the labels lack has the place -1, which takes a NaN that is added at the end.
    if layout.names and (places := positions(labels, layout.names)).max() >= 0:
        if values.size == len(labels):  # a series, or a frame of one row
            return np.append(values, np.nan)[places]
        by_row = positions(rows, layout.names)
        by_row = by_row if by_row.max() >= 0 else places  # they are then in the columns' order
        if values.ndim == 2 and by_row.max() < len(values):
            return np.pad(values, (0, 1), constant_values=np.nan)[np.ix_(by_row, places)]

    is_numbered = labels == tuple(range(len(labels)))  # as a frame is by default
    if not is_numbered or is_gridded(given) and len(layout.shape) > 1:
        kind, unmatched = ("dimensions", given.dims) if is_gridded(given) else ("labels", labels)
        warn(
            f"{name} has the {kind} {listing(unmatched)}, unlike a fine run of {layout}. So it is "
            "read by position. Give both the same names and labels, or pass a plain array."
        )
    return values


def _as_fields(given: Any) -> Iterator[Any]:
    """Yield the ways to read `given` as an xarray object: as it is, and then unstacked."""
    with suppress(ImportError, ValueError):  # a matrix may have the same names on both its axes
        field = given if is_gridded(given) else import_module("xarray").DataArray(given)
        yield field
        yield field.unstack()
