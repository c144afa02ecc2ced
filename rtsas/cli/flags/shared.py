"""The flags that several commands have, so that each means the same in all of them."""

import math
from argparse import ArgumentParser
from pathlib import Path

from rtsas import arguments
from rtsas.cli.flags.values import LENGTH, bounded, cast_file, within
from rtsas.formats.exports import SURFACES

SOURCE = "an .h5 survey, an .mcap recording, or its folder"
CASTS = "CSV, CastAway, .asvp, .vel, .svp or .cnv"
CONFIG = "settings in place of the defaults"


def config(parser: ArgumentParser, about: str = CONFIG) -> None:
    parser.add_argument("--config", type=Path, metavar="CONFIG.toml", help=about)


def overwrite(parser: ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")


def output(parser: ArgumentParser, metavar: str = "DIR", about: str = "folder for the results") -> None:
    parser.add_argument("--out", type=Path, required=True, metavar=metavar, help=about)
    overwrite(parser)


def surveys(parser: ArgumentParser, several: bool) -> None:
    """And all else that decides what is read from them."""
    if several:
        parser.add_argument("surveys", type=Path, nargs="+", metavar="SURVEY", help=f"{SOURCE}; several are merged")
    else:
        parser.add_argument("survey", type=Path, metavar="SURVEY", help=SOURCE)
    config(parser)
    parser.add_argument("--navigation-csv", type=Path, metavar="FILE", help="in place of the survey's own sensors")
    water(parser)


def water(parser: ArgumentParser) -> None:
    about = f"in place of the survey's profile: {CASTS}"
    parser.add_argument("--sound-speed", type=cast_file, metavar="CAST", help=about)
    cast_number(parser, "the nearest in time")


def cast_number(parser: ArgumentParser, usual: str) -> None:
    parser.add_argument(
        "--cast", type=bounded(arguments.CAST_NUMBER), metavar="N", help=f"of several in the file (default: {usual})"
    )


def stretch(parser: ArgumentParser) -> None:
    seconds = bounded(arguments.OFFSET_S)
    parser.add_argument("--start", type=seconds, default=0.0, metavar="S", help="seconds after the first ping")
    parser.add_argument("--stop", type=seconds, default=math.inf, metavar="S", help="likewise (default: at the end)")


def tide(parser: ArgumentParser) -> None:
    parser.add_argument("--tide", metavar="M|TABLE", help="metres of water above chart datum, or a table of them")


def place(parser: ArgumentParser) -> None:
    parser.add_argument("--crs", metavar="EPSG", help="an EPSG code (default: the survey's UTM zone)")
    parser.add_argument(
        "--origin",
        type=bounded(arguments.DEGREES),
        nargs=2,
        metavar=("LAT", "LON"),
        help="in degrees, of north = east = 0, for a survey with no latitude and longitude",
    )


def cell(parser: ArgumentParser, usual: str) -> None:
    parser.add_argument(
        "--cell", type=bounded(arguments.CELL_M), metavar="M", help=f"of the grid, in metres (default: {usual})"
    )


def depth_grid(parser: ArgumentParser) -> None:
    cell(parser, "the soundings' spacing")
    parser.add_argument(
        "--surface", choices=SURFACES, default=SURFACES[0], help="each cell's depth (default: %(default)s)"
    )
    tide(parser)
    place(parser)


def patch(parser: ArgumentParser, centre: str, size: str) -> None:
    """Each with its help."""
    parser.add_argument(
        "--centre", type=bounded(arguments.COORDINATE_M), nargs=2, metavar=("NORTH_M", "EAST_M"), help=centre
    )
    parser.add_argument("--size", type=LENGTH, nargs=2, metavar=("NORTH_M", "EAST_M"), help=size)


def level_floor(parser: ArgumentParser) -> None:
    about = "focus on a level seafloor so many metres deep (default: on the sidescan bathymetry)"
    parser.add_argument("--down", type=bounded(arguments.DEPTH_M), metavar="M", help=about)


def cluster(parser: ArgumentParser, workers: str) -> None:
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--workers", type=within(int, 1, 1024), metavar="N", help=workers)
    either.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, as tcp:// or tls://HOST:PORT")
