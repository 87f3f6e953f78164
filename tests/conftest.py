import pytest

from tests.support.environment import isolate

pytest_plugins = ["tests.support.servers", "tests.support.pools"]

isolate()  # before boto3 loads


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Keeps every test away from the user's own pools."""
    monkeypatch.setenv("ECSTORE_HOME", str(tmp_path / "home"))
    return tmp_path / "home"
