import gc
import os

# The matrices are small and the tests run in parallel, so BLAS threads would only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # so that no later collection scans all the imported libraries again


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def fewer_draws(monkeypatch):
    """For tests of coverage, which Weibull's quantiles keep for any number of draws."""
    monkeypatch.setattr("mrmf._base.percentiles.DRAWS", 40)


@pytest.fixture(scope="module")
def few_draws():
    """For modules that ask for the error bars of hundreds of fits."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mrmf._base.percentiles.DRAWS", 8)
        patch.setattr("mrmf._base.percentiles._BEYOND", 0.5)
        yield
