"""Resuming, refusing and merging, with the jobs run in this process."""

import json
import os
import shutil
import sys
import tracemalloc
from unittest.mock import patch

import h5py
import numpy as np
import pytest
import rasterio

from campaigns import RELEASED_COMMANDS, Inline, contents, enter_released, inline, manifest, moved
from rtsas.campaign.ledger import WORK, open_ledger
from rtsas.campaign.record import RECORD
from rtsas.chain import Chain
from rtsas.config import Config, UnwrapConfig
from rtsas.export.geotiff import write_merged
from rtsas.export.job import ExportJob, ExportOptions
from rtsas.formats.recording import RecordingFile
from rtsas.formats.stored import Stored
from support import damage_ping, in_process, scenario, simulated


@pytest.fixture(scope="module")
def short(survey, tmp_path_factory):
    """Four pings, since most of these tests are about files."""
    with h5py.File(path := shutil.copy(survey, tmp_path_factory.mktemp("short")), "r+") as file:
        for name in ("pings/number", "pings/time_s", "heads/port/samples", "heads/starboard/samples"):
            file[name].resize(4, axis=0)
    return path


@pytest.fixture(scope="module")
def first_run(short, tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    lines = moved(short, folder / "a.h5"), moved(short, folder / "b.h5", 0.001, 0.002)
    assert inline("process", *lines, "--out", folder / "out") == (0, "", ["a.h5", "b.h5"])
    return folder


@pytest.fixture
def here(first_run, tmp_path, monkeypatch):
    """The working folder holds a.h5, b.h5 and their finished campaign, all of which have been moved there."""
    monkeypatch.chdir(shutil.copytree(first_run, tmp_path / "here"))
    path = tmp_path / "here" / "out" / "campaign.json"
    path.write_text(path.read_text().replace(str(first_run), "/gone"))
    return tmp_path / "here"


def again(*more, **how):
    return inline("process", "a.h5", "b.h5", *more, "--out", "out", **how)


def cells(path):
    """Depth, sigma and count, by the coordinates of each cell that has them."""
    with rasterio.open(path) as raster:
        values = raster.read()
        places = np.argwhere(values[2] > 0)
        return {tuple(np.round(raster.xy(*at), 8)): tuple(values[:, *at]) for at in places}


def without_coordinates(path, local=True):
    with h5py.File(path, "r+") as file:
        del file["position/latitude_deg"], file["position/longitude_deg"]
        if local:
            seconds = file["position/time_s"][:] - file["pings/time_s"][0]
            file["position/north_m"], file["position/east_m"] = 100 + 0.75 * seconds, 1.3 * seconds
        else:
            del file["position"]
    return path


def test_each_line_equals_the_serial_run_and_lies_in_the_grid_where_its_own_grid_does(here):
    assert in_process("process", "b.h5", "--out", "serial") == (0, "")
    assert contents(here / "out" / "b") == contents(here / "serial")
    a, b = cells("out/a/depth.tif"), cells("serial/depth.tif")
    assert (len(a) > 30, a.keys() & b.keys()) == (True, set())
    merged = cells("out/depth.tif")
    assert merged.keys() == (a | b).keys()
    assert np.array([merged[at] for at in a | b]) == pytest.approx(np.array(list((a | b).values())))
    assert in_process("export", "out/a", "--format", "xyz") == (0, "")
    assert "holds a campaign" in in_process("export", "out", "--format", "xyz")[1]


def test_a_rerun_does_nothing_but_take_in_edited_soundings(here):
    before = cells("out/depth.tif")
    assert again() == (0, "", [])
    written_ns = (here / "out/depth.tif").stat().st_mtime_ns
    assert (again(), (here / "out/depth.tif").stat().st_mtime_ns) == ((0, "", []), written_ns)
    rows = (here / "out/a/soundings.csv").read_text().splitlines(keepends=True)
    (here / "out/a/soundings.csv").write_text("".join(rows[:-10]))
    assert again() == (0, "", [])
    assert sum(each[2] for each in before.values()) - sum(each[2] for each in cells("out/depth.tif").values()) == 10


@pytest.mark.parametrize("change", ["input", "record", "cut", "removed"])
def test_a_line_that_changed_or_is_not_whole_is_done_again(here, change):
    assert again() == (0, "", [])
    match change:
        case "input":
            os.utime("b.h5")
        case "record":
            (here / "out/b" / RECORD).write_text('{"format": "rtsas-line", "vers')
        case "cut":
            os.truncate("out/b/navigation.csv", 100)
        case "removed":
            (here / "out/b/sidescan.msgpack").unlink()
    assert again(fate=lambda order, run: (2, "stopped here"))[::2] == (3, ["b.h5"])


@pytest.mark.parametrize("change", ["setting", "cast", "version", "overwrite"])
def test_every_line_is_done_again_when_what_it_depends_on_changes(here, change, monkeypatch):
    (here / "rtsas.toml").write_text("bathymetry.min_coherence = 0.7")
    (here / "cast.csv").write_text("depth_m,speed_m_s\n0,1500\n10,1501\n40,1502\n")
    if change == "version":
        monkeypatch.setattr("rtsas.campaign.ledger.__version__", "9.9")
    flags = {"setting": ("--config", "rtsas.toml"), "cast": ("--sound-speed", "cast.csv"), "overwrite": ["--overwrite"]}
    before, orders = contents(here / "out/a"), []

    def fate(order, run):
        orders.append(json.loads(order.read_text()))
        return 2, "stopped here"

    assert again(*flags.get(change, ()), fate=fate)[::2] == (2, ["a.h5", "b.h5"])
    assert [order["ticket"]["earlier"] for order in orders] == [None, None]
    assert contents(here / "out/a") == before


def test_another_tide_only_exports_again_and_spares_the_users_files(here, monkeypatch):
    before = cells("out/depth.tif")
    for name in ("notes.txt", "image.png", "soundings.las"):
        (here / "out/a" / name).write_text("mine")
    monkeypatch.setattr("rtsas.products.process.run", None)
    assert again("--tide", 2) == (0, "", ["a.h5", "b.h5"])
    after = cells("out/depth.tif")
    assert [before[at][0] - after[at][0] for at in before] == pytest.approx([2] * len(before), abs=1e-4)
    assert [(here / "out/a" / name).exists() for name in ("notes.txt", "image.png", "soundings.las")] == [1, 1, 1]


def test_bad_files_are_named_and_the_rest_are_merged(here):
    (here / "text.h5").write_text("ping,time\n")
    (here / "cut.h5").write_bytes((here / "a.h5").read_bytes()[:100_000])
    damage_ping(moved("a.h5", here / "damaged.h5"), 1)
    with h5py.File(moved("a.h5", here / "lost.h5"), "r+") as file:
        file["attitude/roll_deg"][:] = np.nan
    causes = {
        "absent": "No such file",
        "text": "not an HDF5",
        "cut": "cut off",
        "damaged": "index 1",
        "lost": "no ping",
    }
    before = cells("out/depth.tif")
    (here / "out/depth.tif").unlink()
    status, said, _ = again(*(f"{name}.h5" for name in causes), "a.h5")
    assert (status, said.count("\n"), "a.h5: is given twice" in said) == (3, 7, True)
    for name, cause in causes.items():
        line = manifest(here / "out")[name]
        assert (f"{name}.h5: " in line["cause"], cause in line["cause"], line["cause"] in said) == (True, True, True)
        assert not line["merged"]
        assert not (here / "out" / name).exists()
    assert cells("out/depth.tif") == before


def test_a_file_of_a_name_that_is_taken_leaves_the_first_alone_and_overlaps_are_pooled(here):
    assert again()[0] == 0
    alone = cells("out/a/depth.tif")
    with h5py.File(moved("a.h5", here / "tuesday" / "a.h5"), "r+") as file:
        file["depth/depth_m"][:] += 1
    status, said, started = again("tuesday/a.h5")
    assert (status, "is the line tuesday-a" in said, started) == (0, True, ["a.h5"])
    assert cells("out/a/depth.tif") == alone
    merged = cells("out/depth.tif")
    change = np.median([np.subtract(merged[at], alone[at]) / [1, 1, alone[at][2]] for at in alone], axis=0)
    assert change == pytest.approx([0.5, 0.45, 1], abs=0.06)
    assert "merged only when they are named: tuesday-a" in again()[1]
    assert {name: line["merged"] for name, line in manifest(here / "out").items()} == {"a": 1, "b": 1, "tuesday-a": 0}


def test_a_job_that_was_given_up_but_lives_changes_nothing(here):
    shutil.rmtree("out/b")
    orders = []

    def fate(order, run):
        orders.append(order)
        if len(orders) == 1:  # it is about to hand in its results when its worker is lost
            run()
            (staged,) = (here / "out" / WORK).glob("line-*")
            staged.rename(order.parent / "results")
            orders.append(staged)
            return -9, ""
        with pytest.raises(FileNotFoundError):
            (orders[0].parent / "results").rename(orders[1])
        return run()

    status, said, started = again(fate=fate)
    assert (status, "signal 9" in said, started) == (0, True, ["b.h5", "b.h5"])
    assert [path.name for path in (here / "out" / WORK).iterdir()] == ["lock"]


def test_a_line_that_was_finished_as_the_run_was_stopped_is_kept(here):
    before = contents(here / "out/b")
    shutil.rmtree("out/b")

    def fate(order, run):
        run()
        raise KeyboardInterrupt

    assert (again(fate=fate)[0], (here / "out/b").exists()) == (130, False)
    assert (again(), contents(here / "out/b")) == ((0, "", []), before)


@pytest.mark.long
def test_a_line_that_was_half_moved_into_its_place_is_not_taken_for_finished(here):
    before = contents(here / "out/b")
    (here / "out/b/aiding.csv").unlink()

    def move(source, target):
        if source.name == "soundings.csv":
            target.write_text("ping,")
            raise OSError(28, "No space left on device", str(target))
        source.rename(target)

    with patch("shutil.move", move):
        assert again()[0] == 1
    (staged,) = (here / "out" / WORK).glob("line-*")
    for path in staged.iterdir():
        if path.name not in (RECORD, "soundings.csv"):
            path.rename(here / "out/b" / path.name)
    assert (again(), contents(here / "out/b")) == ((0, "", ["b.h5"]), before)


@pytest.mark.parametrize(("lines", "status", "cause"), [("b", 3, "no other is left"), ("ab", 1, "no worker came")])
def test_a_cluster_that_loses_its_last_worker_is_not_waited_for_long(here, monkeypatch, lines, status, cause):
    for name in lines:
        shutil.rmtree(here / "out" / name)
    monkeypatch.setattr("rtsas.campaign.dispatch._NO_WORKER_S", 0)
    monkeypatch.setattr("rtsas.campaign.dispatch._REFRESH_S", -1)
    monkeypatch.setattr(Inline, "refresh", lambda crew: crew.slots.clear())
    found, said, _ = again(fate=lambda order, run: (-9, ""))
    assert (found, cause in said) == (status, True)


def test_a_file_that_changes_under_its_job_is_not_taken_for_finished(here, monkeypatch):
    shutil.rmtree("out/b")
    monkeypatch.setattr("rtsas.products.process.add_exports", lambda *_: os.utime("b.h5"))
    status, said, _ = again()
    assert (status, "b.h5: has changed since" in said) == (3, True)


@pytest.mark.parametrize(
    ("mine", "complaint", "overwritten"),
    [
        ("depth.tif", "already exists", True),
        ("c/navigation.csv", "already holds navigation.csv", True),
        ("campaign.json", "not one that rtsas wrote", False),
        ("summary.json", "holds the results of one survey", False),
    ],
)
def test_what_the_campaign_did_not_write_is_refused(here, mine, complaint, overwritten):
    (path := here / "out" / mine).parent.mkdir(exist_ok=True)
    path.write_text("mine")
    status, said, started = again(moved("a.h5", here / "c.h5"))
    assert (status, complaint in said, started, path.read_text()) == (2, True, [], "mine")
    assert bool(again("c.h5", "--overwrite", fate=lambda order, run: (2, "stopped here"))[2]) == overwritten
    assert path.read_text() == "mine"


def test_a_second_run_and_a_later_format_are_refused(here):
    with open_ledger(here / "out", "process") as ledger:
        assert again() == (2, "rtsas: out: another run is at work on this campaign\n", [])
        assert ledger.scratch.exists()
    path = here / "out/campaign.json"
    path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    assert "is of version 2, and this rtsas reads 1" in again()[1]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (("--crs", "nowhere"), "must be an EPSG code"),
        (("--tide", "absent.csv"), "absent.csv: cannot be read"),
        (("--sound-speed", "a.h5"), "a.h5: is not a text file"),
        (("--cast", 2), "--cast needs --sound-speed"),
    ],
)
def test_a_fault_of_every_line_stops_the_campaign_before_it_starts(here, flags, complaint):
    status, said, started = again(*flags)
    assert (status, complaint in said, said.count("\n"), started) == (2, True, 1, [])


