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
    """The least and the largest values of a coarse level's version of each fine output."""

    overall: np.ndarray  # a row of the least values and one of the largest, in all the coarse runs
    coupled: np.ndarray  # the same, in the coupled runs
    deviations: np.ndarray  # standard ones, in the coupled runs; 0 if that level lacks the output


@dataclass(frozen=True, eq=False)
class Support:
    """The values that the outputs can take. Each array has one column for each output."""

    bounds: np.ndarray  # a row of the lower ones and a row of the upper, which may be infinite
    is_open: np.ndarray  # whether no run has reached a bound, as with a positive output
    is_guessed: np.ndarray  # whether only the fine runs speak for a bound that they never reach
    is_whole: np.ndarray  # whether every run is a whole number

    def of_outputs(self, columns: np.ndarray) -> "Support":
        """The support of these outputs alone."""
        return Support(*(getattr(self, field.name)[..., columns] for field in fields(self)))


def find_support(rows: np.ndarray, coarse: Extremes, is_field: bool) -> Support:
    """The support that the fine runs show, and that the coarse runs do not contradict.

    A bound is a value at which several runs tie, or zero for an output of one sign, or 1 or 100 for
    a fraction or a percentage. A flag has the bounds 0 and 1.
    """
    bounds, is_guessed = _natural_bounds(rows, coarse, is_field)
    edges = np.array([rows.min(axis=0), rows.max(axis=0)])
    is_whole = (rows == rows.round()).all(axis=0)

    has_zeros = (np.sum(rows == 0, axis=0) >= FEWEST_ROWS) & rows.any(axis=0)
    is_tied = piles_up(rows) | ((edges == 0) & has_zeros)
    is_flag = is_whole & (edges[0] == 0) & (edges[1] == 1)
    is_tied[:, is_flag] = True

    # A count may just happen to stay low. The coarse runs then count about as little on these
    # inputs, and more on others. Such a count has no upper bound.
    counts_alike = np.isin(coarse.coupled[1] - edges[1], (-1, 0, 1, 2))
    is_count = is_whole & counts_alike & (coarse.overall[1] > edges[1])
    is_tied[1, is_count] = False
    bounds[1, is_count] = np.inf

    bounds[is_tied] = edges[is_tied]
    is_open = np.isfinite(bounds).any(axis=0) & (edges != bounds).all(axis=0) & ~is_whole
    has_guessed_bound = (is_guessed & ~is_tied).any(axis=0) & (len(rows) < _ENOUGH)
    return Support(bounds, is_open, has_guessed_bound, is_whole)


def _natural_bounds(
    rows: np.ndarray, coarse: Extremes, is_field: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds at 0, 1 or 100 that the outputs keep to, and whether each is only a guess.

    Both arrays have a row for the lower bounds and one for the upper. The cells of a field have one
    unit, so they are fractions all together or not at all.
    """
    d = rows.shape[1]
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
    return bounds, is_guessed


def piles_up(rows: np.ndarray) -> np.ndarray:
    """Whether several runs tie at each output's least value, and at its largest, in two rows.

    Any rounded output has some ties, so they count only if no value in between is commoner.
    """
    ties = np.array([np.sum(rows == edge, axis=0) for edge in (rows.min(axis=0), rows.max(axis=0))])
    is_pile = (ties >= FEWEST_ROWS) & (ties < len(rows))
    for column in np.flatnonzero(is_pile.any(axis=0)):
        counts = np.unique(rows[:, column], return_counts=True)[1]
        is_pile[:, column] &= ties[:, column] >= counts[1:-1].max(initial=0)
    return is_pile


def _keeps_its_sign(
    rows: np.ndarray, coarse: Extremes, side: int, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each output has this sign, and whether the coarse runs bear that out.

    `side` is that of the bound at zero: 0 for the sign 1, and 1 for the sign -1. If the coarse runs
    say nothing, the sign is guessed where a Gaussian output would hardly have kept it.
    """
    # The values nearest to the bound, turned so that they are positive if they keep the sign.
    fine_edge = np.min(sign * rows, axis=0)
    overall_edge, coupled_edge = sign * coarse.overall[side], sign * coarse.coupled[side]

    # The coarse runs bear the sign out if they all keep it, and if the fine output would about keep
    # it too, when it follows them along a straight line to the farthest one.
    deviations, is_matched = rows.std(axis=0), coarse.deviations > 0
    slopes = deviations / np.where(is_matched, coarse.deviations, np.inf)
    reached = fine_edge + slopes * (overall_edge - coupled_edge)
    is_borne_out = is_matched & (overall_edge >= 0) & (reached > -_ACROSS * deviations)

    # They deny it if they keep it on the coupled inputs, but not on all the others.
    is_denied = is_matched & (overall_edge < 0) & (coupled_edge >= 0)

    # n Gaussian runs all have the sign of their mean with the chance Phi(|mean| / deviation)^n.
    sizes = np.abs(rows.mean(axis=0))
    log_chance = len(rows) * log_ndtr(sizes / (deviations + ROUNDING * sizes + TINY))
    is_likely = (log_chance < np.log(_BY_CHANCE)) & ~is_denied
    return (fine_edge >= 0) & (is_borne_out | is_likely), is_borne_out


def _is_a_share(rows: np.ndarray, coarse: Extremes, whole: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each output lies between 0 and `whole`, and whether the coarse runs bear that out.

    They do so by coming close to it and never passing it. If they say nothing, a fraction may be
    guessed, but not a percentage.
    """
    deviations, largest = rows.std(axis=0), coarse.overall[1]
    is_matched = coarse.deviations > 0
    is_borne_out = is_matched & (whole - deviations < largest) & (largest <= whole * (1 + ROUNDING))
    is_denied = is_matched & (largest > whole) & (coarse.coupled[1] <= whole)
    is_likely = (whole == 1) & (rows.mean(axis=0) + _WITHIN_REACH * deviations > 1) & ~is_denied
    is_within = (rows.min(axis=0) >= 0) & (rows.max(axis=0) <= whole)
    return is_within & (is_borne_out | is_likely), is_borne_out
