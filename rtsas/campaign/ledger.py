"""A campaign's folder (docs/formats.md). Only the run that holds its lock puts a line or the merged file in place."""

import fcntl
import json
import os
import shutil
import signal
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rtsas import __version__
from rtsas.arguments import flag
from rtsas.campaign.files import content_mark, discard, stamp
from rtsas.campaign.record import RECORD, LineRecord
from rtsas.errors import InputError
from rtsas.formats.digest import digest
from rtsas.formats.exports import FORMATS
from rtsas.formats.results import CAMPAIGN, EXPORTS, FILES, NAVIGATION, OWN_FILES, SUMMARY, claim_folder
from rtsas.formats.versions import own_json
from rtsas.formats.whole import fsync, write_whole
from rtsas.products.survey_names import line_names

FORMAT = "rtsas-campaign"
FORMAT_VERSION = 1
WORK = ".rtsas-work"
_LOCK = "lock"
_STAGED = "line-"
_MAX_MANIFEST_MIB = 64  # it grows with the lines


@dataclass
class SurveyLine:
    survey: Path  # absolute
    name: str = ""
    stamp: str = ""
    key: str = ""
    record: LineRecord | None = None  # once it is finished
    cause: str | None = None  # why it failed, or was left out of the merge
    bad_input: bool = True  # whether a failure is the input's own fault
    merged: bool = False


