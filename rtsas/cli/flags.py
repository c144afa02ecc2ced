"""Kinds of value, and flags, that several commands share."""

import argparse
import math
from collections.abc import Callable


def within(kind: Callable[[str], float], low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"must be a {'whole ' * (kind is int)}number from {low:g} to {high:.10g}")
        return value

    return parse


LENGTH = within(float, 1e-6, 10_000)
DEPTH = within(float, -12_000, 12_000)


def add_patch_flags(parser: argparse.ArgumentParser, centre: str, size: str) -> None:
    """Each with its help."""
    parser.add_argument("--centre", type=within(float, -1e8, 1e8), nargs=2, metavar=("NORTH", "EAST"), help=centre)
    parser.add_argument("--size", type=LENGTH, nargs=2, metavar=("NORTH_M", "EAST_M"), help=size)
