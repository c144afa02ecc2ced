"""Runs another rtsas command beside the simulator, as a bench runs the product that it tests."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rtsas.tether import TETHER_FLAG, ChildProcess, stop_children


@contextmanager
def running(*arguments: object, grace_s: float = 10.0) -> Iterator[ChildProcess]:
    """The child has its own process group, so Ctrl-C reaches only its parent, which stops it in good order.

    It stays in this session: Linux shares the cores evenly between sessions, whatever their niceness (sched(7)).
    """
    # -P keeps the working folder off the path: a checkout there would hide the installed package.
    command = [sys.executable, "-P", "-m", "rtsas", TETHER_FLAG, *map(str, arguments)]
    environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    child = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=environment, process_group=0
    )
    try:
        yield child
    finally:
        stop_children([child], grace_s)
