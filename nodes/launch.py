"""`rtsas node`: one process of the chain."""

import argparse
import asyncio
import logging
import os
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from rtsas.bus.logs import start_log
from rtsas.bus.loop import serve
from rtsas.bus.worker import Worker
from rtsas.chain import STAGES
from rtsas.config import Config, load_config
from rtsas.errors import InputError
from rtsas.names import NODES, OWN
from rtsas.tuning import prefault_heap

#: When the cores are short, the nicest gives way first. Navigation is last to.
NICENESS = {"bathymetry": 3, "recorder": 3, "writer": 8, "monitor": 10, "downlink": 10, "imaging": 15}
_OWN_NICENESS = 10
NOT_WANTED = 3  # an exit status that no failure gives
_TABLES = {"sensors": "[[input]]", "velocity": "[[velocity]]"}


def main(args: argparse.Namespace) -> int:
    if args.wanted:
        return _wanted(args)
    config = load_config(args.config)
    if args.name not in (known := (*NODES, *config.own_nodes)):
        raise InputError(f"{args.name} is no node; the nodes are {', '.join(known)}")
    if args.name not in config.nodes:
        table = _TABLES.get(args.name, f"[{args.name}]")
        raise InputError(
            f"{args.config or 'the default configuration'}: gives the {args.name} node no work; see {table}"
        )
    start_log(args.name, logging.WARNING if args.tethered and args.once else logging.INFO)
    worker = _worker(args, config)
    with suppress(OSError):  # for top and ps, to which all the nodes of rtsas run look alike
        Path("/proc/self/comm").write_text(args.name)
    os.nice(_OWN_NICENESS if args.name in config.own_nodes else NICENESS.get(args.name, 0))
    asyncio.run(serve(worker, config))
    return 0


def _wanted(args: argparse.Namespace) -> int:
    """For systemd's ExecCondition. With a bad configuration every node is wanted, so that each fails aloud."""
    try:
        return 0 if args.name in load_config(args.config).nodes_here else NOT_WANTED
    except InputError:
        return 0


def stops_itself(name: str) -> bool:
    """With --once, when it has finished the survey."""
    return name in ("writer", "imaging") or name.startswith(OWN)


def preload(name: str) -> None:
    """Imports what that node runs, which loads its kernels. A user's code is left to its own process."""
    import_module(f"{__package__}.{'stage_worker' if name in STAGES else 'own' if name.startswith(OWN) else name}")
    if name in STAGES:
        import_module(STAGES[name].module)


def _worker(args: argparse.Namespace, config: Config) -> Worker:
    """Each is imported only by the process that runs it, which keeps the others small."""
    once = args.once and stops_itself(args.name)
    for own in config.node:
        if own.name == args.name:
            return import_module(f"{__package__}.own").Own(own, config, once)
    if args.name in STAGES:
        worker = import_module(f"{__package__}.stage_worker").StageWorker(args.name, config, once)
        prefault_heap()
        return worker
    options = (args.overwrite, once) if args.name == "writer" else ()
    return getattr(import_module(f"{__package__}.{args.name}"), args.name.capitalize())(config, *options)
