import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import penalised, three_matrices
from numpy.testing import assert_allclose

import mrmf

EXAMPLE = mrmf.datasets.gaussian(3, 0.1)
HI, LO = (pd.DataFrame(rows, columns=["a", "b", "c"]) for rows in EXAMPLE.draw((20, 300), 0))
FIT = mrmf.estimate(HI, LO)


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def check():
    noise, _, draws = three_matrices(2, 10)
    return mrmf.cross_check(penalised(draws[0], noise))


def test_ellipses_are_level_sets_with_the_users_names():
    given = plt.subplots()[1]
    ax = mrmf.plot.ellipses(
        {"mrmf": FIT, "bad": -np.eye(3)}, HI[["c", "b", "a"]], columns=("c", "a"), ax=given
    )
    assert (ax, ax.get_xlabel(), ax.get_ylabel()) == (given, "c", "a")
    offsets = ax.lines[0].get_xydata() - FIT.mean[[2, 0]]
    precision = np.linalg.inv(FIT.covariance[np.ix_([2, 0], [2, 0])])
    assert_allclose(np.sum(offsets @ precision * offsets, axis=1), 4.60517, rtol=1e-5)
    assert_allclose(ax.collections[0].get_offsets(), HI[["c", "a"]])
    assert "indefinite" in ax.lines[1].get_label()


def test_cone(check):
    ax = mrmf.plot.cone(
        {"outside": [[1, 2], [2, 1]]},
        geodesics={"geodesic": (np.eye(2), np.diag([9, 0.1]))},
        paths={"solver": check.trust_regions},
    )
    geodesic, path, outside = (np.array(line.get_data_3d()) for line in ax.lines)
    assert (np.hypot(*geodesic[:2]) < geodesic[2]).all()
    assert np.hypot(*outside[:2]) > outside[2]
    assert path[1, -1] == pytest.approx(check.trust_regions.covariance[0, 1])
    assert ax.get_zlabel()


def test_cost_slice_ends_both_tracks_at_the_lowest_cost(check):
    ax = mrmf.plot.cost_slice([check.trust_regions, check.square_root])
    for line in ax.lines[:2]:
        assert_allclose(line.get_xydata()[-1], 0, atol=1e-5)
    assert ax.collections[0].levels[0] == pytest.approx(check.trust_regions.cost, abs=0.02)
    labels = [tick.get_text() for tick in ax.figure.axes[1].get_yticklabels()]
    assert {label.strip("0.,") for label in labels} == {"", "1", "3"}
    rises = [float(label.replace(",", "")) for label in labels]
    assert_allclose(ax.collections[0].levels - ax.collections[0].levels[0], rises)


def test_convergence(check):
    ax = mrmf.plot.convergence([check.trust_regions, check.square_root], quantity="cost")
    assert [line.get_label() for line in ax.lines] == ["trust-regions", "square-root"]
    assert_allclose(ax.lines[1].get_ydata(), [step.cost for step in check.square_root.history])
    assert mrmf.plot.convergence(FIT, against="seconds").get_xlabel() == "seconds"


def test_penalty_selection_and_coupling(check):
    calibration = mrmf.calibrate(
        *EXAMPLE.draw((2000, 2000), 0), sizes=(20, 300), rng=0, penalties=[0.1, 10], trials=4
    )
    curve, *_, target, chosen = mrmf.plot.penalty_selection(calibration).lines
    assert_allclose(curve.get_ydata().astype(float), calibration.mahalanobis)
    assert (target.get_ydata()[0], chosen.get_xdata()[0]) == (6, calibration.penalty)
    for design in (FIT, calibration, [{0: HI, 1: LO[:20]}, {1: LO[20:]}]):
        assert [text.get_text() for text in mrmf.plot.coupling(design).texts] == ["20", "20", "280"]
    plan = mrmf.allocate(costs=[1, 0.01], budget=10, correlations=[1, 1])
    assert [text.get_text() for text in mrmf.plot.coupling(plan).texts] == ["3", "3", "697"]
    assert len(mrmf.plot.coupling(check.trust_regions).texts) == 3


def test_correlation_errors_match_gaussian_theory():
    rows = EXAMPLE.draw((400, 0), 0)[0]
    ax, expected = mrmf.plot.correlation(mrmf.estimate(rows)), np.corrcoef(rows.T)
    assert ax.images[0].get_array()[1, 0] == pytest.approx(expected[1, 0])
    error = (1 - expected[0, 1] ** 2) / 20
    assert ax.images[1].get_array()[0, 1] == pytest.approx(1.645 * error, rel=0.2)
    ax = mrmf.plot.correlation(mrmf.estimate(HI, LO, method="high-fidelity"))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b", "c"]
    assert len(ax.images) == 1


def test_std_is_drawn_with_its_interval():
    ax, (low, high) = mrmf.plot.std(FIT, 0.8), FIT.interval(lambda f: f.std, 0.8)
    assert_allclose(ax.lines[0].get_ydata(), FIT.std)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1].T, [low, high])
    field = mrmf.estimate(*mrmf.datasets.plume((8, 4)).draw((12, 200), 0))
    images = [image.get_array() for image in mrmf.plot.std(field).images]
    assert_allclose(images[::2], field.interval(lambda f: f.std))
    assert not mrmf.plot.std(mrmf.estimate(HI, LO, method="lemf")).collections


