"""What the tests of `sample` share."""

import os
import signal
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mrmf

INPUTS = np.column_stack([np.arange(200.0), np.sin(np.arange(200))])


def sample(models, sizes, inputs=INPUTS, **options):
    return mrmf.sample(models, inputs, sizes, **{"n_jobs": 1, "progress": False, **options})


class Counting:
    """Doubles its inputs, remembers the rows it was given, and fails on some."""

    def __init__(self, raises=(), nan=()):
        self.seen, self.raises, self.nan = [], raises, nan

    def __call__(self, inputs):
        self.seen += inputs[:, 0].astype(int).tolist()
        if np.isin(inputs[:, 0], self.raises).any():
            raise RuntimeError("the mesh tangled")
        inputs *= 2
        inputs[np.isin(inputs[:, 0] / 2, self.nan)] = np.nan
        return inputs


def failed_rows(models, sizes, match, **options):
    with pytest.warns(mrmf.MRMFWarning, match=match):
        (rows,) = sample(models, sizes, **options)
    good = np.isfinite(rows).all(axis=1)
    assert_array_equal(rows[good], 2 * INPUTS[: len(rows)][good])
    return np.flatnonzero(~good).tolist()


def treacherous():
    """A closure travels whole, so that workers need not import these tests."""

    def model(inputs):
        if 3 in inputs[:, 0]:
            os.kill(os.getpid(), signal.SIGKILL)
        return sys.exit(2) if 20 in inputs[:, 0] else 2 * inputs

    return [model]
