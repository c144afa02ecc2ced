"""Ties a child process to its parent, so that none outlives the command that started it."""

import os
import signal
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Protocol

TETHER_FLAG = "--tethered"


class ChildProcess(Protocol):
    """What `subprocess.Popen` offers. Leaving it as a context closes its standard input, and waits for it."""

    def __enter__(self) -> Any: ...
    def __exit__(self, kind: Any, error: Any, traceback: Any, /) -> None: ...
    def poll(self) -> int | None: ...
    def wait(self, timeout: float) -> int: ...
    def terminate(self) -> None: ...
    def kill(self) -> None: ...


def tether() -> None:
    """In the child: stop this process when its standard input closes, as it does however the parent dies."""

    def watch() -> None:
        while os.read(0, 1024):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # with `stty tostop`, a line of log would stop it
    threading.Thread(target=watch, daemon=True).start()


def stop_children(children: Sequence[ChildProcess], grace_s: float) -> None:
    """In the parent: ask every child to stop, and kill those that have not after `grace_s`."""
    # A second Ctrl-C must not cut the clearing up short.
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    for child in children:
        child.terminate()
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(grace_s)
        with child:
            child.kill()
    for number, handler in handlers.items():
        signal.signal(number, handler)
