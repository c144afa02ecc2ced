"""`rtsas align` on simulated lines whose navigation is wrong."""

import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest

from repeats import ONE_SIDE, WRONG, again, aligned_error_m, columns, line, navigation, run, written
from rtsas.messages import RawPing
from rtsas.sim.assess import rms
from rtsas.sim.course import Course
from rtsas.sim.scene.floor import Ripples, Shape

AXES = "along", "across", "down"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("lines")


@pytest.fixture(scope="module")
def first(folder):
    return written(folder / "first.h5", line())


@pytest.fixture(scope="module")
def second(folder):
    return written(folder / "second.h5", again(line()))


@pytest.fixture(scope="module")
def aligned(folder, first, second):
    assert run("align", first[0], second[0], "--out", folder / "aligned")[:2] == (0, "")
    return folder / "aligned"


def errors_mm(out, first, other, *flags):
    status, stderr, _ = run("align", first[0], other[0], "--out", out, *flags)
    assert status == 0, stderr
    return 1e3 * rms(aligned_error_m(out, first, other)[0])


@pytest.mark.accuracy
def test_position_heading_roll_and_sound_speed_are_corrected(aligned, first, second):
    error_m, rows = aligned_error_m(aligned, first, second)
    assert (1e3 * rms(error_m) < [1.0, 0.25, 0.4]).all(), 1e3 * rms(error_m)
    error_in_sigmas = rms(error_m / columns(rows, "aligned_sigma_{}_m", AXES))
    assert 0.1 < error_in_sigmas.max() < 3, error_in_sigmas
    assert np.abs(rows["sound_speed_m_s"] - 1500).max() < 0.03
    angle_error_deg = columns(rows, "{}_deg", ("roll", "pitch", "heading")) - np.degrees(
        second[1].path.angles_rad(second[1].ping_s)
    )
    assert np.abs((angle_error_deg + 180) % 360 - 180).max() < 0.02
    np.testing.assert_allclose(columns(rows, "step_{}_m")[1:], np.diff(columns(rows), axis=0), rtol=0, atol=2e-7)
    assert np.median(rows["coherence"]) > 0.85


def test_the_first_pass_keeps_the_frame_that_process_gives_it(aligned, first, tmp_path):
    assert run("process", first[0], "--out", tmp_path / "own", "--no-export")[0] == 0
    own = navigation(tmp_path, "own")
    kept = navigation(aligned, "first")
    assert np.abs((columns(kept) - columns(own)).mean(axis=0)).max() < 1e-6
    np.testing.assert_allclose(columns(kept, "step_{}_m")[1:], columns(own, "step_{}_m")[1:], rtol=0, atol=2e-7)
    summary = json.loads((aligned / "alignment.json").read_text())
    assert (summary["format"], summary["version"]) == ("rtsas-alignment", 1)
    assert abs(summary["passes"][1]["added"]["east_m"] + WRONG.position_m[1]) < 0.03


@pytest.mark.long
@pytest.mark.accuracy
def test_on_rough_ground_the_bathymetry_beats_a_flat_bottom(tmp_path):
    rough = line(shape=Shape(2.0, ripples=(Ripples(9, 0.4, 70),)))
    passes = written(tmp_path / "a.h5", rough), written(tmp_path / "b.h5", again(rough))
    sounded_mm = errors_mm(tmp_path / "s", *passes)
    flat_mm = errors_mm(tmp_path / "f", *passes, "--down", 25)
    assert (sounded_mm < [2, 0.8, 1.5]).all(), sounded_mm
    assert np.linalg.norm(flat_mm) > 5 * np.linalg.norm(sounded_mm)


@pytest.mark.long
def test_a_reciprocal_pass_aligns_by_its_other_side(first, tmp_path):
    back = Course(heading_deg=0, start_m=(4.9, 0.5, -0.1), turn_deg_m=0)
    scene = again(line(rig=replace(ONE_SIDE, sides=("port",))), course=replace(back, heading_deg=180))
    found_mm = errors_mm(tmp_path, first, written(tmp_path / "back.h5", scene))
    assert (found_mm < [3, 0.6, 1.5]).all(), found_mm


