"""`rtsas image`: one patch with its phase, or the whole swath as a mosaic."""

import argparse
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

from rtsas.cli.looks import Reading, check_flags, check_pixels, reading
from rtsas.cli.notes import tell
from rtsas.cli.patch import form_patch
from rtsas.cli.process import is_campaign
from rtsas.cli.staging import staged
from rtsas.errors import InputError, printable
from rtsas.export.canvas import Canvas
from rtsas.export.place import Place
from rtsas.export.projection import Projection
from rtsas.extras import extra
from rtsas.imaging.offline import mosaic_tile, tile_passes
from rtsas.imaging.powers import PowerTile
from rtsas.imaging.tiling import Tiler

_FINEST, _COARSEST = 16, 256  # a mosaic's pixels are at most so many times as fine as the resolution, or as coarse
_TIFF = ".tif", ".tiff"


def main(args: argparse.Namespace) -> int:
    check_flags(args, finds_centre=True)
    campaign = is_campaign(args)
    outputs = [args.out, *([args.out.with_suffix(".png")] if args.sub_apertures and args.out.name else [])]
    if args.size:
        if campaign:
            raise InputError(
                "a patch is formed in one process from one survey, in whose frame --centre is; "
                "give one survey, and neither --workers nor --scheduler"
            )
        if args.out.suffix.lower() in _TIFF:
            raise InputError(f"{args.out}: a patch is HDF5; for a GeoTIFF, leave out --centre and --size")
        if args.crs or args.origin:
            raise InputError("--crs and --origin are for a mosaic; a patch is in the survey's own frame")
        if len(set(outputs)) < len(outputs):
            raise InputError(f"{args.out}: a patch is HDF5, so name it .h5; its picture goes beside it")
        if args.entropy_heights and args.navigation == "vehicle":
            raise InputError("--entropy-heights needs the circle's true radius, which only micronavigation gives")
        if args.pixel:
            check_pixels(args, args.pixel)  # before the survey is read
    else:
        if args.sub_apertures or args.entropy_heights:
            raise InputError("--sub-apertures and --entropy-heights are for a patch; give its --size")
        if args.out.suffix.lower() not in _TIFF:
            raise InputError(
                f"{args.out}: a mosaic is a GeoTIFF, so name it .tif; for a patch, give --centre and --size"
            )
        for module in ("rasterio", "pyproj"):
            extra(module, "a mosaic")
    if campaign:
        return int(import_module("rtsas.cli.campaign").image(args))
    (args.survey,) = args.surveys
    with (
        staged(outputs, [args.survey, args.navigation_csv, args.sound_speed, args.config], args.overwrite) as made,
        reading(args, args.survey, "Imaging", "direct" if args.size else "") as survey,
    ):
        said = form_patch(args, survey, made) if args.size else _mosaic(args, survey, made[0])
    print(printable(f"Wrote {' and '.join(map(str, outputs))}: {said}"))
    return 0


def mosaic_pixel_m(args: argparse.Namespace, survey: Reading) -> float:
    pixel_m = args.pixel or survey.pixel_m
    least_m = survey.pixel_m / _FINEST
    most_m = survey.pixel_m * _COARSEST
    if not least_m <= pixel_m <= most_m:
        raise InputError(
            f"--pixel is {pixel_m:g}; for a mosaic of this sonar it must be from {least_m:.3g} to {most_m:.3g}"
        )
    return pixel_m


def no_seafloor(path: Path) -> InputError:
    return InputError(
        f"{path}: none of the seafloor has a quarter of its aperture. "
        "The track is too short, or the focus surface is out of range or too steeply below"
    )


def _mosaic(args: argparse.Namespace, survey: Reading, out: Path) -> str:
    pixel_m = mosaic_pixel_m(args, survey)
    place = survey.place
    tiler = Tiler(survey.config, pixel_m)
    tiles = (mosaic_tile(each, survey.config, args.down, args.autofocus) for each in tile_passes(survey.pings, tiler))
    said = draw_mosaic(args, ((place, tile) for tile in tiles if tile), place.projection, pixel_m, out, place.notes)
    survey.feed.mended.update(tiler.mended)
    return said


def draw_mosaic(
    args: argparse.Namespace,
    tiles: Iterable[tuple[Place, PowerTile]],
    projection: Projection,
    pixel_m: float,
    out: Path,
    notes: list[str],
) -> str:
    mosaic = import_module("rtsas.export.mosaic")
    count = 0
    sharpened = 0
    with Canvas(mosaic.LAYERS, pixel_m * projection.units_per_m, out.parent) as canvas:
        for place, tile in tiles:
            mosaic.add_tile(canvas, place, tile)
            count = count + 1
            sharpened = sharpened + tile.sharpened
        if not canvas:
            raise no_seafloor(args.surveys[0])
        mosaic.write_mosaic(canvas, projection, out)
        width, height = canvas.high_cell - canvas.low_cell + 1
    tell([*notes, *[f"autofocus sharpened {sharpened} of {count} tiles"] * args.autofocus])
    return f"{width} by {height} pixels of {pixel_m:g} m, in {projection.name}"
