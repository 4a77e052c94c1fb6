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
    """Kish's effective sample size, but no more than the random rows that these stand for."""
    return float(min(weights.sum() ** 2 / (weights @ weights), weights.sum()))


def weighted_mean(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights @ rows / weights.sum()


def root_weights(weights: np.ndarray) -> np.ndarray:
    """A column of factors for centred rows, after which the formulas for a random sample hold."""
    return np.sqrt(weights / weights.mean())[:, None]


def lengths(design: Design, level: int) -> np.ndarray:
    """Of the level's runs, with each output centred and divided by its standard deviation."""

    def blocks() -> Iterator[np.ndarray]:
        return (np.clip(block, -_LARGEST, _LARGEST) for block in design.blocks(level))

    count = design.having(level).size
    mean = sum(block.sum(axis=0) for block in blocks()) / count
    variances = sum(np.sum((block - mean) ** 2, axis=0) for block in blocks()) / count
    scale = np.sqrt(variances) + design.layouts[level].rounding * np.abs(mean) + TINY
    return np.concatenate([np.linalg.norm((block - mean) / scale, axis=1) for block in blocks()])


def weighed(design: Design) -> Design:
    """By the coarse level in which the choice shows most. A run that has no partner there could not
    have been chosen by it, and keeps the weight 1. Random runs need no weights."""
    if design.fine_weights is None:
        return design
    options, coarse_lengths = [], {}
    for level in design.levels[1:]:
        weights, coupled = np.ones(len(design.fine_weights)), design.having(0, level)
        if coupled.size:
            every = coarse_lengths[level] = lengths(design, level)
            chosen = every[design.has_partner(level, 0)]
            shares = _shares(chosen, every)
            if _shows_in(coupled.rows(0), chosen, shares):
                weights[coupled.table_rows(0)] = shares
        options.append(weights)
    weights = min(options, key=effective_count)
    return replace(design, fine_weights=weights, coarse_lengths=coarse_lengths)


def _shows_in(fine: np.ndarray, coarse_lengths: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the two levels' squared lengths correlate, by Akaike's test. If they do not, the
    choice has left the fine rows a random sample, and weights would only add noise."""
    fine = np.clip(fine, -_LARGEST, _LARGEST)
    fine = (fine - weighted_mean(fine, weights)) ** 2
    squares = np.sum(fine / (fine.mean(axis=0) + TINY), axis=1), coarse_lengths**2
    ours, theirs = ((own - own.mean()) / (own.std() + TINY) for own in squares)
    return bool((len(fine) - 1) * np.mean(ours * theirs) ** 2 > 2)


def _shares(chosen: np.ndarray, every: np.ndarray) -> np.ndarray:
    """How many of `every` length fall to each `chosen` one, over the mean of that number."""
    n, order = len(chosen), np.argsort(chosen)
    chosen = chosen[order]
    nearest = chosen[np.searchsorted((chosen[:-1] + chosen[1:]) / 2, every)]
    radius = _WINDOW * np.abs(nearest - every) + ROUNDING * every
    first = np.searchsorted(chosen, every - radius)
    end = np.searchsorted(chosen, every + radius, "right")

    # Each run's share is added at the first of its window, and taken off again at the end.
    share = 1 / (end - first)
    steps = np.bincount(first, share, n + 1) - np.bincount(end, share, n + 1)
    return np.cumsum(steps)[np.argsort(order)] * n / len(every)
