"""`rtsas node`: one process of the chain."""

import argparse
import asyncio
import logging
import os

from rtsas.bus.loop import Worker, log, serve
from rtsas.chain import STAGES, WRITER
from rtsas.cli.tuning import prefault_heap
from rtsas.config import load_config

from .stage_worker import StageWorker
from .writer import Writer


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    logging.basicConfig(format=f"rtsas {args.name}: %(message)s")
    log.setLevel(logging.WARNING if args.tethered and args.once else logging.INFO)
    worker: Worker
    if args.name == WRITER:
        worker = Writer(config, args.overwrite, args.once)
    else:
        worker = StageWorker(args.name, config)
        prefault_heap()
        os.nice(STAGES[args.name].niceness)
    asyncio.run(serve(worker, config.bus))
    return 0
