"""Starts other rtsas commands so that none can outlive the one that started it."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

from rtsas.cli.forked import Forked

TETHER_FLAG = "--tethered"
_GRACE_S = 10.0

Child = subprocess.Popen[bytes] | Forked


class Children:
    def __init__(self) -> None:
        self.started: list[Child] = []

    def start(self, *arguments: object, quiet: bool = False) -> Child:
        """The child has its own process group, so Ctrl-C reaches only its parent, which stops it in good order.

        It stays in this session: Linux shares the cores evenly between sessions, whatever their niceness (sched(7)).
        """
        # -P keeps the working folder off the path: a checkout there would hide the installed package.
        command = [sys.executable, "-P", "-m", "rtsas", TETHER_FLAG, *map(str, arguments)]
        stdout = subprocess.DEVNULL if quiet else None
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=stdout, env=environment, process_group=0)
        self.started.append(child)
        return child

    def fork(self, *arguments: object, **variables: str) -> Child:
        """As `start`, with what this process has loaded."""
        main = import_module("rtsas.cli.main").main
        self.started.append(Forked(lambda: main([TETHER_FLAG, *map(str, arguments)]), os.environ | variables))
        return self.started[-1]

    def forget(self, child: Child) -> None:
        """One that has ended."""
        with child:
            self.started.remove(child)


@contextmanager
def children(grace_s: float = _GRACE_S) -> Iterator[Children]:
    """On leaving, asks every child to stop, and kills those that have not after `grace_s`."""
    family = Children()
    try:
        yield family
    finally:
        # A second Ctrl-C must not cut the clearing up short.
        handlers = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
        for child in family.started:
            child.terminate()
        for child in family.started:
            with suppress(subprocess.TimeoutExpired):
                child.wait(grace_s)
            with child:
                child.kill()
        for number, handler in handlers.items():
            signal.signal(number, handler)


def tether() -> None:
    """Stop this process when its standard input closes, as it does however the parent dies."""

    def watch() -> None:
        while os.read(0, 1024):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # with `stty tostop`, a line of log would stop it
    threading.Thread(target=watch, daemon=True).start()
