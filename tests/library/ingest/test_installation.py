"""The installation model undoes each mistake, in a stream and in a recording, and is never applied twice."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtsas
from rtsas.chain import Chain
from rtsas.config import Config, IngestConfig, load_config
from rtsas.errors import InputError
from rtsas.formats.config_text import config_text
from rtsas.formats.sources import open_source
from rtsas.installation import HeadWiring, Installation
from rtsas.messages import Ping
from rtsas.topside.digests import Line
from rtsas.topside.playback import Playback
from support import LIVELY, ROOT, misreported, scenario, simulated, written
from watching import only

BASE = scenario()


def both(**wiring):
    return Installation(head=(HeadWiring("port", **wiring), HeadWiring("starboard", **wiring)))


MENDED = {
    "sides": ({"sides_swapped": True}, Installation(swap_sides=True)),
    "I and Q": ({"samples_conjugated": "both"}, both(conjugate_samples=True)),
    "replica": ({"replica_conjugated": "both"}, both(conjugate_replica=True)),
    "elements": ({"elements_reversed": "both"}, both(reverse_elements=True)),
    "rows of a swapped side": (
        {"sides_swapped": True, "rows_swapped": "port"},
        Installation(swap_sides=True, head=(HeadWiring("starboard", reverse_rows=True),)),
    ),
    "roll": ({"roll_negated": True}, Installation(negate_roll=True)),
    "pitch": ({"pitch_negated": True}, Installation(negate_pitch=True)),
    "east": ({"heading_from_east": True}, Installation(negate_heading=True, heading_offset_deg=90)),
    "radians": ({"attitude_in_radians": True}, Installation(attitude_unit="radians")),
    "depth": ({"depth_negated": True}, Installation(negate_depth=True)),
    "DVL": ({"dvl_axes": "y,-z,x"}, Installation(dvl_axes="z,x,-y")),
    "clock": ({"sonar_clock_ahead_s": 0.25}, Installation(sonar_clock_ahead_s=0.25)),
}


def ingested(messages, installation=None):
    config = Config(installation=installation or Installation(), ingest=IngestConfig(attitude_wait_s=1))
    return [message for _, message in Chain(config, "ingest").run(messages) if isinstance(message, Ping)]


def distinct(pings):
    """A recorded ping is heard on the way in too."""
    return list({ping.context.number: ping for ping in pings}.values())


def sensors(pings):
    """Angles in degrees, the DVL's samples and the depths."""
    contexts = [ping.context for ping in pings]
    return (
        np.degrees([each.attitude.angles_rad for each in contexts]),
        np.vstack([each.dvl.velocity_m_s for each in contexts]),
        np.hstack([each.depth.depth_m for each in contexts]),
    )


def assert_alike(pings, expected, within_deg=1e-4):
    assert len(pings) == len(expected) > 5
    for ping, wanted in zip(pings, expected, strict=True):
        assert abs(ping.context.time_s - wanted.context.time_s) < 1e-6
        for echoes, true in zip(ping.heads, wanted.heads, strict=True):
            assert np.array_equal(echoes.samples, true.samples)
            assert np.array_equal(echoes.head.replica, true.head.replica)
    for got, wanted, limit in zip(sensors(pings), sensors(expected), (within_deg, 1e-9, 1e-9), strict=True):
        assert np.abs(got - wanted).max() < limit


@pytest.mark.parametrize("case", MENDED)
def test_the_model_undoes_a_mistake(case):
    mistakes, installation = MENDED[case]
    assert_alike(ingested(misreported(BASE, **mistakes), installation), ingested(simulated(BASE)[1]))


@pytest.mark.parametrize("case", [case for case in MENDED if case != "clock"])
def test_a_recording_of_a_mistake_is_mended_and_a_mended_one_is_left_alone(case):
    mistakes, installation = MENDED[case]
    wrong = misreported(BASE, **mistakes)
    expected = ingested(simulated(BASE)[1])
    assert_alike(distinct(ingested(ingested(wrong), installation)), expected, within_deg=0.003)
    assert_alike(distinct(ingested(ingested(wrong, installation), installation)), expected)


@pytest.mark.parametrize("case", [case for case in MENDED if case != "clock"])
def test_a_recording_with_a_wrong_model_can_be_freed_of_it(case):
    right = simulated(BASE)[1]
    assert_alike(distinct(ingested(ingested(right, MENDED[case][1]))), ingested(right), within_deg=0.003)


