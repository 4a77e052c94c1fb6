import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import cov, fine_alone, mean_errors
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import mrmf
from mrmf import Calibration, calibrate, datasets, estimate

EXAMPLE, SIZES = datasets.gaussian(3, 0.2), (20, 600)
PILOT, DATA = EXAMPLE.draw((4000, 4000), 0), EXAMPLE.draw(SIZES, 1)
QUICK = {"rng": 0, "penalties": [1e-3, 0.1, 1, 10, 100], "trials": 16}


@pytest.fixture(scope="module", params=[True, False], ids=["fixed", "general"])
def calibration(request):
    return calibrate(*PILOT, sizes=SIZES, fix_coarse=request.param, **QUICK)


def test_penalty_matches_the_expected_minimum(calibration):
    assert calibration.target == 6
    curve, errors = calibration.mahalanobis, calibration.mahalanobis_error
    assert abs(curve[0] - 6) < 3 * errors[0]
    chosen = list(calibration.penalties).index(calibration.penalty)
    assert curve[chosen] <= max(6, curve[0]) + errors[0] < curve[-1]


def test_the_chosen_weight_is_the_most_accurate_of_those_that_match():
    """With a near-perfect coarse model a pull toward it pays. The last weight does not match."""
    example, weights = datasets.gaussian(2, 0.02), [1e-3, 0.3, 30]
    pilot, options = example.draw((4000, 4000), 0), {"sizes": (8, 600), "rng": 0}
    choices = [calibrate(*pilot, penalties=[w], trials=2, **options) for w in weights]
    estimators = [
        lambda *s, c=c: estimate(*s, calibration=c, screen=False).covariance for c in choices
    ]
    errors = mean_errors(example, (8, 600), estimators)
    chosen = calibrate(*pilot, penalties=weights, **options)
    assert errors[2] < errors[1] < 0.9 * errors[0]
    assert chosen.mahalanobis[1] < chosen.target < chosen.mahalanobis[2] / 1.5
    assert chosen.penalty == weights[1]


def test_the_papers_rule_takes_the_weight_whose_term_is_closest_to_its_expectation():
    options = {"sizes": SIZES, "penalties": np.geomspace(0.01, 30, 8), "trials": 8}
    for seed in range(4):
        accurate, papers = (
            calibrate(*PILOT, rng=seed, rule=rule, **options) for rule in ("accurate", "closest")
        )
        assert_array_equal(accurate.mahalanobis, papers.mahalanobis)
        gaps = dict(zip(papers.penalties, abs(papers.mahalanobis - 3 * 4 / 2), strict=True))
        assert papers.penalty == min(gaps, key=gaps.get)
        if accurate.penalty != papers.penalty:
            break
    assert accurate.penalty != papers.penalty
    with pytest.raises(ValueError, match="rule.*closest"):
        calibrate(*PILOT, sizes=SIZES, rule="nearest")


@pytest.mark.usefixtures("fewer_draws")
def test_beats_the_fine_rows_with_honest_error_bars(calibration):
    covered = []

    def calibrated(hi, lo):
        fit = estimate(hi, lo, calibration=calibration, screen=False)
        covered.append(
            mrmf.spd.distance(fit.covariance, EXAMPLE.covariance) <= fit.error_radius(0.9)
        )
        return fit.covariance

    with_pilot, alone = mean_errors(EXAMPLE, SIZES, [calibrated, fine_alone], trials=30)
    assert with_pilot < 0.7 * alone
    assert np.mean(covered) >= 0.8


def test_the_problem_is_the_one_asked_for(calibration):
    fit = estimate(*DATA, calibration=calibration)
    assert_allclose(fit.reference[0], cov(DATA[1]))
    assert (1 in fit.regression.fixed) == calibration.fix_coarse
    assert fit.penalty.get(1) == (None if calibration.fix_coarse else 600 / 2)
    assert mrmf.cross_check(fit.regression).agree
    identity = calibrate(*PILOT, sizes=SIZES, reference="identity", **QUICK)
    assert_array_equal(estimate(*DATA, calibration=identity).reference[0], np.eye(3))


