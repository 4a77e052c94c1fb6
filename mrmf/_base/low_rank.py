"""Covariances of wide data, which are held as a few rows and never as a d x d matrix.

The few hundred rows that describe a large field are all combinations of its few fine runs and of
one sparse interpolation. Left as that `Product` they take a small part of the memory, and lose
nothing. The functions here take arrays too, and return an array unless it would be large.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, overload

import numpy as np
from scipy.linalg import lapack

from .checks import check_memory
from .linalg import ROUNDING, symmetrize

_LARGEST_FORMED = 2**20  # entries in a product that is simply multiplied out: 8 MB
_BLOCK = 2**17  # entries in a block of a larger one
SQUARE = 1000  # the largest order of a matrix that is formed and decomposed unasked: 8 MB, 0.2 s
# The axes that are kept of a table too wide to decompose whole. Each takes as much memory as a run.
COMPONENTS = 200
LARGEST_DENSE = 10_000  # the largest order of one that is formed on request: 0.8 GB
_COPIES = 2  # so many copies of such a matrix are in memory while it is formed


@dataclass(frozen=True, eq=False)
class Product:
    """A wide table that is held as the product ``left @ np.vstack(rights)``, and never formed.

    It may keep only some `columns` of that product, and multiply each column by a `scale`.

    Like an array, it has `shape`, products with arrays on both sides, and ``[:, columns]``.
    """

    left: np.ndarray
    rights: tuple[Any, ...]  # arrays or sparse arrays, which several products may share
    columns: np.ndarray | None = None
    scale: np.ndarray | None = None

    __array_ufunc__ = None  # so that `array @ product` comes to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.rights[0].shape[1] if self.scale is None else len(self.scale)

    def __len__(self) -> int:
        return len(self.left)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        if self.scale is not None:
            vectors = (vectors.T * self.scale).T
        if self.columns is not None:
            scaled, used = vectors, self.scale != 0
            vectors = np.zeros((self.rights[0].shape[1], *vectors.shape[1:]))
            vectors[self.columns[used]] = scaled[used]
        return self.left @ np.concatenate([right @ vectors for right in self.rights])

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        mixed = replace(self, left=rows @ self.left)
        if rows.ndim == 1 and self.columns is None:  # small enough to need no blocks
            result = np.asarray(sum(left @ right for left, right in mixed.terms()))
            return result if self.scale is None else result * self.scale
        result = np.empty((*rows.shape[:-1], self.shape[1]))
        for part in column_slices(math.prod(rows.shape[:-1]), self.shape[1]):
            result[..., part] = mixed[:, part]
        return result

    def __getitem__(self, key: tuple[slice, Any]) -> np.ndarray:
        columns = key[1] if self.columns is None else self.columns[key[1]]
        parts = (left @ right[:, columns] for left, right in self.terms())
        block = next(parts)
        for part in parts:
            block += part
        return block if self.scale is None else block * self.scale[key[1]]

    def terms(self) -> Iterator[tuple[np.ndarray, Any]]:
        """Each of the rights, with its part of `left`."""
        ends = np.cumsum([right.shape[0] for right in self.rights])
        return zip(np.split(self.left, ends[:-1], axis=-1), self.rights, strict=True)


WideRows = np.ndarray | Product


def product(left: np.ndarray, *rights: Any) -> WideRows:
    """The table ``left @ np.vstack(rights)``: an array if it is small, or else a `Product`."""
    lefts: dict[int, np.ndarray] = {}  # by identity, so that a shared right appears once
    distinct = {}
    for part, right in Product(left, rights).terms():
        if isinstance(right, Product) and right.scale is None:  # it is opened into its own terms
            terms = [(part @ inner, base) for inner, base in right.terms()]
        else:
            terms = [(part, right)]
        for coefficients, base in terms:
            lefts[id(base)] = lefts.get(id(base), 0) + coefficients
            distinct[id(base)] = base
    result = Product(np.hstack(list(lefts.values())), tuple(distinct.values()))
    if len(left) * result.shape[1] > _LARGEST_FORMED:
        return result
    return np.asarray(sum(part @ right for part, right in result.terms()))


@overload
def stacked(*parts: np.ndarray) -> np.ndarray: ...
@overload
def stacked(*parts: WideRows) -> WideRows: ...
def stacked(*parts: WideRows) -> WideRows:
    """The parts one above another, as in ``np.vstack``. If only one has rows, it is not copied."""
    parts = tuple(part for part in parts if len(part)) or parts[:1]
    if len(parts) == 1:
        return parts[0]
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    if len(arrays) == len(parts):
        return np.vstack(arrays)
    return product(np.eye(sum(map(len, parts))), *parts)


def scaled_columns(rows: WideRows, columns: np.ndarray, scale: np.ndarray) -> WideRows:
    """The table ``rows[:, columns] * scale``. A column may repeat only with a scale of zero."""
    if isinstance(rows, np.ndarray):
        return rows[:, columns] * scale
    if rows.scale is not None:
        scale = rows.scale[columns] * scale
    if rows.columns is not None:
        columns = rows.columns[columns]
    return replace(rows, columns=columns, scale=scale)


def column_blocks(rows: WideRows) -> Iterator[np.ndarray]:
    """A table's columns from left to right, in blocks that are small enough to form."""
    if isinstance(rows, np.ndarray):
        return iter([rows])
    return (rows[:, part] for part in column_slices(*rows.shape))