@pytest.mark.parametrize("ahead_s", [0.25, -0.25])
def test_a_recording_gets_the_attitude_of_the_right_moment(ahead_s):
    recorded = ingested(misreported(BASE, sonar_clock_ahead_s=ahead_s))
    mended = ingested(recorded, Installation(sonar_clock_ahead_s=ahead_s))
    mended = {each.context.number: each for each in mended if each.installation.sonar_clock_ahead_s}
    expected = [each for each in ingested(simulated(BASE)[1]) if each.context.number in mended]
    errors_deg = np.abs(sensors(mended.values())[0] - sensors(expected)[0]).max(axis=(1, 2))
    assert (errors_deg < 0.005).sum() >= 9
    # At one end, the recording does not hold that moment.
    assert (errors_deg < 0.005 + np.degrees([each.context.attitude.jitter_rad[0] for each in mended.values()])).all()


switches = st.booleans()
wirings = st.builds(HeadWiring, st.text("ab\"'\\ é", min_size=1).filter(str.strip), *[switches] * 5)
installations = st.builds(
    Installation,
    switches,
    st.lists(wirings, max_size=3, unique_by=lambda each: each.name).map(tuple),
    st.floats(-60, 60),
    st.sampled_from(["degrees", "radians"]),
    *[switches] * 4,
    st.floats(-360, 360),
    switches,
    st.sampled_from(["x,y,z", "y,x,-z", "-z,x,y"]),
    st.floats(-180, 180),
)


@given(installations)
def test_the_angles_and_the_dvl_can_be_turned_back(installation):
    angles_deg = np.array([[1.0, -2.0, 300.0]])
    assert np.abs(installation.true_angles_deg(installation.reported_angles(angles_deg)) - angles_deg).max() < 1e-9
    assert np.abs(installation.body_from_dvl() @ installation.body_from_dvl().T - np.eye(3)).max() < 1e-12


@given(installations)
def test_a_written_configuration_reads_back_whole(tmp_path_factory, installation):
    config = replace(load_config(ROOT / "systemd/rtsas.toml"), installation=installation)
    path = tmp_path_factory.getbasetemp() / "written.toml"
    path.write_text(config_text(config), encoding="utf-8")
    assert load_config(path) == config


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('dvl_axes = "x,x,z"', "installation.dvl_axes .* x, y and z once each"),
        ("sonar_clock_ahead_s = 100", "installation.sonar_clock_ahead_s .*60"),
        ('head = [{name = "port"}, {name = "port"}]', r"head\[2\].name is the same"),
        ("head = [{reverse_rows = true}]", r"head\[1\].name"),
    ],
)
def test_a_bad_model_is_refused_by_its_key(text, words, tmp_path):
    (path := tmp_path / "bad.toml").write_text(f"[installation]\n{text}\n")
    with pytest.raises(InputError, match=f"bad.toml.*{words}"):
        load_config(path)


def test_a_head_that_the_sonar_does_not_have_is_reported():
    chain = Chain(Config(installation=Installation(head=(HeadWiring("Port", reverse_rows=True),))), "ingest")
    list(chain.run(simulated(BASE)[1]))
    assert "installation.head names Port, which the ping does not have" in str(chain.losses())


@pytest.mark.long
@pytest.mark.parametrize("ahead_s", [3, -3])
def test_a_stretch_and_a_playback_have_the_same_pings_whatever_the_clock(ahead_s, tmp_path):
    def patch(ahead_s):
        (config := tmp_path / "rtsas.toml").write_text(f"[installation]\nsonar_clock_ahead_s = {ahead_s}\n")
        survey = written(misreported(LIVELY, sonar_clock_ahead_s=ahead_s), tmp_path)
        with open_source(survey) as source:
            digests = [each for _, lot in Playback(source, load_config(config)).digests(4.0) for each in lot]
        return rtsas.image(survey, (10, -2), (0.3, 0.3), start_s=5, stop_s=6, config=config), only(Line, digests)

    (image, lines), (expected, expected_lines) = patch(ahead_s), patch(0)
    assert (image.pings, len(lines)) == (expected.pings, len(expected_lines))
    assert image.pings > 2
