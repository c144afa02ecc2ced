"""The flags of the simulator's commands."""

import math
from argparse import ArgumentParser
from pathlib import Path

from rtsas import arguments
from rtsas.arguments import TOPSIDE_PORT
from rtsas.cli.flags import shared
from rtsas.cli.flags.values import PORT, flag_type, within

PRESETS = "muscle", "hisas"


def demo(parser: ArgumentParser) -> None:
    parser.add_argument("--preset", choices=PRESETS, default=PRESETS[0], help="the sonar (default: %(default)s)")
    _seed(parser)
    about = f"of the topside page (default: {TOPSIDE_PORT}, or any that is free)"
    parser.add_argument("--port", type=PORT, metavar="N", help=about)
    _live_run(parser, "until Ctrl-C", "rtsas-demo", ", and open no browser")


def simulate(parser: ArgumentParser) -> None:
    shared.output(parser, "X.h5", "the truth goes to X.truth.h5. For circles, a folder")
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--preset",
        choices=(*PRESETS, "circles"),
        default=PRESETS[0],
        help="a sonar's straight line, or nine circles round a contact (default: %(default)s)",
    )
    about = "a scenario's TOML file, or the name of one that comes with rtsas; --seed is added to its own"
    source.add_argument("--scenario", type=Path, metavar="SCENARIO", help=about)
    about = "to write (default: 100, or the whole of a scenario or of each circle)"
    parser.add_argument("--pings", type=within(int, 1, 10**6), metavar="N", help=about)
    _seed(parser)
    about = "of echoes (default: exact, but fast for circles, and a scenario's own)"
    parser.add_argument("--engine", choices=("exact", "fast"), help=about)


def hil(parser: ArgumentParser) -> None:
    parser.add_argument(
        "scenario", type=Path, metavar="SCENARIO", help="a TOML file, or the name of one that comes with rtsas"
    )
    shared.config(parser, "of a running chain (default: start one here)")
    parser.add_argument("--show", action="store_true", help="only print the scenario, as a start for your own")
    _live_run(parser, "as the scenario says", "rtsas-hil")
    parser.epilog = "Exit status: 0 every limit holds, 1 one does not or the run broke off, 2 bad input."


def replay(parser: ArgumentParser) -> None:
    shared.surveys(parser, several=False)
    shared.stretch(parser)
    parser.add_argument(
        "--speed",
        type=flag_type(arguments.parse_speed),
        default=1.0,
        metavar="X",
        help="times the true pace, or 'max' for as fast as the chain goes without loss (default: 1)",
    )
    parser.add_argument(
        "--loop",
        type=within(int, 1, 10**9),
        nargs="?",
        default=1,
        const=math.inf,
        metavar="N",
        help="so many times, each as a new survey; with no N, until Ctrl-C",
    )
    parser.add_argument(
        "--interactive", action="store_true", help="take seek S, speed X, pause, play and quit as typed"
    )


def bench(parser: ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument("survey", type=Path, nargs="?", metavar="SURVEY", help="pings of your own sonar")
    source.add_argument("--preset", choices=PRESETS, help=f"a simulated sonar instead (default: {PRESETS[0]})")
    shared.config(parser)
    parser.add_argument(
        "--seconds", type=within(float, 1, 3600), default=30, metavar="S", help="of pings (default: %(default)s)"
    )
    parser.add_argument("--json", action="store_true", help="every figure, for scripts")
    parser.epilog = "Exit status: 0 it keeps up, 1 it does not or the run broke off, 2 bad input."


def _seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=within(int, 0, 2**32 - 1), default=0, metavar="N", help="another seafloor")


def _live_run(parser: ArgumentParser, lasting: str, folder: str, headless: str = "") -> None:
    parser.add_argument("--seconds", type=within(float, 1, 1e9), metavar="S", help=f"of pings (default: {lasting})")
    parser.add_argument("--headless", action="store_true", help=f"plain lines in place of the live table{headless}")
    about = f"folder for the results (default: a new one under {folder})"
    parser.add_argument("--out", type=Path, metavar="DIR", help=about)
    shared.overwrite(parser)
