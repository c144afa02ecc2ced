"""`rtsas run`: starts this host's nodes and keeps them running, as systemd would and by the same protocol."""

import logging
import math
import selectors
import socket
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from rtsas.bus.checkpoint import clear_checkpoints
from rtsas.bus.endpoints import made_bus_folder, only_one
from rtsas.bus.keys import load_keys
from rtsas.bus.logs import log, start_log
from rtsas.bus.notify import ALIVE, READY, STOPPING, notify
from rtsas.config import load_config
from rtsas.errors import BAD_INPUT, InputError, RunError, printable
from rtsas.formats.results import claim_folder, held_results
from rtsas.names import OWN
from rtsas.reporter import Reporter

from .children import Children
from .launch import NodeRequest, preload, stops_itself

_TICK_S = 0.05
_LAST_WORK_S = 60.0  # that --once allows background stages and users' nodes, after the writer
_SLOW_START_S = 30.0
_START_S = 300.0  # for a node to become ready, or to stop
_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 5.0
_SETTLED_S = 10.0


@dataclass(frozen=True)
class RunRequest:
    config: Path | None = None
    once: bool = False  # stop at the end of the first survey
    overwrite: bool = False


class _SupervisedNode:
    """One node, through all its restarts."""

    def __init__(self, request: NodeRequest, family: Children, path: Path) -> None:
        self.name = request.name
        self._family = family
        self._path = path
        self._restart_request = replace(request, overwrite=False)
        self._path.unlink(missing_ok=True)
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self.socket.bind(str(self._path))
        self.was_ready = False
        self._pause_s = _FIRST_PAUSE_S
        self.awaited = stops_itself(self.name)  # by --once
        self._start(request)

    def _start(self, request: NodeRequest) -> None:
        self._child = self._family.fork(request, self._path)
        self._started_s = time.monotonic()
        self._restart_s: float | None = None
        self._due_s = self._started_s + _START_S

    def listen(self, watchdog_s: float) -> None:
        with suppress(BlockingIOError):
            while True:
                lines = self.socket.recv(65536).decode(errors="replace").split("\n")
                self.was_ready |= READY in lines
                if READY in lines or ALIVE in lines:
                    self._due_s = time.monotonic() + watchdog_s
                if STOPPING in lines:
                    self._due_s = time.monotonic() + _START_S

    def excuse(self, seconds: float) -> None:
        self._due_s += seconds

    def ended(self) -> int | None:
        """Its exit status, once."""
        if self._restart_s is not None:
            if time.monotonic() >= self._restart_s:
                self._start(self._restart_request)
            return None
        if self._child.poll() is None and time.monotonic() > self._due_s:
            log.error("the %s node has stopped answering, and is being killed", self.name)
            self._due_s = time.monotonic() + _START_S
            self._child.kill()
        return self._child.poll()

    def restart(self) -> None:
        """At once after a good run, and more and more slowly while it keeps failing. Never not at all."""
        self._family.forget(self._child)
        if self.name.startswith(OWN):
            self.awaited = False  # its input's node may have left, with the survey's end
        settled = time.monotonic() - self._started_s > _SETTLED_S
        self._pause_s = _FIRST_PAUSE_S if settled else min(2 * self._pause_s, _LONGEST_PAUSE_S)
        self._restart_s = time.monotonic() + self._pause_s


def run(request: RunRequest, reporter: Reporter) -> int:
    config = load_config(request.config)
    start_log("run", logging.INFO)
    folder = Path(config.output.directory)
    names = config.nodes_here
    if request.once and "writer" not in names:
        raise InputError(f"{request.config}: --once needs the writer among bus.nodes")
    if "writer" in names:
        claim_folder(folder, request.overwrite or not request.once)
    bus_folder = made_bus_folder(config.bus)
    load_keys(config.bus)  # so that a wrong key is reported once, and not by every node
    with only_one(bus_folder, "supervisor"), ExitStack() as held:
        clear_checkpoints(bus_folder)
        try:
            family = held.enter_context(Children(reporter))
            for name in names:
                preload(name)
            nodes = []
            for n, name in enumerate(names):
                node_request = NodeRequest(
                    name, request.config, once=request.once, overwrite=request.overwrite, tethered=True
                )
                nodes.append(_SupervisedNode(node_request, family, bus_folder / f"{n}.note"))
            for node in nodes:
                held.enter_context(node.socket)
            _supervise(nodes, config.bus.watchdog_s, request.once, bus_folder)
        except KeyboardInterrupt:
            return 0
    if not held_results(folder):
        raise RunError("the survey has ended, and none of its pings could be used")
    print(f"The survey has ended. Results are in {printable(folder)}")
    return 0


def _supervise(nodes: list[_SupervisedNode], watchdog_s: float, once: bool, folder: Path) -> None:
    announced = False
    give_up_s = math.inf
    with selectors.DefaultSelector() as selector:
        for node in nodes:
            selector.register(node.socket, selectors.EVENT_READ)
        last_s = beat_s = time.monotonic()
        slow_s = last_s + _SLOW_START_S
        while True:
            selector.select(_TICK_S)
            # If this process was held up too, as when the whole machine is, that is not the nodes' fault.
            late_s = max(time.monotonic() - last_s - 2 * _TICK_S, 0)
            last_s = time.monotonic()
            if last_s > give_up_s:
                late = ", ".join(node.name for node in nodes if node.awaited)
                raise RunError(f"the results are written, but {late} had not finished {_LAST_WORK_S:g} s later")
            for node in nodes:
                node.excuse(late_s)
                node.listen(watchdog_s)
                if (status := node.ended()) is None:
                    continue
                if once and stops_itself(node.name) and status == 0:
                    nodes = [each for each in nodes if each is not node]
                    if node.name == "writer":
                        give_up_s = last_s + _LAST_WORK_S
                    continue
                if status == BAD_INPUT and not node.was_ready:
                    raise InputError(f"the {node.name} node could not start")
                how = f"was ended by signal {-status}" if status < 0 else f"ended with status {status}"
                log.error("the %s node %s, and is being restarted", node.name, how)
                node.restart()
            if once and not any(node.awaited for node in nodes):
                return
            if not announced and all(node.was_ready for node in nodes):
                announced = True
                notify(READY)
                print(f"Ready: {len(nodes)} nodes on {printable(folder)}. Ctrl-C stops them.", flush=True)
            if not announced and last_s > slow_s:
                slow_s = math.inf
                log.warning("still waiting for %s to start", ", ".join(n.name for n in nodes if not n.was_ready))
            if last_s >= beat_s:
                beat_s = last_s + 1
                notify(ALIVE)
