"""Six S3 servers on loopback with a pool on them, to kill, freeze and restart from a shell."""

import argparse
import os
import shlex
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import platformdirs

import ecstore
from ecstore.testing import supervisor
from ecstore.testing.servers import CLIENT_ENVIRONMENT, node_url
from ecstore.testing.supervisor import RECORD, SERVERS, ClusterError, Seen, ask

POOL = "demo"

_HELP = {
    "up": "Start every server that is not up, make the pool, and print what to export.",
    "env": "Print what to export.",
    "status": "Show each server's state.",
    "kill": "End servers as a crash would.",
    "freeze": "Suspend servers: they accept connections and never answer.",
    "thaw": "Let frozen servers go on.",
    "restart": "Start servers again, on the same data and ports.",
    "down": "End every server. The data stays for the next 'up'.",
}


def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    folder = Path(options.dir).expanduser().absolute()
    try:
        if options.command == "up":
            _up(folder, options.server, options.code)
        elif options.command == "down":
            _down(folder, options.wipe)
        elif not (folder / RECORD).exists():
            raise ClusterError(f"there is no cluster in {folder}; start one with 'up'")
        elif options.command == "env":
            print(_exports(folder))
        else:
            print(_table(ask(folder, options.command, nodes=getattr(options, "nodes", None))))
    except (ClusterError, OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cluster", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    folder = os.environ.get("ECSTORE_CLUSTER") or platformdirs.user_state_dir("ecstore-cluster")
    for name, text in _HELP.items():
        command = commands.add_parser(name, help=text, description=text)
        command.add_argument(
            "--dir",
            default=folder,
            help="The cluster's folder. Default: $ECSTORE_CLUSTER, else one in your state folder.",
        )
        if name in supervisor.ACTIONS:
            command.add_argument(
                "nodes", nargs="+", type=int, choices=range(SERVERS), metavar="N", help="0 to 5."
            )
    commands.choices["up"].add_argument(
        "--server",
        choices=["minio", "seaweedfs", "rclone"],
        help="Default: minio if it is on PATH, else seaweedfs.",
    )
    commands.choices["up"].add_argument("--code", metavar="SPEC", help="The new pool's code.")
    commands.choices["down"].add_argument("--wipe", action="store_true", help="Delete the data.")
    return parser


def _up(folder: Path, kind: str | None, code: str | None) -> None:
    _claim(folder)
    exports = _exports(folder)  # before making the pool changes the environment
    launched = supervisor.launch(folder)
    try:
        servers = ask(folder, "up", kind=kind)
        _make_pool(folder, servers, code)
    except BaseException:
        if launched:
            supervisor.shut_down(folder)
        raise
    print(f"{_table(servers)}\nThe pool is ecstore://{POOL}", file=sys.stderr)
    print(exports)


def _claim(folder: Path) -> None:
    """The record marks a folder as a cluster's. Any other that holds something is left alone."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (folder / RECORD).exists():
        if any(folder.iterdir()):
            raise ClusterError(f"{folder} is not empty and is no cluster's; choose another --dir")
        (folder / RECORD).touch()


def _make_pool(folder: Path, servers: Sequence[Seen], code: str | None) -> None:
    if _definition(folder).exists():
        if code:
            print("warning: the pool exists already, so --code is ignored", file=sys.stderr)
        return
    for name in _foreign_settings():
        del os.environ[name]
    os.environ.update(CLIENT_ENVIRONMENT)
    nodes = [node_url(server.endpoint, POOL) for server in servers]
    ecstore.create_pool(POOL, nodes, code, home=_definition(folder).parent)


def _down(folder: Path, wipe: bool) -> None:
    if not (folder / RECORD).exists():
        print(f"There is no cluster in {folder}", file=sys.stderr)
        return
    supervisor.shut_down(folder)
    if wipe:
        _wipe(folder)
    print("The cluster is down." + ("" if wipe else f" Its data is in {folder}"), file=sys.stderr)


def _wipe(folder: Path) -> None:
    """Only what `up` made: the user may have defined pools of their own in the cluster's home."""
    for index in range(SERVERS):
        with suppress(FileNotFoundError):
            shutil.rmtree(folder / f"server{index}")
    _definition(folder).unlink(missing_ok=True)
    with suppress(OSError):
        _definition(folder).parent.rmdir()
    for name in supervisor.FILES:
        (folder / name).unlink(missing_ok=True)
    if any(folder.iterdir()):
        (folder / RECORD).touch()
        print(f"warning: files that are not the cluster's stay in {folder}", file=sys.stderr)
    else:
        with suppress(OSError):  # a mount point or a link
            folder.rmdir()


def _definition(folder: Path) -> Path:
    return folder / "home" / f"{POOL}.toml"


def _foreign_settings() -> list[str]:
    names = (name for name in os.environ if name.startswith("AWS_") and name.isidentifier())
    return sorted(name for name in names if name not in CLIENT_ENVIRONMENT)


def _exports(folder: Path) -> str:
    own = {"ECSTORE_CLUSTER": str(folder), "ECSTORE_HOME": str(_definition(folder).parent)}
    lines = [f"export {k}={shlex.quote(v)}" for k, v in (own | CLIENT_ENVIRONMENT).items()]
    return "\n".join([f"unset {name}" for name in _foreign_settings()] + lines)


def _table(servers: Sequence[Seen]) -> str:
    return "\n".join(f"{i}  {s.kind}  {s.endpoint}  {s.state}" for i, s in enumerate(servers))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
