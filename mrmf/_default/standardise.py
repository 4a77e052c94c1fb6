"""Step 1. Put one level's outputs on a common scale, and match them with those of other levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.factored import SQUARE, Factored
from .._base.linalg import ROUNDING
from .._data import FEWEST_ROWS
from .coarse import Tables
from .settings import Settings

Group = tuple[int, ...]  # the levels that were run on an input
Rows = Mapping[Group, np.ndarray]

_ALWAYS_NARROW = 20  # so few outputs are regressed whole, even with fewer runs than that
# An output is near-constant in these runs if its matched output varies this many times more in all
# of its own. Sampling error alone hardly ever gives such a factor.
_NEAR_CONSTANT = 4
_UNRELATED = 1e50  # outputs whose spreads differ by more are no match, and their ratios overflow


@dataclass(frozen=True)
class Standardised:
    """The `rows` are those of the level's varying `columns`, less `centre`, over `scale`."""

    rows: Rows
    centre: np.ndarray  # of all the outputs
    columns: np.ndarray
    scale: np.ndarray
    # For each level that may predict this one, its column that is the same output, or -1.
    matches: Mapping[int, np.ndarray]
    narrow: bool  # whether there are so few outputs that the regression can take them all

    def in_outputs(self, covariance: Factored) -> Factored:
        """A covariance of the standardised rows, in all the outputs and their own units."""
        positions, scale = np.zeros(len(self.centre), int), np.zeros(len(self.centre))
        positions[self.columns], scale[self.columns] = np.arange(len(self.columns)), self.scale
        return covariance.take(positions, scale)


def standardise(
    tables: Tables, level: int, predictors: Sequence[int], settings: Settings
) -> Standardised:
    design = tables.design
    centre, deviations = design.spread(level)
    columns = np.flatnonzero(deviations)
    scale = deviations[columns]
    matches = {i: _matches(tables, level, i, columns, scale) for i in predictors}
    if settings.rescale_near_constant:
        scale = scale * _understatement(tables, level, matches, scale)

    rows = {}
    for group in design.having(level).patterns():
        centred = design.exactly(*group).rows(level) - centre
        rows[group] = centred[:, columns] / scale
    narrow = len(centre) <= min(max(design.sizes[level] - 1, _ALWAYS_NARROW), SQUARE)
    return Standardised(rows, centre, columns, scale, matches, narrow)


def _matches(
    tables: Tables, level: int, predictor: int, columns: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    matches = tables.design.matches(predictor, of=level)[columns]
    if (matches >= 0).any():
        theirs = tables[predictor,].units[matches]
        too_large = theirs / _UNRELATED > deviations
        too_small = (theirs > 0) & (theirs < deviations / _UNRELATED)
        matches[too_large | too_small] = -1
    return matches


def _understatement(
    tables: Tables, level: int, matches: Mapping[int, np.ndarray], deviations: np.ndarray
) -> np.ndarray:
    """How much more each output varies than these few runs show, if a matched output says so.

    Without this factor, an output that happened to be near-constant would dominate every
    prediction. It is capped where the output's standardised variance would be rounding error.
    """
    factor = np.ones(len(deviations))
    for predictor, columns in matches.items():
        coupled = tables.design.having(level, predictor)
        if (columns >= 0).any() and coupled.size >= FEWEST_ROWS:
            seen = np.maximum(coupled.spread(predictor)[1][columns], deviations)
            overall = np.where(columns >= 0, tables[predictor,].units[columns], 0)
            factor = np.maximum(factor, overall / seen)
    return np.clip(factor / _NEAR_CONSTANT, 1, ROUNDING**-0.5)
