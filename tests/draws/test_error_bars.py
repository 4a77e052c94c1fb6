import pickle
import re
import tracemalloc

import numpy as np
import pytest
from helpers import UNCHECKED, error
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import awkward_problems, common, parts, wide_problems

import mrmf
from mrmf import MRMFWarning, datasets

FIT = mrmf.estimate(*datasets.gaussian(3, 0.1).draw((20, 400), 0))


def std(fit):
    return fit.std


def mean_and_std(fit):
    return np.append(fit.mean, fit.std)


@pytest.mark.parametrize(
    ("example", "sizes"),
    [
        (datasets.gaussian(4, 0.05), (20, 600)),
        (datasets.gaussian(1, 0.01), (20, 400)),
        (datasets.gaussian(4, 0.01), (48, 100)),  # the coarse runs make most of the error
        (datasets.gaussian(3, [0.02, 0.3]), (20, 40, 900)),
        (datasets.heat((64, 16)), (40, 1240)),
    ],
)
def test_the_error_bars_are_honest(rng, example, sizes, monkeypatch):
    draws = 100 if len(example.mean) == 1 else 40  # many entries average out the draws' noise
    monkeypatch.setattr("mrmf._base.percentiles.DRAWS", draws)
    trials = 80 if len(example.mean) == 1 else 30  # a trial tests every entry
    fits = [mrmf.estimate(*example.draw(sizes, rng), screen=False) for _ in range(trials)]
    distances = np.sqrt([error(example.covariance, fit.covariance) for fit in fits])
    radii = np.array([fit.error_radius(0.9) for fit in fits])
    assert np.mean(distances <= radii) >= 0.8
    assert np.median(radii) <= 1.5 * np.quantile(distances, 0.9)
    scores = np.abs([(fit.covariance - example.covariance) / fit.standard_errors() for fit in fits])
    assert 0.8 <= np.mean(scores < 1.645) <= 0.99
    truth = np.append(example.mean, np.sqrt(example.covariance.diagonal()))
    low, high = np.stack([fit.interval(mean_and_std) for fit in fits], axis=1)
    assert 0.8 <= np.mean((low <= truth) & (truth <= high)) <= 0.99


@pytest.mark.usefixtures("fewer_draws")
def test_the_readmes_field_is_covered():
    example, held = datasets.plume(), []
    truth = np.append(example.mean, np.sqrt(example.covariance.diagonal()))
    for seed in range(5):
        low, high = mrmf.estimate(*example.draw((40, 1000), seed)).interval(mean_and_std)
        held.append(((low <= truth) & (truth <= high)).reshape(2, -1))
    assert np.mean(held, axis=(0, 2)).min() >= 0.8


def test_a_bias_of_the_estimator_is_counted(fewer_draws):
    """Here each output's slope is fitted, and with no filter its noise inflates the variance."""
    hi, lo = awkward_problems.tables()["spectrum"]
    with parts.without("denoising the trends"):
        fit, truth = mrmf.estimate(hi[:60], lo[:1800]), hi.std(axis=0)
    middle = np.mean([draw.std for draw in fit.draws(100, 0)], axis=0)
    assert np.abs(middle / truth - 1).mean() < 0.8 * np.abs(fit.std / truth - 1).mean()


def test_fine_runs_alone_give_the_textbook_intervals(rng):
    rows = rng.standard_normal(2000)
    fit, n = mrmf.estimate(rows), len(rows)
    means, variances = np.transpose([(d.mean[0], d.std[0] ** 2) for d in fit.draws(1000, 0)])
    assert means.std() == pytest.approx(stats.sem(rows), rel=0.1)
    assert variances.std() == pytest.approx(stats.sem((rows - rows.mean()) ** 2), rel=0.1)
    expected = (n - 1) * rows.var(ddof=1) / stats.chi2(n - 1).ppf([0.95, 0.05])
    assert_allclose(np.ravel(fit.interval(lambda f: f.covariance)), expected, rtol=0.02)


