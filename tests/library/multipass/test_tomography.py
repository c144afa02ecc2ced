"""`rtsas tomography` on arcs of five small circles, whose navigation is wrong."""

import json
import signal
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import h5py
import meshio
import numpy as np
import pytest
from PIL import Image

from repeats import RADIUS_M, aligned_error_m, circle, columns, run, written
from rtsas.arrays import unit
from rtsas.campaign.batch import finished_orders
from rtsas.errors import InputError, RunError
from rtsas.sim.assess import rms
from rtsas.sim.circles import stacked
from rtsas.sim.scenario import Target
from support import rtsas

pytestmark = pytest.mark.long
RAISED_M = 0.2, 0.35
VOLUME = "--size", 0.3, 0.24, "--height", 0.6


@pytest.fixture(scope="module")
def passes(tmp_path_factory):
    scene, folder = circle(pings=150), tmp_path_factory.mktemp("circles")
    scene = replace(scene, targets=(*scene.targets, *(Target(0.03, RADIUS_M, 0.3, each_m) for each_m in RAISED_M)))
    return [written(folder / f"{n}.h5", each) for n, each in enumerate(stacked(scene, [0, -0.3, -0.15, 0.15, 0.3]))]


@pytest.fixture(scope="module")
def out(passes):
    out = passes[0][0].parent / "out"
    status, said, printed = run("tomography", *dict(passes), "--out", out, *VOLUME, "--autofocus")
    assert (status, said.count("\n"), "the passes undersample a height of 0.6 m" in said) == (0, 1, True), said
    assert "[5/5] 4: backprojected" in printed
    return out


def test_circles_are_aligned_each_by_way_of_its_neighbour(passes, out):
    against = {
        each["name"]: each.get("against") for each in json.loads((out / "aligned/alignment.json").read_text())["passes"]
    }
    assert against["1"] == "2"
    assert against["4"] == "3"
    for other in passes[1:]:
        error_m, rows = aligned_error_m(out / "aligned", passes[0], other)
        sights = unit(other[1].floor.on_floor_m(np.array([[0, RADIUS_M]])) - columns(rows))
        assert np.linalg.norm(rms(error_m)) < 0.005
        assert rms(np.vecdot(error_m, sights) + RADIUS_M * (rows["sound_speed_m_s"] / 1500 - 1)) < 0.0005


def test_the_volume_has_the_points_where_they_are_and_little_else(passes, out):
    with h5py.File(out / "volume.h5") as file:
        assert (file.attrs["format"], file.attrs["version"]) == ("rtsas-volume", 1)
        power, axes_m = np.abs(file["volume"][:]) ** 2, [file[f"{name}_m"][:] for name in ("north", "east", "down")]
        assert np.isclose(
            np.sum(np.abs(file["spectrum/values"][:]) ** 2, dtype=float), power.size * power.sum(dtype=float), rtol=1e-3
        )
        assert file["snippets/power"].shape[:2] == (len(file["snippets/grazing_deg"]), len(file["snippets/aspect_deg"]))
    true_m = passes[0][1].targets_m[-2:]
    for point_m in true_m:
        near = power * (np.abs(axes_m[2] - point_m[2]) < 0.06)[:, None, None]
        down, north, east = np.unravel_index(near.argmax(), near.shape)
        assert np.abs([axes_m[0][north], axes_m[1][east], axes_m[2][down]] - point_m).max() < 0.02
        assert near.max() > 0.25 * power.max()
    assert power[axes_m[2] < true_m[1, 2] - 0.1].max() < 0.01 * power.max()
    for name in "projections", "snippets", "colour":
        with Image.open(out / f"{name}.png") as picture:
            assert (min(picture.size) > 400, np.max(picture) > 240) == (True, True)


def test_another_reader_finds_the_points_in_the_vtk_file(passes, out):
    mesh = meshio.read(out / "volume.vtk")
    level_db, colours = mesh.point_data["level_db"].ravel(), mesh.point_data["aspect_colour"]
    east_m, north_m, up_m = mesh.points[level_db.argmax()]
    assert np.abs([north_m, east_m, -up_m] - passes[0][1].targets_m[-2:]).max(axis=1).min() < 0.02
    assert (level_db.max(), colours[level_db.argmax()].max()) == (0, 255)


def test_a_cluster_gives_the_same_volume_from_the_stored_alignment(passes, out, tmp_path):
    done = rtsas("tomography", *dict(passes), "--aligned", out / "aligned", "--out", tmp_path, *VOLUME, "--workers", 2)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    with h5py.File(out / "volume.h5") as here, h5py.File(tmp_path / "volume.h5") as there:
        assert np.abs(here["volume"][:] - there["volume"][:]).max() < 0.01 * np.abs(here["volume"][:]).max()
    assert len(list(tmp_path.iterdir())) == 5


def test_one_survey_may_hold_all_the_laps(passes, tmp_path):
    scene = passes[0][1].scenario
    path, simulation = written(
        tmp_path / "laps.h5", replace(scene, pings=786, course=replace(scene.course, climb=0.003))
    )
    status, _, printed = run("tomography", path, *VOLUME, "--out", tmp_path, "--autofocus")
    assert (status, "laps, lap 3: " in printed, "6 rows" in printed) == (0, True, True), printed
    with h5py.File(tmp_path / "volume.h5") as file:
        profile, down_m = file["sub_apertures/power"][:].max(axis=(1, 2)), file["down_m"][:]
    apart_m = np.abs(down_m[:, None] - simulation.targets_m[-2:, 2]).min(axis=1)
    assert apart_m[profile.argmax()] < 0.04
    assert profile[down_m < simulation.targets_m[-1, 2] - 0.15].max() < 0.1 * profile.max()


def test_limits_and_warnings(passes, out, tmp_path):
    flags = "tomography", *list(dict(passes))[:4:3], "--aligned", out / "aligned", "--out", tmp_path / "out"
    for more, cause in [
        (("--size", 9, 9), "make --size or --height smaller"),
        (("--height", 0.01), "at least four resolution cells"),
        (("--centre", 60, 0), "no ping sees north 60, east 0"),
    ]:
        status, said, _ = run(*flags, *more)
        assert (status, cause in said, (tmp_path / "out").exists()) == (2, True, False), said
    assert (
        "even the closest rows undersample"
        in run(*flags, "--size", 0.1, 0.1, "--height", 1.2, "--beamformer", "plain")[1]
    )
    assert "already exists" in run(*flags)[1]
    assert "too much alike" in run(*flags, "--size", 0.1, 0.1, "--overwrite", "--no-map-drift")[1]


def test_a_job_that_dies_is_tried_again_and_one_that_fails_is_not(tmp_path):
    def finished(*fates):
        def submit(order, worker):
            return SimpleNamespace(
                done=lambda: True, status="finished", result=lambda timeout: next(left), cancel=nullcontext
            )

        left, crew = iter(fates), SimpleNamespace(name="crew", slots={"worker": 1}, refresh=nullcontext, submit=submit)
        with patch("rtsas.campaign.batch._POLL_S", 0):
            return list(finished_orders(crew, ["a", "b"]))

    killed, well = (-signal.SIGKILL, ""), (0, "")
    assert finished(killed, well, killed, well) == ["b", "a"]
    with pytest.raises(RunError, match=r"failed 3 times.*as when memory runs out"):
        finished(killed, well, killed, killed)
    with pytest.raises(InputError, match="is cut off"):
        finished((2, "a.h5: is cut off"))
