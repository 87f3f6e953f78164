import pytest

from tests.support.pools import noise


@pytest.fixture
def stored(disks):
    disks.fs.pipe({"vault/f": noise(40_000), "vault/g": noise(40_000)})
    return disks


def test_the_table(cli, stored):
    lines = cli("drill", "ecstore://vault/f").out.splitlines()
    assert lines[0].split()[-4:] == ["median", "max", "bytes", "requests"]
    assert lines[3].split()[:6] == ["rs:k=4,m=2", "2", "nodes", "15/15", "15", "0"]
    assert lines[-1].startswith("1 of 1 file drilled: 0 at risk")
    assert not any("Sampled" in line for line in lines)


def test_it_says_what_was_sampled(cli, stored):
    out = cli("drill", "vault", "--max-files=1", "--max-bytes=1K", "--max-sets=1", "--seed=7").out
    for words in ("--seed 7", "1 file not read", "1 file read in part", "some sets not tried"):
        assert words in out


def test_damage_then_loss(cli, stored):
    stored.shard("f", 0).unlink()
    out = cli("drill", "vault/f", status=3).out
    assert "at risk   ecstore://vault/f: unreadable with 10 sets" in out
    assert out.endswith("Next: ecstore repair ecstore://vault/f --deep\n")
    stored.shard("f", 1).unlink()
    stored.shard("f", 2).unlink()
    assert "LOST      ecstore://vault/f" in cli("drill", "vault/f", status=4).out
    assert list(cli("drill", "vault/f", "--json", status=4).json["lost"]) == ["vault/f"]


def test_an_empty_pool_as_its_nodes_go(cli, disks):
    assert cli("drill", "vault", "--json").json["rows"] == []
    disks.unplug(0)
    assert "Next: ecstore status vault" in cli("drill", "vault", status=3).out
    disks.unplug(1, 2, 3)
    assert len(cli("drill", "vault", "--json", status=4).json["offline"]) == 4


@pytest.mark.parametrize("option", ["--max-bytes=lots", "--max-bytes=0", "--max-files=0"])
def test_bad_limits(cli, option):
    assert option.partition("=")[0] in cli("drill", "vault", option, status=2).err
