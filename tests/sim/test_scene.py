import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod, Transformer
from scipy.integrate import solve_ivp

from rtsas.errors import InputError, RunError
from rtsas.signal.matched_filter import Compressor
from rtsas.sim.assess import trial
from rtsas.sim.course import Course
from rtsas.sim.receiver import COUNTS, Losses, Receiver
from rtsas.sim.scenario import Simulation, Target
from rtsas.sim.scene.floor import Ramp, Ripples, Seafloor, Shape
from rtsas.sim.scene.lighting import routes
from rtsas.sim.scene.solids import Pipe, Rocks, Thing
from rtsas.sim.scene.terrain import read_terrain
from rtsas.sim.scene.water import Water
from rtsas.sim.scene.world import BeamSector, Contents, World
from support import SMALL, as_complex, assert_navigates, scenario, simulated

RIG = replace(SMALL, sides=("starboard",), tx_position_m=(0, 0, 0), rx_centre_m=(0, 0, 0))
STILL = Course(heading_deg=0, wander=0)
SONAR_M, EAST = np.array([0, 0, 20.0]), np.array([0, 1.0, 0])


def floor(**shape):
    return Seafloor(25, 5, Shape(0, **shape), 0, np.random.default_rng(0))


def world(ground, *things, rocks=0.0, faced=False):
    solids = [solid for n, thing in enumerate(things) for solid in thing.solids(ground, (n,))]
    return World(ground, Contents(200, faced, solids, Rocks(rocks), np.empty((0, 3)), np.empty(0)), 30, 0)


def looking_east(origin_m=SONAR_M):
    return BeamSector(origin_m, np.array([1.0, 0, 0]), EAST, 0.15, 30)


def lit(scene):
    """Each scatterer in view, its gain, and the view."""
    view = scene.view(looking_east())
    return view.patches.position_m, routes(view, looking_east(), Water(), 5, None)[0].gain, view


def echo_by_range(**changes):
    simulation = Simulation(scenario(1, **{"rig": RIG, "course": STILL, "relief": 0} | changes))
    compress = Compressor(simulation.heads[0], simulation.samples, False, "none")
    return simulation, lambda time_s=0.0: compress(simulation.heard(simulation.heads[0], time_s))[0, 5]


def test_a_pass_from_elsewhere_finds_the_same_scatterers_and_rocks():
    first, second = (world(floor(), rocks=10_000) for _ in range(2))
    far_m = np.array([1e5, -3e5, 0])
    second.view(looking_east())
    views = (
        first.view(looking_east(SONAR_M + far_m)),
        second.view(BeamSector(far_m + np.array([-15, 20, 21]), EAST, np.array([1.0, 0, 0]), 0.15, 30)),
    )
    near = [np.abs(view.patches.position_m[:, :2] - far_m[:2] - [0, 20]).max(axis=1) < 1.5 for view in views]
    found = [
        sorted(zip(map(tuple, v.patches.position_m[n]), map(abs, v.patches.amplitude[n]), strict=True))
        for v, n in zip(views, near, strict=True)
    ]
    assert found[0] == found[1]
    assert sum(place[2] < 24.99 for place, _ in found[0]) > 50


def test_a_whole_circle_comes_back_to_the_same_echoes():
    course = Course(wander=0, turn_deg_m=360 / 150)
    _, echo = echo_by_range(course=course, relief=1, engine="fast")
    first = echo(0.0)
    for time_s in range(5, 100, 5):
        assert np.linalg.norm(echo(time_s) - first) > np.linalg.norm(first)
    assert np.linalg.norm(echo(100.0) - first) < 1e-3 * np.linalg.norm(first)


@pytest.mark.long
def test_memory_does_not_grow_with_the_distance_run():
    scene, held = world(floor(), rocks=500), []
    tracemalloc.start()
    try:
        for north_m in range(0, 240, 4):
            scene.view(BeamSector(np.array([north_m, 0, 20.0]), np.array([1.0, 0, 0]), EAST, 0.05, 12))
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert max(held[40:]) < 1.15 * max(held[:20])


