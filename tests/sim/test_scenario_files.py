import re
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest

from rtsas.config import load_config
from rtsas.errors import InputError, RunError
from rtsas.messages import Attitude, Dvl, RawPing
from rtsas.sim.cables import Cables
from rtsas.sim.flaws.faults import FAULTS
from rtsas.sim.flaws.kinds import FLAWS
from rtsas.sim.hil import scenario_file
from rtsas.sim.hil.own_chain import _settings
from rtsas.sim.hil.plan import make_plan
from rtsas.sim.hil.player import ScenarioPlayer
from rtsas.sim.hil.scenario_file import SHIPPED, find_scenario, read_scenario
from rtsas.sim.scenario import Simulation
from rtsas.water.casts import read_cast
from support import as_complex, free_port, rtsas

SHORT = "sonar = {range_m = 15, snr_db = 30}\npath.altitude_m = 3\nseconds = 0.8\n"


def planned(folder, text):
    (path := folder / "test.toml").write_text(text)
    return make_plan(path, read_scenario(path))


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.toml")), ids=lambda path: path.stem)
def test_each_shipped_scenario_is_found_and_sets_up_a_chain(path, tmp_path):
    plan = make_plan(path, read_scenario(find_scenario(Path(path.stem))))
    (config := tmp_path / "rtsas.toml").write_text(_settings(plan, tmp_path, tmp_path))
    with Cables(load_config(config)):
        assert (tmp_path / "tty").is_char_device() == (plan.file.chain.sentences == "pty")
    assert plan.file.limits.min_valid_share >= 0.9
    assert not (tmp_path / "tty").is_symlink()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("secnds = 3", "secnds is not a setting; did you mean seconds?"),
        ("version = 2", "version is 2"),
        ("[path]\nkind = 'spiral'", "path.kind is 'spiral'; it must be one of line, circle"),
        ("[path]\nradius_m = 9", 'path.radius_m goes with kind = "circle", and this one is "line"'),
        ("[path]\nkind = 'track'", "path.file is missing"),
        ("[path]\nkind = 'track'\nfile = 'x.csv'", "path.file: .*x.csv: cannot be read"),
        ("[path]\nkind = 'live'\naddress = 'udp://0.0.0.0:7510'", "path.address listens beyond loopback"),
        ("[path]\naltitude_m = 12\n[seafloor]\ndepth_m = 9", "path.altitude_m is 12, but seafloor.depth_m is 9"),
        ("[path]\naltitude_m = 50", "path.altitude_m is 50; it must be at most half"),
        ("path.swell.height_m = nan", "path.swell.height_m is nan"),
        ("sonar.range_m = 150", "sonar.ping_period_s is 0.1; sonar.range_m needs 0.2"),
        ("[[object]]\nnorth_m = 1", r"object\[1\].east_m is missing"),
        ("[[object]]\nnorth_m = 1\neast_m = 1\nsize_m = [1, 2]", r"object\[1\].size_m is \[1, 2\]; it must be three"),
        ("[[pipe]]\nfrom_m = [1, 1]\nto_m = [1, 1]", r"pipe\[1\].to_m is the same"),
        ("[[fault]]\nat_s = 1", r"fault\[1\].kind is missing"),
        ("[[fault]]\nkind = 'clock-step'\nat_s = 1", r"fault\[1\].by_s is missing"),
        ("[[fault]]\nkind = 'lost-pings'\nat_s = 99", r"fault\[1\].at_s is 99, but the run lasts only 30"),
        ("[[fault]]\nkind = 'dead-channels'\nat_s = 1\nelements = [13]", r"fault\[1\].elements goes up to 13"),
        ("water = {cast = 'x.csv', gradient_per_s = 1}", "water.cast takes the place of"),
        ("[[fault]]\nkind = 'lost-pings'\nat_s = 29.85", r"fault\[1\].at_s is 29.85"),
        ("[[fault]]\nkind = 'dvl-dropout'\nat_s = 1\nfor_s = 0.1", r"fault\[1\].for_s is 0.1; it must be 0.2"),
        ("water = {gradient_per_s = 2, surface_reflection = 1}\nseafloor.depth_m = 900", "water.gradient_per_s gives"),
        ("seafloor.terrain = 'x.tif'", "seafloor.terrain: .*x.tif: cannot be read"),
        ("[[flaw]]\nkind = 'hum'", r"flaw\[1\].kind is 'hum'; it must be one of tone, shrimp"),
        ("[[flaw]]\nkind = 'tone'\nfrequency_hz = 300e3", r"flaw\[1\].frequency_hz is 300000; it counts from the"),
        ("[[flaw]]\nkind = 'bursts'\nlength_s = 0.5", r"flaw\[1\].length_s is 0.5; it must be at most period_s"),
        ("[[flaw]]\nkind = 'ping-jitter'\nsigma_s = 0.02", r"flaw\[1\].sigma_s is 0.02; it must be under 0.0125"),
        ("flaw = {kind = 'serial-attitude', jitter_sigma_s = 0.01}", r"jitter_sigma_s is 0.01; it must be under 0.005"),
        ("[[fault]]\nkind = 'wild-fix'\nat_s = 0", r"fault\[1\] is a wild fix, but there are no fixes"),
        ("mistakes.rows_swapped = true", "mistakes.rows_swapped is True; it must be one of none, port"),
        ("mistakes.dvl_axes = 'x,x,z'", "mistakes.dvl_axes is 'x,x,z'; it must have each of x, y and z once"),
        ("limits.max_depth_m = 1", "did you mean limits.max_depth_mm?"),
    ],
)
def test_a_wrong_file_is_refused_by_its_key(tmp_path, text, words):
    with pytest.raises(InputError, match=f"test.toml: .*{words}"):
        planned(tmp_path, text)


