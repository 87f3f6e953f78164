"""Prints the lowest version of each core dependency, as pip's requirements."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
FLOORS = dict(each.split(">=") for each in PYPROJECT["project"]["dependencies"])

if __name__ == "__main__":
    print(*(f"{name}=={version}" for name, version in FLOORS.items()), sep="\n")
