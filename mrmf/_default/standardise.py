"""Step 1. Put one level's outputs on a common scale, and match them with those of other levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.linalg import ROUNDING
from .._base.low_rank import SQUARE, LowRank
from .._base.weights import weighted_mean
from .._data import FEWEST_ROWS, Design
from .coarse import Tables
from .matching import Match, find_match

Group = tuple[int, ...]  # the levels that were run on an input
Rows = Mapping[Group, np.ndarray]

_ALWAYS_NARROW = 20  # so few outputs are regressed whole, even with fewer runs than that
# An output is near-constant in these runs if its matched output varies this many times more in all
# of its own. Sampling error alone hardly ever gives such a factor.
_NEAR_CONSTANT = 4


@dataclass(frozen=True)
class Standardised:
    """The `rows` are those of the level's varying `columns`, less `centre`, over `scale`."""

    rows: Rows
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
    """The mean and the standard deviations, with the weights of chosen runs."""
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
    """How much more each output varies than these few runs show, if a matched output says so.

    Without this factor, an output that happened to be near-constant would dominate every
    prediction. It is capped where the output's standardised variance would be rounding error.
    """
    factor = np.ones(len(deviations))
    for predictor, match in matches.items():
        coupled = tables.design.having(level, predictor)
        if match.matched.any() and coupled.size >= FEWEST_ROWS:
            seen = np.maximum(coupled.spread(predictor)[1] @ match.matrix, deviations)
            overall = tables[predictor,].units @ match.matrix
            factor = np.maximum(factor, overall / seen)
    return np.clip(factor / _NEAR_CONSTANT, 1, ROUNDING**-0.5)
