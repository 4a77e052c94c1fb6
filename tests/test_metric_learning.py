import numpy as np
import pytest
from helpers import random_spd
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power as power

from mrmf.metric_learning import geometric_mean_metric, mean_relative_error


@pytest.mark.parametrize("t", [0.1, 0.5])
def test_metric_is_the_papers_formula(rng, t):
    means, covariances = rng.standard_normal((2, 4)), random_spd(rng, 4, 2)
    similar = covariances.sum(axis=0)
    dissimilar = similar + np.outer(means[0] - means[1], means[0] - means[1])
    root, inverse = power(similar, 0.5), power(similar, -0.5)
    assert_allclose(
        geometric_mean_metric(means, covariances, t),
        inverse @ power(root @ dissimilar @ root, t) @ inverse,
    )


def test_mean_relative_error(rng):
    metric, points = random_spd(rng, 3), rng.standard_normal((20, 3))
    assert mean_relative_error(1.21 * metric, metric, points) == pytest.approx(0.1)
    assert mean_relative_error(np.diag([4, 0.25]), np.eye(2), np.eye(2)) == pytest.approx(0.75)


def test_bad_input():
    with pytest.raises(ValueError, match=r"covariances\[1\] is not positive definite"):
        geometric_mean_metric(np.zeros((2, 2)), [np.eye(2), -np.eye(2)])
    with pytest.raises(ValueError, match="two classes"):
        geometric_mean_metric(np.zeros((2, 3)), [np.eye(2)] * 2)
    with pytest.raises(ValueError, match="zero row"):
        mean_relative_error(np.eye(2), np.eye(2), np.zeros((1, 2)))
