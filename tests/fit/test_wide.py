"""Results too wide for a d x d matrix, from every method."""

import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import cov
from numpy.testing import assert_allclose, assert_array_equal

import mrmf
from mrmf import Status, datasets, estimate

pytestmark = pytest.mark.filterwarnings("ignore:The .* estimate is")

METHODS = ("mrmf", "high-fidelity", "low-fidelity", "emf", "emf-truncated", "blue-euclidean")


def tables(d, sizes=(12, 40)):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((sizes[1], 3)) * [3, 2, 1] @ rng.standard_normal((3, d))
    rows += rng.standard_normal(rows.shape)
    return rows[: sizes[0]], rows + 0.3 * rng.standard_normal(rows.shape)


@pytest.mark.parametrize(
    ("method", "d"), [*((m, d) for m in METHODS for d in (5, 1050)), ("lemf", 5), ("mrmf", 60)]
)
def test_std_modes_and_operator_agree_with_the_matrix(rng, method, d):
    fit = estimate(*tables(d), method=method)
    (variances, modes), vectors = fit.modes(3), rng.standard_normal((d, 2))
    assert_allclose(variances, np.linalg.eigvalsh(fit.covariance)[:-4:-1])
    assert_allclose(modes @ fit.covariance, variances[:, None] * modes, atol=1e-8 * variances[0])
    assert_allclose(modes @ modes.T, np.eye(3), atol=1e-10)
    assert_array_equal(fit.modes(3)[1], modes)
    assert (modes.max(axis=1) > -modes.min(axis=1)).all()
    assert_allclose(fit.operator @ vectors, fit.covariance @ vectors, atol=1e-8)
    assert_allclose(fit.operator.T @ vectors[:, 0], fit.covariance @ vectors[:, 0], atol=1e-8)
    if fit.covariance.diagonal().min() > 0:
        assert_allclose(fit.std**2, fit.covariance.diagonal())


def test_wide_rivals_are_the_published_formulas():
    hi, lo = tables(1050)
    expected = cov(hi) + 0.9 * (cov(lo) - cov(lo[:12]))
    fit = estimate(hi, lo, method="emf", gain=0.9)
    assert fit.status is Status.INDEFINITE
    assert_allclose(fit.covariance, expected, atol=1e-10)
    values, vectors = np.linalg.eigh(expected)
    truncated = estimate(hi, lo, method="emf-truncated", gain=0.9)
    assert_allclose(truncated.covariance, vectors * values.clip(0) @ vectors.T, atol=1e-6)
    assert estimate(hi, lo, method="high-fidelity").status is Status.SINGULAR
    with pytest.raises(ValueError, match="singular.*'mrmf'"):
        estimate(hi, lo, method="lemf")


@pytest.mark.parametrize("method", ["emf", "blue-euclidean"])
def test_padding_with_zeros_leaves_a_euclidean_rival_as_it_was(method):
    narrow = tables(5)
    wide = estimate(*(np.pad(rows, ((0, 0), (0, 1100))) for rows in narrow), method=method)
    assert_allclose(wide.covariance[:5, :5], estimate(*narrow, method=method).covariance)


@pytest.mark.parametrize("method", METHODS)
def test_no_square_matrix_is_formed_or_allowed(method):
    samples = tables(10_100)
    tracemalloc.start()
    fit = estimate(*samples, method=method)
    summary, variances = str(fit), fit.modes(2)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10_100**2 / 10
    assert summary.startswith("10100 x 10100")
    assert 0.3 < variances[0] / (9 * 10_100) < 3
    for name in ("covariance", "covariances", "precision"):
        with pytest.raises(ValueError, match=r"10,000 outputs.*fit.std.*fit.modes.*fit.operator"):
            getattr(fit, name)


def test_tables_that_are_both_long_and_wide_lose_little():
    """The coarse table's axes come from a sketch, and the kernels from landmarks."""
    example = datasets.plume((34, 33))
    hi, lo = example.draw((220, 1500), 0)
    fit, whole = estimate(hi, lo), cov(example.draw((1500, 0), 0)[0].reshape(1500, -1))
    assert np.linalg.norm(fit.covariance - whole) < 0.01 * np.linalg.norm(whole)
    assert_allclose(fit.covariances[1], cov(lo.reshape(1500, -1)), atol=1e-4)


def test_variance_beyond_the_kept_components_is_not_lost():
    fit = estimate(*tables(1500, (20, 500)))
    expected = tables(1500, (500, 500))[0].var(axis=0, ddof=1)
    assert np.mean(fit.std**2) == pytest.approx(expected.mean(), rel=0.02)


def test_a_wide_fit_outlives_its_data():
    for method in ("mrmf", "emf"):
        hi, lo = tables(1050)
        expected = estimate(hi, lo, method=method).covariance
        fit = estimate(hi, lo, method=method)
        hi[:], lo[:] = 0, 0
        assert_array_equal(pickle.loads(pickle.dumps(fit)).covariance, expected)


def test_negative_variances_and_bad_requests_are_named():
    hi, lo = [[1], [-1], [0]], [[3], [-3], *[[0]] * 50]
    with pytest.warns(mrmf.MRMFWarning, match="1 variances are negative"):
        assert np.isnan(estimate(hi, lo, method="emf", gain=1).std).all()
    for k, message in ((0, "at least 1"), (6, "only 5 outputs")):
        with pytest.raises(ValueError, match=message):
            estimate(*tables(5)).modes(k)


def test_the_summary_of_a_field_is_for_an_engineer():
    fit = mrmf.estimate(*mrmf.datasets.plume((8, 6)).draw((20, 200), 0))
    summary, where = " ".join(str(fit).split()), divmod(int(fit.std.argmax()), 8)
    assert f"to {fit.std.max():.3g}, with median" in summary
    assert f"the largest is at {where}" in summary
    assert "Mahalanobis" not in summary
    alone = str(mrmf.estimate(np.random.default_rng(0).standard_normal((200, 11))))
    assert "an error of about 5%" in alone  # one over the root of 2 n
