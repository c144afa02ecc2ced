"""`rtsas image`, and the files that it writes."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod, Transformer

from points import coherence
from rtsas.export.canvas import Canvas
from rtsas.sim.course import Course
from rtsas.sim.files import write_survey
from rtsas.sim.receiver import Losses
from rtsas.sim.scenario import Simulation, Target
from rtsas.sim.sensors import SensorErrors
from support import SMALL, in_process, rtsas, scenario


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    """A survey whose DVL is poor and whose echoes fade with range, and its target."""
    scene = scenario(40, SMALL, targets=(Target(3, 20, 0.3),), errors=SensorErrors(dvl_sigma_m_s=0.01), engine="fast")
    simulation = Simulation(replace(scene, losses=Losses(70), course=Course(heading_deg=30)))
    write_survey(path := tmp_path_factory.mktemp("line") / "line.h5", simulation.messages())
    return path, simulation.targets_m[0]


def patch(path):
    with h5py.File(path) as file:
        return {name: data[:] for name, data in file.items()} | dict(file.attrs)


def peak_m(found):
    north, east = np.unravel_index(np.abs(found["image"][0]).argmax(), found["down_m"].shape)
    return np.array([found["north_m"][north], found["east_m"][east], found["down_m"][north, east]])


@pytest.mark.long
@pytest.mark.accuracy
def test_a_patch_is_sharp_on_micronavigation_and_autofocus_mends_the_vehicles_path(line, tmp_path):
    (survey, target_m), out = line, tmp_path / "patch.h5"
    flags = "image", survey, "--centre", *target_m[:2], "--size", 0.8, 0.6, "--pixel", 0.004, "--out", out
    done = rtsas(*flags)
    assert (done.returncode, done.stderr) == (0, "")
    found = patch(out)
    assert (found["image"].shape, found["format"], found["version"]) == ((2, 200, 150), "rtsas-patch", 1)
    assert (np.abs(peak_m(found) - target_m) < [0.01, 0.01, 0.03]).all()

    def again(*more):
        assert in_process(*flags, "--overwrite", *more)[0] == 0
        return patch(out)

    assert coherence(again("--method", "factorised")["image"], found["image"]).real > 0.99
    vehicle = "--navigation", "vehicle", "--down", target_m[2]
    blurred, mended = again(*vehicle), again(*vehicle, "--autofocus")
    assert np.unique(blurred["down_m"]) == target_m[2]
    levels = [np.abs(each["image"]).max() / np.abs(found["image"]).max() for each in (blurred, mended)]
    assert levels[0] < 0.7 < 0.95 < levels[1]


def test_one_element_with_real_samples_in_air(tmp_path):
    time_s, point_m = np.arange(120) * 0.1, np.array([0.3, 0.9, 0.4])
    north_m, sample_s = 0.05 * time_s, np.arange(2400) / 250e3

    def pulse(since_s):
        return np.cos(2 * np.pi * (30e3 + 10e6 * since_s) * since_s) * ((since_s >= 0) & (since_s < 1e-3))

    # The pulse is heard 1 cm ahead of where it is sent, by a receiver that has moved on.
    sent_m = np.outer(north_m + 0.05 * 0.5e-3, [1, 0, 0])
    travel_s = sum(np.linalg.norm(point_m - sent_m - [ahead, 0, 0], axis=1) for ahead in (0, 0.01 + 0.0003)) / 343
    with h5py.File(survey := tmp_path / "air.h5", "w") as file:
        file.attrs.update(format="rtsas-survey", version=1, sound_speed_m_s=343)
        file.update({"pings/number": np.arange(120), "pings/time_s": time_s + 1e9})
        head = file.create_group("heads/rail")
        head.attrs.update(carrier_hz=40e3, bandwidth_hz=20e3, sample_rate_hz=250e3, first_sample_s=0)
        head.attrs.update(tx_length_m=0.02, rx_length_m=0.02)
        head.update(samples=pulse(sample_s - travel_s[:, None])[:, None, None], replica=pulse(sample_s[:250]))
        head.update(tx_position_m=[0, 0, 0], rx_position_m=[[[0.01, 0, 0]]], boresight=[0, 0.9, 0.4])
        zeros = np.zeros(120)
        file.create_group("attitude").update(time_s=time_s + 1e9, roll_deg=zeros, pitch_deg=zeros, heading_deg=zeros)
        file.create_group("position").update(time_s=time_s + 1e9, north_m=north_m, east_m=zeros)
    flags = "--centre", 0.3, 0.9, "--size", 0.101, 0.101, "--pixel", 0.001, "--navigation", "vehicle", "--down", 0.4
    assert in_process("image", survey, *flags, "--out", tmp_path / "air patch.h5")[0] == 0
    found = patch(tmp_path / "air patch.h5")
    power = np.abs(found["image"][0]) ** 2
    assert np.abs(peak_m(found) - point_m).max() < 0.0011
    assert np.angle(found["image"][0, 50, 50]) == pytest.approx(0, abs=0.15)
    assert np.sum(power[:, 50] > power.max() / 2) == pytest.approx(0.886 * 10, abs=1.5)


def test_the_mosaic_puts_the_target_in_its_place_on_earth_on_an_even_seafloor(line, tmp_path, gdal):
    survey, target_m = line
    out = tmp_path / "mosaic.tif"
    assert in_process("image", survey, "--out", out, "--pixel", 0.025)[0] == 0
    azimuth_deg, distance_m = np.degrees(np.arctan2(target_m[1], target_m[0])), np.hypot(*target_m[:2])
    to_utm = Transformer.from_crs(4326, 32632, always_xy=True)
    true_xy, start_xy = (
        to_utm.transform(*Geod(ellps="WGS84").fwd(9.5, 44, azimuth_deg, distance_m)[:2]),
        to_utm.transform(9.5, 44),
    )
    with rasterio.open(out) as file:
        level_db = file.read(1, masked=True)
        assert np.abs(np.subtract(file.xy(*np.unravel_index(level_db.argmax(), level_db.shape)), true_xy)).max() < 0.04
        x, y = file.transform @ tuple(np.nonzero(~level_db.mask)[::-1])
    abeam_m, power = (
        (x - start_xy[0]) * 0.866 - (y - start_xy[1]) / 2,
        10 ** (np.minimum(level_db.compressed(), 25) / 10),
    )
    bands_db = [10 * np.log10(power[np.abs(abeam_m - at) < 2].mean()) for at in (-27, -20, -13, -6, 6, 13, 20, 27)]
    assert np.abs(bands_db).max() < 2
    assert len(power) * 0.025**2 == pytest.approx(2 * 6 * 27, rel=0.2)
    info = json.loads(gdal("gdalinfo", "-json", out))
    assert (info["stac"]["proj:epsg"], info["bands"][0]["unit"]) == (32632, "dB")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["mosaic.tif"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--centre 0 9 --out p.h5", "--centre needs --size"),
        ("--out p.h5", "a mosaic is a GeoTIFF"),
        ("--centre 0 9 --size 1 1 --out p.tif", "a patch is HDF5"),
        ("--centre 0 9 --size 900 900 --pixel 0.001 --out p.h5", "is over 16,777,216 pixels"),
        ("--centre 500 9 --size 1 1 --out p.h5", "no ping sees the patch at north 500"),
        ("--out p.tif --head aft", "has no head named aft; it has port, starboard"),
        ("--out p.tif --start 60", "lasts 1.1 s"),
        ("--out p.tif --pixel 0.00001", "must be from 0.000781 to 3.2"),
        ("--out mine.tif", "already exists"),
        ("--centre 0 9 --size 1 1 --out copy.h5 --overwrite", "is the input itself"),
    ],
)
def test_a_wrong_request_is_refused_and_leaves_nothing(copy, monkeypatch, flags, said):
    monkeypatch.chdir(copy.parent)
    copy.with_name("mine.tif").write_text("mine")
    before = {each: each.read_bytes() for each in copy.parent.iterdir()}
    status, complaint = in_process("image", copy, *flags.split())
    assert (status, said in complaint, complaint.count("\n")) == (2, True, 1), complaint
    assert {each: each.read_bytes() for each in copy.parent.iterdir()} == before


@given(st.lists(st.tuples(*[st.integers(-300, 300)] * 2, *[st.integers(1, 300)] * 2), min_size=1, max_size=4))
def test_a_canvas_gives_back_what_was_put_on_it(tmp_path_factory, pieces):
    expected, found = np.zeros((2, 1, 900, 900), np.float32)
    with Canvas(1, np.ones(2), tmp_path_factory.getbasetemp()) as canvas:
        for n, (x, y, width, height) in enumerate(pieces):
            values = np.arange(1, width * height + 1, dtype=np.float32).reshape(1, height, width) + n
            canvas.put(np.array([x, y]), values)
            expected[:, y + 300 :, x + 300 :][:, :height, :width] = values
        for (x, y), values in canvas.blocks():
            found[:, y + 300 :, x + 300 :][:, : values.shape[1], : values.shape[2]] += values
    assert np.array_equal(found, expected)


def test_a_patch_whose_corners_miss_the_swath_is_still_seen(survey, tmp_path):
    flags = "--centre", -8, 5.6, "--size", 20, 20, "--pixel", 0.5, "--out", tmp_path / "a.h5"
    assert in_process("image", survey, *flags)[0] == 0
    assert patch(tmp_path / "a.h5")["image"][:, 20, 20].all()
