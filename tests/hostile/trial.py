"""Runs real commands on forged pools, in a process with a cap on memory and no network.

    python -m tests.hostile.trial            the cases of cases.py
    python -m tests.hostile.trial 0 2000     random forgeries, by seed

It prints a line of JSON for each, and exits 1 if any broke a rule.
"""

import contextlib
import io
import json
import re
import sys
from pathlib import Path

from ecstore.cli.app import execute
from tests.hostile import cage, cases
from tests.hostile.forgery import CONTENTS, Forgery
from tests.support.pools import new_fs

VICTIM = "ecstore://vault/victim"
COMMANDS = {
    "cat": ["cat", VICTIM],
    "ls": ["ls", "-l", "ecstore://vault"],
    "status": ["status", "vault"],
    "scrub": ["scrub", "--json", "ecstore://vault"],
    "repair": ["repair", "--deep", "--json", "ecstore://vault"],
    "cp": ["cp", VICTIM, "ecstore://vault/copy"],
    "stat": ["stat", VICTIM],
    "versions": ["versions", VICTIM],
    "download": ["sync", "ecstore://vault", "downloads"],
    "drill": ["drill", "ecstore://vault"],
    "gc": ["gc", "vault"],
    "recode": ["recode", VICTIM, "--code", "rs:k=1,m=1"],
    "mv": ["mv", VICTIM, "ecstore://vault/moved"],
    "rm": ["rm", "-r", "ecstore://vault/bystander"],
}


def run(arguments):
    with (
        open("stdout", "w", encoding="utf-8") as out,
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = execute(arguments)
    return status, Path("stdout").read_bytes(), err.getvalue()


def read_directly():
    """The library's own reads skip the content's digest, so checksums alone must guard them."""
    fs = new_fs(auto_repair=False)
    for start, end in ((None, None), (5000, 9000)):
        with contextlib.suppress(OSError):
            data = fs.cat_file("vault/victim", start, end)
            # A forged size at the end of a segment cuts the file short, and nothing more.
            if not CONTENTS["victim"][start:end].startswith(data):
                yield "cat_file returned wrong bytes"


def judge(commands):
    """What each command said, and the rules that were broken."""
    cage.restart_the_clock()
    said, broken = {}, list(read_directly())
    for name in commands:
        status, out, err = run(COMMANDS[name])
        text = err if name == "cat" else out.decode() + err
        said[name] = {"status": status, "text": text}
        if "Traceback" in err or (status not in (0, 3) and not text):
            broken.append(f"{name} gave no clear error: {err[-600:]}")
        if re.search(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", text):
            broken.append(f"{name} printed a control character")
        if name == "cat" and status == 0 and out != CONTENTS["victim"]:
            broken.append("cat returned wrong bytes")
    broken += [f"it tried {event}" for event in cage.attempts]
    cage.attempts.clear()
    return {"broken": broken, "said": said}


def main(root, seeds):
    pool, failed = Forgery(root), False
    for name in seeds or cases.CASES:
        pool.reset()
        if seeds:
            forged = cases.forge_at_random(pool, name)
            result = {"forged": forged, "broken": judge(COMMANDS)["broken"]}
        else:
            case = cases.CASES[name]
            case.forge(pool)
            result = judge(["cat", "scrub", "repair", *case.also])
        failed |= bool(result["broken"])
        print(json.dumps({"case": name} | result), flush=True)
    return failed


if __name__ == "__main__":
    with cage.cage() as scratch:
        sys.exit(main(scratch, range(*map(int, sys.argv[1:])) if sys.argv[1:] else None))
