"""Gives each of several surveys a name for its folder."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from rtsas.formats.digest import digest
from rtsas.formats.exports import FORMATS
from rtsas.formats.results import CAMPAIGN, FILES
from rtsas.reporter import Reporter

_RESERVED = CAMPAIGN, *FILES, *(each.file for each in FORMATS.values())
_MAX_BYTES = 120
_MAX_PARENTS = 4


def distinct(paths: Iterable[Path], reporter: Reporter) -> list[Path]:
    """Without those that are another again, by whatever name or link."""
    found: dict[object, Path] = {}
    for path in paths:
        try:
            identity: object = (status := path.stat()).st_dev, status.st_ino
        except OSError:
            identity = path.absolute()
        if identity in found:
            also = "" if found[identity] == path else f", also as {found[identity]}"
            reporter.warn(f"{path}: is given twice{also}; it counts once")
        found.setdefault(identity, path)
    return list(found.values())


def line_names(paths: Sequence[Path], taken: Iterable[str]) -> list[str]:
    """Each is its file's stem, after as many of its folders as tell it apart. Some file systems ignore case."""
    used = {name.casefold() for name in (*taken, *_RESERVED)}
    names = dict[int, str]()
    for parents in range(_MAX_PARENTS + 1):
        tried = {n: _name(path, parents) for n, path in enumerate(paths) if n not in names}
        counts = Counter(name.casefold() for name in tried.values())
        names |= {n: name for n, name in tried.items() if counts[name.casefold()] == 1 and name.casefold() not in used}
        used |= {name.casefold() for name in names.values()}
    return [names.get(n) or f"{_name(path, 0)}-{digest(str(path))[:8]}" for n, path in enumerate(paths)]


def _name(path: Path, parents: int) -> str:
    folders = [part for part in path.parent.parts[1:] if part != ".."]
    text = "-".join([*folders[max(len(folders) - parents, 0) :], path.name if path.is_dir() else path.stem])
    text = "".join(each if each.isprintable() else "_" for each in text)
    return text.encode()[-_MAX_BYTES:].decode(errors="ignore").lstrip(".") or "line"
