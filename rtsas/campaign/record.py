"""The file that says a line is finished, and from what (docs/formats.md). It is the last to be written."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rtsas.formats.whole import write_whole

FORMAT = "rtsas-line"
FORMAT_VERSION = 1
RECORD = ".line.json"


@dataclass(frozen=True)
class LineRecord:
    key: str  # of all that the work depends on; empty while the folder is being filled
    exports_key: str  # of the flags that change only its exports
    files: dict[str, int | None]  # sizes in bytes; None for one that the user may edit
    outcome: str
    notes: list[str]
    facts: dict[str, Any]  # what the merge needs

    def write(self, folder: Path, scratch: Path | None = None) -> None:
        fields = {"format": FORMAT, "version": FORMAT_VERSION, **asdict(self)}
        write_whole(folder / RECORD, json.dumps(fields, indent=2).encode(), scratch)

    @staticmethod
    def read(folder: Path) -> "LineRecord | None":
        """None if there is none that this rtsas can read."""
        try:
            fields = json.loads((folder / RECORD).read_bytes())
            if (fields.pop("format"), fields.pop("version")) != (FORMAT, FORMAT_VERSION):
                return None
            record = LineRecord(**fields)
            return record if all(name == Path(name).name != ".." for name in record.files.keys()) else None  # noqa: SIM118
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None

    @staticmethod
    def finished(folder: Path, key: str) -> "LineRecord | None":
        """If it is of that work, and its files are all there."""
        if not (record := LineRecord.read(folder)) or record.key != key:
            return None
        sizes = {folder / name: size for name, size in record.files.items()}
        whole = all(path.is_file() and size in (None, path.stat().st_size) for path, size in sizes.items())
        return record if whole else None