@pytest.mark.parametrize(
    ("shape", "size_m", "area_m2"),
    [
        ("box", (3, 2, 1), 22),
        ("cylinder", (4, 1, 1), 4.5 * np.pi),
        ("rock", (2, 2, 2), 4 * np.pi),
        ("rock", (4, 2, 2), 21.48),
    ],
)
def test_a_solid_is_covered_evenly_with_outward_normals(shape, size_m, area_m2):
    (solid,) = Thing(3, 4, shape, size_m, heading_deg=30, pitch_deg=20).solids(floor(), (0,))
    position_m, normal, each_m2 = solid.surface(3000, 10**6, np.random.default_rng(0))
    assert each_m2 * len(position_m) == pytest.approx(area_m2, rel=0.02)
    assert position_m[:, 2].max() == pytest.approx(25, abs=0.02)
    # Gauss's theorem holds only for points spread evenly, with true normals.
    volume_m3 = np.prod(size_m) * {"box": 1, "cylinder": np.pi / 4, "rock": np.pi / 6}[shape]
    assert each_m2 * (position_m - solid.centre_m).T @ normal == pytest.approx(
        volume_m3 * np.eye(3), abs=0.03 * volume_m3
    )


def test_a_pipe_lies_on_the_seafloor():
    ground = floor(ripples=(Ripples(40, 2),))
    centres_m = np.array([solid.centre_m for solid in Pipe((0, 0), (90, 30), 0.6).solids(ground, (0,))])
    assert np.ptp(centres_m[:, 2]) > 1.5
    assert ground.down_m(centres_m[:, :2]) - centres_m[:, 2] == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize("shape", ["box", "cylinder", "rock"])
def test_a_solid_hides_what_a_march_along_each_ray_finds_it_hides(shape):
    position_m, gain, view = lit(world(floor(), Thing(0.3, 12, shape, (2, 1, 1.2), 35, 10, raised_m=0.3)))
    (solid,), some = view.solids, np.flatnonzero(np.abs(position_m[:, 1] - 15) < 4)[::5]
    steps_m = position_m[some] + np.linspace(0, 1, 250)[1:, None, None] ** 2 * 0.5 * (SONAR_M - position_m[some])
    unit = (steps_m - solid.centre_m) @ solid.unit_from_world.T
    depth = 1 - np.maximum(np.abs(unit).max(axis=2), np.linalg.norm(unit * solid.round, axis=2)).min(axis=0)
    assert not gain[some][depth > 0.01].any()
    assert gain[some][(depth < -0.05) | (np.abs(depth) < 1e-4)].mean() > 0.99
    assert min((depth > 0.01).sum(), (np.abs(depth) < 1e-4).sum()) > 30


def test_ripples_hide_what_a_march_along_each_ray_finds_they_hide():
    ground = floor(ripples=(Ripples(2.0, 0.4, 70),))
    position_m, gain, _ = lit(world(ground))
    some = np.flatnonzero((position_m[:, 1] > 15) & (np.abs(position_m[:, 0]) < 0.14 * position_m[:, 1]))[::7]
    steps_m = position_m[some] + np.linspace(0.003, 0.2, 200)[:, None, None] * (SONAR_M - position_m[some])
    buried_m = (steps_m[..., 2] - ground.down_m(steps_m[..., :2])).max(axis=0)
    assert not gain[some][buried_m > 0.025].any()
    assert gain[some][buried_m < -0.005].min() > 0.9
    assert min((buried_m > 0.025).mean(), (buried_m < -0.005).mean()) > 0.3


def test_a_ridge_casts_the_shadow_that_geometry_gives():
    simulation = Simulation(scenario(1, relief=0, course=STILL, ramps=(Ramp(7, 9, 2), Ramp(10, 11, -2))))
    abeam_m = np.sort(simulation.seafloor(simulation.heads[1], 0.0).position_m[:, 1])
    widest = np.diff(abeam_m).argmax()
    assert abeam_m[widest : widest + 2] == pytest.approx([10, 0.25 + 9.75 * 4.95 / 2.95], abs=0.1)


def test_a_slope_towards_the_sonar_is_brighter_by_lamberts_law():
    position_m, gain, _ = lit(world(floor(fall=(0, -0.1)), faced=True))
    assert np.abs(gain - 1 / np.hypot(1, 0.1)).max() < 1e-3  # the sonar is that much nearer to the plane
    position_m, gain, _ = lit(world(floor(ramps=(Ramp(20, 40, 4),)), faced=True))
    assert gain[position_m[:, 1] > 20.1] == pytest.approx((5 + 4) / 5 / np.hypot(1, 0.2), rel=1e-3)


