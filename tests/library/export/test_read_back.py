"""Each format is read by something other than what wrote it."""

import json
import struct

import laszip
import numpy as np
import pyproj
import pytest
import pyxtf
import tifffile
from GSFU import gsfu

from rtsas.export.job import ExportJob, ExportOptions
from rtsas.export.run import export
from rtsas.formats.stored import Stored, read_table
from rtsas.water.tide import Tide

TIDE = Tide(1.75e9 + np.array([0, 2.0]), np.array([1, 3.0]))
GEOD = pyproj.Geod(ellps="WGS84")
# The track runs 1.6 m to the north-east from each, and the swath 25 m to either side.
PLACES = {
    "mid-zone": ((44, 9.5), None, 32632),
    "zone edge": ((59, 11.99999), None, 32633),
    "equator": ((-0.000005, -30.5), None, 32725),
    "date line": ((-17, 179.999999), None, 32701),
    "date line, from the west": ((52, 179.9999), None, 32660),
    "date line in degrees": ((-17, 179.99999), "4326", 4326),
    "date line on a world map": ((-17, 179.99999), "EPSG:3857", 3857),
    "feet": ((37.8, -122.4), "epsg:2227", 2227),
    "north first": ((-41.3, 174.8), "2193", 2193),
    "Arctic": ((86, 100), None, 5041),
}


class Truth:
    """Where the soundings lie, by a geodesic from the origin."""

    def __init__(self, folder, origin_deg):
        self.rows, self.pings = read_table(folder / "soundings.csv"), read_table(folder / "navigation.csv")
        self.time_s = self.pings["time_s"][self.rows["ping"]]
        self.depth_m, self._origin_deg = self.rows["down_m"] - 1 - (self.time_s - 1.75e9), origin_deg
        self.degrees = self.longitude_latitude(self.rows)

    def longitude_latitude(self, rows):
        level_m, start = rows["north_m"] + 1j * rows["east_m"], np.outer(self._origin_deg[::-1], np.ones(len(rows)))
        return np.column_stack(GEOD.fwd(*start, np.angle(level_m, deg=True), np.abs(level_m))[:2])

    def off_m(self, degrees, expected=None):
        return GEOD.inv(*np.transpose(degrees), *(self.degrees if expected is None else expected).T)[2].max()


@pytest.fixture
def exported(folder, summarise):
    def exported(name, place="mid-zone", **options):
        origin_deg, crs, _ = PLACES[place]
        summarise(origin_latitude_deg=origin_deg[0], origin_longitude_deg=origin_deg[1])
        return export(ExportJob(Stored(folder), ExportOptions(crs, tide=TIDE, **options)), name), Truth(
            folder, origin_deg
        )

    return exported


def to_degrees(wkt, xy):
    return np.column_stack(pyproj.Transformer.from_crs(wkt, 4326, always_xy=True).transform(*np.transpose(xy)))


def raster(gdal, path):
    """GDAL's account of it, the cells' centres, and the bands."""
    info = json.loads(gdal("gdalinfo", "-json", path))
    gdal("gdal_translate", "-q", "-of", "ENVI", "-co", "INTERLEAVE=BSQ", path, path.with_suffix(".raw"))
    bands = np.fromfile(path.with_suffix(".raw"), "f4").reshape(-1, *info["size"][::-1])
    return info, pyproj.CRS(info["coordinateSystem"]["wkt"]), bands


def cells_of(truth, info, crs):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*truth.degrees.T)
    west, width, _, north, _, height = info["geoTransform"]
    lap = {4326: 360, 3857: 2 * np.pi * 6378137}.get(crs.to_epsg(), np.inf)
    return np.floor((y - north) / height).astype(int), np.floor((x - west) % lap / width).astype(int)


@pytest.mark.parametrize("place", PLACES)
def test_geotiff(exported, gdal, place):
    path, truth = exported("geotiff", place)
    info, crs, (depth_m, sigma_m, count) = raster(gdal, path)
    assert crs.to_epsg() == PLACES[place][2]
    assert [band["description"] for band in info["bands"]] == ["depth", "uncertainty", "count"]
    assert (np.nansum(count), 30 < max(count.shape) < 60) == (len(truth.rows), True)
    cells, expected = cells_of(truth, info, crs), np.zeros((3, *count.shape))
    weight = truth.rows["sigma_down_m"] ** -2
    for layer, values in zip(expected, (1, weight, weight * truth.depth_m), strict=True):
        np.add.at(layer, cells, values)
    alike = expected[0] == count  # a sounding within a millimetre of an edge may fall either way
    assert alike.sum() > 0.9 * np.isfinite(count).sum()
    assert np.abs(depth_m[alike] - expected[2][alike] / expected[1][alike]).max() < 1e-4
    assert (np.isfinite(sigma_m) == np.isfinite(depth_m)).all()


