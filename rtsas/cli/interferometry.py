"""`rtsas interferometry`: fine depth over a patch or the whole swath, from one survey or several."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

import numpy as np

from rtsas import geodesy
from rtsas.cli.looks import Reading, check_flags, patch_grid, reading, staged, unseen
from rtsas.cli.notes import tell
from rtsas.errors import InputError, printable
from rtsas.export.canvas import Canvas
from rtsas.export.place import Place
from rtsas.extras import extra
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.beam import Beam
from rtsas.imaging.look import Look
from rtsas.imaging.offline import patch_looks, tile_passes
from rtsas.imaging.pixels import Grid
from rtsas.imaging.surface import focus_surface
from rtsas.imaging.tiling import Tiler
from rtsas.interferometry.options import Options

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
    options = Options(**{each.name: getattr(args, each.name) for each in fields(Options)})
    if options.window % 2 == 0:
        raise InputError(f"--window is {options.window}; it must be odd")
    if args.out.is_file():
        raise InputError(f"{args.out}: is a file, not a folder")
    if args.navigation_csv and len(args.surveys) > 1:
        raise InputError("--navigation-csv goes with one survey")
    for path in args.surveys:
        if not path.exists():
            raise InputError(f"{path}: no such file")
    outputs = [args.out / name for name in FILES]
    with staged(outputs, args.surveys, args.overwrite) as (geotiff, las), ExitStack() as held:
        fine, first = None, None
        for path in args.surveys:
            with reading(args, path, "Measuring", "") as survey:
                first = first or survey
                _share_place(path, survey, first)
                pixel_m = Beam(survey.first.head, survey.first.water.at_sonar_m_s, survey.config).pixel_m
                if not fine:
                    cell_m = args.cell or _CELL_PIXELS * pixel_m
                    if cell_m < 0.999 * pixel_m:
                        raise InputError(f"--cell is {cell_m:g}; it must be at least a pixel, which is {pixel_m:g} m")
                    canvas = Canvas(LAYERS, cell_m * first.place.projection.units_per_m, geotiff.parent)
                    fine = FineDepth(held.enter_context(canvas), args.levelling)
                for look, grid in _looks(args, path, survey, first.place, pixel_m):
                    _measure(args, options, survey, look, grid, fine)
        assert fine
        assert first
        if not fine.canvas:
            raise InputError(
                f"{args.surveys[0]}: no depth was found. That needs two live rows, a quarter of the aperture, "
                f"and a coherence of {options.min_coherence:g}"
            )
        datum = "chart datum" if args.tide is not None else "the sea surface"
        fine.write_geotiff(geotiff, first.place.projection, datum)
        cells = fine.write_las(las, first.place.projection, args.surveys[0])
    tell(first.place.notes)
    if fine.most_shift_m:
        tell([f"later looks were moved to the level of the earlier ones, by up to {fine.most_shift_m:+.3f} m"])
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


def _looks(
    args: argparse.Namespace, path: Path, survey: Reading, frame: Place, pixel_m: float
) -> Iterator[tuple[Look, Grid]]:
    shots = (shot for shot in survey.shots if shot.head.rows > 1)
    if not args.centre:
        tiler = Tiler(survey.config)
        yield from ((Look(each.shots, survey.config), each.grid) for each in tile_passes(shots, tiler))
        survey.feed.mended.update(tiler.mended)
        return
    grid = patch_grid(args, pixel_m)
    if survey.first.origin_deg is not None:  # the centre is in the first survey's frame
        centre_m = geodesy.local_m(frame.degrees(grid.centre_m[None])[0], survey.first.origin_deg)
        grid = Grid.around(centre_m, grid.size_m, pixel_m)
    looks = patch_looks(shots, grid.widened(_MARGIN_WINDOWS * args.window), args.down, survey.config)
    if not looks and survey.first.head.rows > 1:
        raise unseen(path, grid, survey.first)
    yield from ((look, part) for look in looks for _, part in grid.parts(_PART_PIXELS))


def _measure(
    args: argparse.Namespace, options: Options, survey: Reading, whole: Look, core: Grid, fine: FineDepth
) -> None:
    margin = _MARGIN_WINDOWS * options.window
    grid, inside = core.widened(margin), np.pad(np.ones(core.shape, bool), margin)
    for look in straight_parts(whole):
        down_m = focus_surface([look], grid, args.down)
        if args.autofocus:
            autofocus(look, grid, down_m)
        if (depths := fine_depths(look, grid, down_m, options)) and (kept := depths.found & inside).any():
            middle, tide = len(look.shots) // 2, survey.options.tide
            centre_xy, xy_per_m = survey.place.mapping(look.tx_m[middle], core.centre_m)
            xy, time_s = centre_xy + (depths.point_m[kept][:, :2] - core.centre_m) @ xy_per_m, look.shots[middle].time_s
            fine.add(depths, kept, xy, time_s, float(tide.at(np.array(time_s))) if tide else 0.0)
