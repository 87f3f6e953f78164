import gc
import os

import pytest

from tests.support.environment import isolate

pytest_plugins = ["tests.support.servers", "tests.support.pools", "tests.support.cores"]

isolate()  # before boto3 loads

# Workers and servers already outnumber the cores, so more threads in each would only spin.
os.environ.update(OPENBLAS_NUM_THREADS="1", GOMAXPROCS="1", GOGC="400")
gc.set_threshold(50_000)  # as the command line does

# Before Python 3.11.12, Dask's profiler can deadlock a process that starts a thread.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"

# Started first and in this order, so that no worker is left alone with one of them at the end.
LONGEST = (
    "tests/fs/test_abstract.py",
    "tests/test_manual.py",
    "tests/end_to_end/",
    "tests/hostile/",
    "tests/maintenance/test_dask.py",
    "tests/nodes/",
    "tests/simulator/",
)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the slower variant of each test")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(path) for path in LONGEST])
    gc.freeze()  # or each full collection would walk every library that the tests import


@pytest.fixture(scope="session")
def thorough(request):
    """True under `make soak`, which has time for whole sweeps and for the slower server."""
    return request.config.getoption("thorough")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Keeps every test away from the user's own pools."""
    monkeypatch.setenv("ECSTORE_HOME", str(tmp_path / "home"))
    return tmp_path / "home"