def test_a_small_geotiff_has_all_its_tiles_for_readers_without_gdal(exported):
    with tifffile.TiffFile(exported("geotiff", cell_m=0.04)[0]) as file:
        sizes = file.pages[0].databytecounts
    assert (len(sizes) > 8, min(sizes) > 0) == (True, True)


@pytest.mark.parametrize("place", ["mid-zone", "date line", "date line in degrees"])
def test_bag_holds_elevation_and_95_percent_uncertainty(exported, gdal, place):
    (tiff, _, (depth_m, sigma_m, _)), (bag, crs, (elevation_m, uncertainty_m)) = (
        raster(gdal, exported(name, place, surface="shoalest", cell_m=2)[0]) for name in ("geotiff", "bag")
    )
    assert (bag["driverShortName"], crs.sub_crs_list[1].name) == ("BAG", "CHART DATUM")
    assert crs.sub_crs_list[0].to_epsg() == PLACES[place][2]
    assert [(axis.direction, axis.unit_conversion_factor) for axis in crs.sub_crs_list[1].axis_info] == [("up", 1)]
    assert 'codeListValue="productUncert">productUncert<' in gdal("gdalinfo", "-mdd", "xml:BAG", bag["description"])
    assert bag["geoTransform"] == pytest.approx(tiff["geoTransform"], rel=1e-10)
    assert np.abs(elevation_m - np.where(np.isnan(depth_m), 1e6, -depth_m)).max() == 0
    assert np.abs(uncertainty_m - np.where(np.isnan(depth_m), 1e6, 1.96 * sigma_m)).max() < 1e-6


@pytest.mark.parametrize("place", PLACES)
def test_xyz(exported, place):
    path, truth = exported("xyz", place)
    table = np.loadtxt(path)
    assert truth.off_m(to_degrees(path.with_suffix(".prj").read_text(), table[:, :2])) < 0.003
    assert np.abs(table[:, 2] - truth.depth_m).max() < 0.0006


@pytest.mark.parametrize("place", ["mid-zone", "date line in degrees", "feet"])
def test_las(exported, place):
    path, truth = exported("las", place)
    data = path.read_bytes()
    with path.open("rb") as file:
        reader = laszip.LasUnZipper(file)
        header, raw = reader.header, bytearray(len(truth.rows) * 42)
        assert (header.version_minor, header.point_data_format, header.global_encoding & 25) == (4, 6, 25)
        assert (header.extended_number_of_point_records, header.point_data_record_length) == (len(truth.rows), 42)
        scale = np.array([header.x_scale_factor, header.y_scale_factor, header.z_scale_factor])
        offset = np.array([header.x_offset, header.y_offset, header.z_offset])
        reader.decompress_into(raw)
    points = np.frombuffer(
        raw,
        {
            "names": ["xyz", "class", "time", "more"],
            "formats": ["3<i4", "u1", "<f8", "3<f4"],
            "offsets": [0, 16, 22, 30],
        },
    )
    xyz, start = points["xyz"] * scale + offset, data.index(b"LASF_Projection") + 52
    assert truth.off_m(to_degrees(data[start : data.index(b"\0", start)].decode(), xyz[:, :2])) < 0.003
    assert np.abs(xyz[:, 2] + truth.depth_m).max() < 0.0006
    assert data[data.index(b"sigma_down_m") - 1] == 0  # no claim to a least or a greatest value
    assert (set(points["class"]), points["time"][0]) == ({40}, 1_434_035_218 - 1e9)
    assert (
        pytest.approx(np.array([truth.rows[n] for n in ("sigma_down_m", "coherence", "backscatter_db")]))
        == points["more"].T
    )


@pytest.mark.parametrize(("place", "parts"), [("mid-zone", 1), ("date line", 2)])
def test_geojson(exported, gdal, place, parts):
    path, truth = exported("geojson", place)
    (feature,) = json.loads(gdal("ogr2ogr", "-f", "GeoJSON", "-nlt", "MULTILINESTRING", "/vsistdout/", path))[
        "features"
    ]
    lines = [np.array(line) for line in feature["geometry"]["coordinates"]]
    assert (len(lines), feature["properties"]["pings"]) == (parts, 12)
    assert max(np.ptp(line[:, 0]) for line in lines) < 1e-3
    points = np.concatenate(lines)
    assert (np.abs(points[:, 0]) == 180).sum() == 2 * (parts - 1)
    assert truth.off_m(points[np.abs(points[:, 0]) < 180], truth.longitude_latitude(truth.pings)) < 0.002


