"""Weigh fine runs that were chosen, and not drawn, by the coarse runs that each stands for.

A surrogate corrects for the choice wherever it predicts well. What it leaves tends to grow with a
run's distance from the mean, so the weights restore the distribution of that one number. They need
only the chosen rows, and not the rule that chose them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ._base.linalg import ROUNDING, TINY
from ._data import Design

# A coarse run is shared among the fine runs within this many times the distance of the nearest. So
# one run never stands alone for many that are far from it.
_WINDOW = 2
_LARGEST = 1e140  # the screen needs weights too, so the square of a diverged run must be finite


def effective_count(weights: np.ndarray) -> float:
    """The number of random rows that rows of these weights are worth.

    It is Kish's (sum w)^2 / sum w^2, but no more than the sum w of the rows that these stand for.
    """
    return float(min(weights.sum() ** 2 / (weights @ weights), weights.sum()))


def weighted_mean(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of the rows, with one weight for each."""
    return weights @ rows / weights.sum()


def root_weights(weights: np.ndarray) -> np.ndarray:
    """The column sqrt(w / mean w). Centred rows times it can be treated as a random sample."""
    return np.sqrt(weights / weights.mean())[:, None]


def lengths(design: Design, level: int) -> np.ndarray:
    """The distance of each of a level's runs from their mean, in standardised outputs."""

    def blocks() -> Iterator[np.ndarray]:
        return (np.clip(block, -_LARGEST, _LARGEST) for block in design.blocks(level))

    count = design.having(level).size
    mean = sum(block.sum(axis=0) for block in blocks()) / count
    variances = sum(np.sum((block - mean) ** 2, axis=0) for block in blocks()) / count
    scale = np.sqrt(variances) + design.layouts[level].rounding * np.abs(mean) + TINY
    return np.concatenate([np.linalg.norm((block - mean) / scale, axis=1) for block in blocks()])


def weighed(design: Design) -> Design:
    """The design with weights for its fine runs, if they were chosen. Random runs need none.

    The weights come from the coarse level in which the choice shows most, which is where they are
    least equal. A run that has no partner there could not have been chosen by it, and keeps the
    weight 1.
    """
    if design.fine_weights is None:
        return design
    weights_by_level, coarse_lengths = [], {}
    for level in design.levels[1:]:
        weights, coupled = np.ones(len(design.fine_weights)), design.having(0, level)
        if coupled.size:
            coarse_lengths[level] = lengths(design, level)
            chosen_lengths = coarse_lengths[level][design.has_partner(level, 0)]
            shares = _shares(chosen_lengths, coarse_lengths[level])
            if _shows_in(coupled.rows(0), chosen_lengths, shares):
                weights[coupled.table_rows(0)] = shares
        weights_by_level.append(weights)
    weights = min(weights_by_level, key=effective_count)
    return replace(design, fine_weights=weights, coarse_lengths=coarse_lengths)


def _shows_in(fine: np.ndarray, coarse_lengths: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the choice of the coarse runs shows in their fine partners.

    It does if the two levels' squared lengths have a correlation r with (n - 1) r^2 > 2, which is
    Akaike's test. If not, the fine rows are as good as random, and weights would only add noise.
    """
    fine = np.clip(fine, -_LARGEST, _LARGEST)
    squares = (fine - weighted_mean(fine, weights)) ** 2
    fine_squared_lengths = np.sum(squares / (squares.mean(axis=0) + TINY), axis=1)
    correlation = np.mean(_z_scores(fine_squared_lengths) * _z_scores(coarse_lengths**2))
    return bool((len(fine) - 1) * correlation**2 > 2)


def _z_scores(values: np.ndarray) -> np.ndarray:
    """The values, centred and divided by their standard deviation."""
    return (values - values.mean()) / (values.std() + TINY)


def _shares(chosen: np.ndarray, all_lengths: np.ndarray) -> np.ndarray:
    """The weight of each `chosen` length, in proportion to how many of `all_lengths` fall to it.

    Each length is shared equally among the chosen ones within a window around it. The weights have
    the mean 1.
    """
    n, order = len(chosen), np.argsort(chosen)
    chosen = chosen[order]
    nearest = chosen[np.searchsorted((chosen[:-1] + chosen[1:]) / 2, all_lengths)]
    radius = _WINDOW * np.abs(nearest - all_lengths) + ROUNDING * all_lengths
    first = np.searchsorted(chosen, all_lengths - radius)
    end = np.searchsorted(chosen, all_lengths + radius, "right")

    # Each run's share is added at the first of its window, and taken off again at the end.
    share = 1 / (end - first)
    steps = np.bincount(first, share, n + 1) - np.bincount(end, share, n + 1)
    return np.cumsum(steps)[np.argsort(order)] * n / len(all_lengths)
