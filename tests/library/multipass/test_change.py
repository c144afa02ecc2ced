"""`rtsas change` on a seafloor with one old object and one new one."""

import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio

from repeats import again, line, run, written
from rtsas.multipass.change import ChangedRegion, merge_changes
from rtsas.sim.scene.solids import Thing

OLD = Thing(3.6, 15.0, size_m=(0.9, 0.6, 0.45), strength_db=3)
NEW = Thing(1.6, 18.0, "cylinder", (0.7, 0.2, 0.2), heading_deg=15)


@pytest.fixture(scope="module")
def passes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("change")
    first = line(36, things=(OLD,), scatterers_per_cell=30)
    second = again(first, things=(OLD, NEW))
    second = replace(second, course=replace(second.course, crab_deg=1.5))
    return written(folder / "first.h5", first)[0], written(folder / "second.h5", second)[0]


@pytest.fixture(scope="module")
def out(passes):
    assert run("change", *passes, "--out", passes[0].parent / "out")[:2] == (0, "")
    return passes[0].parent / "out"


def bands_near(out, north_m, east_m, size_m):
    """(4, N) over a rectangle, which is placed from the first change."""
    reference = json.loads((out / "changes.json").read_text())["changes"][0]
    steps = np.linspace(-0.5, 0.5, 12)
    x = reference["x"] - reference["east_m"] + east_m
    y = reference["y"] - reference["north_m"] + north_m
    with rasterio.open(out / "change.tif") as raster:
        return np.array(list(raster.sample((x + i * size_m[1], y + j * size_m[0]) for i in steps for j in steps))).T


def test_only_the_new_object_is_listed(out):
    listed = json.loads((out / "changes.json").read_text())
    (change,) = listed["changes"]
    assert (listed["format"], listed["version"]) == ("rtsas-changes", 1)
    assert abs(change["north_m"] - NEW.north_m) < 0.1
    assert 0 < change["east_m"] - NEW.east_m < 0.5  # its shadow is a change too
    assert change["darkest_db"] < -6


def test_the_map_has_coherence_phase_and_change_and_masks_a_persistent_shadow(out):
    coherence, phase_rad, change, brighter_db = bands_near(out, 2.6, 22.0, (1.5, 3))
    assert np.median(coherence) > 0.75
    assert np.abs(np.median(phase_rad)) < 0.15
    assert np.quantile(change, 0.9) < 0.1
    assert abs(np.median(brighter_db)) < 1
    assert np.median(bands_near(out, NEW.north_m, NEW.east_m + 0.35, (0.4, 0.2))[2]) > 0.7
    assert np.isnan(bands_near(out, OLD.north_m, OLD.east_m + 0.9, (0.5, 0.6))).all()
    # The old one's heights do not cohere across the baseline, and that is no change.
    coherence, _, change, _ = bands_near(out, OLD.north_m, OLD.east_m - 0.3, (0.6, 0.2))
    assert np.nanmedian(coherence) < 0.6
    assert np.isnan(change).mean() > 0.8


def test_gdal_reads_its_bands_and_its_georeference(out, gdal):
    info = json.loads(gdal("gdalinfo", "-json", out / "change.tif"))
    assert [band["description"] for band in info["bands"]] == ["coherence", "phase", "change", "brighter"]
    assert np.abs(np.mean(info["wgs84Extent"]["coordinates"][0], axis=0) - [9.5002, 44.0]).max() < 1e-4


def test_a_patch_from_a_stored_alignment_finds_the_same(passes, out, tmp_path):
    assert run("align", *passes, "--out", tmp_path / "aligned")[0] == 0
    renamed = tmp_path / "renamed.h5"
    renamed.symlink_to(passes[1])
    flags = "change", passes[0], renamed, "--aligned", tmp_path / "aligned", "--size", 2, 3, "--out"
    assert run(*flags, tmp_path / "patch", "--centre", NEW.north_m, NEW.east_m)[:2] == (0, "")
    whole, part = (json.loads((each / "changes.json").read_text())["changes"] for each in (out, tmp_path / "patch"))
    assert [abs(whole[0][name] - part[0][name]) < 0.03 for name in ("x", "y", "area_m2")] == [True] * 3
    assert "do not both see the patch at north 50" in run(*flags, tmp_path / "none", "--centre", 50, 0)[1]
    assert "are for aligning" in run(*flags, tmp_path / "none", "--centre", 1, 1, "--search", 2)[1]
    assert "go together" in run(*flags, tmp_path / "none")[1]
    assert "must be odd" in run("change", *passes, "--out", tmp_path / "none", "--window", 8)[1]
    assert not (tmp_path / "none").exists()


def test_parts_that_touch_are_one_change():
    def square(north_m, side_m):
        bounds_m = np.array([[north_m, 0], [north_m + side_m, side_m]])
        return ChangedRegion(bounds_m.mean(axis=0), bounds_m, side_m**2, north_m, -north_m, np.zeros(3))

    large, small = merge_changes([square(9.0, 1), square(0.0, 1), square(2.0, 1), square(1.0, 1)], 0.05)
    assert (large.area_m2, large.centre_m[0], large.brightest_db, small.centre_m[0]) == (3, 1.5, 2, 9.5)