@pytest.mark.parametrize("place", ["mid-zone", "date line"])
def test_gsf(exported, place):
    libgsf = pytest.importorskip("bluemvmt_gsf.libgsf")
    path, truth = exported("gsf", place)
    try:
        file = libgsf.GsfFile(path)
    except OSError:
        pytest.skip("libgsf does not load on this system")
    with file:
        records = [json.loads(record) for record in file.next_json_record()]
    pings = [record["json_record"] for record in records if "number_beams" in record.get("json_record", {})]
    assert len(pings) == 12
    # This wrapper of libgsf shows neither distances along track nor profiles.
    writers = gsfu.gsf(str(path))
    beams = [ping["Beams"] for *_, ping in writers.iter_records("SWATH_BATHYMETRY_PING")]
    along_m, round_deg = ([each[name] for each in beams] for name in ("AlongTrack_m", "BeamAngleForward_deg"))
    ((*_, profile),) = writers.iter_records("SOUND_VELOCITY_PROFILE")
    writers.closeFile()
    assert (profile["Depth_m"].tolist(), profile["SoundSpeed_mPerSec"].tolist()) == ([0, 22], [1495, 1494])
    for number, ping in enumerate(pings):
        own = np.flatnonzero(truth.rows["ping"] == number)
        level_m = np.add(along_m[number], 1j * np.array(ping["across_track"]))
        own = np.r_[own[truth.rows["head"][own] == "port"][::-1], own[truth.rows["head"][own] == "starboard"]]
        start = np.outer([ping["longitude"], ping["latitude"]], np.ones(len(own)))
        found = GEOD.fwd(*start, ping["heading"] + np.angle(level_m, deg=True), np.abs(level_m))[:2]
        assert truth.off_m(np.column_stack(found), truth.degrees[own]) < 0.015
        assert ping["depth"] == pytest.approx(truth.depth_m[own], abs=0.0006)
        assert ping["vertical_error"] == pytest.approx(1.96 * truth.rows["sigma_down_m"][own], abs=0.0006)
        tilt_rad, below_m = np.radians(ping["beam_angle"]), truth.rows["down_m"][own] - truth.pings["down_m"][number]
        aimed_m = below_m * np.tan(tilt_rad) * 1j * np.exp(-1j * np.radians(round_deg[number]))
        assert (tilt_rad.min() > 0, np.abs(aimed_m - level_m).max() < 0.02) == (True, True)


def test_xtf_by_the_offsets_of_its_specification(exported):
    """There is no second reader to be had, so this one is written out here."""
    path, truth = exported("xtf")
    data, at, packets = path.read_bytes(), 1024, {0: [], 17: []}
    assert (data[0], struct.unpack_from("<3H", data, 164), data[256:640:128]) == (123, (3, 2, 1), b"\1\2\3")
    while at < len(data):
        magic, kind, size = struct.unpack_from("<HB7xI", data, at)
        assert magic == 0xFACE
        packets[kind].append(data[at : (at := at + size)])
    assert [len(each) for each in packets.values()] == [12, 12]
    sonar, bathymetry, row = packets[0][5], packets[17][5], truth.pings[5]
    assert struct.unpack_from("<H6BH4xIf", sonar, 14) == (2025, 6, 15, 15, 6, 40, 50, 166, 5, 750)
    assert (
        truth.off_m([struct.unpack_from("<2d", sonar, 160)[::-1]], truth.longitude_latitude(truth.pings[5:6])) < 0.001
    )
    assert struct.unpack_from("<2f4x3f", sonar, 192) == pytest.approx(
        (20, 5, row["pitch_deg"], row["roll_deg"], row["heading_deg"]), abs=0.2
    )
    (range_m,), (count,) = struct.unpack_from("<f", sonar, 260), struct.unpack_from("<I", sonar, 298)
    port, starboard = (np.frombuffer(sonar, "<u2", count, start) for start in (320, 384 + 2 * count))
    assert (count - port.argmax()) / count * range_m == pytest.approx(np.hypot(19.75, 5), abs=0.4)
    assert 1000 < np.median(starboard[count // 2 :]) < 3000 > 4 * np.median(starboard[: count // 8])
    beams, own = np.array(list(struct.iter_unpack("<2dfdhB", bathymetry[256:]))), truth.rows["ping"] == 5
    expected = np.column_stack(
        [truth.rows["north_m"] - row["north_m"], truth.rows["east_m"] - row["east_m"], truth.depth_m]
    )[own]
    assert np.abs(np.sort(beams[:, :3], axis=0) - np.sort(expected, axis=0)).max() < 1e-4
    assert {len(each) for each in pyxtf.xtf_read(str(path))[1].values()} == {12}
