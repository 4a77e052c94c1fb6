"""Coarse models that are noisy or unrelated must not swell the small variances."""

import numpy as np
import pytest
from helpers import cov, default, error, warned
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from support import random_problems, wide_problems

from mrmf._default.span import calibrate_outside


@pytest.mark.parametrize("n", [10, 30])
def test_a_noisy_instrument(rng, n):
    errors, trial_errors = wide_problems.errors("noisy instrument"), []
    for _ in range(6):
        hi, lo = wide_problems.draw("noisy instrument", n, rng)
        trial_errors.append([errors(default(hi, lo)), errors(cov(hi))])
    default_error, alone = np.mean(trial_errors, axis=0)
    assert (default_error / alone < [0.5, 0.25]).all()


def test_noise_stays_out_of_a_direction_in_which_the_fine_model_hardly_varies(rng):
    _, hi, lo = random_problems.of_kind(0, np.random.default_rng(10071))
    draws = [random_problems.draw(hi, lo, 15, 450, rng) for _ in range(30)]
    default_error, alone = np.mean(
        [[error(cov(hi), c) for c in (default(y, x), cov(y))] for y, x in draws], 0
    )
    assert default_error < alone


@pytest.mark.parametrize("smallest", [1, 1e-2, 1e-4])
def test_an_unrelated_model_and_nine_runs_of_five_outputs(rng, smallest):
    mix = (
        np.geomspace(1, smallest, 5)[:, None] ** 0.5 * np.linalg.qr(rng.standard_normal((5, 5)))[0]
    )
    errors = []
    for _ in range(30):
        hi = rng.standard_normal((9, 5)) @ mix
        estimates = default(hi, rng.standard_normal((279, 5))), cov(hi)
        errors.append([error(mix.T @ mix, estimate) for estimate in estimates])
    default_error, alone = np.mean(errors, axis=0)
    assert default_error < alone


def test_the_slope_outside_the_span_is_that_from_leaving_each_row_out(rng):
    n, y = 7, rng.standard_normal((7, 20))
    y -= y.mean(axis=0)
    errors = 0.8 * rng.standard_normal(y.shape)
    outside, targets = [], []
    for i in range(n):
        other_rows = np.delete(y, i, axis=0)
        centred, row = other_rows - other_rows.mean(axis=0), y[i] - other_rows.mean(axis=0)
        complement = np.eye(20) - np.linalg.pinv(centred, 1e-10) @ centred
        outside.append((row - errors[i]) @ complement)
        targets.append(row @ complement)
    slope = np.vdot(outside, targets) / np.vdot(outside, outside)
    span = calibrate_outside(y, errors)
    assert span.slope == pytest.approx(slope)
    assert_allclose(span.errors, errors + (1 - slope) * np.array(outside))


def test_a_table_at_the_edge_of_double_precision_is_solved(rng):
    """Smooth curves in single precision: most variances are rounding error, at both levels."""
    times = np.linspace(0, 1, 40)
    for _ in range(8):
        rate, gain = np.exp(0.3 * rng.standard_normal((2, 600, 1)))
        hi, lo = (np.float32(4 - gain * np.exp(-c * rate * times) * times) for c in (1, 1.1))
        fit, _ = warned(hi[:100], lo)
        assert fit.converged
        assert_allclose(fit.std, hi.std(axis=0), rtol=0.1)


def test_only_white_rows_spread_their_variance_over_the_directions_that_they_miss(rng):
    """Of 400 directions, a smooth field has variance in about 30, and ten rows show nine."""
    smooth = gaussian_filter(rng.standard_normal((8, 10, 400)), (0, 0, 8), mode="wrap")
    for tables, low, high in ((smooth, 0, 0.1), (rng.standard_normal(smooth.shape), 0.7, 1.2)):
        least = [np.linalg.eigvalsh(default(rows / rows.std(axis=0)))[200] for rows in tables]
        assert low < np.mean(least) < high
