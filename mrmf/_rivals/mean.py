"""The multifidelity mean that goes with the rival and the calibrated covariances."""

import numpy as np

from .._data import Design
from .geometries import best_linear_unbiased


def multifidelity_mean(design: Design) -> np.ndarray:
    """The fine mean by multifidelity Monte Carlo: each output's best linear unbiased estimate."""
    centres = np.array([design.spread(level)[0] for level in design.levels])
    mean = centres[0].copy()
    for group, weights in _weights(design).items():
        part = design.exactly(*group)
        for level, weight in zip(group, weights, strict=True):
            total = sum(block.sum(axis=0) for block in part.blocks(level))
            mean += weight * (total / part.size - centres[level])
    return mean


def mean_error_root(design: Design) -> np.ndarray:
    """A matrix R for which R'R is the covariance of the error of `multifidelity_mean`."""
    roots = []
    for group, weights in _weights(design).items():
        part = design.exactly(*group)
        terms = np.sum([w * part.rows(level) for level, w in zip(group, weights, strict=True)], 0)
        root = np.linalg.qr(terms - terms.mean(axis=0), mode="r")
        roots.append(root / np.sqrt(part.size * (part.size - 1)))
    return np.vstack(roots)


def _weights(design: Design) -> dict[tuple[int, ...], np.ndarray]:
    """For each group, the weight of each level's mean in each output."""
    deviations = np.array([design.spread(level)[1] for level in design.levels])
    scales, patterns = np.where(deviations > 0, deviations, 1), design.patterns()
    noises = [_noise(design, group, scales[list(group)]) / n for group, n in patterns.items()]
    # The estimator is linear, so the identity yields the weight of each datum.
    ends = np.cumsum([len(group) for group in patterns])
    units = np.split(np.tile(np.eye(ends[-1]), (design.d, 1, 1)), ends[:-1], axis=1)
    weights = np.split(best_linear_unbiased(list(patterns), units, noises)[:, 0].T, ends[:-1])
    return {g: w * deviations[0] / scales[list(g)] for g, w in zip(patterns, weights, strict=True)}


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
