"""Round trips of single calls on a connected client, to buckets that are 100 ms away."""

import statistics
import time

import pandas as pd
from s3fs import S3FileSystem

import ecstore
from ecstore.testing.servers import S3Server, node_url
from tests.benchmarks.results import Result
from tests.benchmarks.scratch import MIB, random_bytes, scratch
from tests.support.lines import Line
from tests.support.pools import new_fs

ROUND_TRIP = 0.1
IDLE_SECONDS = 3
SMALL, LARGE = bytes(random_bytes(4096)), bytes(random_bytes(MIB))

# In this order, each call finds what it needs. `new` is a folder that each round has to itself.
CALLS = [
    ("write a new file of 4 KiB", 2, lambda fs, top, new: fs.pipe_file(f"{new}/s", SMALL)),
    ("write a new file of 1 MiB", 2, lambda fs, top, new: fs.pipe_file(f"{new}/l", LARGE)),
    ("overwrite 4 KiB", 3, lambda fs, top, new: fs.pipe_file(f"{new}/s", SMALL)),
    ("overwrite 1 MiB", 3, lambda fs, top, new: fs.pipe_file(f"{new}/l", LARGE)),
    ("read 4 KiB", 2, lambda fs, top, new: fs.cat_file(f"{new}/s")),
    ("read 1 MiB", 3, lambda fs, top, new: fs.cat_file(f"{new}/l")),
    ("a range of a known file", 1, lambda fs, top, new: fs.cat_file(f"{new}/l", start=1, end=99)),
    ("`exists` of a missing path", 2, lambda fs, top, new: fs.exists(f"{new}/missing")),
    ("`ls` of 40 files", 2, lambda fs, top, new: fs.ls(f"{top}/files")),
    ("`ls` of 40 folders", 4, lambda fs, top, new: fs.ls(f"{top}/folders")),
    ("`read_parquet`", 7, lambda fs, top, new: pd.read_parquet(f"{new}/table", filesystem=fs)),
    ("`mv` of 1 MiB", 7, lambda fs, top, new: fs.mv(f"{new}/l", f"{new}/moved")),
    ("`rm` of 4 KiB", 3, lambda fs, top, new: fs.rm(f"{new}/s")),
    ("`rm` of 1 MiB", 3, lambda fs, top, new: fs.rm(f"{new}/moved")),
]


def one_round(clients, folder, pause):
    """For each call, the seconds that each client took."""
    table = pd.DataFrame({"a": range(20_000)}).to_parquet()
    for fs, top in clients:
        fs.pipe_file(f"{top}/{folder}/table", table)
    for _, _, call in CALLS:
        time.sleep(pause)
        seconds = []
        for fs, top in clients:
            started = time.perf_counter()
            call(fs, top, f"{top}/{folder}")
            seconds.append(time.perf_counter() - started)
        yield seconds


def results(scale):
    with (
        scratch() as root,
        S3Server("rclone", root / "server") as server,
        Line(10_000, ROUND_TRIP) as line,
    ):
        urls = [node_url(line.to(server.endpoint), "shared", f"trips/{i}") for i in range(6)]
        ecstore.create_pool("trips", urls)
        peer = S3FileSystem(
            endpoint_url=line.to(server.endpoint),
            use_listings_cache=False,
            # rclone sends the whole object's checksum with a range.
            config_kwargs={"response_checksum_validation": "when_required"},
        )
        clients = [(new_fs(), "trips"), (peer, "shared/peer")]
        for fs, top in clients:
            paths = [
                f"{top}/{each}" for i in range(40) for each in (f"files/{i}", f"folders/{i}/f")
            ]
            fs.pipe(dict.fromkeys(paths, b"x"))
        list(one_round(clients, "warm", 0))  # opens the connections
        for label, pause, count in ("", 0, 5), (f", after {IDLE_SECONDS} s idle", IDLE_SECONDS, 1):
            folders = (f"{pause}-{index}" for index in range(max(1, round(count * scale))))
            rounds = [list(one_round(clients, folder, pause)) for folder in folders]
            for (work, most, _), *taken in zip(CALLS, *rounds, strict=True):
                ours, theirs = (statistics.median(t) / ROUND_TRIP for t in zip(*taken, strict=True))
                shown = f"{ours:.1f} trips", f"{theirs:.1f} trips"
                # The fraction is the time that client and server work.
                yield Result(work + label, "s3fs", *shown, int(ours), most, at_most=True)