def test_a_long_table_counts_all_its_rows(rng):
    """Only its first rows are kept, but the error is that of them all."""
    lo = rng.standard_normal(400_000)
    variances = [draw.std[0] ** 2 for draw in mrmf.estimate(lo[:20], lo).draws(100, 0)]
    assert np.std(variances) == pytest.approx(np.sqrt(2 / len(lo)), rel=0.25)
    assert np.mean(variances) == pytest.approx(lo.var(), abs=1e-3)


def test_every_error_bar_comes_from_the_draws_of_seed_zero():
    draws = FIT.draws(200, rng=0)
    distances = mrmf.spd.distance(FIT.covariance, [draw.covariance for draw in draws])
    assert FIT.error_radius(0.8) == pytest.approx(np.quantile(distances, 0.8, method="weibull"))
    errors = np.abs([draw.covariance - FIT.covariance for draw in draws])
    assert_allclose(FIT.standard_errors(), errors.mean(axis=0) / stats.halfnorm.mean())
    expected = np.quantile([draw.mean for draw in draws], [0.05, 0.95], axis=0, method="weibull")
    assert_allclose(FIT.interval(lambda f: f.mean), expected)
    assert_array_equal(FIT.draws(3, 0)[2].covariance, draws[2].covariance)
    assert FIT.draws(1, 1)[0].std[0] != draws[0].std[0]
    assert FIT.error_radius(0.5) < FIT.error_radius(0.9) < FIT.error_radius(0.99)


def test_draws_are_made_once_and_a_function_cannot_spoil_them(monkeypatch):
    fit = mrmf.estimate(*datasets.gaussian(2).draw((20, 200), 0))
    first = fit.interval(std)
    monkeypatch.setattr("mrmf._draws.bootstrap.resample", lambda *_: pytest.fail("drawn again"))
    fit.interval(lambda f: f.covariance.fill(0) or 0)
    assert_array_equal(fit.interval(std), first)


def test_error_bars_follow_the_units_and_outlive_the_data():
    hi, lo = datasets.gaussian().draw((20, 400), 0)
    units = np.array([1e-6, 1, 1e3, 1e9])
    fit, scaled = mrmf.estimate(hi, lo), mrmf.estimate(hi * units, lo * units)
    hi[:], lo[:] = 0, 0
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.error_radius() == pytest.approx(scaled.error_radius())
    expected = fit.standard_errors() * np.outer(units, units)
    assert_allclose(scaled.standard_errors(), expected, rtol=1e-6)


def test_wide_draws_form_no_square_matrix_and_agree_with_their_own(rng, fewer_draws):
    inputs = rng.standard_normal((100, 3))
    hi = inputs[:20] @ rng.standard_normal((3, 10_100)) + rng.standard_normal((20, 10_100))
    fit = mrmf.estimate(hi, inputs)
    tracemalloc.start()
    low, high = fit.interval(std)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10_100**2 / 10
    assert np.mean((low < fit.std) & (fit.std < high)) > 0.9
    (draw,) = mrmf.estimate(hi[:, :250], inputs).draws(1, 0)
    assert_allclose(draw.std**2, draw.covariance.diagonal())
    assert_allclose(draw.modes(2)[0], np.linalg.eigvalsh(draw.covariance)[:-3:-1])


def test_variance_beyond_the_axes_is_as_certain_as_the_coarse_runs_make_it(rng):
    lo = rng.standard_normal((600, 400))
    fit = mrmf.estimate(lo[:20], lo)
    ratios = np.array([draw.std for draw in fit.draws(20, 0)]) / fit.std
    assert np.abs(np.log(ratios)).mean() < 0.05


def test_draws_keep_the_variance_beyond_the_coarse_components(rng):
    lo = rng.standard_normal((600, 1200))
    fit = mrmf.estimate(lo[:20] + 0.1 * rng.standard_normal((20, 1200)), lo)
    assert np.mean([draw.std for draw in fit.draws(20, 0)]) == pytest.approx(1, abs=0.03)


