"""The accuracy of the pilot-free default."""

import tracemalloc

import numpy as np
import pytest
from helpers import NO_RELATION, UNCHECKED, cov, default, error, fine_alone, mean_errors
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2
from sklearn.covariance import ledoit_wolf
from support import parts

import mrmf
from mrmf import datasets, spd

HEAT, GAUSSIAN = datasets.heat(), datasets.gaussian()


@pytest.mark.parametrize(
    ("example", "n", "bound"),
    [
        (HEAT, 20, 0.2),
        (HEAT, 60, 0.25),
        (GAUSSIAN, 7, 0.8),
        (GAUSSIAN, 48, 0.8),
        (datasets.gaussian(1, 0.001), 10, 0.3),
    ],
)
def test_beats_the_fine_rows(example, n, bound):
    default_error, alone = mean_errors(example, (n, 31 * n), [default, fine_alone], trials=20)
    assert default_error < bound * alone


def test_is_a_penalised_regression_that_both_solvers_solve():
    hi, lo = HEAT.draw((20, 600), 0)
    fit = mrmf.estimate(hi, lo)
    assert fit.penalty[0] > 0
    assert sum(fit.reference_weights.values()) == pytest.approx(1)
    assert fit.cost == pytest.approx(
        fit.mahalanobis + fit.penalty[0] * error(fit.reference[0], fit.covariance)
    )
    assert fit.cost == pytest.approx(fit.regression.cost(fit.covariances))
    assert_allclose(fit.covariances[1], cov(lo))
    assert (
        spd.distance(mrmf.estimate(hi, lo, solver="square-root").covariance, fit.covariance) < 1e-5
    )
    assert mrmf.cross_check(fit.regression).agree
    assert_array_equal(mrmf.estimate(hi, lo).covariance, fit.covariance)
    assert all(word in str(fit) for word in ("Effective", "Reference", "20 at level 0", "explains"))


def test_without_its_penalty_it_is_the_control_variate_closed_form():
    """With exact correlation the gain is a rotation, and the coarse covariance carries over."""
    lo = GAUSSIAN.draw((0, 4000), 0)[1]
    mix = np.random.default_rng(1).standard_normal((4, 4))
    with parts.without("the limits on predictions"):
        given = mrmf.estimate(lo[:12] @ mix, lo).regression
    fit = mrmf.solve(mrmf.Regression(given.groups, given.noise, fixed=given.fixed))
    assert spd.distance(fit.covariance, mix.T @ cov(lo) @ mix) < 2e-3


@pytest.mark.parametrize("n", [7, 16, 48])
@pytest.mark.parametrize("kind", ["shuffled", "independent"])
def test_a_useless_model_costs_nothing_and_is_reported(rng, n, kind):
    summaries = []

    def useless(hi, lo):
        rows = (
            rng.permutation(lo)
            if kind == "shuffled"
            else rng.standard_normal(lo.shape) * [1, 5, 0.2, 2]
        )
        fit = mrmf.estimate(hi, rows, screen=False)
        summaries.append(str(fit))
        return fit.covariance

    default_error, alone = mean_errors(GAUSSIAN, (n, 31 * n), [useless, fine_alone], trials=35)
    assert default_error < 1.02 * alone
    assert np.mean(["chance could do" in " ".join(text.split()) for text in summaries]) >= 0.97
    assert not any("did not help" in text and "% coarse covariance" in text for text in summaries)


@pytest.mark.parametrize("example", [HEAT, GAUSSIAN])
def test_other_units_and_mixed_outputs_help_as_their_correlation_allows(rng, example):
    d = len(example.covariance)
    changes = [
        np.eye(d),
        1e3 * np.eye(d),
        np.diag(10.0 ** rng.uniform(-6, 6, d)),
        -np.eye(d),
        rng.standard_normal((d, d)),
    ]
    estimators = [
        lambda hi, lo, change=change: default(hi, lo @ change + 273) for change in changes
    ]
    plain, *in_changed_units = mean_errors(example, (6 * d, 180 * d), estimators, trials=16)
    assert max(in_changed_units) < 1.3 * plain


@pytest.mark.parametrize("example", [HEAT, GAUSSIAN, datasets.gaussian(9)])
def test_fewer_runs_than_outputs(example):
    for n in (3, len(example.covariance)):
        default_error, rival = mean_errors(
            example, (n, 300), [default, lambda hi, _: ledoit_wolf(hi)[0]], trials=12
        )
        assert default_error < rival


def test_four_levels_beat_lemf_with_its_optimal_gains():
    noises = np.array([0.1, 0.5, 1.0])
    example = datasets.gaussian(4, noises)

    def variance(sigma):
        return np.trace(sigma) ** 2 + np.sum(sigma**2)

    gains = [
        variance(example.covariance) / variance(example.covariance + s * np.eye(4)) for s in noises
    ]
    options = {"method": "lemf", "gain": gains, "screen": False}
    estimators = [default, lambda *rows: mrmf.estimate(*rows, **options).covariance]
    default_error, lemf = mean_errors(example, (12, 199, 505, 2073), estimators, trials=5)
    assert default_error < 0.9 * lemf


@pytest.mark.filterwarnings(f"ignore:{NO_RELATION}")
def test_a_third_level_helps_and_a_useless_one_is_passed_over(rng):
    example = datasets.heat((1024, 64, 16))
    three, two, junk, without = mean_errors(
        example,
        (20, 50, 2000),
        [
            default,
            lambda hi, mid, lo: default(hi, mid),
            lambda hi, mid, lo: default(hi, rng.standard_normal((3000, 10)), lo),
            lambda hi, mid, lo: default(hi, lo),
        ],
        trials=5,
    )
    assert three < 0.5 * two
    assert junk < 1.05 * without


