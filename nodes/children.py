"""The supervisor's child processes, none of which can outlive it."""

import os
from pathlib import Path
from typing import Self

from rtsas.exit_status import exit_status
from rtsas.reporter import Reporter
from rtsas.tether import stop_children, tether

from . import launch
from .forked import Forked

_GRACE_S = 10.0  # for a node to stop, before it is killed


class Children:
    """Leaving it stops them all."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter
        self._started: list[Forked] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        stop_children(self._started, _GRACE_S)

    def fork(self, request: launch.NodeRequest, notify_socket: Path) -> Forked:
        """A node that starts with all that this process has loaded, and reports to that socket as to systemd's."""

        def node() -> int:
            tether()
            return exit_status(lambda: launch.run(request, self._reporter), self._reporter, tethered=True)

        child = Forked(node, os.environ | {"NOTIFY_SOCKET": str(notify_socket)})
        self._started.append(child)
        return child

    def forget(self, child: Forked) -> None:
        """One that has ended."""
        with child:
            self._started.remove(child)
