"""`rtsas compile`: fills numba's cache, so that later starts are quick."""

import argparse
from contextlib import suppress
from importlib import import_module

from rtsas.chain import Chain
from rtsas.config import Config


def main(_: argparse.Namespace) -> int:
    Chain(Config(), "imaging")
    import_module("rtsas.multipass.tomography.focuss")
    with suppress(ImportError):  # a vehicle need not have what it takes
        import_module("rtsas.interferometry.depth")
    return 0