@pytest.mark.parametrize(
    ("titles", "text", "depth_m", "altitude_m"),
    [
        ("depth_m", "path.altitude_m = 6", 50, 6),
        ("depth_m", "seafloor.depth_m = 58", 50, 8),
        ("other", "seafloor.depth_m = 104", 94, 10),
        ("other", "", 20, 10),
    ],
)
def test_a_track_starts_at_its_altitude_wherever_it_starts(tmp_path, titles, text, depth_m, altitude_m):
    (tmp_path / "t.csv").write_text(
        f"time_s,north_m,east_m,{titles}\n" + "".join(f"{t},{500 + t},0,50\n" for t in range(9))
    )
    text = f"path.kind = 'track'\npath.file = 't.csv'\nseafloor.slope_deg = 3\n{text}\n"
    plan = planned(tmp_path, text)
    start_m = plan.track.position_m(np.zeros(1))
    floor_m = Simulation(plan.scenario, plan.track).floor.down_m(start_m[:, :2])[0]
    assert (start_m[0, 2], floor_m) == pytest.approx((depth_m, depth_m + altitude_m))
    with pytest.raises(InputError, match=r"seconds is 600, but the track in path\.file gives only 3\.5"):
        planned(tmp_path, text + "seconds = 600")


def test_a_port_that_nobody_listens_on_is_named(tmp_path):
    (path := tmp_path / "rtsas.toml").write_text(
        f"sonar.address = 'tcp-listen://:{free_port()}'\ninput.address = 'udp://:{free_port()}'"
    )
    with Cables(load_config(path)) as cables, pytest.raises(RunError, match=r"sonar\.address .* cannot be reached"):
        cables.try_connections()


def test_the_command_refuses_a_scenario_that_could_not_fail(tmp_path):
    (tmp_path / "test.toml").write_text("seconds = 3")
    result = rtsas("hil", "test.toml", cwd=tmp_path)
    assert (result.returncode, "[limits] sets none" in result.stderr) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["test.toml"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "sonar.address must be tcp-listen"),
        ("sonar.address = 'tcp-listen://:7500'", "must use both attitude and heading"),
        (
            "sonar.address = 'tcp-listen://:7500'\ninput = {address = 'udp://:7501', latency_s = 1}",
            "latency_s must be 0",
        ),
        ("sonar.address = 'tcp-listen://:7500'\ninput.address = 'serial://FILE'", "exists; name a new path"),
    ],
)
def test_a_chain_that_the_simulator_cannot_stand_in_for_is_refused(tmp_path, text, words):
    (path := tmp_path / "rtsas.toml").write_text(text.replace("FILE", str(path)))
    with pytest.raises(InputError, match=words):
        Cables(load_config(path))
    assert not path.is_symlink()