@pytest.mark.long
def test_a_narrow_band_and_lost_pings_cause_no_cycle_slip(tmp_path):
    narrow = line(40, replace(ONE_SIDE, bandwidth_hz=10e3))

    def keep(message):
        return not (isinstance(message, RawPing) and message.number in (11, 12, 25))

    passes = written(tmp_path / "a.h5", narrow), written(tmp_path / "b.h5", again(narrow), keep)
    assert (errors_mm(tmp_path, *passes) < [2, 0.6, 1.5]).all()
    # So few patches mix up sway, heave and sound speed, but a cycle is 2.5 mm in the range that they add up to.
    error_m, rows = aligned_error_m(tmp_path, *passes)
    assert np.abs(error_m @ [0, 0.97, 0.25] + 20 * (rows["sound_speed_m_s"] / 1500 - 1)).max() < 0.0008


@pytest.mark.long
@pytest.mark.parametrize("fault", ["dead row", "row that dies", "one row"])
def test_a_row_that_only_one_pass_has_is_left_out(first, second, tmp_path, fault):
    path = shutil.copy(second[0], tmp_path / "spoilt.h5")
    with h5py.File(path, "r+") as file:
        head = file["heads/starboard"]
        if fault == "one row":
            head["samples"] = head.pop("samples")[:, 1:]
            head["rx_position_m"] = head.pop("rx_position_m")[1:]
        else:
            first_dead_ping = 16 if fault == "row that dies" else 0
            head["samples"][first_dead_ping:, 0] = 0
    assert (errors_mm(tmp_path / "a", first, (path, second[1])) < [2, 1, 3]).all()  # one row measures heave poorly
    assert (
        abs(json.loads((tmp_path / "a/alignment.json").read_text())["passes"][1]["added"]["heading_deg"] + 0.4) < 0.03
    )
    assert run("change", first[0], path, "--aligned", tmp_path / "a", "--out", tmp_path)[2].endswith("which lists 0\n")


@pytest.mark.long
def test_surveys_of_one_name_and_time_are_told_apart_by_their_folders(first, second, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day in "mon", "fri":
        (tmp_path / day).mkdir()
    shutil.copy(first[0], "mon/line.h5")
    written(tmp_path / "fri/line.h5", again(line(), origin=line().origin))
    assert run("align", "mon/line.h5", "fri/line.h5", "--out", "a")[0] == 0
    assert sorted(path.name for path in (tmp_path / "a").iterdir()) == ["alignment.json", "fri-line", "mon-line"]
    flags = "--aligned", "a", "--centre", 2.5, 20, "--size", 2, 2, "--out", "c"
    assert "coheres too little" in run("change", "mon/line.h5", "fri/line.h5", *flags, "--down", 22)[1]
    assert "Judged 3.9 of the 3.9 m²" in run("change", "mon/line.h5", "fri/line.h5", *flags)[2]


@pytest.mark.long
def test_a_position_that_is_metres_out_is_found_unless_the_search_is_shorter(first, tmp_path):
    far = written(tmp_path / "far.h5", again(line(), errors=replace(WRONG, position_m=(2.5, 4.0, 0.4))))
    status, stderr, _ = run("align", first[0], far[0], "--out", tmp_path / "near", "--search", 0.5)
    assert (status, "a position is out by more than --search" in stderr) == (2, True), stderr
    assert (errors_mm(tmp_path / "wide", first, far) < [1.0, 0.3, 0.6]).all()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"start_m": (0, 90, 0)}, "does not overlap first: by their own navigation their swaths are 6"),
        ({"seed": 3}, "does not cohere with first: no speckle of their images matches"),
        ({"course": Course(heading_deg=40)}, "they look in directions 4"),
        ({"start_m": (0, 0, -9), "errors": line().errors}, "grazing angles differ by more than the band allows"),
        ({"rig": replace(ONE_SIDE, carrier_hz=280e3)}, "their heads differ in carrier_hz (280000 and 300000)"),
    ],
)
def test_a_pass_that_cannot_be_aligned_is_refused_with_the_reason(first, tmp_path, changes, reason):
    path, _ = written(tmp_path / "other.h5", again(line(12), **changes))
    status, stderr, _ = run("align", first[0], path, "--out", tmp_path / "out", "--search", 1.5)
    assert (status, stderr.count("\n"), stderr.startswith(f"rtsas: {path}: "), reason in stderr) == (
        2,
        1,
        True,
        True,
    ), stderr
    assert not (tmp_path / "out").exists()


