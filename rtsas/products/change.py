"""What has changed on the seafloor between two passes."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtsas.arguments import flag
from rtsas.errors import InputError
from rtsas.export.canvas import Canvas
from rtsas.export.place import Place
from rtsas.extras import extra
from rtsas.formats.sources import open_source
from rtsas.multipass.change import MIN_WINDOWS, ChangedRegion, compare_tile, detect_changes, merge_changes
from rtsas.multipass.repeat_images import RepeatTile, shared_tiles
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.products.mapping import MapFrame
from rtsas.products.navigated import patch_grid
from rtsas.products.passes import PassReader, PassSelection
from rtsas.products.selection import Area
from rtsas.products.staging import check_folder, staged
from rtsas.reporter import Reporter

for _module in ("rasterio", "pyproj"):
    extra(_module, "rtsas change")

from rtsas.export import change_map  # noqa: E402

FILES = "change.tif", "changes.json"
_CELL_PIXELS = 4
_MAX_CELL_PIXELS = 256
_MIN_JUDGED_SHARE = 0.05  # of what both passes see


@dataclass(frozen=True)
class ChangeRequest:
    passes: PassSelection  # two of them
    out: Path  # a folder
    window: int  # for the coherence, in pixels each way
    overwrite: bool = False
    area: Area | None = None  # None for all that the passes share
    cell_m: float | None = None
    frame: MapFrame = field(default_factory=MapFrame)


@dataclass(frozen=True)
class ChangeResult:
    geotiff: Path
    listing: Path
    crs: str  # its name
    changes: list[ChangedRegion]  # the largest first
    seen_m2: float  # by both passes
    judged_m2: float  # of that, where they cohere well enough for a change to show
    smallest_m2: float  # of the changes that can be found


@dataclass
class _Findings:
    changes: list[ChangedRegion] = field(default_factory=list)
    seen_m2: float = 0.0
    judged_m2: float = 0.0


def run(request: ChangeRequest, reporter: Reporter) -> ChangeResult:
    check_folder(request.out)
    geotiff, listing = (request.out / name for name in FILES)
    with staged([geotiff, listing], [], request.overwrite) as (new_geotiff, new_listing):
        passes = PassReader(request.passes, new_geotiff.parent, reporter)
        first_path = next(iter(passes.paths.values()))
        with open_source(first_path) as source:
            request.frame.check(source)
        first = passes.first()
        pixel_m = first.sides[0].aperture.beam.pixel_m
        place = request.frame.place(first_path, passes.origin_deg, first.track.position_m[0])
        cell_m = _cell_m(request, pixel_m)
        patch = patch_grid(request.area, pixel_m) if request.area else None
        projection = place.projection
        (second,) = passes.others() if passes.stored else [each.survey_pass for each in passes.align(first)]
        seafloor = SeafloorModel.of(first.pings, request.passes.down_m)
        with Canvas(change_map.LAYERS, cell_m * projection.units_per_m, new_geotiff.parent) as canvas:
            found = _compare(shared_tiles(first, second, patch), seafloor, request.window, canvas, place, reporter)
            _check_judged(request, found, bool(canvas))
            change_map.write_map(canvas, place, new_geotiff)
        window_m = request.window * pixel_m
        changes = merge_changes(found.changes, window_m)
        change_map.write_list(changes, place, found.seen_m2, found.judged_m2, new_listing)
    reporter.warn_all(place.notes)
    smallest_m2 = MIN_WINDOWS * window_m**2
    return ChangeResult(geotiff, listing, projection.name, changes, found.seen_m2, found.judged_m2, smallest_m2)


def _cell_m(request: ChangeRequest, pixel_m: float) -> float:
    cell_m = request.cell_m or _CELL_PIXELS * pixel_m
    most_m = _MAX_CELL_PIXELS * pixel_m
    if not 0.999 * pixel_m <= cell_m <= most_m:
        raise InputError(f"{flag('--cell')} is {cell_m:g}; for this sonar it must be from {pixel_m:g} to {most_m:g}")
    if request.area and min(request.area.size_m) < 2 * cell_m:
        raise InputError(f"{flag('--size')} must be at least two cells each way, which is {2 * cell_m:g} m")
    return cell_m


def _compare(
    shared: list[RepeatTile], seafloor: SeafloorModel, window: int, canvas: Canvas, place: Place, reporter: Reporter
) -> _Findings:
    """Draws each tile's comparison on the canvas."""
    found = _Findings()
    with reporter.progress("Comparing", len(shared), "tiles") as advance:
        for tile in shared:
            if comparison := compare_tile(tile, seafloor, window):
                change_map.add_comparison(canvas, place, comparison)
                pixel_m2 = comparison.grid.pixel_m**2
                found.changes += detect_changes(comparison, window)
                found.seen_m2 += comparison.seen.sum() * pixel_m2
                found.judged_m2 += np.isfinite(comparison.change[comparison.seen]).sum() * pixel_m2
            advance()
    return found


def _check_judged(request: ChangeRequest, found: _Findings, overlap: bool) -> None:
    first, second = request.passes.surveys
    if not overlap:
        what = "any seafloor"
        if request.area:
            what = "the patch at north {:.10g}, east {:.10g}".format(*request.area.centre_m)
        raise InputError(f"{second}: it and {first} do not both see {what} with half an aperture")
    if found.judged_m2 < _MIN_JUDGED_SHARE * found.seen_m2:
        raise InputError(
            f"{second}: coheres too little with {first} for a change to show there. If they were aligned before, "
            f"give the same {flag('--down')}, {flag('--sound-speed')} and {flag('--config')}"
        )
