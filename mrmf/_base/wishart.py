"""What Gaussian theory says of a sample covariance."""

import numpy as np
from scipy.special import digamma, gammaincc, polygamma


def bias(dof: float, d: int) -> float:
    """The bias b of a sample covariance's logarithm: E log(Sigma^-1/2 S Sigma^-1/2) = b I.

    By Bartlett's decomposition, the determinant of dof Sigma^-1 S is a product of chi-squared
    numbers with dof, dof - 1, ... degrees of freedom, and d b is the mean of log |Sigma^-1 S|. It
    needs dof > d - 1.
    """
    return float(np.log(2 / dof) + digamma((dof - np.arange(d)) / 2).sum() / d)


def mean_square(dof: float, d: int) -> float:
    """The mean squared intrinsic error of a sample covariance, once its `bias` b is removed.

    That is the mean of dist^2(S exp(-b), Sigma). The formula is exact for d = 1, and within 10% for
    dof > d.
    """
    return float((d + 1) / 2 * polygamma(1, (dof - np.arange(d)) / 2).sum())


def continued_mean_square(runs: float, d: int) -> float:
    """The `mean_square` of this many runs, continued as 1 / n to where there is no inverse."""
    least = d + 2
    return mean_square(max(runs, least) - 1, d) * max(least / runs, 1)


def chance_of_difference(a: np.ndarray, dof_a: int, b: np.ndarray, dof_b: int) -> float:
    """The p-value of Box's test that two independent sample covariances have one truth.

    With P their pooled matrix, the statistic is M = dof log|P| - dof_a log|a| - dof_b log|b|. Its
    usual chi-squared law fails with few runs. But a log determinant is a sum of the logarithms of
    chi-squared numbers, and M is independent of P, so the cumulants of M are known exactly. A gamma
    law is fitted to the first three.
    """
    dofs, d = np.array([dof_a + dof_b, dof_a, dof_b]), len(a)
    pooled = (dof_a * a + dof_b * b) / dofs[0]
    signed = dofs * [1.0, -1, -1]
    statistic = signed @ np.linalg.slogdet(np.array([pooled, a, b]))[1]

    halves = (dofs[:, None] - np.arange(d)) / 2
    mean = signed @ [d * bias(dof, d) for dof in dofs]
    variance = -(signed * dofs) @ polygamma(1, halves).sum(axis=1)
    third = (signed * dofs * dofs) @ polygamma(2, halves).sum(axis=1)
    scale = third / (2 * variance)
    shape = variance / scale**2
    return float(gammaincc(shape, max(shape + (statistic - mean) / scale, 0)))
