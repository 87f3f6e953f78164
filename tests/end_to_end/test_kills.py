from tests.end_to_end import kills


def test_killed_writers_and_repairers_lose_nothing_acknowledged(tmp_path):
    counts = kills.run(tmp_path, 9)
    assert counts["begin"] > counts["done"]
    assert counts["repairing"] >= 3