def test_a_patch_takes_one_survey_and_a_campaign_names_its_extra(here, monkeypatch):
    status, said = in_process("image", "a.h5", "b.h5", "--centre", 0, 0, "--size", 1, 1, "--out", "patch.h5")
    assert (status, "give one survey" in said) == (2, True)
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, said = in_process("process", "a.h5", "b.h5", "--out", "other")
    assert (status, "pip install '.[campaign]'" in said, (here / "other").exists()) == (2, True, False)


@pytest.mark.long
def test_lines_that_share_no_frame_are_left_out_and_said_to_be(here):
    without_coordinates(moved("a.h5", here / "local.h5"))
    without_coordinates(moved("a.h5", here / "local-too.h5"))
    without_coordinates(moved("a.h5", here / "nowhere.h5"), local=False)
    with h5py.File(moved("a.h5", here / "shallow.h5"), "r+") as file:
        del file["depth"]
    before = cells("out/depth.tif")
    assert again("local.h5", "nowhere.h5", "shallow.h5", moved("a.h5", here / "far.h5", -44, -9.5))[0] == 3
    lines = manifest(here / "out")
    causes = {"local": "no latitude", "nowhere": "no position", "shallow": "no depth sensor", "far": "km from most"}
    for name, cause in causes.items():
        assert (cause in lines[name]["cause"], (here / "out" / name / "summary.json").exists()) == (True, True)
    assert cells("out/depth.tif") == before
    status, said, _ = inline("process", "local.h5", "local-too.h5", "--out", "out")
    assert (status, "taken for one frame" in said) == (0, True)
    assert cells("out/depth.tif").keys() == cells("out/local/depth.tif").keys()


