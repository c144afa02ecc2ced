"""The choices of `rtsas interferometry`. This imports nothing heavy, since the command line's help reads it."""

from dataclasses import dataclass

FILTERS = "box", "gaussian", "segments", "adaptive"
SMOOTHINGS = "none", "mean", "median", "bilateral"


@dataclass(frozen=True)
class InterferometryOptions:
    filter: str = FILTERS[0]
    window: int = 9  # pixels each way; odd
    classes: int = 2  # of brightness, for the filters that use segments
    min_coherence: float = 0.66
    split_band: bool = True
    refocus: int = 1  # times
    smoothing: str = SMOOTHINGS[0]
