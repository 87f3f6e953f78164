"""An `ecstore` program that forks from a process where the slow imports are already done.

Each command still has a process of its own, with its caller's arguments, environment, folder and
standard streams. Signals do not reach it, so tests of those must start the real program.
"""

import contextlib
import importlib
import json
import os
import shlex
import signal
import socket
import sys

PRELOADED = ("ecstore.cli.app", "ecstore.fs.filesystem", "rich.table")
SOCKET = "ecstore.socket"
STREAMS = [0, 1, 2]


@contextlib.contextmanager
def preloaded_ecstore(folder, *also):
    """Puts the program in `folder`, until the block ends. `also` names more modules to load."""
    import subprocess  # the program itself must start quickly

    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        with contextlib.chdir(folder):  # a socket's whole path must be short
            listener.bind(SOCKET)
        listener.listen()
        call = [sys.executable, "-IS", __file__, "call", str(folder)]
        (folder / "ecstore").write_text(f'#!/bin/sh\nexec {shlex.join(call)} "$@"\n')
        (folder / "ecstore").chmod(0o755)
        serve = [sys.executable, "-P", __file__, "serve", *PRELOADED, *also]
        server = subprocess.Popen(serve, stdin=listener, process_group=0)
    try:
        yield folder
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def call(folder, *arguments):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        with contextlib.chdir(folder):
            connection.connect(SOCKET)
        request = json.dumps([arguments, dict(os.environ), os.getcwd()])
        socket.send_fds(connection, [request.encode()], STREAMS)
        sys.exit(int(connection.recv(16)))


def serve(*modules):
    for module in modules:
        importlib.import_module(module)
    listener, parent = socket.socket(fileno=os.dup(0)), os.getppid()
    listener.settimeout(1)
    while os.getppid() == parent:
        with contextlib.suppress(TimeoutError):
            connection = listener.accept()[0]
            if os.fork() == 0:
                answer(connection)
            connection.close()


def answer(connection):
    """Waits for the command's process, so that the status is the one that it really ends with."""
    request, streams, *_ = socket.recv_fds(connection, 2**20, len(STREAMS))
    if (command := os.fork()) == 0:
        become_command(streams, *json.loads(request))
    for stream in streams:
        os.close(stream)
    connection.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(command, 0)[1]))
    os._exit(0)


def become_command(streams, arguments, environment, folder):
    from ecstore.cli import main

    for stream, number in zip(streams, STREAMS, strict=True):
        os.dup2(stream, number)
        os.close(stream)
    sys.stdin, sys.stdout = os.fdopen(0), os.fdopen(1, "w")
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv = ["ecstore", *arguments]
    main()


if __name__ == "__main__":
    {"call": call, "serve": serve}[sys.argv[1]](*sys.argv[2:])
