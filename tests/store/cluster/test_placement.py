from collections import Counter

import pytest

from ecstore import get_code
from ecstore.format.records import Slot
from ecstore.store.cluster.placement import place, survival


def slots(domains):
    return [
        Slot(id=i, node_id=f"{i:032x}", url=f"/n{i}", domain=domain, since_epoch=1)
        for i, domain in enumerate(domains)
    ]


def placements(spec, domains, online=None):
    online = range(len(domains)) if online is None else online
    return [place(get_code(spec), slots(domains), online, bytes([seed])) for seed in range(40)]


@pytest.mark.parametrize(
    ("spec", "domains", "expected"),
    [
        ("rs:k=4,m=2", "abcdef", (2, 2)),
        ("rs:k=4,m=2", "aabbcc", (2, 1)),
        ("rs:k=4,m=2", "aaabbb", (2, 0)),
        ("rs:k=4,m=2", "aaaabbcc", (2, 1)),
        ("rs:k=4,m=2", "aaaaabbcc", (2, 0)),  # without a, too few are left to vote
        ("rs:k=1,m=2", "abc", (1, 1)),  # one survivor of three can decode, but cannot vote
        ("lrc:k=6,l=2,g=2", "abcdefghij", (3, 3)),
        ("lrc:k=6,l=2,g=2", "aaaabbbccc", (3, 1)),
        ("lrc:k=12,l=2,g=2", "aaaabbbbccccdddd", (3, 1)),
    ],
)
def test_survival_in_nodes_and_domains(spec, domains, expected):
    assert survival(get_code(spec), slots(domains)) == expected


def test_groups_are_spread_so_that_any_whole_domain_can_go():
    domains, code = "aaaabbbbccccdddd", get_code("lrc:k=12,l=2,g=2")
    (placement,) = set(placements(code.spec, domains))
    for lost in "abcd":
        assert code.decodes([i for i, slot in enumerate(placement.slots) if domains[slot] != lost])


def test_shards_rotate_over_every_node():
    found = placements("rs:k=4,m=2", "abcdefgh")
    assert {placement.slots[0] for placement in found} == set(range(8))
    assert all(len(placement.slots) == 8 and placement.rotation for placement in found)


def test_no_rotation_ever_crowds_a_domain():
    domains = "aaaaabbcc"
    for ring, _ in placements("rs:k=4,m=2", domains):
        for start in range(len(ring)):
            assert max(Counter(domains[s] for s in (ring * 2)[start : start + 6]).values()) == 2


def test_spare_nodes_stand_in_for_offline_ones_unless_that_crowds_a_domain():
    assert all(0 not in p.slots for p in placements("rs:k=2,m=1", "abcd", online=[1, 2, 3]))
    assert all(0 in p.slots for p in placements("rs:k=2,m=1", "abcc", online=[1, 2, 3]))
