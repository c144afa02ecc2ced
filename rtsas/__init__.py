"""Real-time processor for interferometric synthetic aperture sonar.

The names in `__all__` are the public interface (docs/python.md). Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from rtsas.errors import InputError, RunError

if TYPE_CHECKING:
    from rtsas.api.files import pings, process, stream
    from rtsas.api.images import align, fine_depth, image, mosaic
    from rtsas.api.node import Node
    from rtsas.api.subscription import Subscription, subscribe
    from rtsas.bus.status import End, Status
    from rtsas.formats.patch import ImagePatch
    from rtsas.messages import Echoes, Finding, HeadSoundings, ImageTile, Navigation, RawPing, Report, Soundings
    from rtsas.sonar import Head

__version__ = "1.0.0"
__all__ = [
    "Echoes",
    "End",
    "Finding",
    "Head",
    "HeadSoundings",
    "ImagePatch",
    "ImageTile",
    "InputError",
    "Navigation",
    "Node",
    "RawPing",
    "Report",
    "RunError",
    "Soundings",
    "Status",
    "Subscription",
    "align",
    "fine_depth",
    "image",
    "mosaic",
    "pings",
    "process",
    "stream",
    "subscribe",
]

# Imported on first use, since the command line sets numpy's threads before numpy loads.
_HOMES = {
    "api.files": ("pings", "process", "stream"),
    "api.images": ("align", "fine_depth", "image", "mosaic"),
    "formats.patch": ("ImagePatch",),
    "sonar": ("Head",),
    "api.node": ("Node",),
    "api.subscription": ("Subscription", "subscribe"),
    "bus.status": ("End", "Status"),
    "messages": ("Echoes", "Finding", "HeadSoundings", "ImageTile", "Navigation", "RawPing", "Report", "Soundings"),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
