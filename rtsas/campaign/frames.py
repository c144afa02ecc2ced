"""Which lines can lie on one map."""

from collections.abc import Mapping
from dataclasses import dataclass

from rtsas.errors import InputError
from rtsas.export.place import Place


@dataclass(frozen=True)
class Frame:
    place: Place
    positioned: bool  # else its north and east count from its first ping
    from_surface: bool = True  # else so do its depths


def left_out(frames: Mapping[str, Frame]) -> dict[str, str]:
    """Why each line that shares no frame with the rest does not. A line that is alone needs to share none."""
    causes = {}
    for name, frame in frames.items():
        try:
            if frame.place.located:
                frame.place.corners_deg()
        except InputError as error:
            causes[name] = str(error)
            continue
        if len(frames) > 1 and not frame.positioned:
            causes[name] = "it has no position, so nothing says where it lies among the other lines"
        elif len(frames) > 1 and not frame.from_surface:
            causes[name] = "it has no depth sensor, so its depths share no datum with the other lines"
    located = {name: frame.place.located for name, frame in frames.items() if name not in causes}
    if any(located.values()):
        why = "it has no latitude and longitude, and other lines have; if its north and east are a map's, give --crs"
        causes |= {name: why for name, is_located in located.items() if not is_located}
    return causes
