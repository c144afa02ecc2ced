"""Several passes over one scene."""

import h5py
import numpy as np

from repeats import again, line, run
from rtsas import geodesy
from rtsas.messages import Depth, Position
from rtsas.sim.scenario import Simulation


def test_a_repeat_has_the_same_seafloor_but_its_own_wander_and_errors():
    first, second = Simulation(line(4)), Simulation(later := again(line(4), (1.0, 2.0, -0.5)))
    places_m, time_s = np.random.default_rng(0).uniform(-30, 30, (20, 2)), np.array([0.0, 2.0])
    assert (first.floor.down_m(places_m) == second.floor.down_m(places_m)).all()
    start_m, later_m = second.path.position_m(time_s) - first.path.position_m(time_s) - later.course.start_m
    assert np.abs(start_m).max() < 1e-9 < 0.005 < np.abs(later_m).max()
    stated = {type(message): message for message in reversed(list(second.messages()))}
    level_m = geodesy.local_m(stated[Position].coordinates[0], np.array(later.origin.place_deg))
    true_m = second.path.position_m(stated[Position].time_s[:1] - later.origin.time_s)[0]
    assert np.abs(np.append(level_m, stated[Depth].depth_m[0]) - true_m - later.errors.position_m).max() < 0.02


def test_the_preset_is_the_papers_nine_circles(tmp_path):
    assert run("simulate", "--preset", "circles", "--pings", 5, "--out", tmp_path)[0] == 0
    altitudes_m = []
    for n in range(1, 10):
        with h5py.File(tmp_path / f"circle-{n}.h5") as survey, h5py.File(tmp_path / f"circle-{n}.truth.h5") as truth:
            head, position_m = survey["heads/starboard"], truth["pings/position_m"][:]
            assert (head.attrs["carrier_hz"], head["samples"].shape[:2]) == (175e3, (5, 2))
        assert np.abs(np.hypot(position_m[:, 0], position_m[:, 1] - 30) - 30).max() < 0.3
        altitudes_m.append(20 - position_m[0, 2])
    np.testing.assert_allclose(altitudes_m, np.linspace(4.5, 6.9, 9), rtol=0, atol=0.06)
    assert "must name a folder" in run("simulate", "--preset", "circles", "--out", tmp_path / "x.h5")[1]
    assert "circle-1.h5: already exists" in run("simulate", "--preset", "circles", "--out", tmp_path)[1]
