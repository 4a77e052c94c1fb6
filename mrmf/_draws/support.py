"""The values that each output can take, as far as the runs show: its bounds, and whole numbers."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .._base.linalg import ROUNDING, TINY
from .._data import FEWEST_ROWS

_BY_CHANCE = 0.01  # an output has one sign if a Gaussian one would keep it less often than this
_ENOUGH = 200  # runs within a bound, which by themselves put the chance of a crossing at about 1%
_ACROSS = 0.1  # standard deviations: a line that ends further across zero does not just graze it
_WITHIN_REACH = 2.6  # standard deviations, which a Gaussian output passes in one run of 200


class Extremes(NamedTuple):
    """Of a coarse level's own version of each fine output: the least and the largest value."""

    overall: np.ndarray
    coupled: np.ndarray
    deviations: np.ndarray  # in the coupled runs; 0 if that level lacks the output


@dataclass(frozen=True, eq=False)
class Support:
    bounds: np.ndarray  # the lower and the upper ones, which may be infinite
    is_open: np.ndarray  # whether no run has reached a bound, as with a positive output
    is_guessed: np.ndarray  # whether only the fine runs speak for a bound that they never reach
    is_whole: np.ndarray

    def of_outputs(self, columns: np.ndarray) -> "Support":
        return Support(*(getattr(self, field.name)[..., columns] for field in fields(self)))


def find_support(rows: np.ndarray, coarse: Extremes, is_field: bool) -> Support:
    """The support that the fine runs show, and that the coarse runs do not contradict.

    A bound is a value at which several runs tie, or zero for an output of one sign, or 1 or 100 for
    a fraction or a percentage. A flag has the bounds 0 and 1. The cells of a field have one unit,
    so they are fractions all together or not at all.
    """
    n, d = rows.shape
    bounds, is_guessed = np.full((2, d), [[-np.inf], [np.inf]]), np.zeros((2, d), bool)
    for side, sign in enumerate((1, -1)):
        has_sign, is_borne_out = _keeps_its_sign(rows, coarse, side, sign)
        bounds[side, has_sign] = 0
        is_guessed[side] = has_sign & ~is_borne_out
    for whole in (100, 1):
        if is_field and rows.max() > whole:
            break
        is_share, is_borne_out = _is_a_share(rows, coarse, whole)
        bounds[1, is_share] = whole
        is_guessed[1, is_share] = ~is_borne_out[is_share]

    edges = np.array([rows.min(axis=0), rows.max(axis=0)])
    has_zeros = (np.sum(rows == 0, axis=0) >= FEWEST_ROWS) & rows.any(axis=0)
    is_tied = piles_up(rows) | (edges == 0) & has_zeros
    is_whole = (rows == rows.round()).all(axis=0)
    is_binary = is_whole & (edges[0] == 0) & (edges[1] == 1)
    is_tied[:, is_binary] = True
    # A count may just happen to stay low. The coarse runs then count about as little on these
    # inputs, and more on others.
    counts_alike = np.isin(coarse.coupled[1] - edges[1], (-1, 0, 1, 2))
    is_count = is_whole & counts_alike & (coarse.overall[1] > edges[1])
    is_tied[1, is_count], bounds[1, is_count] = False, np.inf

    bounds[is_tied] = edges[is_tied]
    is_open = np.isfinite(bounds).any(axis=0) & (edges != bounds).all(axis=0) & ~is_whole
    return Support(bounds, is_open, (is_guessed & ~is_tied).any(axis=0) & (n < _ENOUGH), is_whole)


def piles_up(rows: np.ndarray) -> np.ndarray:
    """Whether several runs tie at each output's least value, and at its largest. Any rounded output
    has some ties, so no value in between may be commoner."""
    ties = np.array([np.sum(rows == edge, axis=0) for edge in (rows.min(axis=0), rows.max(axis=0))])
    is_pile = (ties >= FEWEST_ROWS) & (ties < len(rows))
    for column in np.flatnonzero(is_pile.any(axis=0)):
        counts = np.unique(rows[:, column], return_counts=True)[1]
        is_pile[:, column] &= ties[:, column] >= counts[1:-1].max(initial=0)
    return is_pile


def _keeps_its_sign(
    rows: np.ndarray, coarse: Extremes, side: int, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each output has this sign, and whether the coarse runs bear that out. If they say
    nothing, it is guessed where a Gaussian output would hardly have kept its sign."""
    deviations, sizes = rows.std(axis=0), np.abs(rows.mean(axis=0))
    log_chance = len(rows) * log_ndtr(sizes / (deviations + ROUNDING * sizes + TINY))
    is_matched = coarse.deviations > 0
    slopes = deviations / np.where(is_matched, coarse.deviations, np.inf)

    edge = np.min(sign * rows, axis=0)
    overall, coupled = sign * coarse.overall[side], sign * coarse.coupled[side]
    reached = edge + slopes * (overall - coupled)  # along a line, by the farthest coarse run
    is_borne_out = is_matched & (overall >= 0) & (reached > -_ACROSS * deviations)
    is_denied = is_matched & (overall < 0) & (coupled >= 0)
    is_likely = (log_chance < np.log(_BY_CHANCE)) & ~is_denied
    return (edge >= 0) & (is_borne_out | is_likely), is_borne_out


def _is_a_share(rows: np.ndarray, coarse: Extremes, whole: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each output lies between 0 and this `whole`, and whether the coarse runs bear that
    out by coming close and never passing it. If they say nothing, only a fraction is guessed."""
    deviations, largest = rows.std(axis=0), coarse.overall[1]
    is_matched = coarse.deviations > 0
    is_borne_out = is_matched & (whole - deviations < largest) & (largest <= whole * (1 + ROUNDING))
    is_denied = is_matched & (largest > whole) & (coarse.coupled[1] <= whole)
    is_likely = (whole == 1) & (rows.mean(axis=0) + _WITHIN_REACH * deviations > 1) & ~is_denied
    is_within = (rows.min(axis=0) >= 0) & (rows.max(axis=0) <= whole)
    return is_within & (is_borne_out | is_likely), is_borne_out
