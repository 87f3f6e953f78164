from collections import Counter

import pytest

from ecstore import get_code
from ecstore.format.records import Slot
from ecstore.store.cluster.placement import place, place_by_weight, shares, survival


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


def drawn(spec, domains, weights, unfit=None, draws=4000):
    weighted = [s.model_copy(update={"weight": weights[s.id]}) for s in slots(domains)]
    code = get_code(spec)
    rings = [place_by_weight(code, weighted, unfit or {}, b"%d" % i).slots for i in range(draws)]
    assert {len(set(ring)) for ring in rings} == {code.n}
    return weighted, rings


@pytest.mark.parametrize(
    ("domains", "weights", "expected"),
    [
        ("abcdef", [1, 1, 2, 2, 3, 3], [1 / 4, 1 / 4, 1 / 2, 1 / 2, 3 / 4, 3 / 4]),
        ("aaaaa", [1, 2, 3, 4, 5], [0.2, 0.4, 0.6, 0.8, 1]),
        (
            "abcde",
            [100, 1, 1, 1, 1],
            [1, 0.5, 0.5, 0.5, 0.5],
        ),  # one shard of each is all it can take
        ("aaabc", [2, 1, 1, 1, 1], [0.5, 0.25, 0.25, 1, 1]),  # the domains come first
        ("aaabbb", [10, 1, 1, 4, 4, 4], [1, 1 / 7, 1 / 7, 4 / 7, 4 / 7, 4 / 7]),
        ("abcd", [1e18, 1e-6, 1e-6, 2e-6], [1, 0.5, 0.5, 1]),
    ],
)
def test_slots_are_chosen_in_proportion_to_their_weights(domains, weights, expected):
    weighted, rings = drawn("rs:k=2,m=1", domains, weights)
    times = Counter(slot for ring in rings for slot in ring)
    assert [times[s.id] / len(rings) for s in weighted] == pytest.approx(expected, abs=0.03)
    assert [3 * shares(3, weighted)[s.id] for s in weighted] == pytest.approx(expected)


@pytest.mark.parametrize("spec", ["rs:k=4,m=2", "lrc:k=2,l=2,g=2"])
def test_no_weight_crowds_a_domain(spec):
    domains = "aaaaabbbcd"
    for ring in drawn(spec, domains, [50] * 5 + [1] * 5, draws=200)[1]:
        assert sorted(Counter(domains[slot] for slot in ring).values()) == [1, 1, 2, 2]


def test_the_least_unfit_slots_are_taken_when_some_must_be():
    _, rings = drawn("rs:k=2,m=1", "abcde", [1e18, 1, 1e-6, 1, 1], {0: 3, 1: 2, 2: 1}, draws=50)
    assert {frozenset(ring) for ring in rings} == {frozenset([2, 3, 4])}
