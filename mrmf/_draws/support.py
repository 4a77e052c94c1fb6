"""The values that each output can take, as far as the runs show: its bounds, and whole numbers."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .._base.linalg import ROUNDING, TINY
from .._data import FEWEST_ROWS

_BY_CHANCE = 0.01  # an output has one sign if a Gaussian one would keep it less often than this
_ENOUGH = 200  # runs of one sign, which by themselves put the other's chance at about 1% or less
_ACROSS = 0.1  # standard deviations: a line that ends further across zero does not just graze it
# Confining and rescaling alternate until the moments are right to this share of the standard
# deviation. Each round cuts their error by about a third, or more.
_CLOSE, _ROUNDS = 0.01, 30


class Extremes(NamedTuple):
    """Of a coarse level's own version of each fine output: the least and the largest value."""

    overall: np.ndarray
    coupled: np.ndarray
    deviations: np.ndarray  # in the coupled runs; 0 if that level lacks the output


@dataclass(frozen=True, eq=False)
class Support:
    bounds: np.ndarray  # the lower and the upper ones, which may be infinite
    is_open: np.ndarray  # whether no run has reached its bound, as with a positive output
    is_guessed: np.ndarray  # whether only the sign of the fine runs speaks for that bound
    is_whole: np.ndarray

    def of_outputs(self, columns: np.ndarray) -> "Support":
        return Support(*(getattr(self, field.name)[..., columns] for field in fields(self)))

    def confined(self, runs: np.ndarray, margins: np.ndarray | float = 0.0) -> np.ndarray:
        """Runs pile up at a bound that they can reach. An open one, which is at zero, they only
        approach: within its margin, their distance from it falls off as a hyperbola."""
        inside = np.clip(runs, *self.bounds)
        if np.any(margins):
            signed = np.where(self.bounds[0] == 0, 1, -1) * (margins + TINY)
            with np.errstate(over="ignore"):
                ratios = runs / signed
            eased = signed / (2 - np.minimum(ratios, 1))
            inside = np.where((ratios < 1) & (margins > 0), eased, inside)
        return np.where(self.is_whole, inside.round(), inside)

    def with_moments(self, runs: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """Confined, after each column is shifted and scaled so that it then has these moments."""
        # Bounds cap a variance and whole numbers prop it up, so a flag's follows from its mean.
        below, above = np.maximum([mean - self.bounds[0], self.bounds[1] - mean], TINY)
        std = np.minimum(std, np.sqrt(below) * np.sqrt(above))
        std = np.maximum(std, self.is_whole * np.sqrt(mean % 1 * (1 - mean % 1)))

        # A margin is as wide as the runs cross its bound, so that a few crossings change little.
        depths = np.abs(runs - np.clip(runs, *self.bounds))
        crossings = np.maximum(np.count_nonzero(depths, axis=0), 1)
        margins = self.is_open * depths.sum(axis=0) / crossings
        runs, off = runs.copy(), np.flatnonzero(depths.any(axis=0) | self.is_whole)
        for _ in range(_ROUNDS):
            confined = self.of_outputs(off).confined(runs[:, off], margins[off])
            centre = confined.mean(axis=0)
            found = np.maximum(confined.std(axis=0), std[off] / 2 + TINY)
            runs[:, off] = mean[off] + (runs[:, off] - centre) * (std[off] / found)
            off = off[np.abs(centre - mean[off]) + np.abs(found - std[off]) > _CLOSE * std[off]]
            if not len(off):
                break
        return self.confined(runs, margins)


def find_support(rows: np.ndarray, coarse: Extremes) -> Support:
    """From the fine runs. Several that tie at an extreme show a bound, if that is zero or their
    commonest value. Runs of one sign show a bound at zero, if the coarse runs bear that out. If
    those say nothing, it is guessed where a Gaussian output would hardly keep its sign."""
    (n, d), deviations = rows.shape, rows.std(axis=0)
    sizes = np.abs(rows.mean(axis=0))
    against_odds = n * log_ndtr(sizes / (deviations + ROUNDING * sizes + TINY)) < np.log(_BY_CHANCE)
    is_matched = coarse.deviations > 0
    slopes = deviations / np.where(is_matched, coarse.deviations, np.inf)
    bounds, is_open, is_guessed = np.full((2, d), [[-np.inf], [np.inf]]), *np.zeros((2, d), bool)

    for side, sign in enumerate((1, -1)):  # an upper bound is a lower one of the negative
        edge = np.min(sign * rows, axis=0)
        overall, coupled = sign * coarse.overall[side], sign * coarse.coupled[side]
        reached = edge + slopes * (overall - coupled)  # along a line, by the farthest coarse run
        is_borne_out = is_matched & (overall >= 0) & (reached > -_ACROSS * deviations)
        is_denied = is_matched & (overall < 0) & (coupled >= 0)
        has_sign = (edge >= 0) & (is_borne_out | against_odds & ~is_denied)

        ties = np.sum(sign * rows == edge, axis=0)
        is_tied = (ties >= FEWEST_ROWS) & (ties < n)
        for column in np.flatnonzero(is_tied & (edge != 0)):
            is_tied[column] = (
                ties[column] == np.unique(rows[:, column], return_counts=True)[1].max()
            )
        bounds[side, has_sign] = 0
        bounds[side, is_tied] = sign * edge[is_tied]
        is_open |= has_sign & ~is_tied & (edge > 0)
        is_guessed |= has_sign & ~is_tied & ~is_borne_out

    is_whole = (rows == rows.round()).all(axis=0)
    is_flag = is_whole & (rows.min(axis=0) == 0) & (rows.max(axis=0) == 1)
    bounds[:, is_flag] = [[0], [1]]
    is_open &= ~is_whole & np.isinf(bounds).any(axis=0)  # runs must still pile up at a second bound
    return Support(bounds, is_open, is_guessed & ~is_flag & (n < _ENOUGH), is_whole)
