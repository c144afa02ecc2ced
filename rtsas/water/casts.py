"""A sound-speed cast from a file, cleaned, with an account of what was done to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.errors import InputError, naming
from rtsas.messages import Input, with_sound_speed
from rtsas.text_files import read_text
from rtsas.times import utc_text
from rtsas.water.cast_cleaning import clean_profile
from rtsas.water.cast_files import Section, caris_sections, read_section, read_single
from rtsas.water.cast_values import depth_and_speed

MAX_FILE_MIB = 16
_DAY_S = 86_400.0


@dataclass(frozen=True)
class Cast:
    depth_m: Floats  # rising
    speed_m_s: Floats
    notes: tuple[str, ...]

    def applied(self, messages: Iterable[Input]) -> Iterator[Input]:
        """The same messages, with this profile in place of their own."""
        for message in messages:
            yield with_sound_speed(message, profile_depth_m=self.depth_m, profile_speed_m_s=self.speed_m_s)


def cast_path(given: Path | None, configured: str, number: int | None) -> Path | None:
    """The flag's, or else the setting's."""
    if number and not (given or configured):
        raise InputError(f"{flag('--cast')} needs {flag('--sound-speed')}")
    return given or (Path(configured) if configured else None)


def read_cast(path: Path, number: int | None = None, survey_s: float | None = None) -> Cast:
    """Of several casts in the file: that `number`, from 1; else the nearest in time to the survey; else the first."""
    notes: list[str] = []
    with naming(f"{path}: "):
        lines = read_text(path, MAX_FILE_MIB, legacy=True).split("\n")
        sections = caris_sections(lines)
        if number is not None and not 1 <= number <= max(len(sections), 1):
            raise InputError(f"has no cast {number}; it holds {max(len(sections), 1)}")
        raw = read_section(_chosen(sections, number, survey_s, notes)) if sections else read_single(lines)
        taken = f", taken {utc_text(raw.time_s)}" if raw.time_s else ""
        notes.append(f"read {len(raw.table.rows)} samples as {raw.layout}{taken}")
        depth_m, speed_m_s = clean_profile(*depth_and_speed(raw, notes), notes)
    if raw.time_s and survey_s is not None and abs(raw.time_s - survey_s) > _DAY_S:
        notes.append(f"the cast and the survey are {abs(raw.time_s - survey_s) / _DAY_S:.0f} days apart")
    notes.append(
        f"kept {len(depth_m)} depths from {depth_m[0]:.2f} to {depth_m[-1]:.2f} m. "
        "Below the last, rays are traced as if pressure alone changed the speed"
    )
    return Cast(depth_m, speed_m_s, tuple(notes))


def _chosen(sections: list[Section], number: int | None, survey_s: float | None, notes: list[str]) -> Section:
    why = "as asked"
    dated = {n: section.time_s for n, section in enumerate(sections, 1) if section.time_s is not None}
    if not number and survey_s is not None and dated:
        number = min(dated, key=lambda n: abs(dated[n] - survey_s))
        why = f"the nearest in time; {flag('--cast')} N takes another"
    elif not number:
        number = 1
        why = f"the first; {flag('--cast')} N takes another"
    if len(sections) > 1:
        notes.append(f"holds {len(sections)} casts; used number {number}, {why}")
    return sections[number - 1]
