import numpy as np
import pytest
from helpers import cov, fine_alone, mean_errors, random_spd
from numpy.testing import assert_allclose
from scipy.linalg import expm, logm

import mrmf
from mrmf import MRMFWarning, Status, datasets, estimate, spd
from mrmf._rivals.geometries import FLAT_GEOMETRIES, best_linear_unbiased

EXAMPLE = datasets.gaussian(3, [0.01, 0.05])
HI, MID, LO = EXAMPLE.draw((30, 200, 1000), 0)


def log_cholesky(matrix):
    factor = np.linalg.cholesky(matrix)
    return np.tril(factor, -1) + np.diag(np.log(factor.diagonal()))


def from_log_cholesky(coordinates):
    factor = np.tril(coordinates, -1) + np.diag(np.exp(coordinates.diagonal()))
    return factor @ factor.T


CHARTS = {
    "euclidean": (np.array, np.array),
    "log-euclidean": (logm, expm),
    "log-cholesky": (log_cholesky, from_log_cholesky),
}


def test_single_levels():
    assert_allclose(estimate(HI, MID, LO, method="high-fidelity").covariance, np.cov(HI.T))
    fit = estimate(HI, MID, LO, method="low-fidelity")
    assert_allclose(fit.covariance, np.cov(LO.T))
    assert_allclose(fit.mean, LO.mean(axis=0))
    with pytest.warns(MRMFWarning, match="singular"):
        assert estimate(HI[:3], LO, method="high-fidelity").status is Status.SINGULAR


@pytest.mark.parametrize(("method", "geometry"), [("emf", "euclidean"), ("lemf", "log-euclidean")])
def test_control_variates_are_the_published_formulas(method, geometry):
    to, back = CHARTS[geometry]
    expected = back(
        to(cov(HI))
        + 0.9 * (to(cov(MID)) - to(cov(MID[:30])))
        + 0.7 * (to(cov(LO)) - to(cov(LO[:200])))
    )
    assert_allclose(estimate(HI, MID, LO, method=method, gain=[0.9, 0.7]).covariance, expected)
    assert_allclose(estimate(HI, LO, MID, method=method, gain=[0.7, 0.9]).covariance, expected)


def test_estimated_gain_and_mean():
    fit = estimate(HI, LO, method="lemf")
    y, x = (np.einsum("ni,nj->nij", r - r.mean(0), r - r.mean(0)) for r in (HI, LO[:30]))
    y, x = y - y.mean(0), x - x.mean(0)
    assert fit.gain == pytest.approx((np.sum(y * x) / np.sum(x * x),))
    slopes = np.cov(HI.T, LO[:30].T).diagonal(3) / LO[:30].var(0, ddof=1)
    assert_allclose(fit.mean, HI.mean(0) + slopes * (LO.mean(0) - LO[:30].mean(0)), atol=1e-8)


def test_an_indefinite_result_is_returned_and_flagged():
    hi, lo = (
        np.array([[1, 0], [-1, 0.1], [0, -0.1]]),
        np.vstack([[[3, 0], [-3, 1], [0, -1]], LO[:, :2] / 9]),
    )
    expected = cov(hi) + cov(lo) - cov(lo[:3])
    with pytest.warns(MRMFWarning, match="indefinite"):
        fit = estimate(hi, lo, method="emf", gain=1, screen=False)
    assert (fit.status, fit.converged) == (Status.INDEFINITE, False)
    assert_allclose(fit.covariance, expected)
    assert "negative variance" in str(fit)
    truncated = estimate(hi, lo, method="emf-truncated", gain=1, screen=False)
    assert truncated.converged
    assert_allclose(
        np.linalg.eigvalsh(truncated.covariance), np.linalg.eigvalsh(expected).clip(0), atol=1e-9
    )


