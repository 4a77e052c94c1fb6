"""Coarse levels side by side, as the columns of one table, and its principal components."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from .._base.factored import COMPONENTS, SQUARE, Factored, principal_axes
from .._data import Design

_KURTOSIS_ROWS = 5000


class Coarse:
    """Columns are standardised, then weighted so that a wide level does not drown a narrow one."""

    def __init__(self, design: Design, levels: tuple[int, ...]) -> None:
        self.levels, self._shared = levels, design.having(*levels)
        self.size = self._shared.size
        widths = np.array([design.layouts[level].width for level in levels])
        self.starts = widths.cumsum() - widths
        self.mean, deviations = np.hstack([self._shared.spread(level) for level in levels])
        self.weights = np.repeat(np.sqrt(widths.min() / widths), widths)
        self.units = deviations / self.weights  # a column is its entry in the table times this
        self._inverse = np.divide(
            1, self.units, out=np.zeros_like(self.units), where=deviations > 0
        )

        width = widths.sum()
        count = width if max(width, design.d) <= SQUARE else COMPONENTS
        blocks = partial(self.blocks, self._shared)
        squares, self.axes = principal_axes(blocks, (self.size, width), count)
        self.variances = squares / (self.size - 1)
        missed = (deviations * self._inverse) ** 2 - self.variances @ self.axes**2
        self.missed = np.maximum(missed, 0)

    def blocks(self, part: Design) -> Iterator[np.ndarray]:
        """The table's rows in a part of the design that has all its levels."""
        for block in part.blocks(*self.levels):
            centred = block - self.mean
            centred *= self._inverse
            yield centred

    def kurtosis(self, components: int) -> float:
        """Mardia's kurtosis in the leading components of the first rows, over the Gaussian's."""
        whitener = self.axes[:components].T / np.sqrt(self.variances[:components])
        squares: list[float] = []
        for block in self.blocks(self._shared):
            squares += np.sum((block @ whitener) ** 2, axis=1).tolist()
            if len(squares) >= _KURTOSIS_ROWS:
                break
        k = max(whitener.shape[1], 1)
        return max(float(np.mean(np.square(squares))) / (k * (k + 2)), 1.0)

    @cached_property
    def covariance(self) -> Factored:
        """In the levels' own units."""
        return Factored(self.axes * self.units, self.variances, self.missed * self.units**2)


class Tables(dict[tuple[int, ...], Coarse]):
    """The table of each tuple of levels, built when it is first asked for."""

    def __init__(self, design: Design) -> None:
        self._design = design

    def __missing__(self, levels: tuple[int, ...]) -> Coarse:
        return self.setdefault(levels, Coarse(self._design, levels))
