"""`rtsas compile`: fills numba's cache, so that later starts are quick."""

import argparse
from contextlib import suppress
from importlib import import_module

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.node_table import STAGES
from rtsas.reporter import Reporter


def main(args: argparse.Namespace, reporter: Reporter) -> int:
    Chain(Config(), STAGES)
    import_module("rtsas.multipass.tomography.focuss")
    with suppress(ImportError):  # a vehicle need not have what it takes
        import_module("rtsas.interferometry.depth")
    return 0