@pytest.mark.long
@pytest.mark.parametrize("flags", [(), ("--crs", "4326")])
def test_lines_on_both_sides_of_the_date_line_lie_side_by_side(short, tmp_path, flags):
    lines = [moved(short, tmp_path / f"{n}.h5", 0, 170.5 + east_deg) for n, east_deg in enumerate((-0.001, 0.001))]
    assert inline("process", *lines, *flags, "--out", tmp_path / "out")[0] == 0
    with rasterio.open(tmp_path / "out/depth.tif") as raster:
        assert 160 < raster.width < 220


@pytest.mark.long
def test_a_folder_of_recordings_is_a_line_with_its_own_settings(here):
    (here / "dive").mkdir()
    file = RecordingFile(here / "dive" / "000001.mcap", Config(unwrap=UnwrapConfig(pings=5)).processing)
    for topic, ping in Chain(Config(), "ingest").run(simulated(scenario())[1]):
        if topic == "pings":
            file.add(ping, ping.context.time_s)
    file.close()
    assert again("dive") == (0, "", ["dive"])
    assert in_process("process", "dive", "--out", "serial") == (0, "")
    assert contents(here / "out/dive") == contents(here / "serial")


@pytest.mark.long
def test_the_merge_holds_no_soundings_in_memory(here):
    header, *rows = (here / "out/a/soundings.csv").read_text().splitlines(keepends=True)
    (here / "out/a/soundings.csv").write_text(header + "".join(row * 20 for row in rows))
    line, peaks = ExportJob(Stored(here / "out/a"), ExportOptions()), []
    for count in (1, 2, 40):
        tracemalloc.start()
        write_merged([line] * count, 1.0, here / "merged.tif")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert sum(each[2] for each in cells("merged.tif").values()) == 40 * 20 * len(rows)
    assert peaks[2] - peaks[1] < 2 * 40 * 20 * len(rows)  # bytes; a sounding takes 14 even on disk


def test_another_spelling_of_a_path_is_the_same_line(here):
    assert again()[0] == 0
    (here / "link").symlink_to(here)
    assert inline("process", "out/../a.h5", "link/b.h5", "--out", "out") == (0, "", [])


def test_a_users_exports_outlive_another_cell_but_not_new_results(here):
    assert in_process("export", "out/a", "--format", "geojson")[0] == again("--no-export")[0] == 0
    assert [(here / "out" / "a" / name).exists() for name in ("track.geojson", "depth.tif")] == [True, False]
    assert again("--overwrite")[0] == 0
    assert not (here / "out" / "a" / "track.geojson").exists()


@pytest.mark.parametrize("campaign", RELEASED_COMMANDS)
def test_a_line_that_release_1_0_finished_keeps_its_key_and_is_not_done_again(campaign, tmp_path, monkeypatch):
    enter_released("1.0", tmp_path, monkeypatch)
    monkeypatch.setattr("rtsas.campaign.ledger.__version__", "1.0.0")  # a new version does every line again
    before = contents(tmp_path / campaign / "survey")
    status, _, started = inline(*RELEASED_COMMANDS[campaign].split())
    assert (status, started) == (0, [])
    assert contents(tmp_path / campaign / "survey") == before
