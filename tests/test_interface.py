"""What is public is promised for good. `interface.txt` lists it, one name a line.

To add a name, add its line, which a failure here shows. Never remove or change one.
"""

import dataclasses
import inspect
import json
import re
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
import typer
from fsspec.asyn import AsyncFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK
from pydantic import BaseModel

import ecstore
from ecstore.cli import app
from ecstore.cli.commands import codes
from ecstore.client.options import Options
from ecstore.coding.certify import Certificate
from ecstore.nodes.options import NO_CREDENTIALS
from ecstore.testing import fixtures

ROOT = Path(__file__).parents[1]
PACKAGES = ("ecstore", "ecstore.coding", "ecstore.nodes", "ecstore.testing")
MODULES_TO_NAME = {*PACKAGES, "ecstore.testing.fixtures", "ecstore.testing.cluster"}

# ecstore itself uses these classes too, so only some of their members are promised.
ONLY = {
    "Code": ("encode", "decode", "decodes", "out_size", "tolerance"),
    "DaemonExecutor": ("__init__", "submit"),
    "ECStoreFileSystem": (),
    "FaultyDirectory": ("__init__", "corrupt", "down", "hang", "heal", "slow"),
    "NodeContract": (),
    "S3Server": ("__init__", "freeze", "kill", "restart", "start", "state", "stop", "thaw", "url"),
}

QUESTIONS = (
    "ls vault",
    "ls vault/d",
    "stat vault/d/f",
    "du vault",
    "rm ecstore://vault/d/f --dry-run",
    "codes",
    "explain lrc:k=2,l=1,g=1+secure:nodes=1",
    "advise --nodes 3 --tolerate 1",
)

REPORTS = {
    "status vault": "PoolStatus",
    "init new {0}/a {0}/b": "PoolStatus",
    "attach new {0}/a": "PoolStatus",
    "scrub vault": "HealthReport",
    "repair vault": "HealthReport",
    "drill vault --max-sets 1": "DrillReport",
    "gc vault": "GcReport",
    "rebalance vault": "RelocationReport",
    "recode vault --code rs:k=3,m=3": "RecodeReport",
    "sync ecstore://vault {0}/out": "SyncReport",
    "versions vault/d/f": "Version",
}


def promised(section):
    text = (ROOT / "tests" / "interface.txt").read_text()
    return text.split(f"# {section}\n")[1].split("\n\n")[0].splitlines()


def call(name, function):
    def bare(parameter):
        unpromised = parameter.default in (DEFAULT_CALLBACK, NO_CREDENTIALS)
        default = "..." if unpromised else parameter.default
        return parameter.replace(annotation=parameter.empty, default=default)

    given = inspect.signature(function).parameters.values()
    shown = inspect.Signature([bare(each) for each in given if each.name != "self"])
    return f"{name}{shown}".replace("'...'", "...")


def members(name, kind):
    if issubclass(kind, BaseModel):
        fields = [*kind.model_fields, *["exit_status"] * hasattr(kind, "exit_status")]
        yield from (f"{name}.{field}" for field in fields)
        return
    if hasattr(kind, "_fields") or dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field}" for field in inspect.signature(kind).parameters)
        return
    own = [each for each in vars(kind) if each == "__init__" or not each.startswith("_")]
    for member in ONLY.get(kind.__name__, sorted(own)):
        value = getattr(kind, member)
        yield call(f"{name}.{member}", value) if callable(value) else f"{name}.{member}"


def python_names():
    for package in map(import_module, PACKAGES):
        for short in package.__all__:
            name, value = f"{package.__name__}.{short}", getattr(package, short)
            yield call(name, value) if inspect.isfunction(value) else name
            if inspect.isclass(value) and value.__module__.startswith("ecstore"):
                yield from members(name, value)
            elif short == "gf":
                yield from members(name, type(value))


def filesystem_methods():
    """Its own, and those of fsspec's that it overrides."""
    kind = ecstore.ECStoreFileSystem
    ours = [each for each in kind.__mro__ if each.__module__.startswith("ecstore")]
    for name in sorted({name.removeprefix("_") for each in ours for name in vars(each)}):
        # fsspec makes most blocking methods from their coroutines, and loses the signature.
        defined = [vars(each).get(spelling) for each in ours for spelling in (name, f"_{name}")]
        method = next(filter(inspect.isfunction, defined), None)
        if method and not name.startswith("_") and callable(getattr(kind, name, None)):
            yield call(name, method) + ("" if hasattr(AsyncFileSystem, name) else " [own]")


