"""The command, the report, and folders that are not as they should be."""

import base64
import io
import os
import re
import resource
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pyproj
import pytest
import rasterio
from PIL import Image

from rtsas.cli.console import ConsoleReporter
from rtsas.cli.main import run_command
from rtsas.cli.parser import build_parser
from rtsas.errors import InputError
from rtsas.export.job import ExportJob, ExportOptions
from rtsas.formats import stored
from rtsas.formats.exports import FORMATS
from rtsas.formats.stored import Stored, read_table
from support import TIMEOUT_S, in_process, rtsas


def export(folder, *arguments):
    run_command(build_parser().parse_args(["export", str(folder), *map(str, arguments)]), ConsoleReporter())


def shift(folder, north_m, east_m):
    for name in ("navigation.csv", "soundings.csv"):
        rows = read_table(folder / name)
        rows["north_m"] += north_m
        rows["east_m"] += east_m
        np.savetxt(folder / name, rows, "%s", ",", header=",".join(rows.dtype.names), comments="")


def test_process_writes_the_grid_and_the_report_and_later_exports_keep_its_tide(survey, tmp_path):
    (tmp_path / "cast.csv").write_text("depth,speed\n0,1520\n40,1480\n")
    plain, out = tmp_path / "plain", tmp_path / "out"
    assert in_process("process", survey, "--out", plain, "--no-export")[0] == 0
    done = rtsas("process", survey, "--out", out, "--tide", "-1.5", "--sound-speed", tmp_path / "cast.csv", "--cell", 2)
    assert (done.returncode, "kept 2 depths" in done.stderr, (plain / "report.html").exists()) == (0, True, False)
    straight, bent = (read_table(folder / "soundings.csv") for folder in (plain, out))
    ground_m2 = (750 * straight["travel_s"]) ** 2 - (straight["down_m"] - 20) ** 2
    # A gradient g moves a ray's end by g (height² - ground²) / 2c.
    assert (
        np.abs(bent["down_m"] - straight["down_m"] - (ground_m2 - (straight["down_m"] - 20) ** 2) / 3000).max() < 0.004
    )
    with rasterio.open(out / "depth.tif") as grid:
        assert (grid.res, np.nanmean(grid.read(1))) == ((2, 2), pytest.approx(bent["down_m"].mean() + 1.5, abs=0.1))
    assert "cast.csv: kept 2 depths" in (out / "report.html").read_text()
    assert rtsas("export", out, "--format", "XYZ", "--format", "gsf").stdout.count("below chart datum") == 2
    assert np.abs(np.loadtxt(out / "soundings.xyz")[:, 2] - bent["down_m"] - 1.5).max() < 0.0006
    # Exports of earlier results would be out of date.
    assert in_process("process", survey, "--out", out, "--overwrite", "--no-export")[0] == 0
    assert sorted(path.name for path in out.iterdir()) == sorted(path.name for path in plain.iterdir())


@pytest.mark.parametrize("flags", [("--crs", "99999"), ("--tide", "absent.csv"), ("--sound-speed", "absent.svp")])
def test_process_refuses_a_bad_flag_before_it_starts(survey, tmp_path, flags):
    status, said = in_process("process", survey, "--out", tmp_path / "out", *flags)
    assert (status, flags[1] in said, (tmp_path / "out").exists()) == (2, True, False)


def test_the_core_alone_writes_the_report_and_names_the_extra(survey, tmp_path):
    def core(*arguments):
        hidden = "import sys; sys.modules.update(dict.fromkeys('rasterio pyproj laspy pyxtf GSFU gsw'.split()))"
        code = f"{hidden}; from rtsas.cli.main import main; sys.exit(main())"
        return subprocess.run(
            [sys.executable, "-P", "-c", code, *map(str, arguments)],
            capture_output=True,
            text=True,
            timeout=TIMEOUT_S,
            check=False,
        )

    done = core("process", survey, "--out", tmp_path)
    assert (done.returncode, "[export]" in done.stdout, (tmp_path / "report.html").exists()) == (0, True, True)
    refused = core("export", tmp_path, "--format", "las")
    assert (refused.returncode, refused.stderr.count("\n"), "needs laspy" in refused.stderr) == (2, 1, True)