def test_modes_are_curves_or_images_of_one_standard_deviation():
    values, vectors = np.linalg.eigh(FIT.covariance)
    ax = mrmf.plot.modes(FIT, 5)
    assert_allclose(np.abs(ax.lines[0].get_ydata()), np.abs(vectors[:, -1]) * values[-1] ** 0.5)
    assert ax.lines[2].get_label() == f"mode 3: {values[0] / values.sum():.0%}"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]
    hi, lo = mrmf.datasets.plume((8, 4)).draw((12, 200), 0)
    for fit, cut in ((mrmf.estimate(hi, lo), ()), (mrmf.estimate(hi.reshape(12, 4, 2, 8), lo), 2)):
        (variances, modes), images = fit.modes(2), mrmf.plot.modes(fit, 2).images
        assert_allclose(images[1].get_array(), modes[1][cut] * variances[1] ** 0.5)


def test_ellipses_take_the_cells_of_a_field_in_c_order():
    hi, lo = mrmf.datasets.plume((8, 4)).draw((12, 200), 0)
    fit = mrmf.estimate(hi, lo)
    curve = mrmf.plot.ellipses({"mrmf": fit}, hi, columns=(19, 20)).lines[0].get_xydata()
    assert_allclose(curve[:-1].mean(axis=0), fit.mean[2, 3:5])


def test_bad_input(check):
    for call, message in [
        (lambda: mrmf.plot.ellipses([FIT]), "dict from label"),
        (lambda: mrmf.plot.modes(FIT.covariance), "must be a Fit"),
        (lambda: mrmf.plot.ellipses({"fit": FIT}, columns=("a", "z")), "two of"),
        (lambda: mrmf.plot.cone({"fit": FIT}), "2 x 2"),
        (lambda: mrmf.plot.cone(ax=plt.subplots()[1]), "three-dimensional"),
        (lambda: mrmf.plot.cost_slice([FIT, check.square_root]), "one Regression"),
        (lambda: mrmf.plot.convergence(mrmf.estimate(HI, LO, method="lemf")), "closed form"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_convergence_against_evaluations():
    regression = mrmf.estimate(*mrmf.datasets.gaussian().draw((15, 300), 0)).regression
    fit = mrmf.solve(regression, initial=[np.eye(4)] * 2)
    work = mrmf.plot.convergence(fit, against="evaluations").lines[0].get_xdata()
    assert work[-1] == sum(fit.evaluations.values()) and (np.diff(work) >= 3).all()


def test_a_performance_profile():
    ax = mrmf.plot.performance_profile({"a": [1, 6, 4, np.inf], "b": [3, 3, np.inf, np.inf]})
    first, second = (dict(line.get_xydata()) for line in ax.lines)
    assert first == {1: 0.5, 2: 0.75, 6: 0.75} and second == {1: 0.25, 3: 0.5, 6: 0.5}
    for costs in ({"a": [1], "b": [1, 2]}, {"a": [np.nan]}, {"a": [0]}, [1, 2]):
        with pytest.raises(ValueError, match="costs must"):
            mrmf.plot.performance_profile(costs)


def test_ellipses_take_samples_and_matrices_by_their_labels():
    hi = pd.DataFrame(mrmf.datasets.gaussian(3).draw((30, 30), 0)[0], columns=list("abc"))
    fit = mrmf.estimate(hi[["c", "a"]])
    ax = mrmf.plot.ellipses({"fit": fit}, hi)
    assert np.array_equal(ax.collections[0].get_offsets(), hi[["c", "a"]])
    with pytest.raises(ValueError, match="samples lacks the column 'c'"):
        mrmf.plot.ellipses({"fit": fit}, hi[["a", "b"]])
    ax = mrmf.plot.ellipses({"one": hi.cov(), "other": hi.cov().iloc[::-1, ::-1]})
    assert np.allclose(*(line.get_xydata() for line in ax.lines))


def test_what_cannot_fit_in_memory_is_refused_at_once_and_ellipses_need_no_matrix(monkeypatch):
    fit = mrmf.estimate(*mrmf.datasets.plume((16, 8)).draw((30, 300), 0))
    monkeypatch.setattr("mrmf._base.checks.memory_left", lambda: 1e6)
    for call, cure in [
        (lambda: fit.interval(lambda f: np.outer(f.std, f.std)), "65,536 numbers.*fewer at a time"),
        (lambda: mrmf.plot.correlation(fit), "picture of 256 x 256.*plot.std"),
        (lambda: fit.covariance, "256 x 256 matrix.*fit.operator"),
    ]:
        with pytest.raises(ValueError, match=cure):
            call()
    x, y = mrmf.plot.ellipses({"fit": fit}, columns=(100, 120)).lines[0].get_data()
    radius = np.sqrt(-2 * np.log(0.1))
    assert [np.ptp(x), np.ptp(y)] == pytest.approx(2 * radius * fit.std.flat[[100, 120]], rel=1e-3)


def test_a_loaded_fit_from_matrices_has_no_coupling(tmp_path):
    regression = mrmf.estimate(*mrmf.datasets.gaussian().draw((20, 300), 0)).regression
    mrmf.solve(regression).save(tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="does not know its groups"):
        mrmf.plot.coupling(mrmf.Fit.load(tmp_path / "fit.npz"))
