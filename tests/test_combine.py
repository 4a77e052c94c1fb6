"""The estimate from covariance matrices alone."""

import numpy as np
import pandas as pd
import pytest
from helpers import cov, error, random_spd, warned
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import digamma

import mrmf
from mrmf import combine, spd
from mrmf._data import MatrixGroup, contradiction

FALSE_ALARM = pytest.mark.filterwarnings("ignore:The matrix of level")  # one in a hundred draws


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
@FALSE_ALARM
def test_accuracy_beside_the_fine_runs(d, link, bound, rng):
    plain, combined = errors(rng, d, [30, 600], [link], 120 // d)
    assert combined < bound * plain


@pytest.mark.parametrize(("third", "bound"), [((0.98, 1), 0.6), ((0, 1), 1.05), ((0, BIAS), 1.05)])
@FALSE_ALARM
def test_a_third_level_helps_or_does_no_harm(third, bound, rng):
    _, two, three = errors(rng, 4, [16, 32, 1000], [(0.98, 1), third], 30)
    assert three < bound * two


def test_it_does_not_depend_on_the_basis_of_the_outputs(rng):
    change = rng.standard_normal((4, 4)) * [1e-4, 1, 1e3, 5]
    moved = [{level: change.T @ matrix @ change for level, matrix in g.items()} for g in GROUPS]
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
@FALSE_ALARM
def test_intervals_cover(d, n, link, rng):
    covered = []
    for _ in range(112 // d):
        fit = combine(nested(chain(rng, d, 21 * n, link), [n, 20 * n]), [n, 20 * n])
        low, high = fit.interval(lambda f: f.std)
        covered.append((low < 1) & (high > 1))
    assert 0.85 < np.mean(covered) < 0.985


def test_a_fit_is_saved_with_its_labels_and_error_bars(tmp_path):
    names = list("abcd")
    frames = [{i: pd.DataFrame(matrix, names, names) for i, matrix in g.items()} for g in GROUPS]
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
    for call in ({"samples": GROUPS[0].values()}, {"samples": [], "groups": GROUPS}):
        texts = warned(*call.pop("samples"), **call)[1]
        assert sum("mrmf.combine" in text for text in texts) == 1
    assert not any("combine" in text for text in warned(1 + GROUPS[0][0] @ GROUPS[1][1])[1])


def test_one_output_as_numpy_gives_it():
    groups = [{level: matrix[0, 0] for level, matrix in group.items()} for group in GROUPS]
    matrices = [{level: matrix[:1, :1] for level, matrix in group.items()} for group in GROUPS]
    assert combine(groups, [20.0, 300.0]).std == combine(matrices, [20, 300]).std


def drawn(rng, d, noise, design):
    """Matrices and runs for each group. Level 0 is N(0, I), and each further level adds noise."""
    groups = []
    for levels, n in design:
        steps = rng.standard_normal((1 + max(levels), n, d))
        steps[1:] *= noise
        groups.append(({level: cov(steps.cumsum(axis=0)[level]) for level in levels}, n))
    return groups


def combined(groups, without=None):
    """The other levels close up."""
    levels = sorted({level for matrices, _ in groups for level in matrices} - {without})
    kept = [({levels.index(i): m[i] for i in m if i in levels}, n) for m, n in groups]
    return combine(*zip(*[(matrices, n) for matrices, n in kept if matrices], strict=True))


@FALSE_ALARM
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_a_further_level_or_group_costs_at_most_a_quarter(seed):
    rng = np.random.default_rng(seed)
    d, noise, design = rng.choice([5, 8]), 10 ** rng.uniform(-3, 0), []
    for i in range(rng.integers(3, 6)):
        levels = {*rng.choice(4, rng.integers(1, 4)).tolist(), *([0, 1] if i == 0 else [])}
        runs_per_output = 1 + 10 ** rng.uniform(-0.5, 0.7 if 0 in levels else 2.5)
        design.append((sorted(levels), int(1 + d * runs_per_output)))
    level, found = rng.choice([i for levels, _ in design for i in levels if i]), []
    for _ in range(12):
        groups = drawn(rng, d, noise, design)
        fits = combined(groups), combined(groups[:-1]), combined(groups, without=level)
        found.append([error(np.eye(d), fit.covariance) for fit in fits])
    whole, *fewer = np.mean(found, axis=0)
    assert whole < 1.25 * min(fewer)

    assert mrmf.cross_check(fits[0].regression).agree
    assert spd.distance(combined(groups[::-1]).covariance, fits[0].covariance) < 1e-6


@FALSE_ALARM
@pytest.mark.parametrize("noise", [0.001, 0.1])
def test_close_nested_levels_gain_and_their_radius_covers(rng, noise):
    found = []
    for _ in range(10):
        groups = drawn(rng, 12, noise, [((0, 1, 2), 25), ((1, 2), 25), ((2,), 3000)])
        fit, rival = combined(groups), combined(groups, without=1)
        errors = [error(np.eye(12), one.covariance) for one in (fit, rival)]
        found.append([*errors, errors[0] < fit.error_radius(0.9) ** 2])
    nested, two_levels, covered = np.mean(found, axis=0)
    assert nested < 1.1 * two_levels and covered >= 0.8


@FALSE_ALARM
def test_a_further_level_does_not_break_up_a_pool_of_small_groups(rng):
    found = []
    for _ in range(10):
        groups = drawn(rng, 10, 1, [((0,), 12), ((0, 1), 12), ((1,), 12)])
        fits = combined(groups), combined(groups, without=1)
        found.append([error(np.eye(10), fit.covariance) for fit in fits])
    assert np.divide(*np.mean(found, axis=0)) < 1


def test_split_groups_are_their_pool(rng):
    (a, _), (b, _), more = drawn(rng, 6, 0.01, [((0, 1), 8), ((0, 1), 15), ((1,), 300)])
    pool = {level: (7 * a[level] + 14 * b[level]) / 21 for level in a}
    split, whole = combined([(a, 8), more, (b, 15)]), combined([(pool, 22), more])
    assert_allclose(split.covariance, whole.covariance)
    assert split.groups == {(0, 1): 23, (1,): 300}


@pytest.mark.parametrize("fault", ["order", "weekly", "correlations"])
def test_a_matrix_that_contradicts_the_others_is_named(rng, fault):
    rows = mrmf.datasets.gaussian(4).draw((120, 0), rng)[0] * [1, 2, 1, 0.5]
    batches = list(cov(rows.reshape(4, 30, 4)))
    scale = np.sqrt(np.outer(*[batches[2].diagonal()] * 2))
    changed = {"order": batches[2][::-1, ::-1], "weekly": 5 * batches[2]}
    batches[2] = changed.get(fault, batches[2] / scale)
    with pytest.warns(mrmf.MRMFWarning, match="level 0 in group 2 contradicts those of the other"):
        assert combine([{0: batch} for batch in batches], [30] * 4).notes


@pytest.mark.parametrize(("d", "runs"), [(1, (2, 3)), (4, (5, 200)), (8, (9, 9, 40))])
def test_one_gaussian_design_in_a_hundred_gets_a_false_alarm(rng, d, runs):
    draws = zip(*(cov(rng.standard_normal((1500, n, d))) for n in runs), strict=True)
    groups = ([MatrixGroup({0: m}, n - 1) for m, n in zip(ms, runs, strict=True)] for ms in draws)
    assert 0.003 < np.mean([bool(contradiction(some)) for some in groups]) < 0.02


@FALSE_ALARM
def test_intervals_with_few_runs_to_spare_cover_or_warn(rng, tmp_path):
    held = []
    for _ in range(6):
        fit = combined(drawn(rng, 20, 0.3, [((0, 1), 28), ((1,), 600)]))
        low, high = fit.interval(lambda f: f.std)
        held.append((low < 1) & (high > 1))
    assert np.mean(held) > 0.8
    combined(drawn(rng, 20, 0.3, [((0, 1), 27), ((1,), 600)])).save(tmp_path / "fit.npz")
    with pytest.warns(mrmf.MRMFWarning, match="hardly more fine runs than outputs"):
        mrmf.Fit.load(tmp_path / "fit.npz").error_radius()