@pytest.mark.parametrize("geometry", CHARTS)
def test_regression_reduces_to_the_control_variate(rng, geometry):
    """With the coarse covariance known exactly, for a scalar gain and for an operator."""
    (to, back), flat = CHARTS[geometry], FLAT_GEOMETRIES[geometry]
    fine, coarse, known = matrices = random_spd(rng, 3, 3)
    vectors = flat.to_vector(matrices)
    data, levels = [vectors[:2], vectors[2:]], [(0, 1), (1,)]
    scalar = best_linear_unbiased(
        levels, data, [np.array([[2, 0.6], [0.6, 1.5]]), np.array([[1e-12]])]
    )
    assert_allclose(
        flat.to_matrix(scalar[0]), back(to(fine) + 0.6 / 1.5 * (to(known) - to(coarse))), atol=1e-8
    )
    noise = random_spd(rng, 12)
    operator = best_linear_unbiased(levels, data, [noise, 1e-12 * np.eye(6)])
    assert_allclose(
        operator[0],
        vectors[0] + noise[:6, 6:] @ np.linalg.solve(noise[6:, 6:], vectors[2] - vectors[1]),
        atol=1e-8,
    )


def test_operator_gains_approach_the_gaussian_closed_form():
    """For lo = hi + noise, the Euclidean gain is U -> B U B' with B = Sigma_hi / Sigma_lo."""
    example = datasets.gaussian(2, 0.3)
    calibration = mrmf.calibrate(
        *example.draw((50_000,) * 2, 0),
        sizes=(40, 2000),
        rng=0,
        replicates=5000,
        penalties=[0],
        trials=2,
    )
    hi, lo = example.draw((40, 2000), 1)
    slope = example.covariance @ np.linalg.inv(example.covariance + 0.3 * np.eye(2))
    change = slope @ (cov(lo) - cov(lo[:40])) @ slope.T
    for method in ("emf", "blue-euclidean"):
        found = estimate(hi, lo, method=method, calibration=calibration).covariance - cov(hi)
        assert np.linalg.norm(found - change) < 0.1 * np.linalg.norm(change)
    lemf, blue = (
        estimate(hi, lo, method=m, calibration=calibration).covariance
        for m in ("lemf", "blue-log-euclidean")
    )
    assert spd.distance(lemf, blue) < 0.05


@pytest.mark.parametrize("geometry", CHARTS)
def test_regression_on_groups_that_are_not_nested(geometry):
    def blue(hi, mid, lo):
        groups = [{0: hi, 1: mid[:30]}, {1: mid[30:], 2: lo[30:200]}, {2: lo[200:]}]
        return estimate(groups=groups, method=f"blue-{geometry}").covariance

    multifidelity, alone = mean_errors(
        datasets.gaussian(3, [1e-3, 2e-3]), (30, 200, 1000), [blue, fine_alone], trials=15
    )
    assert multifidelity < 0.4 * alone


def test_bad_requests():
    with pytest.raises(ValueError, match="needs nested levels"):
        estimate(groups=[{0: HI, 1: MID[:30]}, {0: LO[-30:]}], method="emf")
    with pytest.raises(ValueError, match="singular.*'mrmf'"):
        estimate(HI[:3], LO, method="lemf")
    with pytest.raises(ValueError, match="one number for each of the 2"):
        estimate(HI, MID, LO, method="lemf", gain=0.9)
    with pytest.raises(ValueError, match="gain is for"):
        estimate(HI, LO, gain=0.9)
    with pytest.raises(ValueError, match="overflowed"):
        estimate(HI, LO, method="lemf", gain=1e6)
    with pytest.raises(ValueError, match="no error bars"):
        estimate(HI, LO, method="lemf").error_radius()


@pytest.mark.filterwarnings("ignore:.*indefinite")
def test_uncalibrated_regression_stays_near_the_control_variate_with_heavy_tails(rng):
    for _ in range(10):
        hi, lo = datasets.heat().draw((15, 400), rng)
        blue, emf = (estimate(hi, lo, method=m).covariance for m in ("blue-euclidean", "emf"))
        assert np.linalg.norm(blue - emf) < 0.05 * np.linalg.norm(emf)


def test_an_operator_gain_undoes_a_mixing_of_the_outputs(rng):
    rows, mix = rng.standard_normal((2000, 2)), np.array([[1, 2], [0, 1]])
    options = {"sizes": (10, 300), "rng": 0, "replicates": 100, "penalties": [0], "trials": 2}
    calibration = mrmf.calibrate(rows, rows @ mix + 1e-3 * rng.random((2000, 2)), **options)
    fit = estimate(rows[:10], rows[:300] @ mix, method="emf", calibration=calibration)
    assert_allclose(fit.covariance, cov(rows[:300]), atol=1e-3)
