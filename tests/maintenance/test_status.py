import pytest

from ecstore.nodes.base import NodeError, NodeFullError, NodeUnreachableError
from tests.support.wrapped import refusing, wrapped


def test_a_healthy_pool_is_writable_and_keeps_no_probe(disks):
    report = disks.fs.status("vault")
    assert (report.writable, report.exit_status) == (True, 0)
    assert {node.write_state for node in report.nodes} == {"ok"}
    assert disks.files("probes/*") == []


@pytest.mark.parametrize(
    ("error", "operation", "count", "state", "writable", "advice"),
    [
        (NodeError, "write", 3, "read-only", False, "takes no writes"),
        (NodeError, "write", 1, "read-only", True, "takes no writes"),
        (NodeFullError, "write", 6, "full", False, "ecstore rm"),
        (NodeError, "delete", 6, "no-delete", True, "refuses deletes"),
        (NodeUnreachableError, "write", 2, "failing", False, "takes no writes"),
    ],
)
def test_nodes_that_refuse_are_named(disks, error, operation, count, state, writable, advice):
    fs = wrapped(disks.client(), disks.nodes[:count], refusing(error, [operation]))
    report = fs.status("vault")
    assert (report.readable, report.writable, report.exit_status) == (True, writable, 3)
    assert [node.write_state for node in report.nodes] == [state] * count + ["ok"] * (6 - count)
    assert {node.state for node in report.nodes} == {"online"}
    assert error.__name__ in report.nodes[0].problem
    assert advice in report.advice[0]
