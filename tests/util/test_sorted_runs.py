import errno
import io
import random
import tempfile
from operator import itemgetter

import pytest

from ecstore.util.sorted_runs import Blocks, Run, merge_runs


class SmallDisk(io.BytesIO):
    """It takes part of the write that fills it, or none."""

    def __init__(self, room, partly):
        super().__init__()
        self.room, self.partly = room, partly

    def write(self, data):
        if self.tell() + len(data) > self.room and not self.partly:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data[: self.room - self.tell()])


def no_folder(**options):
    raise FileNotFoundError(errno.ENOENT, "No usable temporary directory found")


DISKS = {
    "with room": tempfile.TemporaryFile,
    "that is full": lambda **_: SmallDisk(0, partly=False),
    "that fills": lambda **_: SmallDisk(3000, partly=False),
    "that fills within a write": lambda **_: SmallDisk(3000, partly=True),
    "with no folder": no_folder,
}


@pytest.mark.parametrize("disk", DISKS)
def test_runs_merge_in_order_and_are_searched_on_a_disk(monkeypatch, disk):
    monkeypatch.setattr(tempfile, "TemporaryFile", DISKS[disk])
    chance, blocks = random.Random(0), Blocks()
    texts = ["", "\udcff", *["5"] * 30, *map(str, range(300))]  # one fills several blocks
    lots = [[(chance.choice(texts), chance.random()) for _ in range(n)] for n in range(70)]
    run = merge_runs([Run(sorted(lot, key=itemgetter(0)), blocks) for lot in lots])
    expected = sorted((item for lot in lots for item in lot), key=itemgetter(0))
    assert list(run) == run.between("", None) == expected
    for low in set(texts):
        for high in (low, low + "\0", chance.choice(texts)):
            assert run.between(low, high) == [item for item in expected if low <= item[0] < high]


@pytest.mark.parametrize("damage", [lambda file: file.truncate(9), lambda file: file.write(b"x")])
def test_a_damaged_file_is_an_error_and_never_fewer_items(monkeypatch, damage):
    file = io.BytesIO()
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: file)
    run = Run([("a", number) for number in range(100)], Blocks())
    file.seek(20)
    damage(file)
    with pytest.raises(OSError, match="temporary file is damaged"):
        list(run)
