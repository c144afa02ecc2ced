"""Writes one format. The file appears whole or not at all, and replaces another only when told to."""

import filecmp
import shutil
from importlib import import_module
from pathlib import Path

from rtsas.arguments import flag
from rtsas.errors import InputError
from rtsas.export.job import ExportJob
from rtsas.extras import advice, extra, installed
from rtsas.formats.exports import FORMATS
from rtsas.formats.results import HEADERS, OWN_FILES, TIDE
from rtsas.formats.stored import read_table
from rtsas.formats.whole import scratch_for
from rtsas.water.tide import Tide


def export(job: ExportJob, name: str, path: Path | None = None, overwrite: bool = False) -> Path:
    """A file that is already there with the very same content is no obstacle."""
    path = path or job.stored.folder / FORMATS[name].file
    path = path / FORMATS[name].file if path.is_dir() else path
    if path.resolve() in {(job.stored.folder / own).resolve() for own in OWN_FILES}:
        raise InputError(f"{path}: is one of the results themselves; choose another {flag('--out')}")
    if path.suffix.lower() in (".laz", ".prj"):
        raise InputError(f"{path}: no format is written as {path.suffix}; choose another {flag('--out')}")
    for module in FORMATS[name].needs:
        extra(module, f"the {name} format")
    with scratch_for(path) as scratch:
        import_module(f"{__package__}.{name}").write(job, main := scratch / FORMATS[name].file)
        made = {each: path if each == main else path.with_suffix(each.suffix) for each in scratch.iterdir()}
        for new, old in made.items():
            if old.exists() and not (overwrite or filecmp.cmp(new, old, shallow=False)):
                raise InputError(
                    f"{old}: already exists, and differs; choose another {flag('--out')}, or pass {flag('--overwrite')}"
                )
        for new, old in made.items():
            shutil.move(new, old)
    return path


def export_usual(job: ExportJob) -> str:
    """The report, and the GeoTIFF where there are soundings and its extra is installed. Says what was written."""
    said = f"The report is {export(job, 'report', overwrite=True)}"
    if not job.stored.summary["soundings"]:
        return said
    if not installed(*FORMATS["geotiff"].needs):
        return f"{said}. For a GeoTIFF too, {advice()}"
    return f"{said}, and the grid {export(job, 'geotiff', overwrite=True)}, in {job.projection.name}"


def keep_tide(folder: Path, tide: Tide) -> None:
    """Later exports then have the same datum."""
    rows = "".join(
        f"{time_s:.3f},{height_m:.4f}\n" for time_s, height_m in zip(tide.time_s, tide.height_m, strict=True)
    )
    (folder / TIDE).write_text(f"{HEADERS[TIDE]}\n{rows}", encoding="utf-8")


def kept_tide(folder: Path) -> Tide | None:
    if (folder / TIDE).exists() and len(rows := read_table(folder / TIDE)):
        return Tide(rows["time_s"], rows["tide_m"])
    return None
