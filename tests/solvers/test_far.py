"""In one dimension the cost is (sigma log(s / sigma))^2 / Gamma plus the penalty: a curve."""

import warnings

import numpy as np
import pytest
from helpers import cov, error

import mrmf
from mrmf import NoiseModel, Regression, solve

REPLICATES = 10 * np.exp([-0.2, 0.2]).reshape(2, 1, 1)  # so Gamma is 4
NOISE = NoiseModel.from_replicates([{0: REPLICATES}])


def minima(weight):
    sigma = np.geomspace(0.1, 20, 20_001)
    cost = (sigma * np.log(10 / sigma)) ** 2 / 4 + weight * np.log(sigma) ** 2
    return sigma[1:-1][(cost[1:-1] < cost[:-2]) & (cost[1:-1] < cost[2:])]


@pytest.mark.parametrize("solver", ["trust-regions", "square-root"])
def test_of_two_minima_only_the_far_one_warns(solver):
    regression, (far, near) = Regression([{0: [[10]]}], NOISE, penalty={0: 0.5}), minima(0.5)
    fit = solve(regression, solver)
    assert (fit.covariance.item(), fit.notes) == (pytest.approx(near, rel=1e-3), ())
    message = f"Level 0 .* far minimum.* {10 / far:.1f} times.*`initial`"
    with pytest.warns(mrmf.MRMFWarning, match=message):
        fit = solve(regression, solver, initial=[[[1.0]]])
    assert fit.covariance.item() == pytest.approx(far, rel=1e-3)
    assert "far minimum" in fit.notes[0]


def test_a_weak_penalty_that_leaves_only_the_far_minimum_warns_and_a_stiff_one_does_not():
    """The data weigh 100 / Gamma = 25. A weight of 4 should take the estimate 4/29 of the way."""
    assert minima(4).item() < 1
    with pytest.warns(mrmf.MRMFWarning, match="far minimum.*reference near its data"):
        solve(Regression([{0: [[10]]}], NOISE, penalty={0: 4}))
    with pytest.warns(mrmf.MRMFWarning, match="^Output 0 .* was learnt at"):  # only of its scale
        stiff = solve(Regression([{0: [[10]]}], NOISE, penalty={0: 400}))
    assert stiff.covariance.item() == pytest.approx(1, rel=0.02)
    assert "far minimum" not in " ".join(stiff.notes)


def test_the_bures_wasserstein_cost_has_them_too():
    noise = NoiseModel.from_replicates([{0: REPLICATES}], geometry="bures-wasserstein")
    regression = Regression([{0: [[10]]}], noise, penalty={0: 0.5}, reference={0: [[0.1]]})
    assert solve(regression).covariance.item() > 8
    with pytest.warns(mrmf.MRMFWarning, match="far minimum"):
        assert solve(regression, initial=[[[0.1]]]).covariance.item() < 0.1


def test_a_calibrated_estimate_recovers():
    example, sizes = mrmf.datasets.gaussian(), (39, 644)
    calibration = mrmf.calibrate(
        *example.draw((20_000, 20_000), 0),
        sizes=sizes,
        rng=0,
        reference="identity",
        penalties=[2],
        trials=2,
    )
    errors, lowered = [], 0
    for seed in range(60):
        hi, lo = example.draw(sizes, seed)
        fit = mrmf.estimate(hi, lo, calibration=calibration, screen=False)
        posed = fit.regression
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            plain = solve(Regression(posed.groups, posed.noise, penalty={0: 2}, fixed=posed.fixed))
        assert bool(caught) == (fit.penalty[0] < 2) == ("It was lowered" in " ".join(fit.notes))
        assert fit.converged and fit.modes(1)[0] > 0.3 * np.linalg.eigvalsh(example.covariance)[-1]
        lowered += bool(caught)
        errors.append(
            [error(example.covariance, e) for e in (fit.covariance, cov(hi), plain.covariance)]
        )
    guarded, alone, unguarded = np.mean(errors, axis=0)
    assert guarded < 0.7 * min(alone, unguarded)
    assert 3 < lowered < 30


def test_a_datum_that_overstates_a_variance_may_be_pulled_back_to_the_truth():
    """One cost twice, with its minimum beyond the turn. Only one noise model expects that."""
    fits = []
    for learnt in (1, 10):
        spread = 2 / learnt  # so Gamma is 4 in both
        noise = NoiseModel.from_replicates([{0: learnt * np.exp([[[-spread]], [[spread]]])}])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Level 0 reached a far minimum")
            fits.append(solve(Regression([{0: [[10]]}], noise, penalty={0: 4})))
    assert [fit.covariance.item() for fit in fits] == pytest.approx([minima(4).item()] * 2, 1e-3)
    assert ["far minimum" in " ".join(fit.notes) for fit in fits] == [False, True]
