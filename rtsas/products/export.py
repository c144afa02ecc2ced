"""A folder of results in other formats."""

from dataclasses import dataclass, field
from pathlib import Path

from rtsas.arguments import flag
from rtsas.errors import InputError
from rtsas.export.job import ExportJob
from rtsas.export.run import export, kept_tide
from rtsas.formats.exports import FORMATS, SURFACES
from rtsas.formats.findings import finding_line
from rtsas.formats.stored import Stored
from rtsas.products.mapping import DepthMap, reported_tide
from rtsas.reporter import Reporter


@dataclass(frozen=True)
class ExportRequest:
    results: Path
    formats: tuple[str, ...]  # keys of FORMATS
    out: Path | None = None  # a file or a folder, in place of `results`
    out_is_folder: bool = False  # as it must be for several formats
    overwrite: bool = False
    depth_map: DepthMap = field(default_factory=DepthMap)  # with no tide, the one that the results were given

    def __post_init__(self) -> None:
        asks_for_grid = self.depth_map.cell_m or self.depth_map.surface != SURFACES[0]
        if asks_for_grid and not any(FORMATS[name].gridded for name in self.formats):
            raise InputError(f"{flag('--cell')} and {flag('--surface')} are for the formats geotiff and bag")


def run(request: ExportRequest, reporter: Reporter) -> list[Path]:
    """Returns the file of each format."""
    stored = Stored(request.results)
    depth_map = request.depth_map
    if request.out and (len(request.formats) > 1 or request.out_is_folder):
        if request.out.is_file():
            raise InputError(f"{request.out}: is a file; with several formats, {flag('--out')} names a folder")
        request.out.mkdir(parents=True, exist_ok=True)
    tide = reported_tide(depth_map.tide, stored.span_s, reporter) or kept_tide(request.results)
    job = ExportJob(stored, depth_map.options(tide))
    if depth_map.frame.crs and stored.summary["origin_latitude_deg"] is not None:
        geographic = [name for name in request.formats if not FORMATS[name].projected]
        reporter.warn_all(f"{name} is always on WGS 84, whatever {flag('--crs')} says" for name in geographic)
    reporter.warn_all(map(finding_line, stored.findings))
    paths = []
    for name in request.formats:
        paths.append(export(job, name, request.out, request.overwrite))
        reporter.warn_all(dict.fromkeys(job.notes))
        job.notes.clear()
        where = f" in {job.projection.name}," if FORMATS[name].projected else ""
        about = "" if name == "geojson" else f":{where} depths below {job.datum}"
        reporter.say(f"Wrote {paths[-1]}{about}")
    return paths
