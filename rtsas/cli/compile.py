"""`rtsas compile`: fills numba's cache, so that later starts are quick."""

import argparse

from rtsas.chain import Chain
from rtsas.config import Config


def main(_: argparse.Namespace) -> int:
    Chain(Config(), "imaging")
    return 0
