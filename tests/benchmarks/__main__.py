"""Measures each group of rows beside its peers, and prints a Markdown table."""

import argparse
import importlib
import os
import tempfile

from ecstore.coding.kernel import kernel_name
from tests.benchmarks.results import HEADER
from tests.support.environment import isolate

GROUPS = ["coding", "local", "s3", "released", "line", "trips", "tree", "limits", "scale", "packed"]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", default=GROUPS, help=f"any of {', '.join(GROUPS)}")
    parser.add_argument("--scale", type=float, default=1, help="multiplies sizes and counts")
    options = parser.parse_args()
    isolate()
    print(f"Kernel {kernel_name()}, {os.cpu_count()} cores, files in {tempfile.gettempdir()}\n")
    print(HEADER)
    for group in options.groups:
        for result in importlib.import_module(f"tests.benchmarks.bench_{group}").results(
            options.scale
        ):
            print(result, flush=True)


main()
