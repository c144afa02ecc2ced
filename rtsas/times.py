"""UNIX seconds as text."""

from datetime import UTC, datetime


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
