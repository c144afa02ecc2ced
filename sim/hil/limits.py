"""The figures that a run is judged by."""

import math
from dataclasses import dataclass, make_dataclass
from typing import Any

from rtsas.settings import number

#: By the key of its limit, which says whether that is a most or a least.
FIGURES = {
    "max_step_along_mm": "Error of a step along the track, rms",
    "max_step_across_mm": "Error of a step across the track, rms",
    "max_step_down_mm": "Error of a step down, rms",
    "max_step_sigmas": "Worst error of a step, over its own sigma",
    "max_velocity_mm_s": "Error of the velocities marked valid, rms",
    "max_position_m": "Worst error of position",
    "max_depth_mm": "Error of a sounding, median",
    "min_soundings": "Soundings in a ping, mean",
    "min_valid_share": "Share of the pings sent that gave a valid velocity",
    "max_coast_s": "Longest time with no valid velocity",
    "max_missed_pings": "Pings sent and not navigated",
    "max_latency_s": "From a ping's sending to its navigation, 99%",
    "max_restarts": "Nodes restarted",
    "max_late_s": "The most that the simulator itself fell behind",
}

Limits: Any = make_dataclass(
    "Limits", [(key, float | None, number(None, 0, 1 if "share" in key else 1e9)) for key in FIGURES], frozen=True
)


@dataclass(frozen=True)
class Check:
    key: str
    value: float  # NaN if there was nothing to measure, which fails any limit
    limit: float | None

    @property
    def failed(self) -> bool:
        if self.limit is None:
            return False
        return not (self.value >= self.limit if self.key.startswith("min") else self.value <= self.limit)

    @property
    def name(self) -> str:
        return self.key[4:]

    @property
    def measured(self) -> str:
        return "none" if math.isnan(self.value) else f"{self.value:.3g}" if self.value < 100 else f"{self.value:.0f}"

    @property
    def wanted(self) -> str:
        return "" if self.limit is None else f"at {'least' if self.key.startswith('min') else 'most'} {self.limit:g}"

    @property
    def verdict(self) -> str:
        return "" if self.limit is None else "FAIL" if self.failed else "pass"
