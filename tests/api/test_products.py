"""`rtsas.pings`, `image`, `mosaic`, `fine_depth` and `align`, with the manual's examples."""

import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import rasterio

import rtsas
from repeats import again, line, written
from rtsas.arguments import flag, python_names
from support import ROOT, TIMEOUT_S, as_complex, in_process, manual_blocks, scenario, simulated

RELEASED = ROOT / "tests/released/1.0"


@pytest.fixture(scope="module")
def point_m(survey):
    """A sounding near the middle of the track, as the manual chooses it."""
    points_m = list(rtsas.stream(survey, "soundings"))[6].heads[0].position_m
    return points_m[len(points_m) // 4]


def example(heading, folder, capsys, monkeypatch):
    (code,) = manual_blocks("python.md", heading)
    monkeypatch.chdir(folder)
    exec(code, {})
    return capsys.readouterr().out.splitlines()


@pytest.fixture
def manual(survey, tmp_path, capsys, monkeypatch):
    (tmp_path / "line.h5").symlink_to(survey)
    return lambda heading: example(heading, tmp_path, capsys, monkeypatch)


@pytest.mark.parametrize("name", ["survey.h5", "recording.mcap"])
def test_pings_gives_every_sample_as_a_complex_number(name):
    pings = list(rtsas.pings(RELEASED / name))
    with h5py.File(RELEASED / "survey.h5") as file:
        head = file["heads/starboard"]
        assert np.array_equal([ping.heads[0].samples for ping in pings], as_complex(head["samples"][:]))
        assert np.allclose(pings[0].heads[0].head.rx_position_m, head["rx_position_m"][:], rtol=0, atol=1e-12)
        assert np.abs([ping.time_s for ping in pings] - file["pings/time_s"][:]).max() < 1e-6
    assert {type(ping) for ping in pings} == {rtsas.RawPing}
    assert [ping.number for ping in rtsas.pings(RELEASED / name, start_s=0.25, stop_s=0.55)] == [3, 4, 5]
    assert list(rtsas.pings(RELEASED / name, start_s=0.22, stop_s=0.28)) == []


def test_pings_loses_no_digit_of_wide_samples_and_leaves_real_ones_real(copy):
    with h5py.File(copy, "r+") as file:
        port, starboard = file["heads/port"], file["heads/starboard"]
        port["samples"] = port.pop("samples")[:].astype(np.int32) + (1 << 30)
        wide = port["samples"][0]
        starboard["samples"] = starboard.pop("samples")[..., 0]
        starboard["replica"] = starboard.pop("replica")[:].real
        starboard.attrs["sample_rate_hz"] = 1e6
    samples = {echoes.head.name: echoes.samples for echoes in next(rtsas.pings(copy)).heads}
    assert np.array_equal(samples["port"].imag.astype(np.int64), wide[..., 1])
    assert (samples["starboard"].dtype, samples["starboard"].ndim) == (np.float32, 3)


def test_image_gives_what_the_command_writes(survey, point_m, tmp_path, caplog):
    patch = rtsas.image(survey, point_m[:2], np.array([0.4, 0.3]), pixel_m=np.float32(0.0625), stop_s=0.85)
    assert "pixels over" in caplog.text
    flags = "--centre", *point_m[:2], "--size", 0.4, 0.3, "--pixel", 0.0625, "--stop", 0.85
    assert in_process("image", survey, *flags, "--out", tmp_path / "patch.h5")[0] == 0
    with h5py.File(tmp_path / "patch.h5") as file:
        for name in "image", "north_m", "east_m", "down_m":
            assert np.array_equal(getattr(patch, name), file[name][:])
        for name in "gain_db", "carrier_hz", "resolution_m", "origin_deg":
            assert np.array_equal(getattr(patch, name), file.attrs[name])
    assert patch.image.shape == (2, 6, 5)
    assert np.abs(patch.down_m - simulated(scenario())[0].floor.down_m(point_m[:2])).max() < 0.1


def test_a_level_seafloor_above_the_sonar_is_warned_of(survey, point_m, caplog):
    rtsas.image(survey, point_m[:2], (0.1, 0.1), down_m=point_m[2])
    assert "above the sonar" not in caplog.text
    rtsas.image(survey, point_m[:2], (0.1, 0.1), down_m=15)  # a mirror image of the seafloor
    assert "down_m 15 is above the sonar, which is 20.0 m deep" in caplog.text


def test_the_manuals_pings_and_patch(manual):
    assert [row.split()[:2] for row in manual("Raw echoes")] == [
        [str(n), side] for n in range(3) for side in ("port", "starboard")
    ]
    (row,) = manual("A complex patch")
    assert 0.8 < float(row.split()[-1]) < 1


@pytest.mark.long
def test_the_manuals_mosaic_and_fine_depth_are_the_commands(manual, survey, point_m, tmp_path):
    mosaic, fine = manual("A mosaic and fine depth")
    with rasterio.open("mosaic.tif") as raster:
        assert mosaic.startswith(f"{raster.width} by {raster.height} pixels in EPSG:32632")
    assert abs(float(fine.split()[0]) + 1.2 - simulated(scenario())[0].floor.down_m(point_m[:2])) < 0.05
    assert in_process("image", survey, "--pixel", 0.05, "--out", "other.tif")[0] == 0
    flags = "--centre", *point_m[:2], "--size", 1, 1, "--tide", 1.2
    assert in_process("interferometry", survey, *flags, "--out", "other")[0] == 0
    for ours, theirs in ("mosaic.tif", "other.tif"), ("fine/fine_depth.tif", "other/fine_depth.tif"):
        assert (tmp_path / ours).read_bytes() == (tmp_path / theirs).read_bytes()


@pytest.mark.long
def test_the_manuals_alignment(manual, tmp_path):
    written(tmp_path / "monday.h5", line())
    written(tmp_path / "friday.h5", again(line()))
    (row,) = manual("Repeat passes")
    assert row.startswith("friday moved")
    assert abs(float(row.split()[2]) - 1.2) < 0.1  # its own position is 1.2 m to the west
    found = rtsas.align(["monday.h5", "friday.h5"], "aligned", overwrite=True)
    assert found == json.loads((tmp_path / "aligned/alignment.json").read_text())
    with pytest.raises(rtsas.InputError, match=r"search_m"):
        rtsas.align(["monday.h5", "friday.h5"], "near", search_m=0.1)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda s: rtsas.image(s, 3, (1, 1)), "centre_m is 3; it must be two numbers"),
        (lambda s: rtsas.image(s, (0, 0, 20), (1, 1)), "it must be two numbers"),
        (lambda s: rtsas.image(s, (0, np.nan), (1, 1)), "centre_m[1] is nan; it must be a number from"),
        (lambda s: rtsas.image(s, (0, 0), (1, -1)), "size_m[1] is -1; it must be a number from 1e-06"),
        (lambda s: rtsas.image(s, (0, 0), (1, 1), pixel_m="0.1"), "pixel_m is '0.1'; it must be a number"),
        (lambda s: rtsas.image(s, (0, 0), (99, 99), pixel_m=0.001), "size_m 99 99 at pixels of 0.001 m is over"),
        (lambda s: rtsas.image(s, (0, 0), (1, 1), navigation="ins"), "it must be 'sonar' or 'vehicle'"),
        (lambda s: rtsas.image(s, (500, 0), (1, 1)), "no ping sees the patch at north 500"),
        (lambda s: rtsas.image(s, (0, 0), (1, 1), head="bow"), "has no head named bow"),
        (lambda s: rtsas.image(s, (0, 0), (1, 1), cast=2), "cast needs sound_speed"),
        (lambda s: rtsas.image(s, (0, 0), (1, 1), autofocus="no"), "autofocus is 'no'; it must be True or False"),
        (lambda s: rtsas.image(s, (0, 0), (1, 1), config={}), "config is {}; it must be one path"),
        (lambda s: rtsas.mosaic(["a.h5"], "a.tif"), "survey is ['a.h5']; it must be one path"),
        (lambda s: rtsas.align([s, 3], "out"), "surveys[1] is 3; it must be one path"),
        (lambda s: rtsas.pings(s, start_s=2, stop_s=1), "stop_s must be later than start_s"),
        (lambda s: rtsas.pings(s, start_s=60), "lasts 1.1 s, and start_s is 60"),
        (lambda s: rtsas.pings("absent.h5"), "No such file"),
        (lambda s: rtsas.mosaic(s, "a.png"), "a mosaic is a GeoTIFF"),
        (lambda s: rtsas.mosaic(s, "a.tif", crs=99999), "crs is '99999', and there is no such EPSG code"),
        (lambda s: rtsas.mosaic(s, "a.tif", origin_deg=(60, 5)), "so it takes no origin_deg"),
        (lambda s: rtsas.mosaic(s, "a.tif", pixel_m=90), "pixel_m is 90; for a mosaic of this sonar"),
        (lambda s: rtsas.fine_depth([], "out"), "surveys is empty"),
        (lambda s: rtsas.fine_depth(s, "out", centre_m=(0, 0)), "centre_m and size_m go together"),
        (lambda s: rtsas.fine_depth(s, "out", window=8), "window is 8; it must be odd"),
        (lambda s: rtsas.fine_depth(s, "out", window=7.5), "it must be a whole number"),
        (lambda s: rtsas.fine_depth(s, "out", tide=1e3), "tide is 1000.0; it must be a number from"),
        (lambda s: rtsas.align(s, "out"), "give from 2 to 64 different passes, not 1"),
    ],
)
def test_a_bad_argument_is_named_as_python_names_it_and_nothing_is_written(
    survey, tmp_path, monkeypatch, call, complaint
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rtsas.InputError, match=re.escape(complaint)) as raised:
        call(survey)
    assert "--" not in str(raised.value)
    assert list(tmp_path.iterdir()) == []


def test_a_path_that_looks_like_a_flag_is_quoted_as_it_is(survey, tmp_path):
    (folder := tmp_path / "run--out--overwrite").mkdir()
    (folder / "summary.json").touch()
    with pytest.raises(rtsas.InputError) as raised:
        rtsas.process(survey, folder)
    assert str(raised.value) == f"{folder}: already holds summary.json; choose another folder, or pass overwrite=True"


def test_pythons_names_hold_only_within_the_call_and_its_thread():
    with python_names(), ThreadPoolExecutor() as other:
        assert (flag("--pixel"), other.submit(flag, "--pixel").result()) == ("pixel_m", "--pixel")
    assert flag("--pixel") == "--pixel"


def test_the_products_load_no_command_line():
    code = (
        "import sys, rtsas; [getattr(rtsas, n) for n in rtsas.__all__]; print([m for m in sys.modules if '.cli' in m])"
    )
    assert "rtsas" not in subprocess.check_output([sys.executable, "-P", "-c", code], text=True, timeout=TIMEOUT_S)
