"""Keeps each worker on one core, where there are at least two workers for each.

Threads that pass Python's lock between cores take about a fifth more CPU time, and on so full a
machine they gain nothing by it.
"""

import os

import pytest

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
# Their threads work outside Python's lock, and must really run side by side.
PARALLEL = ("tests/coding/kernel/", "tests/nodes/")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Threads and processes inherit the choice from the one that starts them."""
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 0))
    if not 0 < 2 * len(CORES) <= workers or item.config.getoption("thorough"):
        return
    own = CORES[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(CORES)]
    os.sched_setaffinity(0, CORES if item.nodeid.startswith(PARALLEL) else [own])
