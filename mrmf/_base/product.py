"""Matrices too wide to form, which are held as a product of smaller ones.

The few hundred rows that describe a large field are all combinations of its few fine runs and of
one sparse interpolation. Kept that way they take a small part of the memory, and lose nothing. The
functions here take arrays too, and return an array unless it would be large.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

_LARGEST_FORMED = 2**20  # entries in a product that is simply multiplied out: 8 MB
_BLOCK = 2**17  # entries in a block of a larger one


@dataclass(frozen=True, eq=False)
class Product:
    """``left @ np.vstack(rights)``. If there are `columns`, it is those, each times its `scale`.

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
        if self.columns is not None and self.scale is not None:
            used, scaled = self.scale != 0, (vectors.T * self.scale).T
            vectors = np.zeros((self.rights[0].shape[1], *vectors.shape[1:]))
            vectors[self.columns[used]] = scaled[used]
        return self.left @ np.concatenate([right @ vectors for right in self.rights])

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        result, mixed = (
            np.empty((*rows.shape[:-1], self.shape[1])),
            replace(self, left=rows @ self.left),
        )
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
    """``left @ np.vstack(rights)``."""
    lefts: dict[int, np.ndarray] = {}  # by identity, so that a shared right appears once
    distinct = {}
    for own, right in Product(left, rights).terms():
        is_plain = isinstance(right, Product) and right.scale is None
        for inner, base in right.terms() if is_plain else [(None, right)]:
            lefts[id(base)] = lefts.get(id(base), 0) + (own if inner is None else own @ inner)
            distinct[id(base)] = base
    result = Product(np.hstack(list(lefts.values())), tuple(distinct.values()))
    if len(left) * result.shape[1] > _LARGEST_FORMED:
        return result
    return np.asarray(sum(own @ right for own, right in result.terms()))


@overload
def stacked(*parts: np.ndarray) -> np.ndarray: ...
@overload
def stacked(*parts: WideRows) -> WideRows: ...
def stacked(*parts: WideRows) -> WideRows:
    """``np.vstack``, which copies nothing if only one part has rows."""
    parts = tuple(part for part in parts if len(part)) or parts[:1]
    if len(parts) == 1:
        return parts[0]
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    if len(arrays) == len(parts):
        return np.vstack(arrays)
    return product(np.eye(sum(map(len, parts))), *parts)


def scaled_columns(rows: WideRows, columns: np.ndarray, scale: np.ndarray) -> WideRows:
    """``rows[:, columns] * scale``. A column may repeat only with a scale of zero."""
    if isinstance(rows, np.ndarray):
        return rows[:, columns] * scale
    if rows.columns is not None and rows.scale is not None:
        columns, scale = rows.columns[columns], rows.scale[columns] * scale
    return replace(rows, columns=columns, scale=scale)


def column_blocks(rows: WideRows) -> Iterator[np.ndarray]:
    """From left to right, each small enough to form."""
    if isinstance(rows, np.ndarray):
        return iter([rows])
    return (rows[:, part] for part in column_slices(*rows.shape))


def gram(rows: WideRows) -> np.ndarray:
    """``rows @ rows.T``."""
    return np.asarray(sum(block @ block.T for block in column_blocks(rows)))


def column_slices(height: int, width: int) -> Iterator[slice]:
    """They cut a matrix of this shape into blocks that stay in the cache."""
    step = max(_BLOCK // max(height, 1), 1)
    return (slice(start, start + step) for start in range(0, width, step))