def test_a_tall_box_lays_over_the_seafloor_before_it_and_darkens_that_behind():
    _, echo = echo_by_range(things=(Thing(0, 10.5, size_m=(8, 1, 3)),), losses=Losses(0), engine="fast")
    power = np.abs(echo()) ** 2
    range_m = np.arange(len(power)) / 100
    before, over, behind, beyond = (
        power[(low < range_m) & (range_m < high)].mean() for low, high in ((8, 10), (10.3, 11.1), (12, 26), (28.3, 29))
    )
    assert over > 10 * before  # its foot is at 11.2 m, and its top at 10.2
    assert behind < 0.01 * beyond


def test_too_much_in_one_beam_is_refused(monkeypatch):
    monkeypatch.setattr("rtsas.sim.scene.world.MOST_ON_SOLIDS", 5000)
    with pytest.raises(RunError, match="use fewer"):
        lit(world(floor(), Thing(0, 12, size_m=(3, 3, 3))))


@given(st.floats(8, 80), st.floats(0.005, 0.06), st.booleans())
def test_a_ray_is_seen_at_its_time_and_its_angle(angle_deg, seconds, upwards):
    profile, start_m = np.array([(0, 1520.0), (6, 1519), (12, 1508), (30, 1500), (500, 1508)]), np.array([0, 0, 10.0])

    def speed(down_m):
        return np.interp(abs(down_m), *profile.T)

    snell, sign = np.cos(np.radians(angle_deg)) / speed(10), -1 if upwards else 1
    if upwards and snell * 1520 > 0.999:
        return

    def pace(_, place_m):
        return speed(place_m[1]) * np.array(
            [snell * speed(place_m[1]), sign * np.sqrt(1 - (snell * speed(place_m[1])) ** 2)]
        )

    out_m, down_m = solve_ivp(pace, (0, seconds), [0, 10], rtol=1e-10, atol=1e-10).y[:, -1]
    seen_m = Water(tuple(map(tuple, profile))).seen_m(start_m, down_m < 0, np.array([[0, out_m, abs(down_m)]]))
    way = [0, np.cos(np.radians(angle_deg)), sign * np.sin(np.radians(angle_deg))]
    assert seen_m[0] - start_m == pytest.approx(speed(10) * seconds * np.array(way), abs=2e-5)


def test_a_point_that_only_a_turning_ray_could_reach_is_not_heard():
    seen_m = Water(((0, 1500), (100, 1600))).seen_m(SONAR_M, False, np.array([[0, 50, 25.0], [0, 200, 25.0]]))
    assert np.isfinite(seen_m).all(axis=1).tolist() == [True, False]


def test_the_processor_undoes_the_bending_only_with_the_profile():
    simulation, messages = simulated(scenario(6, RIG, water=Water(((0, 1520), (40, 1480))), engine="fast"))
    errors = trial(simulation, messages)
    assert_navigates(errors)
    straight = [
        replace(m, profile_depth_m=np.empty(0), profile_speed_m_s=np.empty(0)) if hasattr(m, "at_sonar_m_s") else m
        for m in messages
    ]
    assert np.median(np.abs(errors.depth_m)) < 0.008 < 0.06 < np.median(np.abs(trial(simulation, straight).depth_m))


def test_the_surface_returns_a_point_at_the_times_and_strengths_of_its_images():
    changes = {
        "rig": replace(RIG, depth_m=4, speed_m_s=0, tilt_deg=0, rows=1),
        "scatterers_per_cell": 0.01,
        "targets": (Target(0, 15, 1e8),),
    }
    level = np.abs(echo_by_range(water=Water(surface=0.5, glassy=True), **changes)[1]())
    range_m, direct_m, image_m = np.arange(len(level)) / 100, np.hypot(15, 5), np.hypot(15, 13)
    at_m = np.array([direct_m, (direct_m + image_m) / 2, image_m])
    found = np.array([np.linalg.norm(level[np.abs(range_m - each_m) < 0.06]) for each_m in at_m])
    # Each leg spreads and is weighted by its beam; the gain rises with the time. Two routes bounce once.
    direct, image = 15 / direct_m**2, 0.5 * 15 / image_m**2
    expected = np.array([direct**2, 2 * direct * image, image**2]) * at_m**1.5
    assert found / found[0] == pytest.approx(expected / expected[0], rel=0.05)


