"""Covariances of wide data, which are held as a few rows and never as a d x d matrix."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .linalg import ROUNDING, symmetrize
from .product import WideRows, column_blocks, gram, product, scaled_columns, stacked

SQUARE = 1000  # the largest order of a matrix that is formed and decomposed unasked: 8 MB, 0.2 s
# The axes that are kept of a table too wide to decompose whole. Each takes as much memory as a run.
COMPONENTS = 200
LARGEST_DENSE = 10_000  # the largest order of one that is formed on request: 0.8 GB


@dataclass(frozen=True)
class Factored:
    """The symmetric matrix ``rows.T @ diag(weights) @ rows + diag(floor)``."""

    rows: WideRows
    weights: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(
        cls, rows: WideRows, weights: np.ndarray | float, floor: np.ndarray | float = 0.0
    ) -> "Factored":
        return cls(rows, np.full(len(rows), weights, float), np.full(rows.shape[1], floor, float))

    def __len__(self) -> int:
        return len(self.floor)

    def __add__(self, other: "Factored") -> "Factored":
        weights = np.concatenate([self.weights, other.weights])
        return Factored(stacked(self.rows, other.rows), weights, self.floor + other.floor)

    def __mul__(self, number: float) -> "Factored":
        return Factored(self.rows, number * self.weights, number * self.floor)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """The product with one vector, or with the columns of a matrix."""
        return ((self.rows @ vectors).T * self.weights @ self.rows + vectors.T * self.floor).T

    def diagonal(self) -> np.ndarray:
        return self._squares + self.floor

    @cached_property
    def _squares(self) -> np.ndarray:
        blocks = column_blocks(self.rows)
        return np.concatenate([np.einsum("k,kj,kj->j", self.weights, b, b) for b in blocks])

    def take(self, columns: np.ndarray, scale: np.ndarray) -> "Factored":
        """The covariance of these outputs, each multiplied by its scale."""
        rows = scaled_columns(self.rows, columns, scale)
        return Factored(rows, self.weights, self.floor[columns] * scale**2)

    def dense(self) -> np.ndarray:
        check_dense(len(self))
        rows = self.rows[:, :]
        matrix = symmetrize(rows.T * self.weights @ rows)
        matrix.flat[:: len(self) + 1] += self.floor
        return matrix

    def leading_axes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Without the floor: the largest eigenvalues, and their eigenvectors as rows. No weight may
        be negative."""
        roots = np.sqrt(self.weights)
        if isinstance(rows := self.rows, np.ndarray):
            return principal_axes(lambda: [roots[:, None] * rows], (len(roots), len(self)), count)
        values, vectors = _leading(gram(rows) * roots * roots[:, None], count)
        return values, (vectors / np.sqrt(values)).T * roots @ rows

    def eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Without the floor: the eigenvalues that are not zero, and their eigenvectors as rows."""
        rows = self.rows[:, :]
        axes = _axes_from_gram(rows, len(rows))[1]
        scores = rows @ axes.T
        values, vectors = np.linalg.eigh(scores.T * self.weights @ scores)
        return values, vectors.T @ axes


def check_dense(d: int) -> None:
    if d > LARGEST_DENSE:
        raise ValueError(
            f"A {d:,} x {d:,} matrix needs {8e-9 * d * d:,.1f} GB, and the limit is "
            f"{LARGEST_DENSE:,} outputs. Use fit.std, fit.modes(k) or fit.operator."
        )


def principal_axes(
    blocks: Callable[[], Iterable[np.ndarray]], shape: tuple[int, int], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A table's sum of squares along each of at most `count` leading axes, and the axes as rows.

    `blocks` yields the rows in pieces. If the table is both long and wide, at most `COMPONENTS`
    axes come from one power step on its first rows, so that the time stays linear in its size.
    """
    length, width = shape
    if length < width and length <= SQUARE:
        return _axes_from_gram(stacked(*blocks()), count)
    basis = None
    if width > SQUARE:
        first: list[np.ndarray] = []
        for block in blocks():
            first.append(block)
            if sum(map(len, first)) >= COMPONENTS:
                break
        start = np.linalg.qr(np.vstack(first)[:COMPONENTS].T)[0]
        basis = np.linalg.qr(sum(block.T @ (block @ start) for block in blocks()))[0]
    parts = blocks() if basis is None else (block @ basis for block in blocks())
    values, vectors = _leading(np.asarray(sum(part.T @ part for part in parts)), count)
    return values, vectors.T if basis is None else vectors.T @ basis.T


def row_space(rows: WideRows) -> tuple[np.ndarray, WideRows]:
    """The rows' coordinates along their principal axes, and those axes as rows."""
    if isinstance(rows, np.ndarray):
        axes = principal_axes(lambda: [rows], (len(rows), rows.shape[1]), len(rows))[1]
        return rows @ axes.T, axes
    values, vectors = _leading(gram(rows), len(rows))
    return vectors * np.sqrt(values), product((vectors / np.sqrt(values)).T, rows)


def _axes_from_gram(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = _leading(rows @ rows.T, count)
    return values, (vectors / np.sqrt(values)).T @ rows


def _leading(scatter: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(scatter)
    kept = np.flatnonzero(values > ROUNDING * values.max(initial=0))[::-1][:count]
    return values[kept], vectors[:, kept]
