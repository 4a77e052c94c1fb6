import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from series import series

import mrmf
from mrmf import geodesic_regression

X, HI, LO, _ = series(np.random.default_rng(1), rows=30, p=2)
FRAME = pd.DataFrame(X, columns=["heat", "wind"])
DAYS = np.random.default_rng(2).permutation(30)
DATES = pd.Timestamp("2024-03-20") + pd.to_timedelta(DAYS, "D")
TRIALS, OUTPUTS = [f"trial {i}" for i in range(30)], ["u", "v", "w"]
EXPECTED = geodesic_regression(X, HI[:12], LO).predict(X)


def tall(stack, trials=TRIALS):
    frames = [pd.DataFrame(matrix, OUTPUTS, OUTPUTS) for matrix in stack]
    return pd.concat(frames, keys=trials[: len(stack)])


def data_array(stack):
    coordinates = {"trial": TRIALS[: len(stack)], "row": OUTPUTS, "column": OUTPUTS}
    return xr.DataArray(stack, coordinates)


@pytest.mark.parametrize(
    "x",
    [
        X.tolist(),
        FRAME,
        FRAME.astype("Float64"),
        FRAME.astype(object),
        pl.from_pandas(FRAME),
        FRAME.to_dict("list"),
        xr.DataArray(X, {"covariate": ["heat", "wind"]}, ("trial", "covariate")),
    ],
    ids=lambda x: type(x).__name__,
)
def test_covariates_come_in_any_table(x):
    assert_allclose(geodesic_regression(x, HI[:12], LO).predict(x), EXPECTED)


def test_predict_matches_columns_by_name():
    fit = geodesic_regression(FRAME, HI[:12], LO)
    shuffled = FRAME.assign(note="text")[["wind", "note", "heat"]]
    for x in shuffled, pl.from_pandas(shuffled), X:
        assert_allclose(fit.predict(x), EXPECTED)
    for row in shuffled.iloc[0], X[0], {"wind": X[0, 1], "heat": X[0, 0]}:
        assert_allclose(fit.predict(row), EXPECTED[:1])
    with pytest.raises(ValueError, match="lacks the covariate 'wind'"):
        fit.predict(FRAME.rename(columns={"wind": "rain"}))
    with pytest.raises(ValueError, match="3 columns, but 2 were fitted"):
        fit.predict([1, 2, 3])
    with pytest.raises(ValueError, match="so far from the data"):
        fit.predict([1e5, 0])
    assert "x['wind']" in str(fit)


