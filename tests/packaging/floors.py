"""Prints the lowest version of each dependency that users install, as pip's requirements."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
FLOORS = dict(each.split(">=") for each in PYPROJECT["project"]["dependencies"])
EXTRAS = PYPROJECT["project"]["optional-dependencies"]
OPTIONAL = [
    each for name in EXTRAS if name not in ("test", "bench", "lint") for each in EXTRAS[name]
]
ALL_FLOORS = FLOORS | dict(each.split(">=") for each in OPTIONAL if ">=" in each)

if __name__ == "__main__":
    print(*(f"{name}=={version}" for name, version in ALL_FLOORS.items()), sep="\n")
