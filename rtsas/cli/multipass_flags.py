"""The flags of the commands for repeat passes and circles."""

from argparse import ArgumentParser
from pathlib import Path

from rtsas.cli.flags import DEPTH, LENGTH, add_patch_flags, within

SEARCH_M = 10.0
_SOURCE = "an .h5 survey, an .mcap recording, or its folder"


def add(image: ArgumentParser, align: ArgumentParser, change: ArgumentParser, tomography: ArgumentParser) -> None:
    image.add_argument(
        "--sub-apertures",
        type=within(int, 2, 360),
        metavar="N",
        help="also add up the powers of so many parts of a circle, and draw them as PATCH.png with aspect as colour",
    )
    image.add_argument(
        "--entropy-heights",
        action="store_true",
        help="focus a circle on the heights that make it sharpest, and calibrate roll and heave by them",
    )
    for each in (align, change, tomography):
        each.add_argument("first", type=Path, metavar="FIRST", help=f"the pass whose frame is kept: {_SOURCE}")
        others = {"nargs": 1, "metavar": "SECOND"} if each is change else {"nargs": "+", "metavar": "OTHER"}
        others |= {"nargs": "*"} if each is tomography else {}  # one survey may hold all the laps
        each.add_argument("others", type=Path, **others, help="over the same seafloor, from the same side")
        each.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
        each.add_argument(
            "--search",
            type=within(float, 0.01, 100),
            metavar="M",
            help=f"how far a pass's own position may be out (default: {SEARCH_M:g})",
        )
        each.add_argument(
            "--down", type=DEPTH, metavar="D", help="a level seafloor at that depth (default: the sidescan bathymetry)"
        )
        each.add_argument("--autofocus", action="store_true", help="first refocus FIRST, a circle, by multilateration")
        each.add_argument(
            "--entropy-heights", action="store_true", help="first calibrate the roll and heave of FIRST, a circle"
        )
    for each in (change, tomography):
        each.add_argument("--aligned", type=Path, metavar="DIR", help="what rtsas align wrote (default: align now)")

    add_patch_flags(change, "of a patch, in the aligned frame (default: all that both passes see)", "of that patch")
    change.add_argument(
        "--window",
        type=within(int, 5, 51),
        default=9,
        metavar="N",
        help="for the coherence, in pixels; an odd number (default: %(default)s)",
    )
    change.add_argument("--cell", type=LENGTH, metavar="M", help="of the map (default: four pixels)")

    centre = "of the volume, in the aligned frame (default: where FIRST's beams meet)"
    add_patch_flags(tomography, centre, "of the volume (default: 64 resolution cells each way)")
    tomography.add_argument(
        "--height", type=LENGTH, metavar="M", help="of the target over the seafloor (default: the shorter side)"
    )
    tomography.add_argument(
        "--beamformer",
        choices=("sparse", "plain"),
        default="sparse",
        help="for height: M-FOCUSS, or backprojection with its grating lobes (default: %(default)s)",
    )
    tomography.add_argument("--no-map-drift", dest="map_drift", action="store_false", help="no vertical autofocus")
    tomography.add_argument(
        "--sub-apertures",
        type=within(int, 1, 360),
        default=24,
        metavar="N",
        help="in a whole circle, for the pictures and the snippets (default: %(default)s)",
    )
