"""Coarse levels side by side, as the columns of one table, and its principal components."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._base.low_rank import COMPONENTS, SQUARE, LowRank, principal_axes
from .._data import Design


@dataclass(frozen=True)
class Coarse:
    """Columns are standardised, then weighted so that a wide level does not drown a narrow one."""

    levels: tuple[int, ...]
    size: int  # the number of rows
    starts: np.ndarray  # the first column of each level
    mean: np.ndarray
    weights: np.ndarray  # the standard deviation of each column that varies
    units: np.ndarray  # an output is its column times this, which is 0 if it is constant
    axes: np.ndarray  # of the principal components, as rows
    variances: np.ndarray  # of the components
    missed: np.ndarray  # each column's variance beyond the components

    def blocks(self, part: Design) -> Iterator[np.ndarray]:
        """The table's rows in a part of the design that has all its levels."""
        return _standardised(part, self.levels, self.mean, self.units)

    @cached_property
    def covariance(self) -> LowRank:
        """In the levels' own units."""
        return LowRank(self.axes * self.units, self.variances, self.missed * self.units**2)


class Tables(dict[tuple[int, ...], Coarse]):
    """A design, and the table of each tuple of its levels, built when it is first asked for."""

    def __init__(self, design: Design) -> None:
        self.design = design

    def __missing__(self, levels: tuple[int, ...]) -> Coarse:
        return self.setdefault(levels, _table(self.design, levels))

    def kurtosis(self, level: int, components: int) -> float:
        """Mardia's kurtosis in a level's leading components, over the Gaussian's."""
        table = self[level,]
        whitener = table.axes[:components].T / np.sqrt(table.variances[:components])
        total = 0.0
        for block in table.blocks(self.design):
            total += np.sum(np.sum((block @ whitener) ** 2, axis=1) ** 2)
        k = max(whitener.shape[1], 1)
        return max(float(total) / table.size / (k * (k + 2)), 1.0)


def _table(design: Design, levels: tuple[int, ...]) -> Coarse:
    shared = design.having(*levels)
    widths = np.array([design.layouts[level].width for level in levels])
    mean, deviations = np.hstack([shared.spread(level) for level in levels])
    weights = np.repeat(np.sqrt(widths.min() / widths), widths)
    units, width = deviations / weights, widths.sum()

    count = width if max(width, design.d) <= SQUARE else COMPONENTS
    blocks = partial(_standardised, shared, levels, mean, units)
    squares, axes = principal_axes(blocks, (shared.size, width), count)
    variances = squares / (shared.size - 1)
    missed = np.maximum((deviations > 0) * weights**2 - variances @ axes**2, 0)
    starts = widths.cumsum() - widths
    return Coarse(levels, shared.size, starts, mean, weights, units, axes, variances, missed)


def _standardised(
    part: Design, levels: tuple[int, ...], mean: np.ndarray, units: np.ndarray
) -> Iterator[np.ndarray]:
    inverse = np.divide(1, units, out=np.zeros_like(units), where=units > 0)
    for block in part.blocks(*levels):
        centred = block - mean
        centred *= inverse
        yield centred
