"""The flags of the commands that work on one line's files, or on a campaign's."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from rtsas import arguments
from rtsas.cli.flags import shared
from rtsas.cli.flags.values import LENGTH, bounded, within
from rtsas.formats.exports import FORMATS
from rtsas.interferometry.options import FILTERS, SMOOTHINGS, InterferometryOptions


def process(parser: ArgumentParser) -> None:
    shared.output(parser)
    shared.surveys(parser, several=True)
    parser.add_argument("--no-export", action="store_true", help="write neither the GeoTIFF nor the report")
    shared.depth_grid(parser)
    _campaign(parser)


def image(parser: ArgumentParser) -> None:
    shared.output(parser, "FILE", "PATCH.h5, or MOSAIC.tif for the swath")
    parser.add_argument(
        "--pixel", type=LENGTH, metavar="M", help="in metres (default: the resolution; half of it for a patch)"
    )
    _focus(parser, circles=True)
    parser.add_argument(
        "--sub-apertures",
        type=within(int, 2, 360),
        metavar="N",
        help="also add up the powers of so many parts of a circle, and draw them as PATCH.png with aspect as colour",
    )
    parser.add_argument(
        "--entropy-heights",
        action="store_true",
        help="focus a circle on the heights that make it sharpest, and calibrate roll and heave by them",
    )
    shared.place(parser)
    _campaign(parser)


def interferometry(parser: ArgumentParser) -> None:
    def flag(name: str, about: str, **how: Any) -> None:
        default = getattr(InterferometryOptions, name.replace("-", "_"))
        parser.add_argument(f"--{name}", default=default, help=f"{about} (default: %(default)s)", **how)

    shared.output(parser, about="folder for the GeoTIFF and the LAS")
    _focus(parser, circles=False)
    flag("filter", "of the interferogram", choices=FILTERS)
    flag("window", "its width in pixels, an odd number", type=bounded(arguments.WINDOW_PIXELS), metavar="N")
    flag("classes", "of brightness, for segments and adaptive", type=within(int, 2, 4), metavar="N")
    flag("min-coherence", "for a depth", type=bounded(arguments.MIN_COHERENCE), metavar="X")
    flag("refocus", "times on the surface that was found", type=within(int, 0, 4), metavar="N")
    flag("smoothing", "of the depths, over the same window", choices=SMOOTHINGS)
    parser.add_argument("--no-split-band", dest="split_band", action="store_false", help="only unwrap along paths")
    parser.add_argument("--no-levelling", dest="levelling", action="store_false", help="leave each survey at its depth")
    shared.cell(parser, "four pixels")
    shared.tide(parser)
    shared.place(parser)


def export(parser: ArgumentParser) -> None:
    parser.add_argument("results", type=Path, metavar="DIR", help="a folder of results")
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=FORMATS,
        action="append",
        required=True,
        metavar="F",
        help=f"{', '.join(FORMATS)}; may be repeated",
    )
    parser.add_argument("--out", metavar="FILE", help="a file or a folder (default: DIR)")
    shared.overwrite(parser)
    shared.depth_grid(parser)


def sound_speed(parser: ArgumentParser) -> None:
    parser.add_argument("sound_speed", type=Path, metavar="CAST", help=shared.CASTS)
    shared.cast_number(parser, "the first")


def doctor(parser: ArgumentParser) -> None:
    shared.surveys(parser, several=False)
    shared.stretch(parser)
    parser.add_argument("--page", type=Path, metavar="FILE", help="also write plots of the echoes to this HTML file")
    shared.overwrite(parser)


def calibrate(parser: ArgumentParser) -> None:
    shared.surveys(parser, several=False)


def inspect(parser: ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help=f"{shared.SOURCE}; or a sensor's log")


def _focus(parser: ArgumentParser, circles: bool) -> None:
    shared.surveys(parser, several=True)
    shared.stretch(parser)
    centre = "of a patch, in the frame of navigation.csv (default: the whole swath)"
    shared.patch(parser, centre, "of that patch" + ("; without --centre, at a circle's centre" if circles else ""))
    parser.add_argument(
        "--navigation",
        choices=arguments.NAVIGATIONS,
        default="sonar",
        help="the path: micronavigation's, or the vehicle's own (default: %(default)s)",
    )
    shared.level_floor(parser)
    how = "by the phase gradient of bright points" + ("; a circle by multilateration" if circles else "")
    parser.add_argument("--autofocus", action="store_true", help=how)
    parser.add_argument("--head", metavar="NAME", help="use only that one")
    usual = "direct for a line's patch, else factorised" if circles else "factorised"
    parser.add_argument("--method", choices=("direct", "factorised"), help=f"of backprojection (default: {usual})")


def _campaign(parser: ArgumentParser) -> None:
    shared.cluster(parser, "of a campaign's local cluster (default: by cores and memory)")
    parser.epilog = (
        "Several surveys, --workers or --scheduler make a campaign. The same command again resumes it, and "
        "--overwrite starts it afresh. Its exit status is 3 if some lines were left out."
    )
