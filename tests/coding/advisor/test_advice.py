import json
import math
import runpy
import shlex
from pathlib import Path

import pytest

from ecstore.cli.app import execute
from ecstore.coding.advisor.needs import Needs
from tests.support.pools import new_fs, noise

DOCS = Path(__file__).parents[3] / "docs"


@pytest.fixture
def advise(capsys):
    def run(arguments):
        assert execute(["advise", "--json", *arguments.split()]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def by_spec(advice):
    return {option["spec"]: option for option in advice["options"]}


@pytest.mark.parametrize(
    ("arguments", "lost"),
    [
        ("--nodes 6 --tolerate 2", ["node1", "node2"]),
        ("--nodes 8 --domains 4 --tolerate 1 --secure 1", ["node1", "node5"]),
    ],
)
def test_the_printed_command_makes_a_pool_that_survives(
    arguments, lost, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert execute(["advise", *arguments.split()]) == 0
    printed = capsys.readouterr().out
    assert "Assumptions" in printed
    program, *command = shlex.split(printed.splitlines()[-1])
    assert (program, execute(command)) == ("ecstore", 0)
    assert ("+secure" in command[-1]) == ("--secure" in arguments)
    new_fs().pipe_file("vault/a", noise(100_000))
    for node in lost:
        Path(node).rename(f"{node}.away")
    assert new_fs(auto_repair=False).cat_file("vault/a") == noise(100_000)


def test_the_figures_are_those_of_the_store(advise):
    options = by_spec(advise("--nodes 6 --tolerate 2"))
    assert next(iter(options)) == "clay:k=4,m=2"
    keys = "overhead survives_domains writable_without repair_bytes repair_requests degraded_blocks"
    assert [options["rs:k=4,m=2"][key] for key in keys.split()] == [1.5, 2, 1, 4, 4, 4]
    assert options["clay:k=4,m=2"]["repair_bytes"] == 2.5
    # 100 MiB is four segments: each object takes 24 shards and 6 manifests.
    objects = 10**12 / (100 * 2**20)
    requests = (30 * 1.02 * 5 + 4 * (4 + 0.02 * 6 * 4) * 0.4) / 1e6 * objects
    cost = 1000 * (1.5 * 12 * 0.023 + (1 + 0.02 * 1.5 * 4) * 0.09) + requests
    assert options["rs:k=4,m=2"]["yearly_cost"] == pytest.approx(cost)


def test_the_vote_limits_what_more_parity_buys(advise):
    options = by_spec(advise("--nodes 4 --tolerate 2"))
    two, three = options["rs:k=2,m=2"], options["rs:k=1,m=3"]
    assert (three["survives_domains"], three["writable_without"]) == (2, 1)
    assert three["nines"] == two["nines"]


def test_a_code_on_every_voter_is_offered_beside_a_narrow_one_of_the_same_overhead(advise):
    options = by_spec(advise("--nodes 6 --domains 3 --tolerate 1"))
    assert {"rs:k=2,m=1", "rs:k=4,m=2", "clay:k=4,m=2"} <= options.keys()


def test_small_objects_favour_few_shards_and_tiny_ones_are_not_coded(advise):
    assert advise("--nodes 8 --tolerate 1")["options"][0]["spec"] == "rs:k=7,m=1"
    small = advise("--nodes 8 --tolerate 1 --object-size 17K")
    assert (small["inline"], small["options"][0]["overhead"] >= 1.5) == (False, True)
    free = advise("--nodes 8 --tolerate 1 --object-size 17K --put-price 0 --get-price 0")
    assert free["options"][0]["spec"] == "rs:k=7,m=1"
    assert advise("--nodes 3 --tolerate 1 --object-size 16K")["inline"]
    assert not advise("--nodes 3 --tolerate 1 --object-size 16K --secure 1")["inline"]


@pytest.mark.parametrize(
    ("ranking", "key", "best"),
    [
        ("repair", "repair_bytes", min),
        ("degraded", "degraded_blocks", min),
        ("durability", "nines", max),
    ],
)
def test_another_measure_can_come_first(advise, ranking, key, best):
    options = advise(f"--nodes 6 --tolerate 2 --rank-by {ranking}")["options"]
    assert options[0][key] == best(option[key] for option in options)


def test_nines_follow_the_usual_chain_of_failures():
    needs = Needs(nodes=6, domains=6, tolerate=2, failure_rate=0.02, repair_days=3.65)
    rate = 6 * 5 * 4 * 0.02**3 * 0.01**2 / 2
    assert needs.nines(2, 0) == pytest.approx(-math.log10(rate))
    assert needs.nines(2, 1) == pytest.approx(needs.nines(3, 0))
    assert needs.nines(2, 0.9) == pytest.approx(needs.nines(2, 0) + 1, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("--tolerate 1", "give --nodes, --domains or both"),
        ("--nodes 5 --tolerate 3", "needs half to vote; use 6 nodes"),
        ("--nodes 3 --domains 2 --tolerate 1", "needs half to vote"),
        ("--nodes 4 --tolerate 2 --secure 2", "takes 5 nodes"),
        ("--nodes 3 --domains 4 --tolerate 1", "cannot fill 4 domains"),
        ("--nodes 4 --tolerate 1 --object-size big", "not a size"),
        ("--nodes 4 --tolerate 1 --egress-price nan", "egress price"),
        ("--nodes 4 --tolerate 1 --failure-rate 2", "failure rate"),
    ],
)
def test_what_cannot_be_had_is_refused(arguments, problem, capsys):
    assert execute(["advise", *arguments.split()]) == 2
    assert problem in capsys.readouterr().err


def test_a_third_party_code_is_ranked_and_a_broken_one_left_out(install, advise):
    source = """
        @codec(example="{name}", suggest=lambda n, losses, secrecy: {specs})
        def {name}():
            design = Design(3, 2)
            design.check([[1, 1, 1]], range(3))
            return design
    """
    install("mine", source.format(name="mine", specs="['mine', 'mine:bad=1']"))
    install("faulty", source.format(name="faulty", specs="1 / 0"))
    assert "mine" in by_spec(advise("--nodes 3 --tolerate 1"))


def test_the_table_and_the_plot_in_the_docs_are_current():
    for path, text in runpy.run_path(str(DOCS / "compare_codes.py"))["render"]().items():
        assert path.read_text() == text, "run python docs/compare_codes.py"
