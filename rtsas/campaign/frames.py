"""Which lines can lie on one map."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rtsas import geodesy
from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.export.place import Place

_ASTRAY_M = 1e6  # as with no fix, which some sensors give as 0 N, 0 E


@dataclass(frozen=True)
class Frame:
    place: Place
    positioned: bool  # else its north and east count from its first ping
    from_surface: bool = True  # else so do its depths


def left_out(frames: Mapping[str, Frame]) -> dict[str, str]:
    """Why each line that shares no frame with the rest does not. A line that is alone needs to share none."""
    causes = {}
    places_deg = {}
    for name, frame in frames.items():
        try:
            if frame.place.located:
                places_deg[name] = frame.place.corners_deg()[0]
        except InputError as error:
            causes[name] = str(error)
            continue
        if len(frames) > 1 and not frame.positioned:
            causes[name] = "it has no position, so nothing says where it lies among the other lines"
        elif len(frames) > 1 and not frame.from_surface:
            causes[name] = "it has no depth sensor, so its depths share no datum with the other lines"
    located = {name: frame.place.located for name, frame in frames.items() if name not in causes}
    if any(located.values()):
        why = (
            "it has no latitude and longitude, and other lines have; "
            f"if its north and east are a map's, give {flag('--crs')}"
        )
        causes |= {name: why for name, is_located in located.items() if not is_located}
    return causes | _astray({name: each for name, each in places_deg.items() if name not in causes})


def _astray(places_deg: Mapping[str, Floats]) -> dict[str, str]:
    """Those far from where most lie. One would spoil the projection and the extent for all."""
    all_deg = np.array(list(places_deg.values()))
    for centre_deg in all_deg:
        apart_m = np.linalg.norm(geodesy.local_m(all_deg, centre_deg), axis=1)
        if np.mean(apart_m < _ASTRAY_M) > 0.5:
            far = {name: each_m for name, each_m in zip(places_deg, apart_m, strict=True) if each_m >= _ASTRAY_M}
            return {name: f"it lies some {each_m / 1e3:.0f} km from most lines" for name, each_m in far.items()}
    return {}
