"""`rtsas change`: what has changed on the seafloor between two passes."""

import argparse

import numpy as np

from rtsas.cli.looks import check_patch, patch_grid
from rtsas.cli.notes import tell
from rtsas.cli.passes import Passes
from rtsas.cli.progress import ping_progress
from rtsas.cli.staging import check_folder, staged
from rtsas.errors import InputError, printable
from rtsas.export.canvas import Canvas
from rtsas.extras import extra
from rtsas.multipass.change import MIN_WINDOWS, Change, compare_tile, detect_changes, merge_changes
from rtsas.multipass.repeat_images import tiles
from rtsas.multipass.seafloor import SeafloorModel

for _module in ("rasterio", "pyproj"):
    extra(_module, "rtsas change")

from rtsas.export import change_map  # noqa: E402

FILES = "change.tif", "changes.json"
_CELL_PIXELS = 4
_COARSEST = 256
_TOLD = 5
_LEAST_JUDGED = 0.05  # of what both passes see


def main(args: argparse.Namespace) -> int:
    check_patch(args, "all that the passes share")
    check_folder(args.out)
    outputs = [args.out / name for name in FILES]
    with staged(outputs, [], args.overwrite) as (geotiff, listed):
        passes = Passes(args, geotiff.parent)
        first = passes.first()
        pixel_m = first.sides[0].aperture.beam.pixel_m
        place = passes.place(first)
        if not 0.999 * pixel_m <= (cell_m := args.cell or _CELL_PIXELS * pixel_m) <= _COARSEST * pixel_m:
            raise InputError(
                f"--cell is {cell_m:g}; for this sonar it must be from {pixel_m:g} to {_COARSEST * pixel_m:g}"
            )
        if args.size and min(args.size) < 2 * cell_m:
            raise InputError(f"--size must be at least two cells each way, which is {2 * cell_m:g} m")
        patch = args.centre and patch_grid(args, pixel_m)
        projection = place.projection
        (second,) = passes.others() if passes.stored else [each.scan for each in passes.align(first)]
        wanted = tiles(first, second, patch)
        floor = SeafloorModel.of(first.pings, args.down)
        changes = list[Change]()
        seen_m2 = judged_m2 = 0.0
        with (
            Canvas(change_map.LAYERS, cell_m * projection.units_per_m, geotiff.parent) as canvas,
            ping_progress("Comparing", len(wanted), unit="tiles") as advance,
        ):
            for tile in wanted:
                if found := compare_tile(tile, floor, args.window):
                    change_map.add_comparison(canvas, place, found)
                    changes += detect_changes(found, args.window)
                    seen_m2 += found.seen.sum() * found.grid.pixel_m**2
                    judged_m2 += np.isfinite(found.change[found.seen]).sum() * found.grid.pixel_m**2
                advance()
            if not canvas:
                what = "the patch at north {:.10g}, east {:.10g}".format(*args.centre) if patch else "any seafloor"
                raise InputError(f"{args.others[0]}: it and {args.first} do not both see {what} with half an aperture")
            if judged_m2 < _LEAST_JUDGED * seen_m2:
                raise InputError(
                    f"{args.others[0]}: coheres too little with {args.first} for a change to show there. "
                    "If they were aligned before, give the same --down, --sound-speed and --config"
                )
            change_map.write_map(canvas, place, geotiff)
        change_map.write_list(
            changes := merge_changes(changes, args.window * pixel_m), place, seen_m2, judged_m2, listed
        )
    tell(place.notes)
    least_m2 = MIN_WINDOWS * (args.window * pixel_m) ** 2
    print(
        f"Judged {judged_m2:.1f} of the {seen_m2:.1f} m² that both passes see, for changes of {least_m2:.2g} m² or more"
    )
    for each in changes[:_TOLD]:
        print("Changed: {:.2g} m² at north {:.2f}, east {:.2f}".format(each.area_m2, *each.centre_m))
    print(printable(f"Wrote {outputs[0]} in {projection.name}, and {outputs[1]}, which lists {len(changes)}"))
    return 0