def test_the_rest_are_kept_when_one_is_refused_and_nothing_is_replaced_without_overwrite(
    aligned, first, second, tmp_path
):
    apart, _ = written(tmp_path / "apart.h5", again(line(6), (0, 90, 0), 2))
    out = shutil.copytree(aligned, tmp_path / "out")
    flags = "align", first[0], apart, second[0], tmp_path / "second.truth.h5", "--out", out
    assert "already exists" in run(*flags)[1]
    status, stderr, stdout = run(*flags, "--overwrite")
    assert (status, f"{apart}: does not overlap" in stderr, "Aligned 1 of 2" in stdout) == (3, True, True)
    assert sorted(path.name for path in out.iterdir()) == ["alignment.json", "first", "second"]
    assert (out / "second/navigation.csv").read_bytes() == (aligned / "second/navigation.csv").read_bytes()
    assert (
        "was refused by rtsas align: it does not overlap"
        in run("change", first[0], apart, "--aligned", out, "--out", tmp_path)[1]
    )


def test_bad_arguments_are_named_and_nothing_is_written(first, second, tmp_path):
    (tmp_path / "results" / "first").mkdir(parents=True)
    (tmp_path / "results" / "first" / "summary.json").touch()
    local = shutil.copy(second[0], tmp_path / "local.h5")
    with h5py.File(local, "r+") as file:
        del file["position"]
    for arguments, cause in [
        ((first[0], "--out", tmp_path / "a"), "give from 2 to 64 different passes, not 1"),
        ((tmp_path / "no.h5", "--out", tmp_path / "a"), "no.h5: cannot be read"),
        ((local, "--out", tmp_path / "a"), "either all the passes must have latitude and longitude"),
        ((second[0], "--out", local), "is a file, not a folder"),
        ((second[0], "--out", tmp_path / "results", "--overwrite"), "holds the results of rtsas process"),
        ((second[0], "--out", tmp_path / "a", "--autofocus"), "first.h5: is no circle"),
        ((second[0], "--out", tmp_path / "a", "--down", 3), "--down 3 is no seafloor under it"),
    ]:
        status, stderr, _ = run("align", first[0], *arguments)
        assert (status, cause in stderr) == (2, True), stderr
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("alignment.json", '"version": 1', '"version": 2', "is of version 2, and this rtsas reads 1"),
        ("alignment.json", '"passes"', '"lines"', "has no 'passes'"),
        ("alignment.json", '"origin_latitude_deg": ', '"origin_latitude_deg": NaN, "x": ', "no place on Earth"),
        ("alignment.json", "{", "[", "is not a summary that rtsas align wrote"),
        ("alignment.json", '"start_s": 17500006', '"start_s": 17500007', "second.h5: is not one of the passes"),
        ("first/navigation.csv", "\n0,", "\n-1,", "has no row for ping 0"),
        ("first/navigation.csv", ",1750000000.0", ",1750000005.0", "time_s of ping 0 is not the survey's"),
        ("first/navigation.csv", "heading_deg", "yaw", "line 1 names no column heading_deg"),
        ("first/navigation.csv", ",1500.0", ",150.0", "sound_speed_m_s of ping 0 is far from"),
    ],
)
def test_a_corrupt_alignment_is_refused_with_its_path(aligned, first, second, tmp_path, name, old, new, cause):
    corrupt = shutil.copytree(aligned, tmp_path / "spoilt")
    (corrupt / name).write_text((corrupt / name).read_text().replace(old, new, 1))
    status, stderr, _ = run("change", first[0], second[0], "--aligned", corrupt, "--out", tmp_path / "out")
    assert (status, cause in stderr, str(corrupt) in stderr) == (2, True, True), stderr
