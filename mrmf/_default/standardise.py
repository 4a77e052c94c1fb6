"""Step 1. Put the outputs on a common scale.

The coarse levels that predict together stand side by side, as the columns of one table with its
principal components. The fine outputs are standardised, and matched with those of other levels.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._base.linalg import ROUNDING
from .._base.low_rank import COMPONENTS, SQUARE, LowRank, principal_axes
from .._data import FEWEST_ROWS, Design
from .._weighting import weighted_mean
from .matching import Match, find_match

Group = tuple[int, ...]  # the levels that were run on an input
RowsByGroup = Mapping[Group, np.ndarray]

_ALWAYS_NARROW = 20  # so few outputs are regressed whole, even with fewer runs than that
# An output is near-constant in these runs if its matched output varies this many times more in all
# of its own. Sampling error alone hardly ever gives such a factor.
_NEAR_CONSTANT = 4


@dataclass(frozen=True)
class Coarse:
    """The table of one or more coarse levels side by side, with its principal components.

    Its columns are standardised, then weighted so that a wide level does not drown a narrow one.
    """

    levels: tuple[int, ...]
    size: int  # the number of rows
    starts: np.ndarray  # the first column of each level
    mean: np.ndarray
    weights: np.ndarray  # the standard deviation of each column that varies
    units: np.ndarray  # an output is its column times this, which is 0 if it is constant
    axes: np.ndarray  # of the principal components, as rows
    variances: np.ndarray  # of the components
    missed: np.ndarray  # each column's variance beyond the components
    extremes: np.ndarray  # each output's least and largest value, in its own units

    def blocks(self, part: Design) -> Iterator[np.ndarray]:
        """Yield the table's rows in blocks, for a part of the design that has all its levels."""
        return _standardised(part, self.levels, self.mean, self.units)

    @cached_property
    def covariance(self) -> LowRank:
        """The table's sample covariance, in the levels' units."""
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
    """Build the table of these levels, from the inputs that have them all."""
    shared = design.having(*levels)
    widths = np.array([design.layouts[level].width for level in levels])
    summaries = np.hstack([shared.summary(level) for level in levels])
    (mean, deviations), extremes = summaries[:2], summaries[2:]
    weights = np.repeat(np.sqrt(widths.min() / widths), widths)
    units, width = deviations / weights, widths.sum()

    count = width if max(width, design.d) <= SQUARE else COMPONENTS
    blocks = partial(_standardised, shared, levels, mean, units)
    squares, axes = principal_axes(blocks, (shared.size, width), count)
    variances = squares / (shared.size - 1)
    missed = np.maximum((deviations > 0) * weights**2 - variances @ axes**2, 0)
    starts = widths.cumsum() - widths
    return Coarse(
        levels, shared.size, starts, mean, weights, units, axes, variances, missed, extremes
    )


def _standardised(
    part: Design, levels: tuple[int, ...], mean: np.ndarray, units: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the levels' rows in blocks, less `mean` and over `units`, with 0 for a constant."""
    inverse = np.divide(1, units, out=np.zeros_like(units), where=units > 0)
    for block in part.blocks(*levels):
        centred = block - mean
        centred *= inverse
        yield centred


@dataclass(frozen=True)
class Standardised:
    """The standardised runs of the level that is estimated, and its matches in other levels.

    The `rows` are those of the level's varying `columns`, less `centre`, over `scale`.
    """

    rows: RowsByGroup
    centre: np.ndarray  # of all the outputs
    columns: np.ndarray
    scale: np.ndarray
    matches: Mapping[int, Match]  # for each level that may predict this one
    near_constant: bool  # whether some output varies far less here than its match does overall
    narrow: bool  # whether there are so few outputs that the regression can take them all

    def of_outputs(self, covariance: np.ndarray) -> np.ndarray:
        """Standardise a covariance of all the outputs, or its diagonal."""
        if covariance.ndim == 1:
            return covariance[self.columns] / self.scale**2
        return covariance[np.ix_(self.columns, self.columns)] / self.scale / self.scale[:, None]

    def in_outputs(self, covariance: LowRank) -> LowRank:
        """A covariance of the standardised rows, in all the outputs and their own units."""
        positions, scale = np.zeros(len(self.centre), int), np.zeros(len(self.centre))
        positions[self.columns], scale[self.columns] = np.arange(len(self.columns)), self.scale
        return covariance.take(positions, scale)


def standardise_level(tables: Tables, level: int, predictors: Sequence[int]) -> Standardised:
    """Standardise a level's runs, and match its outputs in each level of `predictors`."""
    design = tables.design
    centre, deviations = _spread(design, level)
    columns = np.flatnonzero(deviations)
    scale = deviations[columns]
    matches = {
        i: find_match(design.having(level, i), level, i, columns, scale, tables[i,].units)
        for i in predictors
    }
    scale = scale * _understatement(tables, level, matches, scale)
    near_constant = bool((scale > deviations[columns]).any())

    rows = {}
    for group in design.having(level).patterns():
        centred = design.exactly(*group).rows(level) - centre
        rows[group] = centred[:, columns] / scale
    narrow = len(centre) <= min(max(design.sizes[level] - 1, _ALWAYS_NARROW), SQUARE)
    return Standardised(rows, centre, columns, scale, matches, near_constant, narrow)


def _spread(design: Design, level: int) -> tuple[np.ndarray, np.ndarray]:
    """A level's mean and standard deviations, with the weights of its runs if they were chosen."""
    mean, deviations = design.spread(level)
    if level == 0 and design.is_chosen:
        rows, weights = design.rows(0) - mean, design.having(0).weights()
        shift = weighted_mean(rows, weights)
        variances = weighted_mean((rows - shift) ** 2, weights) * len(rows) / (len(rows) - 1)
        return mean + shift, np.sqrt(variances) * (deviations > 0)
    return mean, deviations


def _understatement(
    tables: Tables, level: int, matches: Mapping[int, Match], deviations: np.ndarray
) -> np.ndarray:
    """The factor on each output's scale, above 1 if its match varies far more in other runs.

    Without this factor, an output that happened to be near-constant would dominate every
    prediction. It is capped where the output's standardised variance would be rounding error.
    """
    factor = np.ones(len(deviations))
    for predictor, match in matches.items():
        coupled = tables.design.having(level, predictor)
        if match.matched.any() and coupled.size >= FEWEST_ROWS:
            coupled_deviations = np.maximum(
                coupled.spread(predictor)[1] @ abs(match.matrix), deviations
            )
            overall_deviations = tables[predictor,].units @ abs(match.matrix)
            factor = np.maximum(factor, overall_deviations / coupled_deviations)
    return np.clip(factor / _NEAR_CONSTANT, 1, ROUNDING**-0.5)
