"""`rtsas export`: a folder of results in other formats."""

import argparse
from pathlib import Path

from rtsas.cli.notes import tell
from rtsas.errors import InputError, printable
from rtsas.export.job import ExportJob, ExportOptions
from rtsas.export.projection import named_crs
from rtsas.export.run import export, kept_tide
from rtsas.formats.exports import FORMATS
from rtsas.formats.stored import Stored
from rtsas.water.tide import Tide, read_tide


def main(args: argparse.Namespace) -> int:
    names = list(dict.fromkeys(args.format))
    stored = Stored(args.results)
    out = Path(args.out) if args.out else None
    if out and (len(names) > 1 or args.out.endswith("/")):
        if out.is_file():
            raise InputError(f"{out}: is a file; with several formats, --out names a folder")
        out.mkdir(parents=True, exist_ok=True)
    job = ExportJob(stored, options_of(args, stored.span_s, kept_tide(args.results)))
    if (args.cell or args.surface != ExportOptions.surface) and not any(FORMATS[name].gridded for name in names):
        raise InputError("--cell and --surface are for the formats geotiff and bag")
    if args.crs and stored.summary["origin_latitude_deg"] is not None:
        tell(f"{name} is always on WGS 84, whatever --crs says" for name in names if not FORMATS[name].projected)
    for name in names:
        path = export(job, name, out, args.overwrite)
        tell(dict.fromkeys(job.notes))
        job.notes.clear()
        where = f" in {job.projection.name}," if FORMATS[name].projected else ""
        print(f"Wrote {printable(path)}" + (f":{where} depths below {job.datum}" if name != "geojson" else ""))
    return 0


def options_of(args: argparse.Namespace, span_s: tuple[float, float], tide: Tide | None = None) -> ExportOptions:
    """Checked before any work is done."""
    if args.crs:
        named_crs(args.crs)
    if args.origin and not abs(args.origin[0]) < 89.9:
        raise InputError("--origin takes the latitude first, and that must be within 89.9 degrees")
    if args.tide is not None:
        tide = read_tide(args.tide, span_s)
        tell(f"{args.tide}: {note}" for note in tide.notes)
    return ExportOptions(args.crs, tuple(args.origin) if args.origin else None, tide, args.cell, args.surface)
