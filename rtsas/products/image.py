"""A complex image of one patch, from a line or a circle."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rtsas.arguments import flag
from rtsas.arrays import Floats, Samples
from rtsas.errors import InputError
from rtsas.export.aspect_pictures import write_patch_picture
from rtsas.formats.patch import ImagePatch, write_patch
from rtsas.formats.spool import spool_pings
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.offline import patch_apertures
from rtsas.imaging.patch import (
    aperture_shares,
    form_patch,
    is_turning,
    patch_resolution_m,
    turn_nyquist_m,
    turn_pixel_m,
)
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import focus_surface
from rtsas.multipass.circle.multilateration import corrected_aperture
from rtsas.multipass.circle.patch import circle_centre_m, join_circles, refocus_margin_m
from rtsas.multipass.circle.refocus import CircleCorrections
from rtsas.multipass.circle.scene import is_circle
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.products.navigated import NavigatedSurvey, navigated, patch_grid
from rtsas.products.refocus import refocus
from rtsas.products.selection import Area, Focusing, Pair, check_pixels
from rtsas.products.source import SurveyInputs, open_survey
from rtsas.products.staging import staged
from rtsas.reporter import Reporter

_MAX_LAPS = 2  # that can be refocused together
_SHARP_APERTURE_SHARE = 0.75  # with less, the blur along the track is worth a warning
_PASSES_NAMED = 6


@dataclass(frozen=True)
class ImageRequest:
    survey: Path
    centre_m: Pair | None  # None for the spot that a circle goes round
    size_m: Pair
    pixel_m: float | None = None  # None for half the resolution
    out: Path | None = None  # None to write nothing
    overwrite: bool = False
    inputs: SurveyInputs = field(default_factory=SurveyInputs)
    focusing: Focusing = field(default_factory=Focusing)
    sub_apertures: int | None = None
    entropy_heights: bool = False

    def __post_init__(self) -> None:
        if len(set(self.outputs)) < len(self.outputs):
            raise InputError(f"{self.out}: a patch is HDF5, so name it .h5; its picture goes beside it")
        if self.entropy_heights and self.focusing.navigation == "vehicle":
            raise InputError(
                f"{flag('--entropy-heights')} needs the circle's true radius, which only micronavigation gives"
            )
        if self.pixel_m:
            check_pixels(self.size_m, self.pixel_m)

    @property
    def outputs(self) -> list[Path]:
        """The patch, and then any picture of its sub-apertures."""
        if self.out is None:
            return []
        if self.sub_apertures and self.out.name:
            return [self.out, self.out.with_suffix(".png")]
        return [self.out]

    @property
    def refocuses(self) -> bool:
        return self.focusing.autofocus or self.entropy_heights


@dataclass
class _Scene:
    """What is to be imaged. Refocusing changes it."""

    grid: PixelGrid
    apertures: list[Aperture]
    down_m: Floats
    turn_nyquist_m: float
    datasets: dict[str, Samples] = field(default_factory=dict)  # beside the image, by their names in the file


def run(request: ImageRequest, reporter: Reporter) -> ImagePatch:
    focusing = replace(request.focusing, method=request.focusing.method or "direct")
    inputs = [request.survey, *request.inputs.files]
    with (
        staged(request.outputs, inputs, request.overwrite) as files,
        open_survey(request.survey, request.inputs, reporter) as opened,
        navigated(opened, focusing, reporter, "Imaging") as survey,
    ):
        scene = _scene(request, survey, files[0].parent if files else None, reporter)
        _refocus(request, scene, reporter)
        patch = _form(request, survey, scene, reporter)
        if files:
            write_patch(files[0], patch, scene.datasets)
        if len(files) > 1:
            power = scene.datasets["sub_apertures/power"]
            write_patch_picture(files[1], scene.grid, power, scene.datasets["sub_apertures/aspect"])
    return patch


def _scene(request: ImageRequest, survey: NavigatedSurvey, scratch: Path | None, reporter: Reporter) -> _Scene:
    """The grid, the apertures that see it, and the surface to focus on."""
    level_m = request.focusing.down_m
    usual_pixel_m = survey.pixel_m / 2
    if request.centre_m:
        area = Area(request.centre_m, request.size_m)
    else:
        survey, area = _round_circle(survey, request.size_m, scratch, reporter)
    grid = patch_grid(area, request.pixel_m or usual_pixel_m)
    if request.focusing.autofocus:  # which has pixels of its own
        check_pixels(area.size_m, usual_pixel_m)
    margin_m = refocus_margin_m(survey.first, survey.config) if request.refocuses else 0.0
    apertures = join_circles(patch_apertures(survey.pings, grid, level_m, survey.config, margin_m), grid)
    if not apertures:
        raise survey.unseen(grid)
    down_m = focus_surface(apertures, grid, level_m)
    apertures = _seeing(apertures, grid, down_m, survey, reporter)
    for aperture in filter(is_turning, apertures):
        aperture.config = replace(survey.config, method=request.focusing.method or "factorised")
    nyquist_m = turn_nyquist_m(apertures, request.sub_apertures)
    wanted_m = turn_pixel_m(nyquist_m, request.sub_apertures)
    if not request.pixel_m and wanted_m < usual_pixel_m:
        grid = patch_grid(area, float(f"{wanted_m:.2g}"))
        down_m = focus_surface(apertures, grid, level_m)
    return _Scene(grid, apertures, down_m, nyquist_m)


def _round_circle(
    survey: NavigatedSurvey, size_m: Pair, scratch: Path | None, reporter: Reporter
) -> tuple[NavigatedSurvey, Area]:
    """The patch at a circle's centre. Finding it takes every ping, so the survey is given again from its start."""
    pings = spool_pings(survey.pings, scratch)
    centre_m = circle_centre_m(pings, survey.config)
    if centre_m is None:
        raise InputError(
            f"{survey.path}: is no circle round a spot that it sees, so {flag('--size')} needs {flag('--centre')}"
        )
    reporter.say(f"The circle's beams meet at north {centre_m[0]:.3f}, east {centre_m[1]:.3f}")
    north_m, east_m = centre_m.round(3).tolist()
    return replace(survey, pings=iter(pings)), Area((north_m, east_m), size_m)


