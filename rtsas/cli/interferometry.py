"""`rtsas interferometry`: fine depth over a patch or the whole swath, from one survey or several."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from rtsas import geodesy
from rtsas.cli.looks import Reading, check_flags, patch_grid, reading, unseen
from rtsas.cli.notes import tell
from rtsas.cli.staging import check_folder, staged
from rtsas.errors import InputError, printable
from rtsas.export.canvas import Canvas
from rtsas.export.place import Place
from rtsas.extras import extra
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.offline import patch_apertures, tile_passes
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import focus_surface
from rtsas.imaging.tiling import Tiler
from rtsas.interferometry.options import InterferometryOptions

for _module in ("skimage", "rasterio", "pyproj", "laspy"):
    extra(_module, "rtsas interferometry")

from rtsas.export.fine_depth import LAYERS, FineDepth  # noqa: E402
from rtsas.interferometry.depth import fine_depths, straight_parts  # noqa: E402

FILES = "fine_depth.tif", "fine_depth.las"
_MARGIN_WINDOWS = 4  # round a tile, so that its windows and regions do not end at its edge
_PART_PIXELS = 1024
_CELL_PIXELS = 4


def main(args: argparse.Namespace) -> int:
    check_flags(args)
    options = InterferometryOptions(**{each.name: getattr(args, each.name) for each in fields(InterferometryOptions)})
    check_folder(args.out)
    if args.navigation_csv and len(args.surveys) > 1:
        raise InputError("--navigation-csv goes with one survey")
    for path in args.surveys:
        if not path.exists():
            raise InputError(f"{path}: no such file")
    outputs = [args.out / name for name in FILES]
    with staged(outputs, args.surveys, args.overwrite) as (geotiff, las), ExitStack() as held:
        fine = None
        first = None
        refusals = []
        for path in args.surveys:
            with reading(args, path, "Measuring", "") as survey, ExitStack() as own:
                first = first or survey
                _share_place(path, survey, first)
                cell_m = _cell_m(args, first)
                canvas = own.enter_context(Canvas(LAYERS, cell_m * first.place.projection.units_per_m, geotiff.parent))
                new = FineDepth(canvas)
                seen = False
                for look, grid in _looks(args, survey, first.place):
                    _measure(args, options, survey, look, grid, new)
                    seen = True
                if not canvas:
                    refusals.append(_why_none(args, path, survey, seen))
                elif fine:
                    _merge(fine, new, path, args.levelling)
                else:
                    fine = new
                    held.enter_context(own.pop_all())
        tell(refusals if fine else refusals[:-1])
        if not (fine and first):
            raise refusals[-1]
        datum = "chart datum" if args.tide is not None else "the sea surface"
        fine.write_geotiff(geotiff, first.place.projection, datum)
        cells = fine.write_las(las, first.place.projection, args.surveys[0])
    tell(first.place.notes)
    print(
        printable(
            f"Wrote {outputs[0]} and {outputs[1]}: {cells} cells of {cell_m:g} m, in {first.place.projection.name}"
        )
    )
    return 0


def _share_place(path: Path, survey: Reading, first: Reading) -> None:
    if (survey.first.origin_deg is None) != (first.first.origin_deg is None):
        raise InputError(f"{path}: either all the surveys must have latitude and longitude, or none")
    survey.place.projection = first.place.projection


def _cell_m(args: argparse.Namespace, survey: Reading) -> float:
    cell_m = args.cell or _CELL_PIXELS * survey.pixel_m
    if cell_m < 0.999 * survey.pixel_m:
        raise InputError(f"--cell is {cell_m:g}; it must be at least a pixel, which is {survey.pixel_m:g} m")
    return cell_m


def _why_none(args: argparse.Namespace, path: Path, survey: Reading, seen: bool) -> InputError:
    if args.centre and not seen and survey.first.head.rows > 1:
        return unseen(path, patch_grid(args, survey.pixel_m), survey.first)
    return InputError(
        f"{path}: no depth was found. That needs two live rows, a quarter of the aperture, "
        f"and a coherence of {args.min_coherence:g}; a small --window needs more"
    )


def _merge(fine: FineDepth, new: FineDepth, path: Path, levelling: bool) -> None:
    shift_m = fine.shift_m(new) if levelling else None
    if shift_m is not None:
        tell([f"{path}: {shift_m:+.3f} m is added to its depths, to put it on the level of the surveys before it"])
    fine.merge(new, shift_m or 0.0)


def _looks(args: argparse.Namespace, survey: Reading, frame: Place) -> Iterator[tuple[Aperture, PixelGrid]]:
    shots = (shot for shot in survey.pings if shot.head.rows > 1)
    if not args.centre:
        tiler = Tiler(survey.config)
        yield from ((Aperture(each.pings, survey.config), each.grid) for each in tile_passes(shots, tiler))
        survey.feed.mended.update(tiler.mended)
        return
    grid = patch_grid(args, survey.pixel_m)
    if survey.first.origin_deg is not None:  # the centre is in the first survey's frame
        centre_m = geodesy.local_m(frame.degrees(grid.centre_m[None])[0], survey.first.origin_deg)
        grid = PixelGrid.around(centre_m, grid.size_m, grid.pixel_m)
    looks = patch_apertures(shots, grid.widened(_MARGIN_WINDOWS * args.window), args.down, survey.config)
    yield from ((look, part) for look in looks for _, part in grid.parts(_PART_PIXELS))


def _measure(
    args: argparse.Namespace,
    options: InterferometryOptions,
    survey: Reading,
    whole: Aperture,
    core: PixelGrid,
    fine: FineDepth,
) -> None:
    margin = _MARGIN_WINDOWS * options.window
    grid = core.widened(margin)
    inside = np.pad(np.ones(core.shape, bool), margin)
    for look in straight_parts(whole):
        down_m = focus_surface([look], grid, args.down)
        if args.autofocus:
            autofocus(look, grid, down_m)
        if (depths := fine_depths(look, grid, down_m, options)) and (kept := depths.found & inside).any():
            middle = len(look.pings) // 2
            tide = survey.options.tide
            centre_xy, xy_per_m = survey.place.mapping(look.tx_m[middle], core.centre_m)
            xy = centre_xy + (depths.point_m[kept][:, :2] - core.centre_m) @ xy_per_m
            time_s = look.pings[middle].time_s
            depths = replace(depths, sigma_m=np.hypot(depths.sigma_m, survey.datum_sigma_m))
            fine.add(depths, kept, xy, time_s, float(tide.at(np.array(time_s))) if tide else 0.0)