def test_saves_and_loads_whole(calibration, tmp_path):
    calibration.save(tmp_path / "no-suffix")
    loaded = Calibration.load(tmp_path / "no-suffix")
    assert repr(loaded) == repr(calibration)
    assert_array_equal(loaded.mahalanobis_error, calibration.mahalanobis_error)
    for method in ("mrmf", "lemf", "blue-log-cholesky"):
        assert_array_equal(
            *(
                estimate(*DATA, method=method, calibration=c).covariance
                for c in (loaded, calibration)
            )
        )


def test_format_version_1_still_opens():
    """The stored file is never regenerated. Its pilot was datasets.gaussian(2, 0.2)."""
    stored = Calibration.load(Path(__file__).parents[1] / "stored" / "calibration-v1.npz")
    assert (stored.sizes, stored.names, stored.penalty) == ((20, 600), ("a", "b"), 0.5)
    example = datasets.gaussian(2, 0.2)
    assert_allclose(stored.noise.means[0], example.covariance, atol=0.03)
    with_pilot, alone = mean_errors(
        example, (20, 600), [lambda *s: estimate(*s, calibration=stored).covariance, fine_alone]
    )
    assert with_pilot < alone


def test_labels_keep_their_types_since_format_version_2(tmp_path):
    """The stored file is never regenerated."""
    names = (pd.Timestamp("2030-01-01"), ("a", 2), None)
    pilots = [pd.DataFrame(rows, columns=pd.Index(names, object)) for rows in PILOT]
    calibrate(*pilots, sizes=SIZES, rng=0, penalties=[1], trials=2).save(tmp_path / "new.npz")
    for path in (tmp_path / "new.npz", Path(__file__).parents[1] / "stored" / "calibration-v2.npz"):
        loaded = Calibration.load(path)
        assert loaded.names == loaded.noise.names == names


