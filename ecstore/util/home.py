"""The folder where a client keeps what is its own: pool definitions, and host keys."""

import os
from pathlib import Path

import platformdirs


def home_folder(home: str | os.PathLike[str] | None = None) -> Path:
    chosen = home or os.environ.get("ECSTORE_HOME") or platformdirs.user_config_dir("ecstore")
    return Path(chosen).expanduser().absolute()
