"""What an editable install would hide. `.ci/package` installs the real thing."""

import ast
import sys

from tests.packaging.floors import FLOORS, PYPROJECT, ROOT

SETUPTOOLS = PYPROJECT["tool"]["setuptools"]
FOLDERS = {name: ROOT / folder for name, folder in SETUPTOOLS["package-dir"].items()}
# By the name that they are imported under.
OPTIONAL = {"distributed", "mfusepy", "paramiko", "prometheus_client", "pytest", "upath"}
PINNED_BY_BOTO3 = {"botocore", "urllib3"}


def test_every_package_is_listed():
    found = {
        ".".join((name, *module.parent.relative_to(folder).parts))
        for name, folder in FOLDERS.items()
        for module in folder.rglob("*.py")
    }
    assert found == set(SETUPTOOLS["packages"])


def test_no_other_file_is_left_out():
    """The kernel's sources are in the sdist, as tests/coding/kernel/test_build.py shows."""
    built_or_listed = (".py", ".pyi", ".so", ".c", ".h")
    for name, folder in FOLDERS.items():
        files = [f for f in folder.rglob("*") if f.is_file() and f.parent.name != "__pycache__"]
        others = [file for file in files if file.suffix not in built_or_listed]
        assert [str(file.relative_to(folder)) for file in others] == ["py.typed"]
        assert SETUPTOOLS["package-data"][name] == ["py.typed"]


def imports_of(statements):
    """Those that run, and so not those under `if TYPE_CHECKING`."""
    for node in statements:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module
        elif isinstance(node, ast.expr):
            continue
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from imports_of(ast.iter_child_nodes(node))


def test_the_dependencies_are_those_that_are_imported():
    modules = [module for folder in FOLDERS.values() for module in folder.rglob("*.py")]
    trees = [ast.parse(module.read_bytes()) for module in modules]
    imported = {name.partition(".")[0] for name in imports_of(trees)}
    assert imported - {*sys.stdlib_module_names, *FOLDERS, *OPTIONAL, *PINNED_BY_BOTO3} == set(
        FLOORS
    )
