"""Libraries that are given only a URL: every value or an error, however many nodes are down."""

import pickle
import subprocess
import sys
from contextlib import contextmanager

import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from upath import UPath

import ecstore
from ecstore.format.records import MAX_INLINE_BYTES
from tests.support.pools import Disks

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

URL = "ecstore://vault/"
# Random, so that each half is too large for a manifest even when it is compressed.
VALUES = np.random.default_rng(0).integers(2**62, size=MAX_INLINE_BYTES // 2)
HALF = len(VALUES) // 2
FRAME = pd.DataFrame({"value": VALUES, "half": np.arange(len(VALUES)) // HALF})


def write_zarr(store, **layout):
    zarr.create_array(store, data=VALUES, **layout)


def read_shards(url):
    array = zarr.open_array(url, mode="r")
    return np.concatenate([array[:100], array[100:]])  # part of a shard is read by ranges


CONSUMERS = {
    "pandas-csv": (FRAME.to_csv, lambda url: pd.read_csv(url).value),
    "pandas-parquet": (FRAME.to_parquet, lambda url: pd.read_parquet(url).value),
    "pandas-partitions": (
        lambda url: FRAME.to_parquet(url, partition_cols=["half"]),
        lambda url: pd.read_parquet(url).value,
    ),
    "pyarrow-table": (
        lambda url: pq.write_table(pa.table(FRAME), f"fsspec+{url}"),
        lambda url: pq.read_table(f"fsspec+{url}")["value"],
    ),
    "pyarrow-dataset": (
        lambda url: pq.write_to_dataset(pa.table(FRAME), f"fsspec+{url}", ["half"]),
        lambda url: pyarrow.dataset.dataset(f"fsspec+{url}").to_table()["value"],
    ),
    "zarr": (lambda url: write_zarr(url, chunks=(HALF,)), lambda url: zarr.open(url, mode="r")[:]),
    "zarr-sharded": (lambda url: write_zarr(url, chunks=(512,), shards=(HALF,)), read_shards),
    "zarr-mapper": (
        lambda url: write_zarr(fsspec.get_mapper(url), chunks=(HALF,)),
        lambda url: zarr.open_array(fsspec.get_mapper(url), mode="r")[:],
    ),
    "xarray": (
        lambda url: xr.Dataset({"value": ("x", VALUES)}).to_zarr(url),
        lambda url: xr.open_zarr(url, chunks=None).value.values,
    ),
    "upath": (
        lambda url: [
            (UPath(url) / f"{n}/x").write_bytes(VALUES[n * HALF :][:HALF]) for n in (0, 1)
        ],
        lambda url: np.concatenate(
            [np.frombuffer(p.read_bytes(), int) for p in sorted(UPath(url).rglob("x"))]
        ),
    ),
    "dask-csv": (
        lambda url: dd.from_pandas(FRAME, npartitions=2).to_csv(f"{url}/*.csv"),
        lambda url: dd.read_csv(f"{url}/*.csv").compute().value,
    ),
    "dask-parquet": (
        lambda url: dd.from_pandas(FRAME, npartitions=2).to_parquet(url),
        lambda url: dd.read_parquet(url).compute().value,
    ),
    "dask-zarr": (
        lambda url: da.from_array(VALUES, HALF).to_zarr(url),
        lambda url: da.from_zarr(url).compute(),
    ),
}


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    """Written once by every consumer. The worker is not told where pools are defined."""
    root = tmp_path_factory.mktemp("consumers")
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        local_directory=str(root / "dask"),
        env={"ECSTORE_HOME": str(root / "elsewhere")},
    )
    with cluster, Client(cluster), pytest.MonkeyPatch.context() as patch:
        patch.setenv("ECSTORE_HOME", str(root / "home"))
        disks = Disks(root)
        for name, (write, _) in CONSUMERS.items():
            write(URL + name)
        yield disks


@pytest.fixture
def home(pool):
    return pool.nodes[0].parent / "home"


@contextmanager
def down(pool, count):
    pool.unplug(*range(count))
    try:
        yield
    finally:
        pool.plug_in(*range(count))


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("name", CONSUMERS)
def test_every_value_is_read(pool, name, count):
    with down(pool, count):
        assert np.array_equal(CONSUMERS[name][1](URL + name), VALUES)


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("name", CONSUMERS)
def test_too_many_nodes_down_is_an_error(pool, name, count):
    expected = (ecstore.DataLossError, ecstore.UnavailableError)
    # Later releases of zarr gather the errors of a shard's ranges into a group.
    with down(pool, count), pytest.raises((*expected, ExceptionGroup)) as caught:
        CONSUMERS[name][1](URL + name)
    assert all(isinstance(e, expected) for e in getattr(caught.value, "exceptions", [caught.value]))


class Unwritable:
    def __str__(self):
        raise RuntimeError("cannot be written")


@pytest.mark.parametrize("name", ["old.csv", "old.csv.gz", "old.csv.zip"])
def test_a_failing_to_csv_leaves_the_old_file(pool, name):
    FRAME.to_csv(URL + name)
    with pytest.raises(RuntimeError):
        pd.DataFrame({"value": [1, 2, Unwritable()]}).to_csv(URL + name, chunksize=1)
    assert np.array_equal(pd.read_csv(URL + name).value, VALUES)


@pytest.mark.parametrize(
    "write",
    [
        lambda url: pd.DataFrame({"value": [1, Unwritable()]}).to_parquet(url),
        lambda url: pd.DataFrame({"value": [{}, {}]}).to_parquet(url),
        lambda url: FRAME.to_parquet(url, compression="no such"),
        lambda url: FRAME.to_parquet(url, row_group_size=0),
        lambda url: FRAME.to_parquet(url, use_dictionary=False, column_encoding="RLE"),
        lambda url: pq.write_table(pa.table(FRAME), f"fsspec+{url}", compression="no such"),
    ],
    ids=["conversion", "schema", "option", "row-group", "encoding", "pyarrow"],
)
@pytest.mark.filterwarnings("ignore:.*dropped without being closed")
def test_a_failing_to_parquet_leaves_the_old_file(pool, write):
    FRAME.to_parquet(url := URL + "old.parquet")
    with pytest.raises((pa.ArrowException, OSError, ValueError)):
        write(url)
    assert np.array_equal(pd.read_parquet(url).value, VALUES)


@pytest.mark.parametrize("name", ["pandas-csv", "pandas-parquet", "pyarrow-table"])
def test_a_write_that_cannot_be_stored_raises_and_leaves_the_old_file(pool, name):
    version = pool.fs.info(URL + name)["version"]
    with down(pool, 2), pytest.raises(ecstore.UnavailableError):
        CONSUMERS[name][0](URL + name)
    assert pool.fs.info(URL + name)["version"] == version


def test_upath_behaves_as_a_path(pool):
    folder = UPath(URL) / "paths"
    folder.mkdir(exist_ok=True)
    (file := folder / "a b/c.txt").write_text("text")
    assert str(file) == URL + "paths/a b/c.txt" and file.parent.parent == folder
    assert list(folder.iterdir()) == [folder / "a b"] and file.stat().st_size == 4
    moved = pickle.loads(pickle.dumps(file.rename(folder / "d.txt")))
    assert moved.read_text() == "text" and not file.exists()
    with down(pool, 4):
        for look in (moved.exists, moved.is_file, folder.is_dir, lambda: list(folder.walk())):
            with pytest.raises(ecstore.UnavailableError):
                look()


def test_upath_needs_no_import_and_gives_no_warning(pool):
    script = f"from upath import UPath; print(*UPath('{URL}upath').iterdir())"
    printed = subprocess.check_output([sys.executable, "-W", "error", "-c", script], text=True)
    assert printed.split() == [f"{URL}upath/0", f"{URL}upath/1"]


def test_a_name_that_fsspec_would_split_is_refused_by_url_and_works_by_path(pool):
    with pytest.raises(ValueError, match="splits a URL at '::'"):
        FRAME.to_csv(URL + "a::b")
    pool.fs.pipe_file("vault/a::b", b"1")
    assert pool.fs.cat_file("vault/a::b") == b"1"
