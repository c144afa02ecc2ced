"""`rtsas image` on a small circle."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.signal import resample

from repeats import RADIUS_M, circle, run, written
from rtsas.config import Config
from rtsas.imaging.offline import patch_apertures
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.records import packed
from rtsas.messages import RawPing
from rtsas.multipass.circle.refocus import refocus_circle
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.products.feed import Feed, Focus
from rtsas.sim.scenario import Target
from rtsas.sim.scene.solids import Thing
from rtsas.sim.sensors import SensorErrors
from support import speckle

POINT, ROLL_DEG = Target(0.2, RADIUS_M - 0.3, 0.5), 0.6
POST = Thing(-0.35, RADIUS_M + 0.3, "cylinder", (0.1, 0.25, 0.25), pitch_deg=90, strength_db=15)
NEAR = "--centre", POINT.ahead_m, POINT.starboard_m, "--size", 0.4, 0.4


@pytest.fixture(scope="module")
def rolled(tmp_path_factory):
    scene = circle(things=(POST,), errors=SensorErrors(attitude_bias_deg=(ROLL_DEG, 0, 0)))
    return written(tmp_path_factory.mktemp("circle") / "circle.h5", replace(scene, targets=(*scene.targets, POINT)))


def patch(rolled, out, *flags):
    status, said, printed = run("image", rolled[0], "--out", out, *flags)
    assert (status, said) == (0, "")
    with h5py.File(out) as file:
        found = {"printed": printed, **file.attrs}
        file.visititems(lambda name, each: found.update({name: each[()]}) if isinstance(each, h5py.Dataset) else None)
    return found


def width_mm(found):
    """From the energy, since a blur breaks into specks as narrow as a point. The peak may lie between pixels."""
    image = found["image"][0]
    finer = resample(resample(image, 4 * len(image)), 4 * image.shape[1], axis=1)
    return 1e3 * np.diff(found["north_m"][:2])[0] * np.linalg.norm(image) / np.abs(finer).max()


@pytest.mark.parametrize("path", ["sonar", pytest.param("vehicle", marks=pytest.mark.long)])
def test_autofocus_brings_a_blurred_point_down_to_a_wavelength(rolled, tmp_path, path):
    flags = *NEAR, "--navigation", path, "--pixel", 0.0007
    blurred, sharp = patch(rolled, tmp_path / "a.h5", *flags), patch(rolled, tmp_path / "b.h5", *flags, "--autofocus")
    assert width_mm(blurred) > 15
    assert width_mm(sharp) < 6.5
    assert np.abs(sharp["image"]).max() > 3 * np.abs(blurred["image"]).max()
    assert "Autofocus moved the pings" in sharp["printed"]
    assert sharp["corrections/shift_m"].shape == (rolled[1].scenario.pings, 3)


@pytest.mark.long
def test_entropy_finds_the_heights_and_the_roll(rolled, tmp_path):
    found = patch(rolled, tmp_path / "a.h5", *NEAR, "--entropy-heights", "--autofocus")
    level_m = np.stack(np.meshgrid(found["entropy/north_m"], found["entropy/east_m"], indexing="ij"), axis=-1)
    assert np.nanmedian(np.abs(found["entropy/down_m"] - rolled[1].floor.down_m(level_m))) < 0.02
    assert np.isfinite(found["entropy/down_m"]).mean() > 0.7
    sigma_deg = float(found["printed"].partition("+/- ")[2].split()[0])
    assert abs(found["corrections/roll_deg"] + ROLL_DEG) < min(2 * sigma_deg, 0.2)
    assert found["corrections/heave_m"].std() < 0.01
    assert abs(found["down_m"].mean() - rolled[1].targets_m[-1, 2]) < 0.025  # soundings put it 0.1 m off
    # Left to itself, it takes pixels that hold what a whole circle resolves.
    assert np.diff(found["north_m"])[0] < 1500 / 200e3 / 4 < found["resolution_m"][0] < 0.0022
    assert width_mm(found) < 6.5


@pytest.mark.long
def test_sub_apertures_show_the_side_that_each_spot_is_seen_from(rolled, tmp_path):
    found = patch(
        rolled,
        tmp_path / "a.h5",
        "--size",
        1.4,
        1.4,
        "--sub-apertures",
        16,
        "--autofocus",
        "--down",
        rolled[1].targets_m[-1, 2],
    )
    assert abs(found["east_m"].mean() - RADIUS_M) < 0.15
    level_m = found["north_m"][:, None] + 1j * found["east_m"]
    power, aspect = found["sub_apertures/power"], found["sub_apertures/aspect"]
    brightest = np.unravel_index(power.argmax(), power.shape)
    assert abs(level_m[brightest] - complex(POINT.ahead_m, POINT.starboard_m)) < 0.02
    assert abs(aspect[brightest]) < 0.2
    for side in 1, 1j, -1, -1j:
        wall = np.abs(level_m - complex(POST.north_m, POST.east_m) - 0.135 * side) < 0.03
        assert abs(np.angle(np.sum((power * aspect)[wall]) / side)) < 0.35
    with Image.open(tmp_path / "a.png") as picture:
        assert min(picture.size) > 800


@pytest.mark.long
def test_a_circle_with_a_long_gap_is_still_refocused_as_one(rolled, tmp_path):
    def keep(message):
        return not (isinstance(message, RawPing) and 40 <= message.number < 70)

    path, _ = written(tmp_path / "gap.h5", rolled[1].scenario, keep)
    status, said, printed = run("image", path, *NEAR, "--autofocus", "--out", tmp_path / "a.h5")
    assert (status, "passes are summed" in said, "Autofocus moved" in printed) == (0, False, True)
    with h5py.File(tmp_path / "a.h5") as file:
        assert width_mm(file) < 12


@pytest.mark.long
def test_noise_is_neither_focused_nor_given_heights(rolled):
    area, rng = PixelGrid.around(np.array([0, RADIUS_M]), np.full(2, 2.0), 0.01), np.random.default_rng(0)
    (look,) = patch_apertures(Feed(Config(), Focus()).pings(rolled[1].messages()), area, None, Config().imaging)
    for n, shot in enumerate(look.pings):
        noise = speckle(rng, (2, 16, shot.record.samples.shape[2] // 2)).astype(np.complex64)
        look.pings[n] = replace(shot, record=replace(shot.record, samples=packed(noise)))
    found = refocus_circle(look, area.centre_m, SeafloorModel.of(look.pings), True, True)
    assert (found.focused, found.shift_m.any(), found.heights, found.calibration) == (False, False, None, None)


def test_what_needs_a_circle_or_a_patch_says_so(survey, tmp_path):
    out = "--out", tmp_path / "a.h5"
    for flags, cause in [
        ((*out, "--size", 1, 1), "is no circle round a spot that it sees, so --size needs --centre"),
        ((*out, "--centre", -12, 8, "--size", 1, 1, "--entropy-heights"), "needs one circle"),
        ((*out, "--size", 1, 1, "--entropy-heights", "--navigation", "vehicle"), "only micronavigation gives"),
        (("--out", tmp_path / "a.tif", "--sub-apertures", 8), "are for a patch"),
        (("--out", tmp_path / "a.png", "--size", 1, 1, "--sub-apertures", 8), "its picture goes beside it"),
    ]:
        status, said, _ = run("image", survey, *flags)
        assert (status, cause in said) == (2, True), said
    assert not list(tmp_path.iterdir())
