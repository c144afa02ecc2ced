import json
import socket
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas import geodesy
from rtsas.addresses import Address
from rtsas.errors import InputError, RunError
from rtsas.sim.course import Course, Current, Mowing, PlannedPath, Swell
from rtsas.sim.live_path import POSE_KEYS, LivePath, Silence, _pose
from rtsas.sim.recorded_path import RecordedPath
from rtsas.sim.scenario import Simulation
from support import TIMEOUT_S, free_port, scenario


def planned(floor=None, depth_m=20, **course):
    return PlannedPath(
        Course(**{"heading_deg": 0, "wander": 0} | course), 1.5, depth_m, np.random.default_rng(0), floor
    )


@given(st.floats(20, 300), st.floats(20, 100), st.sampled_from([1, -1]))
def test_a_lawn_mower_runs_its_lines_at_one_speed_with_its_bow_on_the_track(line_m, spacing_m, side):
    path, time_s = planned(mowing=Mowing(line_m, side * spacing_m)), np.linspace(-1, 1500, 3000)
    position_m, straight = path.position_m(time_s), np.abs(np.sin(path.angles_rad(time_s)[:, 2])) < 1e-12
    assert np.abs(path.body_velocity_m_s(time_s) - [1.5, 0, 0]).max() < 1e-5
    lines = side * position_m[straight, 1] / spacing_m
    assert np.abs(lines - np.rint(lines)).max() < 1e-6
    assert set(range(4)) <= set(np.rint(lines))
    assert position_m[straight, 0].max() == pytest.approx(line_m, abs=0.8)
    assert np.linalg.norm(np.diff(position_m, axis=0), axis=1).max() < 0.751


def test_in_a_current_the_bow_points_where_the_water_goes_by():
    path, time_s = planned(turn_deg_m=2, current=Current(0.4, 90)), np.linspace(0, 120, 50)
    through_m_s = np.einsum("kij,ki->kj", path.world_from_body(time_s), path.velocity_m_s(time_s) - [0, 0.4, 0])
    assert np.abs(through_m_s[:, 1]).max() < 1e-6
    assert np.abs(path.body_velocity_m_s(time_s)[:, 1]).max() == pytest.approx(0.4, abs=0.01)


def test_a_swell_dies_away_with_depth_and_tilts_the_vehicle_with_the_water():
    wavenumber, time_s = (2 * np.pi / 8) ** 2 / 9.81, np.linspace(0, 40, 2000)
    for depth_m in (5, 25):
        path = planned(depth_m=depth_m, swell=Swell(2, 8, 90))
        (_, east_m, down_m), roll_rad = path.position_m(time_s).T, path.angles_rad(time_s)[:, 0]
        assert (np.ptp(east_m), np.ptp(down_m)) == pytest.approx([2 * np.exp(-wavenumber * depth_m)] * 2, rel=1e-3)
        # On a crest the water goes the waves' way. Where it rises, the crest is coming from port.
        assert np.corrcoef(np.gradient(east_m), down_m)[0, 1] < -0.99
        assert roll_rad[1:-1] == pytest.approx(
            -np.gradient(down_m, time_s)[1:-1] * wavenumber * 8 / (2 * np.pi), abs=1e-4
        )


def test_a_vehicle_can_follow_a_slope_and_one_that_does_not_is_stopped():
    path, time_s = planned(lambda level_m: 30 + 0.2 * level_m[:, 0], follows_seafloor=True), np.linspace(0, 500, 9)
    assert path.position_m(time_s)[:, 2] == pytest.approx(20 + 0.3 * time_s)
    assert np.abs(path.body_velocity_m_s(time_s)[:, 1:]).max() < 1e-6
    with pytest.raises(RunError, match=r"hit the seafloor after 0\.2 s"):
        list(Simulation(scenario(course=Course(climb=-20), relief=0)).messages())


def write_track(path, titles, *columns):
    np.savetxt(path, np.column_stack(columns), "%.9f", ",", header=titles, comments="")
    return path