def test_an_export_replaces_a_different_file_only_when_asked(folder):
    export(folder, "--format", "geotiff")
    first = (folder / "depth.tif").read_bytes()
    export(folder, "--format", "geotiff")
    with pytest.raises(InputError, match=r"depth\.tif: already exists"):
        export(folder, "--format", "geotiff", "--surface", "shoalest")
    assert (folder / "depth.tif").read_bytes() == first
    export(folder, "--format", "geotiff", "--surface", "shoalest", "--overwrite")
    assert ((folder / "depth.tif").read_bytes() != first, list(folder.glob(".*"))) == (True, [])


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("geotiff --crs UTM32", "must be an EPSG code"),
        ("geotiff --crs 5703", "is a Vertical CRS"),
        ("geotiff --crs 4978", "is a Geocentric CRS"),
        ("geotiff --cell 0.0001", "use a larger --cell"),
        ("bag --cell 0.001", "use a larger --cell"),
        ("las --cell 2", "--cell and --surface are for"),
        ("las --origin 44 9", "takes no --origin"),
        ("xyz --out {}/a.prj", "no format is written as .prj"),
        ("las --tide 500", "within 100 m"),
        ("xyz --overwrite --out {}/soundings.csv", "is one of the results themselves"),
    ],
)
def test_bad_flags_are_refused_and_leave_nothing(folder, flags, complaint):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match=complaint):
        export(folder, "--format", *flags.format(folder).split())
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("summary.json", lambda text: text[:50], "is not a summary"),
        ("summary.json", lambda text: text.replace(b'"version": 1', b'"version": 2'), "is of version 2"),
        ("soundings.csv", lambda text: text.replace(b",", b";"), "line 1 names no column ping"),
        ("soundings.csv", lambda text: text + b"11,port,1,2,nan,1,1,1,1,2\n", r"line \d+ has a value"),
        ("soundings.csv", lambda text: text + b"3,port,1,2,3,1,1,1,1,2\n", r"line \d+ is out of order"),
        ("navigation.csv", lambda text: text[: text.index(b"\n")], "has no rows"),
        ("sidescan.msgpack", lambda text: text[:40] + b"\xc1" * 40 + text[80:], "is damaged"),
    ],
)
def test_damaged_results_are_refused_by_name(folder, name, change, complaint):
    (folder / name).write_bytes(change((folder / name).read_bytes()))
    with pytest.raises(InputError, match=f"{name}: {complaint}"):
        export(folder, "--format", "xtf")


def test_soundings_may_be_cleaned_in_a_spreadsheet(folder):
    title, *lines = (folder / "soundings.csv").read_text().splitlines()
    kept = [line for line in lines if not line.startswith(("0,", "5,"))]
    (folder / "soundings.csv").write_bytes("\r\n".join([title.upper(), *kept, ",,,"]).encode("utf-8-sig"))
    export(folder, *[word for name in FORMATS for word in ("--format", name)])
    assert len(np.loadtxt(folder / "soundings.xyz")) == len(kept)


def test_batches_give_every_sounding_to_its_own_ping(folder, monkeypatch):
    monkeypatch.setattr(stored, "_PINGS_AT_ONCE", 5)
    monkeypatch.setattr(stored, "_LINES_AT_ONCE", 37)
    batches = list(Stored(folder).batches())
    assert [len(batch.pings) for batch in batches] == [5, 5, 2]
    owners = np.concatenate([batch.pings["ping"][batch.at] for batch in batches])
    assert owners.tolist() == read_table(folder / "soundings.csv")["ping"].tolist()


