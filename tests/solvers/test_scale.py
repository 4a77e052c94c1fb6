"""A fit far from where its noise model was learnt is doubtful, whatever took it there."""

import numpy as np
import pytest
from helpers import cov

import mrmf
from mrmf import NoiseModel, Regression, solve

EXAMPLE, SIZES = mrmf.datasets.gaussian(2, 0.3), (15, 200)
DRAWS = [EXAMPLE.draw((15, 15), seed) for seed in range(200)]
FINE, COARSE = (np.array([cov(rows[level]) for rows in DRAWS]) for level in (0, 1))
KNOWN = EXAMPLE.covariance + 0.3 * np.eye(2)


def posed(geometry, unit=1, known=KNOWN, **options):
    noise = NoiseModel.from_replicates([{0: unit * FINE, 1: unit * COARSE}], geometry=geometry)
    data = [{0: unit * FINE[0], 1: unit * COARSE[0]}]
    return Regression(data, noise, fixed={1: unit * known}, **options)


def test_a_calibration_notices_data_in_other_units():
    calibration = mrmf.calibrate(*EXAMPLE.draw((3000, 3000), 0), sizes=SIZES, rng=0, trials=4)
    hi, lo = EXAMPLE.draw(SIZES, 1)
    assert mrmf.estimate(1.5 * hi, 1.5 * lo, calibration=calibration).notes == ()
    for unit in (0.1, 10):
        with pytest.warns(mrmf.MRMFWarning, match="noise model was learnt at.*units of the pilot"):
            fit = mrmf.estimate(unit * hi, unit * lo, calibration=calibration)
        assert "was learnt at" in " ".join(fit.notes)


@pytest.mark.parametrize("geometry", ["affine-invariant", "bures-wasserstein"])
def test_a_fixed_level_in_other_units_is_named(geometry):
    with pytest.warns(mrmf.MRMFWarning, match="Output 1 of level . has a variance"):
        solve(posed(geometry, known=KNOWN * np.outer([1, 10], [1, 10])))


def test_the_identity_may_not_silently_outweigh_large_data():
    """The Bures-Wasserstein penalty grows with the units, so a weight of 0.1 becomes a huge one."""
    regression = posed("bures-wasserstein", 1e6, penalty={0: 0.1})
    with pytest.warns(mrmf.MRMFWarning, match="of level 0 .*by default the identity"):
        assert solve(regression).std.max() < 10
