import mpmath
import numpy as np
import pytest
from helpers import random_spd, random_symmetric
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from riemann import distance, geodesic, mean, tangentspace

from mrmf import MRMFWarning, spd


@pytest.mark.parametrize("d", [1, 2, 6])
def test_matches_pyriemann(rng, d):
    base, stack = random_spd(rng, d), random_spd(rng, d, 7)
    tangents = 0.3 * random_symmetric(rng, (7, d, d))
    close = {"rtol": 1e-8, "atol": 1e-10}
    assert_allclose(
        spd.log(base, stack), tangentspace.log_map_riemann(stack, base, C12=True), **close
    )
    assert_allclose(
        spd.exp(base, tangents), tangentspace.exp_map_riemann(tangents, base, Cm12=True), **close
    )
    assert_allclose(
        spd.distance(base, stack), [distance.distance_riemann(base, s) for s in stack], **close
    )
    assert_allclose(
        spd.geodesic(base, stack, 0.3),
        [geodesic.geodesic_riemann(base, s, 0.3) for s in stack],
        **close,
    )
    assert_allclose(spd.vectorize(stack), tangentspace.upper(stack), **close)
    assert_allclose(
        spd.transport(base, stack[0], tangents),
        tangentspace.transport_riemann(tangents, base, stack[0]),
        **close,
    )
    vectors = tangentspace.tangent_space(stack, base)
    assert_allclose(spd.to_tangent(base, stack), vectors, **close)
    assert_allclose(spd.from_tangent(base, vectors), stack, **close)
    weights = rng.random(7)
    expected = mean.mean_riemann(stack, tol=1e-13, maxiter=500, sample_weight=weights)
    assert_allclose(spd.frechet_mean(stack, weights), expected, rtol=1e-6, atol=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_identities(seed, d):
    rng = np.random.default_rng(seed)
    (a, b), (u, v) = random_spd(rng, d, 2), random_symmetric(rng, (2, d, d))
    assert_allclose(spd.exp(a, spd.log(a, b)), b, atol=1e-9)
    assert_allclose(spd.inner(a, spd.log(a, b), spd.log(a, b)), spd.distance(a, b) ** 2)
    assert_allclose(spd.inner(a, u, v), np.trace(np.linalg.solve(a, u) @ np.linalg.solve(a, v)))
    assert_allclose(
        spd.inner(b, spd.transport(a, b, u), spd.transport(a, b, v)), spd.inner(a, u, v)
    )
    assert_allclose(spd.transport(a, b, spd.log(a, b)), -spd.log(b, a), atol=1e-9)
    assert_allclose(spd.vectorize(u) @ spd.vectorize(v), np.sum(u * v))
    assert_allclose(spd.unvectorize(spd.vectorize(u)), u)


def test_broadcasts_over_stacks(rng):
    a, b = random_spd(rng, 3, 4, 1), random_spd(rng, 3, 5)
    assert_allclose(spd.distance(a, b)[2, 3], spd.distance(a[2, 0], b[3]))
    assert_allclose(spd.geodesic(b[0], b[1], [0, 1]), b[:2])
    stacks = random_spd(rng, 3, 6, 2)
    assert_allclose(spd.frechet_mean(stacks)[1], spd.frechet_mean(stacks[:, 1]))


def test_units_cost_no_accuracy(rng):
    a, b = random_spd(rng, 4, 2)
    units = np.outer(*[10.0 ** np.array([-12, 3, 12, 0])] * 2)
    assert_allclose(spd.distance(a * units, b * units), spd.distance(a, b))
    logs = spd.log(np.eye(4), a * units)
    assert_allclose(np.trace(logs), np.linalg.slogdet(a)[1] + np.log(units.diagonal()).sum())


class Exact:
    """The geometry at one base point, in 80 digits."""

    def __init__(self, base):
        self.root = self.function(mpmath.matrix(base.tolist()), mpmath.sqrt)

    @staticmethod
    def function(matrix, scalar):
        values, vectors = mpmath.eigsy(matrix)
        return vectors * mpmath.diag([scalar(value) for value in values]) * vectors.T

    def whitened(self, matrix, scalar=None):
        whitened = self.root**-1 * mpmath.matrix(matrix.tolist()) * self.root**-1
        return self.function(whitened, scalar) if scalar else whitened

    def unwhitened(self, matrix):
        return np.array((self.root * matrix * self.root).tolist(), float)

    def norm(self, matrix, scalar=None):
        return float(mpmath.mnorm(self.whitened(matrix, scalar), "f"))


@pytest.mark.parametrize("smallest", [1e-2, 1e-6, 1e-12])
@pytest.mark.parametrize("seed", range(2))
@mpmath.workdps(80)
def test_matrices_that_scale_their_outputs_differently(smallest, seed):
    rng = np.random.default_rng(seed)
    scales = [rng.permutation(np.geomspace(1, smallest, 5)) for _ in range(3)]
    points = a, b, _ = [random_spd(rng, 5) * np.outer(scale, scale) for scale in scales]
    at_a, tangent = Exact(a), random_symmetric(rng, (5, 5)) * np.outer(scales[0], scales[0]) / 5

    assert_allclose([spd.distance(a, b), spd.distance(b, a)], at_a.norm(b, mpmath.log), rtol=1e-10)
    assert at_a.norm(spd.log(a, b) - at_a.unwhitened(at_a.whitened(b, mpmath.log))) < 1e-8
    assert Exact(at_a.unwhitened(at_a.whitened(tangent, mpmath.exp))).norm(
        spd.exp(a, tangent), mpmath.log
    ) == pytest.approx(0, abs=1e-8)
    assert_allclose(spd.inner(a, tangent, tangent), at_a.norm(tangent) ** 2)
    for t in (0, 0.3, 0.8, 1):
        expected = at_a.unwhitened(at_a.whitened(b, lambda value, t=t: value**t))
        assert Exact(expected).norm(spd.geodesic(a, b, t), mpmath.log) < 1e-8
    vector = spd.vectorize(np.array(at_a.whitened(b, mpmath.log).tolist(), float))
    assert_allclose(spd.to_tangent(a, b), vector, atol=1e-8)
    half = at_a.whitened(b, mpmath.sqrt)
    carried = at_a.unwhitened(half * at_a.whitened(tangent) * half)
    assert Exact(b).norm(spd.transport(a, b, tangent) - carried) < 1e-8
    at_mean = Exact(spd.frechet_mean(points))
    assert mpmath.mnorm(sum(at_mean.whitened(point, mpmath.log) for point in points), "f") < 1e-7


def test_frechet_mean_of_widely_spread_points(rng):
    points = spd.exp(np.eye(4), 3 * random_symmetric(rng, (20, 4, 4)))
    centre = spd.frechet_mean(points)
    pull = spd.log(centre, points).mean(axis=0)
    assert spd.inner(centre, pull, pull) < 1e-12


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.ones((2, 3)), "b must be square"),
        ([[1, 0.5], [0, 1]], "b is not symmetric"),
        ([[1, 0], [0, np.nan]], "b is not finite"),
        ([[1, 2], [2, 1]], "b is not positive definite"),
        ([np.eye(2), np.ones((2, 2))], r"b\[1\] is not positive definite"),
        (np.eye(3), "other matrices are 2 x 2"),
        (np.eye(2) * 1j, "real numbers"),
    ],
)
def test_bad_matrices(bad, message):
    with pytest.raises(ValueError, match=message):
        spd.distance(np.eye(2), bad)


def test_other_bad_input():
    with pytest.raises(ValueError, match="length 4"):
        spd.unvectorize(np.ones(4))
    with pytest.raises(ValueError, match="needs 3 entries"):
        spd.from_tangent(np.eye(2), np.ones(6))
    with pytest.raises(ValueError, match="points has shape .* does not broadcast"):
        spd.to_tangent([np.eye(2)] * 2, [np.eye(2)] * 3)
    with pytest.raises(ValueError, match="out of range"):
        spd.exp(np.eye(2), 1e4 * np.eye(2))
    with pytest.raises(ValueError, match="weights"):
        spd.frechet_mean([np.eye(2)] * 2, [1, -1])


@pytest.mark.parametrize("kind", ["f4", "f8"])
@pytest.mark.parametrize("d", [3, 8, 30])
def test_a_matrix_that_only_rounding_makes_definite_does_not_pass(kind, d, rng):
    for _ in range(40):
        channels = rng.standard_normal((d, 500)).astype(kind)
        assert spd.distance(channels @ channels.T, np.eye(d)) > 0
        channels -= channels.mean(axis=0)
        with pytest.raises((ValueError, MRMFWarning), match="not positive definite|singular"):
            spd.distance(channels @ channels.T, np.eye(d))