def _seeing(
    apertures: list[Aperture], grid: PixelGrid, down_m: Floats, survey: NavigatedSurvey, reporter: Reporter
) -> list[Aperture]:
    """Those that see the grid. They must be fit to sum."""
    shares = aperture_shares(apertures, grid, down_m)
    if not shares:
        raise survey.unseen(grid)
    if len({(each.head.rows, each.head.carrier_hz) for each in shares}) > 1:
        names = ", ".join(sorted({each.head.name for each in shares}))
        raise InputError(
            f"{survey.path}: heads of different kinds see the patch ({names}); choose one with {flag('--head')}"
        )
    share = float(np.median(sum(shares.values())))
    if share < _SHARP_APERTURE_SHARE:
        reporter.warn(
            f"the track gives most of the patch {share:.0%} of its aperture or less, so it is blurred along the track"
        )
    return list(shares)


def _refocus(request: ImageRequest, scene: _Scene, reporter: Reporter) -> None:
    circles = [n for n, aperture in enumerate(scene.apertures) if is_circle(aperture)]
    if request.entropy_heights and len(circles) != 1:
        raise InputError(
            f"{request.survey}: {flag('--entropy-heights')} needs one circle, or half of one, that sees the patch "
            f"throughout, and there are {len(circles)}"
        )
    if request.focusing.autofocus:
        sharpened = [autofocus(each, scene.grid, scene.down_m) for each in scene.apertures if not is_circle(each)]
        if not all(sharpened):
            reporter.warn("autofocus found no bright point that it could sharpen, and left the navigation as it was")
    if not request.refocuses:
        return
    for n in circles:
        found = _refocus_circle(request, scene, n, reporter)
        if len(circles) == 1:
            scene.datasets |= _correction_datasets(scene.apertures[n], found)


def _refocus_circle(request: ImageRequest, scene: _Scene, index: int, reporter: Reporter) -> CircleCorrections:
    circle = scene.apertures[index]
    level_m = request.focusing.down_m
    if circle.turn_rad > _MAX_LAPS * 2 * np.pi:
        raise InputError(
            f"{request.survey}: has over {_MAX_LAPS:g} laps; "
            f"to refocus, choose one with {flag('--start')} and {flag('--stop')}"
        )
    seafloor = SeafloorModel.of([ping for aperture in scene.apertures for ping in aperture.pings], level_m)
    found = refocus(
        circle,
        scene.grid.centre_m,
        seafloor,
        reporter,
        autofocus=request.focusing.autofocus,
        entropy_heights=request.entropy_heights,
    )
    circle = scene.apertures[index] = corrected_aperture(circle, found.shift_m, found.roll_rad)
    if heights := found.heights:
        scene.down_m = heights.seafloor(SeafloorModel.of(circle.pings, level_m)).depths_on_grid_m(scene.grid)
        north_m, east_m = heights.grid.axes_m
        scene.datasets |= {"entropy/north_m": north_m, "entropy/east_m": east_m, "entropy/down_m": heights.down_m}
    return found


def _correction_datasets(circle: Aperture, found: CircleCorrections) -> dict[str, Samples]:
    datasets = {
        "corrections/ping": np.array([ping.number for ping in circle.pings]),
        "corrections/shift_m": found.shift_m,
        "corrections/roll_deg": np.array(np.degrees(found.roll_rad)),
    }
    if found.calibration:
        datasets["corrections/heave_m"] = found.calibration.heave_m
    return datasets


def _form(request: ImageRequest, survey: NavigatedSurvey, scene: _Scene, reporter: Reporter) -> ImagePatch:
    grid = scene.grid
    first = scene.apertures[0]
    pings = sum(len(aperture.pings) for aperture in scene.apertures)
    with reporter.progress("Forming", pings) as advance:
        image, incoherent = form_patch(scene.apertures, grid, scene.down_m, request.sub_apertures, advance)
    if incoherent:
        scene.datasets |= {"sub_apertures/power": incoherent.power, "sub_apertures/aspect": incoherent.aspect}
    if len(scene.apertures) > 1:
        spans = ", ".join(_span(aperture, survey.start_s) for aperture in scene.apertures[:_PASSES_NAMED])
        reporter.warn(
            f"{len(scene.apertures)} passes are summed ({spans}); "
            f"choose one with {flag('--start')}, {flag('--stop')} or {flag('--head')}"
        )
    coarsest_m = min(first.beam.pixel_m, scene.turn_nyquist_m)
    if grid.pixel_m > 1.001 * coarsest_m:
        reporter.warn(
            f"pixels over {coarsest_m:.3g} m are coarser than the resolution, and a point may fall between them"
        )
    north_m, east_m = grid.axes_m
    return ImagePatch(
        north_m=north_m,
        east_m=east_m,
        down_m=scene.down_m,
        image=image,
        pixel_m=grid.pixel_m,
        resolution_m=np.array(patch_resolution_m(first)),
        carrier_hz=first.head.carrier_hz,
        gain_db=first.gain_db,
        origin_deg=survey.first.origin_deg,
        pings=pings,
    )


def _span(aperture: Aperture, start_s: float) -> str:
    first_s = aperture.pings[0].time_s - start_s
    last_s = aperture.pings[-1].time_s - start_s
    return f"{aperture.head.name} from {first_s:.0f} to {last_s:.0f} s"
