"""The outcome of a scrub or repair, as a file for the node exporter's textfile collector."""

import errno
import os
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import get_args

from ecstore.maintenance.reports import FaultKind, HealthReport

try:
    from prometheus_client import CollectorRegistry, Gauge, write_to_textfile
except ImportError:
    raise ImportError(
        "metrics need prometheus-client; install it with: pip install 'ecstore[metrics]'"
    ) from None


class MetricsFile:
    """Made before the work, so that a file which cannot be written is refused then."""

    def __init__(self, path: str, labels: Mapping[str, str]) -> None:
        self._path = path
        self._labels = dict(labels)
        if not path or (os.path.exists(path) and not os.path.isfile(path)):
            raise OSError(errno.EINVAL, "Metrics must go to a regular file", path)
        try:
            tempfile.TemporaryFile(dir=os.path.dirname(path) or ".").close()
        except OSError as error:
            raise self._unwritable(error) from None

    def write(self, report: HealthReport | None, exit_status: int, seconds: float) -> None:
        """Replace the file in one step. With no report there are no counts: 0 would mean well."""
        registry = CollectorRegistry()
        values = [
            ("completed", "1 if the last run got to its end, else 0", float(report is not None)),
            ("exit_status", "0 fine, 1 failed, 3 damaged, 4 unreadable", exit_status),
            ("last_run_timestamp_seconds", "When the last run ended", time.time()),
            ("duration_seconds", "How long it took", seconds),
            *(_counts(report) if report else ()),
        ]
        for name, meaning, value in values:
            gauge = Gauge(f"ecstore_{name}", meaning, self._labels, registry=registry)
            gauge.labels(**self._labels).set(value)
        if report:
            names = [*self._labels, "kind"]
            faults = Gauge("ecstore_faults", "Faults found, by kind", names, registry=registry)
            found = Counter(fault.kind for fault in report.damage)
            for kind in get_args(FaultKind):
                faults.labels(**self._labels, kind=kind).set(found[kind])
        try:
            write_to_textfile(self._path, registry)
        except OSError as error:
            raise self._unwritable(error) from None

    def _unwritable(self, error: OSError) -> OSError:
        return OSError(error.errno, f"Cannot write metrics: {error.strerror}", self._path)


def _counts(report: HealthReport) -> Iterator[tuple[str, str, float]]:
    yield "objects", "Files checked", report.objects
    yield "objects_degraded", "Files left damaged but readable", len(report.degraded)
    yield "objects_lost", "Files that cannot be read", len(report.lost)
    yield "objects_unavailable", "Those of them not shown to be lost", len(report.unavailable)
    yield "objects_weak", "Files whose code survives less than the pool's", len(report.weak)
    yield "objects_repaired", "Files repaired", len(report.repaired)
    yield "objects_failed", "Files that could not be checked or repaired", len(report.errors)
    yield "faults_unrepaired", "Faults that remain", report.unrepaired
    yield "nodes_offline", "Nodes that did not answer", len(report.offline)
    yield "read_bytes", "Bytes read from nodes", report.bytes_read
    yield "written_bytes", "Bytes written to nodes", report.bytes_written
    yield "requests", "Requests to nodes", report.requests
    yield "rebuild_read_bytes", "Bytes read to rebuild shards", report.rebuild_bytes_read
    yield "rs_read_bytes", "Bytes that plain RS would have read for that", report.rs_bytes_read