def test_draws_keep_a_dependence_and_the_radius_ignores_it():
    hi, lo = datasets.gaussian(2, 0.1).draw((20, 400), 0)
    fit = mrmf.estimate(*(np.column_stack([rows, rows.sum(axis=1)]) for rows in (hi, lo)))
    draws = fit.draws(200, 0)
    moments = np.array([[*draw.covariance, draw.mean] for draw in draws])
    assert_allclose(moments @ [1, 1, -1], 0, atol=1e-9)
    distances = mrmf.spd.distance(fit.covariance[:2, :2], [d.covariance[:2, :2] for d in draws])
    assert fit.error_radius() == pytest.approx(np.quantile(distances, 0.9, method="weibull"))


def test_the_effective_sample_size(rng):
    """With one output, multifidelity Monte Carlo's count has a closed form."""
    lo, shared = rng.standard_normal(20_000), 0.9**2
    fit = mrmf.estimate(10 * (lo[:500] + rng.standard_normal(500) / 3), lo)
    assert fit.effective_runs == pytest.approx(1 / ((1 - shared) / 500 + shared / 20_000), rel=0.15)
    assert f"as good as about {round(fit.effective_runs, -2):,.0f} fine runs" in str(fit)
    assert mrmf.estimate(lo[:500], lo, method="lemf").effective_runs is None
    assert "about 500 fine runs" in str(mrmf.estimate(lo[:500]))


@pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")
@pytest.mark.filterwarnings("ignore:Much of the variance")
def test_what_the_data_cannot_support_warns(rng):
    few = mrmf.estimate(*datasets.heat().draw((5, 300), 0))
    with pytest.warns(MRMFWarning, match="With 5 fine runs.*far too small"):
        few.draws(1)
    with pytest.warns(MRMFWarning, match="With 20 fine runs, the error radius .* which is 40"):
        mrmf.estimate(*datasets.heat().draw((20, 300), 0)).error_radius()
    equal = mrmf.estimate(rng.standard_normal((40, 30)))
    with pytest.warns(MRMFWarning, match="biases this function"):
        equal.interval(lambda f: f.modes(1)[0])
    with pytest.warns(MRMFWarning, match="cannot resolve"):
        FIT.error_radius(0.9999)
    with pytest.warns(MRMFWarning, match="not finite for some draws"):
        interval = FIT.interval(lambda f: [1, np.inf if f.std[0] > FIT.std[0] else 0])
    assert_array_equal(interval, [[1, np.nan]] * 2)


def test_bad_requests():
    for call, message in [
        (lambda: FIT.error_radius(90), "between 0 and 1"),
        (lambda: FIT.interval(FIT.std), "must take a Fit"),
        (lambda: FIT.interval(lambda f: f.modes(1)), "real number, or an array of one shape"),
        (lambda: mrmf.solve(FIT.regression).interval(lambda f: f.mean), "from solve has none"),
        (lambda: FIT.draws(2.5), "count must be an integer"),
        (lambda: FIT.draws(1)[0].interval(std), "no error bars.*plausible truth"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("name", ["rough field", "spectrum", "noisy instrument", "biased"])
def test_the_effective_runs_and_the_accuracy_are_true_of_the_standard_deviations(rng, name):
    hi, lo = awkward_problems.tables().get(name) or wide_problems.tables(name)
    truth, errors, alone, stated = hi.std(axis=0), [], [], []
    for _ in range(8):
        fit = mrmf.estimate(*common.resample(hi, lo, 30, 600, rng), screen=False)
        errors.append(np.mean((fit.std / truth - 1) ** 2))
        accuracy = re.search(r"error of about (\d+)%", " ".join(str(fit).split()))[1]
        stated.append([fit.effective_runs, int(accuracy) / 100])
    for _ in range(100):
        alone.append((hi[rng.integers(len(hi), size=30)].std(axis=0, ddof=1) / truth - 1) ** 2)
    runs, accuracy = np.median(stated, axis=0)
    assert 1 / 2.5 < runs / (30 * np.mean(alone) / np.mean(errors)) < 2.5
    assert 1 / 1.6 < accuracy / np.sqrt(np.mean(errors)) < 1.6
