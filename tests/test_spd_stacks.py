"""How `spd` reads stacks: their labels, their faults, and their size."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import random_spd, random_symmetric
from numpy.testing import assert_allclose
from riemann import distance, mean

import mrmf
from mrmf import MRMFWarning, spd
from mrmf._base import frechet, stacks

CHANNELS = ["a", "b", "c"]


def labelled(points, **along):
    coords = along | {"row": CHANNELS, "column": CHANNELS}
    return xr.DataArray(points, coords=coords, dims=list(coords))


@pytest.fixture
def runs(rng):
    return pd.DataFrame(rng.standard_normal((120, 3)), columns=CHANNELS)


@pytest.mark.parametrize("block", [9, 40, 200])
def test_the_size_of_the_blocks_changes_nothing(rng, monkeypatch, block):
    a, b = random_spd(rng, 3, 10).reshape(2, 5, 1, 3, 3), random_spd(rng, 3, 7)
    b[3] *= np.outer(*[[1, 1e-6, 1e-9]] * 2)
    u = random_symmetric(rng, (5, 1, 3, 3)) / 10

    def results():
        return [
            *(function(a, b) for function in (spd.log, spd.distance, spd.to_tangent)),
            spd.exp(a, u),
            spd.inner(a, u, b),
            spd.transport(a, b, u),
            spd.geodesic(a[0], b, np.array([0.2, 0.9])[:, None, None]),
            spd.from_tangent(b, spd.vectorize(u)),
            spd.frechet_mean(a, [1, 3]),
            spd.frechet_mean(b, np.arange(7)),
        ]

    whole = results()
    monkeypatch.setattr(stacks, "_BLOCK", block)
    for found, expected in zip(results(), whole, strict=True):
        assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("job", ["pairs", "mean", "to_tangent", "from_tangent"])
def test_memory_is_the_result_and_a_block(rng, monkeypatch, job):
    monkeypatch.setattr(stacks, "_BLOCK", 2**11)
    monkeypatch.setattr(frechet, "_KEPT", 2**12)
    points, base = random_spd(rng, 8, 4000), np.eye(8)
    vectors = spd.to_tangent(base, points)
    call = {
        "pairs": lambda: spd.distance(points[:70, None], points[:70]),
        "mean": lambda: spd.frechet_mean(points),
        "to_tangent": lambda: spd.to_tangent(base, points),
        "from_tangent": lambda: spd.from_tangent(base, vectors),
    }[job]
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - result.nbytes < points.nbytes / 2


def test_a_sample_of_the_curvatures_gives_the_same_mean(rng, monkeypatch):
    points, weights = random_spd(rng, 4, 300), rng.exponential(size=300) ** 3
    monkeypatch.setattr(frechet, "_KEPT", 16 * 10)
    expected = mean.mean_riemann(points, tol=1e-13, maxiter=500, sample_weight=weights)
    assert distance.distance_riemann(spd.frechet_mean(points, weights), expected) < 1e-8


def test_the_mean_of_points_far_apart_is_that_of_their_logarithms(rng):
    logs, rotation = rng.uniform(-100, 100, (6, 4, 1)), np.eye(4)[rng.permutation(4)]
    points = rotation @ (np.exp(logs) * np.eye(4)) @ rotation.T
    expected = rotation @ (np.exp(logs.mean(axis=0)) * np.eye(4)) @ rotation.T
    assert spd.distance(spd.frechet_mean(points), expected) < 1e-9


def test_the_mean_of_points_in_very_different_units(rng):
    for logs in rng.uniform(-60, 60, (4, 6, 5, 1)):
        points = random_spd(rng, 5, 6) * np.exp(logs + logs.swapaxes(1, 2))
        assert_allclose(spd.to_tangent(spd.frechet_mean(points), points).mean(axis=0), 0, atol=1e-8)


def test_a_default_index_is_no_label(rng):
    point, tangent = random_spd(rng, 3), random_symmetric(rng, (3, 3))
    frames = [pd.DataFrame(matrix, columns=[2, 0, 1]) for matrix in (point, tangent)]
    assert_allclose(spd.exp(*frames), spd.exp(point, tangent))
    assert_allclose(spd.vectorize(frames[1]), spd.vectorize(tangent))


def test_stacks_and_weights_pair_by_label(rng):
    points, names = random_spd(rng, 3, 4), list("wxyz")
    stack, weights = labelled(points, subject=names), pd.Series([1.0, 2, 3, 4], names)
    assert_allclose(spd.distance(stack, stack[::-1]), 0, atol=1e-12)
    expected = spd.frechet_mean(points, weights.to_numpy())
    assert_allclose(spd.frechet_mean(stack, weights[::-1]), expected)
    assert_allclose(
        spd.frechet_mean(stack, weights.rename_axis("subject")[::-1].to_xarray()), expected
    )
    expected = spd.geodesic(points, np.eye(3), weights.to_numpy() / 4)
    assert_allclose(spd.geodesic(stack, np.eye(3), weights[::-1] / 4), expected)
    with pytest.warns(MRMFWarning, match="by position"):
        spd.distance(stack, labelled(points, subject=list("stuv")))


def test_the_axes_of_a_stack_pair_by_name(rng):
    stack = labelled(random_spd(rng, 3, 4).reshape(2, 2, 3, 3), subject=["x", "y"], day=[1, 2])
    assert_allclose(spd.distance(stack, stack.transpose("day", "subject", ...)), 0, atol=1e-12)


@pytest.mark.parametrize(
    "covariances",
    [
        lambda runs: runs.groupby(runs.index // 30).cov(),
        lambda runs: runs.groupby([runs.index // 60, runs.index % 2]).cov(),
        lambda runs: runs.rolling(20).cov().dropna(),
        lambda runs: runs.ewm(span=20, min_periods=10).cov().dropna(),
    ],
)
def test_a_tall_frame_is_a_stack(runs, covariances):
    frame = covariances(runs)
    points = frame.to_numpy().reshape(-1, 3, 3)
    expected = spd.distance(runs.cov().to_numpy(), points)
    assert_allclose(spd.distance(runs.cov(), frame[["c", "a", "b"]]), expected)
    assert_allclose(spd.distance(frame, frame[::-1]), 0, atol=1e-10)
    with pytest.warns(MRMFWarning) as caught:
        mrmf.estimate(frame)
    assert any("no table of runs" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("entries", "value", "fault"),
    [
        ((1, 1), np.nan, "not finite"),
        ((0, 1), 50, "not symmetric"),
        ((1, 1), -1, "not positive definite"),
    ],
)
def test_a_refusal_names_the_matrix(rng, monkeypatch, entries, value, fault):
    monkeypatch.setattr(stacks, "_BLOCK", 36)
    points = random_spd(rng, 3, 30).reshape(3, 10, 3, 3)
    points[2, 7][entries] = value
    with pytest.raises(ValueError, match=rf"points\[2, 7\] is {fault}"):
        spd.frechet_mean(points)


@pytest.mark.parametrize("size", [60, 1e4, -1e4])
def test_a_result_that_floats_cannot_hold_is_refused(size):
    base, mixed = np.eye(3), np.full((3, 3), 1 / 3)
    calls = [
        lambda: spd.exp(base, -size * (base - mixed)),
        lambda: spd.from_tangent(base, spd.vectorize(-size * (base - mixed))),
        lambda: spd.geodesic(base, mixed + (base - mixed) / np.e, size),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="out of range"):
            call()


def test_nearly_dependent_outputs_take_the_careful_route(rng):
    mixing = np.linalg.qr(rng.standard_normal((5, 5)))[0] * np.geomspace(1, 1e-6, 5)
    plain = random_spd(rng, 5, 20)
    points = mixing @ plain @ mixing.T
    assert spd.distance(points, points).max() < 1e-8
    assert (
        spd.distance(spd.frechet_mean(points), mixing @ spd.frechet_mean(plain) @ mixing.T) < 0.01
    )
