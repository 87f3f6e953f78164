import os

import pytest

pytest_plugins = ["tests.support.servers", "tests.support.pools"]

# Set before boto3 loads, and inherited by every child process.
for name in [name for name in os.environ if name.startswith(("AWS_", "ECSTORE_HOME"))]:
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="testkey",
    AWS_SECRET_ACCESS_KEY="testsecret123",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Keeps every test away from the user's own pools."""
    monkeypatch.setenv("ECSTORE_HOME", str(tmp_path / "home"))
    return tmp_path / "home"
