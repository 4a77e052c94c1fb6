"""The estimate from covariance matrices alone."""

import numpy as np
import pandas as pd
import pytest
from helpers import cov, error, random_spd, warned
from numpy.testing import assert_allclose
from scipy.special import digamma

import mrmf
from mrmf import combine, spd


def chain(rng, d, count, *links):
    """Runs with the identity as their covariance, and a coarser level for each link: its
    correlation with the level before, and its standard deviations."""
    runs = [white := rng.standard_normal((count, d))]
    for correlation, scales in links:
        white = correlation * white + (1 - correlation**2) ** 0.5 * rng.standard_normal(white.shape)
        runs.append(white * scales)
    return runs


def nested(runs, counts):
    """Each group lacks the finest level of the one before."""
    ends = np.cumsum([0, *counts])
    return [
        {level: cov(runs[level][ends[i] : ends[i + 1]]) for level in range(i, len(counts))}
        for i in range(len(counts))
    ]


def errors(rng, d, counts, links, trials):
    """Mean squared errors: of the fine runs, and with each further level."""
    found = []
    for _ in range(trials):
        runs = chain(rng, d, sum(counts), *links)
        fits = [combine(nested(runs, counts[:k]), counts[:k]) for k in range(2, len(counts) + 1)]
        matrices = [cov(runs[0][: counts[0]]), *(fit.covariance for fit in fits)]
        found.append([error(np.eye(d), matrix) for matrix in matrices])
    return np.mean(found, axis=0)


BIAS = np.geomspace(8, 0.1, 4)
GROUPS = nested(chain(np.random.default_rng(0), 4, 320, (0.95, 1.1)), [20, 300])


def test_one_matrix_loses_only_the_bias_of_its_logarithm(rng):
    matrix, dof = random_spd(rng, 3), 9
    bias = np.log(2 / dof) + digamma((dof - np.arange(3)) / 2).mean()
    assert_allclose(combine([{0: matrix}], [dof + 1]).covariance, matrix * np.exp(-bias))


def test_a_coarse_model_that_is_the_fine_one_counts_as_such(rng):
    rows = rng.standard_normal((2000, 4))
    fit = combine(nested([rows, 1000 * rows], [20, 1980]), [20, 1980])
    assert spd.distance(fit.covariance, cov(rows)) < 0.05 and fit.gain[0] > 0.999