def test_a_survey_in_metres_is_placed_by_an_origin_or_a_crs_or_not_at_all(folder, summarise):
    def xy(*flags):
        export(folder, "--format", "xyz", "--overwrite", *flags)
        return np.loadtxt(folder / "soundings.xyz")[:, :2]

    located, rows = xy(), read_table(folder / "soundings.csv")
    origin = Stored(folder).summary["origin_latitude_deg"], Stored(folder).summary["origin_longitude_deg"]
    summarise(origin_latitude_deg=None, origin_longitude_deg=None)
    assert np.abs(xy() - np.column_stack([rows["east_m"], rows["north_m"]])).max() < 0.0006
    assert np.abs(xy("--origin", *origin) - located).max() == 0
    export(folder, "--format", "geotiff", "--format", "las", "--format", "xtf")
    for flags in (["gsf"], ["bag"], ["geojson"], ["xyz", "--crs", "32632"]):
        with pytest.raises(InputError, match="--origin LAT LON"):
            export(folder, "--format", *flags)
    # Headings are true, so the swath is turned on to the grid's north.
    shift(folder, *pyproj.Transformer.from_crs(4326, 32632).transform(*origin)[::-1])
    assert np.abs(xy("--crs", "32632") - located).max() < 0.002


def test_far_from_the_origin_a_swath_still_lies_square_to_its_heading(folder, summarise):
    summarise(origin_latitude_deg=70, origin_longitude_deg=20)
    shift(folder, 30e3, 80e3)
    job = ExportJob(Stored(folder), ExportOptions())
    (batch,) = job.batches()
    vehicle_deg, found_deg = job.degrees(stored.north_east_m(batch.pings))[batch.at], job.soundings_deg(batch)
    bearing_deg, _, range_m = pyproj.Geod(ellps="WGS84").inv(*vehicle_deg.T[::-1], *found_deg.T[::-1])
    assert np.abs(range_m * np.exp(1j * np.radians(bearing_deg)) - batch.offset_m @ [1, 1j]).max() < 0.001


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if source := dict(attributes).get("src"):
            self.images.append(Image.open(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))))

    def handle_data(self, data):
        self.text += data + "\n"


def test_the_report_gives_the_surveys_figures_and_warnings_and_keeps_names_as_text(folder, summarise):
    name = "<script>alert(1)</script>&.h5"
    summarise(survey=name, complete=False, dropped={"ingest": {"<b>late</b>": 3}})
    export(folder, "--format", "report")
    page, rows = Page(folder / "report.html"), read_table(folder / "soundings.csv")
    assert not page.tags & {"script", "b", "link"}
    for words in (
        name,
        f"{rows['down_m'].min():.2f} to {rows['down_m'].max():.2f} m",
        "exclusive 100.0%",
        "3 pings dropped by ingest: <b>late</b>",
        "stopped before the end",
        "No tide",
        "100% of the soundings lie below the end",
        "differs by -5.9 m/s",
    ):
        assert words in page.text
    assert 80 < int(re.search(r"(\d+) m²", page.text)[1]) < 200
    for image in page.images:
        swath = np.asarray(image)[70:-80]
        assert len(np.unique(swath.reshape(-1, 3), axis=0)) > 50
    assert len(page.images) == 2


@pytest.mark.parametrize("name", ["geotiff", "bag", "las"])
def test_a_full_disk_leaves_the_earlier_file(folder, name):
    flags, path = ("--format", name, *("--cell", 0.05) * (name != "las")), folder / FORMATS[name].file
    export(folder, *flags)
    whole = path.read_bytes()

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) * 9 // 10,) * 2)

    failed = rtsas("export", folder, *flags, "--overwrite", preexec_fn=fill)
    assert (failed.returncode, "cannot be written" in failed.stderr, "Traceback" in failed.stderr) == (1, True, False)
    assert path.read_bytes() == whole


def test_odd_places_to_write(folder, tmp_path):
    export(folder, "--format", "xyz", "--out", f"{tmp_path}/new/")
    export(folder, "--format", "geotiff", "--out", legacy := tmp_path / os.fsdecode(b"r\xe9s") / "a.tif")
    assert ((tmp_path / "new" / "soundings.prj").exists(), legacy.read_bytes()[:2]) == (True, b"II")


def test_soundings_without_navigation_are_owned_up_to(folder, capsys):
    (folder / "navigation.csv").write_text("".join((folder / "navigation.csv").read_text().splitlines(True)[:-2]))
    export(folder, "--format", "xyz")
    assert f"left out {(read_table(folder / 'soundings.csv')['ping'] > 9).sum()} soundings" in capsys.readouterr().err