def test_damaged_files(calibration, tmp_path):
    path = tmp_path / "calibration.npz"
    calibration.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    flipped = whole[:3000] + bytes([whole[3000] ^ 1]) + whole[3001:]
    for content in (b"", b"not an archive", whole[: len(whole) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="calibration.npz.*damaged"):
            Calibration.load(path)
    settings = json.dumps({**json.loads(str(arrays["settings"])), "penalty": -1})
    for change, message in [
        ({"version": 99}, "Upgrade"),
        ({"noise0": np.eye(2)}, "damaged"),
        ({"noise0": -arrays["noise0"]}, "damaged"),
        ({"means": arrays["means"] * np.nan}, "damaged"),
        ({"settings": settings}, "damaged"),
        ({"curve": np.array([print], dtype=object)}, "damaged"),
    ]:
        np.savez(path, **{**arrays, **change})
        with pytest.raises(ValueError, match=message):
            Calibration.load(path)


def test_refuses_other_data(calibration):
    hi, lo = DATA
    with pytest.raises(ValueError, match="dimension 3.*2 outputs"):
        estimate(hi[:, :2], lo[:, :2], calibration=calibration)
    with pytest.raises(ValueError, match=r"sizes \(20, 600\).*\(19, 600\)"):
        estimate(hi[:19], lo, calibration=calibration)
    named = calibrate(*(pd.DataFrame(p, columns=list("abc")) for p in PILOT), sizes=SIZES, **QUICK)
    with pytest.raises(ValueError, match="columns"):
        estimate(*(pd.DataFrame(rows, columns=list("abd")) for rows in DATA), calibration=named)
    shuffled = [pd.DataFrame(rows, columns=list("abc"))[list("cab")] for rows in DATA]
    fit = estimate(*shuffled, calibration=named)
    assert fit.names == tuple("abc")
    assert_allclose(fit.covariance, estimate(*DATA, calibration=named).covariance)


@pytest.mark.parametrize("fix_coarse", [True, False])
def test_groups_that_are_not_nested(fix_coarse):
    example, design = datasets.gaussian(2, [0.01, 0.02]), {(0, 2): 15, (1, 2): 60, (1,): 300}
    calibration = calibrate(
        *example.draw([3000] * 3, 0), sizes=design, fix_coarse=fix_coarse, **QUICK
    )
    draws = [example.draw([n] * 3, n) for n in design.values()]
    groups = [{i: rows[i] for i in levels} for levels, rows in zip(design, draws, strict=True)]
    for method in ("mrmf", "blue-log-euclidean"):
        fit = estimate(groups=groups, calibration=calibration, method=method)
        assert mrmf.spd.distance(fit.covariance, example.covariance) < 0.7


def test_bad_requests():
    for options, message in [
        ({"sizes": (3, 600)}, "more than the 3 outputs"),
        ({"sizes": (600, 20)}, "swapped"),
        ({"sizes": (20, 60, 600)}, "2 levels"),
        ({"sizes": (3000, 6000)}, "too few to resample"),
        ({"sizes": SIZES, "penalties": [-1]}, "negative"),
        ({"sizes": SIZES, "reference": "pilot"}, "unknown reference"),
    ]:
        with pytest.raises(ValueError, match=message):
            calibrate(*PILOT, **options)
    with pytest.warns(mrmf.MRMFWarning, match="pilot has 50 runs"):
        calibrate(PILOT[0][:50], PILOT[1], sizes=SIZES, **QUICK)
    with pytest.raises(ValueError, match="limit"):
        calibrate(np.ones((500, 100)), np.ones((500, 100)), sizes=(200, 2000))


def test_the_identity_reference_does_not_drag_the_estimate_to_a_far_minimum():
    example, sizes = datasets.gaussian(), (13, 224)
    calibration = calibrate(
        *example.draw((20_000, 20_000), 0), sizes=sizes, rng=0, reference="identity"
    )
    with_pilot, alone = mean_errors(
        example,
        sizes,
        [lambda *s: estimate(*s, calibration=calibration, screen=False).covariance, fine_alone],
        trials=50,
    )
    assert with_pilot < 0.8 * alone


def test_the_radius_counts_the_error_of_a_fixed_level():
    fit = estimate(*DATA, calibration=calibrate(*PILOT, sizes=SIZES, **QUICK))
    assert fit.error_radius() > 1.01 * mrmf.solve(fit.regression).error_radius()


def test_resampled_variances_have_the_chi_squared_noise(rng):
    pilot = rng.standard_normal((2, 20_000, 1))
    found = calibrate(*pilot, sizes=(4, 100), rng=0, replicates=4000, penalties=[1], trials=2)
    expected = chi2(3).expect(lambda square: np.log(square / 3) ** 2)
    assert found.noise.matrix(0)[0, 0] == pytest.approx(expected, rel=0.1)


def test_the_draws_of_the_mean_have_multifidelity_monte_carlos_error(calibration):
    means = [draw.mean for draw in estimate(*DATA, calibration=calibration).draws(400, 0)]
    (hi, lo), (n, m) = DATA, SIZES
    common = np.corrcoef(hi.T, lo[:n].T).diagonal(3) ** 2
    predicted = common * hi.var(0, ddof=1) / lo[:n].var(0, ddof=1) * lo.var(0, ddof=1)
    expected = (1 - common) * hi.var(0, ddof=1) / n + predicted / m
    assert_allclose(np.var(means, axis=0), expected, rtol=0.25)


def test_a_calibration_that_would_not_fit_in_memory_is_refused_at_once():
    code = """
import resource, numpy as np, mrmf
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
mrmf.calibrate(*np.random.default_rng(0).random((2, 500, 60)), sizes=(200, 2000))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert re.search("need about 12.7 GB of memory, and the limit here leaves [2-4]", result.stderr)


def test_dated_names_survive_the_file(tmp_path):
    columns = pd.MultiIndex.from_product([["T"], pd.date_range("2030", periods=3)])
    pilot, data = (
        [pd.DataFrame(rows, columns=columns) for rows in tables] for tables in (PILOT, DATA)
    )
    calibration = calibrate(*pilot, sizes=SIZES, **QUICK)
    calibration.save(tmp_path / "dated.npz")
    loaded = Calibration.load(tmp_path / "dated.npz")
    fit = estimate(data[0][columns[::-1]], data[1], calibration=loaded)
    assert fit.names == tuple(columns)
    assert_allclose(fit.covariance, estimate(*data, calibration=calibration).covariance)
