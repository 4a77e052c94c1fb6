"""Geometric mean metric learning for two classes, the paper's downstream task."""

import numpy as np
from numpy.typing import ArrayLike

from . import spd
from ._base import checks
from ._base.labels import in_one_order, with_columns
from ._base.linalg import factor_pair

__all__ = ["geometric_mean_metric", "mean_relative_error"]


def geometric_mean_metric(means: ArrayLike, covariances: ArrayLike, t: float = 0.1) -> np.ndarray:
    r"""The metric matrix of Zadeh, Hosseini and Sra, from two classes' moments.

    $A = T^{-1/2} (T^{1/2} D T^{1/2})^t T^{-1/2}$, with similarity $T = \Gamma_0 + \Gamma_1$ and
    dissimilarity $D = T + (m_0 - m_1)(m_0 - m_1)^T$.

    Parameters
    ----------
    means : pair of array_like, shape (d,)
    covariances : pair of array_like, shape (d, d)
        Positive definite.
    t : float, default 0.1
        From 0 to 1: the position on the geodesic from $T^{-1}$ to $D$.

    Returns
    -------
    ndarray, shape (d, d)

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", section 6.2.

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> means, covariances = [[0, 0], [3**0.5, 0]], [np.eye(2) / 2] * 2
    >>> mrmf.metric_learning.geometric_mean_metric(means, covariances, t=0.5)
    array([[2., 0.],
           [0., 1.]])
    """
    given, names = in_one_order({"covariances": covariances})
    stack = checks.positive_definite(given["covariances"], "covariances", ndim=3)
    centres = checks.real_array(with_columns(means, names, "means"), "means")
    if len(stack) != 2 or centres.shape != stack.shape[:2]:
        raise ValueError(
            f"means and covariances must describe two classes, with shapes (2, d) and (2, d, d), "
            f"not {centres.shape} and {stack.shape}."
        )
    similarity, gap = stack.sum(axis=0), centres[0] - centres[1]
    whitener = factor_pair(similarity)[1]
    return spd.geodesic(
        whitener.T @ whitener, similarity + np.outer(gap, gap), checks.number(t, "t", 0, 1)
    )


def mean_relative_error(estimate: ArrayLike, truth: ArrayLike, points: ArrayLike) -> float:
    r"""How far the norm of an estimated metric is from the true one, on average.

    The mean over $y$ of $|\lVert y \rVert_{\hat A} - \lVert y \rVert_A| / \lVert y \rVert_A$, where
    $\lVert y \rVert_A^2 = y^T A y$.

    Parameters
    ----------
    estimate, truth : array_like, shape (d, d)
        Positive definite metric matrices.
    points : array_like, shape (count, d)
        Test points, none of them zero.

    Returns
    -------
    float

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", section 6.2.

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> mrmf.metric_learning.mean_relative_error(4 * np.eye(2), np.eye(2), [[1, 0], [0, 2]])
    1.0
    """
    given, names = in_one_order({"truth": truth, "estimate": estimate})
    exact = checks.positive_definite(given["truth"], "truth", ndim=2)
    estimated = checks.positive_definite(given["estimate"], "estimate", ndim=2, d=len(exact))
    rows = checks.real_array(with_columns(points, names, "points"), "points")
    if rows.ndim != 2 or rows.shape[1] != len(exact) or not len(rows) or not rows.any(axis=1).all():
        raise ValueError(
            f"points must have shape (count, {len(exact)}) and no zero row; its shape is "
            f"{rows.shape}."
        )
    estimated_norms, true_norms = (
        np.linalg.norm(rows @ np.linalg.cholesky(a), axis=1) for a in (estimated, exact)
    )
    return float(np.mean(np.abs(estimated_norms / true_norms - 1)))
