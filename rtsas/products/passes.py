"""What alignment, change detection and tomography share: whole passes, read into one frame."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtsas.arguments import USUAL_SEARCH_M, flag
from rtsas.errors import InputError
from rtsas.formats.aligned import SUMMARY, Aligned
from rtsas.formats.sources import open_source
from rtsas.formats.spool import spool_pings
from rtsas.messages import Navigation
from rtsas.multipass.align import PassAlignment, align_passes
from rtsas.multipass.circle.scene import beam_intersection_m
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import SurveyPass
from rtsas.multipass.track_corrections import MeanCorrection, in_frame, with_circle_corrections
from rtsas.products.navigated import navigated
from rtsas.products.refocus import refocus
from rtsas.products.selection import Focusing
from rtsas.products.source import SurveyInputs, open_survey
from rtsas.products.survey_names import distinct, line_names
from rtsas.reporter import SILENT, Reporter

MAX_PINGS = 20_000  # of one pass
MAX_PASSES = 64


@dataclass(frozen=True)
class PassSelection:
    """The part of a request that names the passes, and says how they come into the first one's frame."""

    surveys: tuple[Path, ...]
    inputs: SurveyInputs = field(default_factory=SurveyInputs)
    down_m: float | None = None  # of a level seafloor, in place of the sidescan bathymetry
    search_m: float | None = None  # by which a pass's own position may be out
    autofocus: bool = False  # of the first pass, a circle
    entropy_heights: bool = False  # likewise
    aligned: Path | None = None  # the folder of an alignment that has been made; None to align them now

    def __post_init__(self) -> None:
        if self.aligned and (self.autofocus or self.entropy_heights or self.search_m):
            raise InputError(
                f"{flag('--autofocus')}, {flag('--entropy-heights')} and {flag('--search')} are for aligning, "
                f"and {flag('--aligned')} is done"
            )


def read_pass(
    path: Path, name: str, inputs: SurveyInputs, down_m: float | None, scratch: Path, reporter: Reporter
) -> SurveyPass:
    """In its own frame. Its echoes are held in a file in `scratch`."""
    navigations: list[Navigation] = []

    def listen(message: object) -> None:
        if isinstance(message, Navigation):
            navigations.append(message)

    with (
        open_survey(path, inputs, reporter) as opened,
        navigated(opened, Focusing(down_m=down_m), reporter, f"Reading {name}", listen) as survey,
    ):
        pings = spool_pings(survey.pings, scratch)
        sonar_down_m = np.median([(ping.tx_m + ping.shift_m)[2] for ping in pings])
        if down_m is not None and down_m <= sonar_down_m:
            raise InputError(
                f"{path}: its sonar is {sonar_down_m:.1f} m deep, "
                f"so {flag('--down')} {down_m:g} is no seafloor under it"
            )
    if (np.diff([each.number for each in navigations]) <= 0).any():
        raise InputError(f"{path}: its pings' numbers start again, so it holds more than one pass")
    if not any(ping.record.live.any() for ping in pings):
        raise InputError(f"{path}: no element of it heard anything")
    return SurveyPass.of(name, pings, navigations, survey.config)


