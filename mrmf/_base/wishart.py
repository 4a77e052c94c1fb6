"""What Gaussian theory says of a sample covariance."""

import numpy as np
from scipy.special import digamma, polygamma


def bias(dof: float, d: int) -> float:
    """b, where the mean of log(Sigma^-1/2 S Sigma^-1/2) is b I. It needs dof > d - 1."""
    return float(np.log(2 / dof) + digamma((dof - np.arange(d)) / 2).sum() / d)


def mean_square(dof: float, d: int) -> float:
    """About the mean of dist^2(S exp(-b), Sigma): exact for d = 1, within 10% for dof > d."""
    return float((d + 1) / 2 * polygamma(1, (dof - np.arange(d)) / 2).sum())


def continued_mean_square(runs: float, d: int) -> float:
    """`mean_square` for this many runs, continued as 1 / n to where there is no inverse."""
    least = d + 2
    return mean_square(max(runs, least) - 1, d) * max(least / runs, 1)
