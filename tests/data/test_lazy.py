"""Tables that are not in memory give the same answer, in one pass and in little memory."""

import os
import shutil
import sys
import tempfile
import tracemalloc
from collections import Counter
from functools import partial
from types import SimpleNamespace

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import mrmf
from mrmf._data import read_table
from mrmf._data.lazy import OnDisk

HI, LO = (rows.astype("f4") for rows in mrmf.datasets.gaussian(6, 0.05).draw((30, 3000), 0))
EXPECTED = mrmf.estimate(HI, LO)


@pytest.fixture(autouse=True)
def every_table_is_large(monkeypatch):
    monkeypatch.setattr("mrmf._data.lazy._SMALL", 0)


class Sliced:
    """It has nothing but a shape and slices, and remembers those."""

    def __init__(self, rows, chunk=None):
        self._rows, self.shape, self.reads = rows, rows.shape, []
        self.chunks = chunk and (chunk, *rows.shape[1:])

    def __getitem__(self, rows):
        self.reads.append((rows.start, rows.stop))
        return self._rows[rows].copy()


def in_hdf5(folder):
    return h5py.File(folder / "lo.h5", "w").create_dataset("lo", data=LO, chunks=(70, 2))


def in_zarr(folder):
    store = zarr.open(
        str(folder / "lo.zarr"), mode="w", shape=LO.shape, chunks=(3000, 1), dtype="f4"
    )
    store[:] = LO
    return store


def in_netcdf(folder):
    xr.DataArray(LO.T, dims=("x", "run")).to_netcdf(folder / "lo.nc", engine="scipy")
    return xr.open_dataarray(folder / "lo.nc", engine="scipy")


CHUNKED = da.from_array(LO, chunks=((100, 7, 893, 2000), 4))
LAZY = {
    "dask": lambda _: CHUNKED,
    "xarray over dask": lambda _: xr.DataArray(CHUNKED.T, dims=("x", "run")),
    "dataset": lambda _: xr.Dataset(
        {k: (("run", "x"), CHUNKED[:, 3 * k :][:, :3]) for k in (0, 1)}
    ),
    "dict": lambda _: {"a": CHUNKED[:, 0], "b": LO[:, 1], "c": Sliced(LO[:, 2:])},
    "hdf5": in_hdf5,
    "zarr": in_zarr,
    "netcdf": in_netcdf,
}


@pytest.mark.filterwarnings("ignore:.*has no names for its outputs")
@pytest.mark.parametrize("kind", LAZY)
def test_the_answer_is_that_of_the_table_in_memory(kind, tmp_path):
    lazy = LAZY[kind](tmp_path)
    assert isinstance(read_table(lazy, "lo").values, OnDisk)
    assert_array_equal(mrmf.select(lazy, 9, rng=0), mrmf.select(LO, 9, rng=0))
    assert_allclose(mrmf.estimate(HI, lazy).covariance, EXPECTED.covariance, rtol=1e-10)


@pytest.mark.parametrize("chunk", [None, 40, 300])
def test_each_chunk_is_read_once_and_whole(chunk):
    mrmf.estimate(HI, lazy := Sliced(LO, chunk))
    starts, stops = np.transpose(lazy.reads)
    assert starts.tolist() == [0, *stops[:-1]] and stops[-1] == len(LO)
    assert not (starts % (chunk or 1)).any() and (stops - starts).max() <= len(LO) / 8


def test_crashed_faulty_and_chosen_runs():
    lo, rows = np.ma.array(LO.copy()), np.arange(7, 3000, 100)
    lo[[3, 1500], 2], lo[2000, 1] = np.ma.masked, -9999
    hi = LO[rows] + 0.2 * HI
    with pytest.raises(ValueError, match="row 3, column 2 is NaN"):
        mrmf.estimate(hi, Sliced(lo), rows=rows)
    with pytest.warns(mrmf.MRMFWarning, match="fill value"):
        fits = [
            mrmf.estimate(hi, table, rows=rows, nan_policy="omit") for table in (lo, Sliced(lo))
        ]
    assert fits[1].sizes == (30, 2997)
    assert_array_equal(fits[0].covariance, fits[1].covariance)