class PassReader:
    """Every file is checked before any is read."""

    def __init__(self, selection: PassSelection, scratch: Path, reporter: Reporter, fewest: int = 2) -> None:
        self.selection = selection
        self._scratch = scratch
        self._reporter = reporter
        paths = self._distinct_paths(fewest)
        self.stored = Aligned(selection.aligned) if selection.aligned else None
        self.start_s = self._checked_starts_s(paths)
        if self.stored:
            names = list(map(self.stored.name_of, paths, self.start_s))
        else:
            names = line_names([path.absolute() for path in paths], [SUMMARY])
        if len(set(names)) < len(names):
            raise InputError(f"{selection.aligned}: two of the files are the same pass of it")
        self.paths = dict(zip(names, paths, strict=True))

    def _distinct_paths(self, fewest: int) -> list[Path]:
        # A pattern such as *.h5 takes in the simulator's truth files too.
        surveys = [path for path in self.selection.surveys if not path.name.endswith(".truth.h5")]
        paths = distinct(surveys, self._reporter)
        if truths := len(self.selection.surveys) - len(surveys):
            self._reporter.warn(f"left out the simulator's {truths} truth files")
        if not fewest <= len(paths) <= MAX_PASSES:
            raise InputError(f"give from {fewest} to {MAX_PASSES} different passes, not {len(paths)}")
        return paths

    def _checked_starts_s(self, paths: list[Path]) -> list[float]:
        starts_s = []
        geographic = {self.stored.origin_deg is not None} if self.stored else set()
        for path in paths:
            with open_source(path) as source:
                starts_s.append(float(source.span_s[0]))
                if len(source) > MAX_PINGS:
                    raise InputError(f"{path}: has {len(source):,} pings; a pass may have {MAX_PINGS:,}")
                geographic.add(source.geographic)
                if len(geographic) > 1:
                    raise InputError(f"{path}: either all the passes must have latitude and longitude, or none")
        return starts_s

    def first(self) -> SurveyPass:
        """It is to be read before the others, and sets `origin_deg`. Any later laps are aligned to its first."""
        name, path = next(iter(self.paths.items()))
        whole = self._read(name)
        self.origin_deg = self.stored.origin_deg if self.stored else whole.pings[-1].origin_deg
        if self.stored:
            return whole.on_track(self.stored.track(name, whole.track))
        first_lap, *later_laps = whole.laps()
        if self.selection.autofocus or self.selection.entropy_heights:
            first_lap = self._refocused(first_lap, path)
        alignments = {each.original: each for each in self._align_to(first_lap, later_laps)}
        for lap in later_laps:
            if refusal := alignments[lap].refusal:
                self._reporter.warn(f"{path}: {lap.name} {refusal}. It keeps its own track")
        return whole.rejoined([first_lap, *(alignments[lap].survey_pass for lap in later_laps)])

    def others(self) -> Iterator[SurveyPass]:
        """As they were aligned, or else where their own navigation puts them."""
        for name in list(self.paths)[1:]:
            other = self._read(name)
            if self.stored:
                yield other.on_track(self.stored.track(name, other.track))
            else:
                yield in_frame(other, self.origin_deg)

    def align(self, first: SurveyPass) -> list[PassAlignment]:
        """Reports how each of the others went. It is an error if none could be aligned."""
        if self.selection.down_m is None and not SeafloorModel.of(first.pings).sounded:
            self._reporter.warn(
                f"{self.paths[first.name]}: gave no soundings, so the seafloor is taken to be level across the swath"
            )
        alignments = self._align_to(first, list(self.others()))
        refusals = [f"{self.paths[each.original.name]}: {each.refusal}" for each in alignments if not each.fine]
        if refusals and len(refusals) == len(alignments):
            self._reporter.warn_all(refusals[:-1])
            raise InputError(refusals[-1])
        self._reporter.warn_all(refusals)
        return alignments

    def _read(self, name: str) -> SurveyPass:
        selection = self.selection
        return read_pass(self.paths[name], name, selection.inputs, selection.down_m, self._scratch, self._reporter)

    def _align_to(self, first: SurveyPass, others: list[SurveyPass]) -> list[PassAlignment]:
        alignments = []
        search_m = self.selection.search_m or USUAL_SEARCH_M
        meter = self._reporter if others else SILENT
        with meter.progress("Aligning", len(others), "passes") as advance:
            for alignment in align_passes(first, others, self.selection.down_m, search_m):
                alignments.append(alignment)
                advance()
                self._report(alignment)
        return alignments

    def _report(self, alignment: PassAlignment) -> None:
        if not (fine := alignment.fine):
            return
        name = alignment.original.name
        added = MeanCorrection.between(alignment.original.track, fine.survey_pass.track)
        self._reporter.say(
            f"{name}: {added.north_m:+.3f} m north, {added.east_m:+.3f} east, {added.down_m:+.3f} down, "
            f"{added.heading_deg:+.3f} degrees, {added.sound_speed_m_s:+.2f} m/s; "
            f"coherence {fine.coherence:.2f} with {alignment.against}, in {fine.coherent_fraction:.0%} of their patches"
        )
        if not fine.converged:
            self._reporter.warn(f"{name}: had not settled in the last round, so doubt its phase")

    def _refocused(self, lap: SurveyPass, path: Path) -> SurveyPass:
        selection = self.selection
        for side in lap.sides:
            centre_m = beam_intersection_m(side.aperture)
            if centre_m is None:
                continue
            found = refocus(
                side.aperture,
                centre_m,
                SeafloorModel.of(lap.pings, selection.down_m),
                self._reporter,
                autofocus=selection.autofocus,
                entropy_heights=selection.entropy_heights,
            )
            return with_circle_corrections(lap, side, found)
        raise InputError(
            f"{path}: is no circle round a spot that it sees, "
            f"as {flag('--autofocus')} and {flag('--entropy-heights')} need"
        )