@pytest.mark.parametrize(
    ("d", "link", "bound"),
    [
        (4, (0.98, 1), 0.15),
        (4, (0.98, BIAS), 0.55),
        (4, (0, 1), 0.4),
        (4, (0, BIAS), 1.3),
        (1, (0.98, 9), 0.6),
        (1, (0, 9), 1.3),
    ],
)
def test_accuracy_beside_the_fine_runs(d, link, bound, rng):
    plain, ours = errors(rng, d, [30, 600], [link], 400 // d)
    assert ours < bound * plain


@pytest.mark.parametrize(("third", "bound"), [((0.98, 1), 0.6), ((0, 1), 1.05), ((0, BIAS), 1.05)])
def test_a_third_level_helps_or_does_no_harm(third, bound, rng):
    _, two, three = errors(rng, 4, [16, 32, 1000], [(0.98, 1), third], 60)
    assert three < bound * two


def test_it_does_not_depend_on_the_basis_of_the_outputs(rng):
    change = rng.standard_normal((4, 4)) * [1e-4, 1, 1e3, 5]
    moved = [{level: change.T @ own @ change for level, own in g.items()} for g in GROUPS]
    expected = change.T @ combine(GROUPS, [20, 300]).covariance @ change
    assert spd.distance(combine(moved, [20, 300]).covariance, expected) < 1e-5


@pytest.mark.parametrize(
    "levels",
    [[(1,), (0, 1)], [(0, 1), (1, 2), (2,)], [(0, 2), (0, 1), (0,), (1,), (1,)], [(0,), (1,)]],
)
def test_any_groups_pose_a_regression_that_both_solvers_solve(levels, rng):
    groups = []
    for group in levels:
        runs = chain(rng, 3, 25, (0.9, 1.2), (0.9, 0.8))
        groups.append({level: cov(runs[level]) for level in group})
    fit = combine(groups, [25] * len(groups))
    assert fit.converged and fit.penalty[0] > 0
    assert sum(fit.groups.values()) == 25 * len(groups)
    assert fit.cost == pytest.approx(fit.regression.cost(fit.covariances))
    assert mrmf.cross_check(fit.regression).agree
    other = combine(groups, [25] * len(groups), solver="square-root")
    assert spd.distance(other.covariance, fit.covariance) < 1e-5


@pytest.mark.parametrize(
    ("d", "n", "link"),
    [(4, 16, (0.9, 1)), (4, 30, (0, BIAS)), (4, 30, (0.9, [1, 1, 1, 1.5])), (16, 32, (0, 3))],
)
def test_intervals_cover(d, n, link, rng):
    covered = []
    for _ in range(240 // d):
        fit = combine(nested(chain(rng, d, 21 * n, link), [n, 20 * n]), [n, 20 * n])
        low, high = fit.interval(lambda f: f.std)
        covered.append((low < 1) & (high > 1))
    assert 0.85 < np.mean(covered) < 0.985


def test_a_fit_is_saved_with_its_labels_and_error_bars(tmp_path):
    names = list("abcd")
    frames = [{i: pd.DataFrame(own, names, names) for i, own in g.items()} for g in GROUPS]
    frames[1][1] = frames[1][1].iloc[::-1, ::-1]
    fit = combine(frames, np.array([20, 300]))
    fit.save(tmp_path / "fit.npz")
    loaded = mrmf.Fit.load(tmp_path / "fit.npz")
    assert_allclose(loaded.covariance, combine(GROUPS, [20, 300]).covariance)
    assert (loaded.names, loaded.sizes, str(loaded)) == (tuple(names), (20, 320), str(fit))
    assert_allclose(loaded.interval(lambda f: f.std), fit.interval(lambda f: f.std))


@pytest.mark.parametrize(
    ("groups", "runs", "message"),
    [
        (GROUPS, [4, 300], r"runs\[0\] is 4.*at least 5"),
        (GROUPS, [20, -3], "integer of at least"),
        (GROUPS, [20.5, 300], "integer"),
        (GROUPS, 20, "each of the 2 groups"),
        ([{0: np.ones((2, 2))}], [9], "singular"),
        ([{0: np.array([[1, 1], [1, 1 + 2e-7]], "f4")}], [9], "singular"),
        ([{0: np.eye(2), 1: np.eye(3)}], [9], "other matrices are 2 x 2"),
        ([{0: np.ones((9, 2))}], [9], "must be square"),
        ([np.eye(2)], [9], "dict from level"),
    ],
)
def test_bad_input(groups, runs, message):
    with pytest.raises(ValueError, match=message):
        combine(groups, runs)


def test_estimate_points_here_when_it_is_given_matrices():
    for given in ({"samples": GROUPS[0].values()}, {"samples": [], "groups": GROUPS}):
        texts = warned(*given.pop("samples"), **given)[1]
        assert sum("mrmf.combine" in text for text in texts) == 1
    assert not any("combine" in text for text in warned(1 + GROUPS[0][0] @ GROUPS[1][1])[1])


def test_one_output_as_numpy_gives_it():
    groups = [{level: own[0, 0] for level, own in group.items()} for group in GROUPS]
    matrices = [{level: own[:1, :1] for level, own in group.items()} for group in GROUPS]
    assert combine(groups, [20.0, 300.0]).std == combine(matrices, [20, 300]).std


def test_a_batch_in_other_units_is_warned_of():
    with pytest.warns(mrmf.MRMFWarning, match="groups 0 and 1, .* of level 1 differ by a factor"):
        assert combine([GROUPS[0], {1: 100 * GROUPS[1][1]}], [20, 300]).notes
