"""The table of export formats. It imports nothing heavy, since the command line's help reads it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Format:
    file: str  # its name in a folder of results
    needs: tuple[str, ...]  # modules of the export extra
    projected: bool = False  # whether it takes a CRS
    gridded: bool = False


#: Each is written by `write(job, path)` in the module of its name in `rtsas.export`.
FORMATS = {
    "geotiff": Format("depth.tif", ("rasterio", "pyproj"), projected=True, gridded=True),
    "bag": Format("depth.bag", ("rasterio", "pyproj"), projected=True, gridded=True),
    "las": Format("soundings.las", ("laspy", "pyproj"), projected=True),
    "xyz": Format("soundings.xyz", ("pyproj",), projected=True),
    "gsf": Format("soundings.gsf", ("GSFU",)),
    "xtf": Format("survey.xtf", ("pyxtf",)),
    "geojson": Format("track.geojson", ()),
    "report": Format("report.html", ()),
}
XYZ_SIDECAR = "soundings.prj"
SURFACES = "mean", "shoalest"
