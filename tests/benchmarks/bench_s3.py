"""A 4+2 pool on six S3 servers on loopback, which share the cores with the client."""

import asyncio
import itertools
import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import boto3
import s3fs
from botocore.config import Config

import ecstore
from ecstore.format.framing import BLOCK_SIZE, Framing
from ecstore.nodes.urls import open_node
from ecstore.testing.servers import Cluster
from tests.benchmarks.results import Result, cost, rate, speed
from tests.benchmarks.scratch import KIB, MIB, random_bytes, scratch, shards_of
from tests.benchmarks.timing import compare
from tests.support.pools import new_fs
from tests.support.proxy import Stall
from tests.support.wired import wired_pool

AT_ONCE = 6

# As fast as boto3 gets: no checksums of its own, no payload signing.
TUNED = {
    "request_checksum_calculation": "when_required",
    "response_checksum_validation": "when_required",
    "s3": {"payload_signing_enabled": False},
}


def large_objects(cluster, fs, single, size):
    clients = [boto3.client("s3", endpoint_url=s.endpoint, config=Config(**TUNED)) for s in cluster]
    data = random_bytes(size)
    shards = [(node, f"raw/{i}", bytes(piece)) for i, (node, piece) in enumerate(shards_of(data))]
    # The pool's data shards rotate over the servers, so these do too.
    shards = [((node + i // 6) % 6, key, piece) for i, (node, key, piece) in enumerate(shards)]

    def put(shard):
        clients[shard[0]].put_object(Bucket="shared", Key=shard[1], Body=shard[2])

    def get(shard):
        return clients[shard[0]].get_object(Bucket="shared", Key=shard[1])["Body"].read()

    def threaded(work, items):
        with ThreadPoolExecutor(12) as threads:
            return list(threads.map(work, items))

    def write():
        fs.pipe_file("vault/a", data)

    def clear():
        fs.rm("vault", recursive=True)
        for node, key, _ in shards:
            clients[node].delete_object(Bucket="shared", Key=key)

    def read():
        return fs.cat_file("vault/a")

    name, data_shards = f"{size // MIB} MiB, S3", [s for i, s in enumerate(shards) if i % 6 < 4]
    peer = "threaded boto3, same shards"
    written = compare(write, lambda: threaded(put, shards), rounds=5, before=clear)
    yield speed(f"write {name}", peer, size, written, 0.9)
    write()
    threaded(put, shards)
    yield speed(f"read {name}", peer, size, compare(read, lambda: threaded(get, data_shards)), 0.9)
    joined = compare(read, lambda: b"".join(threaded(get, data_shards)))
    yield speed(f"read {name}", "threaded boto3, shards joined", size, joined)
    peer = "s3fs, one bucket"
    yield speed(
        f"write {name}",
        peer,
        size,
        compare(write, lambda: single.pipe_file("shared/a", data), rounds=3),
    )
    yield speed(
        f"read {name}", peer, size, compare(read, lambda: single.cat_file("shared/a"), rounds=3)
    )


def small_objects(fs, single, size, name, count=100):
    data, serial = random_bytes(size), itertools.count()
    paths = {}

    def write(filesystem, root):
        paths[root] = [f"{root}/small/{next(serial)}" for _ in range(count)]
        filesystem.pipe(dict.fromkeys(paths[root], data))

    written = compare(lambda: write(fs, "vault"), lambda: write(single, "shared"), rounds=3)
    yield rate(f"write {name} objects, S3", "s3fs, one bucket", count, written)
    read = compare(lambda: fs.cat(paths["vault"]), lambda: single.cat(paths["shared"]), rounds=3)
    yield rate(f"read {name} objects, S3", "s3fs, one bucket", count, read)


def client_cpu(server):
    node = open_node(server.url("shared", "cpu"))
    client = boto3.client("s3", endpoint_url=server.endpoint, config=Config(**TUNED))
    with asyncio.Runner() as loop, ThreadPoolExecutor(AT_ONCE) as threads:

        def row(work, ours, peer, each, target):
            async def ask():
                for _ in range(each):
                    await ours()

            async def ask_together():
                await asyncio.gather(*(ask() for _ in range(AT_ONCE)))

            def ask_peer(_):
                for _ in range(each):
                    peer()

            calls = (
                lambda: loop.run(ask_together()),
                lambda: [*threads.map(ask_peer, range(AT_ONCE))],
            )
            ours, theirs, _ = compare(*calls, clock=time.process_time)
            count = AT_ONCE * each
            return cost(f"client CPU, {work}", "boto3", ours / count, theirs / count, target)

        def transfers(size, name, each, target):
            data, key = random_bytes(size), {"Bucket": "shared", "Key": "cpu/a"}
            chunks, _ = Framing(1, size, BLOCK_SIZE).frame(memoryview(data), 0)
            put = partial(client.put_object, Body=data, **key)
            yield row(f"PUT {name}", partial(node.write, "b", chunks), put, each, target)
            get = partial(node.read, "b", 0, size)
            peer = lambda: client.get_object(**key)["Body"].read()  # noqa: E731
            yield row(f"GET {name}", get, peer, each, target)

        yield from transfers(4 * KIB, "4 KiB", 10, 0.3)
        yield from transfers(8 * MIB, "8 MiB", 1, 1)
        for index in range(1000):
            client.put_object(Bucket="shared", Key=f"cpu/list/{index}", Body=b"")
        listing = partial(client.list_objects_v2, Bucket="shared", Prefix="cpu/list/")
        yield row("list 1,000 keys", partial(node.list, "list/"), listing, 1, None)


def stalls(cluster, reads):
    chance, data = random.Random(0), random_bytes(MIB)
    rules = {False: None, True: lambda request: Stall(2) if chance.random() < 0.1 else None}
    times, requests = {False: [], True: []}, 0
    with wired_pool([server.endpoint for server in cluster], "stalls") as wired:
        paths = [f"vault/{index}" for index in range(20)]
        wired.fs.pipe(dict.fromkeys(paths, data))
        for path in paths * 3:
            wired.fs.cat_file(path)
        for stalling in (False, True) * 2:
            wired.proxies[0].rule = rules[stalling]
            with wired.counting() as made:
                for path in chance.choices(paths, k=reads // 2):
                    started = time.perf_counter()
                    wired.fs.cat_file(path)
                    times[stalling].append(time.perf_counter() - started)
            requests += 0 if stalling else len(made)
            time.sleep(2)
    healthy, sick = (sorted(each)[len(each) * 99 // 100] for each in times.values())
    yield cost("p99 of 1 MiB reads, one node stalling 2 s on 10%", "no stalls", sick, healthy, 2)
    least = 7 * len(times[False])  # three listings and four shards, for a file that is known
    yield Result(
        "requests of healthy reads",
        "no hedging",
        str(requests),
        str(least),
        requests / least,
        1.05,
        True,
    )


def results(scale):
    with scratch() as root, Cluster(6, root / "servers") as cluster:
        ecstore.create_pool("vault", cluster.urls("shared", "pool"))
        fs, single = new_fs(), s3fs.S3FileSystem(endpoint_url=cluster[0].endpoint)
        yield from large_objects(cluster, fs, single, int(256 * MIB * scale))
        yield from small_objects(fs, single, 4 * KIB, "4 KiB")
        yield from small_objects(fs, single, MIB, "1 MiB")
        yield from client_cpu(cluster[0])
        with scratch():
            yield from stalls(cluster, int(1000 * scale))