def test_a_recorded_track_is_followed_across_north_and_the_date_line(tmp_path):
    true, time_s, start_deg = planned(heading_deg=-20, turn_deg_m=1), np.arange(0, 60, 0.1), np.array([-17, 179.9999])
    place_deg, angles_deg = (
        geodesy.wrapped(geodesy.moved_deg(start_deg, true.position_m(time_s)[:, :2])),
        np.degrees(true.angles_rad(time_s)),
    )
    titles = "time_s,latitude_deg,longitude_deg,depth_m,roll_deg,pitch_deg,heading_deg"
    track = RecordedPath(
        write_track(tmp_path / "t.csv", titles, 1.7e9 + time_s, place_deg, 20 + 0 * time_s, angles_deg % 360), 0.5, None
    )
    at_s = np.linspace(-0.5, track.seconds, 99)
    assert (track.seconds, track.start_deg) == (pytest.approx(57.4), pytest.approx(start_deg))
    assert np.abs(track.position_m(at_s) - true.position_m(at_s + 1.5)).max() < 0.003
    assert np.abs(track.world_from_body(at_s) - true.world_from_body(at_s + 1.5)).max() < 1e-6


def test_a_track_of_places_alone_gets_a_depth_and_a_heading(tmp_path):
    time_s = np.arange(30.0)
    track = RecordedPath(
        write_track(tmp_path / "t.csv", "time_s,north_m,east_m", 1.7e9 + time_s, -time_s, time_s), 0.5, None
    )
    track.hold_depth(7)
    assert track.position_m(np.array([3.0]))[0] == pytest.approx([-5.5, 5.5, 7])
    assert np.degrees(track.angles_rad(np.array([3.0])))[0] == pytest.approx([0, 0, 135])


@pytest.mark.parametrize(
    ("titles", "north_m", "words"),
    [
        ("time_s,north_m,east_m", np.arange(30.0) + 500 * (np.arange(30) > 20), "moves at 501 m/s after 20 s"),
        ("time_s,north_m,east_m", np.arange(4.0), "lasts 3 s, and must last"),
        ("time_s,depth_m,altitude_m", np.arange(30.0), "names no position"),
    ],
)
def test_a_track_that_cannot_be_flown_is_refused(tmp_path, titles, north_m, words):
    with pytest.raises(InputError, match=f"t.csv: {words}"):
        RecordedPath(
            write_track(tmp_path / "t.csv", titles, 1.7e9 + np.arange(len(north_m)), north_m, 0 * north_m), 0.5, None
        )


def pose_line(*values):
    return json.dumps(dict(zip(POSE_KEYS, values, strict=True))).encode()


def test_live_poses_make_a_smooth_path_and_bad_ones_are_counted(monkeypatch):
    address = Address("udp", "127.0.0.1", free_port())
    lines = [pose_line(t, 1.5 * t, 0, 20, 0, 0, (359 + t) % 360) for t in np.arange(0, 3, 0.02)]
    lines[70:70] = [b"\xff", lines[3], pose_line(1.39, 900, 0, 20, 0, 0, 0), lines[70].replace(b"20", b"NaN")]
    with closing(LivePath(address, TIMEOUT_S)) as path, socket.socket(type=socket.SOCK_DGRAM) as vehicle:
        # The poses are sent once the path is waiting for them.
        monkeypatch.setattr("select.select", lambda *_: vehicle.sendto(b"\n".join(lines), (address.host, address.port)))
        assert path.begin(TIMEOUT_S) > 1.7e9
        monkeypatch.undo()
        time_s = np.linspace(-0.5, 1.5, 77)
        assert path.position_m(time_s)[:, 0] == pytest.approx(1.5 * (time_s + 1))
        assert np.degrees(path.angles_rad(time_s)[:, 2]) == pytest.approx(360 + time_s)
        assert list(path.refused.values()) == [1] * 4
        path.stopping = True
        with pytest.raises(Silence, match=r"no good pose came .* 1 refused: "):
            path.position_m(np.array([5.0]))


@given(
    st.binary()
    | st.lists(st.none() | st.text() | st.floats() | st.integers(), min_size=7, max_size=7).map(lambda v: pose_line(*v))
)
def test_any_line_is_a_finite_pose_or_is_refused(line):
    try:
        pose = _pose(line, [0.0] * 7)
    except InputError:
        return
    assert np.isfinite(pose).all()


def test_a_track_in_milliseconds_is_refused(tmp_path):
    rows = np.arange(30.0)
    with pytest.raises(InputError, match="its times must be in seconds"):
        RecordedPath(write_track(tmp_path / "t.csv", "time_s,north_m,east_m", 1.7e12 + 5 * rows, rows, rows), 0.5, None)


def test_the_wait_for_a_first_pose_has_an_end():
    with closing(LivePath(Address("udp", "127.0.0.1", free_port()), TIMEOUT_S)) as path, pytest.raises(Silence):
        path.begin(0)
