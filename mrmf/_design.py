"""Runs arranged in coupling groups, and their moments."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._table import chunk_rows

Groups = dict[tuple[int, ...], int]  # how many inputs were run on exactly each set of levels


def nested_groups(sizes: Sequence[int]) -> Groups:
    """The groups when each level runs on the first of one list of inputs."""
    ends = sorted(set(sizes) - {0})
    return {
        tuple(level for level, size in enumerate(sizes) if size >= end): end - start
        for start, end in zip([0, *ends], ends, strict=False)
    }


def level_sizes(groups: Groups) -> tuple[int, ...]:
    levels = range(1 + max(map(max, groups))) if groups else ()
    return tuple(sum(n for group, n in groups.items() if level in group) for level in levels)


@dataclass(frozen=True)
class Rows:
    """Some rows of a caller's array, not copied."""

    values: np.ndarray
    index: range | np.ndarray

    def blocks(self) -> Iterator[np.ndarray]:
        step = chunk_rows(self.values.shape[1])
        for start in range(0, len(self.index), step):
            part = self.index[start : start + step]
            rows = slice(part.start, part.stop) if isinstance(part, range) else part
            yield np.asarray(self.values[rows], dtype=float)


@dataclass(frozen=True)
class Design:
    """Groups of runs. Within a group, equal positions share an input; groups are independent."""

    groups: tuple[Mapping[int, Rows], ...]
    d: int
    names: tuple[Any, ...] | None
    epsilons: tuple[float, ...]  # the rounding error of each level

    @property
    def levels(self) -> range:
        return range(len(self.epsilons))

    @property
    def size(self) -> int:
        """The number of inputs."""
        return sum(self.patterns().values())

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self.having(level).size for level in self.levels)

    def patterns(self) -> Groups:
        counts: Counter[tuple[int, ...]] = Counter()
        for group in self.groups:
            counts[tuple(sorted(group))] += len(next(iter(group.values())).index)
        return dict(counts)

    def having(self, *levels: int) -> "Design":
        return self._select(lambda present: present.issuperset(levels))

    def lacking(self, level: int) -> "Design":
        return self._select(lambda present: level not in present)

    def exactly(self, *levels: int) -> "Design":
        return self._select(lambda present: present == set(levels))

    def _select(self, keep: Callable[[set[int]], bool]) -> "Design":
        return replace(self, groups=tuple(group for group in self.groups if keep(set(group))))

    def blocks(self, level: int) -> Iterator[np.ndarray]:
        """The level's rows, a bounded number at a time. They may be the caller's: do not write."""
        for group in self.groups:
            if level in group:
                yield from group[level].blocks()

    def rows(self, level: int) -> np.ndarray:
        return np.concatenate(list(self.blocks(level)))

    def moments(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The level's mean and sample covariance. A constant column has variance exactly 0."""
        origin, total, count = next(self.blocks(level))[0], np.zeros(self.d), 0
        scatter = np.zeros((self.d, self.d))
        with np.errstate(over="ignore", invalid="ignore"):
            for block in self.blocks(level):
                total, count = total + (block - origin).sum(axis=0), count + len(block)
            mean = origin + total / count
            for block in self.blocks(level):
                centred = block - mean
                scatter += centred.T @ centred
        if not np.isfinite(scatter).all():
            raise ValueError(f"The variances of level {level} overflow. Rescale its outputs.")
        return mean, scatter / (count - 1)
