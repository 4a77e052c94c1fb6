"""The multifidelity mean that goes with the rival and the calibrated covariances."""

import numpy as np

from .._data import Design
from .geometries import best_linear_unbiased


def multifidelity_mean(design: Design) -> np.ndarray:
    """Multifidelity Monte Carlo for each output, as a best linear unbiased estimator."""
    means, deviations = np.stack([design.spread(level) for level in design.levels], axis=1)
    scales = np.where(deviations > 0, deviations, 1)
    patterns, data, noises = design.patterns(), [], []
    for group, size in patterns.items():
        levels, part = list(group), design.exactly(*group)
        totals = np.array([sum(block.sum(axis=0) for block in part.blocks(i)) for i in levels])
        data.append((totals / size - means[levels]) / scales[levels])
        noises.append(_noise(design, group, scales[levels]) / size)
    shifts = best_linear_unbiased(list(patterns), [g.T[..., None] for g in data], noises)
    return means[0] + deviations[0] * shifts[:, 0, 0]


def _noise(design: Design, group: tuple[int, ...], scales: np.ndarray) -> np.ndarray:
    """For each output, the covariance between the group's standardised levels.

    It comes from the rows that they share, so that the gains are regression slopes, and is scaled
    to give the most sampled level unit variance.
    """
    shared, identity = design.having(*group), np.eye(len(group))
    if len(group) == 1 or shared.size <= len(group):
        return np.tile(identity, (design.d, 1, 1))
    rows = np.array([shared.rows(level) for level in group])
    rows = (rows - rows.mean(axis=1, keepdims=True)) / scales[:, None]
    moments = np.einsum("anj,bnj->jab", rows, rows)
    variances = moments.diagonal(0, 1, 2)[:, :, None]
    anchor = variances[:, [np.argmax([design.sizes[level] for level in group])]]
    varies = variances.min(axis=1, keepdims=True) > 0
    return np.where(varies, moments / np.where(varies, anchor, 1), identity)