def command_lines(words, command):
    parts = []
    for each in command.params:
        if each.param_type_name == "argument":
            text = each.metavar + ("..." if each.nargs == -1 else "")
        else:
            text = "|".join(each.opts) + ("" if each.is_flag or each.count else " X")
        parts.append(text if each.required else f"[{text}]")
    yield " ".join([words, *parts])
    for name, below in sorted(getattr(command, "commands", {}).items()):
        yield from command_lines(f"{words} {name}", below)


def fields(value, above):
    """The path to every key. Lists are looked through."""
    if isinstance(value, list):
        return {path for each in value for path in fields(each, above)} or {above}
    if not isinstance(value, dict) or not value:
        return {above}
    return {path for key, each in value.items() for path in fields(each, f"{above}.{key}")}


def entry_points():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = project["entry-points"] | {"console_scripts": project["scripts"]}
    return sorted(f"{group}: {name}" for group, names in groups.items() for name in names)


def pytest_fixtures():
    return sorted(re.findall(r"@pytest.fixture.*\ndef (\w+)", inspect.getsource(fixtures)))


SECTIONS = {
    "Python names": python_names,
    "Filesystem methods": filesystem_methods,
    "Filesystem options": lambda: (f"{k}={v.default!r}" for k, v in Options.model_fields.items()),
    "Commands": lambda: command_lines("ecstore", typer.main.get_command(app._build([]))),
    "Entry points": entry_points,
    "Fixtures": pytest_fixtures,
}


@pytest.fixture
def ask(disks, capsys):
    disks.fs.pipe_file("vault/d/f", bytes(20_000))

    def run(line):
        assert app.execute([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def plain_results(fs, ask):
    stats = fs.stats()
    found = fields(stats | {"nodes": list(stats["nodes"].values())}, "stats()")
    found |= fields(fs.info("vault/d/f"), "info()") | fields(fs.describe("vault/d/f"), "describe()")
    proof = Certificate.model_fields.keys() - codes._IN_THE_EXPLANATION
    found |= {f"explain.certificate.{name}" for name in proof}
    return sorted(found.union(*(fields(ask(line), line.split()[0]) for line in QUESTIONS)))


@pytest.mark.parametrize("section", SECTIONS)
def test_the_interface_is_what_was_promised(section):
    assert list(SECTIONS[section]()) == promised(section)


def test_plain_results_have_the_promised_fields(disks, ask):
    assert plain_results(disks.fs, ask) == promised("Fields of plain results and of --json")


def test_the_other_commands_print_a_report(ask, tmp_path):
    for line, report in REPORTS.items():
        printed = ask(line.format(tmp_path))
        printed = printed[0] if isinstance(printed, list) else printed
        assert list(printed) == list(getattr(ecstore, report).model_fields), line


def test_the_filesystems_own_options_are_keyword_only():
    own = [line for line in filesystem_methods() if line.endswith("[own]")]
    assert own and [line for line in own if "=" in line.partition("*")[0]] == []


def test_a_code_has_its_promised_attributes():
    code = ecstore.get_code("clay:k=4,m=2")
    assert (code.spec[:4], code.n, code.k, code.alpha) == ("clay", 6, 4, 8)


def test_the_reference_has_every_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    names = [name for package in PACKAGES for name in import_module(package).__all__]
    names += [line.partition("(")[0] for line in filesystem_methods() if line.endswith("[own]")]
    assert [name for name in names + pytest_fixtures() if not re.search(rf"`{name}\b", text)] == []


def test_the_manual_names_nothing_private():
    groups = {line.partition(":")[0] for line in entry_points()}
    public = {f"{p}.{name}" for p in PACKAGES for name in import_module(p).__all__}
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        text = page.read_text()
        named = set(re.findall(r"(?<![\w./-])ecstore(?:\.[A-Za-z_]\w*)+", text))
        for module, names in re.findall(r"from (ecstore\S*) import (.*)", text):
            named |= {f"{module}.{name}" for name in names.split(", ")}
        files = {name for name in named if name.endswith((".prom", ".git", ".toml"))}
        assert named - files - public - MODULES_TO_NAME - groups == set(), page.name
