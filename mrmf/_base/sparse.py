"""Sparse maps from one set of columns to another, built without SciPy's slower conversions."""

import numpy as np
from scipy.sparse import csc_array


def from_sources(sources: np.ndarray, weights: np.ndarray, width: int) -> csc_array:
    """The map that gives output j the weights in row j, on the columns in row j of `sources`."""
    outputs, count = sources.shape
    starts = count * np.arange(outputs + 1)
    return csc_array((weights.ravel(), sources.ravel(), starts), shape=(width, outputs))


def rescaled(matrix: csc_array, rows: np.ndarray | float, columns: np.ndarray | float) -> csc_array:
    """With each row and each column multiplied by its factor."""
    by_row = np.broadcast_to(rows, matrix.shape[0])[matrix.indices]
    by_column = np.repeat(np.broadcast_to(columns, matrix.shape[1]), np.diff(matrix.indptr))
    entries = matrix.data * by_row * by_column
    return csc_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def column_sums(matrix: csc_array) -> np.ndarray:
    outputs = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    return np.bincount(outputs, matrix.data, matrix.shape[1])
