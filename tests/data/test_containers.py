"""Every container gives what the plain arrays give, or a cure that works."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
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
