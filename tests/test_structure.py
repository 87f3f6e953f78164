"""The shape of the source tree. The layers themselves are checked by `lint-imports`."""

import ast
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import ecstore

PACKAGE = Path(ecstore.__file__).parent
MOST_MODULES = 20


def imports_by_module(package):
    """Counts imports inside functions and under `TYPE_CHECKING` too."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in package.rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                graph[module].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module].update(name if name in paths else node.module for name in names)
    return {module: imported & paths.keys() - {module} for module, imported in graph.items()}


def test_there_is_no_import_circle():
    graph = imports_by_module(PACKAGE)
    order = list(TopologicalSorter(graph).static_order())  # its error names the circle
    assert order.index("ecstore.store.pool") < order.index("ecstore.fs.filesystem")


def test_a_circle_through_a_lazy_import_is_seen(tmp_path):
    (package := tmp_path / "shop").mkdir()
    (package / "a.py").write_text("from shop.b import name")
    (package / "b.py").write_text("def name():\n    from shop import a")
    with pytest.raises(CycleError):
        TopologicalSorter(imports_by_module(package)).prepare()


def test_no_folder_has_too_many_modules():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    assert sizes[PACKAGE / "util"]
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}


def test_the_architecture_page_names_only_files_that_exist():
    root = Path(__file__).parents[1]
    named = re.findall(r"`([\w/]+\.(?:py|c))`", (root / "docs/architecture.md").read_text())
    assert len(named) > 20
    assert [name for name in named if not (root / "ecstore" / name).exists()] == []
