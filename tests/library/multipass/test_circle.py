"""`rtsas image` on a small circle."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.signal import resample

from repeats import RADIUS_M, circle, run, written
from rtsas.config import Config
from rtsas.imaging.bfloat16 import to_bfloat16
from rtsas.imaging.offline import patch_apertures
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import RawPing
from rtsas.multipass.circle.refocus import refocus_circle
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.products.feed import Feed, Focus
from rtsas.sim.scenario import Target
from rtsas.sim.scene.solids import Thing
from rtsas.sim.sensors import SensorErrors
from support import speckle

POINT = Target(0.2, RADIUS_M - 0.3, 0.5)
ROLL_DEG = 0.6
POST = Thing(-0.35, RADIUS_M + 0.3, "cylinder", (0.1, 0.25, 0.25), pitch_deg=90, strength_db=15)
NEAR = "--centre", POINT.ahead_m, POINT.starboard_m, "--size", 0.4, 0.4


@pytest.fixture(scope="module")
def rolled_survey(tmp_path_factory):
    scene = circle(things=(POST,), errors=SensorErrors(attitude_bias_deg=(ROLL_DEG, 0, 0)))
    return written(tmp_path_factory.mktemp("circle") / "circle.h5", replace(scene, targets=(*scene.targets, POINT)))


def patch(rolled_survey, out, *flags):
    status, stderr, stdout = run("image", rolled_survey[0], "--out", out, *flags)
    assert (status, stderr) == (0, "")
    with h5py.File(out) as file:
        found = {"printed": stdout, **file.attrs}
        file.visititems(lambda name, each: found.update({name: each[()]}) if isinstance(each, h5py.Dataset) else None)
    return found


def width_mm(found):
    """From the energy, since a blur breaks into specks as narrow as a point. The peak may lie between pixels."""
    image = found["image"][0]
    finer = resample(resample(image, 4 * len(image)), 4 * image.shape[1], axis=1)
    return 1e3 * np.diff(found["north_m"][:2])[0] * np.linalg.norm(image) / np.abs(finer).max()


@pytest.mark.parametrize("path", ["sonar", pytest.param("vehicle", marks=pytest.mark.long)])
def test_autofocus_brings_a_blurred_point_down_to_a_wavelength(rolled_survey, tmp_path, path):
    flags = *NEAR, "--navigation", path, "--pixel", 0.0007
    blurred = patch(rolled_survey, tmp_path / "a.h5", *flags)
    sharp = patch(rolled_survey, tmp_path / "b.h5", *flags, "--autofocus")
    assert width_mm(blurred) > 15
    assert width_mm(sharp) < 6.5
    assert np.abs(sharp["image"]).max() > 3 * np.abs(blurred["image"]).max()
    assert "Autofocus moved the pings" in sharp["printed"]
    assert sharp["corrections/shift_m"].shape == (rolled_survey[1].scenario.pings, 3)


@pytest.mark.long
def test_entropy_finds_the_heights_and_the_roll(rolled_survey, tmp_path):
    found = patch(rolled_survey, tmp_path / "a.h5", *NEAR, "--entropy-heights", "--autofocus")
    horizontal_m = np.stack(np.meshgrid(found["entropy/north_m"], found["entropy/east_m"], indexing="ij"), axis=-1)
    assert np.nanmedian(np.abs(found["entropy/down_m"] - rolled_survey[1].floor.down_m(horizontal_m))) < 0.02
    assert np.isfinite(found["entropy/down_m"]).mean() > 0.7
    sigma_deg = float(found["printed"].partition("+/- ")[2].split()[0])
    assert abs(found["corrections/roll_deg"] + ROLL_DEG) < min(2 * sigma_deg, 0.2)
    assert found["corrections/heave_m"].std() < 0.01
    assert abs(found["down_m"].mean() - rolled_survey[1].targets_m[-1, 2]) < 0.025  # soundings put it 0.1 m off
    # The default pixels sample the resolution of a whole circle.
    assert np.diff(found["north_m"])[0] < 1500 / 200e3 / 4 < found["resolution_m"][0] < 0.0022
    assert width_mm(found) < 6.5


@pytest.mark.long
def test_sub_apertures_show_the_aspect_that_each_spot_is_bright_from(rolled_survey, tmp_path):
    found = patch(
        rolled_survey,
        tmp_path / "a.h5",
        "--size",
        1.4,
        1.4,
        "--sub-apertures",
        16,
        "--autofocus",
        "--down",
        rolled_survey[1].targets_m[-1, 2],
    )
    assert abs(found["east_m"].mean() - RADIUS_M) < 0.15
    horizontal_m = found["north_m"][:, None] + 1j * found["east_m"]
    power = found["sub_apertures/power"]
    aspect = found["sub_apertures/aspect"]
    brightest = np.unravel_index(power.argmax(), power.shape)
    assert abs(horizontal_m[brightest] - complex(POINT.ahead_m, POINT.starboard_m)) < 0.02
    assert abs(aspect[brightest]) < 0.2
    for side in 1, 1j, -1, -1j:
        wall = np.abs(horizontal_m - complex(POST.north_m, POST.east_m) - 0.135 * side) < 0.03
        assert abs(np.angle(np.sum((power * aspect)[wall]) / side)) < 0.35
    with Image.open(tmp_path / "a.png") as picture:
        assert min(picture.size) > 800


@pytest.mark.long
def test_a_circle_with_a_long_gap_is_still_refocused_as_one(rolled_survey, tmp_path):
    def keep(message):
        return not (isinstance(message, RawPing) and 40 <= message.number < 70)

    path, _ = written(tmp_path / "gap.h5", rolled_survey[1].scenario, keep)
    status, stderr, stdout = run("image", path, *NEAR, "--autofocus", "--out", tmp_path / "a.h5")
    assert (status, "passes are summed" in stderr, "Autofocus moved" in stdout) == (0, False, True)
    with h5py.File(tmp_path / "a.h5") as file:
        assert width_mm(file) < 12


@pytest.mark.long
def test_noise_is_neither_focused_nor_given_heights(rolled_survey):
    area = PixelGrid.around(np.array([0, RADIUS_M]), np.full(2, 2.0), 0.01)
    rng = np.random.default_rng(0)
    (aperture,) = patch_apertures(
        Feed(Config(), Focus()).pings(rolled_survey[1].messages()), area, None, Config().imaging
    )
    for n, ping in enumerate(aperture.pings):
        noise = speckle(rng, (2, 16, ping.record.samples.shape[2] // 2)).astype(np.complex64)
        aperture.pings[n] = replace(ping, record=replace(ping.record, samples=to_bfloat16(noise)))
    found = refocus_circle(aperture, area.centre_m, SeafloorModel.of(aperture.pings), True, True)
    assert (found.focused, found.shift_m.any(), found.heights, found.calibration) == (False, False, None, None)


def test_flags_that_need_a_circle_or_a_patch_are_refused_without_one(survey, tmp_path):
    out = "--out", tmp_path / "a.h5"
    for flags, cause in [
        ((*out, "--size", 1, 1), "is no circle round a spot that it sees, so --size needs --centre"),
        ((*out, "--centre", -12, 8, "--size", 1, 1, "--entropy-heights"), "needs one circle"),
        ((*out, "--size", 1, 1, "--entropy-heights", "--navigation", "vehicle"), "only micronavigation gives"),
        (("--out", tmp_path / "a.tif", "--sub-apertures", 8), "are for a patch"),
        (("--out", tmp_path / "a.png", "--size", 1, 1, "--sub-apertures", 8), "its picture goes beside it"),
    ]:
        status, stderr, _ = run("image", survey, *flags)
        assert (status, cause in stderr) == (2, True), stderr
    assert not list(tmp_path.iterdir())
