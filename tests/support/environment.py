import os

from ecstore.testing.servers import CLIENT_ENVIRONMENT


def isolate():
    """Swap the user's credentials and pools for dummies, here and in every child process."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "ECSTORE_HOME"))]:
        del os.environ[name]
    os.environ.update(CLIENT_ENVIRONMENT)