@pytest.mark.parametrize(
    "x",
    [
        DATES,
        pd.Series(DATES.tz_localize("UTC").tz_convert("Europe/Paris")),
        pd.DataFrame({"day": DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")}),
        DATES.to_period("D"),
        DATES.to_numpy().astype("datetime64[D]"),
        list(DATES.date),
        pl.Series("day", list(DATES.date)),
        xr.DataArray(DATES),
    ],
    ids=range(8),
)
def test_dates_count_in_days(x):
    fit, plain = geodesic_regression(x, HI), geodesic_regression(DAYS, HI)
    assert_allclose(fit.slopes, plain.slopes)
    assert_allclose(fit.predict([datetime.date(2024, 3, 25)]), plain.predict([5]))
    assert_allclose(fit.predict(fit.centre)[0], fit.intercept)
    assert "2024-04-03T12:00" in str(fit)
    with pytest.raises(ValueError, match="must hold dates"):
        fit.predict([5])


def test_dates_durations_and_flags_share_a_table():
    x = pd.DataFrame({"day": DATES, "wait": pd.to_timedelta(X[:, 0], "D"), "wet": X[:, 1] > 0})
    fit = geodesic_regression(x, HI)
    plain = geodesic_regression(np.column_stack([DAYS, X[:, 0], X[:, 1] > 0]), HI)
    assert_allclose(fit.slopes, plain.slopes, rtol=1e-6)
    assert_allclose(fit.predict(fit.centre)[0], fit.intercept)


def test_labelled_rows_and_outputs_are_paired_by_label():
    order, x = np.random.default_rng(0).permutation(30), FRAME.set_axis(TRIALS)
    turned = data_array(LO).isel(trial=order, row=[2, 0, 1], column=[1, 2, 0])
    for arguments in [
        (x[::-1], tall(HI[:12]), turned),
        (dict(x[::-1].items()), tall(HI[:12]), turned),
        (x[::-1].to_xarray(), tall(HI[:12]), turned),
        (X[order], data_array(HI[:12]), turned),
        (x.iloc[order], tall(HI[:12]), LO[order]),
        (FRAME, HI[:12], tall(LO)),
    ]:
        assert_allclose(geodesic_regression(*arguments).predict(X), EXPECTED, rtol=1e-6)
    alone = geodesic_regression(x["heat"][::-1], tall(HI))
    assert_allclose(alone.slopes, geodesic_regression(X[:, 0], HI).slopes)


def test_labels_that_cannot_be_paired_are_never_passed_over():
    with pytest.warns(mrmf.MRMFWarning, match="paired by position"):
        geodesic_regression(FRAME.set_axis(DATES), tall(HI))
    with pytest.raises(ValueError, match="'extra', which lo lacks"):
        geodesic_regression(X, tall(HI[:12], ["extra", *TRIALS[1:]]), tall(LO))
    with pytest.raises(ValueError, match="repeat"):
        geodesic_regression(FRAME.set_axis(list("ab") * 15), tall(HI, list("ba") * 15))


@pytest.mark.parametrize(
    "arguments, words",
    [
        ((FRAME.assign(one=1), HI), r"x\['one'\] is constant"),
        ((np.arange(30) > 20, HI[:12], LO), "x is constant in the 12 rows"),
        (
            (FRAME.assign(kelvin=(10 * FRAME.heat + 293).astype("float32")), HI),
            r"x\['kelvin'\] repeats x\['heat'\]:",
        ),
        ((FRAME[["heat", "heat"]], HI), "repeated column 'heat'"),
        ((FRAME.assign(site="north"), HI), r"x\['site'\] .* text, such as 'north'"),
        ((FRAME.replace(X[4, 1], np.nan), HI), r"x\['wind'\] is NaN.* row 4\."),
        ((FRAME.replace(X[4, 1], np.nan).astype("Float64"), HI), r"x\['wind'\] is NaN.* row 4\."),
        ((np.ma.masked_equal(X, X[4, 1]), HI), r"x\[:, 1\] is NaN.* row 4\."),
        ((DATES.where(np.arange(30) != 3), HI), r"x is NaN.* row 3\."),
        (([None, *DAYS[1:]], HI), r"x is NaN.* row 0\."),
        (([np.nan, *DATES[1:]], HI), r"x is NaN.* row 0\."),
        ((DAYS.astype("timedelta64[M]"), HI), "x is in months"),
        ((X[:12], HI[:12], LO), "x has 12 rows, but lo has 30"),
        (([[1, 2], [3]] * 15, HI), "x is ragged"),
        (({"a": FRAME.heat[::-1], "b": FRAME.wind.set_axis(TRIALS)}, HI), "different row labels"),
        ((X.T, HI), "x has 2 rows, but hi has 30"),
        ((X[:2], HI[:2]), "too few matrices: 2, .* at least 3"),
        ((X, HI, LO[:12]), "swapped"),
        ((X, HI, LO[:, :2, :2]), "channels"),
        ((HI, LO), "matrices come second"),
        ((HI, X), "hi must be square"),
        ((X, HI[0]), "stack of matrices"),
        ((X, HI * np.where(np.arange(30) == 5, -1, 1)[:, None, None]), r"hi\[5\] is not positive"),
        ((X, HI, None, "square-root"), "unknown solver"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        geodesic_regression(*arguments)


def test_estimate_points_a_stack_of_covariances_here():
    assert "mrmf.geodesic_regression" in str(mrmf.estimate(HI[:20], LO))
    assert "geodesic_regression" not in str(mrmf.estimate(HI[:20] + np.tri(3), LO))
    with pytest.warns(mrmf.MRMFWarning, match="mrmf.geodesic_regression"):
        assert "mrmf.geodesic_regression" in str(mrmf.estimate(tall(HI), screen=False))


def test_the_picture_has_the_data_the_fit_and_its_band():
    fit = geodesic_regression(FRAME["heat"], tall(HI))
    ax = mrmf.plot.trend(fit, entries=[("u", "w")])
    (line,), (points, band) = ax.lines, ax.collections
    grid = line.get_xdata()
    assert_allclose(line.get_ydata(), fit.predict(grid)[:, 0, 2])
    assert_allclose(points.get_offsets(), np.column_stack([X[:, 0], HI[:, 0, 2]]))
    low, high = fit.interval(lambda f: f.predict(grid)[:, 0, 2])
    heights = band.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((low.min(), high.max()))
    assert (ax.get_xlabel(), line.get_label()) == ("heat", "covariance of u and w")
    with pytest.raises(ValueError, match="no output 'z'"):
        mrmf.plot.trend(fit, entries=[("u", "z")])
    plt.close("all")


def test_the_picture_takes_out_the_other_covariates():
    x = FRAME.assign(day=DATES)
    fit = geodesic_regression(x, geodesic_regression(x, HI).predict(x))
    ax = mrmf.plot.trend(fit, covariate="day")
    ax.figure.canvas.draw()
    expected = fit.predict(x.assign(**FRAME.mean()))[:, 0, 0]
    assert_allclose(ax.collections[0].get_offsets()[:, 1], expected, rtol=1e-5)
    assert len(ax.lines) == 3 and ax.get_yscale() == "log"
    plt.close("all")
