import tracemalloc

import numpy as np
import pytest
from helpers import cov, naive_log, random_spd
from numpy.testing import assert_allclose
from sklearn.covariance import ledoit_wolf_shrinkage

import mrmf
from mrmf import NoiseModel, spd
from mrmf._regression.cost import Cost
from mrmf._regression.gamma import TransportedGamma


def test_gamma_is_the_mean_outer_product_of_logarithms(rng):
    a, b, c = random_spd(rng, 2, 3, 30)
    means = {0: random_spd(rng, 2), 1: random_spd(rng, 2)}
    noise = NoiseModel.from_replicates([{1: b, 0: a}, {1: c}], means)
    logs = np.hstack(
        [spd.vectorize([naive_log(means[i], s) for s in stack]) for i, stack in enumerate((a, b))]
    )
    assert_allclose(noise.matrix(0), logs.T @ logs / 30)
    assert noise.levels == ((0, 1), (1,))
    assert noise.shrinkage == (0, 0)


def test_means_default_to_frechet_means_over_all_groups(rng):
    a, b, c = random_spd(rng, 2, 3, 30)
    noise = NoiseModel.from_replicates([{0: a, 1: b}, {1: c}])
    assert_allclose(spd.log(noise.means[1], np.concatenate([b, c])).mean(axis=0), 0, atol=1e-9)


def test_shrinks_on_request_or_with_a_warning(rng):
    a, b = random_spd(rng, 3, 2, 8)
    with pytest.warns(mrmf.MRMFWarning, match="too few replicates"):
        assert np.linalg.eigvalsh(NoiseModel.from_replicates([{0: a, 1: b}]).matrix(0))[0] > 0
    assert_allclose(NoiseModel.from_replicates([{0: a, 1: b}], shrinkage=1).matrix(0)[:6, 6:], 0)
    many = random_spd(rng, 2, 100)
    with pytest.warns(mrmf.MRMFWarning, match="depend exactly"):
        NoiseModel.from_replicates([{0: many, 1: 2 * many}])


def test_refuses_a_dense_model_that_would_not_fit():
    stack = np.broadcast_to(np.eye(400), (500, 400, 400))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"limit is order 6,000.*mrmf\.estimate"):
        NoiseModel.from_replicates([{0: stack, 1: stack}])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_bad_replicates_are_named(rng):
    a, b = random_spd(rng, 2, 2, 20)
    broken = b.copy()
    broken[7] = -broken[7]
    for groups, message in [
        ([{0: a, 1: broken}], r"group 0, level 1\)\[7\] is not positive definite"),
        ([{0: a, 1: b[:10]}], "equal numbers"),
        ([{0: a}, {2: b}], "no data for level 1"),
        ([{0: a}, {1: b[0]}], r"group 1, level 1.*stack"),
        ([{0: np.ones(340)}], r"shape \(340,\).*reshape the variances"),
        ({0: a}, "list of groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            NoiseModel.from_replicates(groups)


def test_the_shrinkage_is_ledoit_and_wolfs(rng):
    stack = random_spd(rng, 5, 12)
    with pytest.warns(mrmf.MRMFWarning, match="too few replicates"):
        noise = NoiseModel.from_replicates([{0: stack}], {0: 3 * np.eye(5)})
    logs = spd.vectorize(spd.log(3 * np.eye(5), stack))
    assert noise.shrinkage[0] == pytest.approx(ledoit_wolf_shrinkage(logs, assume_centered=True))


def test_the_transported_noise_of_a_coarse_datum_is_wisharts(rng):
    gamma = TransportedGamma(((0, 1),), np.array([np.eye(3)] * 2), np.diag([0, 100]), np.zeros(2))
    truth, data = {0: np.eye(3), 1: np.eye(3)}, cov(rng.standard_normal((200, 201, 3)))
    squares = [Cost([{0: np.eye(3), 1: datum}], gamma, {}, {}).mahalanobis(truth) for datum in data]
    assert np.mean(squares) == pytest.approx(6, rel=0.15)