def gram(rows: WideRows) -> np.ndarray:
    """The Gram matrix, ``rows @ rows.T``."""
    return np.asarray(sum(block @ block.T for block in column_blocks(rows)))


def column_slices(height: int, width: int) -> Iterator[slice]:
    """Slices that cut the columns of a matrix of this shape into blocks that stay in cache."""
    step = max(_BLOCK // max(height, 1), 1)
    return (slice(start, start + step) for start in range(0, width, step))


@dataclass(frozen=True)
class LowRank:
    """The symmetric matrix ``rows.T @ diag(weights) @ rows + diag(floor)``."""

    rows: WideRows
    weights: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(
        cls, rows: WideRows, weights: np.ndarray | float, floor: np.ndarray | float = 0.0
    ) -> "LowRank":
        """The matrix of these rows, where one number may stand for all the weights or floors."""
        return cls(rows, np.full(len(rows), weights, float), np.full(rows.shape[1], floor, float))

    @classmethod
    def in_basis(
        cls, basis: np.ndarray, core: np.ndarray, floor: np.ndarray, scale: np.ndarray
    ) -> "LowRank":
        """The matrix ``basis.T @ core @ basis + diag(floor)``, each output times its scale.

        The basis is not copied, so many matrices can share one.
        """
        factor, pivots, rank, _ = lapack.dpstrf(core)  # Cholesky's, for a semidefinite matrix
        root = np.triu(factor)[:rank, np.argsort(pivots)]
        return cls.of(Product(root, (basis,), scale=scale), 1, floor * scale**2)

    def __len__(self) -> int:
        return len(self.floor)

    def __add__(self, other: "LowRank") -> "LowRank":
        weights = np.concatenate([self.weights, other.weights])
        return LowRank(stacked(self.rows, other.rows), weights, self.floor + other.floor)

    def __mul__(self, number: float) -> "LowRank":
        return LowRank(self.rows, number * self.weights, number * self.floor)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """The product with one vector, or with the columns of a matrix."""
        return ((self.rows @ vectors).T * self.weights @ self.rows + vectors.T * self.floor).T

    def diagonal(self) -> np.ndarray:
        return self._squares + self.floor

    @cached_property
    def _squares(self) -> np.ndarray:
        """The diagonal, without the floor."""
        blocks = column_blocks(self.rows)
        return np.concatenate([np.einsum("k,kj,kj->j", self.weights, b, b) for b in blocks])

    def take(self, columns: np.ndarray, scale: np.ndarray) -> "LowRank":
        """The covariance of these outputs, each multiplied by its scale."""
        rows = scaled_columns(self.rows, columns, scale)
        return LowRank(rows, self.weights, self.floor[columns] * scale**2)

    def dense(self) -> np.ndarray:
        """The d x d array, unless it is too large."""
        check_dense(len(self))
        rows = self.rows[:, :]
        matrix = symmetrize(rows.T * self.weights @ rows)
        matrix.flat[:: len(self) + 1] += self.floor
        return matrix

    def leading_axes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The largest eigenvalues and their eigenvectors as rows, leaving out the floor.

        No weight may be negative.
        """
        roots = np.sqrt(self.weights)
        if isinstance(rows := self.rows, np.ndarray):
            return principal_axes(lambda: [roots[:, None] * rows], (len(roots), len(self)), count)
        values, vectors = _leading(gram(rows) * roots * roots[:, None], count)
        return values, (vectors / np.sqrt(values)).T * roots @ rows

    def eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The nonzero eigenvalues and their eigenvectors as rows, leaving out the floor."""
        rows = self.rows[:, :]
        axes = _axes_from_gram(rows, len(rows))[1]
        scores = rows @ axes.T
        values, vectors = np.linalg.eigh(scores.T * self.weights @ scores)
        return values, vectors.T @ axes


Matrix = np.ndarray | LowRank  # a covariance, in whichever form it is held


def dense(matrix: Matrix) -> np.ndarray:
    """A covariance as a d x d array, in whichever form it is held."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.dense()


def check_dense(d: int) -> None:
    """Refuse to form a d x d matrix that is over the limit, or too large for the memory."""
    cure = "Use fit.std, fit.modes(k) or fit.operator."
    if d > LARGEST_DENSE:
        raise ValueError(
            f"A {d:,} x {d:,} matrix needs {8e-9 * d * d:,.1f} GB, and the limit is "
            f"{LARGEST_DENSE:,} outputs. {cure}"
        )
    check_memory(_COPIES * 8 * d * d, f"A {d:,} x {d:,} matrix", cure)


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
    """The `principal_axes` of a few long rows, from their small Gram matrix."""
    values, vectors = _leading(rows @ rows.T, count)
    return values, (vectors / np.sqrt(values)).T @ rows


def _leading(scatter: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` of the largest eigenpairs, less any that are rounding error."""
    values, vectors = np.linalg.eigh(scatter)
    kept = np.flatnonzero(values > ROUNDING * values.max(initial=0))[::-1][:count]
    return values[kept], vectors[:, kept]
