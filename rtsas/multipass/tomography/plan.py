"""Where a volume stands, how large it may be, and whether the passes sample its height well enough."""

from collections.abc import Iterator

import numpy as np

from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.circle.scene import beam_intersection_m
from rtsas.multipass.survey_pass import PassSide, SurveyPass
from rtsas.multipass.tomography.array import VerticalArray
from rtsas.multipass.tomography.views import ElevationView, VolumeBox

MAX_PIXELS = 2048**2
MAX_VOXELS = 1 << 27
MAX_VIEWS = 128
_USUAL_CELLS = 64  # of range resolution, each way
_MIN_CELLS = 4


def circled_spot_m(survey_pass: SurveyPass) -> Floats | None:
    """(2,) where the beams of one of its sides meet. None if it is no circle round a spot that it sees."""
    centres_m = (beam_intersection_m(side.aperture) for side in survey_pass.sides)
    return next((each for each in centres_m if each is not None), None)


def side_facing(survey_pass: SurveyPass, centre_m: Floats) -> PassSide | None:
    """The one with the most pings that see that (2,) spot. None if no ping does."""
    spot = PixelGrid(centre_m, survey_pass.sides[0].aperture.range_resolution_m, (1, 1))
    side = max(survey_pass.sides, key=lambda each: len(each.illuminating_pings(spot)))
    return side if len(side.illuminating_pings(spot)) else None


def volume_size_m(cell_m: float, plan_m: tuple[float, float] | None, height_m: float | None) -> Floats:
    """(3,) north, east and height, for a sonar of that range resolution."""
    plan_m = plan_m or (_USUAL_CELLS * cell_m, _USUAL_CELLS * cell_m)
    size_m = np.array([*plan_m, height_m or min(plan_m)])
    if size_m.min() < _MIN_CELLS * cell_m:
        raise InputError(
            f"{flag('--size')} and {flag('--height')} must be at least four resolution cells, "
            f"which is {_MIN_CELLS * cell_m:.3g} m"
        )
    return size_m


def volume_box(side: PassSide, foot_m: Floats, size_m: Floats) -> VolumeBox:
    """Standing on the (3,) point `foot_m` of the seafloor."""
    box = VolumeBox.seen_by(side, foot_m - [0, 0, size_m[2] / 2], size_m)
    if np.prod(box.grid.shape, dtype=float) > MAX_PIXELS:
        rows, columns = box.grid.shape
        raise InputError(
            f"the volume and its margins take {rows} by {columns} pixels of {box.grid.pixel_m:g} m, "
            f"and the limit is {MAX_PIXELS:,}; {_make_smaller()}"
        )
    return box


def vertical_array(box: VolumeBox, views: list[ElevationView]) -> VerticalArray:
    if len(views) > MAX_VIEWS:
        raise InputError(f"the passes' rows and laps come to {len(views)}, and the limit is {MAX_VIEWS}")
    array = VerticalArray(box, views)
    if len(array.down_m) * np.prod(box.grid.shape) > MAX_VOXELS:
        raise InputError(f"the volume and its margins take over {MAX_VOXELS:,} voxels; {_make_smaller()}")
    return array


def sampling_cautions(array: VerticalArray, height_m: float) -> Iterator[str]:
    wide_m, narrow_m = array.unambiguous_m
    if height_m > narrow_m:
        yield (
            f"even the closest rows undersample a height of {height_m:.3g} m: "
            f"expect ghosts {narrow_m:.2g} m above and below what is bright"
        )
    elif height_m > wide_m:
        yield (
            f"the passes undersample a height of {height_m:.3g} m: their spacing suits {wide_m:.2g} m, "
            "and only the sparse beamformer holds down the grating lobes"
        )
    if array.resolution_m > height_m:
        yield "the passes' grazing angles are too much alike to resolve the target's height"


def _make_smaller() -> str:
    return f"make {flag('--size')} or {flag('--height')} smaller"
