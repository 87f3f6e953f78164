"""The table of commands. A new one is a function in a module here, and a line in the table."""

import inspect
import re
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

from ecstore.cli import problems
from ecstore.cli.output import say

# Each function's docstring is its help. What it returns, if anything, is the exit status.
COMMANDS = {
    "demo": "demo.demo",
    "init": "pools.init",
    "attach": "pools.attach",
    "status": "pools.status",
    "upgrade": "pools.upgrade",
    "config": "changes.config",
    "forget": "changes.forget",
    "cp": "files.cp",
    "sync": "sync.sync",
    "mv": "files.mv",
    "rm": "files.rm",
    "cat": "files.cat",
    "ls": "browse.ls",
    "stat": "browse.stat",
    "du": "browse.du",
    "versions": "browse.versions",
    "restore": "files.restore",
    "mount": "mount.mount",
    "scrub": "health.scrub",
    "repair": "health.repair",
    "drill": "drill.drill",
    "node add": "changes.add",
    "node remove": "changes.remove",
    "node move": "changes.move",
    "node replace": "health.replace",
    "rebalance": "changes.rebalance",
    "gc": "storage.gc",
    "recode": "storage.recode",
    "codes": "codes.codes",
    "explain": "codes.explain",
    "advise": "advise.advise",
}

_GROUPS = {
    "node": "Change a pool's nodes.\n\nExample: ecstore node replace vault /mnt/old /mnt/new",
}

_Verbose = Annotated[
    int,
    typer.Option(
        "--verbose", "-v", count=True, show_default=False, help="Show the log; twice for more."
    ),
]


def execute(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    with problems.shown_plainly():
        try:
            command = typer.main.get_command(_build(arguments))
            status = command.main(list(arguments) or ["--help"], "ecstore", standalone_mode=False)
            sys.stdout.flush()
        except _Escape as escape:
            raise escape.error from None
        except BrokenPipeError:
            raise
        except Exception as error:
            return problems.report(error)
    return int(status or 0) if arguments else problems.USAGE


class _Escape(BaseException):
    """Carries Ctrl-C and a closed pipe past typer, which would choose their exit status."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


def _build(arguments: Sequence[str]) -> typer.Typer:
    """Only the command that was named is loaded, to start quickly."""
    app = _new_app(inspect.getdoc(_root))
    app.callback()(_root)
    first = next((word for word in arguments if not re.fullmatch("-v+|--verbose", word)), "")
    names = [name for name in COMMANDS if name.split()[0] == first] or list(COMMANDS)
    groups = {"": app}
    for name in names:
        group, _, word = name.rpartition(" ")
        if group not in groups:
            groups[group] = _new_app(_GROUPS[group])
            app.add_typer(groups[group], name=group)
        function = _load(COMMANDS[name])
        summary = (inspect.getdoc(function) or "").partition("\n")[0]
        groups[group].command(word, help=_help(function), short_help=summary)(_wrap(function))
    return app


def _new_app(help: str | None) -> typer.Typer:
    settings = {"help_option_names": ["--help", "-h"], "max_content_width": 100}
    return typer.Typer(
        help=help, add_completion=False, rich_markup_mode=None, context_settings=settings
    )


def _load(place: str) -> Any:
    module, _, name = place.partition(".")
    return getattr(import_module(f"ecstore.cli.commands.{module}"), name)


def _help(function: Callable[..., Any]) -> str:
    """A paragraph that starts with a backspace is not refilled."""
    return (inspect.getdoc(function) or "").replace("\nExample", "\n\b\nExample")


def _wrap(function: Callable[..., int | None]) -> Callable[..., int | None]:
    """Give a command `-v`."""

    @wraps(function)
    def command(verbose: int = 0, **arguments: Any) -> int | None:
        problems.show_log(verbose)
        try:
            return function(**arguments)
        except (KeyboardInterrupt, BrokenPipeError) as error:
            raise _Escape(error) from None

    own = inspect.signature(function)
    flag = inspect.Parameter(
        "verbose", inspect.Parameter.KEYWORD_ONLY, default=0, annotation=_Verbose
    )
    vars(command)["__signature__"] = own.replace(parameters=[*own.parameters.values(), flag])
    command.__annotations__ = function.__annotations__ | {"verbose": _Verbose}
    return command


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        from ecstore.coding.kernel import kernel_name

        say(f"ecstore {version('ecstore')} (kernel: {kernel_name()})")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, help="Show version and kernel."
        ),
    ] = False,
    verbose: _Verbose = 0,
) -> None:
    """Store files across directories and S3 buckets, so that they outlive some of them.

    \b
    Example:
      ecstore init vault /mnt/a /mnt/b /mnt/c
      ecstore cp -r photos ecstore://vault/
      ecstore ls -l ecstore://vault/photos
    """
    problems.show_log(verbose)
