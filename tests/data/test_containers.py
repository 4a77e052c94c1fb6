"""Every container gives what the plain arrays give, or a cure that works."""

from decimal import Decimal

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import default
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, csr_matrix

from mrmf import datasets, estimate

HI, LO = datasets.gaussian(3, 0.1).draw((12, 200), 0)
NAMED = {
    "dict": lambda columns: columns,
    "dict of series": lambda columns: {k: pd.Series(v)[::-1] for k, v in columns.items()},
    "list of series": lambda columns: [
        run[:: (-1) ** i] for i, run in pd.DataFrame(columns).iterrows()
    ],
    "structured": lambda columns: np.rec.fromarrays(columns.values(), names=list(columns)),
    "decimal": lambda columns: pd.DataFrame(columns).map(Decimal),
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "polars decimal": lambda columns: pl.DataFrame(columns).cast(pl.Decimal(30, 15)),
}
UNNAMED = {
    "sparse array": csr_array,
    "sparse matrix": csr_matrix,
    "array column": lambda rows: pl.DataFrame({"u": rows}),
    "list column": lambda rows: pl.DataFrame({"u": rows.tolist()}),
    "series of arrays": lambda rows: pd.Series(list(rows)),
    "two columns": lambda rows: pl.DataFrame({"p": rows[:, 0], "u": rows[:, 1:]}),
}


@pytest.mark.parametrize("kind", NAMED)
def test_named_columns_are_matched_in_any_order(kind):
    hi, lo = dict(zip("abc", HI.T, strict=True)), dict(zip("cba", LO.T[::-1], strict=True))
    fit = estimate(NAMED[kind](hi), NAMED[kind](lo))
    assert fit.names == ("a", "b", "c")
    assert_allclose(fit.covariance, default(HI, LO), rtol=1e-6)


@pytest.mark.parametrize("kind", UNNAMED)
def test_other_containers(kind):
    assert_allclose(default(UNNAMED[kind](HI), UNNAMED[kind](LO)), default(HI, LO))


def test_a_masked_column_of_a_dict_keeps_its_mask():
    hi = {"a": np.ma.masked_equal(HI[:, 0], HI[4, 0]), "b": HI[:, 1]}
    with pytest.raises(ValueError, match="row 4, column 'a' is masked"):
        estimate(hi)


@pytest.mark.parametrize(
    ("levels", "cure"),
    [
        ([HI, LO], "separate arguments"),
        ((HI[:, 0], LO[:, 0]), "separate arguments"),
        ([HI.tolist(), LO.tolist()], "separate arguments"),
        ([pl.LazyFrame(HI), pl.LazyFrame(LO)], "separate arguments"),
        ({0: HI, 1: LO[:12]}, "separate arguments"),
        ({"fine": HI, "coarse": LO}, "separate arguments"),
        ([{"a": 1.0}, {"a": 2.0}], "pandas.DataFrame"),
        ({"a": pd.Series([1, 2, 3]), "b": pd.Series([1, 2, 3])[::-1]}, "different indexes"),
        (csr_array((20_000, 20_000)), "sparse.*toarray"),
    ],
)
def test_refusals_name_a_cure(levels, cure):
    with pytest.raises(ValueError, match=cure):
        estimate(levels)


def test_masks_survive_in_lazy_arrays_and_in_files():
    hi, lo = datasets.gaussian(3, 0.1).draw((20, 200), 0)
    masked = np.ma.masked_where(np.arange(600).reshape(200, 3) == 151, lo)
    lazy = dask.array.from_array(masked, chunks=64, asarray=False)

    class Variable:  # as netCDF4's is
        def __array__(self, *_, **__):
            return masked

    expected = estimate(hi, masked, nan_policy="omit")
    assert expected.sizes == (20, 199)
    for data in (lazy, Variable(), list(lazy), xr.DataArray(lazy, dims=("run", "x")), {"a": lazy}):
        assert_allclose(estimate(hi, data, nan_policy="omit").covariance, expected.covariance)


def test_batches_and_structs_are_read_by_name():
    hi, lo = (
        pd.DataFrame(r, columns=list("abc")) for r in datasets.gaussian(3, 0.1).draw((20, 200), 0)
    )
    batch, expected = pa.record_batch(lo[["c", "a", "b"]]), estimate(hi, lo)
    struct = pl.from_arrow(batch).to_struct()
    for data in (batch, batch.to_struct_array(), pa.table(batch).to_reader(), struct):
        assert_allclose(estimate(hi, data).covariances, expected.covariances)
    nested = estimate(pl.DataFrame({"wing": struct, "d": lo.a.to_numpy() ** 3}))
    assert nested.names == (("wing", "c"), ("wing", "a"), ("wing", "b"), "d")


def test_each_column_has_the_rounding_error_of_its_own_type(rng):
    z = rng.standard_normal((200, 2))
    frame = pd.DataFrame({"energy": -7600 + 1e-4 * z[:, 0], "heat": (300 + z[:, 1]).astype("f4")})
    fit = estimate(frame[:30], frame[["heat", "energy"]])
    assert_allclose(fit.std, [1e-4, 1] * z.std(axis=0), rtol=0.02)
    assert np.isfinite(fit.log_likelihood(frame[["heat", "energy"]])).all()
