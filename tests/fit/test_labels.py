"""Labels and attributes: whatever `save` accepts, `load` returns."""

import datetime
import enum
import sys
import warnings

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import mrmf
from mrmf import Fit, estimate

HI, LO = mrmf.datasets.gaussian(2, 0.1).draw((20, 100), 0)
MOMENTS = st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1))
CALENDARS = st.sampled_from([cftime.Datetime360Day, cftime.DatetimeNoLeap, cftime.DatetimeJulian])
KEPT = st.one_of(
    st.text(),
    st.binary(),
    st.integers(),
    st.floats(allow_nan=False),
    st.floats(allow_nan=False, width=32).map(np.float32),
    st.decimals(allow_nan=False),
    st.dates(),
    st.timedeltas(),
    MOMENTS,
    MOMENTS.map(lambda moment: pd.Timestamp(moment, tz="UTC")),
    st.builds(lambda kind, year: kind(year, 2, 28, 6), CALENDARS, st.integers(1, 3000)),
)
ODD = st.one_of(
    st.times(),
    st.fractions(),
    st.complex_numbers(),
    st.frozensets(st.integers(), max_size=2),
    st.integers(0, 99).map(lambda days: np.timedelta64(days, "D")),
    st.sampled_from([pd.NaT, pd.NA, np.nan, pd.Period("2030"), enum.Enum("Side", "LEFT").LEFT]),
    st.sampled_from(["datetime", "Timestamp", "date"]).map(lambda name: type(name, (), {})()),
)


def round_trip(fit, path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.save(path)
    loaded = Fit.load(path)
    assert_array_equal(loaded.std, fit.std)
    return loaded, [str(warning.message) for warning in caught]


@settings(max_examples=80)
@given(label=st.one_of(KEPT, ODD.map(lambda odd: (odd,)), st.tuples(KEPT, KEPT)), data=st.data())
def test_a_label_comes_back_equal_or_as_text_with_a_warning(label, data, tmp_path_factory):
    fit = Fit(covariances=[np.eye(2)], names=(label, data.draw(KEPT)))
    loaded, said = round_trip(fit, tmp_path_factory.mktemp("fit") / "fit.npz")
    assert loaded.names[1] == fit.names[1]
    if said:
        assert loaded.names[0] == (str(label[0]),)
        assert "saved as text" in said[0]
    else:
        assert loaded.names[0] == label or np.isnan(label[0])


# The last xarray for Python 3.10 finds NumPy 2's strings unequal even to themselves.
TEXT = np.dtypes.StringDType() if np.__version__ >= "2" and sys.version_info >= (3, 11) else str


@pytest.mark.parametrize(
    "ticks",
    [
        np.array(["a", "b"], TEXT),
        np.array([b"a", b"b"]),
        [cftime.Datetime360Day(2000, 2, day) for day in (29, 30)],
        [cftime.DatetimeNoLeap(1, 1, day) for day in (1, 2)],
        pd.date_range("2030", periods=2),
        pd.to_timedelta([1, 2], unit="h"),
        pd.Categorical(["x", "y"]),
    ],
)
def test_coordinates_and_attributes_come_back(ticks, tmp_path):
    hi = xr.DataArray(
        HI, {"site": ticks}, ("run", "site"), "t", {"units": "K", "range": np.ones(2)}
    )
    hi.site.attrs["long_name"] = "station"
    for data in (hi, hi.to_dataset().assign_attrs(title="trial")):
        fit = estimate(data, LO)
        loaded, said = round_trip(fit, tmp_path / "fit.npz")
        assert (loaded.names, said) == (fit.names, [])
        for one in (fit, loaded):
            xr.testing.assert_identical(
                one.labelled(HI[0].reshape(one.std.shape)), data.isel(run=0)
            )
