"""`rtsas node`: one process of the chain."""

import asyncio
import logging
import os
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

from rtsas.bus.logs import start_log
from rtsas.bus.loop import serve
from rtsas.bus.worker import Worker
from rtsas.config import Config, load_config
from rtsas.errors import InputError
from rtsas.names import BACKGROUND_STAGES, NODES, OWN
from rtsas.node_table import NODE_TABLE, STAGES
from rtsas.reporter import Reporter
from rtsas.tuning import prefault_heap

_OWN_NICENESS = 10
NOT_WANTED = 3  # an exit status that no failure gives


@dataclass(frozen=True)
class NodeRequest:
    name: str
    config: Path | None = None
    wanted: bool = False  # only say whether it is to run here
    once: bool = False
    overwrite: bool = False
    tethered: bool = False


def run(request: NodeRequest, reporter: Reporter) -> int:
    if request.wanted:
        return _wanted(request)
    name = request.name
    config = load_config(request.config)
    if name not in (known := (*NODES, *config.own_nodes)):
        raise InputError(f"{name} is no node; the nodes are {', '.join(known)}")
    if name not in config.nodes:
        source = request.config or "the default configuration"
        raise InputError(f"{source}: gives the {name} node no work; see {_enabling_table(name, config)}")
    start_log(name, logging.WARNING if request.tethered and request.once else logging.INFO)
    worker = _worker(request, config)
    with suppress(OSError):  # for top and ps, to which all the nodes of rtsas run look alike
        Path("/proc/self/comm").write_text(name)
    os.nice(_OWN_NICENESS if name in config.own_nodes else NODE_TABLE[name].niceness)
    asyncio.run(serve(worker, config))
    return 0


def _wanted(request: NodeRequest) -> int:
    """For systemd's ExecCondition. With a bad configuration every node is wanted, so that each fails aloud."""
    try:
        return 0 if request.name in load_config(request.config).nodes_here else NOT_WANTED
    except InputError:
        return 0


def _enabling_table(name: str, config: Config) -> str:
    """As the configuration file heads it."""
    table = NODE_TABLE[name].enabled_by[0].partition(".")[0]
    return f"[[{table}]]" if isinstance(getattr(config, table), tuple) else f"[{table}]"


def stops_itself(name: str) -> bool:
    """With --once, when it has finished the survey. The others have finished by the time that the writer has."""
    return name == "writer" or name in BACKGROUND_STAGES or name.startswith(OWN)


def preload(name: str) -> None:
    """Imports what that node runs, which loads its kernels. A user's code is left to its own process."""
    if name.startswith(OWN):
        import_module(f"{__package__}.own")
        return
    if name in STAGES:
        import_module(f"{__package__}.stage_worker")
    resolve_name(NODE_TABLE[name].code)


def _worker(request: NodeRequest, config: Config) -> Worker:
    """Each is imported only by the process that runs it, which keeps the others small."""
    name = request.name
    once = request.once and stops_itself(name)
    for own in config.node:
        if own.name == name:
            return import_module(f"{__package__}.own").Own(own, config, once)
    if name in STAGES:
        worker = import_module(f"{__package__}.stage_worker").StageWorker(name, config, once)
        prefault_heap()
        return worker
    options = (request.overwrite, once) if name == "writer" else ()
    return resolve_name(NODE_TABLE[name].code)(config, *options)
