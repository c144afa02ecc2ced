"""The routes by which one ping's sound reaches what is in view, and comes back."""

from functools import cache, partial

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32

from .patches import Route
from .shadows import facing, hide_behind_relief, hide_behind_solids
from .water import Water
from .world import BeamSector, InsonifiedScene

_PHASES = 1 << 18


def routes(
    view: InsonifiedScene, beam: BeamSector, water: Water, altitude_m: float, rng: np.random.Generator
) -> list[Route]:
    """The direct one first. A surface adds three: by way of it on the way out, on the way back, and on both."""
    patches = view.patches
    straight, bounced = (partial(water.seen_m, beam.origin_m, each) for each in (False, True))
    direct = _lit(view, beam, beam.origin_m, altitude_m)
    found = [Route(patches, patches.amplitude, direct, straight, straight)]
    if water.surface:
        mirrored = _lit(view, beam, beam.origin_m * [1, 1, -1], altitude_m) * np.float32(water.surface**2)
        once = np.sqrt(direct * mirrored)
        # A free surface turns the wave over.
        for gain, sign, *legs in (once, -1, bounced, straight), (once, -1, straight, bounced), (mirrored, 1, bounced):
            turn = np.float32(sign) if water.glassy else np.resize(np.roll(_phases(), rng.integers(_PHASES)), len(gain))
            found.append(Route(patches, patches.amplitude * turn, gain, legs[0], legs[-1]))
    return found


def _lit(view: InsonifiedScene, beam: BeamSector, origin_m: Floats, altitude_m: float) -> Floats32:
    gain = facing(view.patches, origin_m, altitude_m)
    if view.relief:
        hide_behind_relief(gain, view.patches, view.relief, origin_m, beam.boresight, beam.half_width)
    hide_behind_solids(gain, view.patches, view.solids, origin_m)
    return gain


@cache
def _phases() -> Complexes:
    return np.exp(2j * np.pi * np.random.default_rng(0).random(_PHASES)).astype(np.complex64)
