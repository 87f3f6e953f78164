"""Times single writes and reads, 16 at a time, with whichever release Python finds.

The arguments are a file's size, the number of files, and the nodes of a pool to make. For each
line on its input, it does one round and prints the seconds and the CPU seconds of each phase.
"""

import asyncio
import json
import os
import sys
import time

import fsspec
from fsspec.asyn import sync

import ecstore

AT_ONCE = 16


async def timed(call, paths):
    rest = iter(paths)

    async def work():
        for path in rest:
            await call(path)

    started, used = time.perf_counter(), time.process_time()
    await asyncio.gather(*(work() for _ in range(AT_ONCE)))
    return {"seconds": time.perf_counter() - started, "cpu": time.process_time() - used}


def main(size, count, *nodes):
    ecstore.create_pool("vault", nodes)
    data = os.urandom(int(size))
    # The reader is another client, so that it knows nothing of what was written.
    writer, reader = (fsspec.filesystem("ecstore", skip_instance_cache=True) for _ in range(2))

    async def read(path):
        if await reader._cat_file(path) != data:
            raise RuntimeError("the data differs")

    calls = {"write": lambda path: writer._pipe_file(path, data), "read": read}
    for number, _ in enumerate(sys.stdin):
        paths = [f"vault/{number}/{index}" for index in range(int(count))]
        phases = {name: sync(writer.loop, timed, call, paths) for name, call in calls.items()}
        print(json.dumps(phases), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
