"""Interferometric depth on a fine grid, over a patch or the whole swath, from one survey or several."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtsas import geodesy
from rtsas.arguments import flag
from rtsas.errors import InputError
from rtsas.export.canvas import Canvas
from rtsas.export.place import Place
from rtsas.extras import extra
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.tiling import Tiler
from rtsas.interferometry.options import InterferometryOptions
from rtsas.products.mapping import MapFrame, reported_tide
from rtsas.products.navigated import NavigatedSurvey, navigated, patch_grid
from rtsas.products.selection import Area, Focusing
from rtsas.products.source import SurveyInputs, open_survey
from rtsas.products.staging import check_folder, staged
from rtsas.reporter import Reporter
from rtsas.water.tide import Tide

for _module in ("skimage", "rasterio", "pyproj", "laspy"):
    extra(_module, "rtsas interferometry")

from rtsas.export.fine_depth import LAYERS, FineDepth  # noqa: E402
from rtsas.interferometry.swath import ApertureTile, SwathInterferometer, TileDepths  # noqa: E402

FILES = "fine_depth.tif", "fine_depth.las"
_CELL_PIXELS = 4


@dataclass(frozen=True)
class FineDepthRequest:
    surveys: tuple[Path, ...]
    out: Path  # a folder
    overwrite: bool = False
    area: Area | None = None  # in the first survey's frame; None for the whole swath
    cell_m: float | None = None
    tide: str | None = None
    levelling: bool = True  # whether each survey is put on the level of those before it
    inputs: SurveyInputs = field(default_factory=SurveyInputs)
    focusing: Focusing = field(default_factory=Focusing)
    options: InterferometryOptions = field(default_factory=InterferometryOptions)
    frame: MapFrame = field(default_factory=MapFrame)

    def __post_init__(self) -> None:
        if self.inputs.navigation_csv and len(self.surveys) > 1:
            raise InputError(f"{flag('--navigation-csv')} goes with one survey")


@dataclass(frozen=True)
class FineDepthResult:
    geotiff: Path
    las: Path
    crs: str  # its name
    cell_m: float
    cells: int  # that have a depth


@dataclass(frozen=True)
class _SharedGrid:
    """What the first survey sets for all."""

    place: Place
    geographic: bool
    cell_m: float


def run(request: FineDepthRequest, reporter: Reporter) -> FineDepthResult:
    check_folder(request.out)
    for path in request.surveys:
        if not path.exists():
            raise InputError(f"{path}: no such file")
    geotiff, las = (request.out / name for name in FILES)
    with staged([geotiff, las], request.surveys, request.overwrite) as (new_geotiff, new_las), ExitStack() as held:
        merged, grid = _measure_all(request, new_geotiff.parent, held, reporter)
        projection = grid.place.projection
        merged.write_geotiff(new_geotiff, projection, "the sea surface" if request.tide is None else "chart datum")
        cells = merged.write_las(new_las, projection, request.surveys[0])
    reporter.warn_all(grid.place.notes)
    return FineDepthResult(geotiff, las, projection.name, grid.cell_m, cells)


def _measure_all(
    request: FineDepthRequest, scratch: Path, held: ExitStack, reporter: Reporter
) -> tuple[FineDepth, _SharedGrid]:
    """The merged depths' canvas is `held`. A survey that gives no depth is an error only if all are so."""
    merged: FineDepth | None = None
    grid: _SharedGrid | None = None
    refusals = []
    for path in request.surveys:
        with open_survey(path, request.inputs, reporter) as opened, ExitStack() as own:
            request.frame.check(opened.source)
            tide = reported_tide(request.tide, opened.source.span_s, reporter)
            survey = own.enter_context(navigated(opened, request.focusing, reporter, "Measuring"))
            place = request.frame.place(path, survey.first.origin_deg, survey.start_m)
            grid = grid or _SharedGrid(place, survey.first.origin_deg is not None, _cell_m(request, survey))
            if grid.geographic != (survey.first.origin_deg is not None):
                raise InputError(f"{path}: either all the surveys must have latitude and longitude, or none")
            place.projection = grid.place.projection
            canvas = Canvas(LAYERS, grid.cell_m * place.projection.units_per_m, scratch)
            new = FineDepth((own if merged else held).enter_context(canvas))
            interferometer = SwathInterferometer(
                request.options,
                request.focusing.down_m,
                request.focusing.autofocus,
                opened.config.bathymetry.datum_sigma_m,
            )
            seen = False
            for aperture, tile in _tiles(request, survey, grid.place, interferometer):
                seen = True
                for found in interferometer.measure(aperture, tile):
                    _add(new, found, tile, place, tide)
            if not canvas:
                refusals.append(_why_no_depth(request, survey, seen))
            elif merged:
                _merge(merged, new, path, request.levelling, reporter)
            else:
                merged = new
    if not (merged and grid):
        reporter.warn_all(refusals[:-1])
        raise refusals[-1]
    reporter.warn_all(refusals)
    return merged, grid


def _cell_m(request: FineDepthRequest, survey: NavigatedSurvey) -> float:
    cell_m = request.cell_m or _CELL_PIXELS * survey.pixel_m
    if cell_m < 0.999 * survey.pixel_m:
        raise InputError(f"{flag('--cell')} is {cell_m:g}; it must be at least a pixel, which is {survey.pixel_m:g} m")
    return cell_m


def _tiles(
    request: FineDepthRequest, survey: NavigatedSurvey, first_place: Place, interferometer: SwathInterferometer
) -> Iterator[ApertureTile]:
    if not request.area:
        tiler = Tiler(survey.config)
        yield from interferometer.swath_tiles(survey.pings, tiler, survey.config)
        survey.feed.mended.update(tiler.mended)
        return
    patch = patch_grid(request.area, survey.pixel_m)
    if survey.first.origin_deg is not None:  # from the first survey's frame to this one's
        centre_m = geodesy.local_m(first_place.degrees(patch.centre_m[None])[0], survey.first.origin_deg)
        patch = PixelGrid.around(centre_m, patch.size_m, patch.pixel_m)
    yield from interferometer.patch_tiles(survey.pings, patch, survey.config)


def _add(fine: FineDepth, found: TileDepths, tile: PixelGrid, place: Place, tide: Tide | None) -> None:
    centre_xy, xy_per_m = place.mapping(found.sonar_m, tile.centre_m)
    xy = centre_xy + (found.depths.point_m[found.kept][:, :2] - tile.centre_m) @ xy_per_m
    tide_m = float(tide.at(np.array(found.time_s))) if tide else 0.0
    fine.add(found.depths, found.kept, xy, found.time_s, tide_m)


def _why_no_depth(request: FineDepthRequest, survey: NavigatedSurvey, seen: bool) -> InputError:
    if request.area and not seen and survey.first.head.rows > 1:
        return survey.unseen(patch_grid(request.area, survey.pixel_m))
    return InputError(
        f"{survey.path}: no depth was found. That needs two live rows, a quarter of the aperture, "
        f"and a coherence of {request.options.min_coherence:g}; a small {flag('--window')} needs more"
    )


def _merge(merged: FineDepth, new: FineDepth, path: Path, levelling: bool, reporter: Reporter) -> None:
    shift_m = merged.shift_m(new) if levelling else None
    if shift_m is not None:
        reporter.warn(
            f"{path}: {shift_m:+.3f} m is added to its depths, to put it on the level of the surveys before it"
        )
    merged.merge(new, shift_m or 0.0)
