import importlib
import itertools
import textwrap

import pytest

_numbers = itertools.count()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a package whose module has the given source and provides one codec."""

    def install(name, source):
        module = f"third_party_{next(_numbers)}"
        info = tmp_path / f"{module}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[ecstore.codecs]\n{name} = {module}:{name}\n")
        header = "from ecstore.coding import ZERO, Design, codec, gf, precode\n"
        (tmp_path / f"{module}.py").write_text(header + textwrap.dedent(source))
        monkeypatch.syspath_prepend(tmp_path)
        importlib.invalidate_caches()
        return module

    return install