@pytest.mark.parametrize(("glassy", "least", "most"), [(True, 0.999, 1.001), (False, 0.3, 0.8)])
def test_a_rough_surface_takes_coherence_from_a_sonar_at_rest(glassy, least, most):
    _, echo = echo_by_range(rig=replace(RIG, depth_m=2, speed_m_s=0), water=Water(surface=0.6, glassy=glassy))
    a, b = echo(0.0)[1500:], echo(0.1)[1500:]
    assert least < abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b) < most


@pytest.mark.parametrize("made_up", [False, True])
def test_losses_fall_on_the_echo_or_on_the_noise(made_up):
    receiver, ones = (
        Receiver(replace(RIG, snr_db=10), 3000, 1500, Losses(200, made_up)),
        np.ones((40, 50, 3000), np.complex64),
    )
    counts = as_complex(receiver.digitised(ones, np.random.default_rng(0)))[..., [1200, 2324]].reshape(-1, 2)
    range_m = np.array([1200, 2324]) / 100 - 0.745
    echo, noise = np.abs(counts.mean(axis=0)), counts.std(axis=0)
    lost_db = 50 * np.log10(range_m / 22.5) + 0.4 * (range_m - 22.5)
    assert 20 * np.log10(echo / COUNTS) == pytest.approx(0 * lost_db if made_up else -lost_db, abs=0.2)
    assert 20 * np.log10(echo / noise) == pytest.approx(10 - 10 * np.log10(1.25) - lost_db, abs=0.3)


def test_the_noise_is_white_and_gaussian_and_loud_echoes_clip():
    receiver, rng = Receiver(RIG, 3000, 1500, None), np.random.default_rng(0)
    noise = receiver.digitised(np.zeros((2, 12, 3000), np.complex64), rng).reshape(24, -1) / (COUNTS * 0.25)
    assert (noise.std(), (noise**4).mean()) == pytest.approx((1, 3), rel=0.03)
    assert np.abs([(noise * np.roll(noise, by, axis)).mean() for by, axis in ((1, 0), (1, 1), (2, 1))]).max() < 0.01
    assert (receiver.digitised(np.full((1, 1, 3000), 1e3 - 1e3j, np.complex64), rng) == [32767, -32767]).all()


def write_terrain(path, crs, cell, sign=1):
    """A tilted plane about 50°N 8°W, with a hole."""
    x, y = Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(-8, 50)
    transform = rasterio.Affine(cell, 0, x - 100.5 * cell, 0, -cell, y + 75.5 * cell)
    row, column = np.indices((151, 201))
    places = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(
        x + (column - 100) * cell, y - (row - 75) * cell
    )
    bearing_deg, _, distance_m = Geod(ellps="WGS84").inv(np.full(row.shape, -8.0), np.full(row.shape, 50.0), *places)
    down_m = sign * (40 + distance_m * (0.1 * np.cos(np.radians(bearing_deg)) - 0.03 * np.sin(np.radians(bearing_deg))))
    down_m[20:24, 20:24] = -9999
    settings = {"crs": crs, "transform": transform, "nodata": -9999}
    with rasterio.open(path, "w", "GTiff", 201, 151, 1, dtype="float32", **settings) as file:
        file.write(down_m, 1)
    return path


@pytest.mark.parametrize(
    ("crs", "cell", "sign"), [("EPSG:32629", 1, 1), ("EPSG:4326", 1e-5, -1), ("EPSG:27700", 2, -1)]
)
def test_a_terrain_is_placed_by_its_own_coordinates_and_has_no_end(tmp_path, crs, cell, sign):
    terrain = read_terrain(write_terrain(tmp_path / "t.tif", crs, cell, sign), None, None)
    level_m = np.random.default_rng(0).uniform(-35, 35, (200, 2))
    assert terrain.origin_deg == pytest.approx((50, -8), abs=1e-4)
    assert terrain(level_m) == pytest.approx(40 + level_m @ [0.1, -0.03], abs=0.01)
    far_m = terrain(1e3 * level_m)
    assert 15 < far_m.min() < 38 < 42 < far_m.max() < 65


def test_a_terrain_that_cannot_be_used_is_refused_by_name(tmp_path):
    (tmp_path / "text.tif").write_text("depth")
    for path, start_deg, words in (
        (tmp_path / "none.tif", None, "none.tif: cannot be read"),
        (tmp_path / "text.tif", None, "text.tif: is not a GeoTIFF"),
        (write_terrain(tmp_path / "t.tif", "EPSG:32629", 1), (51, -8), "has no value at 51.0"),
    ):
        with pytest.raises(InputError, match=words):
            read_terrain(path, start_deg, None)
