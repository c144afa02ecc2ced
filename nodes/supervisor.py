"""`rtsas run`: starts every node, and stops them all when one ends or when it is told to."""

import argparse
import asyncio
from pathlib import Path

from rtsas.bus.sockets import Bus
from rtsas.bus.status import HEARTBEAT_S
from rtsas.bus.watch import Watcher
from rtsas.chain import NODES, WRITER
from rtsas.cli.children import Child, children
from rtsas.config import load_config
from rtsas.errors import InputError, RunError, printable
from rtsas.formats.results import claim_folder


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    folder = Path(config.output.directory)
    claim_folder(folder, args.overwrite)
    with Bus(config.bus) as bus:
        bus.hold("supervisor")
        try:
            with children() as family:
                # Seven processes that all found the cache cold would each compile, and keep the compiler's memory.
                if family.start("compile").wait():
                    raise RunError("the numerical kernels could not be compiled")
                flags = ["--overwrite"] * args.overwrite + ["--once"] * args.once
                nodes = {name: family.start("node", name, "--config", args.config, *flags) for name in NODES}
                name, status = asyncio.run(_first_to_end(nodes, bus))
        except KeyboardInterrupt:
            return 0
    if status == 2:
        raise InputError(f"the {name} node could not start")
    if status or not (args.once and name == WRITER):
        how = f"was ended by signal {-status}" if status < 0 else f"ended with status {status}"
        raise RunError(f"the {name} node {how}, so the others were stopped")
    print(f"The survey has ended. Results are in {printable(folder)}")
    return 0


async def _first_to_end(nodes: dict[str, Child], bus: Bus) -> tuple[str, int]:
    watcher, announced = Watcher(bus), False
    while True:
        await watcher.listen(HEARTBEAT_S)
        if watcher.ready and not announced:
            announced = True
            print(f"Ready: {len(nodes)} nodes on {printable(bus.folder)}. Ctrl-C stops them.", flush=True)
        for name, node in nodes.items():
            if (status := node.poll()) is not None:
                return name, status
