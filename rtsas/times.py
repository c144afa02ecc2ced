"""UNIX seconds as text, and as a running time."""

from datetime import UTC, datetime

import numpy as np

from rtsas.arrays import Floats

LONGEST_PAUSE_S = 60.0


def iso_time(time_s: float) -> str:
    """As 2026-05-31T14:00:00.250Z; or just the seconds, if they are no date."""
    try:
        return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    except (ValueError, OverflowError, OSError):
        return f"{time_s:g} s"


def utc_text(time_s: float) -> str:
    """As 2026-05-31 14:00:00 UTC."""
    text = iso_time(time_s)
    return text[:19].replace("T", " ") + " UTC" if text.endswith("Z") else text


def running_time_s(stamps_s: Floats) -> Floats:
    """Since the first ping, as it will be played: a step of the clock, or a long pause, counts as one usual period."""
    gaps_s = np.diff(stamps_s)
    usual = (gaps_s > 0) & (gaps_s < LONGEST_PAUSE_S)
    return np.cumsum([0, *np.where(usual, gaps_s, np.median(gaps_s[usual]) if usual.any() else 0)])
