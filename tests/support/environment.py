import os


def isolate():
    """Swap the user's credentials and pools for dummies, here and in every child process."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "ECSTORE_HOME"))]:
        del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID="testkey",
        AWS_SECRET_ACCESS_KEY="testsecret123",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    )
