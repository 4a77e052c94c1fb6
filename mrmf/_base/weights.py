"""Samples whose rows stand for unequal shares of a population. A random row has the weight 1."""

import numpy as np


def effective_count(weights: np.ndarray) -> float:
    """Kish's effective sample size, but no more than the random rows that these stand for."""
    return float(min(weights.sum() ** 2 / (weights @ weights), weights.sum()))


def weighted_mean(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights @ rows / weights.sum()


def root_weights(weights: np.ndarray) -> np.ndarray:
    """A column of factors for centred rows, after which the formulas for a random sample hold."""
    return np.sqrt(weights / weights.mean())[:, None]
