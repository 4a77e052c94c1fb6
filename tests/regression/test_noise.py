import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import cov, error, naive_log, random_spd
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, eigh
from sklearn.covariance import ledoit_wolf_shrinkage

import mrmf
from mrmf import NoiseModel, spd
from mrmf._base.handles import core
from mrmf._regression.cost import Cost
from mrmf._regression.gamma import DenseGamma, TransportedGamma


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


def gaussian_groups(rng, joint, sizes, *stack):
    """Sample covariances of Gaussian runs, by group and level."""
    count = 1 + max(map(max, sizes))
    groups = []
    for levels, n in sizes.items():
        rows = rng.standard_normal((*stack, n, len(joint))) @ np.linalg.cholesky(joint).T
        groups.append({level: cov(np.split(rows, count, axis=-1)[level]) for level in levels})
    return groups


DESIGNS = [
    {(0, 1): 150, (1,): 300},
    {(0, 1): 150, (1, 2): 200, (2,): 300},
    {(0, 2): 150, (0, 1): 150, (1, 2): 200},
    {(0, 1, 2): 150, (2,): 300},
]


def joint_of(rng, d, sizes):
    count = 1 + max(map(max, sizes))
    return np.kron(np.ones((count, count)), random_spd(rng, d)) + 0.3 * random_spd(rng, count * d)


@pytest.mark.parametrize("sizes", DESIGNS[::3], ids=str)
def test_the_closed_form_is_the_limit_of_replicates(sizes, rng):
    joint = joint_of(rng, 2, sizes)
    exact = NoiseModel.from_covariance(joint, sizes)
    stacks = gaussian_groups(rng, joint, sizes, 6000)
    learnt = NoiseModel.from_replicates(stacks, dict(enumerate(exact.means)))
    for group in range(len(sizes)):
        ratios = eigh(learnt.matrix(group), exact.matrix(group), eigvals_only=True)
        assert ratios.min() > 0.9 and ratios.max() < 1.15


@pytest.mark.parametrize("sizes", DESIGNS, ids=str)
@pytest.mark.parametrize("fixed", [False, True])
def test_gamma_need_not_be_formed(sizes, fixed, rng):
    joint = joint_of(rng, 3, sizes)
    noise, groups = NoiseModel.from_covariance(joint, sizes), gaussian_groups(rng, joint, sizes)
    gamma = core(noise)
    blocks = [gamma.block(group) for group in range(len(sizes))]
    formed = NoiseModel(DenseGamma(noise.levels, gamma.means, blocks), noise.shrinkage)
    options = {"penalty": {0: 1}, "fixed": {1: noise.means[1]} if fixed else None}
    fit, expected = (
        mrmf.solve(mrmf.Regression(groups, model, **options)) for model in (noise, formed)
    )
    assert spd.distance(fit.covariance, expected.covariance) < 1e-5
    assert fit.iterations <= expected.iterations + 4 and mrmf.cross_check(fit.regression).agree
    assert_allclose(fit.standard_errors(), expected.standard_errors(), rtol=0.3)

    logs = [spd.log(noise.means[level], group[level]) for group in groups for level in group]
    residuals = spd.vectorize(logs).ravel()
    matrix = block_diag(*map(noise.matrix, range(len(sizes))))
    assert_allclose(
        fit.regression.mahalanobis(noise.means), residuals @ np.linalg.solve(matrix, residuals)
    )


def test_a_hundred_outputs_take_little_memory_and_few_hessian_products(rng):
    sizes = {(0, 1): 500, (1,): 3000}
    joint = joint_of(rng, 100, sizes)
    groups = gaussian_groups(rng, joint, sizes)
    noise = NoiseModel.from_covariance(joint, sizes)
    fit = mrmf.solve(mrmf.Regression(groups, noise, fixed={1: groups[1][1]}))
    assert error(noise.means[0], fit.covariance) < error(noise.means[0], groups[0][0])
    assert fit.converged and fit.evaluations["hessian"] < 30
    assert len(pickle.dumps(noise)) < 30 * groups[0][0].nbytes
    with pytest.raises(ValueError, match="order 10,100"):
        noise.matrix(0)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_large_dense_gamma_is_solved_without_forming_the_gauss_newton_operator(
    fixed, rng, monkeypatch
):
    sizes = {(0, 1): 45, (1,): 400}
    joint = joint_of(rng, 15, sizes)
    gamma = core(NoiseModel.from_covariance(joint, sizes))
    noise = NoiseModel(DenseGamma(gamma.levels, gamma.means, [gamma.block(0), gamma.block(1)]))
    groups, means = gaussian_groups(rng, joint, sizes), dict(enumerate(gamma.means))
    options = {"reference": means, "fixed": {1: means[1]} if fixed else None}

    def solved():
        return [
            mrmf.solve(mrmf.Regression(groups, noise, penalty={0: weight, 1: 50}, **options))
            for weight in (1, 300, 1)
        ]

    fits = solved()
    monkeypatch.setattr("mrmf._regression.preconditioner._MOST_UNKNOWNS", np.inf)
    for fit, expected in zip(fits, solved(), strict=True):
        assert spd.distance(fit.covariance, expected.covariance) < 1e-5
        assert fit.evaluations["hessian"] < 4 * expected.evaluations["hessian"]
        assert_allclose(fit.error_radius(), expected.error_radius(), rtol=1e-4)
    assert np.array_equal(fits[0].covariance, fits[2].covariance)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_a_joint_covariance_that_is_ordered_by_output_is_warned_of(d):
    labels = pd.MultiIndex.from_product([list("abcd"[:d]), ["hi", "lo"]])
    joint = pd.DataFrame(np.kron(np.eye(d), [[1, 0.9], [0.9, 1]]), labels, labels)
    with pytest.warns(mrmf.MRMFWarning, match="read by position"):
        assert NoiseModel.from_covariance(joint, {(0, 1): 40, (1,): 100}).names is None


def test_a_joint_covariance_with_labels(rng):
    joint, sizes = joint_of(rng, 2, DESIGNS[0]), DESIGNS[0]
    labels = pd.MultiIndex.from_product([["fine", "coarse"], ["lift", "drag"]])
    frame = pd.DataFrame(joint, labels, labels).iloc[[0, 1, 3, 2], [0, 1, 3, 2]]
    noise = NoiseModel.from_covariance(frame, sizes)
    assert noise.names == ("lift", "drag")
    assert_allclose(noise.matrix(0), NoiseModel.from_covariance(joint, sizes).matrix(0))
    with pytest.warns(mrmf.MRMFWarning, match="do not repeat for each level"):
        NoiseModel.from_covariance(frame.iloc[[0, 3, 1, 2], [0, 3, 1, 2]], sizes)


@pytest.mark.parametrize(
    ("joint", "sizes", "message"),
    [
        (np.eye(3), {(0, 1): 9}, "sizes has 2 levels"),
        (np.ones((2, 2)), {(0, 1): 9}, r"not positive definite for the levels \(0, 1\)"),
        (np.eye(2), (9, 99), "tuples of levels"),
        (np.eye(2), {(0, 1): 1}, "at least 2"),
        (np.eye(300), {(0, 1, 2): 999}, "at most two levels"),
    ],
)
def test_a_bad_joint_covariance(joint, sizes, message):
    with pytest.raises(ValueError, match=message):
        NoiseModel.from_covariance(joint, sizes)
