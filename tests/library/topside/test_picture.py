"""What the page is given to draw, against the simulator's truth."""

import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from rtsas.chain import Chain
from rtsas.config import Config, ImagingConfig
from rtsas.errors import InputError
from rtsas.geodesy import moved_deg
from rtsas.sim.course import Course
from rtsas.sim.scenario import Target
from rtsas.sim.scene.solids import Thing
from rtsas.topside.digests import Line
from rtsas.topside.lines import detail_of
from rtsas.topside.pyramid import BLOCK
from support import SMALL, scenario, simulated
from watching import digested, news_of, only, pictured, short_survey

HEIGHT_M, PINGS = 0.8, 48
SCENE = scenario(
    PINGS,
    replace(SMALL, range_m=24, altitude_m=4, snr_db=20),
    course=Course(heading_deg=0),
    targets=(Target(3, -10, 1),),
    things=(Thing(3.5, 12, "box", (3, 1, HEIGHT_M)),),
    engine="fast",
)


@pytest.fixture(scope="module")
def picture():
    config = Config(imaging=ImagingConfig(coarsen=2))
    return pictured(digested(Chain(config, "imaging").run(simulated(SCENE)[1])))


def sampled(picture, name, places_m):
    return np.array([picture.chart.layers.at(name, place_m) for place_m in places_m], float)


def test_depth_and_coverage_lie_where_the_seafloor_does(picture):
    places_m = np.column_stack([np.linspace(2, 6, 40), np.linspace(-21, -6, 40)])
    errors_m = sampled(picture, "depth", places_m) - simulated(SCENE)[0].floor.down_m(places_m)
    assert np.isfinite(errors_m).mean() > 0.9
    assert np.nanmedian(np.abs(errors_m)) < 0.02
    assert np.median(sampled(picture, "coverage", places_m)) > 0.8
    assert np.isnan(sampled(picture, "coverage", np.array([[3, 0], [3, -30], [12, -10]]))).all()


def test_a_target_is_the_brightest_pixel_of_its_tile_and_in_its_place(picture):
    layers, true_m = picture.chart.layers, simulated(SCENE)[0].targets_m[0, :2]
    raster = layers.rasters["image"]
    block, place = np.divmod(true_m / raster.cell_m, BLOCK)
    drawn = np.array(Image.open(io.BytesIO(layers.drawn("image", (raster.finest, *block.astype(int))))).convert("L"))
    brightest = np.unravel_index(gaussian_filter(drawn[::-1] ** 4.0, 1.5).argmax(), drawn.shape)
    assert np.abs(np.add(brightest, 0.5) - place).max() * raster.cell_m < 0.04


def test_the_waterfall_has_the_target_to_port_at_its_range(picture):
    simulation = simulated(SCENE)[0]
    lines = news_of(picture)["lines"]
    port = next(side for side in lines[20]["sides"] if side["side"] < 0)
    levels = np.frombuffer(base64.b64decode(port["sidescan"]), np.uint8)
    true_m = np.hypot(simulation.targets_m[0, 1], simulation.targets_m[0, 2] - SCENE.rig.depth_m)
    assert (levels.argmax() + 0.5) / len(levels) * port["range_m"] == pytest.approx(true_m, abs=0.3)
    assert [line["number"] for line in lines] == list(range(PINGS))


def test_a_shadow_in_the_image_gives_the_objects_height(picture):
    east_m = np.arange(11, 20, 0.05)
    rows = [sampled(picture, "image", [np.array([n, e]) for e in east_m]) for n in np.arange(3, 4, 0.05)]
    dark_m = east_m[np.mean(rows, axis=0) < -15]
    top_m, end_m = np.array([3.5, dark_m[0] - 0.025]), np.array([3.5, dark_m[-1] + 0.025])
    under_m, beyond_m = simulated(SCENE)[0].floor.down_m(np.array([[3.5, 12], end_m]))
    found = picture.chart.track.shadow(top_m, end_m, picture.chart.layers)
    assert found.height_m == pytest.approx(HEIGHT_M + beyond_m - under_m, abs=0.04)
    with pytest.raises(InputError, match="No pass casts that shadow"):
        picture.chart.track.shadow(end_m, top_m, picture.chart.layers)


def test_a_viewer_gets_each_line_once_and_a_late_one_gets_them_all():
    digests = short_survey()[1]
    picture = pictured(digests[:8])
    first = news_of(picture)
    second = news_of(pictured(digests[8:], picture), first)
    late = news_of(picture)
    assert first["lines"] + second["lines"] == late["lines"]
    assert sorted(first["track"]["points"] + second["track"]["points"]) == sorted(late["track"]["points"])
    assert (len(late["lines"]), len(late["track"]["points"])) == (12, 3)
    assert {each[0] for each in second["changed"]} == {"depth", "coverage"}
    assert [news_of(picture, second)[name] for name in ("lines", "changed")] == [[], []]
    assert [line["number"] for line in news_of(picture, lines=3)["lines"]] == [3, 7, 11]


@pytest.mark.parametrize(("north_m", "same_map"), [(100, True), (50_000, False)])
def test_a_second_survey_joins_the_map_if_it_is_near(north_m, same_map):
    digests = short_survey()[1]

    def moved(each):
        """Its place on earth is heard at its fifth ping."""
        origin_deg = moved_deg(each.pose.origin_deg, np.array([north_m, 0]))
        return replace(
            each, pose=replace(each.pose, track_s=1.0, origin_deg=origin_deg if each.pose.number >= 4 else None)
        )

    picture = pictured([*digests, *(moved(each) for each in digests if getattr(each, "pose", None))])
    points = np.array(news_of(picture)["track"]["points"])
    assert sorted(points[points[:, 1] == 8, 2]) == pytest.approx([0, north_m] if same_map else [0], abs=1.5)


def test_lost_pings_leave_a_hole_in_the_coverage():
    lost = [(topic, m) for topic, m in short_survey()[0] if not (topic == "navigation" and 3 <= m.number <= 8)]
    areas = [pictured(each).chart.layers.rasters["coverage"].filled for each in (digested(lost), short_survey()[1])]
    assert 0.3 < areas[0] / areas[1] < 0.6
    assert len(only(Line, digested(lost))) == 6


def test_the_raw_delays_are_those_that_went_into_unwrapping():
    by_topic = {topic: [m for t, m in short_survey()[0] if t == topic][-1] for topic in ("delays", "unwrapped")}
    before, after = by_topic["delays"].heads[0], by_topic["unwrapped"].heads[0]
    turns = np.zeros_like(after.delay_s)
    turns[:, 5] = 2 / after.head.carrier_hz
    slipped = replace(after, coarse_s=after.coarse_s + turns)  # as if the coarse delay had been two cycles out
    raw, mended = detail_of(replace(by_topic["unwrapped"], heads=(slipped,))).heads[0].cycles.astype(float)
    wanted = ((before.delay_s + turns - before.expected_s + before.motion_s) * before.head.carrier_hz)[
        before.head.same_row
    ]
    assert np.nanmax(np.abs(wanted - raw), axis=1).min() < 0.01
    assert raw[5] - mended[5] == pytest.approx(2, abs=0.01)
