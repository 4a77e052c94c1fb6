"""The models and inputs of `stored/checkpoint-v2-cases`, in which release e1375dc made four runs of
each with ``vectorized=False``. None may be edited."""

import numpy as np
import pandas as pd
import xarray as xr

X = np.arange(24.0).reshape(12, 2) / 8
CELLS = {"y": [0, 1, 2], "x": [0, 1]}


def field(x):
    return xr.DataArray(np.outer([1, 2, 3], x), CELLS)


def bare_field(x):
    return xr.DataArray(np.outer([1, 2, 3], x), dims=("y", "x"))


def field_with_bounds(x):
    return xr.Dataset({"t": field(x), "x_bnds": (("x", "side"), [[0, 1], [1, 2]])})


def double(x):
    return 2 * np.asarray(x, float)


CASES = {
    "field": (field, X),
    "bare-field": (bare_field, X),
    "field-with-bounds": (field_with_bounds, X),
    "seeds": (double, pd.DataFrame({"a": X[:, 0], "seed": 2**62 + 1001 * np.arange(12)})),
    "booleans": (double, [[row, True] for row in range(12)]),
}