def test_the_chain_is_given_the_water_that_is_simulated(tmp_path):
    (tmp_path / "c.csv").write_text(
        "depth_m,speed_m_s\n" + "".join(f"{z},{1510 - 5 * np.tanh(z / 4 - 6)}\n" for z in range(60))
    )
    plan = planned(tmp_path, "water.cast = 'c.csv'")
    _settings(plan, tmp_path, tmp_path)
    given, depth_m = read_cast(tmp_path / "cast.csv"), np.linspace(10, 40, 50)
    simulated_m_s = np.interp(depth_m, *plan.scenario.water.depth_and_speed)
    assert simulated_m_s == pytest.approx(1510 - 5 * np.tanh(depth_m / 4 - 6), abs=0.06)
    assert np.interp(depth_m, given.depth_m, given.speed_m_s) == pytest.approx(simulated_m_s, abs=0.03)


def sent(folder, fault):
    """Each message that is not lost, with its true time."""
    player = ScenarioPlayer(planned(folder, f"{SHORT}fault = {{at_s = 0.3, for_s = 0.2, {fault}}}"), None)
    return [event for events in player._pings() for event in events if not event.lost], player


def pings_where(events, condition):
    return [e.truth.number for e in events if e.truth and condition(np.abs(as_complex(e.message.heads[1].samples)))]


def test_each_fault_acts_from_its_time_for_its_length(tmp_path):
    events, _ = sent(tmp_path, "kind = 'lost-pings'")
    assert pings_where(events, np.any) == [0, 1, 2, 5, 6, 7]
    assert [e.due_s for e in events[1:]] == pytest.approx(sorted(e.due_s for e in events[1:]), abs=0.011)

    events, _ = sent(tmp_path, "kind = 'dead-channels', side = 'starboard', rows = 2, elements = [1, 5]")
    assert pings_where(events, lambda level: np.argwhere(level.mean(axis=2) < 50).tolist() == [[1, 0], [1, 4]]) == [
        3,
        4,
    ]

    events, _ = sent(tmp_path, "kind = 'interference', period_s = 0.005, level_db = 30")
    assert pings_where(events, lambda level: level.max() > 5000) == [3, 4]

    events, _ = sent(tmp_path, "kind = 'dvl-dropout'")
    blind_s = [e.due_s for e in events if isinstance(e.message, Dvl) and np.isnan(e.message.velocity_m_s).all()]
    assert blind_s == pytest.approx([0.43], abs=1e-6)

    events, _ = sent(tmp_path, "kind = 'attitude-dropout'")
    assert np.diff([e.due_s for e in events if isinstance(e.message, Attitude)]).max() == pytest.approx(0.21, abs=1e-6)

    events, player = sent(tmp_path, "kind = 'clock-step', by_s = -7, clock = 'sonar'")
    start_s = player.simulation.scenario.origin.time_s
    stamps_s = [e.message.time_s - start_s for e in events if isinstance(e.message, RawPing)]
    assert stamps_s == pytest.approx([0, 0.1, 0.2, -6.7, -6.6, 0.5, 0.6, 0.7], abs=1e-6)
    assert all(e.message.time_s[0] - start_s == e.due_s for e in events if isinstance(e.message, Attitude))


def test_the_manual_names_every_key():
    kinds = [each for each in vars(scenario_file).values() if isinstance(each, type) and is_dataclass(each)]
    keys = {spec.name for kind in (*kinds, *FAULTS.values(), *FLAWS.values()) for spec in fields(kind) if spec.metadata}
    page = (Path(__file__).parents[2] / "docs" / "bench.md").read_text(encoding="utf-8")
    assert keys - set(re.findall(r"\w+", " ".join(page.split("`")[1::2]))) == set()