def test_memory_is_a_small_part_of_the_table(rng):
    lo = rng.standard_normal((100_000, 3)) @ rng.standard_normal((3, 120))
    lo += rng.standard_normal(lo.shape)
    tracemalloc.start()
    rows = mrmf.select(Sliced(lo), 20, rng=0)
    mrmf.estimate(lo[rows] + rng.standard_normal((20, 120)), Sliced(lo), rows=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < lo.nbytes / 4


def test_chunks_are_computed_on_the_cluster():
    caller = os.getpid()

    def elsewhere(block):
        assert os.getpid() != caller
        return block

    lazy = CHUNKED.map_blocks(elsewhere, meta=LO[:0])
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster):
        for table in (lazy.persist(), xr.DataArray(lazy, dims=("run", "x"))):
            assert_array_equal(mrmf.estimate(HI, table).covariance, EXPECTED.covariance)


def test_a_failure_in_the_callers_graph_keeps_its_message(monkeypatch):
    def read(block):
        raise ValueError("file 7 is corrupt")

    for small in (0, np.inf):
        monkeypatch.setattr("mrmf._data.lazy._SMALL", small)
        with pytest.raises(ValueError, match="file 7 is corrupt"):
            mrmf.estimate(HI, CHUNKED.map_blocks(read, meta=LO[:0]))


def test_without_room_on_disk_it_must_fit_in_memory(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    assert_array_equal(mrmf.estimate(HI, CHUNKED).covariance, EXPECTED.covariance)
    with pytest.raises(ValueError, match="Loading level 1 .* Set TMPDIR"):
        mrmf.estimate(HI, Sliced(np.broadcast_to(1.0, (10**12, 6))))


def test_reading_shows_its_progress(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("mrmf._base.progress._PATIENCE", 0)
    mrmf.select(CHUNKED, 5)
    assert "reading lo" in capsys.readouterr().err


def test_the_copy_goes_when_the_call_ends(monkeypatch):
    files, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: files.append(make()) or files[-1])
    assert mrmf.estimate(HI, CHUNKED).converged
    assert [file.closed for file in files] == [True]


@pytest.mark.parametrize("chunks", [(30, 1, 6), (1, 100, 6), (30, 100, 1), (7, 30, 4), -1])
@pytest.mark.parametrize("order", [("year", "member", "x"), ("x", "member", "year")])
def test_a_chunk_is_computed_once_however_the_runs_lie(chunks, order):
    reads = Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    values = da.from_array(LO.reshape(30, 100, 6), chunks)
    values = values.map_blocks(read, meta=np.empty((0, 0, 0), "f4"))
    lazy = xr.DataArray(values, dims=("year", "member", "x")).transpose(*order)
    fit = mrmf.estimate(HI, lazy, run_dim=("year", "member"))
    assert set(reads.values()) == {1}
    assert_allclose(fit.covariance, EXPECTED.covariance, rtol=1e-10)


def test_only_a_chunk_too_large_to_hold_is_read_in_parts(monkeypatch):
    monkeypatch.setattr("mrmf._data.pieces._LARGEST_CHUNK", LO.size // 3)
    assert_array_equal(mrmf.estimate(HI, lazy := Sliced(LO, len(LO))).std, EXPECTED.std)
    assert lazy.reads == [(0, 1000), (1000, 2000), (2000, 3000)]


@pytest.mark.parametrize(("is_chosen", "passes"), [(False, 9), (True, 12)])
def test_the_passes_over_the_copy(monkeypatch, is_chosen, passes):
    monkeypatch.setattr("mrmf._data.table._CHUNK", 1000)
    lo, take, taken = np.tile(LO, (20, 1)), OnDisk.__getitem__, []
    lo += np.random.default_rng(0).normal(0, 0.1, lo.shape).astype("f4")
    monkeypatch.setattr(OnDisk, "__getitem__", lambda *a: taken.append(take(*a)) or taken[-1])
    mrmf.estimate(HI, Sliced(lo), rows=np.arange(30) if is_chosen else None)
    assert sum(map(len, taken)) // len(lo) <= passes


def test_with_no_temporary_folder_or_a_full_one_it_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert_array_equal(mrmf.estimate(HI, CHUNKED).covariance, EXPECTED.covariance)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "read-only").touch()
    monkeypatch.setattr(tempfile, "TemporaryFile", partial(open, tmp_path / "read-only", "rb"))
    assert_array_equal(mrmf.estimate(HI, CHUNKED).covariance, EXPECTED.covariance)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_the_attributes_of_a_netcdf_variable_have_no_say(tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "lo.nc", "w") as file:
        file.createDimension("run", len(LO))
        file.createDimension("x", LO.shape[1])
        variable = file.createVariable("u", "f4", ("run", "x"), chunksizes=(500, 2))
        variable[:] = LO
        variable.setncatts({"encoding": "packed", "chunks": "many", "dims": "run x", "iat": 1})
        assert_allclose(mrmf.estimate(HI, variable).covariance, EXPECTED.covariance, rtol=1e-10)
