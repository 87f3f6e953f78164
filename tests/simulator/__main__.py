"""python -m tests.simulator --seeds A:B [-v] [--without RULE]"""

import argparse
import gc
import sys
import time
import traceback
from collections import Counter
from contextlib import nullcontext

from tests.simulator.rules import RULES, without
from tests.simulator.seeds import run_seed


def seed_range(text):
    first, _, end = text.partition(":")
    return range(int(first), int(end) if end else int(first) + 1)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulator")
    parser.add_argument("--seeds", type=seed_range, default="0:200", help="A:B, or one seed")
    parser.add_argument("-v", "--verbose", action="store_true", help="show every request")
    parser.add_argument("--without", choices=RULES, metavar="RULE", help="remove a safety rule")
    options = parser.parse_args()
    gc.set_threshold(100_000)  # a seed keeps nearly all that it makes until it ends
    counts, failed, digest, started = Counter(), 0, 0, time.process_time()
    with without(options.without) if options.without else nullcontext():
        for seed in options.seeds:
            try:
                world = run_seed(seed, print if options.verbose else None)
            except Exception as error:
                failed += 1
                print(f"seed {seed}: {type(error).__name__}: {error!s:.300}", flush=True)
                if options.verbose:
                    traceback.print_exc(file=sys.stdout)
            else:
                counts += world.counts
                digest ^= world.digest
            if seed % 500 == 499:
                print(f"up to seed {seed:,}: {failed} failed", file=sys.stderr, flush=True)
    for event, count in sorted(counts.items()):
        print(f"{count:10,}  {event}")
    seconds = time.process_time() - started
    print(f"{len(options.seeds):,} seeds, {failed} failed, {seconds:.0f} s, digest {digest:08x}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
