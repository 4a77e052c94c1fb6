"""Samples and densities, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import cov, warned
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2, kstest, multivariate_normal

import mrmf
from mrmf import datasets, estimate

HI, LO = datasets.gaussian(3, 0.1).draw((20, 300), 0)
FIELDS = datasets.plume((6, 4)).draw((15, 200), 0)
FIELDS = FIELDS[0] + np.random.default_rng(0).normal(0, 0.3, (15, 6, 6)), FIELDS[1]
FITS = {
    "narrow": estimate(HI, LO),
    "wide": estimate(*FIELDS),
    "draw": estimate(*FIELDS).draws(1, 0)[0],
    "rival": estimate(HI, LO, method="lemf"),
}


@pytest.mark.parametrize("kind", FITS)
def test_simulated_runs_and_their_likelihood(kind):
    fit = FITS[kind]
    runs, scipys = fit.simulate(4000, rng=0), multivariate_normal(fit.mean.ravel(), fit.covariance)
    assert runs.shape == (4000, *fit.mean.shape)
    assert_array_equal(fit.simulate(4000, rng=0), runs)
    expected = scipys.logpdf(runs.reshape(4000, -1))
    assert_allclose(fit.log_likelihood(runs), expected, rtol=1e-7)
    squares = 2 * (scipys.logpdf(scipys.mean) - expected)
    assert kstest(squares, chi2(fit.mean.size).cdf).pvalue > 0.01
    assert_allclose(cov(runs.reshape(4000, -1)), fit.covariance, atol=0.1 * fit.covariance.max())


def test_very_wide_fits_need_no_square_matrix(rng):
    fit = estimate(rng.standard_normal((12, 10_100)))
    expected = -0.5 * np.sum(np.log(2 * np.pi * fit.std**2) + 1)
    assert_allclose(fit.log_likelihood(fit.simulate(5, 0)), expected, rtol=0.03)


def test_a_semidefinite_fit_has_its_density_on_its_support():
    hi, lo = (np.column_stack([rows, rows @ [[1, 0], [2, 0], [0, 0]]]) for rows in (HI, LO))
    fit = warned(hi, lo)[0]
    rows = np.vstack([fit.simulate(5, 0), hi[:5], hi[:2] + np.eye(5)[3:]])
    expected = multivariate_normal(fit.mean, fit.covariance, allow_singular=True).logpdf(rows)
    assert np.isinf(expected).tolist() == [False] * 10 + [True] * 2
    with pytest.warns(mrmf.MRMFWarning, match="depend linearly"):
        assert_allclose(fit.log_likelihood(rows), expected)


def test_names_land_and_a_missing_mean():
    hi = pd.DataFrame(HI, columns=list("abc")).assign(land=np.nan)
    fit = warned(hi, LO, nan_policy="omit")[0]
    expected = multivariate_normal(fit.mean[:3], fit.covariance[:3, :3]).logpdf(HI)
    assert_allclose(fit.log_likelihood(hi[["c", "land", "a", "b"]]), expected)
    assert np.isnan(fit.simulate(2)).tolist() == [[False, False, False, True]] * 2
    solved = mrmf.solve(FITS["narrow"].regression)
    expected = multivariate_normal(cov=solved.covariance).logpdf(HI)
    assert_allclose(solved.log_likelihood(HI), expected)


def test_bad_requests():
    broken = warned([[1], [-1], [0]], [[3], [-3], *[[0]] * 50], method="emf", gain=1)[0]
    for call, message in [
        (lambda: broken.simulate(1), "No Gaussian"),
        (lambda: FITS["narrow"].log_likelihood(HI[0]), r"one run as \[run\]"),
        (lambda: FITS["narrow"].log_likelihood([[0, np.nan, 0]]), "row 0, column 1 is NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
