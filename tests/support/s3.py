"""What the tests of the S3 driver share."""

import random
import re
import traceback
from asyncio import run

import pytest

from ecstore.nodes.base import NodeError

VALUE = random.Random(0).randbytes(600_000)


def requests(node):
    return [
        lambda: node.write("a", [b"x"]),
        lambda: node.write("a", [VALUE]),
        lambda: node.read("v", 0, 10),
        lambda: node.list(""),
        lambda: node.copy("v", "a"),
        lambda: node.delete(["a"]),
        lambda: node.delete(["a", "b"]),
    ]


def fails(request, kind, message):
    with pytest.raises(NodeError, match=message) as caught:
        run(request)
    assert type(caught.value) is kind
    assert not re.search("testkey|testsecret", "".join(traceback.format_exception(caught.value)))
