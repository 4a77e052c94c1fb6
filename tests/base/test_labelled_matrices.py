"""Labelled matrices are matched by their labels, wherever they are taken."""

import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import random_spd
from numpy.testing import assert_allclose

import mrmf
from mrmf import metric_learning, spd

NAMES, ORDER = ["a", "b", "c"], ["c", "a", "b"]
A, B, *REPLICATES = random_spd(np.random.default_rng(0), 3, 42)


def frame(matrix, rows=NAMES, columns=NAMES):
    return pd.DataFrame(matrix, NAMES, NAMES).loc[rows, columns]


SHUFFLES = {
    "pandas": lambda matrix: frame(matrix, ORDER, ORDER),
    "rows alone": lambda matrix: frame(matrix, ORDER),
    "no index": lambda matrix: frame(matrix, ORDER, ORDER).reset_index(drop=True),
    "polars": lambda matrix: pl.from_pandas(frame(matrix, ORDER, ORDER)),
    "xarray": lambda matrix: xr.DataArray(frame(matrix, NAMES[::-1], ORDER)),
}


@pytest.fixture(params=SHUFFLES.values(), ids=SHUFFLES)
def shuffled(request):
    return request.param


def test_spd(shuffled):
    for function in (spd.distance, spd.log, spd.exp, spd.to_tangent):
        assert_allclose(function(frame(A), shuffled(B)), function(A, B))
    assert_allclose(spd.transport(frame(A), B, shuffled(B)), spd.transport(A, B, B))
    assert_allclose(spd.frechet_mean([frame(A), shuffled(B)]), spd.frechet_mean([A, B]))


def test_a_regression_takes_the_order_of_its_noise_model(shuffled):
    mean = spd.frechet_mean(REPLICATES)

    def solved(first, other):
        stack = [first(REPLICATES[0]), *map(other, REPLICATES[1:])]
        noise = mrmf.NoiseModel.from_replicates([{0: stack}], {0: other(mean)})
        posed = mrmf.Regression(
            [{0: other(mean)}], noise, penalty={0: 0.05}, reference={0: other(B)}
        )
        return mrmf.solve(posed, initial=[other(mean)]), posed.cost([other(A)])

    (fit, cost), (expected, plain_cost) = solved(frame, shuffled), solved(np.array, np.array)
    assert fit.names == tuple(NAMES)
    assert_allclose([*fit.std, cost], [*expected.std, plain_cost])


def test_fits_and_metrics(shuffled):
    fit = mrmf.Fit(covariances=(frame(A),))
    assert_allclose(dataclasses.replace(fit, covariances=(shuffled(B),)).covariance, B)
    means = frame(B, columns=ORDER)[:2]
    assert_allclose(
        metric_learning.geometric_mean_metric(means, [frame(A), shuffled(B)]),
        metric_learning.geometric_mean_metric(B[:2], [A, B]),
    )
    assert_allclose(
        metric_learning.mean_relative_error(shuffled(B), frame(A), means),
        metric_learning.mean_relative_error(B, A, B[:2]),
    )


def test_other_labels_are_read_by_position_with_a_warning():
    with pytest.warns(mrmf.MRMFWarning, match="b has the labels 0, 1, 2, .* by position"):
        assert spd.distance(frame(A), pd.DataFrame(A)) < 1e-12
