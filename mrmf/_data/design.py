"""The class `Design`, which holds the runs in groups that share their inputs."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.labels import positions
from .layout import Layout
from .table import Table, chunk_rows

Groups = dict[tuple[int, ...], int]  # how many inputs were run on exactly each set of levels

_LEAST_DEVIATION = 1e-140  # below this, or above its inverse, a variance is near overflow


class Summary(NamedTuple):
    """Statistics of each output of one level."""

    mean: np.ndarray
    deviations: np.ndarray  # standard deviations, set to 0 where they are only rounding error
    least: np.ndarray
    largest: np.ndarray


def nested_groups(sizes: Sequence[int]) -> Groups:
    """Return the groups that arise when level l runs on the first ``sizes[l]`` inputs.

    For example, the sizes (20, 500) give ``{(0, 1): 20, (1,): 480}``.
    """
    ends = sorted(set(sizes) - {0})
    return {
        tuple(level for level, size in enumerate(sizes) if size >= end): end - start
        for start, end in zip([0, *ends], ends, strict=False)
    }


def level_sizes(groups: Groups) -> tuple[int, ...]:
    """Return the number of runs of each level, summed over the groups."""
    levels = range(1 + max(map(max, groups))) if groups else ()
    return tuple(sum(n for group, n in groups.items() if level in group) for level in levels)


@dataclass(frozen=True)
class Rows:
    """A selection of the rows of a table, which refers to them and does not copy them."""

    table: Table
    index: range | np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def pick(self, positions: np.ndarray) -> "Rows":
        """Return the rows at these positions within the selection."""
        index = self.index
        picked = index.start + positions if isinstance(index, range) else index[positions]
        return Rows(self.table, picked)

    def blocks(self, step: int) -> Iterator[np.ndarray]:
        """Yield the values of the rows, `step` at a time, without the cells that are empty."""
        return map(self.table.layout.columns_of, self.table.blocks(self.index, step))


def split_group(group: Mapping[int, Rows], kept: np.ndarray) -> list[Mapping[int, Rows]]:
    """Split a group into smaller ones, so that the inputs of each keep the same levels.

    `kept` is a boolean array with a row for each level of the group, and a column for each input.
    """
    if kept.all():
        return [group]
    # Read each column as a binary number, so that inputs with the same levels get the same code.
    codes = 2.0 ** np.arange(len(group))[::-1] @ kept
    groups: list[Mapping[int, Rows]] = []
    for code in np.unique(codes[codes > 0])[::-1]:
        inputs = np.flatnonzero(codes == code)
        levels = itertools.compress(group, kept[:, inputs[0]])
        groups.append({level: group[level].pick(inputs) for level in levels})
    return groups


@dataclass(frozen=True)
class Design:
    """The runs of all levels, arranged in groups that share their inputs.

    A group maps each of its levels to some rows. Within a group, the rows at equal positions come
    from the same input. Different groups have independent inputs.
    """

    groups: tuple[Mapping[int, Rows], ...]
    layouts: tuple[Layout, ...]  # one per level
    # If the fine runs were chosen and not drawn: a weight for each row of their table.
    fine_weights: np.ndarray | None = None
    # With those weights: for each coupled coarse level, how far each run lies from its mean.
    coarse_lengths: Mapping[int, np.ndarray] = field(default_factory=dict)

    @property
    def is_chosen(self) -> bool:
        """Whether the fine runs were chosen, as by `select`, and so are no random sample."""
        return self.fine_weights is not None

    @property
    def d(self) -> int:
        """The number of fine outputs."""
        return self.layouts[0].width

    @property
    def names(self) -> tuple[Any, ...] | None:
        return self.layouts[0].names

    @property
    def levels(self) -> range:
        return range(len(self.layouts))

    def matches(self, level: int, of: int = 0) -> np.ndarray:
        """Return, for each output of level `of`, its column in `level`, or -1 if it has none.

        Outputs are matched by name if both levels have names. Otherwise they are matched by
        position, provided that the shapes are equal, or that one is the other flattened.
        """
        wanted, available = self.layouts[of], self.layouts[level]
        if wanted.names and available.names:
            return positions(available.labels(slice(None)), wanted.labels(slice(None)))
        flat = (math.prod(wanted.shape),), (math.prod(available.shape),)
        if wanted.shape not in (available.shape, flat[1]) and available.shape != flat[0]:
            return np.full(wanted.width, -1)
        by_cell = np.nan_to_num(available.to_cells(np.arange(available.width)), nan=-1)
        return wanted.columns_of(by_cell).astype(int)

    def has_same_outputs(self, level: int) -> bool:
        """Return whether `level` has exactly the fine outputs, in the same order."""
        return np.array_equal(self.matches(level), np.arange(self.layouts[level].width))

    def require_same_outputs(self, user: str) -> None:
        """Raise unless all levels have the fine outputs. `user` names what needs them."""
        for level in self.levels:
            if not self.has_same_outputs(level):
                fine, coarse = self.layouts[0], self.layouts[level]
                raise ValueError(
                    f"{user} needs the same outputs at every level, but a run of level 0 has "
                    f"{fine} and a run of level {level} has {coarse}. The defaults of "
                    "mrmf.estimate and mrmf.allocate take levels that differ."
                )

    @property
    def size(self) -> int:
        """The number of inputs."""
        return sum(self.patterns().values())

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of runs of each level."""
        return tuple(self.having(level).size for level in self.levels)

    def patterns(self) -> Groups:
        """Return how many inputs were run on exactly each set of levels."""
        counts: Counter[tuple[int, ...]] = Counter()
        for group in self.groups:
            counts[tuple(sorted(group))] += len(next(iter(group.values())))
        return dict(counts)

    def having(self, *levels: int) -> "Design":
        """Return the design of the inputs that were run on all these levels, and maybe more."""
        return self._select(lambda present: present.issuperset(levels))

    def among(self, patterns: Collection[tuple[int, ...]]) -> "Design":
        """Return the design of the inputs whose set of levels is one of these `patterns`."""
        return self._select(lambda present: tuple(sorted(present)) in patterns)

    def exactly(self, *levels: int) -> "Design":
        """Return the design of the inputs that were run on these levels, and on no others."""
        return self._select(lambda present: present == set(levels))

    def without(self, dropped: Sequence[np.ndarray]) -> "Design":
        """Return the design without some runs. Their partners at other levels stay.

        `dropped` has a boolean array for each level, in the order of that level's `rows`.
        """
        groups, starts = [], [0] * len(dropped)
        for group in self.groups:
            kept = np.array([~dropped[i][starts[i] :][: len(rows)] for i, rows in group.items()])
            for level, rows in group.items():
                starts[level] += len(rows)
            groups += split_group(group, kept)
        return replace(self, groups=tuple(groups))

    def _select(self, keep: Callable[[set[int]], bool]) -> "Design":
        return replace(self, groups=tuple(group for group in self.groups if keep(set(group))))

    def blocks(self, *levels: int) -> Iterator[np.ndarray]:
        """Yield the coupled runs of these levels side by side, a bounded number at a time.

        A block may be a view of the caller's array, so never write to it.
        """
        step = chunk_rows(sum(self.layouts[level].width for level in levels))
        for group in self.having(*levels).groups:
            for parts in zip(*(group[level].blocks(step) for level in levels), strict=True):
                yield np.hstack(parts) if len(parts) > 1 else parts[0]

    def rows(self, level: int) -> np.ndarray:
        """Return all the runs of a level in one array, group after group."""
        return np.concatenate(list(self.blocks(level)))

    def joined(self, level: int) -> Rows:
        """Return all the runs of a level as the `Rows` of one table.

        They are copied only if they come from several groups.
        """
        parts = [group[level] for group in self.groups if level in group]
        if len(parts) == 1:
            return parts[0]
        layout, labels = self.layouts[level], [p.table.label(i) for p in parts for i in p.index]
        table = Table(parts[0].table.name, layout.to_cells(self.rows(level)), layout, labels)
        return Rows(table, range(len(table)))

    def table_rows(self, level: int) -> np.ndarray:
        """Return the position in the caller's table of each of the level's `rows`."""
        parts = [np.asarray(group[level].index) for group in self.groups if level in group]
        return np.concatenate([np.empty(0, int), *parts])

    def has_partner(self, level: int, partner_level: int) -> np.ndarray:
        """Return, for each of the level's `rows`, whether `partner_level` ran that input."""
        groups = self.having(level).groups
        return np.repeat([partner_level in g for g in groups], [len(g[level]) for g in groups])

    def weights(self) -> np.ndarray:
        """Return the weight of each input, which is 1 unless the fine runs were chosen.

        If they were chosen, call this only on a design in which every input has a fine run.
        """
        if self.fine_weights is None:
            return np.ones(self.size)
        return self.fine_weights[self.table_rows(0)]

    def unweighted(self) -> "Design":
        """Return the same runs, with the fine ones taken as a random sample."""
        return replace(self, fine_weights=None)

    def label(self, level: int, position: int) -> Any:
        """Return what the caller calls the run at this position of the level's `rows`."""
        parts = [group[level] for group in self.groups if level in group]
        ends = np.cumsum([len(rows) for rows in parts])
        index = int(np.searchsorted(ends, position, "right"))
        return parts[index].table.label(parts[index].index[position - ends[index]])

    def spread(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviations of a level."""
        return self.summary(level)[:2]

    @np.errstate(over="ignore", invalid="ignore")
    def summary(self, level: int) -> Summary:
        """Return the mean, standard deviation and range of each output of a level.

        It takes one pass over the runs, and merges the blocks by the rule of Chan, Golub and
        LeVeque.
        """
        origin = next(self.blocks(level))[0].copy()  # so that a large offset costs no digits
        least, largest = origin, origin
        count, shift, squares = 0, np.zeros_like(origin), np.zeros_like(origin)
        for block in self.blocks(level):
            least = np.minimum(least, block.min(axis=0))
            largest = np.maximum(largest, block.max(axis=0))
            centred = block - origin
            block_shift = centred.mean(axis=0)
            centred -= block_shift
            # Merge m new runs with n earlier ones. If their means differ by `gap`, the sum of
            # squares about the joint mean is the sum of the two, plus gap^2 n m / (n + m).
            share, gap = len(block) / (count + len(block)), block_shift - shift
            squares += np.einsum("ij,ij->j", centred, centred) + count * share * gap**2
            shift += share * gap
            count += len(block)
        mean = origin + shift
        if not (squares < _LEAST_DEVIATION**-2).all():
            raise ValueError(f"The variances of level {level} overflow. Rescale its outputs.")
        deviations = np.sqrt(squares / (count - 1))
        rounding = np.maximum(0.5 * self.layouts[level].rounding * np.abs(mean), _LEAST_DEVIATION)
        return Summary(mean, deviations * (deviations > rounding), least, largest)

    def moments(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the sample covariance of a level."""
        mean = self.spread(level)[0]
        centred = (rows - mean for rows in self.blocks(level))
        scatter = np.asarray(sum(rows.T @ rows for rows in centred))
        return mean, scatter / (self.having(level).size - 1)
