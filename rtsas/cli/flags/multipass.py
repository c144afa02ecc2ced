"""The flags of the commands for repeat passes."""

from argparse import ArgumentParser
from pathlib import Path

from rtsas import arguments
from rtsas.cli.flags import shared
from rtsas.cli.flags.values import LENGTH, bounded, within


def align(parser: ArgumentParser) -> None:
    _passes(parser, "+")


def change(parser: ArgumentParser) -> None:
    _passes(parser, 1)
    _aligned(parser)
    shared.patch(parser, "of a patch, in the aligned frame (default: all that both passes see)", "of that patch")
    parser.add_argument(
        "--window",
        type=bounded(arguments.Bounds(5, 51, whole=True, odd=True)),
        default=9,
        metavar="N",
        help="for the coherence, in pixels; an odd number (default: %(default)s)",
    )
    shared.cell(parser, "four pixels")
    shared.place(parser)


def tomography(parser: ArgumentParser) -> None:
    _passes(parser, "*")  # one survey may hold all the laps
    _aligned(parser)
    centre = "of the volume, in the aligned frame (default: where FIRST's beams meet)"
    shared.patch(parser, centre, "of the volume (default: 64 resolution cells each way)")
    parser.add_argument(
        "--height", type=LENGTH, metavar="M", help="of the target, in metres (default: the volume's shorter side)"
    )
    parser.add_argument(
        "--beamformer",
        choices=("sparse", "plain"),
        default="sparse",
        help="for height: M-FOCUSS, or backprojection with its grating lobes (default: %(default)s)",
    )
    parser.add_argument("--no-map-drift", dest="map_drift", action="store_false", help="no vertical autofocus")
    parser.add_argument(
        "--sub-apertures",
        type=within(int, 1, 360),
        default=24,
        metavar="N",
        help="in a whole circle, for the pictures and the snippets (default: %(default)s)",
    )
    shared.cluster(parser, "of a local Dask cluster (default: none, and all in this process)")


def _passes(parser: ArgumentParser, others: int | str) -> None:
    parser.add_argument("first", type=Path, metavar="FIRST", help=f"the pass whose frame is kept: {shared.SOURCE}")
    name = "SECOND" if others == 1 else "OTHER"
    parser.add_argument("others", type=Path, nargs=others, metavar=name, help="over the same seafloor, from that side")
    shared.output(parser)
    shared.config(parser)
    shared.water(parser)
    parser.add_argument(
        "--search",
        type=bounded(arguments.SEARCH_M),
        metavar="M",
        help=f"metres by which a pass's own position may be out (default: {arguments.USUAL_SEARCH_M:g})",
    )
    shared.level_floor(parser)
    parser.add_argument("--autofocus", action="store_true", help="first refocus FIRST, a circle, by multilateration")
    parser.add_argument(
        "--entropy-heights", action="store_true", help="first calibrate the roll and heave of FIRST, a circle"
    )


def _aligned(parser: ArgumentParser) -> None:
    parser.add_argument("--aligned", type=Path, metavar="DIR", help="what rtsas align wrote (default: align now)")
