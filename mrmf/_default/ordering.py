"""Put the coupled runs in a standard order, so that the order given has no say.

Later steps take every k-th run for a fold, a half or a landmark. Sorted by their distance from the
mean, those are also spread evenly from the ordinary runs to the extreme ones.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._data import Design, Rows
from .strata import LARGEST_TABLE

_DECIMALS = 9  # keys that agree this far are tied: their last digits depend on the order given


def in_standard_order(design: Design) -> Design:
    """The design with one group for each set of levels, and its fine or coupled runs sorted.

    A coarse group too large to hold is left alone, since a file is slow to read out of order.
    """
    groups: list[Mapping[int, Rows]] = []
    for levels, count in sorted(design.patterns().items()):
        part = design.exactly(*levels)
        numbers = count * sum(design.layouts[level].width for level in levels)
        if 0 in levels or (len(levels) > 1 and numbers <= LARGEST_TABLE):
            keys = np.vstack([_keys(part, level) for level in levels])
            order = np.lexsort(keys[::-1])
            groups.append({level: part.joined(level).pick(order) for level in levels})
        else:
            groups += part.groups
    return replace(design, groups=tuple(groups))


def _keys(part: Design, level: int) -> np.ndarray:
    """Two keys to sort by: each run's mean square in standardised outputs, and for ties its mean.

    Neither depends on the outputs' units or order.
    """
    if part.size == 1:
        return np.zeros((2, 1))
    mean, deviations = part.spread(level)
    scale, keys = np.where(deviations > 0, deviations, np.inf), []
    for block in part.blocks(level):
        rows = (block - mean) / scale
        keys.append([np.einsum("ij,ij->i", rows, rows) / len(scale), rows.mean(axis=1)])
    return np.hstack(keys).round(_DECIMALS)