@contextmanager
def undisturbed() -> Iterator[None]:
    """A signal to stop waits until the end."""
    heard: list[int] = []
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if callable(signal.getsignal(n))]
    handlers = {number: signal.signal(number, lambda number, _: heard.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if heard:
        raise KeyboardInterrupt


@contextmanager
def open_ledger(folder: Path, command: str) -> Iterator["Ledger"]:
    if any((folder / name).exists() for name in (NAVIGATION, SUMMARY)):
        raise InputError(f"{folder}: holds the results of one survey; give the campaign a folder of its own")
    _read_manifest(folder, command)  # before anything is made in a folder that may be another's
    claim_folder(folder, overwrite=True)
    (folder / WORK).mkdir(exist_ok=True)
    with (folder / WORK / _LOCK).open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another run is at work on this campaign") from None
        ledger = Ledger(folder.absolute(), command)
        ledger.sweep()
        ledger.scratch.mkdir()
        try:
            yield ledger
        finally:
            with undisturbed():
                ledger.sweep()


class Ledger:
    def __init__(self, folder: Path, command: str) -> None:
        self.folder = folder
        self._command = command
        self.scratch = folder / WORK / f"run-{uuid.uuid4().hex}"
        self._afresh = False
        self._lines, self._merges = _read_manifest(folder, command)

    def sweep(self) -> None:
        """Clears away every run's scratch files, which also stops any job that a dead run left."""
        for path in list((self.folder / WORK).iterdir()):
            if path.name.startswith(("run-", "gone-")):
                discard(path)

    def lines(self, surveys: Sequence[Path], settings: Any) -> list[SurveyLine]:
        """By name. A survey keeps the name that it had, even if it has been moved."""
        lines = [SurveyLine(survey.absolute()) for survey in surveys]
        for line in lines:
            try:
                line.stamp = stamp(line.survey)
            except InputError as error:
                line.cause = str(error)
        free = dict(self._lines)
        for field, plainly in (("survey", os.path.realpath), ("stamp", str)):
            moved = {
                name: each for name, each in free.items() if field == "survey" or not Path(each["survey"]).exists()
            }
            known = {plainly(each[field]): name for name, each in moved.items() if each[field]}
            for line in lines:
                if not line.name and (name := known.pop(plainly(getattr(line, field)), None)):
                    line.name = name
                    del free[name]
        # A name that holds nothing, as of a file that was mistyped, is free again.
        self._lines = {name: each for name, each in self._lines.items() if name not in free or self._holds(name)}
        new = [line for line in lines if not line.name]
        for line, name in zip(new, line_names([line.survey for line in new], self._lines), strict=True):
            line.name = name
        for line in lines:
            line.key = digest([__version__, self._command, line.stamp, settings])
        return sorted(lines, key=lambda line: line.name)

    def others(self, lines: Sequence[SurveyLine]) -> list[str]:
        """The names of earlier runs' lines that are not among these."""
        return sorted(self._lines.keys() - {line.name for line in lines})

    def place(self, line: SurveyLine) -> Path:
        return self.folder / line.name

    def staged(self, line: SurveyLine) -> Path:
        """Where jobs put what they have finished. Any job of the same key gives the same files."""
        return self.folder / WORK / f"{_STAGED}{digest(line.name)}-{line.key}"

    def claim(self, line: SurveyLine, overwrite: bool) -> None:
        """Refuses a folder with results that no campaign wrote, unless told to replace them."""
        if (place := self.place(line)).exists() and not (place / RECORD).exists():
            claim_folder(place, overwrite)

    def resume(self, line: SurveyLine, exports_key: str, afresh: bool) -> None:
        """Sets the line's record if it is finished. Drops unfinished work that is out of date."""
        self._afresh = afresh
        for path in self._all_staged(line.name):
            record = LineRecord.finished(path, line.key)
            sound = record.exports_key == exports_key if record else not (path / RECORD).exists()
            if afresh or path != self.staged(line) or not sound:
                discard(path)
        if not afresh and not self.install(line):
            record = LineRecord.finished(self.place(line), line.key)
            line.record = record if record and record.exports_key == exports_key else None

    def install(self, line: SurveyLine) -> bool:
        """Moves the staged line into its place, if it is finished. Files that rtsas did not write stay."""
        staged = self.staged(line)
        place = self.place(line)
        if not (record := LineRecord.finished(staged, line.key)):
            return False
        with undisturbed():
            if not place.exists():
                staged.rename(place)
            else:
                old = LineRecord.read(place)
                ours = set(old.files if old else ())
                if old and old.key == record.key and not self._afresh:  # the same results, with other usual exports
                    ours |= {FORMATS[name].file for name in ("geotiff", "report") if SUMMARY in record.files}
                elif SUMMARY in record.files:  # new results make the old ones' exports out of date
                    ours |= {*(OWN_FILES if old else FILES), *(EXPORTS if (place / SUMMARY).exists() else ())}
                replace(record, key="", files=dict.fromkeys([*ours, *record.files])).write(place)
                for name in ours:
                    (place / name).unlink(missing_ok=True)
                for path in sorted(staged.iterdir(), key=lambda path: path.name == RECORD):
                    shutil.move(path, place / path.name)
                discard(staged)
            line.record = record
        return True

    def merged_key(self, path: Path) -> str | None:
        """Of the merge that wrote that file. None if this campaign did not."""
        return self._merges.get(content_mark(path)) if path.is_file() else None

    def note_merge(self, new: Path, old: Path, key: str) -> None:
        """Before `new` replaces `old`, so that either is known for the campaign's own."""
        fsync(new)
        self._merges = {content_mark(old): old_key} if (old_key := self.merged_key(old)) else {}
        self._merges[content_mark(new)] = key
        self._save()

    def note_lines(self, lines: Sequence[SurveyLine]) -> None:
        """Until some are merged, the merged file holds what it did."""
        for each in self._lines.values() if any(line.merged for line in lines) else ():
            each["merged"] = False
        for line in lines:
            self._lines[line.name] = {
                "survey": str(line.survey),
                "stamp": line.stamp,
                "merged": line.merged or self._lines.get(line.name, {}).get("merged", False),
                "cause": line.cause,
            }
        self._save()

    def _all_staged(self, name: str) -> list[Path]:
        return list((self.folder / WORK).glob(f"{_STAGED}{digest(name)}-*"))

    def _holds(self, name: str) -> bool:
        return (self.folder / name).exists() or bool(self._all_staged(name))

    def _save(self) -> None:
        head = {"format": FORMAT, "version": FORMAT_VERSION, "rtsas_version": __version__, "command": self._command}
        fields = head | {"lines": dict(sorted(self._lines.items())), "merges": self._merges}
        write_whole(self.folder / CAMPAIGN, (json.dumps(fields, indent=2) + "\n").encode(), self.scratch)


def _read_manifest(folder: Path, command: str) -> tuple[dict[str, dict[str, Any]], dict[str, str]]:
    if not (path := folder / CAMPAIGN).exists():
        return {}, {}
    stranger = f"is not one that rtsas wrote; move it away, or choose another {flag('--out')}"
    with own_json(path, FORMAT, FORMAT_VERSION, stranger, _MAX_MANIFEST_MIB) as fields:
        if fields["command"] != command:
            raise InputError(f"is of a campaign of rtsas {fields['command']}; choose another {flag('--out')}")
        for name, line in fields["lines"].items():
            if name != Path(name).name or name[0] == "." or not isinstance(line["survey"] + line["stamp"], str):
                raise ValueError
        return fields["lines"], dict(fields["merges"])
