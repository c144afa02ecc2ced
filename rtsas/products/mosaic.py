"""A survey's whole swath as one georeferenced image."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from rtsas.arguments import flag
from rtsas.errors import InputError
from rtsas.export.canvas import Canvas
from rtsas.export.place import Place
from rtsas.export.projection import Projection
from rtsas.extras import extra
from rtsas.imaging.offline import mosaic_tile, tile_passes
from rtsas.imaging.powers import PowerTile
from rtsas.imaging.tiling import Tiler
from rtsas.products.mapping import MapFrame
from rtsas.products.navigated import NavigatedSurvey, navigated
from rtsas.products.selection import Focusing
from rtsas.products.source import SurveyInputs, open_survey
from rtsas.products.staging import staged
from rtsas.reporter import Reporter

TIFF_SUFFIXES = ".tif", ".tiff"
# A mosaic's pixels are at most so many times as fine as the resolution, or as coarse.
_FINEST = 16
_COARSEST = 256


@dataclass(frozen=True)
class MosaicRequest:
    survey: Path
    out: Path
    overwrite: bool = False
    pixel_m: float | None = None  # None for the resolution
    inputs: SurveyInputs = field(default_factory=SurveyInputs)
    focusing: Focusing = field(default_factory=Focusing)
    frame: MapFrame = field(default_factory=MapFrame)

    def __post_init__(self) -> None:
        if self.out.suffix.lower() not in TIFF_SUFFIXES:
            raise InputError(f"{self.out}: a mosaic is a GeoTIFF, so name it .tif")


@dataclass(frozen=True)
class MosaicResult:
    crs: str  # its name
    pixel_m: float
    width: int  # in pixels
    height: int

    def __str__(self) -> str:
        return f"{self.width} by {self.height} pixels of {self.pixel_m:g} m, in {self.crs}"


def need_extras() -> None:
    for module in ("rasterio", "pyproj"):
        extra(module, "a mosaic")


def run(request: MosaicRequest, reporter: Reporter) -> MosaicResult:
    need_extras()
    focusing = request.focusing
    with (
        staged([request.out], [request.survey, *request.inputs.files], request.overwrite) as (file,),
        open_survey(request.survey, request.inputs, reporter) as opened,
    ):
        request.frame.check(opened.source)
        with navigated(opened, focusing, reporter, "Imaging") as survey:
            place = request.frame.place(request.survey, survey.first.origin_deg, survey.start_m)
            pixel_m = mosaic_pixel_m(request, survey)
            tiler = Tiler(survey.config, pixel_m)
            tiles = (
                mosaic_tile(each, survey.config, focusing.down_m, focusing.autofocus)
                for each in tile_passes(survey.pings, tiler)
            )
            placed = ((place, tile) for tile in tiles if tile)
            result = draw_mosaic(request, placed, place.projection, pixel_m, file, reporter)
            reporter.warn_all(place.notes)
            survey.feed.mended.update(tiler.mended)
    return result


def mosaic_pixel_m(request: MosaicRequest, survey: NavigatedSurvey) -> float:
    pixel_m = request.pixel_m or survey.pixel_m
    least_m = survey.pixel_m / _FINEST
    most_m = survey.pixel_m * _COARSEST
    if not least_m <= pixel_m <= most_m:
        raise InputError(
            f"{flag('--pixel')} is {pixel_m:g}; "
            f"for a mosaic of this sonar it must be from {least_m:.3g} to {most_m:.3g}"
        )
    return pixel_m


def no_seafloor(survey: Path) -> InputError:
    return InputError(
        f"{survey}: none of the seafloor has a quarter of its aperture. "
        "The track is too short, or the focus surface is out of range or too steeply below"
    )


def draw_mosaic(
    request: MosaicRequest,
    tiles: Iterable[tuple[Place, PowerTile]],
    projection: Projection,
    pixel_m: float,
    file: Path,
    reporter: Reporter,
) -> MosaicResult:
    """Into `file`, which may be a scratch one. The tiles may be of several surveys."""
    from rtsas.export import mosaic  # which needs the export extra

    count = 0
    sharpened = 0
    with Canvas(mosaic.LAYERS, pixel_m * projection.units_per_m, file.parent) as canvas:
        for place, tile in tiles:
            mosaic.add_tile(canvas, place, tile)
            count += 1
            if tile.sharpened:
                sharpened += 1
        if not canvas:
            raise no_seafloor(request.survey)
        mosaic.write_mosaic(canvas, projection, file)
        width, height = (canvas.high_cell - canvas.low_cell + 1).tolist()
    if request.focusing.autofocus:
        reporter.warn(f"autofocus sharpened {sharpened} of {count} tiles")
    return MosaicResult(projection.name, pixel_m, width, height)
