"""`rtsas image`: one patch with its phase, or the whole swath as a mosaic."""

import argparse
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

import numpy as np

from rtsas.cli.looks import Reading, check_flags, patch_grid, reading, unseen
from rtsas.cli.notes import tell
from rtsas.cli.process import is_campaign
from rtsas.cli.staging import staged
from rtsas.errors import InputError, printable
from rtsas.export.canvas import Canvas
from rtsas.export.place import Place
from rtsas.export.projection import Projection
from rtsas.extras import extra
from rtsas.formats.patch import write_patch
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.offline import mosaic_tile, patch_looks, tile_passes
from rtsas.imaging.powers import PowerTile
from rtsas.imaging.surface import focus_surface
from rtsas.imaging.tiling import Tiler

_FINEST, _COARSEST = 16, 256  # a mosaic's pixels are at most so many times as fine as the resolution, or as coarse
_TIFF = ".tif", ".tiff"


def main(args: argparse.Namespace) -> int:
    check_flags(args)
    campaign = is_campaign(args)
    if args.centre:
        if campaign:
            raise InputError(
                "a patch is formed in one process from one survey, in whose frame --centre is; "
                "give one survey, and neither --workers nor --scheduler"
            )
        if args.out.suffix.lower() in _TIFF:
            raise InputError(f"{args.out}: a patch is HDF5; for a GeoTIFF, leave out --centre and --size")
        if args.crs or args.origin:
            raise InputError("--crs and --origin are for a mosaic; a patch is in the survey's own frame")
        if args.pixel:
            patch_grid(args, args.pixel)  # refuses one that is too large before the survey is read
    else:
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
        staged([args.out], [args.survey, args.navigation_csv, args.sound_speed, args.config], args.overwrite) as (out,),
        reading(args, args.survey, "Imaging", "direct" if args.centre else "") as survey,
    ):
        said = _patch(args, survey, out) if args.centre else _mosaic(args, survey, out)
    print(printable(f"Wrote {args.out}: {said}"))
    return 0


def _patch(args: argparse.Namespace, survey: Reading, out: Path) -> str:
    first, config = survey.first, survey.config
    usual_m = survey.pixel_m / 2
    grid = patch_grid(args, args.pixel or usual_m)
    if args.autofocus:  # which has pixels of its own
        patch_grid(args, usual_m)
    looks = patch_looks(survey.shots, grid, args.down, config)
    down_m = focus_surface(looks, grid, args.down) if looks else np.zeros(0)
    fills = {look: fill for look in looks if (fill := Coverage.of(look, grid, down_m).fill).any()}
    if not (looks := list(fills)):
        raise unseen(args.survey, grid, first)
    if len({(look.head.rows, look.head.carrier_hz) for look in looks}) > 1:
        names = ", ".join(sorted({look.head.name for look in looks}))
        raise InputError(f"{args.survey}: heads of different kinds see the patch ({names}); choose one with --head")
    if args.autofocus and not all([autofocus(look, grid, down_m) for look in looks]):  # noqa: C419 (each must run)
        tell(["autofocus found no bright point that it could sharpen, and left the navigation as it was"])
    image = sum(look.image(grid, down_m) * np.float32(10 ** ((looks[0].gain_db - look.gain_db) / 20)) for look in looks)
    beam, pings = looks[0].beam, sum(len(look.shots) for look in looks)
    if len(looks) > 1:
        spans = (
            "{} from {:.0f} to {:.0f} s".format(
                each.head.name, *(each.shots[n].time_s - survey.start_s for n in (0, -1))
            )
            for each in looks[:6]
        )
        tell([f"{len(looks)} passes are summed ({', '.join(spans)}); choose one with --start, --stop or --head"])
    if (share := float(np.median(sum(fills.values())))) < 0.75:
        tell(
            [f"the track gives most of the patch {share:.0%} of its aperture or less, so it is blurred along the track"]
        )
    if grid.pixel_m > 1.001 * beam.pixel_m:
        tell([f"pixels over {beam.pixel_m:g} m are coarser than the resolution, and a point may fall between them"])
    origin = {} if first.origin_deg is None else {"origin_deg": first.origin_deg}
    attributes = {"gain_db": looks[0].gain_db, "carrier_hz": beam.head.carrier_hz, "resolution_m": beam.resolution_m}
    north_m, east_m = grid.axes_m
    write_patch(
        out, {"north_m": north_m, "east_m": east_m, "down_m": down_m, "image": np.asarray(image)}, attributes | origin
    )
    return f"{grid.shape[0]} by {grid.shape[1]} pixels of {grid.pixel_m:g} m, from {pings} pings"


def mosaic_pixel_m(args: argparse.Namespace, survey: Reading) -> float:
    pixel_m, least_m, most_m = args.pixel or survey.pixel_m, survey.pixel_m / _FINEST, survey.pixel_m * _COARSEST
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
    pixel_m, place = mosaic_pixel_m(args, survey), survey.place
    tiler = Tiler(survey.config, pixel_m)
    tiles = (mosaic_tile(each, survey.config, args.down, args.autofocus) for each in tile_passes(survey.shots, tiler))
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
    mosaic, count, sharpened = import_module("rtsas.export.mosaic"), 0, 0
    with Canvas(mosaic.LAYERS, pixel_m * projection.units_per_m, out.parent) as canvas:
        for place, tile in tiles:
            mosaic.add_tile(canvas, place, tile)
            count, sharpened = count + 1, sharpened + tile.sharpened
        if not canvas:
            raise no_seafloor(args.surveys[0])
        mosaic.write_mosaic(canvas, projection, out)
        width, height = canvas.high_cell - canvas.low_cell + 1
    tell([*notes, *[f"autofocus sharpened {sharpened} of {count} tiles"] * args.autofocus])
    return f"{width} by {height} pixels of {pixel_m:g} m, in {projection.name}"
