"""A function run in a copy of this process, which so has no modules to import and no kernels to load."""

import gc
import os
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NoReturn, Self


class Forked:
    """Acts as a `subprocess.Popen` with its own process group and a pipe for its standard input.

    Only the calling thread lives on in the copy, so the parent must have no ZeroMQ socket and no pool of threads.
    """

    def __init__(self, command: Callable[[], int], environment: Mapping[str, str]) -> None:
        _flush()
        gc.freeze()  # a collection in the copy would write to every page that the two share
        theirs, self._stdin = os.pipe()
        self._status: int | None = None
        self.pid = os.fork()
        if not self.pid:
            _become(command, environment, theirs)
        os.close(theirs)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._stdin)
        self.wait(float("inf"))

    def poll(self) -> int | None:
        if self._status is None and (ended := os.waitpid(self.pid, os.WNOHANG))[0]:
            self._status = os.waitstatus_to_exitcode(ended[1])
        return self._status

    def wait(self, timeout: float) -> int:
        deadline_s = time.monotonic() + timeout
        while (status := self.poll()) is None:
            if time.monotonic() > deadline_s:
                raise subprocess.TimeoutExpired(str(self.pid), timeout)
            time.sleep(0.005)
        return status

    def terminate(self) -> None:
        self._send(signal.SIGTERM)

    def kill(self) -> None:
        self._send(signal.SIGKILL)

    def _send(self, number: int) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)


def _become(command: Callable[[], int], environment: Mapping[str, str], stdin: int) -> NoReturn:
    """It must never return into the parent's code."""
    status = 1
    try:
        os.setpgid(0, 0)
        os.dup2(stdin, 0)
        os.closerange(3, os.sysconf("SC_OPEN_MAX"))  # the parent's locks, and its ends of the other children's pipes
        os.environ.clear()
        os.environ.update(environment)
        status = command()
    except Exception:
        traceback.print_exc()
    finally:
        try:
            _flush()
        finally:
            os._exit(status)


def _flush() -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError):
            stream.flush()
