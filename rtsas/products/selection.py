"""The parts of a request that choose the pings, their focus and a patch of the seafloor. It loads no kernel."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from rtsas.arguments import NAVIGATIONS, flag
from rtsas.errors import InputError

MAX_PATCH_PIXELS = 4096**2
_ROUNDING = 1.001

Pair = tuple[float, float]


@dataclass(frozen=True)
class Stretch:
    """In seconds after the first ping."""

    start_s: float = 0.0
    stop_s: float = math.inf

    def __post_init__(self) -> None:
        if self.stop_s <= self.start_s:
            raise InputError(f"{flag('--stop')} must be later than {flag('--start')}")

    def times_s(self, path: Path, span_s: tuple[float, float]) -> tuple[float, float]:
        """Its UNIX times in a survey of that span."""
        first_s, last_s = span_s
        if first_s + self.start_s > last_s:
            raise InputError(f"{path}: lasts {last_s - first_s:.1f} s, and {flag('--start')} is {self.start_s:g}")
        return first_s + self.start_s, first_s + self.stop_s


@dataclass(frozen=True)
class Focusing:
    """Which pings make an image, and how they are focused."""

    stretch: Stretch = field(default_factory=Stretch)
    head: str | None = None
    navigation: str = NAVIGATIONS[0]  # micronavigation's path, or the vehicle's own
    down_m: float | None = None  # of a level seafloor, in place of the sidescan bathymetry
    method: str | None = None  # of backprojection
    autofocus: bool = False


@dataclass(frozen=True)
class Area:
    """North and east, in the frame of navigation.csv."""

    centre_m: Pair
    size_m: Pair

    @staticmethod
    def of(centre_m: Pair | None, size_m: Pair | None, whole: str) -> "Area | None":
        """None if neither is given. `whole` says what that means."""
        if centre_m is None and size_m is None:
            return None
        if centre_m is None or size_m is None:
            raise InputError(f"{flag('--centre')} and {flag('--size')} go together; leave out both for {whole}")
        return Area(centre_m, size_m)


def check_pixels(size_m: Pair, pixel_m: float) -> None:
    if math.prod(max(side_m / pixel_m, 1) for side_m in size_m) > MAX_PATCH_PIXELS * _ROUNDING:
        raise InputError(
            f"{flag('--size')} {size_m[0]:g} {size_m[1]:g} at pixels of {pixel_m:g} m is over {MAX_PATCH_PIXELS:,} "
            "pixels; make it smaller, use coarser pixels, or form the whole swath instead"
        )