def test_groups_give_the_nested_answer():
    hi, mid, lo = datasets.gaussian(3, [0.1, 0.5]).draw((10, 40, 300), 0)
    groups = [
        {2: lo[40:]},
        {0: hi[:2], 1: mid[:2], 2: lo[:2]},
        {0: hi[2:], 1: mid[2:10], 2: lo[2:10]},
        {1: mid[10:], 2: lo[10:40]},
    ]
    assert_allclose(
        mrmf.estimate(groups=groups).covariances, mrmf.estimate(hi, mid, lo).covariances, rtol=1e-6
    )


@pytest.mark.parametrize(
    "design",
    [
        {(0, 1): 15, (1, 2): 60, (1, 2, 3): 2, (3,): 1, (2,): 400},
        {(0, 1): 10, (0, 2): 10, (1,): 300, (2,): 300},
        {(0, 1): 4, (0,): 20, (1,): 300},
        {(0, 1): 20, (0,): 1, (1,): 300},
        {(0, 2): 15, (1, 2): 40, (1,): 500},
        {(0,): 12, (1,): 300},
    ],
)
@pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")
def test_any_groups_do_no_worse_than_the_fine_rows(rng, design):
    count = 1 + max(map(max, design))
    example, errors = datasets.gaussian(4, [0.05] * (count - 1)), []
    for _ in range(10):
        draws = [example.draw([n] * count, rng) for n in design.values()]
        groups = [
            {level: rows[level] for level in levels}
            for levels, rows in zip(design, draws, strict=True)
        ]
        alone = cov(np.vstack([group[0] for group in groups if 0 in group]))
        estimated = mrmf.estimate(groups=groups, screen=False).covariance
        errors.append([error(example.covariance, c) for c in (estimated, alone)])
    default_error, alone = np.mean(errors, axis=0)
    coupled = sum(n for levels, n in design.items() if 0 in levels and len(levels) > 1)
    assert default_error < (0.6 if coupled >= 15 else 1.0) * alone


def test_a_reduced_order_coarse_model_helps():
    modes = np.linalg.eigh(HEAT.covariance)[1][:, -7:]
    default_error, alone = mean_errors(
        HEAT, (40, 1200), [lambda hi, lo: default(hi, lo @ modes @ modes.T), fine_alone], trials=20
    )
    assert default_error < 0.7 * alone


@pytest.mark.parametrize(
    ("example", "n", "bound"), [(HEAT, 20, 0.15), (GAUSSIAN, 7, 1.0), (GAUSSIAN, 30, 0.6)]
)
@pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")
def test_mean(rng, example, n, bound):
    whitener, errors = np.linalg.inv(np.linalg.cholesky(example.covariance)), []
    for _ in range(25):
        hi, lo = example.draw((n, 30 * n), rng)
        errors.append(
            [
                np.sum((whitener @ (m - example.mean)) ** 2)
                for m in (mrmf.estimate(hi, lo, screen=False).mean, hi.mean(axis=0))
            ]
        )
    default_error, alone = np.mean(errors, axis=0)
    assert default_error < bound * alone


def test_memory_beyond_the_data_is_small(rng):
    lo = rng.standard_normal((400_000, 20), dtype=np.float32)
    hi = lo[:60] + 0.1 * rng.standard_normal((60, 20))
    tracemalloc.start()
    mrmf.estimate(hi, lo)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < lo.nbytes / 3


def test_many_outputs_need_nothing_of_size_d_cubed():
    example = datasets.gaussian(200, 0.1)
    hi, lo = example.draw((400, 4000), 0)
    tracemalloc.start()
    fit = mrmf.estimate(hi, lo)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 200**3
    assert error(example.covariance, fit.covariance) < 0.4 * error(example.covariance, cov(hi))


def test_a_few_uncoupled_fine_runs_do_not_dilute_a_close_coupling():
    def with_loners(hi, lo):
        groups = [{0: hi[:4]}, {0: hi[4:], 1: lo[4:34]}, {1: lo[34:]}]
        return mrmf.estimate(groups=groups).covariance

    estimators = [with_loners, lambda hi, lo: default(hi[4:], lo[4:])]
    default_error, without = mean_errors(
        datasets.gaussian(2, 1e-5), (34, 2000), estimators, trials=8
    )
    assert default_error < 1.2 * without


def test_the_correction_is_the_coarse_residual_carried_in_parallel():
    hi, lo = GAUSSIAN.draw((10, 300), 0)
    given = mrmf.estimate(hi, lo[:, :3]).regression
    (fine, coarse), target = given.groups[0].values(), given.fixed[1]
    expected = spd.exp(fine, spd.transport(coarse, fine, spd.log(coarse, target)))
    solved = mrmf.solve(mrmf.Regression(given.groups, given.noise, fixed=given.fixed))
    assert spd.distance(solved.covariance, expected) < 1e-5


def test_fine_runs_alone_lose_the_bias_of_their_logarithm(rng):
    rows = rng.standard_normal(6)
    bias = chi2(5).expect(lambda square: np.log(square / 5))
    assert_allclose(default(rows), rows.var(ddof=1) * np.exp(-bias), rtol=1e-5)
